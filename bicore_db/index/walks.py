"""Weights for a graph that has none: random walk with restart (Tong, Faloutsos and Pan, 2006).

A walker starts at upper vertex u. At each step it goes back to u with probability `RESTART`, or
else on to a random neighbour. The weight of (u, v) is the share of its time that it spends at v.

Walks are reversible, so one push of mass from v gives the weights of all v's edges. A vertex x
passes its mass on while it holds more than `ERROR` · degree(x) / degree(v). What stays behind would
add at most `ERROR` to any weight. It is taken to spread over the vertices by their degrees, as a
long walk does. For m edges the cost is O(m / (RESTART · ERROR)), and mostly far less.

Mass is in whole units and moves a side at a time, so the weights depend on neither the order of
the rows nor the threads, and edges that are alike tie exactly.
"""

from itertools import count

import numpy as np

from bicore_db.index.lists import (
    NeighborLists,
    descending_order,
    from_edges,
    inverse_permutation,
    locate_edges,
    renumber,
)
from bicore_db.util import memory, progress, workers
from bicore_db.util.jit import kernel
from bicore_db.util.rows import Rows

RESTART = 0.15
ERROR = 0.001
_UNITS = 2**60  # the mass of one push; rounding loses under a unit for each edge crossed
_EDGES_PER_TASK = 50_000


def with_walk_weights(rows: Rows, threads: int, error: float = ERROR) -> Rows:
    """Return the rows with weights that are off by at most `error`. A repeated pair is one edge."""
    uppers = len(rows.upper.ids)
    vertices = uppers + len(rows.lower.ids)
    memory.check_load(len(rows.weight), vertices)
    upper_end, lower_end = rows.upper.codes, rows.lower.codes + np.uint32(uppers)
    lists = from_edges(upper_end, lower_end, vertices, threads)
    # Hubs get most of the mass, so numbering by degree keeps the busy entries together in memory.
    order = descending_order(lists.stop - lists.start)
    rank = inverse_permutation(order)
    upper = order < uppers
    lists = renumber(lists, upper, order, threads)
    weight = np.empty(2 * len(rows.weight))
    lowers = np.flatnonzero(~upper)
    tasks = len(rows.weight) // _EDGES_PER_TASK + 1
    finished = count(1)

    def push(task: int) -> None:
        _push(lists, lowers[task::tasks].copy(), error, weight)
        progress.report("Walking", next(finished), tasks)

    workers.parallel_map(push, range(tasks), threads)
    columns = {role: name for role, name in rows.columns.items() if role != "weight"}
    positions = locate_edges(lists, rank[lower_end], rank[upper_end], threads)
    return rows._replace(weight=weight[positions], columns=columns)


@kernel
def _push(lists: NeighborLists, lowers: np.ndarray, error: float, weight: np.ndarray) -> None:
    """Push mass from each of these lower vertices, and write its edges' weights beside its list."""
    start, stop, neighbor = lists
    size = len(start)
    held = np.zeros(size, np.int64)  # by vertex: the mass that it has now
    passed = np.zeros(size, np.int64)  # by vertex: the mass that it has passed on
    queue = np.empty(size + 1, np.uint32)  # the vertices that pass their mass on in this round
    next_queue = np.empty(size + 1, np.uint32)
    pushers = np.empty(size + 1, np.uint32)  # all that have passed mass on, for the cleanup
    left = np.empty(2, np.int64)  # the mass that the lower side holds, and the upper side
    degree = (stop - start).astype(np.float64)
    edge_count, onward = degree.sum() / 2, 1 - RESTART
    for v in lowers:
        limit_per_edge = error * _UNITS / degree[v]
        held[v] = _UNITS
        queue[0] = v
        length = 1
        pusher_count = side = 0
        left[0], left[1] = _UNITS, 0
        while length:
            next_length = 0
            for x in queue[:length]:
                share = np.int64(held[x] * onward / degree[x])
                left[side] -= held[x]
                left[1 - side] += share * np.int64(degree[x])
                pushers[pusher_count] = x
                pusher_count += passed[x] == 0
                passed[x] += held[x]
                held[x] = 0
                for j in range(np.uint64(start[x]), np.uint64(stop[x])):
                    y = neighbor[j]
                    limit = np.int64(min(limit_per_edge * degree[y], _UNITS))
                    next_queue[next_length] = y
                    next_length += (held[y] <= limit) & (held[y] + share > limit)
                    held[y] += share
            queue, next_queue = next_queue, queue
            length, side = next_length, 1 - side
        # This mass would come to the upper side at every second step from now on.
        per_edge = (onward * left[0] + onward**2 * left[1]) / (1 - onward**2) / edge_count
        for j in range(np.uint64(start[v]), np.uint64(stop[v])):
            u = neighbor[j]
            mass_per_edge = (passed[u] + held[u]) / degree[u] + per_edge
            weight[j] = RESTART * mass_per_edge / _UNITS * degree[v]
        for x in pushers[:pusher_count]:
            passed[x] = 0
            for j in range(np.uint64(start[x]), np.uint64(stop[x])):
                held[neighbor[j]] = 0
