"""The community models and the indexes that the paper compares its own with."""

from typing import Any

from bicore_db.analysis.measures import jaccard, quality
from bicore_db.engine import baseline_queries
from bicore_db.errors import BudgetError
from bicore_db.graph import Graph, engine_of
from bicore_db.io import query_vertex
from bicore_db.results import Subgraph, advice_of
from bicore_db.types import VertexId
from bicore_db.util.arguments import (
    require_finite,
    require_int,
    require_pair,
    require_seconds,
    require_type,
)


def bitruss(
    graph: Graph, *, upper: VertexId | None = None, lower: VertexId | None = None, k: int
) -> Subgraph:
    """Find a vertex's component in the largest subgraph whose edges are each in k butterflies.

    A butterfly is a 2 × 2 biclique (Zou, "Bitruss decomposition of bipartite graphs", 2016). A
    round of the peel costs at most the sum of the squared degrees of the cheaper side, and memory
    is linear.

    Parameters
    ----------
    graph : Graph
        The graph.
    upper, lower : int or str
        The ID of the vertex. Give exactly one of the two.
    k : int
        The least number of butterflies that an edge must be in.

    Returns
    -------
    Subgraph
        It is empty if the vertex is outside the k-bitruss.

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
    >>> analysis.bitruss(graph, upper=1, k=1)
    <Subgraph: 2 upper × 2 lower, 4 edges, significance 4>
    """
    vertex, k = query_vertex(upper, lower), require_int(k, "k")
    return engine_of(graph).query(baseline_queries.bitruss_community, vertex, k)


def biclique(
    graph: Graph,
    *,
    upper: VertexId | None = None,
    lower: VertexId | None = None,
    min_upper: int,
    min_lower: int,
    budget: float = 10.0,
) -> Subgraph:
    """Find a maximal biclique that holds a vertex. The search can take exponential time.

    Parameters
    ----------
    graph : Graph
        The graph.
    upper, lower : int or str
        The ID of the vertex. Give exactly one of the two.
    min_upper, min_lower : int
        The least number of vertices on each side.
    budget : float, default 10.0
        The seconds after which to give up.

    Returns
    -------
    Subgraph
        The first one found, which may not be the largest. It is empty if there is none.

    Raises
    ------
    TimeoutError
        If the budget runs out first.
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
    >>> analysis.biclique(graph, upper=1, min_upper=3, min_lower=1)
    <Subgraph: 3 upper × 1 lower, 3 edges, significance 1>
    """
    vertex, budget = query_vertex(upper, lower), require_seconds(budget, "budget")
    sizes = require_int(min_upper, "min_upper"), require_int(min_lower, "min_lower")
    return engine_of(graph).query(baseline_queries.maximal_biclique, vertex, *sizes, budget)


def high_average(
    graph: Graph, *, upper: VertexId | None = None, lower: VertexId | None = None, good: float = 4.0
) -> Subgraph:
    """Find a vertex's component in the edges of the well-rated lower vertices: the paper's C4★.

    Parameters
    ----------
    graph : Graph
        The graph.
    upper, lower : int or str
        The ID of the vertex. Give exactly one of the two.
    good : float, default 4.0
        The least mean weight of a well-rated vertex. No degree is required of anyone.

    Returns
    -------
    Subgraph
        It is empty if the vertex has no such edge.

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
    >>> analysis.high_average(graph, upper=1).lower.tolist()
    ['a']
    """
    vertex, good = query_vertex(upper, lower), require_finite(good, "good")
    return engine_of(graph).query(baseline_queries.high_average_community, vertex, good)


def compare(
    graph: Graph,
    *,
    upper: VertexId | None = None,
    lower: VertexId | None = None,
    alpha: int,
    beta: int,
    good: float = 4.0,
    budget: float = 10.0,
) -> list[dict[str, Any]]:
    """Measure five models of a vertex's community, as in the paper's case study.

    The models are "significant", "core", "bitruss" with k = αβ, "biclique" with at least β upper
    and α lower vertices, and "high_average". Users are taken to be the upper side.

    Parameters
    ----------
    graph : Graph
        The graph.
    upper, lower : int or str
        The ID of the vertex. Give exactly one of the two.
    alpha, beta : int
        The least degree of an upper and of a lower vertex.
    good : float, default 4.0
        The least weight of a good rating, for `quality` and `high_average`.
    budget : float, default 10.0
        The seconds after which to give up on the biclique.

    Returns
    -------
    list of dict
        A row for each `model`, with the keys of `quality`, its `jaccard` similarity to the
        significant community, and a `note` that says why it is empty, or that the budget ran out.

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
    >>> table = analysis.compare(graph, upper=1, alpha=1, beta=2)
    >>> [(row["model"], row["least_weight"]) for row in table[:2]]
    [('significant', 4.0), ('core', 1.0)]
    """
    require_type(graph, Graph)
    alpha, beta = require_pair(alpha, beta)
    good, budget = require_finite(good, "good"), require_seconds(budget, "budget")
    vertex: dict[str, Any] = {"upper": upper, "lower": lower}
    significant = graph.significant_community(**vertex, alpha=alpha, beta=beta)

    def row(model: str, found: Subgraph) -> dict[str, Any]:
        similarity = jaccard(found, significant) if found and significant else None
        measures = quality(found, alpha=alpha, good=good)
        return {"model": model, **measures, "jaccard": similarity, "note": advice_of(found)}

    rows = [
        row("significant", significant),
        row("core", graph.community(**vertex, alpha=alpha, beta=beta)),
        row("bitruss", bitruss(graph, **vertex, k=alpha * beta)),
    ]
    try:
        complete = biclique(graph, **vertex, min_upper=beta, min_lower=alpha, budget=budget)
        rows.append(row("biclique", complete))
    except BudgetError as error:
        rows.append(dict.fromkeys(rows[0]) | {"model": "biclique", "note": str(error)})
    return [*rows, row("high_average", high_average(graph, **vertex, good=good))]


def index_sizes(graph: Graph) -> dict[str, dict[str, int]]:
    """Work out the size of each of the paper's four indexes, in linear time and with none built.

    Parameters
    ----------
    graph : Graph
        The graph, which is read into memory.

    Returns
    -------
    dict
        The `entries` and `bytes` of "bicore" (I_v), "delta" (I_δ), "basic_alpha" and "basic_beta"
        (I_bs^α and I_bs^β), as the paper lays them out. An entry of I_v is a vertex, of 4 bytes.
        One of the others is a neighbour, a weight and an offset, of 16 bytes.

    Raises
    ------
    MemoryError
        If the graph does not fit in memory.

    Examples
    --------
    >>> import bicore_db
    >>> from bicore_db import analysis
    >>> graph = bicore_db.connect()
    >>> _ = graph.load([(1, "a", 5), (1, "b", 4), (2, "a", 4), (2, "b", 5), (3, "b", 1)])
    >>> analysis.index_sizes(graph)["basic_alpha"]
    {'entries': 18, 'bytes': 288}
    """
    return engine_of(graph).query(baseline_queries.index_sizes)
