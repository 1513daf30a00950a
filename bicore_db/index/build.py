"""Build I_δ: the paper's Algorithm 3.

Vertices are numbered by falling core number, and lists are sorted by that number. The (τ,τ)-core
is then a prefix of the vertices and of each list, and the levels are independent of each other.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from bicore_db.index import peel
from bicore_db.index.adjacency import Adjacency
from bicore_db.index.duplicates import merge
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

_STEP = 1 << 16  # edges whose numbers stay in the processor's cache
_A_FIRST, _A_PEEL = 16, 25  # bytes a vertex, to find level 1 and to peel another

# `distributed.levels.peel_levels`, with its first argument bound.
ClusterPeeler = Callable[..., None]


@dataclass
class Index:
    """A whole graph in memory. A vertex's number here is its key in the tables."""

    names: IdMap
    adjacency: Adjacency
    levels: Levels

    def number(self, vertex: Vertex) -> int:
        """A vertex's number, or ABSENT if it has no edge."""
        x, (start, stop, _) = self.names.number(*vertex), self.adjacency.lists
        return x if x >= 0 and stop[x] > start[x] else ABSENT

    def edges(self) -> Edges:
        """Every edge, by the ranks of its ends."""
        ranks = np.arange(self.levels.size[1], dtype=np.int32)
        return self.adjacency.among(self.levels.order[: len(ranks)], self.levels.rank, ranks)


def prepare_index(
    rows: Rows, duplicates: str, threads: int, scratch: Scratch = IN_MEMORY
) -> tuple[Index, np.ndarray | None]:
    """An index to `fill`, and any times, in the order of the edges in the upper vertices' lists."""
    uppers, total = len(rows.upper.ids), len(rows.upper.ids) + len(rows.lower.ids)
    progress.report("Sorting edges")
    lower = np.add(rows.lower.codes, uppers, out=scratch.empty(len(rows.weight), np.uint32))
    lists, upper, rank, levels = order_by_core_number(
        rows.upper.codes, lower, np.arange(total) < uppers, threads, scratch
    )
    progress.report("Merging rows")
    edges, ranks = int(lists.stop.max(initial=0)) // 2, [rank[:uppers], rank[uppers:]]
    places = lower  # which has served

    def place(window: slice, part: slice) -> None:
        ends = [gather(own, side.codes[part]) for own, side in zip(ranks, rows[:2], strict=True)]
        own: Any = slice(None)
        if window.stop - window.start < edges:  # so that only these lists need be in memory
            first = gather(lists.start, ends[0])
            own = np.flatnonzero((window.start <= first) & (first < window.stop))
        places[part][own] = locate_edges(lists, ends[0][own], ends[1][own], 1)

    for window in scratch.windows(edges, lists.neighbor.itemsize):
        parts = workers.slices(len(places), _STEP)
        workers.parallel_map(partial(place, window), parts, workers.threads_for(threads, edges))
    _, weight, time = merge(rows, places, edges, duplicates, threads, len(lists.neighbor), scratch)
    names = IdMap.of(ranks, [rows.upper.ids, rows.lower.ids], total, scratch)
    times = None if rows.time is None else time.view(rows.time.dtype)
    return Index(names, Adjacency(lists, upper, weight), levels), times


def order_by_core_number(
    upper_end: np.ndarray,
    lower_end: np.ndarray,
    upper: np.ndarray,
    threads: int,
    scratch: Scratch = IN_MEMORY,
) -> tuple[NeighborLists, np.ndarray, np.ndarray, Levels]:
    """Renumber by core number. Gives the sorted lists, sides, new numbers and empty levels."""
    lists = from_edges(upper_end, lower_end, len(upper), threads, scratch=scratch)
    core = peel.offsets(lists, upper, 0)
    order = descending_order(core)
    upper = gather(upper, order)
    levels = allocate_levels(gather(core, order), np.arange(len(upper), dtype=np.uint32), scratch)
    del core
    return (
        renumber(lists, upper, order, threads, scratch),
        upper,
        inverse_permutation(order),
        levels,
    )


def threads_within(spare: int, levels: Levels, threads: int) -> int:
    """How many levels may be peeled at once. A plan counts one peel of all the vertices."""
    needs = np.sort(np.r_[_A_FIRST * levels.size[1], _A_PEEL * levels.size[2:]])[::-1]
    beyond = np.cumsum(needs[:threads]) - _A_PEEL * levels.size[0]
    return threads if beyond[-1] <= spare else int(np.count_nonzero(beyond <= spare))


def peel_all_levels(
    levels: Levels,
    lists: NeighborLists,
    upper: np.ndarray,
    threads: int,
    cluster: ClusterPeeler | None = None,
) -> None:
    """Peel every level of lists that are numbered by rank."""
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
    """Peel beside the block, which gets a way to wait for the last level.

    A cluster peels before the block, as it is likelier to fail.
    """
    depth, done = levels.degeneracy(), count(1)

    def keep(level: int, offsets: list[np.ndarray]) -> None:
        for slot, part in enumerate(offsets, 2 * level - 1):
            levels.offsets[levels.part(slot)] = part

    def report() -> None:
        progress.report("Peeling levels", next(done), depth)

    def finish() -> None:
        for _ in peeled:
            report()

    if cluster is not None:
        cluster(lists, upper, levels.size[: depth + 1], keep, report)
    with workers.map_in_background(
        lambda level: keep(level, peel.level(lists, upper, level, levels.size[level])),
        range(1, depth + 1) if cluster is None else (),
        workers.threads_for(threads, depth * len(lists.neighbor)),
    ) as peeled:
        yield finish
