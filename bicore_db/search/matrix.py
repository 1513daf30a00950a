"""The graph as a sparse matrix, and the rankings that are computed for its rows.

*Rows* are the vertices of one side, and *columns* those of the other. Both are numbered in the
order of their IDs, and lists are sorted. So a tie goes to the lower number, and every sum is taken
in an order that depends on neither the graph's history nor the number of threads.

Inside a kernel, a *candidate* is one int64: a score in billionths above a reversed vertex number.
Comparing two candidates thus compares their scores, and then their IDs.
"""

import hashlib
from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import numpy as np

from bicore_db.index.adjacency import Adjacency
from bicore_db.index.id_map import IdMap
from bicore_db.index.lists import NeighborLists, entries_of, gather
from bicore_db.search.ordering import sift_down
from bicore_db.search.trend import Trend
from bicore_db.util import moments, workers
from bicore_db.util.jit import leaf_kernel
from bicore_db.util.rows import Edges, is_text, upper_first

SCORE_UNITS = 1e9  # Scores are rounded to this precision, so that rounding errors break no tie.
_NUMBER_BITS = 30
_MAX_NUMBER = 2**_NUMBER_BITS - 1
_MAX_SCORE = 2.0**33 - 1  # In units. Cosines reach 1, and predicted edges not much more.
_SPARE_CANDIDATES = 2**16


class Matrix(NamedTuple):
    """Row `x` is vertex `x` of the lists, and column `y` is vertex `row_count + y`."""

    lists: NeighborLists
    weight: np.ndarray  # beside the rows' lists, which lie end to end at the start of `neighbor`
    row_ids: np.ndarray
    column_ids: np.ndarray
    # If there is a trend: the edges' moments beside their weights, and each column's trend.
    moment: np.ndarray | None = None
    trends: np.ndarray | None = None

    @classmethod
    def from_edges(
        cls, edges: Edges, moment: np.ndarray | None, id_map: IdMap, side: int, threads: int
    ) -> Self:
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
        adjacency = Adjacency.from_edges(entries, is_row, threads, moment)
        matrix = cls(adjacency.lists, adjacency.weight[: adjacency.edges], row_ids, column_ids)
        if moment is None or not (trend := Trend(entries, moment, len(is_row))).clock.half_life:
            return matrix
        trends = trend.of(np.flatnonzero(~is_row)).trends()
        return matrix._replace(moment=adjacency.moment[: adjacency.edges], trends=trends)

    def degrees(self) -> np.ndarray:
        """Return the rows' degrees, followed by the columns'."""
        return (self.lists.stop - self.lists.start).astype(np.int64)

    def row_checksums(self) -> np.ndarray:
        """Hash each row's entries by their IDs, weights and times that count. It is stored."""
        ids, row_count = self.column_ids, len(self.row_ids)
        if is_text(ids):
            digests = (hashlib.blake2b(text.encode(), digest_size=8).digest() for text in ids)
            ids = np.frombuffer(bytearray().join(digests), np.int64)
        checksums = np.zeros(row_count, np.uint64)
        values = self.weight.view(np.uint64)
        if self.moment is not None:
            dated = np.where(moments.origin_of(self.moment) == moments.LOADED, 0, self.moment)
            values = values + dated.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        _sum_hashes(self.lists, values, ids.view(np.uint64), checksums)
        return checksums.view(np.int64)


@leaf_kernel
def _sum_hashes(
    lists: NeighborLists, value_bits: np.ndarray, id_bits: np.ndarray, checksums: np.ndarray
) -> None:
    for row in range(len(checksums)):
        for j in range(lists.start[row], lists.stop[row]):
            column = lists.neighbor[j] - len(checksums)
            checksums[row] += _scramble(_scramble(id_bits[column]) ^ value_bits[j])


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
    def from_candidates(cls, rows: np.ndarray, counts: np.ndarray, best: np.ndarray) -> Self:
        """Unpack `best`, which starts with so many sorted candidates for each row in turn."""
        line, position = entries_of(np.zeros_like(counts), counts)
        other = _MAX_NUMBER - (best[: len(line)] & _MAX_NUMBER)
        score = (best[: len(line)] >> _NUMBER_BITS) / SCORE_UNITS
        return cls(rows[line], (position + 1).astype(np.int32), other.astype(np.uint32), score)

    @classmethod
    def concatenate(cls, parts: list[Self]) -> Self:
        nothing = np.zeros(0, np.int64)
        empty = cls.from_candidates(nothing.astype(np.uint32), nothing, nothing)
        return cls(*map(np.concatenate, zip(empty, *parts, strict=True)))


class Ranker(Protocol):
    """Computes the rankings of any rows. Threads may share one, and Dask may send it to workers."""

    top: int  # No ranking is longer.
    block_size: int  # So many rows take a moment.

    def __call__(self, rows: np.ndarray) -> Rankings: ...


def rank_rows(ranker: Ranker, rows: np.ndarray) -> Rankings:
    """Rank any number of rows, a block at a time."""
    blocks = workers.slices(len(rows), ranker.block_size)
    return Rankings.concatenate([ranker(rows[block]) for block in blocks])


def collect(rank: Callable[..., int], rows: np.ndarray, top: int) -> Rankings:
    """Call the kernel `rank(rows, top, counts, best)` until it has ranked all the rows.

    It puts their candidates end to end in `best` while another `top` would fit, and returns the
    rows done. So the cost goes by the length of the rankings, and not by `top`.
    """
    parts, counts = [], np.empty(len(rows), np.int64)
    best = np.empty(top + _SPARE_CANDIDATES, np.int64)
    while len(rows):
        done = rank(rows, top, counts, best)
        parts.append(Rankings.from_candidates(rows[:done], counts[:done], best))
        rows = rows[done:]
    return parts[0] if len(parts) == 1 else Rankings.concatenate(parts)


@leaf_kernel
def candidate(units: float, number: int) -> int:
    """Pack a score, given in billionths, with a vertex's number."""
    score = np.int64(min(np.rint(units), _MAX_SCORE))
    return score << _NUMBER_BITS | _MAX_NUMBER - np.int64(number)


@leaf_kernel
def number_of(packed: int) -> int:
    return _MAX_NUMBER - (packed & _MAX_NUMBER)


@leaf_kernel
def score_of(packed: int) -> float:
    return (packed >> _NUMBER_BITS) / SCORE_UNITS


@leaf_kernel
def heap_of_best(candidates: np.ndarray, count: int, top: int) -> int:
    """Make a min-heap of the `top` largest of the first `count` candidates. Return its size."""
    size = min(count, top)
    for parent in range(size // 2 - 1, -1, -1):
        sift_down(candidates, parent, size, candidates[parent])
    for i in range(size, count):
        if candidates[i] > candidates[0]:
            sift_down(candidates, 0, size, candidates[i])
    return size


@leaf_kernel
def offer(heap: np.ndarray, size: int, top: int, packed: int) -> int:
    """Add a candidate to a min-heap that keeps the `top` largest, and return its new size."""
    if size == top:
        if packed > heap[0]:
            sift_down(heap, 0, size, packed)
        return size
    hole = size
    while hole and heap[(hole - 1) // 2] > packed:
        heap[hole], hole = heap[(hole - 1) // 2], (hole - 1) // 2
    heap[hole] = packed
    return size + 1


@leaf_kernel
def sort_heap(heap: np.ndarray, size: int) -> None:
    """Sort a min-heap from the largest down."""
    for last in range(size - 1, 0, -1):
        moved, heap[last] = heap[last], heap[0]
        sift_down(heap, 0, last, moved)
