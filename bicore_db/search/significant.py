"""The paper's three ways to find a significant community: Peel, Binary and Expand.

The query is always vertex 0. Each method takes the edges sorted heaviest first, so that "the edges
of weight ≥ w" are a prefix, and `required`, the degree that each vertex must have. Each returns the
edges of the answer. Kernels write a vertex to the end of a queue before they know whether it
belongs there, and advance the end only if it does, since a branch would often be mispredicted.
"""

from typing import NamedTuple

import numpy as np

from bicore_db.index.lists import NeighborLists, count_ends
from bicore_db.index.peel import core_mask
from bicore_db.search.components import LocalGraph
from bicore_db.search.ordering import Incidence, heaviest_first, incidence
from bicore_db.search.union_find import find_root, unite
from bicore_db.types import SignificantMethod
from bicore_db.util.jit import kernel, leaf_kernel
from bicore_db.util.rows import Edges

EPSILON = 2  # The paper's ε: Expand checks again once the component has grown by this factor.


def required_degrees(upper: np.ndarray, alpha: int, beta: int) -> np.ndarray:
    return np.where(upper, np.int32(alpha), np.int32(beta))


def search(graph: LocalGraph, alpha: int, beta: int, method: SignificantMethod) -> Edges:
    """Search a component of a core. Only Expand also works in a graph that is not a core."""
    edges, required = heaviest_first(graph.edges), required_degrees(graph.upper, alpha, beta)
    if method in ("expand", "baseline"):
        return expand(edges, required, graph.upper, alpha, beta)
    return binary(edges, required) if method == "binary" else peel(edges, required)


def peel(edges: Edges, required: np.ndarray) -> Edges:
    """SCS-Peel (Algorithm 4). It also stops when the lightest edges alone remove vertex 0."""
    lists = incidence(edges, len(required))
    removed_at = np.full(len(required), -np.inf)
    _peel(edges, lists, required, 0, removed_at)
    heavy = int(np.count_nonzero(edges.weight >= removed_at[0]))
    alive = (removed_at == removed_at[0]) | (removed_at == -np.inf)  # before the peel's last step
    return edges.take(_component(edges, lists, heavy, alive))


def significances(edges: Edges, required: np.ndarray) -> np.ndarray:
    """Peel a core to the end. The weight at which a vertex is removed is its significance."""
    return peel_order(edges, incidence(edges, len(required)), required)[0]


def peel_order(
    edges: Edges, lists: Incidence, required: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `significances`, and the vertices in the order of their removal."""
    removed_at = np.full(len(required), -np.inf)
    return removed_at, _peel(edges, lists, required, -1, removed_at)


def binary(edges: Edges, required: np.ndarray) -> Edges:
    """SCS-Binary: bisect the distinct weights, finding a core at each step."""
    lists, weight = incidence(edges, len(required)), edges.weight
    ends = np.r_[np.flatnonzero(weight[1:] != weight[:-1]) + 1, len(weight)]
    low, high, best = 0, len(ends) - 1, np.ones(len(required), np.bool_)
    while low < high:
        middle = (low + high) // 2
        alive = _core_of_prefix(edges, lists, ends[middle], required)
        if alive[0]:
            high, best = middle, alive
        else:
            low = middle + 1
    return edges.take(_component(edges, lists, ends[low], best))


class _Components(NamedTuple):
    """Union-find over the edges added so far. The counts are valid at the roots."""

    sets: np.ndarray
    degree: np.ndarray  # by vertex
    counts: np.ndarray  # columns: edges, then lower and upper vertices that have their degree


def expand(edges: Edges, required: np.ndarray, upper: np.ndarray, alpha: int, beta: int) -> Edges:
    """SCS-Expand (Algorithm 5): add edges from the heaviest, checking vertex 0's component.

    Equal weights are added together, and the last check is never skipped.
    """
    count, added, checked = len(required), 0, 0
    degree, counts = np.zeros(count, np.int32), np.zeros((count, 3), np.int32)
    components = _Components(np.full(count, -1, np.int32), degree, counts)
    while True:
        added, checked = _grow(
            edges, required, upper, alpha, beta, components, added, EPSILON * checked
        )
        connected = edges.take(_connected_to_query(components.sets, edges.upper[:added]))
        alive = _core_of_prefix(
            connected, incidence(connected, count), len(connected.upper), required
        )
        if alive[0] or added == len(edges.upper):
            kept = connected.take(
                np.flatnonzero(alive[connected.upper] & alive[connected.lower] & alive[0])
            )
            return peel(kept, required) if alive[0] else kept


@kernel
def _component(edges: Edges, lists: Incidence, count: int, alive: np.ndarray) -> np.ndarray:
    """Return which of the first `count` edges between live vertices are connected to vertex 0."""
    reached, queue = np.zeros(len(alive), np.bool_), np.empty(len(alive) + 1, np.uint32)
    reached[0], queue[0], head, tail = True, 0, 0, 1
    while head < tail:
        x = queue[head]
        head += 1
        for j in range(np.uint64(lists.start[x]), np.uint64(lists.start[x + 1])):
            if lists.edge[j] >= count:
                break
            y = queue[tail] = lists.neighbor[j]
            tail += alive[y] & ~reached[y]
            reached[y] = alive[y]
    positions, size = np.empty(count + 1, np.int64), 0
    for e in range(count):
        positions[size] = e
        size += reached[edges.upper[e]] & reached[edges.lower[e]]
    return positions[:size]


@kernel
def _peel(
    edges: Edges, lists: Incidence, required: np.ndarray, last: int, removed_at: np.ndarray
) -> np.ndarray:
    """Remove the lightest edges, equal weights together, until vertex `last` is removed.

    With a `last` of -1, go on to the end. Every vertex that has an edge must start with its
    required degree. `removed_at` gets the weight at which each goes. Return them in that order.
    """
    slack = np.empty(len(required), np.int32)  # by vertex: the edges that it can still lose
    queue = np.empty(len(required) + 1, np.uint32)
    for x in range(len(required)):
        slack[x] = np.int64(lists.start[x + 1]) - lists.start[x] - required[x]
    count, tail = len(edges.weight), 0
    while count and tail < len(required) and (last < 0 or slack[last] >= 0):
        lightest, head = edges.weight[count - 1], tail
        while count and edges.weight[count - 1] == lightest:
            count -= 1
            u, v = edges.upper[count], edges.lower[count]
            if removed_at[u] == removed_at[v] == -np.inf:
                for x in (u, v):
                    queue[tail] = x
                    slack[x] -= 1
                    tail += slack[x] == -1
        while head < tail:
            removed = queue[head]
            head, removed_at[removed] = head + 1, lightest
            for j in range(np.uint64(lists.start[removed]), np.uint64(lists.start[removed + 1])):
                if lists.edge[j] >= count:
                    break
                y = queue[tail] = lists.neighbor[j]
                slack[y] -= 1
                tail += slack[y] == -1
    return queue[:tail]


def _core_of_prefix(edges: Edges, lists: Incidence, count: int, required: np.ndarray) -> np.ndarray:
    """Return a mask of the vertices in the core of the first `count` edges."""
    stop = lists.start[: len(required)].copy()
    for ends in (edges.upper, edges.lower):
        count_ends(stop, ends[:count])
    return core_mask(NeighborLists(lists.start[: len(required)], stop, lists.neighbor), required)


@kernel
def _connected_to_query(sets: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the positions of the ends that are in vertex 0's component."""
    positions, size, root = np.empty(len(ends) + 1, np.int64), 0, find_root(sets, 0)
    for e in range(len(ends)):
        positions[size] = e
        size += find_root(sets, np.int64(ends[e])) == root
    return positions[:size]


@leaf_kernel
def _grow(
    edges: Edges,
    required: np.ndarray,
    upper: np.ndarray,
    alpha: int,
    beta: int,
    components: _Components,
    added: int,
    min_edges: int,
) -> tuple[int, int]:
    """Add edges until vertex 0's component has `min_edges` and passes the paper's two bounds.

    Return how many edges are now added, and how many of them the component has.
    """
    sets, degree, counts = components
    while True:
        a = find_root(sets, np.int64(edges.upper[added]))
        b = find_root(sets, np.int64(edges.lower[added]))
        if a != b:
            root = unite(sets, a, b)
            a, b = root, a + b - root  # Now `b` is the root that was absorbed.
            for column in range(3):
                counts[a, column] += counts[b, column]
        counts[a, 0] += 1
        for x in (edges.upper[added], edges.lower[added]):
            degree[x] += 1
            counts[a, 1 + upper[x]] += degree[x] == required[x]
        added += 1
        if added == len(edges.weight):
            return added, 0
        if edges.weight[added] != edges.weight[added - 1] and degree[0] >= required[0]:
            query_root = find_root(sets, 0)
            size, lowers, uppers = counts[query_root]
            dense = alpha * beta - alpha - beta <= size + sets[query_root]  # Lemma 1
            if size >= min_edges and dense and lowers >= alpha and uppers >= beta:  # Lemma 2
                return added, size
