"""The k-bitruss. A butterfly is a 2 × 2 biclique, and an edge's support is how many it is in.

A wedge is a path x - v - y. If x and y have c wedges, each of their edges on them is in c - 1
butterflies of that pair. So one walk over x's wedges counts its edges' support, and another takes
out any number of its edges at once. Nothing is stored for a wedge, so memory is linear.
"""

from typing import Any, NamedTuple

import numpy as np

from bicore_db.analysis.numbered import component, numbered
from bicore_db.graph import Graph, engine_of
from bicore_db.io import query_vertex
from bicore_db.results import Subgraph
from bicore_db.search.answers import nothing
from bicore_db.search.ordering import incidence
from bicore_db.util import workers
from bicore_db.util.arguments import require_int, require_type
from bicore_db.util.jit import kernel, leaf_kernel
from bicore_db.util.rows import Edges


class _Live(NamedTuple):
    """The edges that remain. Vertex `x` has the entries `start[x]:stop[x]`."""

    start: np.ndarray  # uint32
    stop: np.ndarray  # uint32
    neighbor: np.ndarray  # uint32
    edge: np.ndarray  # uint32
    support: np.ndarray  # int64, by edge


def bitruss(graph: Graph, *, upper: Any = None, lower: Any = None, k: int) -> Subgraph:
    """The vertex's component in the largest subgraph whose edges are each in ≥ k butterflies.

    A butterfly is a 2 × 2 biclique (Zou, "Bitruss decomposition of bipartite graphs", 2016). A
    round of the peel costs at most the sum of the squared degrees of the cheaper side.

    >>> import bicore_db
    >>> with bicore_db.connect() as graph:
    ...     _ = graph.load([(1, "a"), (1, "b"), (2, "a"), (2, "b"), (3, "b")])
    ...     bitruss(graph, upper=1, k=1)
    <Subgraph: 2 upper × 2 lower, 4 edges, significance 1>
    """
    vertex, k = query_vertex(upper, lower), require_int(k, "k")
    found = require_type(graph, Graph).community(upper=upper, lower=lower, alpha=2, beta=2)
    if found:
        edges, count = numbered(found), len(found.upper) + len(found.lower)
        kept = _supported(edges, count, min(k, len(found)), engine_of(graph).threads)
        found = component(found, edges, kept, vertex)
    return found or nothing(found, f"{vertex} is outside the {k}-bitruss; try a smaller k")


def _supported(edges: Edges, count: int, k: int, threads: int) -> np.ndarray:
    """Which edges are in the k-bitruss."""
    start, neighbor, edge = incidence(edges, count)
    support = np.zeros(len(edges.weight), np.int64)
    live = _Live(start[:count], start[1 : count + 1].copy(), neighbor, edge, support)
    degree = (live.stop - live.start).astype(np.int64)
    side = int(degree[edges.upper].sum() < degree[edges.lower].sum())  # the other has fewer wedges
    pending = np.flatnonzero(np.bincount(edges[side]))
    threads = workers.threads_for(threads, len(support))
    shares = [pending[first::8].copy() for first in range(8)]
    workers.parallel_map(
        lambda share: _count(live, share, np.zeros(count, np.int32)), shares, threads
    )

    queued, tallies = np.zeros(count, np.bool_), np.zeros((2, count), np.int32)
    queued[pending] = True
    following = np.empty(count, np.int64)
    while len(pending):
        size = _peel(live, k, pending, queued, tallies, following)
        pending = following[:size].copy()
    return support >= k


@leaf_kernel
def _tally(live: _Live, v: int, wedges: np.ndarray, step: int) -> None:
    for j in range(np.uint64(live.start[v]), np.uint64(live.stop[v])):
        wedges[live.neighbor[j]] += step


@kernel
def _count(live: _Live, vertices: np.ndarray, wedges: np.ndarray) -> None:
    start, stop, neighbor, edge, support = live
    for x in vertices:
        for v in neighbor[start[x] : stop[x]]:
            _tally(live, v, wedges, 1)
        wedges[x] = 1
        for i in range(start[x], stop[x]):
            total, v = 0, neighbor[i]
            for j in range(np.uint64(start[v]), np.uint64(stop[v])):
                total += wedges[neighbor[j]] - 1
            support[edge[i]] = total
        for v in neighbor[start[x] : stop[x]]:
            _tally(live, v, wedges, -1)
        wedges[x] = 0


@leaf_kernel
def _peel(
    live: _Live,
    k: int,
    pending: np.ndarray,
    queued: np.ndarray,
    tallies: np.ndarray,
    following: np.ndarray,
) -> int:
    """Remove each pending vertex's edges that lack support. Lists who has such edges then."""
    start, stop, neighbor, edge, support = live
    staying, going, size = tallies[0], tallies[1], 0  # x's wedges to each vertex
    for x in pending:
        queued[x], end = False, np.int64(stop[x])
        for i in range(end - 1, np.int64(start[x]) - 1, -1):
            if support[edge[i]] < k:
                _unlist(live, neighbor[i], edge[i])
                stop[x] -= 1
                _exchange(live, i, np.int64(stop[x]))
        if stop[x] == end:
            continue
        for i in range(start[x], end):
            _tally(live, neighbor[i], staying if i < stop[x] else going, 1)
        for i in range(start[x], end):
            v, total = neighbor[i], 0
            for j in range(np.uint64(start[v]), np.uint64(stop[v])):
                y = neighbor[j]
                lost = going[y] if i < stop[x] else going[y] + staying[y] - 1
                if lost:
                    total += lost
                    support[edge[j]] -= lost
                    size = _wake(y, support[edge[j]] < k, queued, following, size)
            support[edge[i]] -= total
            size = _wake(x, i < stop[x] and support[edge[i]] < k, queued, following, size)
        for i in range(start[x], end):
            _tally(live, neighbor[i], staying if i < stop[x] else going, -1)
    return size


@leaf_kernel
def _wake(x: int, weak: bool, queued: np.ndarray, following: np.ndarray, size: int) -> int:
    if weak and not queued[x]:
        queued[x], following[size] = True, x
        return size + 1
    return size


@leaf_kernel
def _unlist(live: _Live, v: int, edge: int) -> None:
    j = np.int64(live.start[v])
    while live.edge[j] != edge:
        j += 1
    live.stop[v] -= 1
    _exchange(live, j, np.int64(live.stop[v]))


@leaf_kernel
def _exchange(live: _Live, i: int, j: int) -> None:
    live.neighbor[i], live.neighbor[j] = live.neighbor[j], live.neighbor[i]
    live.edge[i], live.edge[j] = live.edge[j], live.edge[i]
