"""Repair slots by peeling again: either whole slots, or only the region that a batch can affect.

`repeel` peels whole slots. It can also make their cells, from which `local` repair starts.

`repeel_region` is the paper's maintenance (its Section III-B), with its regions S⁺ and S⁻. An
insertion can raise only offsets at or above the smaller offset of its ends, and a removal can lower
only those at or below it. The *region* is what the ends reach through vertices with such offsets.
It departs from the paper in four ways:

- An offset may jump by more than one, so the whole region is peeled and not one shell.
- A vertex that enters the level has offset 0 and no community, so it reaches the whole component.
- On removal, the higher core lies outside the region but still counts towards the degrees.
- One region serves a whole batch.
"""

import numpy as np

from bicore_db.index import peel
from bicore_db.index.graph import Index
from bicore_db.index.levels import CELL, Levels
from bicore_db.index.lists import NeighborLists, renumber
from bicore_db.maintenance.batch import NEW, OLD, SLOT, VERTEX, Batch
from bicore_db.util import workers
from bicore_db.util.jit import kernel


def repeel(index: Index, slots: dict[int, bool], threads: int) -> list[np.ndarray]:
    """Peel whole slots again, and return their logs.

    `slots` says for each slot whether to make its cells. Slot 0 must come alone, because the
    others need the ranks that follow from it.
    """
    if any(slots.values()) and not len(index.levels.cells):
        index.levels = index.levels._replace(cells=np.zeros(len(index.levels.offsets), CELL))
    levels, lists, upper = index.levels, index.adjacency.lists, index.adjacency.upper
    taus = sorted({(slot + 1) // 2 for slot in slots})
    order = levels.order[: levels.size[taus[0]]]
    if 0 in slots:
        whole = NeighborLists(lists.start[: len(order)], lists.stop[: len(order)], lists.neighbor)
        return [_peel_slot(levels, whole, upper, 0, slots[0], order)]
    # A level lies among the vertices below its bound. Those that do not belong are peeled first. If
    # they are many, it is quicker to make a copy that is numbered by rank, as a build's lists are.
    prefix = levels.bound
    if (levels.bound - levels.size)[taus].sum() > len(order):
        upper, prefix = upper[order], levels.size
        lists = renumber(lists, upper, order, threads)
        order = np.arange(len(order))

    def peel_level(tau: int) -> list[np.ndarray]:
        wanted = [slot for slot in (2 * tau - 1, 2 * tau) if slot in slots]
        by_rank = order[: levels.size[tau]]
        if tau == 1 and not any(slots[slot] for slot in wanted):  # Only cells need a real peel.
            levels.clock[wanted] = 0
            offsets = peel.level_offsets(lists, upper, 1, prefix[1])
            return [_store_offsets(levels, slot, offsets[slot - 1][by_rank]) for slot in wanted]
        subgraph = peel.prefix_subgraph(lists, prefix[tau])
        return [_peel_slot(levels, subgraph, upper, slot, slots[slot], by_rank) for slot in wanted]

    threads = workers.threads_for(threads, len(taus) * len(lists.neighbor))
    return [log for logs in workers.parallel_map(peel_level, taus, threads) for log in logs]


def _peel_slot(
    levels: Levels,
    lists: NeighborLists,
    upper: np.ndarray,
    slot: int,
    with_cells: bool,
    by_rank: np.ndarray,
) -> np.ndarray:
    """Peel one slot, and return its log. `by_rank` picks the vertices of `lists` in rank order."""
    levels.clock[slot] = 0
    if not with_cells:
        return _store_offsets(levels, slot, peel.offsets(lists, upper, slot)[by_rank])
    cells = np.empty(len(lists.start), CELL)
    offsets = peel.peel(lists, upper, slot, (lists.stop - lists.start).view(np.int32), cells=cells)
    part = levels.slot_slice(slot)
    # Copy the cells as raw bytes, because NumPy would copy their fields one by one.
    levels.cells.view("V16")[part] = cells.view("V16")[by_rank]
    levels.cells[part.stop : levels.base[slot + 1]] = 0
    levels.clock[slot] = len(cells) + 1
    return _store_offsets(levels, slot, offsets[by_rank])


def repeel_region(index: Index, slot: int, batch: Batch, limit: int) -> np.ndarray | None:
    """Repair one slot and return its log, or None if the region has over `limit` list entries."""
    levels, adjacency = index.levels, index.adjacency
    offsets = levels.offsets[levels.slot_slice(slot)]
    ends = np.stack((levels.rank[batch.upper], levels.rank[batch.lower]))
    in_level = ends.max(axis=0) < len(offsets)
    ends = ends[:, in_level]
    has_removals = in_level[: batch.removed].any()
    has_insertions = in_level[batch.removed :].any()
    smaller_offset = offsets[ends].min(axis=0)
    low = 0 if has_removals else int(smaller_offset.min())
    high = 2**31 if has_insertions else int(smaller_offset.max())

    ranks = np.empty(len(offsets), np.uint32)
    degree = np.empty(len(offsets), np.int32)
    number = np.zeros(len(offsets), np.uint32)
    neighbor = np.empty(min(limit, 2 * adjacency.edges), np.uint32)
    region = NeighborLists(np.empty_like(ranks), np.empty_like(ranks), neighbor)
    size = _copy_region(
        adjacency.lists, levels, slot, ends.ravel(), low, high, number, ranks, region, degree
    )
    if size < 0:
        return None
    ranks = ranks[:size]
    region = NeighborLists(region.start[:size], region.stop[:size], neighbor)
    repaired = peel.peel(region, adjacency.upper[levels.order[ranks]], slot, degree[:size])
    levels.clock[slot] = 0
    return _store_offsets(levels, slot, repaired, ranks)


@kernel
def _copy_region(
    lists: NeighborLists,
    levels: Levels,
    slot: int,
    seeds: np.ndarray,
    low: int,
    high: int,
    number: np.ndarray,
    ranks: np.ndarray,
    region: NeighborLists,
    degree: np.ndarray,
) -> int:
    """Search breadth first from the `seeds` through offsets `low` to `high`, and copy the lists.

    Vertex `i` of the region has rank `ranks[i]`, and `number` maps that rank back to `i + 1`. Its
    `degree` also counts neighbours above `high`. Return the region's size, or -1 if it overflows.
    """
    offsets = levels.offsets[levels.base[slot] :]
    bound = levels.bound[(slot + 1) // 2]
    head = size = used = 0
    for r in seeds:
        if low <= offsets[r] <= high and not number[r]:
            ranks[size] = r
            size += 1
            number[r] = size
    while head < size:
        x = levels.order[ranks[head]]
        higher = 0
        region.start[head] = used
        for z in lists.neighbor[lists.start[x] : lists.stop[x]]:
            if z >= bound:
                break
            r = levels.rank[z]
            if r >= len(number):
                continue
            if not number[r]:
                higher += offsets[r] > high
                if not low <= offsets[r] <= high:
                    continue
                ranks[size] = r
                size += 1
                number[r] = size
            if used == len(region.neighbor):
                return -1
            region.neighbor[used] = number[r] - 1
            used += 1
        region.stop[head] = used
        degree[head] = used - region.start[head] + higher
        head += 1
    return size


def _store_offsets(
    levels: Levels, slot: int, offsets: np.ndarray, ranks: np.ndarray | None = None
) -> np.ndarray:
    """Store the offsets of some ranks, or of the whole level. Return a log of those that differ."""
    stored = levels.offsets[levels.slot_slice(slot)]
    differing = np.flatnonzero((stored if ranks is None else stored[ranks]) != offsets)
    changed_ranks = differing if ranks is None else ranks[differing]
    log = np.empty((len(differing), 4), np.int32)
    log[:, SLOT] = slot
    log[:, VERTEX] = levels.order[changed_ranks]
    log[:, OLD] = stored[changed_ranks]
    log[:, NEW] = stored[changed_ranks] = offsets[differing]
    return log
