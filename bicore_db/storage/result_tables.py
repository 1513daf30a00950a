"""The statements on stored results: rankings, the checksums beside them, and their options."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bicore_db.errors import StorageError
from bicore_db.storage import read
from bicore_db.storage.connection import Connection, as_bytes
from bicore_db.storage.database import Database
from bicore_db.types import ResultKind
from bicore_db.util.arrow import TableStream
from bicore_db.util.rows import SIDES, is_text

if TYPE_CHECKING:
    import pyarrow as pa

_FIRST_FORMAT = 5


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
    version: int = 0  # With the stamp, this is the version that it was last refreshed at.
    stamp: int = 0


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
    return connection.value("SELECT max(format) FROM {schema}._bicore_migrations") >= _FIRST_FORMAT


def stored_results(connection: Connection) -> list[StoredResult]:
    if not exist(connection):
        return []
    rows = connection.rows("FROM {schema}._materialized ORDER BY kind ASC")
    return list(map(StoredResult._make, rows))


def ensure_views(database: Database, kind: ResultKind) -> None:
    """Create a kind's missing views, and raise if something of the user's has the name of one."""
    for view in VIEWS[kind]:
        columns = "* EXCLUDE (has_appeared)" if view == "rings" else "*"
        database.writer.execute(
            f"CREATE VIEW IF NOT EXISTS {{schema}}.{view} AS SELECT {columns} FROM _{view}"
        )
        is_ours = database.writer.rows(
            "FROM duckdb_views() WHERE database_name = ? AND lower(schema_name) = lower(?) "
            "AND view_name = ? AND contains(sql, ?)",
            [database.catalog, database.name, view, f"FROM _{view};"],
        )
        if not is_ours:
            raise StorageError(
                f"the graph's schema has a table or view of yours named {view}",
                remedy="rename it, or move it to another schema",
            )


def _exact(expression: str, id_type: str) -> str:
    return as_bytes(expression) if id_type == "VARCHAR" else expression


def has_current_types(connection: Connection, kind: ResultKind) -> bool:
    """Whether the stored IDs have the types of the graph's, which a change or a load can alter."""
    layout = LAYOUTS[kind]
    sides = layout.owner_side, layout.ranked_side
    current = [read.id_type(connection, side) for side in sides]
    stored = [connection.column_type(f"_{kind}", name) for name in (layout.owner, layout.ranked)]
    return stored == current


def checksums(connection: Connection, kind: ResultKind) -> list[np.ndarray]:
    """Return the IDs of the vertices whose rankings are stored, and their checksums."""
    return connection.arrays(f"FROM {{schema}}._{kind}_checksums")


def ranking_absent_vertices(connection: Connection, kind: ResultKind) -> np.ndarray:
    """Return the IDs of those whose stored rankings name a vertex that the graph no longer has."""
    layout = LAYOUTS[kind]
    id_type = connection.column_type(f"_{kind}", layout.ranked)
    return connection.arrays(
        f"SELECT r.{layout.owner} FROM {{schema}}._{kind} r "
        f"ANTI JOIN {{schema}}._{SIDES[layout.ranked_side]} v "
        f"ON {_exact(f'r.{layout.ranked}', id_type)} = {_exact('v.id', id_type)}"
    )[0]


def drop(connection: Connection, kind: ResultKind) -> None:
    """Empty a kind's tables. The events of rings stay, as a record."""
    for table in (f"_{kind}", "_ring_members" if kind == "rings" else f"_{kind}_checksums"):
        connection.execute(f"DELETE FROM {{schema}}.{table}")
    connection.execute("DELETE FROM {schema}._materialized WHERE kind = ?", [kind])


def store(
    connection: Connection,
    kind: ResultKind,
    version: int,
    rankings: "pa.Table",
    checksums: TableStream,
    outdated: np.ndarray | None,
) -> None:
    """Store rankings with their owners' checksums.

    They replace those of the `outdated` IDs. With None they replace the tables, and so their types.
    """
    for table, owner, rows, columns in (
        (
            f"_{kind}",
            LAYOUTS[kind].owner,
            TableStream.from_table(rankings),
            f"*, {version:d}::BIGINT AS version",
        ),
        (f"_{kind}_checksums", "vertex", checksums, "*"),
    ):
        table = "{schema}." + table
        write = f"CREATE OR REPLACE TABLE {table} AS"
        if outdated is not None:
            _delete(connection, table, owner, outdated)
            write = f"INSERT INTO {table}"
        connection.execute_on(rows, f"{write} SELECT {columns} FROM _bicore_rows")


def note_stored(connection: Connection, result: StoredResult) -> None:
    connection.execute("DELETE FROM {schema}._materialized WHERE kind = ?", [result.kind])
    connection.execute("INSERT INTO {schema}._materialized VALUES (?, ?, ?, ?, ?)", list(result))


def _delete(connection: Connection, table: str, column: str, ids: np.ndarray) -> None:
    id_type = "VARCHAR" if is_text(ids) else "BIGINT"
    connection.execute_on(
        TableStream(id=ids),
        f"DELETE FROM {table} WHERE {_exact(column, id_type)} "
        f"IN (SELECT {_exact('id', id_type)} FROM _bicore_rows)",
    )
