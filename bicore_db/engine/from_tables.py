"""Tables → arrays."""

import numpy as np

from bicore_db.errors import StorageError
from bicore_db.index.adjacency import Adjacency
from bicore_db.index.build import Index
from bicore_db.index.id_map import ABSENT, IdMap
from bicore_db.index.levels import allocate_levels, copy_offset_lists
from bicore_db.index.lists import NeighborLists, descending_order, gather, presence_mask
from bicore_db.storage import read
from bicore_db.storage.connection import Connection
from bicore_db.util import memory, progress, workers
from bicore_db.util.rows import SIDES, Edges, IdColumn, Rows
from bicore_db.util.scratch import IN_MEMORY, GraphSize, Scratch


class DamagedError(StorageError):
    """The tables contradict each other."""


def names(database: Connection, scratch: Scratch = IN_MEMORY) -> IdMap:
    sides = [read.keys_and_ids(database, side) for side in (0, 1)]
    count = max(int(keys.max(initial=-1)) for keys, _ in sides) + 1
    return IdMap.of([keys for keys, _ in sides], [ids for _, ids in sides], count, scratch)


def edges(
    database: Connection, known: IdMap, times: bool = False, scratch: Scratch = IN_MEMORY
) -> tuple[Edges, list[np.ndarray]]:
    """Every edge by its ends' keys, which are checked, and their `times` if wanted."""
    upper, lower, weight, *rest = read.edges(database, times, scratch)
    ends = upper.view(np.uint32), lower.view(np.uint32)
    for side, keys in enumerate(ends):
        _used(known, side, keys)
    return Edges(*ends, weight), rest


def _used(known: IdMap, side: int, keys: np.ndarray) -> np.ndarray:
    """Which vertices these ends name. Each must have a row on this side."""
    if not len(keys) or keys.max() < known.count:
        used = presence_mask(keys, known.count)
        if not (used & (known.side[: known.count] != side)).any():
            return used
    raise DamagedError(
        f"the stored graph is damaged: an edge's {SIDES[side]} vertex has no row, so its "
        "ID is lost; load the source again with replace=True, or restore a snapshot"
    )


def _to_hold(size: GraphSize) -> int:
    """Bytes at the peak: the rows as they are read, and what a load needs beyond them."""
    return 16 * size.rows + memory.bytes_to_load(size.rows, size.vertices)


def fits(database: Connection) -> bool:
    """Whether the whole graph can be read into memory."""
    return memory.fits(_to_hold(read.counts(database)))


def index(database: Connection, threads: int) -> Index:
    """The whole graph."""
    size = read.counts(database)
    memory.check_available(
        _to_hold(size),
        f"this works on the whole graph in memory, and to read its {size.rows:,} edges",
        "searches at a pair and SQL do not, and load(replace=True) changes a graph of any size",
    )
    known = names(database)
    core = np.zeros(known.count, np.int32)
    stored = list(read.vertices(database))
    for rows in stored:
        if any((lengths != rows.core_number).any() for lengths in rows.lengths):
            raise DamagedError("an index list has the wrong length; rebuild the index")
        core[rows.key] = rows.core_number
    if sum(len(rows.key) for rows in stored) != np.count_nonzero(core):
        raise DamagedError("a vertex has two rows; rebuild the index")
    order = descending_order(core)
    levels = allocate_levels(core[order], order)
    for rows in stored:
        copy_offset_lists(levels, levels.rank[rows.key], *rows.offsets, True)
    del stored
    adjacency = Adjacency.of(edges(database, known)[0], known.side == 0, threads)
    return Index(known, adjacency, levels)


def as_rows(database: Connection, threads: int, scratch: Scratch) -> Rows:
    """The stored edges as a source, trusting nothing of the index."""
    progress.report("Reading edges")
    known = names(database, scratch)
    *ends, weight, time = read.edges(database, True, scratch)

    def column(side: int) -> IdColumn:
        keys = ends[side].view(np.uint32)
        used = _used(known, side, keys)
        code = np.cumsum(used, dtype=np.uint32) - np.uint32(1)
        for part in workers.slices(len(keys), 1 << 16):
            keys[part] = gather(code, keys[part])
        return IdColumn(keys, scratch.moved(known.ids[side][used]))

    upper, lower = workers.parallel_map(column, (0, 1), workers.threads_for(threads, len(weight)))
    return Rows(upper, lower, weight, time, None, {})


def core(
    database: Connection, slot: int, floor: int
) -> tuple[IdMap, np.ndarray, np.ndarray, Edges]:
    """What `rows_in_memory` gives, from only that core's rows."""
    if not fits(database):
        size = read.counts(database, slot, floor)
        work = f"to search a core of {size.rows:,} edges"
        memory.check_available(_to_hold(size), work, "raise alpha and beta, or ask for a size")
    *sides, ends = read.core(database, slot, floor)
    keys, offsets = (np.concatenate([side[i] for side in sides]) for i in (0, 2))
    order = descending_order(offsets)
    number = np.full(int(keys.max(initial=0)) + 1, ABSENT, np.int32).view(np.uint32)
    number[keys[order]] = np.arange(len(keys))
    known = IdMap.of([number[side[0]] for side in sides], [side[1] for side in sides], len(keys))
    return known, keys[order], offsets[order], Edges(number[ends[0]], number[ends[1]], ends[2])


class Stored(read.Few):
    """The `nearby.View` of tables."""

    def lists(self, side: int, keys: np.ndarray) -> NeighborLists:
        place, neighbor = self.neighbors(side, keys)
        bounds = place.searchsorted(np.arange(len(keys) + 1)).astype(np.uint32)
        return NeighborLists(bounds[:-1], bounds[1:], neighbor.astype(np.uint32))
