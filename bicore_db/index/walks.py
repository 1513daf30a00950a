"""Weights for a graph that has none: random walk with restart (Tong, Faloutsos and Pan, 2006).

A walker starts at upper vertex u. At each step it goes back to u with probability `RESTART`, or
else on to a random neighbour. The weight of (u, v) is the share of its time that it spends at v.

Walks are reversible, so one push of mass from v gives the weights of all v's edges. A vertex x
passes its mass on while it holds more than `ERROR` · degree(x), and what stays behind can add at
most `ERROR` to any weight. The whole costs O(m / (RESTART · ERROR)), and mostly far less.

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
_UNITS = 2**60  # the mass of one push; rounding loses under one for each edge that it crosses
_EDGES_A_TASK = 50_000


def with_walk_weights(rows: Rows, threads: int, error: float = ERROR) -> Rows:
    """The rows, each weighted at most `error` below the truth. A repeated pair is one edge."""
    uppers, total = len(rows.upper.ids), len(rows.upper.ids) + len(rows.lower.ids)
    memory.check_load(len(rows.weight), total)
    ends = rows.upper.codes, rows.lower.codes + np.uint32(uppers)
    lists = from_edges(*ends, total, threads)
    order = descending_order(
        lists.stop - lists.start
    )  # hubs get most of the mass, so keep them together
    rank, upper = inverse_permutation(order), order < uppers
    lists = renumber(lists, upper, order, threads)
    weight, targets = np.empty(2 * len(rows.weight)), np.flatnonzero(~upper)
    tasks, done = len(rows.weight) // _EDGES_A_TASK + 1, count(1)

    def push(task: int) -> None:
        _push(lists, targets[task::tasks].copy(), error, weight)
        progress.report("Walking", next(done), tasks)

    workers.parallel_map(push, range(tasks), threads)
    columns = {role: name for role, name in rows.columns.items() if role != "weight"}
    places = locate_edges(lists, rank[ends[1]], rank[ends[0]], threads)
    return rows._replace(weight=weight[places], columns=columns)


@kernel
def _push(lists: NeighborLists, targets: np.ndarray, error: float, weight: np.ndarray) -> None:
    """Write each target's weights beside its list."""
    start, stop, neighbor = lists
    size = len(start)
    held, passed = np.zeros(size, np.int64), np.zeros(size, np.int64)
    queue, following = np.empty(size + 1, np.uint32), np.empty(size + 1, np.uint32)
    pushers = np.empty(size + 1, np.uint32)
    degree = (stop - start).astype(np.float64)
    for v in targets:
        limit = error * _UNITS / degree[v]  # for each edge of the holder
        held[v], queue[0], length, used = _UNITS, v, 1, 0
        while length:
            waiting = 0
            for x in queue[:length]:
                share = np.int64(held[x] * (1 - RESTART) / degree[x])
                pushers[used] = x
                used += passed[x] == 0
                passed[x] += held[x]
                held[x] = 0
                for j in range(np.uint64(start[x]), np.uint64(stop[x])):
                    y = neighbor[j]
                    most = np.int64(min(limit * degree[y], _UNITS))
                    following[waiting] = y
                    waiting += (held[y] <= most) & (held[y] + share > most)
                    held[y] += share
            queue, following, length = following, queue, waiting
        for j in range(np.uint64(start[v]), np.uint64(stop[v])):
            u = neighbor[j]
            weight[j] = RESTART * (passed[u] + held[u]) / _UNITS * degree[v] / degree[u]
        for x in pushers[:used]:
            passed[x] = 0
            for j in range(np.uint64(start[x]), np.uint64(stop[x])):
                held[neighbor[j]] = 0
