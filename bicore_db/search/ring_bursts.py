"""Find the bursts: the spells in which an item got edges far faster than before and after.

Time is measured in *traffic*, the number of the whole graph's edges that came meanwhile. So a busy
day counts as long, a gap counts as nothing, and edges that share one time count as lasting while
all of them came. Only the times that the user gave count.

A *window* is some consecutive edges of one item. Windows of all sizes are tried, so no duration has
to be chosen. A burst is a run of overlapping windows that pass the tests of `_is_burst`.
"""

import math
from typing import NamedTuple

import numpy as np

from bicore_db.index.lists import pack_pairs
from bicore_db.util import moments
from bicore_db.util.jit import kernel, leaf_kernel

MIN_SIZE = 3
MIN_SPEED = 4  # How many times as fast as usual the edges of a burst come, at least.
MAX_DAYS = 30  # A longer spell is a season or a fashion.
_MAX_MOMENTS = MAX_DAYS * 86_400 * 4_000_000


class Bursts(NamedTuple):
    of_edge: np.ndarray  # int32: each edge's burst, or -1
    size: np.ndarray  # by burst: its edges
    expected: np.ndarray  # the edges that its item would get meanwhile, at its usual share
    surprise: np.ndarray  # the Poisson log-likelihood ratio of the two
    share: np.ndarray  # of all its item's edges


class _Timeline(NamedTuple):
    """The dated edges in the order of time. An edge's *place* is its position here."""

    moment: np.ndarray
    before: np.ndarray  # the traffic before each one's time
    through: np.ndarray  # the traffic up to and including it
    import_size: float  # A time with more edges than this is that of a bulk import.
    luck: float  # One of so many edges may be this surprising by chance.

    @classmethod
    def of(cls, moment: np.ndarray) -> "_Timeline":
        bounds = np.flatnonzero(np.r_[True, moment[1:] != moment[:-1], len(moment) > 0])
        ties, count = np.diff(bounds), len(moment)
        import_size = math.sqrt(count) * count / max(len(ties), 1)
        before, through = bounds[:-1].repeat(ties), bounds[1:].repeat(ties)
        return cls(moment, before, through, import_size, math.log(count + 1))


def find_bursts(item: np.ndarray, moment: np.ndarray) -> Bursts:
    """Find the bursts among edges that have these items and moments."""
    dated = np.flatnonzero(moments.origin_of(moment) == moments.GIVEN)
    by_time, in_order = _sorted_by_time(dated, moment)
    timeline = _Timeline.of(in_order)
    pairs = np.sort(pack_pairs(item.take(by_time), np.arange(len(dated), dtype=np.uint32)))
    items, places = pairs >> 32, pairs.astype(np.uint32)

    degree = np.bincount(items)
    linked = np.zeros(len(dated) + 1, np.bool_)
    _link_windows(timeline, places, np.r_[0, degree.cumsum()], linked)
    first, last = np.flatnonzero(linked[1:] != linked[:-1]).reshape(-1, 2).T
    inside = np.flatnonzero(linked[1:] | linked[:-1])
    of_edge = np.full(len(item), -1, np.int32)
    of_edge[by_time[places[inside]]] = first.searchsorted(inside, "right") - 1

    span = timeline.through[places[last]] - timeline.before[places[first]]
    size, expected = last - first + 1.0, degree[items[first]] * span / len(dated)
    surprise = size * np.log(size / expected) - size + expected
    return Bursts(of_edge, size, expected, surprise, size / np.bincount(item)[items[first]])


def _sorted_by_time(edges: np.ndarray, moment: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return some edges in the order of their moments, and those moments.

    A sort of values is several times as fast as `argsort`. So each edge takes the place of its
    moment's last bits, and a stable sort, which is fast on such input, then mends the order.
    """
    mask = (1 << len(moment).bit_length()) - 1
    edges = np.sort(moment[edges] & ~mask | edges) & mask
    moment = moment.take(edges)
    order = moment.argsort(kind="stable")
    return edges[order], moment[order]


@kernel
def _link_windows(
    timeline: _Timeline, places: np.ndarray, starts: np.ndarray, linked: np.ndarray
) -> None:
    """Set `linked[e]` where `e - 1` and `e` lie in one window that passes.

    Both are positions in `places`, which lists each item's edges from its entry in `starts`.
    """
    for item in range(len(starts) - 1):
        own = places[starts[item] : starts[item + 1]]
        size = MIN_SIZE
        while size <= len(own):
            done = 0
            for first in range(len(own) - size + 1):
                last = first + size - 1
                # The places bound the traffic from below, which rules out most windows cheaply.
                least = len(own) / len(places) * (own[last] - own[first])
                if _stands_out(size, least, timeline.luck) and _is_burst(
                    timeline, own, first, last
                ):
                    for e in range(max(first, done), last):
                        linked[starts[item] + e + 1] = True
                    done = last
            size += 1 + size // 8


@leaf_kernel
def _stands_out(size: int, expected: float, luck: float) -> bool:
    seen = size - 1  # A window has its first edge by definition.
    return (
        size >= MIN_SPEED * expected and seen * math.log(seen / expected) - seen + expected > luck
    )


@leaf_kernel
def _is_burst(timeline: _Timeline, own: np.ndarray, first: int, last: int) -> bool:
    """Test the window from `first` to `last` among the places of one item's edges."""
    moment, before, through, import_size, luck = timeline
    size, start, end = last - first + 1, own[first], own[last]
    # An item may be in fashion, so as many edges before and after the window set its pace too.
    usual = rate = len(own) / len(moment)
    if first >= size:
        usual = max(usual, size / (through[start] - before[own[first - size]]))
    if last + size < len(own):
        usual = max(usual, size / (through[own[last + size]] - before[end]))
    # An end that lies apart from the rest is an ordinary edge beside the burst.
    gap = max(before[own[first + 1]] - through[start], before[end] - through[own[last - 1]])
    # Several edges at an item's very first time are an imported history, or its launch day.
    is_first = moment[start] == moment[own[1]] == moment[own[0]]
    ties = max(through[start] - before[start], through[end] - before[end])
    return (
        _stands_out(size, usual * (through[end] - before[start]), luck)
        and moment[end] - moment[start] <= _MAX_MOMENTS
        and MIN_SPEED * rate * gap <= 1
        and ties <= import_size
        and not is_first
    )
