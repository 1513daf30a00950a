"""Read the tables into arrays."""

from typing import NamedTuple

import numpy as np

from bicore_db.errors import Message, Option, StorageError
from bicore_db.index.adjacency import Adjacency
from bicore_db.index.duplicates import used_ids
from bicore_db.index.graph import Index
from bicore_db.index.id_map import ABSENT, IdMap
from bicore_db.index.levels import allocate_levels, copy_offset_lists
from bicore_db.index.lists import (
    NeighborLists,
    descending_order,
    gather,
    inverse_permutation,
    presence_mask,
)
from bicore_db.search.cores import CoreRows
from bicore_db.storage import read
from bicore_db.storage.connection import Connection
from bicore_db.util import memory, progress
from bicore_db.util.rows import MAX_EDGES, SIDES, Edges, Rows
from bicore_db.util.scratch import IN_MEMORY, GraphSize, Scratch


class DamagedError(StorageError):
    """The tables contradict each other."""


class TimedGraph(NamedTuple):
    """The whole graph without its offsets. Its vertices are numbered by falling core number."""

    id_map: IdMap
    core_sizes: np.ndarray  # by τ, from 0 to δ: the number of vertices in the (τ,τ)-core
    edges: Edges
    moments: np.ndarray  # beside the edges


def read_id_map(connection: Connection, scratch: Scratch = IN_MEMORY) -> IdMap:
    """Read the IDs. Those that have left are kept, as no key may be used again before a fold."""
    sides = [read.keys_and_ids(connection, side, "known") for side in (0, 1)]
    count = max(int(keys.max(initial=-1)) for keys, _ in sides) + 1
    return IdMap.from_sides([keys for keys, _ in sides], [ids for _, ids in sides], count, scratch)


def read_edges(
    connection: Connection, id_map: IdMap, scratch: Scratch = IN_MEMORY
) -> tuple[Edges, np.ndarray]:
    """Read every edge and its moment, and check that its ends exist."""
    edges, moment = read.edges(connection, scratch)
    for side, ends in enumerate((edges.upper, edges.lower)):
        is_known = not len(ends) or ends.max() < id_map.count
        if not is_known or (id_map.side[presence_mask(ends, id_map.count)] != side).any():
            raise DamagedError(
                f"the stored graph is damaged: an edge's {SIDES[side]} vertex has no row, "
                "so its ID is lost",
                remedy=Message(
                    "load the source again with {}, or restore a snapshot", Option("replace", True)
                ),
            )
    return edges, moment


def _peak_bytes(size: GraphSize) -> int:
    """Estimate the memory for the rows as they are read, and for what a load needs beyond them."""
    return 24 * size.rows + memory.bytes_to_load(size.rows, size.vertices)


def fits_in_memory(connection: Connection) -> bool:
    return memory.fits(_peak_bytes(read.counts(connection)))


def _check_whole_graph_fits(connection: Connection) -> None:
    size = read.counts(connection)
    memory.check_available(
        _peak_bytes(size),
        f"this works on the whole graph in memory, and to read its {size.rows:,} edges",
        "searches at a pair and SQL do not, and a load replaces a graph of any size",
    )


def read_timed_graph(connection: Connection) -> TimedGraph:
    _check_whole_graph_fits(connection)
    id_map = read_id_map(connection)
    core_number = np.zeros(id_map.count, np.int32)
    for side in (0, 1):
        keys, values = read.core_numbers(connection, side)
        core_number[keys] = values
    order = descending_order(core_number)
    rank = inverse_permutation(order)
    edges, moment = read_edges(connection, id_map)
    return TimedGraph(
        id_map.take(order[: np.count_nonzero(core_number)]),
        np.bincount(core_number, minlength=1)[::-1].cumsum()[::-1],
        Edges(gather(rank, edges.upper), gather(rank, edges.lower), edges.weight),
        moment,
    )


def read_index(connection: Connection, threads: int) -> Index:
    """Read the whole graph."""
    _check_whole_graph_fits(connection)
    id_map = read_id_map(connection)
    core_number = np.zeros(id_map.count, np.int32)
    batches = list(read.vertices(connection))
    for rows in batches:
        if any((lengths != rows.core_number).any() for lengths in rows.lengths):
            raise DamagedError("an index list has the wrong length", remedy="rebuild the index")
        core_number[rows.key] = rows.core_number
    if sum(len(rows.key) for rows in batches) != np.count_nonzero(core_number):
        raise DamagedError("a vertex has two rows", remedy="rebuild the index")
    order = descending_order(core_number)
    levels = allocate_levels(core_number[order], order)
    for rows in batches:
        copy_offset_lists(levels, levels.rank[rows.key], *rows.offsets, True)
    del batches
    edges, moment = read_edges(connection, id_map)
    return Index(id_map, Adjacency.from_edges(edges, id_map.side == 0, threads, moment), levels)


def read_as_source(connection: Connection, scratch: Scratch) -> Rows:
    """Read the stored edges as if from a source, trusting nothing in the index."""
    progress.report("Reading edges")
    id_map = read_id_map(connection, scratch)
    edges, moment = read_edges(connection, id_map, scratch)
    upper, lower = (used_ids(edges[side], id_map.ids[side], scratch) for side in (0, 1))
    return Rows(upper, lower, edges.weight, moment, None, {})


def read_core(connection: Connection, slot: int, floor: int) -> CoreRows:
    """Read only the vertices whose offset in `slot` is at least `floor`, and their edges."""
    if not fits_in_memory(connection):
        size = read.counts(connection, slot, floor)
        memory.check_available(
            _peak_bytes(size),
            f"to search a core of {size.rows:,} edges",
            "raise alpha and beta, or ask for a size",
        )
    sides, edges = read.core(connection, slot, floor)
    keys = np.concatenate([side.keys for side in sides])
    offsets = np.concatenate([side.offsets for side in sides])
    order = descending_order(offsets)
    number = np.full(int(keys.max(initial=0)) + 1, ABSENT, np.int32).view(np.uint32)  # by key
    number[keys[order]] = np.arange(len(keys))
    id_map = IdMap.from_sides(
        [number[side.keys] for side in sides], [side.ids for side in sides], len(keys)
    )
    edges = Edges(number[edges.upper], number[edges.lower], edges.weight)
    return CoreRows(id_map, keys[order], offsets[order], edges)


class TableView(read.VertexLookup):
    """A `GraphView` of the tables."""

    key_bound = MAX_EDGES

    def lists(self, side: int, keys: np.ndarray) -> NeighborLists:
        position, neighbor = self.neighbors(side, keys)
        bounds = position.searchsorted(np.arange(len(keys) + 1)).astype(np.uint32)
        return NeighborLists(bounds[:-1], bounds[1:], neighbor.astype(np.uint32))
