"""Group the rows of low degree by each set of columns that they have in common.

Where many rows have a few columns each, and the columns are few, every column's list is long. But
of the rows that have some set of columns, only the first few by degree and ID can be among the most
similar to a row that shares just that set with them. So a *short* row, one with few enough columns,
finds its most similar short rows at the heads of its subsets' groups, however many rows there are.
"""

from typing import NamedTuple

import numpy as np

from bicore_db.index.lists import NeighborLists, entries_of, pack_pairs
from bicore_db.search.matrix import Matrix

# With fewer pairs of rows in the columns' lists, reading those is faster.
MIN_PAIRS_PER_EDGE = 1000
_MAX_SUBSETS_PER_EDGE = 8
_MAX_DEGREE = 12


class Subsets(NamedTuple):
    """A *group* is the short rows that have some set of columns, if they are two or more."""

    groups: NeighborLists  # by row: its groups, from the largest set down
    members: NeighborLists  # by group: its first rows, by degree and then by ID
    size: np.ndarray  # uint8, by group: the number of columns in its set


def short_rows(matrix: Matrix) -> np.ndarray:
    """Return a mask of the rows that are worth grouping. A row of degree d has 2**d subsets."""
    row_degrees, column_degrees = np.split(matrix.degrees(), [len(matrix.row_ids)])
    if (column_degrees**2).sum() < MIN_PAIRS_PER_EDGE * len(matrix.weight):
        return np.zeros(len(row_degrees), np.bool_)
    degree = np.arange(_MAX_DEGREE + 1)
    rows = np.bincount(row_degrees, minlength=len(degree))[degree]
    affordable = (rows * 2**degree).cumsum() <= _MAX_SUBSETS_PER_EDGE * (rows * degree).cumsum()
    return row_degrees <= degree[affordable].max()


def group_by_subset(matrix: Matrix, is_short: np.ndarray, kept: int) -> Subsets:
    """Grow each set by one later column at a time, and keep the first `kept` rows of each group."""
    start, stop, neighbor = matrix.lists
    row = np.flatnonzero(is_short).astype(np.uint32)
    row = row[(stop[row] - start[row]).argsort(kind="stable")]
    group, unused = np.zeros(len(row), np.int64), start[row]  # Each begins with the empty set.
    rounds = []
    for size in range(1, _MAX_DEGREE + 1):
        parent, entry = entries_of(unused, stop[row])
        key = group[parent] * len(start) + neighbor[entry]
        order = key.argsort(kind="stable")
        counts = np.diff(np.flatnonzero(np.diff(key[order], prepend=-1, append=-1)))
        order, counts = order[(counts > 1).repeat(counts)], counts[counts > 1]
        row, unused = row[parent[order]], entry[order] + 1
        group, place = entries_of(np.zeros_like(counts), counts)
        rounds.append((row, counts, row[place < kept], np.full(len(counts), size, np.uint8)))
    row, counts, members, sizes = map(np.concatenate, zip(*reversed(rounds), strict=True))
    by_row = np.sort(pack_pairs(row, np.arange(len(counts)).repeat(counts)))
    return Subsets(
        _end_to_end(np.bincount(row, minlength=len(is_short)), by_row.astype(np.uint32)),
        _end_to_end(np.minimum(counts, kept), members),
        sizes,
    )


def _end_to_end(lengths: np.ndarray, items: np.ndarray) -> NeighborLists:
    bounds = np.append(0, lengths.cumsum()).astype(np.uint64)
    return NeighborLists(bounds[:-1], bounds[1:], items)
