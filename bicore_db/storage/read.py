"""Tables → arrays."""

from typing import NamedTuple

import numpy as np

from bicore_db import arrow
from bicore_db.errors import StorageError
from bicore_db.index.adjacency import Adjacency
from bicore_db.index.build import Index
from bicore_db.index.levels import lay_out, transfer
from bicore_db.index.lists import falling
from bicore_db.index.names import ABSENT, Names
from bicore_db.rows import SIDES, Column, Edges, Rows
from bicore_db.storage.database import Database, translated


class Vertices(NamedTuple):
    """Some of one side's rows."""

    side: int
    key: np.ndarray
    core_number: np.ndarray
    lengths: tuple[np.ndarray, ...]  # of each row's alpha and beta list
    offsets: tuple[np.ndarray, ...]  # the alpha and the beta lists, end to end


class DamagedError(StorageError):
    """The tables contradict each other."""


def vertices(database: Database) -> list[Vertices]:
    found = []
    for side, name in enumerate(SIDES):
        query = (
            "SELECT key, coalesce(core_number, 0), alpha_offsets, beta_offsets "
            f"FROM {database.schema}._{name}"
        )
        with translated():
            for batch in database.connection.sql(query).to_arrow_reader(1 << 20):
                key, core = map(arrow.as_numpy, batch.columns[:2])
                lengths = tuple(np.diff(arrow.as_numpy(part.offsets)) for part in batch.columns[2:])
                offsets = tuple(arrow.as_numpy(part.values).copy() for part in batch.columns[2:])
                found.append(Vertices(side, key, core, lengths, offsets))
    return found


def names(database: Database) -> Names:
    sides = [database.arrays(f"SELECT key, id FROM {{schema}}._{name}") for name in SIDES]
    count = max(int(keys.max(initial=-1)) for keys, _ in sides) + 1
    return Names.of([keys for keys, _ in sides], [ids for _, ids in sides], count)


def edges(database: Database, known: Names, *more: str) -> tuple[Edges, list[np.ndarray]]:
    """Every edge by its ends' keys, which are checked, and any `more` of its columns."""
    upper, lower, weight, *rest = database.arrays(
        f"SELECT {', '.join(('upper', 'lower', 'weight', *more))} FROM {{schema}}._edges"
    )
    ends = upper.view(np.uint32), lower.view(np.uint32)
    for side, keys in enumerate(ends):
        if len(keys) and (keys.max() >= known.count or (known.side[keys] != side).any()):
            raise DamagedError(
                f"the stored graph is damaged: an edge's {SIDES[side]} vertex has no row, so its "
                "ID is lost; load the source again with replace=True, or restore a snapshot"
            )
    return Edges(*ends, weight), rest


def index(database: Database, threads: int) -> Index:
    """The whole graph, for maintenance."""
    known = names(database)
    core = np.zeros(known.count, np.int32)
    stored = vertices(database)
    for rows in stored:
        if any((lengths != rows.core_number).any() for lengths in rows.lengths):
            raise DamagedError("an index list has the wrong length; rebuild the index")
        core[rows.key] = rows.core_number
    if sum(len(rows.key) for rows in stored) != np.count_nonzero(core):
        raise DamagedError("a vertex has two rows; rebuild the index")
    order = falling(core)
    levels = lay_out(core[order], order)
    for rows in stored:
        for part in (0, 1):
            transfer(levels, levels.rank[rows.key], part, rows.offsets[part], True)
    del stored
    adjacency = Adjacency.of(edges(database, known)[0], known.side == 0, threads)
    return Index(known, adjacency, levels)


def as_rows(database: Database) -> Rows:
    """The stored edges as a source, trusting nothing of the index."""
    known = names(database)
    found, (time,) = edges(database, known, "time")
    columns = []
    for side, keys in enumerate(found[:2]):
        used = np.zeros(known.count, np.bool_)
        used[keys] = True
        codes = np.cumsum(used, dtype=np.uint32) - np.uint32(1)
        columns.append(Column(codes[keys], known.ids[side][used]))
    return Rows(columns[0], columns[1], found.weight, time, None, {})


def core(database: Database, slot: int, floor: int) -> tuple[Names, np.ndarray, np.ndarray, Edges]:
    """Only the rows with an offset of at least `floor` in a slot.

    Gives the vertices' names, keys and offsets by falling offset, and the edges in those numbers.
    """
    values = {"level": (slot + 1) // 2, "floor": floor}
    offset = f"{'alpha' if slot % 2 else 'beta'}_offsets[$level]"
    upper, lower = (
        f"FROM {{schema}}._{name} WHERE core_number >= $level AND {offset} >= $floor"
        for name in SIDES
    )
    sides = [database.arrays(f"SELECT key, id, {offset} {rows}", values) for rows in (upper, lower)]
    keys, offsets = (np.concatenate([side[i] for side in sides]) for i in (0, 2))
    order = falling(offsets)
    number = np.full(int(keys.max(initial=0)) + 1, ABSENT, np.int32).view(np.uint32)
    number[keys[order]] = np.arange(len(keys))
    known = Names.of([number[side[0]] for side in sides], [side[1] for side in sides], len(keys))
    ends = database.arrays(
        "SELECT upper, lower, weight FROM {schema}._edges "
        f"WHERE upper IN (SELECT key {upper}) AND lower IN (SELECT key {lower})",
        values,
    )
    return known, keys[order], offsets[order], Edges(number[ends[0]], number[ends[1]], ends[2])


def index_lists(database: Database, side: int, vertex: int | str) -> list[list[int]] | None:
    """One vertex's alpha and beta offsets, if the graph has it."""
    found = _of_vertex(database, side, vertex, "alpha_offsets, beta_offsets")
    return list(found[0]) if found else None


def key(database: Database, side: int, vertex: int | str) -> int:
    """The key of a vertex that the graph has."""
    return _of_vertex(database, side, vertex, "key")[0][0]


def _of_vertex(database: Database, side: int, vertex: int | str, columns: str) -> list[tuple]:
    return database.rows(
        f"SELECT {columns} FROM {{schema}}._{SIDES[side]} "
        "WHERE id = try(cast_to_type($id, id)) AND id::VARCHAR = $id",
        {"id": str(vertex)},
    )


def similar_ids(database: Database, side: int, vertex: int | str) -> list[int | str]:
    found = database.rows(
        "SELECT id FROM (SELECT id, jaro_winkler_similarity(lower(id::VARCHAR), lower(?)) AS alike "
        f"FROM {{schema}}._{SIDES[side]}) WHERE alike > 0.7 ORDER BY alike DESC, id LIMIT 3",
        [str(vertex)[:1000]],
    )
    return [one for (one,) in found]


def sizes(database: Database) -> dict[str, int]:
    found = database.row(
        """SELECT (SELECT count(*) FROM {schema}._edges),
            count(*) FILTER (side = 'upper'), count(*) FILTER (side = 'lower'),
            coalesce(max(core_number), 0), coalesce(2 * sum(core_number), 0)
        FROM {schema}.vertices"""
    )
    return dict(zip(("edges", *SIDES, "degeneracy", "offsets"), found, strict=True))
