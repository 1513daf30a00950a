"""Recommend items to a user."""

from typing import NamedTuple

import numpy as np

from bicore_db.analysis.communities import ranking
from bicore_db.engine import analyses
from bicore_db.graph import Graph, engine_of
from bicore_db.io import query_vertex
from bicore_db.results import Subgraph, end_positions, member_ids, member_position
from bicore_db.types import Ranking, VertexId
from bicore_db.util.arguments import optional_pair, top_slice
from bicore_db.util.rows import Vertex


class Recommendations(NamedTuple):
    """What `recommend` returns.

    Attributes
    ----------
    items, peers : list of (ID, float)
        IDs and scores, best first, with ties by ID. Items are from the other side, and peers from
        the user's own.
    community : Subgraph
        The edges that they come from. If it is empty, its text says why.
    """

    items: Ranking
    peers: Ranking
    community: Subgraph


def recommend(
    graph: Graph,
    *,
    upper: VertexId | None = None,
    lower: VertexId | None = None,
    alpha: int | None = None,
    beta: int | None = None,
    top: int | None = 10,
) -> Recommendations:
    """Rank the items that a user has no edge to, and the peers who are most like the user.

    The user's edges are written as a mix of their 500 closest peers' edges, and an item's score is
    the edge that this mix predicts. A peer's score is its cosine to the user. Nothing is trained.

    Parameters
    ----------
    graph : Graph
        The graph.
    upper, lower : int or str
        The ID of the user. Give exactly one of the two. The items are on the other side.
    alpha, beta : int, optional
        With a pair, both rankings come from the user's significant community instead, as in the
        paper. A peer's score is then the Jaccard similarity of its neighbours there to the user's,
        and an item's is the sum of the scores of the peers that have it there.
    top : int or None, default 10
        The length of each ranking, or None for all.

    Returns
    -------
    Recommendations
        The `items`, the `peers`, and the `community` that they come from.

    Raises
    ------
    KeyError
        If the graph has no such vertex.
    ValueError
        If an argument is out of range.

    Examples
    --------
    >>> import bicore_db
    >>> from bicore_db import analysis
    >>> graph = bicore_db.connect()
    >>> _ = graph.load([("ann", "jam"), ("bo", "jam"), ("bo", "tea")])
    >>> analysis.recommend(graph, upper="ann").items
    [('tea', 0.125)]
    >>> analysis.recommend(graph, upper="ann", alpha=1, beta=1)[:2]
    ([('tea', 0.5)], [('bo', 0.5)])
    """
    user, best, pair = query_vertex(upper, lower), top_slice(top), optional_pair(alpha, beta)
    engine = engine_of(graph)
    if pair is None:
        return Recommendations(*engine.query(analyses.recommend_from_peers, user, best))
    community, rated = engine.query(analyses.community_and_neighbors, user, pair)
    if not community:
        return Recommendations([], [], community)
    return _from_community(community, user, rated, best)


def _from_community(
    community: Subgraph, user: Vertex, rated: set[int | str], best: slice
) -> Recommendations:
    peer_ids, item_ids = member_ids(community, user.side), member_ids(community, 1 - user.side)
    peer, item = end_positions(community, user.side), end_positions(community, 1 - user.side)
    user_position = member_position(community, user)
    user_has = np.bincount(item[peer == user_position], minlength=len(item_ids))
    degree, shared = np.bincount(peer), np.bincount(peer, user_has[item])
    similarity = shared / (degree + degree[user_position] - shared)
    score = np.bincount(item, similarity[peer]).round(9)  # The edges' order must not break a tie.
    is_new = np.array([item_id not in rated for item_id in item_ids.tolist()])
    is_other = np.arange(len(peer_ids)) != user_position
    return Recommendations(
        ranking(item_ids[is_new], score[is_new], best),
        ranking(peer_ids[is_other], similarity[is_other], best),
        community,
    )
