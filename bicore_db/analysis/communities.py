"""List the significant communities at a pair, and form a team from one."""

import numpy as np

from bicore_db.engine import analyses
from bicore_db.graph import Graph, engine_of
from bicore_db.io import query_vertex
from bicore_db.results import Subgraph, end_positions, member_ids, rank_by_score
from bicore_db.types import Ranking, VertexId
from bicore_db.util.arguments import require_pair, require_type, top_slice


def significant_communities(
    graph: Graph, *, alpha: int, beta: int, top: int | None = None
) -> list[Subgraph]:
    """List every distinct significant community at a pair, at the cost of one peel of its core.

    Parameters
    ----------
    graph : Graph
        The graph.
    alpha, beta : int
        The least degree of an upper and of a lower vertex.
    top : int, optional
        How many to return. The default is all.

    Returns
    -------
    list of Subgraph
        By falling significance, and then by falling size. Any two are disjoint, or else the earlier
        lies inside the later.

    Raises
    ------
    ValueError
        If an argument is out of range.

    Examples
    --------
    >>> import bicore_db
    >>> from bicore_db import analysis
    >>> graph = bicore_db.connect()
    >>> _ = graph.load([(1, "a", 5), (1, "b", 4), (2, "a", 4), (2, "b", 5), (3, "b", 1)])
    >>> [found.significance for found in analysis.significant_communities(graph, alpha=1, beta=2)]
    [4.0, 1.0]
    """
    best, pair = top_slice(top), require_pair(alpha, beta)
    return engine_of(graph).query(analyses.significant_communities, pair, best)


def team(
    graph: Graph,
    *,
    upper: VertexId | None = None,
    lower: VertexId | None = None,
    alpha: int | None = None,
    beta: int | None = None,
    size: int | None = None,
    top: int | None = None,
) -> Ranking:
    """Rank the people in a project's significant community, by their total weight in it.

    Parameters
    ----------
    graph : Graph
        The graph.
    upper, lower : int or str
        The ID of the project. Give exactly one of the two. The people are on the other side.
    alpha, beta, size : int, optional
        Which community to take, as for `Graph.significant_community`.
    top : int, optional
        How many people to return. The default is all.

    Returns
    -------
    list of (ID, float)
        The people and their total weights, largest first, with ties by ID.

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
    >>> _ = graph.load([(1, "a", 5), (1, "b", 4), (2, "a", 4), (2, "b", 5), (3, "b", 1)])
    >>> analysis.team(graph, lower="a")
    [(1, 9.0), (2, 9.0)]
    """
    people, best = 1 - query_vertex(upper, lower).side, top_slice(top)
    community = require_type(graph, Graph).significant_community(
        upper=upper, lower=lower, alpha=alpha, beta=beta, size=size
    )
    totals = np.bincount(end_positions(community, people), community.edges.weight)
    return rank_by_score(member_ids(community, people), totals, best)
