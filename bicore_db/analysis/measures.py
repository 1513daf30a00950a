"""The measures by which the paper judges a community."""

import math
from typing import Any

import numpy as np

from bicore_db.results import Subgraph, end_positions, member_ids
from bicore_db.util.arguments import require_finite, require_int, require_type

_MEASURES = ("density", "mean_weight", "least_weight", "mean_degree", "dislike_share")


def quality(subgraph: Subgraph, *, alpha: int | None = None, good: float = 4.0) -> dict[str, Any]:
    """Measure a subgraph as the paper does.

    Parameters
    ----------
    subgraph : Subgraph
        A core or a community.
    alpha : int, optional
        The α that it was found at. Only `dislike_share` needs it.
    good : float, default 4.0
        The least weight of a good rating.

    Returns
    -------
    dict
        The counts `upper`, `lower` and `edges`, and five measures, which are None if it is empty.
        `density` is edges / √(upper · lower), and `mean_degree` is edges / upper. `mean_weight` and
        `least_weight` are over the edges. `dislike_share` is the share of upper vertices that have
        fewer than 0.6α good edges in the subgraph.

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
    >>> measures = analysis.quality(graph.core(2, 2), alpha=2, good=5)
    >>> measures["density"], measures["mean_weight"], measures["dislike_share"]
    (2.0, 4.5, 1.0)
    """
    require_type(subgraph, Subgraph)
    good = require_finite(good, "good")
    alpha = None if alpha is None else require_int(alpha, "alpha")
    uppers, lowers, edges = len(subgraph.upper), len(subgraph.lower), len(subgraph)
    counts = {"upper": uppers, "lower": lowers, "edges": edges}
    if not subgraph:
        return counts | dict.fromkeys(_MEASURES)
    weight, dislike_share = subgraph.edges.weight, None
    if alpha is not None:
        good_edges = np.bincount(end_positions(subgraph, 0)[weight >= good], minlength=uppers)
        dislike_share = float(np.mean(5 * good_edges < 3 * alpha))
    density = edges / math.sqrt(uppers * lowers)
    values = density, float(weight.mean()), subgraph.significance, edges / uppers, dislike_share
    return counts | dict(zip(_MEASURES, values, strict=True))


def jaccard(one: Subgraph, other: Subgraph) -> float:
    """Measure how far two subgraphs have the same vertices.

    Parameters
    ----------
    one, other : Subgraph
        The subgraphs, which may come from different graphs.

    Returns
    -------
    float
        The vertices in both, as a share of those in either. It is 0 if both are empty.

    Raises
    ------
    TypeError
        If either is not a `Subgraph`.

    Examples
    --------
    >>> import bicore_db
    >>> from bicore_db import analysis
    >>> graph = bicore_db.connect()
    >>> _ = graph.load([(1, "a", 5), (1, "b", 4), (2, "a", 4), (2, "b", 5), (3, "b", 1)])
    >>> analysis.jaccard(graph.core(1, 1), graph.core(2, 2))
    0.8
    """
    first, second = (_vertices(require_type(part, Subgraph)) for part in (one, other))
    return len(first & second) / max(len(first | second), 1)


def _vertices(subgraph: Subgraph) -> set[tuple[int, str]]:
    """IDs are compared as text, since 505 and "505" are the same one."""
    return {(side, str(id_)) for side in (0, 1) for id_ in member_ids(subgraph, side).tolist()}
