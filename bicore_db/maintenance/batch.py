"""The input and the output of every way to repair a slot: a batch of edges, and a log."""

from typing import NamedTuple

import numpy as np

# A *log* has a row (slot, vertex, old offset, new offset) for each time that an offset changed.
SLOT, VERTEX, OLD, NEW = range(4)
EMPTY_LOG = np.zeros((0, 4), np.int32)


class Batch(NamedTuple):
    """Removals and insertions that the adjacency already shows, but the slots do not yet.

    While the slots are repaired, a vertex has a rank in every level up to the higher of its old and
    its new core number.
    """

    upper: np.ndarray  # uint32: the ends of the removed edges, and then of the inserted ones
    lower: np.ndarray
    removed: int  # how many edges were removed
    core_changes: np.ndarray  # int64 rows (vertex, old core number, new core number), by rank
