"""Compare the stored index with a fresh build from the stored edges."""

from collections.abc import Generator, Iterator

import numpy as np

from bicore_db.engine import from_tables
from bicore_db.engine.peeling import threads_within
from bicore_db.index.build import order_by_core_number, peel_all_levels
from bicore_db.index.id_map import IdMap
from bicore_db.index.levels import Levels
from bicore_db.storage import read
from bicore_db.storage.connection import Connection
from bicore_db.util.rows import SIDES
from bicore_db.util.scratch import Scratch

MAX_DIFFERENCES = 20


def differences(connection: Connection, threads: int, scratch: Scratch) -> Generator[str]:
    for side, name in enumerate(SIDES):
        for vertex_id in read.repeated_ids(connection, side, MAX_DIFFERENCES):
            yield f"{name} {vertex_id!r} has several rows"
    id_map = from_tables.read_id_map(connection, scratch)
    try:
        edges, _ = from_tables.read_edges(connection, id_map, scratch)
    except from_tables.DamagedError as error:
        yield str(error)
        return
    lists, upper, rank, levels = order_by_core_number(
        edges.upper, edges.lower, id_map.side == 0, threads, scratch
    )
    distinct_edges = int((lists.stop - lists.start).sum()) // 2
    if len(edges.upper) != distinct_edges:
        yield f"{len(edges.upper) - distinct_edges:,} rows repeat an edge"
    del edges
    peel_all_levels(levels, lists, upper, threads_within(scratch.spare, levels, threads))
    bytes_per_row = 64 * (levels.degeneracy() + 1)
    for rows in read.vertices(connection, scratch.spare // bytes_per_row + 1):
        yield from _wrong_rows(rows, id_map, levels, rank[rows.key])


def _wrong_rows(
    rows: read.VertexRows, id_map: IdMap, fresh: Levels, ranks: np.ndarray
) -> Iterator[str]:
    def name(row: np.integer) -> str:
        return f"{SIDES[rows.side]} {id_map.ids[rows.side].item(rows.key[row])!r}"

    core = fresh.offset(0, ranks)
    for row in np.flatnonzero((core != rows.core_number) | (core == 0)):
        expected = f"should be {core[row]}" if core[row] else "it has no edge"
        yield f"{name(row)}: core_number is {rows.core_number[row]}, and {expected}"
    for part, column in enumerate(("alpha_offsets", "beta_offsets")):
        lengths = rows.lengths[part]
        for row in np.flatnonzero(lengths != core):
            yield f"{name(row)}: {column} has {lengths[row]} entries, and should have {core[row]}"
        comparable = np.flatnonzero(lengths == core)
        stored = rows.offsets[part][np.repeat(lengths == core, lengths)]
        bounds, *fresh_parts = fresh.offset_lists(ranks[comparable])
        for entry in np.flatnonzero(stored != fresh_parts[part]):
            row = bounds.searchsorted(entry, "right") - 1
            yield (
                f"{name(comparable[row])}: {column}[{entry - bounds[row] + 1}] is {stored[entry]}, "
                f"and should be {fresh_parts[part][entry]}"
            )
