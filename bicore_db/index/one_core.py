"""The rows of one (α,β)-core, in linear time and with no index.

Rounds of count and filter drop most rows cheaply, but a chain would take a round for each link.
So they stop once they gain little, and a peel finishes. They count rows, which is safe for pairs
too: the core by rows holds the core by pairs.
"""

import numpy as np

from bicore_db.jit import kernel, prefetch


def core_rows(upper: np.ndarray, lower: np.ndarray, least: np.ndarray, pairs: bool) -> np.ndarray:
    """A mask of the rows that are left once every vertex `x` has a degree of `least[x]`.

    The sides share no vertex number. With `pairs`, the rows that repeat a pair count as one.
    """
    ends = np.stack([upper, lower])
    degree, size = np.empty(len(least), np.int32), len(upper)
    while True:
        before, size = size, _round(ends[0, :size], ends[1, :size], least, degree)
        if size >= before * 7 // 8:  # until then sizes fall geometrically, so their sum is linear
            break
    return _between(_peel(ends[0, :size], ends[1, :size], least, pairs), upper, lower)


@kernel
def _between(stays: np.ndarray, upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
    """`stays[upper] & stays[lower]`, without NumPy's copy of the ends as 64-bit numbers."""
    kept = np.empty(len(upper), np.bool_)
    for e in range(len(upper)):
        kept[e] = stays[upper[e]] and stays[lower[e]]
    return kept


@kernel
def _round(upper: np.ndarray, lower: np.ndarray, least: np.ndarray, degree: np.ndarray) -> int:
    """Move the rows whose ends both have enough rows to the front, and count them."""
    degree[:] = 0
    for ends in (upper, lower):
        for x in ends:
            degree[x] += 1
    enough, kept = degree >= least, 0
    for e in range(len(upper)):
        x, y = upper[e], lower[e]
        upper[kept], lower[kept] = x, y
        kept += enough[x] & enough[y]
    return kept


@kernel
def _peel(upper: np.ndarray, lower: np.ndarray, least: np.ndarray, pairs: bool) -> np.ndarray:
    """Whether each vertex stays."""
    count = len(least)
    start = np.zeros(count + 1, np.uint32)  # the list of `x` will be at `start[x]` and on
    for ends in (upper, lower):
        for x in ends:
            start[x] += 1
    for x in range(count):
        start[x + 1] += start[x]
    neighbor = np.empty(2 * len(upper), np.uint32)
    for own, other in ((upper, lower), (lower, upper)):
        for e in range(len(own)):
            prefetch(neighbor, start[own[min(e + 16, len(own) - 1)]])
            start[own[e]] -= 1
            neighbor[start[own[e]]] = other[e]

    degree, seen_by = np.zeros(count, np.int32), np.full(count, -1, np.int32)
    queue, tail = np.empty(count + 1, np.uint32), 0
    for x in range(count):
        kept = 0
        for y in neighbor[start[x] : start[x + 1]]:
            neighbor[start[x] + kept] = y
            kept += not pairs or seen_by[y] != x
            seen_by[y] = x
        degree[x], queue[tail] = kept, x
        tail += 0 < kept < least[x]

    spare, head = degree - least, 0  # a vertex goes as this falls below 0
    while head < tail:
        x = queue[head]
        head += 1
        for y in neighbor[start[x] : start[x] + degree[x]]:
            spare[y] -= 1
            queue[tail] = y
            tail += spare[y] == -1
    return spare >= 0
