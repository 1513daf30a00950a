"""Recommend items to one user, to a visitor with a basket, or to every user."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import duckdb
import numpy as np

from bicore_db.engine import rankings
from bicore_db.errors import ArgumentError, Message, Option
from bicore_db.graph import Graph, engine_of
from bicore_db.io import query_vertex, read_id_columns, read_ids
from bicore_db.results import Subgraph
from bicore_db.types import Executor, Ranking, VertexId, VertexIds
from bicore_db.util.arguments import (
    optional_pair,
    require_finite,
    require_int,
    require_top,
    top_slice,
)


class _Fields(NamedTuple):
    items: Ranking
    peers: Ranking
    community: Subgraph


class Recommendations(_Fields):
    """What `recommend` returns. It unpacks as these three fields.

    Attributes
    ----------
    items, peers : list of (ID, float)
        IDs and scores, best first, with ties by ID. Items are from the other side, and peers from
        the user's own.
    community : Subgraph
        The edges that they come from. If it is empty, its text says why.
    """

    _explain: Callable[[], dict[Any, list[Any]]] | None = None

    @cached_property
    def because(self) -> dict[Any, list[Any]]:
        """For each item, up to three of the user's own that go with it most among the peers."""
        return self._explain() if self._explain else {}


def recommend(
    graph: Graph,
    *,
    upper: VertexId | None = None,
    lower: VertexId | None = None,
    basket: VertexIds | Mapping[Any, float] | None = None,
    alpha: int | None = None,
    beta: int | None = None,
    top: int | None = 10,
    among: VertexIds | None = None,
    exclude: VertexIds | None = None,
    dislike_below: float | None = None,
    trend: bool = True,
) -> Recommendations:
    """Rank the items that a user has no edge to, and the peers who are most like the user.

    The user's edges are written as a mix of their 500 closest peers' edges, and an item's score is
    the edge that this mix predicts, times the item's trend. A peer's score is its cosine to the
    user. Nothing is trained.

    Parameters
    ----------
    graph : Graph
        The graph.
    upper, lower : int or str
        The ID of the user. The items are on the other side.
    basket : collection of IDs, or mapping of ID to weight
        In place of a user, the lower vertices of a visitor who is not in the graph. Without
        weights, each counts as a strong like. Unknown IDs are ignored. An empty basket gets the
        rows of the view `trending`.
    alpha, beta : int, optional
        With a pair, both rankings come from the user's significant community instead, as in the
        paper. A peer's score is then the Jaccard similarity of its neighbours there to the user's,
        and an item's is the sum of the scores of the peers that have it there.
    top : int or None, default 10
        The length of each ranking, or None for all. It applies after `among` and `exclude`.
    among, exclude : collection of IDs, optional
        The only items to offer, such as those in stock, and items not to offer. Each may be a list,
        a set, an array, or a table or relation with one column. Unknown IDs are ignored.
    dislike_below : float, optional
        An edge that is lighter than this is a dislike, which counts against an item. The default is
        0 if the graph has weights of both signs, and otherwise there are no dislikes.
    trend : bool, default True
        Whether to multiply each score by the share of the item's edges that are recent. That is 1
        if no times were given, and with a pair. Without it, an empty basket ranks by degree.

    Returns
    -------
    Recommendations
        The `items`, the `peers`, the `community` that they come from, and `because`.

    Raises
    ------
    KeyError
        If the graph has no such user, or none of the items of `basket` or of `among`.
    ValueError
        If an argument is out of range.

    Examples
    --------
    >>> import bicore_db
    >>> from bicore_db import analysis
    >>> graph = bicore_db.connect()
    >>> _ = graph.load([("ann", "jam"), ("bo", "jam"), ("bo", "tea")])
    >>> found = analysis.recommend(graph, upper="ann")
    >>> found.items, found.because
    ([('tea', 0.125)], {'tea': ['jam']})
    >>> [item for item, score in analysis.recommend(graph, basket=["tea"]).items]
    ['jam']
    >>> analysis.recommend(graph, basket=[]).items
    [('jam', 2.0), ('tea', 1.0)]
    >>> analysis.recommend(graph, upper="ann", alpha=1, beta=1)[:2]
    ([('tea', 0.5)], [('bo', 0.5)])
    """
    query, pair = engine_of(graph).query, optional_pair(alpha, beta)
    options = rank_options(top, among, exclude, dislike_below, trend)
    if basket is not None:
        if upper is not None or lower is not None or pair:
            others = map(Option, ("upper", "lower", "alpha", "beta"))
            raise ArgumentError(
                "a basket stands for a visitor who is not in the graph",
                remedy=Message("leave out {}, {}, {} and {}", *others),
            )
        ids, weights = _read_basket(basket)
        if len(ids):
            found = query(rankings.recommend_from_peers, (ids, weights), options)
        else:
            found = query(rankings.recommend_trending, options)
    elif pair:
        found = query(rankings.recommend_from_community, query_vertex(upper, lower), pair, options)
    else:
        found = query(rankings.recommend_from_peers, query_vertex(upper, lower), options)
    recommendations = Recommendations(found.items, found.peers, found.community)
    recommendations._explain = found.explain
    return recommendations


def recommend_all(
    graph: Graph,
    *,
    top: int = 10,
    upper: VertexIds | None = None,
    among: VertexIds | None = None,
    exclude: VertexIds | None = None,
    dislike_below: float | None = None,
    trend: bool = True,
    executor: Executor | None = None,
) -> duckdb.DuckDBPyRelation:
    """Rank the lower vertices for every upper vertex, exactly as `recommend` does for one.

    It works on a copy of the graph, on all the graph's threads, so writers do not wait for it.

    Parameters
    ----------
    graph : Graph
        The graph.
    top, among, dislike_below, trend : optional
        As for `recommend`, except that `top` cannot be None.
    upper : collection of IDs, optional
        The users to recommend to. The default is all. Unknown IDs are ignored.
    exclude : collection of IDs, or table of (upper, lower) pairs, optional
        Items to offer to nobody, or for each user the items that they were already shown. Of a
        table, the columns with the sides' usual names are taken, or else its only two.
    executor : distributed.Client, optional
        A Dask cluster on which to rank blocks of users. Each worker holds the whole graph.

    Returns
    -------
    duckdb.DuckDBPyRelation
        The columns `upper`, `rank` (from 1), `lower` and `score`, in the order of the first two. A
        user with nothing to recommend has no rows.

    Raises
    ------
    KeyError
        If the graph has none of the IDs of `upper`, or none of `among`.
    ValueError
        If an argument is out of range.
    MemoryError
        If the graph or the result does not fit in memory.

    Examples
    --------
    >>> import bicore_db
    >>> from bicore_db import analysis
    >>> graph = bicore_db.connect()
    >>> _ = graph.load([("ann", "jam"), ("bo", "jam"), ("bo", "tea")])
    >>> analysis.recommend_all(graph).fetchall()
    [('ann', 1, 'tea', 0.125)]
    >>> analysis.recommend_all(graph, exclude=[("ann", "tea")]).fetchall()
    []
    """
    users = None if upper is None else read_ids(upper, "upper")
    options = rank_options(require_top(top), among, None, dislike_below, trend)
    match read_id_columns(() if exclude is None else exclude, "exclude"):
        case [items]:
            options = options._replace(exclude=items)
        case [uppers, lowers]:
            options = options._replace(excluded_pairs=(uppers, lowers))
    return rankings.recommend_all(engine_of(graph), users, options, executor)


def rank_options(
    top: int | None,
    among: VertexIds | None = None,
    exclude: VertexIds | None = None,
    dislike_below: float | None = None,
    trend: bool = False,
    min_shared: int = 1,
) -> rankings.RankOptions:
    return rankings.RankOptions(
        top_slice(top),
        None if among is None else read_ids(among, "among"),
        read_ids(() if exclude is None else exclude, "exclude"),
        None if dislike_below is None else require_finite(dislike_below, "dislike_below"),
        bool(trend),
        require_int(min_shared, "min_shared"),
    )


def _read_basket(basket: VertexIds | Mapping[Any, float]) -> tuple[np.ndarray, np.ndarray]:
    """Return its IDs and their weights. An infinite weight ranks above all those of the graph."""
    ids = read_ids(basket, "basket")
    if not isinstance(basket, Mapping):
        return ids, np.full(len(ids), np.inf)
    if len(ids) < len(basket):
        raise ArgumentError("an ID in the basket is missing", remedy="remove that entry")
    return ids, np.array(
        [require_finite(weight, "a basket's weight") for weight in basket.values()]
    )
