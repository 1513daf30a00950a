"""Find the bursts: the spells in which an item got edges far faster than before and after.

Time is measured in *traffic*, the number of the whole graph's edges that came meanwhile. So a busy
day counts as long, a gap counts as nothing, and edges that share one time count as lasting while
all of them came. Only the times that the user gave count.

A *window* is some consecutive edges of one item. Windows of all sizes are tried, so no duration has
to be chosen. A burst is a run of overlapping windows that pass the tests of `_link_windows`.
"""

import math
from typing import NamedTuple

import numpy as np

from bicore_db.index.lists import pack_pairs
from bicore_db.util import moments
from bicore_db.util.jit import leaf_kernel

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
    """The dated edges, by item and then by time."""

    moment: np.ndarray
    before: np.ndarray  # the traffic before each one's time
    through: np.ndarray  # the traffic up to and including it
    imported: np.ndarray  # bool: whether its time has √m times the mean time's edges, of m in all


def find_bursts(item: np.ndarray, moment: np.ndarray) -> Bursts:
    """Find the bursts among edges that have these items and moments."""
    dated = np.flatnonzero(moments.origin_of(moment) == moments.GIVEN)
    by_time = dated[moment[dated].argsort()]
    items, place = np.divmod(np.sort(pack_pairs(item[by_time], np.arange(len(dated)))), 2**32)
    times = moment[by_time]
    is_new = np.r_[True, times[1:] != times[:-1], True]
    traffic, tie = np.flatnonzero(is_new), (is_new.cumsum() - 1)[place]
    is_import = np.diff(traffic) > len(dated) ** 1.5 / (len(traffic) - 1)
    timeline = _Timeline(times[place], traffic[tie], traffic[tie + 1], is_import[tie])

    degree = np.bincount(items)
    linked = np.zeros(len(dated) + 1, np.bool_)
    _link_windows(timeline, np.r_[0, degree.cumsum()], linked)
    first, last = np.flatnonzero(linked[1:] != linked[:-1]).reshape(-1, 2).T
    inside = np.flatnonzero(linked[1:] | linked[:-1])
    of_edge = np.full(len(item), -1, np.int32)
    of_edge[by_time[place[inside]]] = first.searchsorted(inside, "right") - 1

    size, span = last - first + 1.0, timeline.through[last] - timeline.before[first]
    expected = degree[items[first]] * span / len(dated)
    surprise = size * np.log(size / expected) - size + expected
    return Bursts(of_edge, size, expected, surprise, size / np.bincount(item)[items[first]])


@leaf_kernel
def _link_windows(timeline: _Timeline, starts: np.ndarray, linked: np.ndarray) -> None:
    """Set `linked[e]` where the edges `e - 1` and `e` lie in one window that passes."""
    moment, before, through, imported = timeline
    luck = math.log(len(moment) + 1)  # One of so many edges may be this surprising by chance.
    for item in range(len(starts) - 1):
        start, stop = starts[item], starts[item + 1]
        rate = (stop - start) / max(len(moment), 1)
        size = MIN_SIZE
        while size <= stop - start:
            done = start
            for first in range(start, stop - size + 1):
                last = first + size - 1
                span = through[last] - before[first]
                if size < MIN_SPEED * rate * span or moment[last] - moment[first] > _MAX_MOMENTS:
                    continue
                # An item may be in fashion, so as many edges before and after set its pace too.
                usual = rate
                if first - size >= start:
                    usual = max(usual, size / (through[first] - before[first - size]))
                if last + size < stop:
                    usual = max(usual, size / (through[last + size] - before[last]))
                expected = usual * span
                # Several edges at an item's very first time are an import too, or its launch day.
                is_first = moment[first] == moment[start + 1] == moment[start]
                is_import = is_first or imported[first] or imported[last]
                # An end that lies apart from the rest is an ordinary edge beside the burst.
                gap = max(before[first + 1] - through[first], before[last] - through[last - 1])
                if size < MIN_SPEED * expected or is_import or MIN_SPEED * rate * gap > 1:
                    continue
                if (size - 1) * math.log((size - 1) / expected) - (size - 1) + expected > luck:
                    for e in range(max(first, done) + 1, last + 1):
                        linked[e] = True
                    done = last
            size += 1 + size // 8
