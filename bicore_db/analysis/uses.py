"""The three jobs that the paper was written for: recommendation, fraud and team formation."""

from typing import Any, NamedTuple

import numpy as np

from bicore_db.analysis.checks import first, given
from bicore_db.analysis.numbered import ids, place, places
from bicore_db.arguments import pair
from bicore_db.graph import Graph
from bicore_db.results import Subgraph
from bicore_db.rows import SIDES
from bicore_db.search import queries
from bicore_db.search.ordering import order_falling
from bicore_db.search.vertex import named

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
    alpha: int,
    beta: int,
    top: int | None = 10,
) -> Recommendations:
    """The `items` a user lacks and the `peers` most like them, in their significant `community`.

    A peer's score is the Jaccard similarity of its neighbours in the community to the user's. An
    item's is the sum of the scores of the peers that have it there. An item to which the user has
    an edge of any weight is left out.

    >>> import bicore_db
    >>> with bicore_db.connect() as graph:
    ...     _ = graph.load([("ann", "jam"), ("bo", "jam"), ("bo", "tea")])
    ...     recommend(graph, upper="ann", alpha=1, beta=1)[:2]
    ([('tea', 0.5)], [('bo', 0.5)])
    """
    vertex, best = named(upper, lower), first(top)
    side, state = vertex.side, given(graph, Graph)._state
    with state.reading():
        found = graph.significant_community(upper=upper, lower=lower, alpha=alpha, beta=beta)
        if not found:
            return Recommendations([], [], found)
        user = place(found, vertex)
        known = state.database.rows(
            f"SELECT {SIDES[1 - side]} FROM {{schema}}.edges WHERE {SIDES[side]} = ?",
            [ids(found, side).item(user)],
        )
    peer, item, items = places(found, side), places(found, 1 - side), ids(found, 1 - side)
    own = np.bincount(item[peer == user], minlength=len(items))
    degree, shared = np.bincount(peer), np.bincount(peer, own[item])
    alike = shared / (degree + degree[user] - shared)
    score = np.bincount(item, alike[peer]).round(9)  # so that the edges' order breaks no tie
    had = {one for (one,) in known}
    fresh = np.array([one not in had for one in items.tolist()])
    others = np.arange(len(alike)) != user
    return Recommendations(
        _ranking(items[fresh], score[fresh], best),
        _ranking(ids(found, side)[others], alike[others], best),
        found,
    )


def significant_communities(
    graph: Graph, *, alpha: int, beta: int, top: int | None = None
) -> list[Subgraph]:
    """Every distinct significant community at (α,β), by falling significance and then size.

    Two of them are disjoint, or else the earlier lies inside the later. It costs one peel of the
    core, and the results share their arrays.
    """
    best = first(top)
    with given(graph, Graph)._current() as state:
        forest = queries.forest(state, *pair(alpha, beta))
    significance = np.empty(len(forest.edge_bounds))
    significance[forest.community - 1] = forest.significance
    order = np.lexsort((-np.diff(forest.edge_bounds)[:, 0], -significance))
    return [forest.subgraph(at + 1) for at in order[best].tolist()]


def team(
    graph: Graph,
    *,
    upper: Any = None,
    lower: Any = None,
    alpha: int,
    beta: int,
    top: int | None = None,
) -> Ranking:
    """The people in a project's significant community, with their total weight in it, most first.

    The named vertex is the project, and the people are the other side.
    """
    people, best = 1 - named(upper, lower).side, first(top)
    graph = given(graph, Graph)
    found = graph.significant_community(upper=upper, lower=lower, alpha=alpha, beta=beta)
    totals = np.bincount(places(found, people), found.edges.weight)
    return _ranking(ids(found, people), totals, best)


def _ranking(names: np.ndarray, scores: np.ndarray, best: slice) -> Ranking:
    order = order_falling(scores)[best]
    return list(zip(names[order].tolist(), scores[order].tolist(), strict=True))
