"""Find the groups that are far denser than their degrees predict, with no vertex and no pair.

A ring's edges stand out by their weights, or by how few other edges their ends have. So most of it
is a node of a forest, under one of three weightings and at some (τ,τ). Every node of those forests
is a candidate. From the best down, each that has no account of an earlier ring takes in the
vertices that act like its own, and becomes a ring.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from bicore_db.index.lists import pack_pairs
from bicore_db.search.forest import Tree, merge_tree, slices
from bicore_db.search.ordering import Incidence, argsort_descending, incidence
from bicore_db.search.significant import significances
from bicore_db.util import workers
from bicore_db.util.jit import kernel
from bicore_db.util.rows import Edges

LEAST = 3  # edges that a member has in its ring. Any cycle has 2, so that would tell nothing.

# A group's row of totals. Two are the upper side's, with the lower side's in the next column.
_EDGES, _RARITY, _MEMBERS, _DEGREES, _LEAST_RARITY, _LEAST_PLACE = 0, 1, 2, 4, 6, 7


class Ranked(NamedTuple):
    """Rings, best first."""

    of_edge: np.ndarray  # each edge's ring, or -1. A ring has every edge between its members.
    score: np.ndarray
    expected: np.ndarray  # the edges that its degrees predict
    extreme: np.ndarray  # the geometric mean of its weights' p-values
    weak: np.ndarray  # bool: chance could explain it


class _Candidates(NamedTuple):
    members: np.ndarray  # uint32
    bounds: np.ndarray  # each candidate's first and stop in `members`
    rows: np.ndarray  # each candidate's totals


class _Graph(NamedTuple):
    edges: Edges  # of the (LEAST,LEAST)-core, with each weight's rarity in its stead
    upper: np.ndarray  # bool, by vertex
    degree: np.ndarray  # float64, by vertex, in the whole graph
    place: np.ndarray  # by vertex of the core: where its ID comes in its side's order
    total: int  # edges in the whole graph


def find(
    edges: Edges, upper: np.ndarray, sizes: np.ndarray, ids: np.ndarray, threads: int
) -> Ranked:
    """Every ring of a graph whose (τ,τ)-core is its first `sizes[τ]` vertices, for τ up to δ.

    `ids` holds the upper vertices' IDs, which break ties.
    """
    if len(sizes) <= LEAST:
        return Ranked(np.full(len(edges.weight), -1), *np.zeros((4, 0)))
    accounts, place = np.flatnonzero(upper[: sizes[LEAST]]), np.full(sizes[LEAST], np.inf)
    place[accounts[ids[accounts].argsort()]] = np.arange(len(accounts))
    degree = np.bincount(np.r_[edges.upper, edges.lower]).astype(float)
    inside = np.maximum(edges.upper, edges.lower) < len(place)
    core = Edges(edges.upper[inside], edges.lower[inside], _rarity(edges.weight)[inside])
    graph = _Graph(core, upper, degree, place, len(inside))

    threads = workers.threads_for(threads, graph.total)
    parts = workers.parallel_map(partial(_candidates, graph, sizes), range(3), threads)
    members, bounds, rows = _joined([forest for part in parts for forest in part])
    order, lists = _ranking(rows, graph.total), incidence(core, len(place))
    ring = _choose(graph, lists, members, bounds[order], rows[order, _LEAST_RARITY])

    rows = _ring_totals(graph, ring)
    order = _ranking(rows, graph.total)
    number, of_edge = np.full(len(rows) + 1, -1, np.int32), np.full(graph.total, -1, np.int32)
    number[order] = np.arange(len(order))
    of_edge[inside] = number[ring]
    score, expected = _score(rows[order], graph.total)
    # There are under (e n / k)^k ways to pick k of n, and one of so many groups may be this lucky.
    picked, among = rows[order, _MEMBERS:_DEGREES], np.bincount(~upper)
    luck = (picked * (1 + np.log(among / picked))).sum(1) / picked.sum(1)
    extreme = np.exp(-rows[order, _RARITY] / rows[order, _EDGES])
    return Ranked(of_edge, score, expected, extreme, score <= luck)


def _rarity(weight: np.ndarray) -> np.ndarray:
    """-log of each weight's two-sided p-value among all. Rounded, so that sums are exact."""
    values, counts = np.unique(weight, return_counts=True)
    tail = np.minimum(counts.cumsum(), counts[::-1].cumsum()[::-1])
    rarity = np.log(np.maximum(len(weight) / (2 * tail), 1))
    return (np.round(rarity * 2**16) / 2**16)[values.searchsorted(weight)]


def _score(rows: np.ndarray, total: int) -> tuple[np.ndarray, np.ndarray]:
    """Each group's log-likelihood ratio per member, and the edges that its degrees predict.

    By chance, each pair has an edge with the same odds, and its rarity is exponential with mean 1.
    Degrees predict badly among hubs, so density counts less as the predicted one nears 1.
    """
    seen, rarity, uppers, lowers, upper_degrees, lower_degrees = rows[:, :_LEAST_RARITY].T
    expected, pairs = upper_degrees * lower_degrees / total, uppers * lowers
    absent, spare = pairs - seen, np.maximum(pairs - expected, 1e-9)
    dense = seen * np.log(seen / expected) + absent * np.log(np.maximum(absent, 1) / spare)
    rare = np.maximum(rarity / seen, 1)
    ratio = dense * spare / pairs + seen * (rare - 1 - np.log(rare))
    return np.where(seen > expected, ratio / (uppers + lowers), 0), expected


def _ranking(rows: np.ndarray, total: int) -> np.ndarray:
    """The groups that score above 0, by falling score and then least upper ID."""
    score, _ = _score(rows, total)
    return np.lexsort((rows[:, _LEAST_PLACE], -score))[: np.count_nonzero(score > 0)]


def _candidates(graph: _Graph, sizes: np.ndarray, weighting: int) -> list[_Candidates]:
    """One weighting's candidates at each τ, which rises by half up to δ.

    The weightings put first rare weights, obscure items, and obscure items of quiet accounts.
    """
    upper, lower, rarity = graph.edges
    weight = -(graph.degree[lower] ** 2) if weighting else rarity
    if weighting == 2:
        weight *= graph.degree[upper]
    kept, found, tau = argsort_descending(weight), [], LEAST
    while True:
        upper, lower, weight, rarity = (column[kept] for column in (upper, lower, weight, rarity))
        core = Edges(upper, lower, weight)
        tree = merge_tree(core, significances(core, np.full(sizes[tau], tau, np.int32)))
        rows = _node_totals(graph, tree, rarity)
        nodes = _peaks(tree.parent, _score(rows, graph.total)[0])
        members, bounds = slices(tree.parent, tree.of_vertex)
        found.append(_Candidates(members.astype(np.uint32), bounds[nodes], rows[nodes]))
        if tau == len(sizes) - 1:
            return found
        tau = min(tau + tau // 2, len(sizes) - 1)
        kept = np.maximum(upper, lower) < sizes[tau]


def _joined(parts: list[_Candidates]) -> _Candidates:
    used = 0
    for part in parts:
        part.bounds[:] += used
        used += len(part.members)
    return _Candidates(*map(np.concatenate, zip(*parts, strict=True)))


def _ring_totals(graph: _Graph, ring: np.ndarray) -> np.ndarray:
    """Each ring's row. Rings may share items, so each is a root with its own copy of them."""
    upper, lower, rarity, ring = (column[ring >= 0] for column in (*graph.edges, ring))
    pairs = np.sort(np.r_[pack_pairs(ring, upper), pack_pairs(ring, lower)])
    of_member, members = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], 2**32)
    own = graph._replace(
        upper=graph.upper[members], degree=graph.degree[members], place=graph.place[members]
    )
    roots = np.full(ring.max(initial=-1) + 1, -1, np.int32)
    return _node_totals(own, Tree(roots, ring, of_member.astype(np.int32)), rarity)


@kernel
def _node_totals(graph: _Graph, tree: Tree, rarity: np.ndarray) -> np.ndarray:
    """Each subtree's row of totals."""
    rows = np.zeros((len(tree.parent), _LEAST_PLACE + 1))
    rows[:, _LEAST_RARITY:] = np.inf
    for e, node in enumerate(tree.of_edge):
        rows[node, _EDGES] += 1
        rows[node, _RARITY] += rarity[e]
        rows[node, _LEAST_RARITY] = min(rows[node, _LEAST_RARITY], rarity[e])
    for x, node in enumerate(tree.of_vertex):
        side = 1 - graph.upper[x]
        rows[node, _MEMBERS + side] += 1
        rows[node, _DEGREES + side] += graph.degree[x]
        rows[node, _LEAST_PLACE] = min(rows[node, _LEAST_PLACE], graph.place[x])
    for node, up in enumerate(tree.parent):
        for column in range(rows.shape[1] if up >= 0 else 0):
            own, above = rows[node, column], rows[up, column]
            rows[up, column] = own + above if column < _LEAST_RARITY else min(own, above)
    return rows


@kernel
def _peaks(parent: np.ndarray, score: np.ndarray) -> np.ndarray:
    """The nodes that beat all below them. Any other would come too late to be chosen."""
    below = np.zeros(len(parent))
    for node, up in enumerate(parent):
        if up >= 0:
            below[up] = max(below[up], below[node], score[node])
    return np.flatnonzero(score > below)


@kernel
def _choose(
    graph: _Graph, lists: Incidence, members: np.ndarray, bounds: np.ndarray, floors: np.ndarray
) -> np.ndarray:
    """Each edge's ring, or -1, from the candidates in their order."""
    ring, count = np.full(len(graph.edges.weight), -1, np.int32), 0
    last = np.full(len(graph.place), -1, np.int32)  # by vertex: the last ring that it joined
    hits = np.zeros(len(graph.place), np.int32)
    for candidate, (first, stop) in enumerate(bounds):
        for x in members[first:stop]:
            if graph.upper[x] and last[x] >= 0:
                break
        else:
            own, floor = members[first:stop], floors[candidate]
            accounts, items = own[graph.upper[own]], own[~graph.upper[own]]
            items = _widen(graph, lists, items, accounts, floor, last, count, hits)
            for x in _widen(graph, lists, accounts, items, floor, last, count, hits):
                for j in range(lists.start[x], lists.start[x + 1]):
                    if last[lists.neighbor[j]] == count:
                        ring[lists.edge[j]] = count
            count += 1
    return ring


@kernel
def _widen(
    graph: _Graph,
    lists: Incidence,
    side: np.ndarray,
    other: np.ndarray,
    floor: float,
    last: np.ndarray,
    ring: int,
    hits: np.ndarray,
) -> np.ndarray:
    """One side of a ring, with the vertices that act like it. They are marked in `last`.

    A hit is an edge to the other side that is as rare as `floor`. A newcomer has at least half the
    members' mean of hits, and more than its degree would give it by chance. `hits` is left at 0.
    """
    near = []
    for x in other:
        for j in range(lists.start[x], lists.start[x + 1]):
            if graph.edges.weight[lists.edge[j]] >= floor:
                hits[lists.neighbor[j]] += 1
                if hits[lists.neighbor[j]] == 1:
                    near.append(lists.neighbor[j])
    enough, share = max(hits[side].mean() / 2, LEAST), graph.degree[other].sum() / graph.total
    luck = np.log(len(graph.upper) / len(side))
    last[side] = ring
    for y in near:
        seen, expected, hits[y] = hits[y], graph.degree[y] * share, 0
        free = last[y] < 0 or not graph.upper[y]
        alike = free and seen >= max(enough, expected)
        if alike and seen * np.log(seen / expected) - seen + expected > luck:
            last[y] = ring
    return np.array([y for y in near if last[y] == ring])
