"""Find the groups that are far denser than their degrees predict, with no vertex and no pair.

Upper vertices are *accounts*, and lower ones are *items*. A weight's *rarity* is -log of its
two-sided p-value among all weights. `_score` says how suspicious a group is.

A ring's edges stand out by their rarity, by how few other edges their ends have, or by coming in
bursts (see `ring_bursts`). So most of a ring is a node of a merge tree (see `forest`), under one of
four weightings and at some pair (τ,τ). Every such node is a candidate. From the best down, each
candidate that has no account of an earlier ring takes in the vertices that act like its members,
and becomes a ring.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from bicore_db.index.lists import NeighborLists, pack_pairs
from bicore_db.index.peel import core_mask
from bicore_db.search.forest import MergeTree, merge_tree, subtree_slices
from bicore_db.search.ordering import Incidence, argsort_descending, incidence
from bicore_db.search.ring_bursts import Bursts
from bicore_db.search.significant import significances
from bicore_db.util import workers
from bicore_db.util.jit import kernel, leaf_kernel
from bicore_db.util.rows import Edges

MIN_DEGREE = 3  # Of a member within its ring. Any cycle has 2, so that would tell nothing.

# The columns of a group's totals. Members and degrees each take two: upper, and then lower. Bursts
# take the three of `_Graph.burst_terms`. The columns before _MIN_RARITY are sums over the group,
# and the rest are minima.
_EDGES, _RARITY, _MEMBERS, _DEGREES, _BURSTS, _MIN_RARITY, _MIN_ID_RANK = 0, 1, 2, 4, 6, 9, 10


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
    spare: np.ndarray  # how many of its accounts each may leave to earlier rings


class _Graph(NamedTuple):
    edges: Edges  # of the (MIN_DEGREE,MIN_DEGREE)-core, with rarities for weights
    upper: np.ndarray  # bool, by vertex
    degree: np.ndarray  # float64, by vertex, in the whole graph
    id_rank: np.ndarray  # by vertex of the core: an account's rank by ID, or infinity for an item
    edge_count: int  # edges in the whole graph
    side_sizes: np.ndarray  # its numbers of accounts and of items
    burst: np.ndarray  # int32, beside `edges`: each one's burst, or -1
    # By burst, for each of its edges: 1, the burst's share of its item, and its surprise per edge.
    burst_terms: np.ndarray

    def of_vertices(self, vertices: np.ndarray) -> "_Graph":
        """Number these vertices from 0, for adding up totals. The edges stay as they are."""
        return self._replace(
            upper=self.upper[vertices], degree=self.degree[vertices], id_rank=self.id_rank[vertices]
        )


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
    edges: Edges,
    bursts: Bursts,
    upper: np.ndarray,
    sizes: np.ndarray,
    ids: np.ndarray,
    threads: int,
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
    terms = np.c_[np.ones(len(bursts.size)), bursts.share, bursts.surprise / bursts.size]
    terms = np.ceil(terms * 2**16) / 2**16  # Their sums are then exact, in any order.
    counts = len(inside), np.bincount(~upper)
    graph = _Graph(core, upper, degree, id_rank, *counts, bursts.of_edge[inside], terms)

    threads = workers.threads_for(threads, graph.edge_count)
    parts = workers.parallel_map(partial(_candidates, graph, sizes), range(3), threads)
    forests = [forest for part in (*parts, _burst_candidates(graph)) for forest in part]
    candidates = _concatenate(forests)
    order = _choosing_order(graph, candidates.totals)
    lists = incidence(core, len(id_rank))
    ring, work = np.full(len(core.weight), -1, np.int32), _Workspace.of(len(id_rank))
    _choose_rings(graph, lists, candidates, order, work, ring)

    totals = _ring_totals(graph, ring)
    order = _ranking(graph, totals)
    number = np.full(len(totals) + 1, -1, np.int32)  # The extra entry maps -1 to itself.
    number[order] = np.arange(len(order))
    ring_of_edge = np.full(graph.edge_count, -1, np.int32)
    ring_of_edge[inside] = number[ring]
    score, expected = _score(graph, totals[order])
    extreme = np.exp(-totals[order, _RARITY] / totals[order, _EDGES])
    return RankedRings(ring_of_edge, score, expected, extreme, score <= _luck(graph, totals[order]))


def _rarity(weight: np.ndarray) -> np.ndarray:
    """Return each weight's rarity. It is rounded, so that sums of rarities are exact."""
    values, counts = np.unique(weight, return_counts=True)
    tail = np.minimum(counts.cumsum(), counts[::-1].cumsum()[::-1])
    rarity = np.log(np.maximum(len(weight) / (2 * tail), 1))
    return (np.round(rarity * 2**16) / 2**16)[values.searchsorted(weight)]


def _score(graph: _Graph, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each group's log-likelihood ratio per member, and the edges that its degrees predict.

    By chance, each pair has an edge with the same odds, and its rarity is exponential with mean 1.
    A burst alone is innocent, as any sale makes one. What tells is that the same accounts fill the
    bursts of several items, so the bursts' surprise counts only as far as that evidence beats luck.
    """
    seen, rarity, uppers, lowers, upper_degrees, lower_degrees = totals[:, :_BURSTS].T
    expected, pairs = upper_degrees * lower_degrees / graph.edge_count, uppers * lowers
    dense = _density_evidence(seen, expected, pairs)
    timed = np.flatnonzero(totals[:, _BURSTS])
    in_bursts, shares, surprise = totals[timed, _BURSTS:_MIN_RARITY].T
    together = _density_evidence(in_bursts, expected[timed] * shares / in_bursts, pairs[timed])
    beyond_luck = together - _luck(graph, totals[timed]) * (uppers + lowers)[timed]
    dense[timed] = np.maximum(dense[timed], together + beyond_luck.clip(0, surprise))
    rare = np.maximum(rarity / seen, 1)
    ratio = dense + seen * (rare - 1 - np.log(rare))
    return np.where(dense > 0, ratio / (uppers + lowers), 0), expected


def _density_evidence(seen: np.ndarray, expected: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Degrees predict badly among hubs, so density counts less as the predicted one nears 1."""
    absent, spare = pairs - seen, np.maximum(pairs - expected, 1e-9)
    ratio = seen * np.log(seen / expected) + absent * np.log(np.maximum(absent, 1) / spare)
    return np.where(seen > expected, ratio * spare / pairs, 0)


def _ranking(graph: _Graph, totals: np.ndarray) -> np.ndarray:
    """Return the groups that score above 0, by falling score and then least upper ID."""
    score, _ = _score(graph, totals)
    return np.lexsort((totals[:, _MIN_ID_RANK], -score))[: np.count_nonzero(score > 0)]


def _luck(graph: _Graph, totals: np.ndarray) -> np.ndarray:
    """Return the score that one of the under (e n / k)^k ways to pick k of n may have by luck."""
    picked, among = totals[:, _MEMBERS:_DEGREES], graph.side_sizes
    return (picked * (1 + np.log(among / picked))).sum(1) / picked.sum(1)


def _choosing_order(graph: _Graph, totals: np.ndarray) -> np.ndarray:
    """Rank the candidates so that bursts add rings, and break up none that is plain without them.

    Accusers come at the same time as a fraud, and only the other weightings tell the two apart.
    """
    order = _ranking(graph, totals)
    ranked = totals[order]
    is_weak = _score(graph, ranked)[0] <= _luck(graph, ranked)
    is_burst = ranked[:, _BURSTS] > 0
    plain, timed = order[~is_burst], order[is_burst & ~is_weak]
    is_later = is_weak[~is_burst] & (len(timed) > 0)
    return np.r_[plain[~is_later], timed, plain[is_later]]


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
        candidates.append(_forest(graph, core, sizes[tau], tau, rarity, graph.burst[:0]))
        if tau == len(sizes) - 1:
            return candidates
        tau = min(tau + tau // 2, len(sizes) - 1)
        kept = np.maximum(upper, lower) < sizes[tau]


def _burst_candidates(graph: _Graph) -> list[_Candidates]:
    """Return the candidates of the edges in bursts. Those are few, so their own cores are peeled.

    An account that is in many bursts follows the crowd and links them all, so its edges are light.
    """
    kept = np.flatnonzero(graph.burst >= 0)
    account = graph.edges.upper[kept]
    weight = graph.burst_terms[graph.burst[kept], 2] / np.bincount(account)[account]
    order = argsort_descending(weight)
    kept, weight = kept[order], weight[order]
    candidates, tau, count = [], MIN_DEGREE, len(graph.id_rank)
    while len(kept):
        edges = graph.edges.take(kept)
        start, neighbor, _ = incidence(edges, count)
        lists = NeighborLists(start[:count], start[1 : count + 1], neighbor)
        alive = core_mask(lists, np.full(count, tau, np.int32))
        inside = alive[edges.upper] & alive[edges.lower]
        kept, weight = kept[inside], weight[inside]
        (upper, lower, rarity), burst = graph.edges.take(kept), graph.burst[kept]
        vertices, number = np.flatnonzero(alive), alive.cumsum(dtype=np.uint32) - np.uint32(1)
        core = Edges(number[upper], number[lower], weight)
        forest = _forest(graph.of_vertices(vertices), core, len(vertices), tau, rarity, burst)
        # Hijacked accounts may be in other rings too. Items keep MIN_DEGREE without this many.
        forest.spare[:] = tau - MIN_DEGREE
        forest.members[:] = vertices[forest.members]
        candidates.append(forest)
        tau += tau // 2
    return candidates


def _forest(
    graph: _Graph, core: Edges, size: int, tau: int, rarity: np.ndarray, burst: np.ndarray
) -> _Candidates:
    """Return the candidates of a (τ,τ)-core of `size` vertices, whose edges go heaviest first.

    `rarity` and `burst` lie beside the edges. If `burst` is empty, times are ignored.
    """
    tree = merge_tree(core, significances(core, np.full(size, tau, np.int32)))
    totals = _node_totals(graph, tree, rarity, burst)
    nodes = _peaks(tree.parent, _score(graph, totals)[0])
    members, bounds = subtree_slices(tree.parent, tree.node_of_vertex)
    return _Candidates(members.astype(np.uint32), bounds[nodes], totals[nodes], 0 * nodes)


def _concatenate(parts: list[_Candidates]) -> _Candidates:
    used = 0
    for part in parts:
        part.bounds[:] += used
        used += len(part.members)
    return _Candidates(*map(np.concatenate, zip(*parts, strict=True)))


def _ring_totals(graph: _Graph, ring: np.ndarray) -> np.ndarray:
    """Return each ring's totals. Rings may share items, so each gets a copy of its members."""
    columns = *graph.edges, graph.burst, ring
    upper, lower, rarity, burst, ring = (column[ring >= 0] for column in columns)
    pairs = np.sort(np.r_[pack_pairs(ring, upper), pack_pairs(ring, lower)])
    of_member, members = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], 2**32)
    roots = np.full(ring.max(initial=-1) + 1, -1, np.int32)
    tree = MergeTree(roots, ring, of_member.astype(np.int32))
    return _node_totals(graph.of_vertices(members), tree, rarity, burst)


def _node_totals(
    graph: _Graph, tree: MergeTree, rarity: np.ndarray, burst: np.ndarray
) -> np.ndarray:
    """Return the totals of each subtree."""
    totals = np.zeros((len(tree.parent), _MIN_ID_RANK + 1))
    totals[:, _MIN_RARITY:] = np.inf
    _add_up_totals(graph, tree, rarity, burst, totals)
    return totals


@leaf_kernel
def _add_up_totals(
    graph: _Graph, tree: MergeTree, rarity: np.ndarray, burst: np.ndarray, totals: np.ndarray
) -> None:
    for e, node in enumerate(tree.node_of_edge):
        totals[node, _EDGES] += 1
        totals[node, _RARITY] += rarity[e]
        totals[node, _MIN_RARITY] = min(totals[node, _MIN_RARITY], rarity[e])
    for e in range(len(burst)):
        for term in range(_MIN_RARITY - _BURSTS if burst[e] >= 0 else 0):
            totals[tree.node_of_edge[e], _BURSTS + term] += graph.burst_terms[burst[e], term]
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
    candidates: _Candidates,
    order: np.ndarray,
    work: _Workspace,
    ring_of_edge: np.ndarray,
) -> None:
    """Turn candidates into rings, in this order, and note each edge's ring."""
    members, bounds, totals, spare = candidates
    ring = 0
    for candidate in order:
        account_count = item_count = taken = 0
        for x in members[bounds[candidate, 0] : bounds[candidate, 1]]:
            if not graph.upper[x]:
                work.items[item_count] = x
                item_count += 1
            elif work.ring_of_vertex[x] < 0:
                work.accounts[account_count] = x
                account_count += 1
            elif taken < spare[candidate]:
                taken += 1
            else:
                break
        else:
            accounts, items = work.accounts[:account_count], work.items[:item_count]
            rule = totals[candidate, _MIN_RARITY], totals[candidate, _BURSTS] > 0
            items = _widen_side(graph, lists, items, accounts, rule, ring, work, work.items)
            for x in _widen_side(graph, lists, accounts, items, rule, ring, work, work.accounts):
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
    rule: tuple[float, bool],
    ring: int,
    work: _Workspace,
    out: np.ndarray,
) -> np.ndarray:
    """Return one side of a ring with the vertices that act like it, in `out`, and mark them all.

    A *hit* is an edge to the other side that meets the `rule`: a least rarity, and whether it must
    be in a burst. A newcomer has at least half the members' mean of hits. Unless they are in
    bursts, it has more than its degree would give it by chance.
    """
    min_rarity, is_burst = rule
    ring_of_vertex, hits, near = work.ring_of_vertex, work.hits, work.near
    near_count = member_hits = count = 0
    other_degrees = 0.0
    for x in other:
        other_degrees += graph.degree[x]
        for j in range(lists.start[x], lists.start[x + 1]):
            e = lists.edge[j]
            if graph.edges.weight[e] >= min_rarity and (not is_burst or graph.burst[e] >= 0):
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
        unlikely = seen >= expected and seen * math.log(seen / expected) - seen + expected > luck
        if free and seen >= enough and (is_burst or unlikely):
            ring_of_vertex[y] = ring
        if ring_of_vertex[y] == ring:
            out[count] = y
            count += 1
    return out[:count]
