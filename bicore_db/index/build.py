"""Build the index I_δ: the paper's Algorithm 3.

    compute δ by a k-core decomposition                          `order_by_core_number`
    for τ from 1 to δ:                                           `peel_all_levels`
        compute the α-offsets and the β-offsets at τ             `peel_level`
        list each vertex's neighbours in the (τ,τ)-core

The paper copies those neighbours for each τ. We number the vertices by falling core number and sort
each list once, so that every (τ,τ)-core is a prefix of the vertices and of their lists.

The large arrays come from a `Scratch`, and so may be mapped files.
"""

from functools import partial

import numpy as np

from bicore_db.index import peel
from bicore_db.index.adjacency import Adjacency
from bicore_db.index.duplicates import merge_rows
from bicore_db.index.graph import Index
from bicore_db.index.id_map import IdMap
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
from bicore_db.util.rows import Rows
from bicore_db.util.scratch import IN_MEMORY, Scratch


def order_by_core_number(
    upper_end: np.ndarray,
    lower_end: np.ndarray,
    upper: np.ndarray,
    threads: int,
    scratch: Scratch = IN_MEMORY,
) -> tuple[NeighborLists, np.ndarray, np.ndarray, Levels]:
    """Find the core numbers, of which δ is the largest, and number the vertices by them.

    Return the sorted lists and the mask of upper vertices in the new numbering, each old vertex's
    new number, and levels in which only the core numbers are filled in.
    """
    lists = from_edges(upper_end, lower_end, len(upper), threads, scratch=scratch)
    core = peel.offsets(lists, upper, 0)
    order = descending_order(core)
    upper = gather(upper, order)
    levels = allocate_levels(gather(core, order), np.arange(len(upper), dtype=np.uint32), scratch)
    del core  # Free it before the peak in memory, which comes next.
    lists = renumber(lists, upper, order, threads, scratch)
    return lists, upper, inverse_permutation(order), levels


def peel_all_levels(levels: Levels, lists: NeighborLists, upper: np.ndarray, threads: int) -> None:
    """Fill in the offsets for τ from 1 to δ. No level depends on another."""
    taus = range(1, levels.degeneracy() + 1)
    with workers.map_in_background(
        partial(peel_level, levels, lists, upper), taus, threads
    ) as done:
        for tau, _ in zip(taus, done, strict=True):
            progress.report("Peeling levels", tau, len(taus))


def peel_level(levels: Levels, lists: NeighborLists, upper: np.ndarray, tau: int) -> None:
    """Fill in the α-offsets and the β-offsets of the vertices of the (τ,τ)-core."""
    levels.store(tau, peel.level_offsets(lists, upper, tau, levels.size[tau]))


def prepare_index(rows: Rows, rule: str, threads: int, scratch: Scratch = IN_MEMORY) -> Index:
    """Order the rows' graph by core number, and add its weights and IDs. No level is peeled yet.

    `rule` merges the rows that repeat an edge.
    """
    uppers = len(rows.upper.ids)
    vertices = uppers + len(rows.lower.ids)
    progress.report("Sorting edges")
    upper_end = rows.upper.codes
    lower_end = np.add(rows.lower.codes, uppers, out=scratch.empty(len(upper_end), np.uint32))
    lists, upper, rank, levels = order_by_core_number(
        upper_end, lower_end, np.arange(vertices) < uppers, threads, scratch
    )

    progress.report("Merging rows")
    positions = _locate_rows(lists, rank, upper_end, lower_end, threads)
    edges = int(lists.stop.max(initial=0)) // 2
    merged = merge_rows(rows, positions, edges, rule, threads, len(lists.neighbor), scratch)
    ranks, ids = [rank[:uppers], rank[uppers:]], [rows.upper.ids, rows.lower.ids]
    id_map = IdMap.from_sides(ranks, ids, vertices, scratch)
    return Index(id_map, Adjacency(lists, upper, merged.weight, merged.moment), levels)


def _locate_rows(
    lists: NeighborLists,
    rank: np.ndarray,
    upper_end: np.ndarray,
    lower_end: np.ndarray,
    threads: int,
) -> np.ndarray:
    """Return each row's position in the lists. To save memory, these overwrite `lower_end`."""

    def locate(part: slice) -> None:
        ends = gather(rank, upper_end[part]), gather(rank, lower_end[part])
        lower_end[part] = locate_edges(lists, *ends, 1)

    workers.parallel_map(locate, workers.slices(len(lower_end), 1 << 16), threads)
    return lower_end
