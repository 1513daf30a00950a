"""The paper's case study: the significant community beside four rival models."""

from typing import Any

import numpy as np

from bicore_db.analysis.bicliques import biclique
from bicore_db.analysis.butterflies import bitruss
from bicore_db.analysis.measures import jaccard, quality
from bicore_db.analysis.numbered import component, numbered
from bicore_db.errors import BudgetError
from bicore_db.graph import Graph
from bicore_db.io import query_vertex
from bicore_db.results import Subgraph
from bicore_db.search.answers import nothing
from bicore_db.util.arguments import require_finite, require_pair, require_seconds, require_type


def high_average(
    graph: Graph, *, upper: Any = None, lower: Any = None, good: float = 4.0
) -> Subgraph:
    """The paper's C4★: the vertex's component in the edges of the well-rated lower vertices.

    Those are the ones whose mean weight is at least `good`. No degree is asked of anyone.
    """
    vertex, good = query_vertex(upper, lower), require_finite(good, "good")
    found = require_type(graph, Graph).community(upper=upper, lower=lower, alpha=1, beta=1)
    edges = numbered(found)
    surplus = np.bincount(edges.lower, edges.weight - good)
    advice = f"{vertex} has no edge at a lower vertex of mean weight ≥ {good:g}"
    return component(found, edges, surplus[edges.lower] >= 0, vertex) or nothing(found, advice)


def compare(
    graph: Graph,
    *,
    upper: Any = None,
    lower: Any = None,
    alpha: int,
    beta: int,
    good: float = 4.0,
    budget: float = 10.0,
) -> list[dict[str, Any]]:
    """The paper's table of five models around one vertex, a row each.

    The `model` is `significant`, `core`, `bitruss` (k = αβ), `biclique` (β upper × α lower at
    least) or `high_average`. A row has the model's `quality`, its `jaccard` similarity to the
    significant community, and a `note` that says why it is empty, or that the `budget` ran out.
    """
    graph, (alpha, beta) = require_type(graph, Graph), require_pair(alpha, beta)
    good, budget = require_finite(good, "good"), require_seconds(budget, "budget")
    vertex = {"upper": upper, "lower": lower}
    ours = graph.significant_community(**vertex, alpha=alpha, beta=beta)

    def row(model: str, found: Subgraph) -> dict[str, Any]:
        similarity = jaccard(found, ours) if found and ours else None
        measured = quality(found, alpha=alpha, good=good)
        return {"model": model, **measured, "jaccard": similarity, "note": found._advice}

    rows = [
        row("significant", ours),
        row("core", graph.community(**vertex, alpha=alpha, beta=beta)),
        row("bitruss", bitruss(graph, **vertex, k=alpha * beta)),
    ]
    try:
        complete = biclique(graph, **vertex, min_upper=beta, min_lower=alpha, budget=budget)
        rows.append(row("biclique", complete))
    except BudgetError as error:
        rows.append(dict.fromkeys(rows[0]) | {"model": "biclique", "note": str(error)})
    return [*rows, row("high_average", high_average(graph, **vertex, good=good))]
