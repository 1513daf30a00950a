"""The graph as a sparse matrix, and the rankings that are computed for its rows.

*Rows* are the vertices of one side, and *columns* those of the other. Both are numbered in the
order of their IDs, and lists are sorted. So a tie goes to the lower number, and every sum is taken
in an order that depends on neither the graph's history nor the number of threads.

Inside a kernel, a *candidate* is one int64: a score in billionths above a reversed vertex number.
Comparing two candidates thus compares their scores, and then their IDs.
"""

import hashlib
from typing import NamedTuple, Protocol, Self

import numpy as np

from bicore_db.index.adjacency import Adjacency
from bicore_db.index.id_map import IdMap
from bicore_db.index.lists import NeighborLists, gather
from bicore_db.search.ordering import sift_down
from bicore_db.util import workers
from bicore_db.util.jit import leaf_kernel
from bicore_db.util.rows import Edges, is_text, upper_first

SCORE_UNITS = 1e9  # Scores are rounded to this precision, so that rounding errors break no tie.
_NUMBER_BITS = 30
_MAX_NUMBER = 2**_NUMBER_BITS - 1
_MAX_SCORE = 2.0**33 - 1  # In units. Cosines reach 1, and predicted edges not much more.


class Matrix(NamedTuple):
    """Row `x` is vertex `x` of the lists, and column `y` is vertex `row_count + y`."""

    lists: NeighborLists
    weight: np.ndarray  # beside the rows' lists, which lie end to end at the start of `neighbor`
    row_ids: np.ndarray
    column_ids: np.ndarray

    @classmethod
    def from_edges(cls, edges: Edges, id_map: IdMap, side: int, threads: int) -> Self:
        """Build it from a graph in which every vertex has an edge. `side` gives the rows."""
        number, sorted_ids = np.empty(id_map.count, np.uint32), []
        for each_side in (0, 1):
            vertices = id_map.vertices_on(each_side)
            vertices = vertices[id_map.ids[each_side][vertices].argsort()]
            number[vertices] = np.arange(len(vertices))
            sorted_ids.append(id_map.ids[each_side][vertices])
        row_ids, column_ids = upper_first(side, *sorted_ids)
        columns = gather(number, edges[1 - side]) + np.uint32(len(row_ids))
        entries = Edges(gather(number, edges[side]), columns, edges.weight)
        is_row = np.arange(len(row_ids) + len(column_ids)) < len(row_ids)
        adjacency = Adjacency.from_edges(entries, is_row, threads)
        return cls(adjacency.lists, adjacency.weight[: adjacency.edges], row_ids, column_ids)

    def degrees(self) -> np.ndarray:
        """Return the rows' degrees, followed by the columns'."""
        return (self.lists.stop - self.lists.start).astype(np.int64)

    def row_checksums(self) -> np.ndarray:
        """Hash each row's entries by their columns' IDs and their weights. The hash is stored."""
        ids, row_count = self.column_ids, len(self.row_ids)
        if is_text(ids):
            digests = (hashlib.blake2b(text.encode(), digest_size=8).digest() for text in ids)
            ids = np.frombuffer(bytearray().join(digests), np.int64)
        checksums = np.zeros(row_count, np.uint64)
        _sum_hashes(self.lists, self.weight.view(np.uint64), ids.view(np.uint64), checksums)
        return checksums.view(np.int64)


@leaf_kernel
def _sum_hashes(
    lists: NeighborLists, weight_bits: np.ndarray, id_bits: np.ndarray, checksums: np.ndarray
) -> None:
    for row in range(len(checksums)):
        for j in range(lists.start[row], lists.stop[row]):
            column = lists.neighbor[j] - len(checksums)
            checksums[row] += _scramble(_scramble(id_bits[column]) ^ weight_bits[j])


@leaf_kernel
def _scramble(bits: np.uint64) -> np.uint64:
    """Make every bit of the result depend on every bit of the argument, as SplitMix64 does."""
    bits += np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> np.uint64(31)


class Rankings(NamedTuple):
    """Several rows' rankings, end to end."""

    row: np.ndarray
    rank: np.ndarray  # from 1
    other: np.ndarray  # the number of the row or the column that has this rank
    score: np.ndarray

    @classmethod
    def from_candidates(cls, rows: np.ndarray, best: np.ndarray) -> Self:
        """Unpack `best`, which has a line of sorted candidates for each row, padded with zeros."""
        line, position = best.nonzero()
        candidates = best[line, position]
        other = _MAX_NUMBER - (candidates & _MAX_NUMBER)
        score = (candidates >> _NUMBER_BITS) / SCORE_UNITS
        return cls(rows[line], (position + 1).astype(np.int32), other.astype(np.uint32), score)

    @classmethod
    def concatenate(cls, parts: list[Self]) -> Self:
        empty = cls.from_candidates(np.zeros(0, np.uint32), np.zeros((0, 1), np.int64))
        return cls(*map(np.concatenate, zip(empty, *parts, strict=True)))


class Ranker(Protocol):
    """Computes the rankings of any rows. Threads may share one, and Dask may send it to workers."""

    block_size: int  # So many rows take a moment, and little memory.

    def __call__(self, rows: np.ndarray) -> Rankings: ...


def rank_rows(ranker: Ranker, rows: np.ndarray) -> Rankings:
    """Rank any number of rows, a block at a time."""
    blocks = workers.slices(len(rows), ranker.block_size)
    return Rankings.concatenate([ranker(rows[block]) for block in blocks])


def block_size(top: int, at_most: int) -> int:
    """Return how many rows to rank at once, so that their candidates take at most 8 MB."""
    return max(min(at_most, 2**20 // max(top, 1)), 1)


@leaf_kernel
def candidate(units: float, number: int) -> int:
    """Pack a score, given in billionths, with a vertex's number."""
    score = np.int64(min(np.rint(units), _MAX_SCORE))
    return score << _NUMBER_BITS | _MAX_NUMBER - np.int64(number)


@leaf_kernel
def number_of(packed: int) -> int:
    return _MAX_NUMBER - (packed & _MAX_NUMBER)


@leaf_kernel
def keep_best(candidates: np.ndarray, count: int, top: int) -> int:
    """Sort the `top` largest of the first `count` candidates to the front, and return how many.

    The front is a min-heap while the rest stream past it, and is then sorted by heapsort.
    """
    size = min(count, top)
    for parent in range(size // 2 - 1, -1, -1):
        sift_down(candidates, parent, size, candidates[parent])
    for i in range(size, count):
        if candidates[i] > candidates[0]:
            sift_down(candidates, 0, size, candidates[i])
    for last in range(size - 1, 0, -1):
        moved, candidates[last] = candidates[last], candidates[0]
        sift_down(candidates, 0, last, moved)
    return size
