"""The paper's maintenance (its Section III-B): peel only the region S⁺ or S⁻ of each level.

An insertion can raise only offsets at or above its ends' smaller offset, and a removal can lower
only those at or below it. The region is what the ends reach through such vertices. Departures:

- An offset may jump by more than one, so the whole region is peeled and not one shell.
- A vertex that enters the level has offset 0 and no community, so it reaches the whole component.
- On removal, the higher core lies outside the region but still counts as support.
- One region serves a whole batch.
"""

import numpy as np

from bicore_db.index.build import Index
from bicore_db.index.levels import Levels
from bicore_db.index.lists import NeighborLists
from bicore_db.index.peel import peel
from bicore_db.maintenance.batch import Batch, set_offsets
from bicore_db.util.jit import kernel


def repair(index: Index, slot: int, batch: Batch, limit: int) -> np.ndarray | None:
    """Repair one slot and give its log, or None if the region has over `limit` list entries."""
    levels, lists = index.levels, index.adjacency.lists
    offsets = levels.offsets[levels.part(slot)]
    ends = np.stack((levels.rank[batch.upper], levels.rank[batch.lower]))
    inside = ends.max(axis=0) < len(offsets)
    removed = np.count_nonzero(inside[: batch.removed])
    ends = ends[:, inside]
    smaller = offsets[ends].min(axis=0)
    low = 0 if removed else int(smaller.min())
    high = int(smaller.max()) if removed == len(smaller) else 2**31

    ranks, degree = np.empty(len(offsets), np.uint32), np.empty(len(offsets), np.int32)
    room = min(limit, 2 * index.adjacency.edges)
    region = NeighborLists(np.empty_like(ranks), np.empty_like(ranks), np.empty(room, np.uint32))
    number = np.zeros(len(offsets), np.uint32)
    seeds = ends.ravel()
    size = _explore(lists, levels, slot, seeds, low, high, number, ranks, region, degree)
    if size < 0:
        return None
    ranks, region = (
        ranks[:size],
        NeighborLists(region.start[:size], region.stop[:size], region.neighbor),
    )
    peeled = peel(region, index.adjacency.upper[levels.order[ranks]], slot, degree[:size])
    levels.clock[slot] = 0
    return set_offsets(levels, slot, peeled.offsets, ranks)


@kernel
def _explore(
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
    """Search breadth first through offsets `low..high`, and copy out the region's own lists."""
    offsets, bound = levels.offsets[levels.base[slot] :], levels.bound[(slot + 1) // 2]
    head = size = used = 0
    for r in seeds:
        if low <= offsets[r] <= high and not number[r]:
            ranks[size] = r
            size += 1
            number[r] = size
    while head < size:
        x, higher = levels.order[ranks[head]], 0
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
