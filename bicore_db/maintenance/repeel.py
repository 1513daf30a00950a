"""Peel whole slots again, and make the cells that local repair starts from."""

import numpy as np

from bicore_db.index import peel
from bicore_db.index.build import Index
from bicore_db.index.levels import CELL
from bicore_db.index.lists import NeighborLists, renumber
from bicore_db.maintenance.batch import set_offsets
from bicore_db.util import workers
from bicore_db.util.jit import kernel


def repeel(index: Index, slots: dict[int, bool], threads: int) -> list[np.ndarray]:
    """Peel slot 0, or any of the others; `slots` says for each whether to make its cells."""
    if any(slots.values()) and not len(index.levels.cells):
        index.levels = index.levels._replace(cells=np.zeros(len(index.levels.offsets), CELL))
    levels, lists, upper = index.levels, index.adjacency.lists, index.adjacency.upper
    order = levels.order[: levels.size[(min(slots) + 1) // 2]]
    if 0 in slots:
        whole = NeighborLists(lists.start[: len(order)], lists.stop[: len(order)], lists.neighbor)
        return [_peel_slot(index, whole, upper, 0, slots[0], order)]
    upper = upper[order]
    lists = renumber(lists, upper, order, threads)

    def level(tau: int) -> list[np.ndarray]:
        wanted = [slot for slot in (2 * tau - 1, 2 * tau) if slot in slots]
        if tau == 1 and not any(map(slots.get, wanted)):
            levels.clock[wanted], parts = 0, peel.level(lists, upper, 1, levels.size[1])
            return [set_offsets(levels, slot, parts[slot - 1]) for slot in wanted]
        core = peel.prefix(lists, levels.size[tau])
        return [_peel_slot(index, core, upper, slot, slots[slot], slice(None)) for slot in wanted]

    taus = sorted({(slot + 1) // 2 for slot in slots})
    logs = workers.parallel_map(
        level, taus, workers.threads_for(threads, len(taus) * len(lists.neighbor))
    )
    return [log for pair in logs for log in pair]


def _peel_slot(
    index: Index,
    lists: NeighborLists,
    upper: np.ndarray,
    slot: int,
    with_cells: bool,
    by_rank: np.ndarray | slice,
) -> np.ndarray:
    levels = index.levels
    levels.clock[slot] = 0
    if not with_cells:
        return set_offsets(levels, slot, peel.offsets(lists, upper, slot)[by_rank])
    peeled = peel.peel(lists, upper, slot, (lists.stop - lists.start).view(np.int32))
    cells = np.empty(len(peeled.order), CELL)
    _count(lists, peeled, slot > 0, np.empty(len(cells), np.int32), cells)
    plain, part = levels.cells.view("V16"), levels.part(slot)  # NumPy copies fields one by one
    plain[part] = cells.view("V16")[by_rank]
    levels.cells[part.stop : levels.base[slot + 1]] = 0
    levels.clock[slot] = len(cells) + 1
    return set_offsets(levels, slot, peeled.offsets[by_rank])


@kernel
def _count(
    lists: NeighborLists, peeled: peel.Peeled, is_level: bool, tick: np.ndarray, cells: np.ndarray
) -> None:
    """Take each vertex's place in the peel as its tick, and count its two proofs."""
    offsets, order = peeled
    shell = np.zeros(offsets.max() + 1 if len(offsets) else 0, np.int32)  # where each begins
    for i in range(len(order) - 1, -1, -1):
        tick[order[i]] = shell[offsets[order[i]]] = i
    for x in range(len(order)):
        own, first = tick[x], shell[offsets[x]]
        later = support = np.int32(0)
        for j in range(np.uint64(lists.start[x]), np.uint64(lists.stop[x])):
            later += np.int32(tick[lists.neighbor[j]] > own)
            support += np.int32(tick[lists.neighbor[j]] >= first)
        cells[x].key = 0 if is_level and not offsets[x] else np.int64(offsets[x]) << 32 | own
        cells[x].later, cells[x].support = later, support
