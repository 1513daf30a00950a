"""Say what stands out about a ring, in sentences that an analyst can act on."""

import math
from datetime import datetime
from typing import NamedTuple

import numpy as np

from bicore_db.search.ring_bursts import Bursts
from bicore_db.search.rings import RankedRings
from bicore_db.util import moments
from bicore_db.util.rows import Edges

_NOTABLE_P_VALUE = 0.2
_NOTABLE_PUSH = 0.2  # In standard deviations on the ring's items. It is Cohen's "small" effect.
_UNITS = (("day", 86_400), ("hour", 3600), ("minute", 60), ("second", 1))


class ItemWeights(NamedTuple):
    """What the whole graph's accounts gave to each item."""

    total: np.ndarray  # by vertex
    degree: np.ndarray
    squares: np.ndarray  # the sum of the squared distances of its weights from their mean
    vary: bool  # whether any two weights in the graph differ

    @classmethod
    def of(cls, edges: Edges) -> "ItemWeights":
        _, item, weight = edges
        total, degree = np.bincount(item, weight), np.bincount(item)
        with np.errstate(over="ignore", invalid="ignore"):
            squares = np.bincount(item, (weight - total[item] / degree[item]) ** 2)
        return cls(total, degree, squares, bool((weight != weight[:1]).any()))


def reason(
    ranked: RankedRings,
    ring: int,
    edges: Edges,
    items: ItemWeights,
    bursts: Bursts,
    moment: np.ndarray,
) -> str:
    """Describe one of the ranked rings. It has these `edges`, with these bursts and moments."""
    sentences = [_density(len(edges.weight), ranked.expected[ring], ranked.extreme[ring])]
    if items.vary:
        sentences.append(_push(edges, items))
    in_burst = bursts.of_edge >= 0
    if 2 * in_burst.sum() > len(in_burst):
        sentences.append(_together(bursts, _span(moment[in_burst])))
    elif (moments.origin_of(moment) == moments.GIVEN).all():
        sentences.append(f"It acted {_span(moment)}.")
    if ranked.weak[ring]:
        sentences.append("It is a weak ring, which chance could explain.")
    return " ".join(sentences)


def _density(edge_count: int, expected: float, typical_p_value: float) -> str:
    sentence = f"It has {edge_count:,} edges where its degrees predict {_count(expected)}"
    if typical_p_value < _NOTABLE_P_VALUE:
        percent = math.ceil(100 * typical_p_value)
        sentence += f", and its weights are typically in the most extreme {percent}%"
    return sentence + "."


def _push(edges: Edges, items: ItemWeights) -> str:
    """Compare each edge with the mean that outsiders gave to the same item, if any did."""
    distinct, item, own_count = np.unique(edges.lower, return_inverse=True, return_counts=True)
    other_total = (items.total[distinct] - np.bincount(item, edges.weight))[item]
    other_count = (items.degree[distinct] - own_count)[item]
    shared = other_count > 0
    if not shared.any():
        return "Nobody else rates its items."
    own, others = edges.weight[shared].mean(), (other_total[shared] / other_count[shared]).mean()
    means = f"{_figure(own)} on average, against {_figure(others)} from others on the same items"
    deviation = np.sqrt(items.squares[distinct].sum() / items.degree[distinct].sum())
    if math.isclose(own, others, abs_tol=_NOTABLE_PUSH * deviation):
        return f"Its weights are ordinary: {means}."
    return f"It pushes weights {'up' if own > others else 'down'}: {means}."


def _together(bursts: Bursts, span: str) -> str:
    own = bursts.of_edge[bursts.of_edge >= 0]
    seen, expected = (values[np.unique(own)].sum() for values in (bursts.size, bursts.expected))
    return (
        f"It acted together: {len(own):,} of its edges came in bursts, {span}. In those its items "
        f"got {seen:,.0f} edges where their usual pace predicts {_count(expected)}."
    )


def _count(expected: float) -> str:
    return f"{expected:,.0f}" if expected >= 10 else f"{expected:.2g}"


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{round(value, 9):z.3g}"


def _span(moment: np.ndarray) -> str:
    """Leave the clock out if the times are plain dates, or lie days apart."""
    times = moments.time_of(moment)
    first, last = times.min().item(), times.max().item()
    seconds = (last - first).total_seconds()
    are_dates = first.time() == last.time() == datetime.min.time()
    style = "%Y-%m-%d" if are_dates or seconds > 2 * 86_400 else "%Y-%m-%d %H:%M:%S UTC"
    if first == last:
        return f"all at once, on {first:{style}}"
    unit, size = next((each for each in _UNITS if seconds >= 2 * each[1]), _UNITS[-1])
    count = math.ceil(seconds / size)
    duration = f"{count:,} {unit}{'s' * (count > 1)}"
    return f"within {duration}, from {first:{style}} to {last:{style}}"
