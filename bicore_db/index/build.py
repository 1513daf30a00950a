"""Build the index I_δ from rows of edges: the paper's Algorithm 3.

1. `order_by_core_number` lists the edges, finds the core numbers, and numbers the vertices by
   falling core number. It sorts the lists by those numbers, so that each level is a prefix of the
   vertices and of each list.
2. `prepare_index` calls that, and merges the rows' weights and times into the lists.
3. `peeling_levels` fills in the offsets. The levels are independent, so they peel in parallel.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import count

import numpy as np

from bicore_db.index import peel
from bicore_db.index.adjacency import Adjacency
from bicore_db.index.duplicates import merge_rows
from bicore_db.index.id_map import ABSENT, IdMap
from bicore_db.index.levels import Levels, allocate_levels
from bicore_db.index.lists import (
    NeighborLists,
    descending_order,
    from_edges,
    gather,
    inverse_permutation,
    locate_edges,
    renumber,
)
from bicore_db.util import progress, workers
from bicore_db.util.rows import Edges, Rows, Vertex
from bicore_db.util.scratch import IN_MEMORY, Scratch

_ROWS_PER_TASK = 1 << 16  # few enough for their vertex numbers to stay in the processor's cache
_LEVEL_1_BYTES_PER_VERTEX = 16
_PEEL_BYTES_PER_VERTEX = 25

# Takes a level, and its α-offsets and β-offsets.
StoreLevel = Callable[[int, list[np.ndarray]], None]
# `distributed.levels.peel_levels`, with its first argument bound.
ClusterPeeler = Callable[
    [NeighborLists, np.ndarray, np.ndarray, StoreLevel, Callable[[], None]], None
]


@dataclass
class Index:
    """A whole graph in memory. A vertex's number here is its key in the tables."""

    id_map: IdMap
    adjacency: Adjacency
    levels: Levels

    def number(self, vertex: Vertex) -> int:
        """Return a vertex's number, or ABSENT if it has no edge."""
        x = self.id_map.number(vertex.side, vertex.id)
        lists = self.adjacency.lists
        return x if x != ABSENT and lists.stop[x] > lists.start[x] else ABSENT

    def copy(self) -> "Index":
        """Return a copy for reading, which lacks the cells that only a repair needs."""
        *arrays, cells, clock = self.levels
        levels = Levels._make([*map(np.copy, arrays), cells[:0].copy(), np.zeros_like(clock)])
        return Index(self.id_map.copy(), self.adjacency.copy(), levels)

    def copy_nbytes(self) -> int:
        """Estimate the memory that a copy takes."""
        return 20 * len(self.adjacency.weight) + self.levels.offsets.nbytes + 32 * self.id_map.count

    def ids_by_rank(self) -> IdMap:
        """Return the IDs of the vertices that have edges, numbered as `edges` numbers them."""
        return self.id_map.take(self.levels.order[: self.levels.size[1]])

    def edges(self) -> Edges:
        """Return every edge, with its ends given as ranks."""
        ranks = np.arange(self.levels.size[1], dtype=np.int32)
        return self.adjacency.edges_among(self.levels.order[: len(ranks)], self.levels.rank, ranks)


def prepare_index(rows: Rows, rule: str, threads: int, scratch: Scratch = IN_MEMORY) -> Index:
    """Return an index whose levels are still to be peeled. `rule` merges the repeated rows."""
    uppers = len(rows.upper.ids)
    vertices = uppers + len(rows.lower.ids)
    progress.report("Sorting edges")
    lower_end = np.add(rows.lower.codes, uppers, out=scratch.empty(len(rows.weight), np.uint32))
    lists, upper, rank, levels = order_by_core_number(
        rows.upper.codes, lower_end, np.arange(vertices) < uppers, threads, scratch
    )

    progress.report("Merging rows")
    edges = int(lists.stop.max(initial=0)) // 2
    upper_rank, lower_rank = rank[:uppers], rank[uppers:]
    positions = lower_end  # That array is no longer needed, so its memory is used again.

    def locate_rows(window: slice, part: slice) -> None:
        x = gather(upper_rank, rows.upper.codes[part])
        y = gather(lower_rank, rows.lower.codes[part])
        chosen: slice | np.ndarray = slice(None)
        if window.stop - window.start < edges:  # Only the window's lists need be in memory.
            start = gather(lists.start, x)
            chosen = np.flatnonzero((window.start <= start) & (start < window.stop))
        positions[part][chosen] = locate_edges(lists, x[chosen], y[chosen], 1)

    parts = workers.slices(len(positions), _ROWS_PER_TASK)
    for window in scratch.windows(edges, lists.neighbor.itemsize):
        workers.parallel_map(
            partial(locate_rows, window), parts, workers.threads_for(threads, edges)
        )
    _, weight, moment = merge_rows(
        rows, positions, edges, rule, threads, len(lists.neighbor), scratch
    )
    id_map = IdMap.from_sides(
        [upper_rank, lower_rank], [rows.upper.ids, rows.lower.ids], vertices, scratch
    )
    return Index(id_map, Adjacency(lists, upper, weight, moment), levels)


def order_by_core_number(
    upper_end: np.ndarray,
    lower_end: np.ndarray,
    upper: np.ndarray,
    threads: int,
    scratch: Scratch = IN_MEMORY,
) -> tuple[NeighborLists, np.ndarray, np.ndarray, Levels]:
    """Number the vertices by falling core number.

    Return the sorted lists and the mask of upper vertices in the new numbering, each old vertex's
    new number, and levels in which only slot 0 is filled.
    """
    lists = from_edges(upper_end, lower_end, len(upper), threads, scratch=scratch)
    core = peel.offsets(lists, upper, 0)
    order = descending_order(core)
    upper = gather(upper, order)
    levels = allocate_levels(gather(core, order), np.arange(len(upper), dtype=np.uint32), scratch)
    del core  # Free it before the peak in memory, which comes next.
    sorted_lists = renumber(lists, upper, order, threads, scratch)
    return sorted_lists, upper, inverse_permutation(order), levels


def threads_within(spare: int, levels: Levels, threads: int) -> int:
    """Return how many levels can be peeled at once, up to `threads`, in `spare` bytes."""
    needs = np.r_[
        _LEVEL_1_BYTES_PER_VERTEX * levels.size[1], _PEEL_BYTES_PER_VERTEX * levels.size[2:]
    ]
    largest_needs = np.sort(needs)[::-1][:threads]
    # `Scratch.plan` has already set aside enough for one peel of all the vertices.
    extra = np.cumsum(largest_needs) - _PEEL_BYTES_PER_VERTEX * levels.size[0]
    return threads if extra[-1] <= spare else int(np.count_nonzero(extra <= spare))


def peel_all_levels(
    levels: Levels,
    lists: NeighborLists,
    upper: np.ndarray,
    threads: int,
    cluster: ClusterPeeler | None = None,
) -> None:
    """Fill in the offsets of every level. The lists must be numbered by rank."""
    with peeling_levels(levels, lists, upper, threads, cluster) as finish:
        finish()


@contextmanager
def peeling_levels(
    levels: Levels,
    lists: NeighborLists,
    upper: np.ndarray,
    threads: int,
    cluster: ClusterPeeler | None = None,
) -> Iterator[Callable[[], None]]:
    """Peel the levels while the block runs, and yield a function that waits for the last one.

    A cluster peels them all before the block starts, because it is more likely to fail.
    """
    degeneracy = levels.degeneracy()
    finished = count(1)

    def store(level: int, offsets: list[np.ndarray]) -> None:
        for slot, slot_offsets in enumerate(offsets, 2 * level - 1):
            levels.offsets[levels.slot_slice(slot)] = slot_offsets

    def peel_level(level: int) -> None:
        store(level, peel.level_offsets(lists, upper, level, levels.size[level]))

    def report() -> None:
        progress.report("Peeling levels", next(finished), degeneracy)

    def finish() -> None:
        for _ in peeled:
            report()

    if cluster is not None:
        cluster(lists, upper, levels.size[: degeneracy + 1], store, report)
    remaining = range(1, degeneracy + 1) if cluster is None else ()
    threads = workers.threads_for(threads, degeneracy * len(lists.neighbor))
    with workers.map_in_background(peel_level, remaining, threads) as peeled:
        yield finish
