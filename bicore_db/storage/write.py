"""Arrays → tables. The caller holds a transaction."""

import time
from typing import NamedTuple

import numpy as np

from bicore_db import progress
from bicore_db.arrow import Stream
from bicore_db.index.build import Index
from bicore_db.index.lists import distinct, paired
from bicore_db.rows import SIDES, is_text
from bicore_db.storage.database import Database

_CHUNK = 64 * 122_880  # rows a statement, in whole row groups


class Written(NamedTuple):
    """The rows that one update changed."""

    upper: np.ndarray  # the edges' keys
    lower: np.ndarray
    weight: np.ndarray  # NaN where the edge went
    time: np.ndarray
    existed: np.ndarray  # bool: whether the edge had a row before
    vertices: np.ndarray  # those with an offset that changed; may repeat


def now() -> np.datetime64:
    return np.datetime64(time.time_ns() // 1000, "us")


def dated(times: np.ndarray) -> np.ndarray:
    """A missing time is the present."""
    return np.where(np.isnat(times), now(), times)


def everything(database: Database, index: Index, times: np.ndarray | None) -> None:
    """Replace the tables by a fresh build, whose upper lists lie end to end in key order."""
    for side, name in enumerate(SIDES):
        _renew(database, f"_{name}", f"* REPLACE (NULL::{id_type(index, side)} AS id)")
        keys = index.names.on(side)
        for first in range(0, len(keys), _CHUNK):
            progress.report("Writing the index")
            with database.given(_vertex_rows(index, side, keys[first : first + _CHUNK])):
                database.execute(f"INSERT INTO {{schema}}._{name} FROM _bicore_rows")
    _renew(database, "_edges", "*")
    (start, stop, neighbor), total = index.adjacency.lists, index.adjacency.edges
    keys = index.names.on(0)
    upper = np.repeat(keys.astype(np.int32), (stop - start)[keys])
    for first in range(0, total, _CHUNK):
        progress.report("Writing edges", first, total)
        part = slice(first, min(first + _CHUNK, total))
        rows = Stream(
            upper=upper[part],
            lower=neighbor[part].view(np.int32),
            weight=index.adjacency.weight[part],
            **({} if times is None else {"time": dated(times[part])}),
        )
        with database.given(rows):
            database.execute(
                "INSERT INTO {schema}._edges SELECT upper, lower, weight, "
                f"{'?::TIMESTAMP' if times is None else 'time'} FROM _bicore_rows",
                [now().item()] if times is None else None,
            )


def id_type(index: Index, side: int) -> str:
    return "VARCHAR" if is_text(index.names.ids[side]) else "BIGINT"


def _renew(database: Database, table: str, columns: str) -> None:
    """Empty a table. Unlike DELETE, this frees its blocks."""
    table = "{schema}." + table
    database.execute(f"CREATE OR REPLACE TABLE {table} AS SELECT {columns} FROM {table} LIMIT 0")


def _vertex_rows(index: Index, side: int, keys: np.ndarray) -> Stream:
    return Stream(
        key=keys.astype(np.int32),
        id=index.names.ids[side][keys],
        core_number=index.levels.offset(0, keys),
        alpha_offsets=index.levels.lists(keys, 0),
        beta_offsets=index.levels.lists(keys, 1),
    )


def turn_to_text(database: Database, side: int) -> None:
    for table, column in (
        (f"_{SIDES[side]}", "id"),
        ("_forest_edges", SIDES[side]),
        ("_forest_vertices", "vertex"),
    ):
        database.execute(f"ALTER TABLE {{schema}}.{table} ALTER {column} TYPE VARCHAR")


def changes(database: Database, index: Index, updates: list[Written]) -> None:
    """Write only the rows that these updates changed."""
    rows = Written(*map(np.concatenate, zip(*updates, strict=True)))
    _changed_edges(database, rows, len(updates) > 1)
    changed = distinct(rows.vertices, index.names.count)
    for side, name in enumerate(SIDES):
        keys = changed[index.names.side[changed] == side]
        if len(keys):
            with database.given(_vertex_rows(index, side, keys)):
                database.execute(
                    f"DELETE FROM {{schema}}._{name} WHERE key IN (SELECT key FROM _bicore_rows);"
                    f"INSERT INTO {{schema}}._{name} FROM _bicore_rows WHERE core_number > 0"
                )


def _changed_edges(database: Database, rows: Written, repeats: bool) -> None:
    last: slice | np.ndarray = slice(None)
    if repeats:
        pairs = paired(rows.upper, rows.lower)
        last = len(pairs) - 1 - np.unique(pairs[::-1], return_index=True)[1]
    upper, lower = (keys[last].astype(np.int32) for keys in rows[:2])
    weight = rows.weight[last]
    with database.given(Stream(upper=upper, lower=lower, weight=weight, time=rows.time[last])):
        if rows.existed.any():
            database.execute(
                "DELETE FROM {schema}._edges e USING _bicore_rows r "
                "WHERE e.upper = r.upper AND e.lower = r.lower"
            )
        if not np.isnan(weight).all():
            database.execute(
                "INSERT INTO {schema}._edges FROM _bicore_rows WHERE NOT isnan(weight)"
            )
