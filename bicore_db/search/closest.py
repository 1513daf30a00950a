"""The closest community: the paper's search, run among the vertices closest to the query.

Call the query's side *near* and the other side *far*. The two take turns, starting from the query's
neighbours: each keeps the vertices with the best cosine to those kept on the other. The query's
neighbours stay in play and count for more, and only a third as many far vertices are carried on, so
that the search does not drift towards what is merely popular.
"""

import math
from typing import NamedTuple

import numpy as np

from bicore_db.index import peel
from bicore_db.index.lists import from_edges
from bicore_db.results import Subgraph, empty_subgraph, with_pair
from bicore_db.search import forest, nearby, significant, subgraphs
from bicore_db.search.nearby import GraphView, Scored
from bicore_db.search.ordering import heaviest_first
from bicore_db.util.arguments import Pair, slot_of
from bicore_db.util.rows import Edges, Vertex, upper_first

ROUNDS = 3
MIN_WIDTH = 20  # The vertices to keep between turns, however few are wanted in the end.


class _Attempt(NamedTuple):
    """The query's significant community among one choice of closest vertices."""

    ids: tuple[np.ndarray, np.ndarray]  # by side, closest first
    edges: Edges  # by positions in `ids`; empty if the query is outside the pair's core there
    pair: Pair
    core_number: int  # the query's, among those vertices
    near_size: int  # the community's vertices on the query's side


def search(
    view: GraphView, vertex: Vertex, key: int, size: int, min_size: int, pair: Pair | None
) -> Subgraph:
    """Return the closest community. If a pair is given, its core must hold the query.

    The cosine favours vertices with few edges. If those cannot satisfy the pair and `min_size`, a
    second attempt ranks by the number of shared edges instead.
    """
    attempts = []
    for by_cosine in (True, False):
        near, far = _closest_vertices(view, vertex.side, key, size, pair, by_cosine)
        attempts.append(_search_among(view, near, far, min_size, pair))
        if attempts[-1].near_size >= min_size:
            break
    attempt = max(attempts, key=lambda attempt: attempt.near_size)
    if attempt.near_size:
        community = subgraphs.from_edges(attempt.ids, attempt.edges)
        return with_pair(community, attempt.pair, ranked=True)
    core_number = max(attempt.core_number for attempt in attempts)
    alpha, beta = attempt.pair
    advice = (
        f"{vertex} is in no ({alpha},{beta})-core among its closest {size:,}; "
        f"try alpha = beta ≤ {core_number}, a larger size, or no pair"
    )
    return with_pair(empty_subgraph(attempt.ids, advice), attempt.pair, ranked=True)


def _search_among(
    view: GraphView, near: Scored, far: Scored, min_size: int, pair: Pair | None
) -> _Attempt:
    side = near.side
    near, near_ids = nearby.sort_by_score(view, near)
    far, far_ids = nearby.sort_by_score(view, far)
    near_end, far_end = nearby.find_in_lists(view.lists(side, near.keys), far.keys)
    weight = view.weights(*upper_first(side, near.keys[near_end], far.keys[far_end]))

    # Number the near vertices from 0, so that the query is 0, and the far ones after them.
    near_count, count = len(near.keys), len(near.keys) + len(far.keys)
    far_end = far_end + np.uint32(near_count)
    lists = from_edges(near_end, far_end, count, 1)
    upper = (np.arange(count) < near_count) != side
    core_number = int(peel.offsets(lists, upper, 0)[0])
    edges = Edges(near_end, far_end, weight)
    # Without a given pair, lower ones are tried until one leaves enough near vertices.
    defaults = (upper_first(side, *_default_degrees(k)) for k in range(core_number, 0, -1))
    for alpha, beta in [pair] if pair else dict.fromkeys(defaults):
        slot, floor = slot_of(alpha, beta)
        in_core = peel.offsets(lists, upper, slot) >= floor
        keep = in_core[near_end] & in_core[far_end] & in_core[0]
        community = edges.take(keep)
        if in_core[0]:
            required = significant.required_degrees(upper, alpha, beta)
            community = _heaviest_with_size(heaviest_first(community), required, min_size)
        near_size = len(np.unique(community.upper))
        if near_size >= min_size:
            break
    ends = upper_first(side, community.upper, community.lower - near_count)
    ids = upper_first(side, near_ids, far_ids)
    return _Attempt(ids, Edges(*ends, community.weight), (alpha, beta), core_number, near_size)


def _heaviest_with_size(core: Edges, required: np.ndarray, min_size: int) -> Edges:
    """Return vertex 0's community at the largest weight that leaves it `min_size` near vertices.

    If no weight does, settle for as many as any leaves. The near vertices are the first ends.
    """
    community = significant.peel(core, required)
    if len(np.unique(community.upper)) >= min_size:
        return community
    tree = forest.merge_tree(core, significant.significances(core, required))
    order, edge_bounds = forest.subtree_slices(tree.parent, tree.node_of_edge)
    _, near_bounds = forest.subtree_slices(tree.parent, tree.node_of_vertex[np.unique(core.upper)])
    path = [tree.node_of_vertex[0]]  # Its communities, as the least weight falls.
    while tree.parent[path[-1]] >= 0:
        path.append(tree.parent[path[-1]])
    node = path[np.ptp(near_bounds[path], axis=1).clip(max=min_size).argmax()]
    return core.take(order[slice(*edge_bounds[node])])


def _default_degrees(core_number: int) -> tuple[int, int]:
    """Return the degrees to require of the near and the far side: ⅓ and ⅔ of the core number.

    That leaves spare edges for the weights to choose among. It admits peers with few edges, but
    only far vertices that many of them share. A degree of 1 would leave just the heaviest edge.
    """
    at_least = min(core_number, 2)
    return max(math.ceil(core_number / 3), at_least), max(math.ceil(2 * core_number / 3), at_least)


def _closest_vertices(
    view: GraphView, side: int, key: int, size: int, pair: Pair | None, by_cosine: bool
) -> tuple[Scored, Scored]:
    """Return up to `size` near vertices, with the query among them, and as many far ones."""
    slot, floor = slot_of(*pair) if pair else (0, 0)
    width = max(size, MIN_WIDTH)

    def score_other_side(seeds: Scored) -> Scored:
        scored = nearby.score_closeness(view, seeds, width, slot, floor)
        return scored if by_cosine else _as_counts(scored)

    query, neighbors = nearby.query_and_neighbors(view, side, key, slot, floor)
    seeds = _as_seeds(neighbors, 1)
    for rounds_left in reversed(range(ROUNDS)):
        peers = score_other_side(seeds).without(query)
        near = nearby.top_scores(view, peers, (width if rounds_left else size) - 1)
        voters = near._replace(scores=_relative_scores(near))
        far = score_other_side(voters.concatenate(query._replace(scores=np.ones(1))))
        is_neighbor = far.isin(neighbors)
        far.scores[is_neighbor] *= 2
        if rounds_left:
            # A vertex that only one peer has would just be that peer's vote for itself.
            votes = _as_counts(far).scores if by_cosine else far.scores
            far = nearby.top_scores(view, far.take(votes > 1.001), width // 3)
            other_neighbors = _as_seeds(neighbors.without(far), 0.5)
            seeds = _as_seeds(far, np.sqrt(_relative_scores(far))).concatenate(other_neighbors)

    # The query must keep the edges that it needs, even where other vertices score higher.
    required = pair[side] if pair else 1
    if np.count_nonzero(is_neighbor) >= required:
        neighbors = far.take(is_neighbor)
    needed = nearby.top_scores(view, neighbors, required)
    others = nearby.top_scores(view, far.without(needed), size - required)
    return near.concatenate(query), others.concatenate(needed)


def _as_counts(scored: Scored) -> Scored:
    """Turn cosines back into weighted counts of shared edges."""
    return scored._replace(scores=scored.scores * np.sqrt(scored.degrees))


def _relative_scores(scored: Scored) -> np.ndarray:
    return scored.scores / scored.scores.max(initial=0)


def _as_seeds(scored: Scored, strength: float | np.ndarray) -> Scored:
    """Weigh popular vertices down, since sharing something rare says more."""
    return scored._replace(scores=strength / np.sqrt(np.sqrt(scored.degrees)))
