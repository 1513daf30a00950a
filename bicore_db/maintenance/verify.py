"""Compare the stored index with a fresh build from the stored edges."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from bicore_db.index.build import arrange, fill
from bicore_db.index.levels import Levels
from bicore_db.index.names import Names
from bicore_db.results import Verification
from bicore_db.rows import SIDES
from bicore_db.storage import read
from bicore_db.storage.database import Database

SHOWN = 20


def verify(database: Database, threads: int) -> Verification:
    return Verification(tuple(islice(_differences(database, threads), SHOWN)))


def _differences(database: Database, threads: int) -> Iterator[str]:
    for side in SIDES:
        repeated = (
            f"SELECT id FROM {{schema}}._{side} GROUP BY id HAVING count(*) > 1 LIMIT {SHOWN}"
        )
        yield from (f"{side} {one!r} has several rows" for (one,) in database.rows(repeated))
    names = read.names(database)
    try:
        edges, _ = read.edges(database, names)
    except read.DamagedError as error:
        yield str(error)
        return
    lists, upper, rank, levels = arrange(edges.upper, edges.lower, names.side == 0, threads)
    if repeats := len(edges.upper) - int((lists.stop - lists.start).sum()) // 2:
        yield f"{repeats:,} rows repeat an edge"
    del edges
    fill(levels, lists, upper, threads)
    for rows in read.vertices(database):
        yield from _wrong_rows(rows, names, levels, rank[rows.key])


def _wrong_rows(
    rows: read.Vertices, names: Names, fresh: Levels, ranks: np.ndarray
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
        bounds, right_offsets = fresh.lists(ranks[comparable], part)
        for at in np.flatnonzero(stored != right_offsets):
            row = bounds.searchsorted(at, "right") - 1
            yield (
                f"{name(comparable[row])}: {column}[{at - bounds[row] + 1}] is {stored[at]}, "
                f"and should be {right_offsets[at]}"
            )
