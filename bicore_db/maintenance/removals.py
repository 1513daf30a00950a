"""Remember when edges were removed, so that an older insert does not bring them back.

Only removals with a given time are remembered. An edge goes by a digest of its two IDs, so that the
IDs of someone who was removed cannot be read from the database.
"""

from hashlib import blake2b

import numpy as np

from bicore_db.util.rows import NO_TIME, Rows

# In place of the origin, a removal's moment has this if it came from an `add` that left nothing.
BY_SUM = 1


class Removals:
    """The moment of each edge's latest removal, by the edge's digest."""

    def __init__(self, moments: dict[int, int]) -> None:
        self._moments = moments
        self._newest = max(moments.values(), default=NO_TIME)

    def of_rows(self, rows: Rows, moments: np.ndarray) -> np.ndarray:
        """Return when each row's edge was removed, or NO_TIME if that cannot be after the row."""
        removed = np.full(len(moments), NO_TIME)
        if len(older := np.flatnonzero(moments <= self._newest)):
            removed[older] = [self._moments.get(digest, NO_TIME) for digest in digests(rows, older)]
        return removed

    def update(self, moments: dict[int, int]) -> None:
        self._moments.update(moments)
        self._newest = max(self._newest, max(moments.values(), default=NO_TIME))


def digests(rows: Rows, positions: np.ndarray) -> list[int]:
    """Return the digests of some rows' edges. They are stored, so they must never change."""
    uppers, lowers = (map(str, ids[codes[positions]].tolist()) for codes, ids in rows[:2])
    texts = (f"{len(upper)}:{upper}{lower}" for upper, lower in zip(uppers, lowers, strict=True))
    return [
        int.from_bytes(blake2b(text.encode(), digest_size=8).digest(), signed=True)
        for text in texts
    ]
