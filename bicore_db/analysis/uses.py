"""The three jobs that the paper was written for: recommendation, fraud and team formation."""

from typing import Any, NamedTuple

import numpy as np

from bicore_db.analysis.numbered import ids, place, places
from bicore_db.graph import Graph, engine_of
from bicore_db.io import query_vertex
from bicore_db.results import Subgraph, with_pair
from bicore_db.search import answers, nearby
from bicore_db.search.ordering import argsort_descending
from bicore_db.search.peers import mix
from bicore_db.storage.read import ids_of_neighbors
from bicore_db.util.arguments import optional_pair, require_pair, require_type, top_slice
from bicore_db.util.rows import Vertex

Ranking = list[tuple[Any, float]]  # IDs and scores, best first; ties go by ID


class Recommendations(NamedTuple):
    items: Ranking  # from the other side
    peers: Ranking  # from the vertex's own side
    community: Subgraph  # where they come from; if it is empty, its text says why


def recommend(
    graph: Graph,
    *,
    upper: Any = None,
    lower: Any = None,
    alpha: int | None = None,
    beta: int | None = None,
    top: int | None = 10,
) -> Recommendations:
    """The `items` that a user has no edge to, and the `peers` most like them, best first.

    The user's edges are written as a mix of their 500 closest peers' edges, and an item's score is
    the edge that this mix predicts. A peer's is its cosine to the user. Nothing is trained.

    With a pair, both come from the user's significant `community` instead. A peer's score is then
    the Jaccard similarity of its neighbours there to the user's. An item's is the sum of the scores
    of the peers that have it there.

    >>> import bicore_db
    >>> with bicore_db.connect() as graph:
    ...     _ = graph.load([("ann", "jam"), ("bo", "jam"), ("bo", "tea")])
    ...     recommend(graph, upper="ann").items
    ...     recommend(graph, upper="ann", alpha=1, beta=1)[:2]
    [('tea', 0.125)]
    ([('tea', 0.5)], [('bo', 0.5)])
    """
    vertex, best, chosen = query_vertex(upper, lower), top_slice(top), optional_pair(alpha, beta)
    if chosen is None:
        return _from_peers(graph, vertex, best)
    side = vertex.side
    with engine_of(graph).reading() as database:
        found = graph.significant_community(upper=upper, lower=lower, alpha=alpha, beta=beta)
        if not found:
            return Recommendations([], [], found)
        user = place(found, vertex)
        had = set(ids_of_neighbors(database, side, ids(found, side).item(user)))
    peer, item, items = places(found, side), places(found, 1 - side), ids(found, 1 - side)
    own = np.bincount(item[peer == user], minlength=len(items))
    degree, shared = np.bincount(peer), np.bincount(peer, own[item])
    alike = shared / (degree + degree[user] - shared)
    score = np.bincount(item, alike[peer]).round(9)  # so that the edges' order breaks no tie
    fresh = np.array([one not in had for one in items.tolist()])
    others = np.arange(len(alike)) != user
    return Recommendations(
        _ranking(items[fresh], score[fresh], best),
        _ranking(ids(found, side)[others], alike[others], best),
        found,
    )


def _from_peers(graph: Graph, vertex: Vertex, best: slice) -> Recommendations:
    def ranking(found: nearby.Scored) -> Ranking:
        found, names = nearby.in_order(view, nearby.best(view, found, best.stop or len(found.keys)))
        return list(zip(names.tolist(), found.scores.tolist(), strict=True))

    with engine_of(graph).around(vertex) as (view, key):
        peers, items, edges = mix(view, vertex.side, key)
        names = [view.ids(found.side, found.keys) for found in (peers, items)]
        return Recommendations(
            ranking(items.take(items.scores > 0)),
            ranking(peers.take(np.arange(1, len(peers.keys)))),
            answers.of_edges(names[:: -1 if vertex.side else 1], edges.upright(vertex.side)),
        )


def significant_communities(
    graph: Graph, *, alpha: int, beta: int, top: int | None = None
) -> list[Subgraph]:
    """Every distinct significant community at (α,β), by falling significance and then size.

    Two of them are disjoint, or else the earlier lies inside the later. It costs one peel of the
    core, and the results share their arrays.
    """
    best, chosen = top_slice(top), require_pair(alpha, beta)
    forest = engine_of(graph).forest(chosen)
    significance = np.empty(len(forest.edge_bounds))
    significance[forest.community - 1] = forest.significance
    order = np.lexsort((-np.diff(forest.edge_bounds)[:, 0], -significance))
    return [with_pair(forest.subgraph(at + 1), chosen) for at in order[best].tolist()]


def team(
    graph: Graph,
    *,
    upper: Any = None,
    lower: Any = None,
    alpha: int | None = None,
    beta: int | None = None,
    size: int | None = None,
    top: int | None = None,
) -> Ranking:
    """The people in a project's significant community, with their total weight in it, most first.

    The named vertex is the project, and the people are the other side. The pair and the `size`
    are those of `Graph.significant_community`.
    """
    people, best = 1 - query_vertex(upper, lower).side, top_slice(top)
    graph = require_type(graph, Graph)
    found = graph.significant_community(upper=upper, lower=lower, alpha=alpha, beta=beta, size=size)
    totals = np.bincount(places(found, people), found.edges.weight)
    return _ranking(ids(found, people), totals, best)


def _ranking(names: np.ndarray, scores: np.ndarray, best: slice) -> Ranking:
    order = argsort_descending(scores)[best]
    return list(zip(names[order].tolist(), scores[order].tolist(), strict=True))
