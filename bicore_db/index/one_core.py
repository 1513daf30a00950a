"""The rows of one (α,β)-core, in linear time and with no index.

Rounds of count and filter drop most rows cheaply, but a chain would take a round for each link.
So they stop once they gain little, and a peel finishes. They count rows, which is safe for pairs
too: the core by rows holds the core by pairs.
"""

import numpy as np

from bicore_db.index import peel
from bicore_db.index.lists import from_edges, gather
from bicore_db.util.jit import kernel
from bicore_db.util.workers import available_threads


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
    lists = from_edges(ends[0, :size], ends[1, :size], len(least), available_threads(), not pairs)
    stays = peel.core(lists, least)
    return gather(stays, upper) & gather(stays, lower)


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
