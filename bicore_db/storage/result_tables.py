"""The statements on stored results: rankings, the checksums beside them, and their options."""

from typing import NamedTuple

import numpy as np

from bicore_db.errors import StorageError
from bicore_db.storage import read, schema
from bicore_db.storage.connection import Connection, as_bytes, same_name
from bicore_db.storage.database import Database
from bicore_db.types import ResultKind
from bicore_db.util.arrow import TableStream
from bicore_db.util.rows import SIDES, is_text

_FIRST_FORMAT = 5
_TREND_FORMAT = 9  # The stamps of earlier formats do not show that a result is current.


class Layout(NamedTuple):
    """A kind's two ID columns, and their sides: whose ranking a row is in, and whom it ranks."""

    owner: str
    owner_side: int
    ranked: str
    ranked_side: int


LAYOUTS: dict[ResultKind, Layout] = {
    "recommendations": Layout("upper", 0, "lower", 1),
    "similar_upper": Layout("vertex", 0, "other", 0),
    "similar_lower": Layout("vertex", 1, "other", 1),
}


class StoredResult(NamedTuple):
    kind: ResultKind
    top: int | None  # None stands for the kind's default.
    dislike_below: float | None
    version: int | None = None  # the version that it was last refreshed at, if it is stored yet
    stamp: int | None = None  # that version's, or None if the refresh left some rows as they were
    trend: bool = True  # The older formats lack these two columns.
    min_shared: int = 1


# Each kind's views, with the columns that tell their rows apart. A view's table starts with `_`.
VIEWS: dict[ResultKind, dict[str, tuple[str, ...]]] = {
    **{kind: {kind: (layout.owner, "rank")} for kind, layout in LAYOUTS.items()},
    "rings": {
        "rings": ("ring",),
        "ring_members": ("ring", "side", "vertex"),
        "ring_events": ("id",),
    },
}


def exist(connection: Connection) -> bool:
    """An older database gets these tables only once it is opened for writing."""
    return schema.format_of(connection) >= _FIRST_FORMAT


def has_trending(connection: Connection) -> bool:
    return schema.format_of(connection) >= _TREND_FORMAT


def stored_results(connection: Connection) -> list[StoredResult]:
    if not exist(connection):
        return []
    stamp = "stamp" if schema.format_of(connection) >= _TREND_FORMAT else "NULL"
    query = f"SELECT * REPLACE ({stamp} AS stamp) FROM {{schema}}._materialized ORDER BY kind ASC"
    return [StoredResult(*row) for row in connection.rows(query)]


def ensure_views(database: Database, kind: ResultKind) -> None:
    """Create a kind's missing views, and raise if something of the user's has the name of one."""
    for view in VIEWS[kind]:
        columns = "* EXCLUDE (has_appeared)" if view == "rings" else "*"
        database.writer.execute(
            f"CREATE VIEW IF NOT EXISTS {{schema}}.{view} AS SELECT {columns} FROM _{view}"
        )
        is_ours = database.writer.rows(
            f"FROM duckdb_views() WHERE {same_name('database_name', '?')} "
            f"AND {same_name('schema_name', '?')} AND view_name = ? AND contains(sql, ?)",
            [database.catalog, database.name, view, f"FROM _{view};"],
        )
        if not is_ours:
            raise StorageError(
                f"the graph's schema has a table or view of yours named {view}",
                remedy="rename it, or move it to another schema",
            )


def advance(connection: Connection, old: StoredResult, version: int, stamp: int | None) -> bool:
    """Note that a result is now at a version. Return false if another has taken its place."""
    if old.version is not None and old not in stored_results(connection):
        return False
    connection.execute("DELETE FROM {schema}._materialized WHERE kind = ?", [old.kind])
    new = old._replace(version=version, stamp=stamp)
    connection.execute("INSERT INTO {schema}._materialized VALUES (?, ?, ?, ?, ?, ?, ?)", list(new))
    return True


def checksums(connection: Connection, kind: ResultKind) -> list[np.ndarray]:
    """Return the stored rankings' owners, their checksums, and whether each ranking is broken.

    It is broken if it names a vertex that is gone, or if the graph's IDs now have other types.
    """
    owner, owner_side, ranked, ranked_side = LAYOUTS[kind]
    types = [connection.column_type(f"_{kind}", column) for column in (owner, ranked)]
    is_broken = "true"
    if types == [read.id_type(connection, side) for side in (owner_side, ranked_side)]:
        key = as_bytes if "VARCHAR" in types else str
        is_broken = (
            f"{key('vertex')} IN (SELECT {key(owner)} FROM {{schema}}._{kind} "
            f"ANTI JOIN {read.table(connection, SIDES[ranked_side])} "
            f"ON {key(ranked)} = {key('id')})"
        )
    return connection.arrays(f"SELECT *, {is_broken} FROM {{schema}}._{kind}_checksums")


def drop(connection: Connection, kind: ResultKind) -> None:
    """Empty a kind's tables. The events of rings stay, as do their IDs and the verdicts."""
    others = ("_ring_members", "_listed_rings") if kind == "rings" else (f"_{kind}_checksums",)
    for table in (f"_{kind}", *others):
        connection.execute(f"DELETE FROM {{schema}}.{table}")
    connection.execute("DELETE FROM {schema}._materialized WHERE kind = ?", [kind])


def store(
    connection: Connection,
    kind: ResultKind,
    version: int,
    rankings: TableStream,
    checksums: TableStream,
    outdated: np.ndarray | None,
) -> None:
    """Store rankings with their owners' checksums.

    They replace those of the `outdated` IDs. With None they replace the tables, and so their types.
    """
    for table, owner, rows, columns in (
        (f"_{kind}", LAYOUTS[kind].owner, rankings, f"*, {version:d}::BIGINT AS version"),
        (f"_{kind}_checksums", "vertex", checksums, "*"),
    ):
        write = f"CREATE OR REPLACE TABLE {{schema}}.{table} AS"
        if outdated is not None:
            key = as_bytes if is_text(outdated) else str
            connection.execute_on(
                TableStream(id=outdated),
                f"DELETE FROM {{schema}}.{table} "
                f"WHERE {key(owner)} IN (SELECT {key('id')} FROM _bicore_rows)",
            )
            write = f"INSERT INTO {{schema}}.{table}"
        connection.execute_on(rows, f"{write} SELECT {columns} FROM _bicore_rows")
    if outdated is None:
        connection.rebind_views()
