"""An edge's *moment* is one int64 that holds its time, and the *origin* of that time.

It is four times the microseconds since 1970, plus the origin. So moments compare as times do.
"""

from time import time_ns

import numpy as np

from bicore_db.util.rows import NO_TIME

# The origins. Only a time that the user gave can make a change late.
LOADED = 0  # A source of edges had no time, so this is merely when it was read.
CHANGED = 1  # A change had no time, and so happened when it was made.
GIVEN = 2


def now(origin: int) -> int:
    return 4 * (time_ns() // 1000) + origin


def from_times(times: np.ndarray, otherwise: int) -> np.ndarray:
    """Return the moments of given times. A missing one is now, of the origin `otherwise`."""
    microseconds = times.view(np.int64)
    return np.where(microseconds == NO_TIME, now(otherwise), 4 * microseconds + GIVEN)


def time_of(moments: np.ndarray) -> np.ndarray:
    return (moments >> 2).view("datetime64[us]")


def origin_of(moments: np.ndarray) -> np.ndarray:
    return moments.astype(np.uint8) & 3
