"""The significant community of vertex 0 inside its community: Peel, Binary and Expand.

Each takes edges sorted heaviest first, so "the edges of weight ≥ w" is a prefix, and `need`, the
degree that each vertex must have. Each gives the edges of the answer.
"""

from typing import NamedTuple

import numpy as np

from bicore_db.index.lists import NeighborLists
from bicore_db.index.peel import core
from bicore_db.search.level import LocalGraph
from bicore_db.search.ordering import Incidence, heaviest_first, incidence
from bicore_db.search.union_find import find_root, unite
from bicore_db.util.jit import kernel, leaf_kernel
from bicore_db.util.rows import Edges

EPSILON = 2  # the paper's ε: Expand checks again once the component has grown by this factor


def required_degrees(upper: np.ndarray, alpha: int, beta: int) -> np.ndarray:
    return np.where(upper, np.int32(alpha), np.int32(beta))


def search(piece: LocalGraph, alpha: int, beta: int, method: str) -> Edges:
    """By the method of this name. Only `expand` takes a piece that is no core."""
    edges, need = heaviest_first(piece.edges), required_degrees(piece.upper, alpha, beta)
    if method == "expand":
        return expand(edges, need, piece.upper, alpha, beta)
    return (peel if method == "peel" else binary)(edges, need)


def peel(edges: Edges, need: np.ndarray) -> Edges:
    """SCS-Peel (Algorithm 4). It also stops when vertex 0 goes directly, with no cascade."""
    lists = incidence(edges, len(need))
    went = np.full(len(need), -np.inf)
    _peel(edges, lists, need, 0, went)
    heavy = int(np.count_nonzero(edges.weight >= went[0]))
    return _take(edges, _component(edges, lists, heavy, (went == went[0]) | (went == -np.inf)))


def significances(edges: Edges, need: np.ndarray) -> np.ndarray:
    """Peel a core to the end. The weight at which a vertex goes is its significance."""
    return peel_order(edges, incidence(edges, len(need)), need)[0]


def peel_order(edges: Edges, lists: Incidence, need: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `significances`, and the vertices as they went."""
    went = np.full(len(need), -np.inf)
    return went, _peel(edges, lists, need, -1, went)


def binary(edges: Edges, need: np.ndarray) -> Edges:
    """SCS-Binary: bisect the distinct weights, finding a core at each step."""
    lists, weight = incidence(edges, len(need)), edges.weight
    ends = np.r_[np.flatnonzero(weight[1:] != weight[:-1]) + 1, len(weight)]
    low, high, best = 0, len(ends) - 1, np.ones(len(need), np.bool_)
    while low < high:
        middle = (low + high) // 2
        alive = _core(edges, lists, ends[middle], need)
        if alive[0]:
            high, best = middle, alive
        else:
            low = middle + 1
    return _take(edges, _component(edges, lists, ends[low], best))


class _Components(NamedTuple):
    """Union-find over the edges added so far. The counts hold at the leaders."""

    sets: np.ndarray
    degree: np.ndarray  # by vertex
    counts: np.ndarray  # rows of edges, and of lower and upper vertices that have their need


def expand(edges: Edges, need: np.ndarray, upper: np.ndarray, alpha: int, beta: int) -> Edges:
    """SCS-Expand (Algorithm 5): add edges from the heaviest, checking vertex 0's component.

    Equal weights are added together, and the last check is never skipped.
    """
    count, added, checked = len(need), 0, 0
    degree, counts = np.zeros(count, np.int32), np.zeros((count, 3), np.int32)
    found = _Components(np.full(count, -1, np.int32), degree, counts)
    while True:
        added, checked = _grow(edges, need, upper, alpha, beta, found, added, EPSILON * checked)
        near = _take(edges, _joined(found.sets, edges.upper[:added]))
        alive = _core(near, incidence(near, count), len(near.upper), need)
        if alive[0] or added == len(edges.upper):
            kept = _take(near, np.flatnonzero(alive[near.upper] & alive[near.lower] & alive[0]))
            return peel(kept, need) if alive[0] else kept


def _take(edges: Edges, which: np.ndarray) -> Edges:
    return Edges(*(column[which] for column in edges))


@kernel
def _component(edges: Edges, lists: Incidence, count: int, alive: np.ndarray) -> np.ndarray:
    """The places of vertex 0's component in the first `count` edges between live vertices."""
    reached, queue = np.zeros(len(alive), np.bool_), np.zeros(len(alive) + 1, np.uint32)
    reached[0], head, tail = True, 0, 1
    while head < tail:
        x = queue[head]
        head += 1
        for j in range(np.uint64(lists.start[x]), np.uint64(lists.start[x + 1])):
            if lists.edge[j] >= count:
                break
            y = queue[tail] = lists.neighbor[j]
            tail += alive[y] & ~reached[y]
            reached[y] = alive[y]
    found, size = np.empty(count + 1, np.int64), 0
    for e in range(count):
        found[size] = e
        size += reached[edges.upper[e]] & reached[edges.lower[e]]
    return found[:size]


@kernel
def _peel(
    edges: Edges, lists: Incidence, need: np.ndarray, last: int, went: np.ndarray
) -> np.ndarray:
    """Remove the lightest edges, equal weights together, until vertex `last` has gone.

    Every vertex that has an edge starts with its need. `went` gets the weight at which each goes.
    """
    slack, queue = np.empty(len(need), np.int32), np.empty(len(need) + 1, np.uint32)
    for x in range(len(need)):
        slack[x] = np.int64(lists.start[x + 1]) - lists.start[x] - need[x]
    count, tail = len(edges.weight), 0
    while count and tail < len(need) and (last < 0 or slack[last] >= 0):
        lightest, head = edges.weight[count - 1], tail
        while count and edges.weight[count - 1] == lightest:
            count -= 1
            u, v = edges.upper[count], edges.lower[count]
            if went[u] == went[v] == -np.inf:
                for x in (u, v):
                    queue[tail] = x
                    slack[x] -= 1
                    tail += slack[x] == -1
        while head < tail:
            gone = queue[head]
            head, went[gone] = head + 1, lightest
            for j in range(np.uint64(lists.start[gone]), np.uint64(lists.start[gone + 1])):
                if lists.edge[j] >= count:
                    break
                y = queue[tail] = lists.neighbor[j]
                slack[y] -= 1
                tail += slack[y] == -1
    return queue[:tail]


@kernel
def _core(edges: Edges, lists: Incidence, count: int, need: np.ndarray) -> np.ndarray:
    """Which vertices are in the core of the first `count` edges."""
    stop = lists.start[: len(need)].copy()
    for e in range(count):
        stop[edges.upper[e]] += 1
        stop[edges.lower[e]] += 1
    return core(NeighborLists(lists.start[: len(need)], stop, lists.neighbor), need)


@kernel
def _joined(sets: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The places of the ends that are in vertex 0's component."""
    found, size, root = np.empty(len(ends) + 1, np.int64), 0, find_root(sets, 0)
    for e in range(len(ends)):
        found[size] = e
        size += find_root(sets, np.int64(ends[e])) == root
    return found[:size]


@leaf_kernel
def _grow(
    edges: Edges,
    need: np.ndarray,
    upper: np.ndarray,
    alpha: int,
    beta: int,
    found: _Components,
    added: int,
    least: int,
) -> tuple[int, int]:
    """Add edges until vertex 0's component has `least` of them and passes the paper's two bounds.

    Gives how many edges are now added, and how many of them the component has.
    """
    sets, degree, counts = found
    while True:
        a = find_root(sets, np.int64(edges.upper[added]))
        b = find_root(sets, np.int64(edges.lower[added]))
        if a != b:
            a, both = unite(sets, a, b), a + b
            for column in range(3):
                counts[a, column] += counts[both - a, column]
        counts[a, 0] += 1
        for x in (edges.upper[added], edges.lower[added]):
            degree[x] += 1
            counts[a, 1 + upper[x]] += degree[x] == need[x]
        added += 1
        if added == len(edges.weight):
            return added, 0
        if edges.weight[added] != edges.weight[added - 1] and degree[0] >= need[0]:
            own = find_root(sets, 0)
            size, lowers, uppers = counts[own, 0], counts[own, 1], counts[own, 2]
            dense = alpha * beta - alpha - beta <= size + sets[own]  # Lemma 1
            if size >= least and dense and lowers >= alpha and uppers >= beta:  # Lemma 2
                return added, size
