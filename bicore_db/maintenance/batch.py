"""What every way of repairing a slot takes, and what it gives back."""

from typing import NamedTuple

import numpy as np

from bicore_db.index.levels import Levels


class Batch(NamedTuple):
    """A change that the adjacency already shows.

    While the slots are repaired, a vertex has a place in every level up to the higher of its old
    and its new core number.
    """

    upper: np.ndarray  # uint32: the ends of the removed edges, and then of the inserted ones
    lower: np.ndarray
    removed: int  # how many were removed
    moved: np.ndarray  # int64 rows (vertex, old, new): the core numbers that changed


# A log has a row (slot, vertex, old offset, new offset) for each step that an offset took.
SLOT, VERTEX, OLD, NEW = range(4)
EMPTY_LOG = np.zeros((0, 4), np.int32)


def set_offsets(
    levels: Levels, slot: int, offsets: np.ndarray, ranks: np.ndarray | None = None
) -> np.ndarray:
    """Store the offsets of some ranks, or of the whole level, and log those that differ."""
    stored = levels.offsets[levels.part(slot)]
    differ = np.flatnonzero((stored if ranks is None else stored[ranks]) != offsets)
    changed = differ if ranks is None else ranks[differ]
    log = np.empty((len(differ), 4), np.int32)
    log[:, SLOT], log[:, VERTEX] = slot, levels.order[changed]
    log[:, OLD] = stored[changed]
    log[:, NEW] = stored[changed] = offsets[differ]
    return log
