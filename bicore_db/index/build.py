"""Build I_δ: the paper's Algorithm 3.

Vertices are numbered by falling core number, and lists are sorted by that number. The (τ,τ)-core
is then a prefix of the vertices and of each list, and the levels are independent of each other.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from bicore_db.base import progress, workers
from bicore_db.base.rows import Edges, Rows, Vertex
from bicore_db.index import peel
from bicore_db.index.adjacency import Adjacency
from bicore_db.index.duplicates import merge
from bicore_db.index.levels import Levels, lay_out
from bicore_db.index.lists import Lists, falling, from_edges, inverse, locate, renumber, taken
from bicore_db.index.names import ABSENT, Names

_STEP = 1 << 16  # edges whose numbers stay in the processor's cache


@dataclass
class Index:
    """A whole graph in memory. A vertex's number here is its key in the tables."""

    names: Names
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


def prepare(rows: Rows, duplicates: str, threads: int) -> tuple[Index, np.ndarray | None]:
    """An index to `fill`, and any times, in the order of the edges in the upper vertices' lists."""
    uppers, total = len(rows.upper.ids), len(rows.upper.ids) + len(rows.lower.ids)
    progress.report("Sorting edges")
    lists, upper, rank, levels = arrange(
        rows.upper.codes, rows.lower.codes + np.uint32(uppers), np.arange(total) < uppers, threads
    )
    edges = int(lists.stop.max(initial=0)) // 2
    ranks, places = (rank[:uppers], rank[uppers:]), np.empty(len(rows.weight), np.uint32)

    def place(part: slice) -> None:
        ends = (taken(ranks[side], rows[side].codes[part]) for side in (0, 1))
        places[part] = locate(lists, *ends, 1)

    workers.run(place, workers.slices(len(places), _STEP), workers.worth(threads, edges))
    _, weight, time = merge(rows, places, edges, duplicates, threads, len(lists.neighbor))
    names = Names.of(list(ranks), [rows.upper.ids, rows.lower.ids], total)
    times = None if rows.time is None else time.view(rows.time.dtype)
    return Index(names, Adjacency(lists, upper, weight), levels), times


def arrange(
    upper_end: np.ndarray, lower_end: np.ndarray, upper: np.ndarray, threads: int
) -> tuple[Lists, np.ndarray, np.ndarray, Levels]:
    """Renumber by core number. Gives the sorted lists, sides, new numbers and empty levels."""
    lists = from_edges(upper_end, lower_end, len(upper), threads)
    core = peel.offsets(lists, upper, 0)
    order = falling(core)
    rank, upper = inverse(order), taken(upper, order)
    levels = lay_out(taken(core, order), np.arange(len(upper), dtype=np.uint32))
    return renumber(lists, upper, order, rank, threads), upper, rank, levels


def fill(
    levels: Levels, lists: Lists, upper: np.ndarray, threads: int, executor: Any = None
) -> None:
    """Peel every level of lists that are numbered by rank."""
    with filling(levels, lists, upper, threads, executor) as finish:
        finish()


@contextmanager
def filling(
    levels: Levels, lists: Lists, upper: np.ndarray, threads: int, executor: Any = None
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

    if executor is not None:
        from bicore_db.index.cluster import peel_levels

        peel_levels(executor, lists, upper, levels.size[: depth + 1], keep, report)
    with workers.started(
        lambda level: keep(level, peel.level(lists, upper, level, levels.size[level])),
        range(1, depth + 1) if executor is None else (),
        workers.worth(threads, depth * len(lists.neighbor)),
    ) as peeled:
        yield finish
