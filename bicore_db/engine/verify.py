"""Compare the stored index with a fresh build from the stored edges."""

from collections.abc import Iterator

import numpy as np

from bicore_db.engine import from_tables
from bicore_db.index.build import order_by_core_number, peel_all_levels, threads_within
from bicore_db.index.id_map import IdMap
from bicore_db.index.levels import Levels
from bicore_db.storage import read
from bicore_db.storage.connection import Connection
from bicore_db.util.rows import SIDES
from bicore_db.util.scratch import Scratch

SHOWN = 20


def differences(database: Connection, threads: int, scratch: Scratch) -> Iterator[str]:
    for side, name in enumerate(SIDES):
        for one in read.repeated_ids(database, side, SHOWN):
            yield f"{name} {one!r} has several rows"
    names = from_tables.names(database, scratch)
    try:
        edges, _ = from_tables.edges(database, names, scratch=scratch)
    except from_tables.DamagedError as error:
        yield str(error)
        return
    lists, upper, rank, levels = order_by_core_number(
        edges.upper, edges.lower, names.side == 0, threads, scratch
    )
    if repeats := len(edges.upper) - int((lists.stop - lists.start).sum()) // 2:
        yield f"{repeats:,} rows repeat an edge"
    del edges
    peel_all_levels(levels, lists, upper, threads_within(scratch.spare, levels, threads))
    for rows in read.vertices(database, scratch.spare // (64 * levels.degeneracy() + 64) + 1):
        yield from _wrong_rows(rows, names, levels, rank[rows.key])


def _wrong_rows(
    rows: read.Vertices, names: IdMap, fresh: Levels, ranks: np.ndarray
) -> Iterator[str]:
    def name(row: np.integer) -> str:
        return f"{SIDES[rows.side]} {names.ids[rows.side][rows.key[[row]]].tolist()[0]!r}"

    core = fresh.offset(0, ranks)
    for row in np.flatnonzero((core != rows.core_number) | (core == 0)):
        right = f"should be {core[row]}" if core[row] else "it has no edge"
        yield f"{name(row)}: core_number is {rows.core_number[row]}, and {right}"
    for part, column in enumerate(("alpha_offsets", "beta_offsets")):
        lengths = rows.lengths[part]
        for row in np.flatnonzero(lengths != core):
            yield f"{name(row)}: {column} has {lengths[row]} entries, and should have {core[row]}"
        comparable = np.flatnonzero(lengths == core)
        stored = rows.offsets[part][np.repeat(lengths == core, lengths)]
        bounds, *parts = fresh.lists(ranks[comparable])
        for at in np.flatnonzero(stored != parts[part]):
            row = bounds.searchsorted(at, "right") - 1
            yield (
                f"{name(comparable[row])}: {column}[{at - bounds[row] + 1}] is {stored[at]}, "
                f"and should be {parts[part][at]}"
            )
