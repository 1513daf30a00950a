"""The measures by which the paper judges a community."""

import math
from typing import Any

import numpy as np

from bicore_db.analysis.numbered import ids, places
from bicore_db.results import Subgraph
from bicore_db.util.arguments import require_finite, require_int, require_type
from bicore_db.util.rows import as_text

_MEASURES = ("density", "mean_weight", "least_weight", "mean_degree", "dislike_share")


def quality(subgraph: Subgraph, *, alpha: int | None = None, good: float = 4.0) -> dict[str, Any]:
    """The counts `upper`, `lower` and `edges`, and five measures, which are None if it is empty.

    `density` is edges / √(upper · lower). Then come `mean_weight`, `least_weight` and the upper
    side's `mean_degree`. `dislike_share` needs `alpha`: it is the share of upper vertices that
    have fewer than 0.6α edges of weight ≥ `good` in the subgraph.

    >>> import bicore_db
    >>> with bicore_db.connect() as graph:
    ...     _ = graph.load([(1, "jam", 5), (1, "tea", 4), (2, "jam", 1), (2, "tea", 2)])
    ...     measured = quality(graph.core(2, 2), alpha=2)
    >>> measured["density"], measured["mean_weight"], measured["dislike_share"]
    (2.0, 3.0, 0.5)
    """
    found, good = require_type(subgraph, Subgraph), require_finite(good, "good")
    alpha = None if alpha is None else require_int(alpha, "alpha")
    uppers, lowers, weight = len(found.upper), len(found.lower), found.edges.weight
    counts = {"upper": uppers, "lower": lowers, "edges": len(found)}
    if not found:
        return counts | dict.fromkeys(_MEASURES)
    dislike = None
    if alpha is not None:
        liked = np.bincount(places(found, 0)[weight >= good], minlength=uppers)
        dislike = float(np.mean(5 * liked < 3 * alpha))
    density, degree = len(found) / math.sqrt(uppers * lowers), len(found) / uppers
    values = density, float(weight.mean()), found.significance, degree, dislike
    return counts | dict(zip(_MEASURES, values, strict=True))


def jaccard(one: Subgraph, other: Subgraph) -> float:
    """The vertices in both subgraphs, as a share of those in either. 0 if both are empty."""
    both = either = 0
    for side in (0, 1):
        ours, theirs = (ids(require_type(found, Subgraph), side) for found in (one, other))
        if ours.dtype != theirs.dtype:  # 505 and "505" are the same ID
            ours, theirs = as_text(ours), as_text(theirs)
        shared = len(set(ours.tolist()).intersection(theirs.tolist()))
        both, either = both + shared, either + len(ours) + len(theirs) - shared
    return both / max(either, 1)
