"""Find the groups that are far denser than their degrees predict, with no vertex and no pair.

Upper vertices are *accounts*, and lower ones are *items*. A weight's *rarity* is -log of its
two-sided p-value among all weights. `_score` says how suspicious a group is.

A ring's edges stand out by their rarity, or by how few other edges their ends have. So most of a
ring is a node of a merge tree (see `forest`), under one of three weightings and at some pair (τ,τ).
Every such node is a candidate. From the best down, each candidate that has no account of an earlier
ring takes in the vertices that act like its members, and becomes a ring.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from bicore_db.index.lists import pack_pairs
from bicore_db.search.forest import MergeTree, merge_tree, subtree_slices
from bicore_db.search.ordering import Incidence, argsort_descending, incidence
from bicore_db.search.significant import significances
from bicore_db.util import workers
from bicore_db.util.jit import kernel, leaf_kernel
from bicore_db.util.rows import Edges

MIN_DEGREE = 3  # Of a member within its ring. Any cycle has 2, so that would tell nothing.

# The columns of a group's totals. Members and degrees each take two: upper, and then lower. The
# columns before _MIN_RARITY are sums over the group, and the rest are minima.
_EDGES, _RARITY, _MEMBERS, _DEGREES, _MIN_RARITY, _MIN_ID_RANK = 0, 1, 2, 4, 6, 7


class RankedRings(NamedTuple):
    """Rings, best first."""

    ring_of_edge: np.ndarray  # each edge's ring, or -1. A ring has every edge between its members.
    score: np.ndarray
    expected: np.ndarray  # the edges that its degrees predict
    extreme: np.ndarray  # the geometric mean of its weights' p-values
    weak: np.ndarray  # bool: chance could explain it


class _Candidates(NamedTuple):
    members: np.ndarray  # uint32
    bounds: np.ndarray  # each candidate's first and stop in `members`
    totals: np.ndarray  # each candidate's totals


class _Graph(NamedTuple):
    edges: Edges  # of the (MIN_DEGREE,MIN_DEGREE)-core, with rarities for weights
    upper: np.ndarray  # bool, by vertex
    degree: np.ndarray  # float64, by vertex, in the whole graph
    id_rank: np.ndarray  # by vertex of the core: an account's rank by ID, or infinity for an item
    edge_count: int  # edges in the whole graph


class _Workspace(NamedTuple):
    """The arrays for turning candidates into rings. All have an entry for each vertex."""

    ring_of_vertex: np.ndarray  # int32: the latest ring that it joined, or -1
    hits: np.ndarray  # int32; 0 between calls of `_widen_side`
    accounts: np.ndarray  # uint32: a list of the current ring's accounts
    items: np.ndarray
    near: np.ndarray  # uint32: a list of the vertices that have hits

    @classmethod
    def of(cls, count: int) -> "_Workspace":
        lists = np.empty((3, count), np.uint32)
        return cls(np.full(count, -1, np.int32), np.zeros(count, np.int32), *lists)


def find_rings(
    edges: Edges, upper: np.ndarray, sizes: np.ndarray, ids: np.ndarray, threads: int
) -> RankedRings:
    """Rank the rings of a graph whose (τ,τ)-core is its first `sizes[τ]` vertices, for τ up to δ.

    `ids` holds the upper vertices' IDs, which break ties.
    """
    if len(sizes) <= MIN_DEGREE:
        return RankedRings(np.full(len(edges.weight), -1), *np.zeros((4, 0)))
    accounts = np.flatnonzero(upper[: sizes[MIN_DEGREE]])
    id_rank = np.full(sizes[MIN_DEGREE], np.inf)
    id_rank[accounts[ids[accounts].argsort()]] = np.arange(len(accounts))
    degree = np.bincount(np.r_[edges.upper, edges.lower]).astype(float)
    inside = np.maximum(edges.upper, edges.lower) < len(id_rank)
    core = Edges(edges.upper[inside], edges.lower[inside], _rarity(edges.weight)[inside])
    graph = _Graph(core, upper, degree, id_rank, len(inside))

    threads = workers.threads_for(threads, graph.edge_count)
    parts = workers.parallel_map(partial(_candidates, graph, sizes), range(3), threads)
    members, bounds, totals = _concatenate([forest for part in parts for forest in part])
    order = _ranking(totals, graph.edge_count)
    lists = incidence(core, len(id_rank))
    ring, work = np.full(len(core.weight), -1, np.int32), _Workspace.of(len(id_rank))
    _choose_rings(graph, lists, members, bounds[order], totals[order, _MIN_RARITY], work, ring)

    totals = _ring_totals(graph, ring)
    order = _ranking(totals, graph.edge_count)
    number = np.full(len(totals) + 1, -1, np.int32)  # The extra entry maps -1 to itself.
    number[order] = np.arange(len(order))
    ring_of_edge = np.full(graph.edge_count, -1, np.int32)
    ring_of_edge[inside] = number[ring]
    score, expected = _score(totals[order], graph.edge_count)
    # There are fewer than (e n / k)^k ways to pick k of n, and by luck one may score this high.
    picked, among = totals[order, _MEMBERS:_DEGREES], np.bincount(~upper)
    luck = (picked * (1 + np.log(among / picked))).sum(1) / picked.sum(1)
    extreme = np.exp(-totals[order, _RARITY] / totals[order, _EDGES])
    return RankedRings(ring_of_edge, score, expected, extreme, score <= luck)


def _rarity(weight: np.ndarray) -> np.ndarray:
    """Return each weight's rarity. It is rounded, so that sums of rarities are exact."""
    values, counts = np.unique(weight, return_counts=True)
    tail = np.minimum(counts.cumsum(), counts[::-1].cumsum()[::-1])
    rarity = np.log(np.maximum(len(weight) / (2 * tail), 1))
    return (np.round(rarity * 2**16) / 2**16)[values.searchsorted(weight)]


def _score(totals: np.ndarray, edge_count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each group's log-likelihood ratio per member, and the edges that its degrees predict.

    By chance, each pair has an edge with the same odds, and its rarity is exponential with mean 1.
    Degrees predict badly among hubs, so density counts less as the predicted one nears 1.
    """
    seen, rarity, uppers, lowers, upper_degrees, lower_degrees = totals[:, :_MIN_RARITY].T
    expected, pairs = upper_degrees * lower_degrees / edge_count, uppers * lowers
    absent, spare = pairs - seen, np.maximum(pairs - expected, 1e-9)
    dense = seen * np.log(seen / expected) + absent * np.log(np.maximum(absent, 1) / spare)
    rare = np.maximum(rarity / seen, 1)
    ratio = dense * spare / pairs + seen * (rare - 1 - np.log(rare))
    return np.where(seen > expected, ratio / (uppers + lowers), 0), expected


def _ranking(totals: np.ndarray, edge_count: int) -> np.ndarray:
    """Return the groups that score above 0, by falling score and then least upper ID."""
    score, _ = _score(totals, edge_count)
    return np.lexsort((totals[:, _MIN_ID_RANK], -score))[: np.count_nonzero(score > 0)]


def _candidates(graph: _Graph, sizes: np.ndarray, weighting: int) -> list[_Candidates]:
    """Return one weighting's candidates at each τ, which grows by half at a time up to δ.

    Weighting 0 puts rare weights first, 1 obscure items, and 2 obscure items of quiet accounts.
    """
    upper, lower, rarity = graph.edges
    weight = -(graph.degree[lower] ** 2) if weighting else rarity
    if weighting == 2:
        weight *= graph.degree[upper]
    kept = argsort_descending(weight)
    candidates, tau = [], MIN_DEGREE
    while True:
        upper, lower, weight, rarity = (column[kept] for column in (upper, lower, weight, rarity))
        core = Edges(upper, lower, weight)
        tree = merge_tree(core, significances(core, np.full(sizes[tau], tau, np.int32)))
        totals = _node_totals(graph, tree, rarity)
        nodes = _peaks(tree.parent, _score(totals, graph.edge_count)[0])
        members, bounds = subtree_slices(tree.parent, tree.node_of_vertex)
        candidates.append(_Candidates(members.astype(np.uint32), bounds[nodes], totals[nodes]))
        if tau == len(sizes) - 1:
            return candidates
        tau = min(tau + tau // 2, len(sizes) - 1)
        kept = np.maximum(upper, lower) < sizes[tau]


def _concatenate(parts: list[_Candidates]) -> _Candidates:
    used = 0
    for part in parts:
        part.bounds[:] += used
        used += len(part.members)
    return _Candidates(*map(np.concatenate, zip(*parts, strict=True)))


def _ring_totals(graph: _Graph, ring: np.ndarray) -> np.ndarray:
    """Return each ring's totals. Rings may share items, so each gets a copy of its members."""
    upper, lower, rarity, ring = (column[ring >= 0] for column in (*graph.edges, ring))
    pairs = np.sort(np.r_[pack_pairs(ring, upper), pack_pairs(ring, lower)])
    of_member, members = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], 2**32)
    copies = graph._replace(
        upper=graph.upper[members], degree=graph.degree[members], id_rank=graph.id_rank[members]
    )
    roots = np.full(ring.max(initial=-1) + 1, -1, np.int32)
    return _node_totals(copies, MergeTree(roots, ring, of_member.astype(np.int32)), rarity)


def _node_totals(graph: _Graph, tree: MergeTree, rarity: np.ndarray) -> np.ndarray:
    """Return the totals of each subtree."""
    totals = np.zeros((len(tree.parent), _MIN_ID_RANK + 1))
    totals[:, _MIN_RARITY:] = np.inf
    _add_up_totals(graph, tree, rarity, totals)
    return totals


@leaf_kernel
def _add_up_totals(graph: _Graph, tree: MergeTree, rarity: np.ndarray, totals: np.ndarray) -> None:
    for e, node in enumerate(tree.node_of_edge):
        totals[node, _EDGES] += 1
        totals[node, _RARITY] += rarity[e]
        totals[node, _MIN_RARITY] = min(totals[node, _MIN_RARITY], rarity[e])
    for x, node in enumerate(tree.node_of_vertex):
        side = 1 - graph.upper[x]
        totals[node, _MEMBERS + side] += 1
        totals[node, _DEGREES + side] += graph.degree[x]
        totals[node, _MIN_ID_RANK] = min(totals[node, _MIN_ID_RANK], graph.id_rank[x])
    for node, parent_node in enumerate(tree.parent):
        for column in range(totals.shape[1] if parent_node >= 0 else 0):
            below, above = totals[node, column], totals[parent_node, column]
            totals[parent_node, column] = (
                below + above if column < _MIN_RARITY else min(below, above)
            )


def _peaks(parent: np.ndarray, score: np.ndarray) -> np.ndarray:
    """Return the nodes that beat all their descendants. Any other could never be chosen."""
    below = np.zeros(len(parent))
    _best_below(parent, score, below)
    return np.flatnonzero(score > below)


@leaf_kernel
def _best_below(parent: np.ndarray, score: np.ndarray, below: np.ndarray) -> None:
    for node, parent_node in enumerate(parent):
        if parent_node >= 0:
            below[parent_node] = max(below[parent_node], below[node], score[node])


@kernel
def _choose_rings(
    graph: _Graph,
    lists: Incidence,
    members: np.ndarray,
    bounds: np.ndarray,
    min_rarities: np.ndarray,
    work: _Workspace,
    ring_of_edge: np.ndarray,
) -> None:
    """Turn candidates into rings, in their order, and note each edge's ring."""
    ring = 0
    for candidate in range(len(bounds)):
        account_count = item_count = 0
        for x in members[bounds[candidate, 0] : bounds[candidate, 1]]:
            if not graph.upper[x]:
                work.items[item_count] = x
                item_count += 1
            elif work.ring_of_vertex[x] < 0:
                work.accounts[account_count] = x
                account_count += 1
            else:
                break
        else:
            rarity = min_rarities[candidate]
            accounts, items = work.accounts[:account_count], work.items[:item_count]
            items = _widen_side(graph, lists, items, accounts, rarity, ring, work, work.items)
            for x in _widen_side(graph, lists, accounts, items, rarity, ring, work, work.accounts):
                for j in range(lists.start[x], lists.start[x + 1]):
                    if work.ring_of_vertex[lists.neighbor[j]] == ring:
                        ring_of_edge[lists.edge[j]] = ring
            ring += 1


@kernel
def _widen_side(
    graph: _Graph,
    lists: Incidence,
    side: np.ndarray,
    other: np.ndarray,
    min_rarity: float,
    ring: int,
    work: _Workspace,
    out: np.ndarray,
) -> np.ndarray:
    """Return one side of a ring with the vertices that act like it, in `out`, and mark them all.

    A *hit* is an edge to the other side that is as rare as `min_rarity`. A newcomer has at least
    half the members' mean of hits, and more than its degree would give it by chance.
    """
    ring_of_vertex, hits, near = work.ring_of_vertex, work.hits, work.near
    near_count = member_hits = count = 0
    other_degrees = 0.0
    for x in other:
        other_degrees += graph.degree[x]
        for j in range(lists.start[x], lists.start[x + 1]):
            if graph.edges.weight[lists.edge[j]] >= min_rarity:
                hits[lists.neighbor[j]] += 1
                if hits[lists.neighbor[j]] == 1:
                    near[near_count] = lists.neighbor[j]
                    near_count += 1
    for y in side:
        member_hits += hits[y]
        ring_of_vertex[y] = ring
    enough = max(member_hits / len(side) / 2, MIN_DEGREE)
    share = other_degrees / graph.edge_count
    luck = math.log(len(graph.upper) / len(side))
    for y in near[:near_count]:
        seen, expected = hits[y], graph.degree[y] * share
        hits[y] = 0
        free = ring_of_vertex[y] < 0 or not graph.upper[y]
        alike = free and seen >= max(enough, expected)
        if alike and seen * math.log(seen / expected) - seen + expected > luck:
            ring_of_vertex[y] = ring
        if ring_of_vertex[y] == ring:
            out[count] = y
            count += 1
    return out[:count]
