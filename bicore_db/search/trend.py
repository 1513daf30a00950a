"""Tell how much of each vertex's activity is recent, from the stored times alone.

An edge's *freshness* is 1 from the graph's *present* on, and halves with each *half-life* before
it. A vertex's *trend* is the mean freshness of its edges, drawn towards the whole graph's.

The present and the half-life come from the ranks of the given times, so they need no unit, and a
few stray dates do not move them. Both are rounded to *ticks* of about a twelfth of a half-life. So
most changes leave them as they are, and alter only the sums of their own two ends.

Freshness is a whole number, so no sum depends on its order. The fragment `freshness` in the
migrations does the same arithmetic in SQL.
"""

from typing import NamedTuple

import numpy as np

from bicore_db.util.jit import leaf_kernel
from bicore_db.util.moments import GIVEN, LOADED, origin_of
from bicore_db.util.rows import NO_TIME, Edges

IMAGINED_EDGES = 5  # Each vertex is given so many more of the mean freshness.
_MIN_TICKS = 8  # in a half-life
_FRACTION_BITS = 24


class Clock(NamedTuple):
    tick_bits: int = 0  # A tick is 2 ** tick_bits microseconds.
    present: int = 0  # in ticks since 1970
    half_life: int = 0  # in ticks; 0 if the times tell no edges apart, so that there is no trend

    @property
    def unit(self) -> int:
        """The whole number that stands for a freshness of 1."""
        return 2 * self.half_life << _FRACTION_BITS or 1


class Freshness(NamedTuple):
    """The sums of some vertices. An edge is *dated* unless it was loaded without a time."""

    sums: np.ndarray  # int64, by vertex: its edges' freshness, which is at least 1 for each edge
    dated: np.ndarray  # by vertex: the number of its dated edges
    unit: int  # as in `Clock`; it is 1 if there is no trend
    graph_sum: int
    graph_dated: int

    def trends(self) -> np.ndarray:
        if self.unit == 1:
            return np.ones(len(self.sums))
        imagined = IMAGINED_EDGES * self.graph_sum / self.graph_dated
        return (self.sums + imagined) / self.unit / (self.dated + IMAGINED_EDGES)


def _ranks(given: int, from_present: int) -> tuple[int, int, int]:
    """Return three ranks among so many given times, which count from the newest.

    They are those of the present, which lies behind the newest hundredth; of the time a fortieth of
    the edges before it; and of the first time from there on that is not tied with the present.
    """
    present = min(2 + given // 100, given)
    earlier = min(present + 1 + given // 40, given)
    return present, earlier, max(earlier, from_present + 1)


def _clock(present: int, older: int, ranks: tuple[int, int, int]) -> Clock:
    """The half-life is the time that a fortieth of the edges take, at the rate of the latest."""
    earlier = present - max((present - older) * (ranks[1] - ranks[0]) // (ranks[2] - ranks[0]), 1)
    ticks = [(present >> bits) - (earlier >> bits) for bits in range(62)]
    bits = max(sum(count >= _MIN_TICKS for count in ticks) - 1, 0)
    return Clock(bits, present >> bits, ticks[bits])


class Trend:
    """Every vertex's sums. They can follow changes for as long as the clock `is_right`."""

    def __init__(self, edges: Edges, moment: np.ndarray, vertex_count: int) -> None:
        times = moment[origin_of(moment) == GIVEN] >> 2

        def at_rank(rank: int) -> int:
            times.partition(-rank)
            return int(times[-rank])

        present = older = at_rank(_ranks(len(times), 0)[0]) if len(times) else 0
        ranks = _ranks(len(times), int(np.count_nonzero(times >= present)))
        self.clock = Clock()
        if ranks[2] <= len(times):
            older = at_rank(ranks[2])
            self.clock = _clock(present, older, ranks)
        # The clock stays right while those two times stay in their ticks, or after a tie the same.
        self._is_tied = ranks[2] > ranks[1]
        bits = 0 if self._is_tied else self.clock.tick_bits
        ends = [(time >> bits) + step << bits for time in (present, older) for step in (0, 1)]
        self._bounds = np.array([*ends, NO_TIME])
        self._counts = np.zeros(len(self._bounds), np.int64)  # the given times from each bound on
        self._sums = np.zeros((vertex_count + 1, 2), np.int64)  # The last row is the whole graph's.
        self.add(edges, moment, np.ones(len(moment), np.int8))

    @property
    def nbytes(self) -> int:
        return self._sums.nbytes

    def make_room(self, vertex_count: int) -> None:
        if vertex_count >= len(self._sums):
            room = np.zeros((vertex_count * 9 // 8 + 1 - len(self._sums), 2), np.int64)
            self._sums = np.concatenate((self._sums[:-1], room, self._sums[-1:]))

    def add(self, edges: Edges, moment: np.ndarray, sign: np.ndarray) -> None:
        """Count each edge in if its int8 `sign` is 1, and out if that is -1."""
        _add(*edges[:2], moment, sign, *self.clock, self._bounds, self._counts, self._sums)

    def is_right(self) -> bool:
        """Whether the edges as they are now would give the same clock."""
        from_present, after_present, from_older, after_older, given = self._counts.tolist()
        ranks = _ranks(given, from_present if self._is_tied else 0)
        if given and not after_present < ranks[0] <= from_present:
            return False
        if not self.clock.half_life:
            return from_present == given
        if not after_older < ranks[2] <= from_older:
            return False
        present, _, older, *_ = self._bounds.tolist()
        return not self._is_tied or self.clock == _clock(present, older, ranks)

    def of(self, vertices: np.ndarray) -> Freshness:
        sums, dated = self._sums.take(vertices, axis=0).T
        return Freshness(sums, dated, self.clock.unit, *self._sums[-1].tolist())


@leaf_kernel
def _add(
    upper: np.ndarray,
    lower: np.ndarray,
    moment: np.ndarray,
    sign: np.ndarray,
    tick_bits: int,
    present: int,
    half_life: int,
    bounds: np.ndarray,
    counts: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Within a half-life, freshness falls in a straight line, which needs no floating point."""
    for e in range(len(moment)):
        time, origin, freshness = moment[e] >> 2, moment[e] & 3, 1
        if half_life and origin != LOADED:
            halvings, ticks = divmod(max(present - (time >> tick_bits), 0), half_life)
            freshness = max((2 * half_life - ticks << _FRACTION_BITS) >> min(halvings, 62), 1)
        for row in (np.int64(upper[e]), np.int64(lower[e]), len(sums) - 1):
            sums[row, 0] += sign[e] * freshness
            sums[row, 1] += sign[e] * (origin != LOADED)
        if origin == GIVEN:
            for i in range(len(bounds)):
                counts[i] += sign[e] * (time >= bounds[i])
