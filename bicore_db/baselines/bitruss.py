"""Find the k-bitruss: the largest subgraph in which every edge is in at least k butterflies.

A *butterfly* is a 2 × 2 biclique, and an edge's *support* is the number that it is in. A *wedge* is
a path x - v - y. If c wedges join x and y, each edge on them is in c - 1 butterflies with x and y.
So one walk over the wedges of x counts the support of its edges, and another removes any number of
its edges at once. Nothing is stored for a wedge, so memory is linear.
"""

from typing import NamedTuple

import numpy as np

from bicore_db.search.ordering import incidence
from bicore_db.util import workers
from bicore_db.util.jit import kernel, leaf_kernel
from bicore_db.util.rows import Edges


class _Remaining(NamedTuple):
    """The edges that remain. Vertex `x` has the entries `start[x]:stop[x]`."""

    start: np.ndarray  # uint32
    stop: np.ndarray  # uint32
    neighbor: np.ndarray  # uint32
    edge: np.ndarray  # uint32
    support: np.ndarray  # int64, by edge


def bitruss_edges(edges: Edges, count: int, k: int, threads: int) -> np.ndarray:
    """Return a mask of the edges that are in the k-bitruss of a graph with `count` vertices."""
    start, neighbor, edge = incidence(edges, count)
    support = np.zeros(len(edges.weight), np.int64)
    graph = _Remaining(start[:count], start[1 : count + 1].copy(), neighbor, edge, support)
    degree = (graph.stop - graph.start).astype(np.int64)
    # Walk from the side whose wedges, which pass through the other side, are fewer.
    side = int(degree[edges.upper].sum() < degree[edges.lower].sum())
    pending = np.flatnonzero(np.bincount(edges[side]))
    threads = workers.threads_for(threads, len(support))
    shares = [pending[first::8].copy() for first in range(8)]
    workers.parallel_map(
        lambda share: _count_support(graph, share, np.zeros(count, np.int32)), shares, threads
    )

    queued, tallies = np.zeros(count, np.bool_), np.zeros((2, count), np.int32)
    queued[pending] = True
    next_pending = np.empty(count, np.int64)
    while len(pending):
        size = _peel(graph, k, pending, queued, tallies, next_pending)
        pending = next_pending[:size].copy()
    return support >= k


@leaf_kernel
def _add_wedges(graph: _Remaining, v: int, wedges: np.ndarray, step: int) -> None:
    for j in range(np.uint64(graph.start[v]), np.uint64(graph.stop[v])):
        wedges[graph.neighbor[j]] += step


@kernel
def _count_support(graph: _Remaining, vertices: np.ndarray, wedges: np.ndarray) -> None:
    start, stop, neighbor, edge, support = graph
    for x in vertices:
        for v in neighbor[start[x] : stop[x]]:
            _add_wedges(graph, v, wedges, 1)
        wedges[x] = 1
        for i in range(start[x], stop[x]):
            total, v = 0, neighbor[i]
            for j in range(np.uint64(start[v]), np.uint64(stop[v])):
                total += wedges[neighbor[j]] - 1
            support[edge[i]] = total
        for v in neighbor[start[x] : stop[x]]:
            _add_wedges(graph, v, wedges, -1)
        wedges[x] = 0


@leaf_kernel
def _peel(
    graph: _Remaining,
    k: int,
    pending: np.ndarray,
    queued: np.ndarray,
    tallies: np.ndarray,
    next_pending: np.ndarray,
) -> int:
    """Remove each pending vertex's edges that lack support.

    The vertices that then have such edges are put in `next_pending`. Return their number.
    """
    start, stop, neighbor, edge, support = graph
    # By vertex, the wedges that reach it from x over an edge that stays, and over one that goes.
    staying, going = tallies[0], tallies[1]
    size = 0
    for x in pending:
        queued[x], end = False, np.int64(stop[x])
        for i in range(end - 1, np.int64(start[x]) - 1, -1):
            if support[edge[i]] < k:
                _remove_entry(graph, neighbor[i], edge[i])
                stop[x] -= 1
                _swap_entries(graph, i, np.int64(stop[x]))
        if stop[x] == end:
            continue
        for i in range(start[x], end):
            _add_wedges(graph, neighbor[i], staying if i < stop[x] else going, 1)
        for i in range(start[x], end):
            v, total = neighbor[i], 0
            for j in range(np.uint64(start[v]), np.uint64(stop[v])):
                y = neighbor[j]
                lost = going[y] if i < stop[x] else going[y] + staying[y] - 1
                if lost:
                    total += lost
                    support[edge[j]] -= lost
                    size = _enqueue_if(y, support[edge[j]] < k, queued, next_pending, size)
            support[edge[i]] -= total
            size = _enqueue_if(x, i < stop[x] and support[edge[i]] < k, queued, next_pending, size)
        for i in range(start[x], end):
            _add_wedges(graph, neighbor[i], staying if i < stop[x] else going, -1)
    return size


@leaf_kernel
def _enqueue_if(
    x: int, condition: bool, queued: np.ndarray, next_pending: np.ndarray, size: int
) -> int:
    if condition and not queued[x]:
        queued[x], next_pending[size] = True, x
        return size + 1
    return size


@leaf_kernel
def _remove_entry(graph: _Remaining, v: int, edge: int) -> None:
    j = np.int64(graph.start[v])
    while graph.edge[j] != edge:
        j += 1
    graph.stop[v] -= 1
    _swap_entries(graph, j, np.int64(graph.stop[v]))


@leaf_kernel
def _swap_entries(graph: _Remaining, i: int, j: int) -> None:
    graph.neighbor[i], graph.neighbor[j] = graph.neighbor[j], graph.neighbor[i]
    graph.edge[i], graph.edge[j] = graph.edge[j], graph.edge[i]
