"""Find the vertices that are most like one vertex, like a set of them, or like each in turn."""

from typing import get_args

import duckdb
import numpy as np

from bicore_db.analysis.recommendations import rank_options
from bicore_db.engine import rankings
from bicore_db.errors import ArgumentError, Message, Option
from bicore_db.graph import Graph, engine_of
from bicore_db.io import is_one_id, query_vertex, read_ids
from bicore_db.types import Executor, Ranking, Side, VertexId, VertexIds
from bicore_db.util.arguments import require_choice, require_top
from bicore_db.util.rows import SIDES, Vertex


def similar(
    graph: Graph,
    *,
    upper: VertexId | VertexIds | None = None,
    lower: VertexId | VertexIds | None = None,
    top: int | None = 10,
    among: VertexIds | None = None,
    exclude: VertexIds | None = None,
    min_shared: int = 1,
) -> Ranking:
    """Rank the other vertices of a side by how like a vertex they are, or like a set of vertices.

    The score is the exact cosine of two vertices' sets of neighbours: the number that they share,
    over the geometric mean of their degrees. Weights are ignored. For a set, it is the mean of the
    cosines to its members.

    Parameters
    ----------
    graph : Graph
        The graph.
    upper, lower : ID, or collection of IDs
        The vertex or the set. Give exactly one of the two. An unknown ID in a set is ignored with a
        warning, and the set's own members are not ranked.
    top : int or None, default 10
        The length of the ranking, or None for all. It applies after `among` and `exclude`.
    among, exclude : collection of IDs, optional
        The only vertices to rank, and vertices not to rank, as for `recommend`.
    min_shared : int, default 1
        The fewest neighbours that a vertex must share with the vertex, or with the set as a whole.
        It applies before `top`.

    Returns
    -------
    list of (ID, float)
        The vertices whose score is above 0, closest first, with ties by ID.

    Raises
    ------
    KeyError
        If the graph has no such vertex, or none of those of the set or of `among`.
    ValueError
        If an argument is out of range.

    Examples
    --------
    >>> import bicore_db
    >>> from bicore_db import analysis
    >>> graph = bicore_db.connect()
    >>> _ = graph.load([(1, "jam"), (1, "tea"), (2, "jam"), (2, "tea"), (2, "rye"), (3, "rye")])
    >>> analysis.similar(graph, lower="jam")
    [('tea', 1.0), ('rye', 0.5)]
    >>> analysis.similar(graph, lower="jam", min_shared=2)
    [('tea', 1.0)]
    >>> [user for user, score in analysis.similar(graph, upper=[1, 3])]
    [2]
    """
    engine, options = engine_of(graph), rank_options(top, among, exclude, min_shared=min_shared)
    return engine.query(rankings.similar_to, one_or_several(upper, lower), options)


def one_or_several(upper: object, lower: object) -> Vertex | tuple[int, np.ndarray]:
    """Return the vertex that exactly one of the two names, or else its side and its IDs."""
    side = int(upper is None)
    wanted = (upper, lower)[side]
    if (upper is None) == (lower is None) or is_one_id(wanted):
        return query_vertex(upper, lower)
    ids = read_ids(wanted, SIDES[side])
    if not len(ids):
        raise ArgumentError(
            Message("{} is empty", Option(SIDES[side])), remedy="give at least one ID"
        )
    return side, ids


def similar_all(
    graph: Graph,
    *,
    side: Side = "lower",
    top: int = 10,
    min_shared: int = 1,
    executor: Executor | None = None,
) -> duckdb.DuckDBPyRelation:
    """Rank the most similar vertices for every vertex of one side, exactly as `similar` does.

    It works on a copy of the graph, on all the graph's threads, so writers do not wait for it.

    Parameters
    ----------
    graph : Graph
        The graph.
    side : {"lower", "upper"}
        Whose similarities to find.
    top : int, default 10
        The length of each ranking.
    min_shared : int, default 1
        The fewest neighbours that two vertices must share.
    executor : distributed.Client, optional
        A Dask cluster on which to rank blocks of vertices. Each worker holds the whole graph.

    Returns
    -------
    duckdb.DuckDBPyRelation
        The columns `vertex`, `rank` (from 1), `other` and `score`, in the order of the first two.

    Raises
    ------
    ValueError
        If an argument is out of range.
    MemoryError
        If the graph or the result does not fit in memory.

    Examples
    --------
    >>> import bicore_db
    >>> from bicore_db import analysis
    >>> graph = bicore_db.connect()
    >>> _ = graph.load([(1, "jam"), (1, "tea"), (2, "jam"), (2, "tea"), (2, "rye"), (3, "rye")])
    >>> analysis.similar_all(graph, top=1).fetchall()
    [('jam', 1, 'tea', 1.0), ('rye', 1, 'jam', 0.5), ('tea', 1, 'jam', 1.0)]
    """
    side_number = SIDES.index(require_choice(side, get_args(Side), "side"))
    options = rank_options(require_top(top), min_shared=min_shared)
    return rankings.similar_all(engine_of(graph), side_number, options, executor)
