"""The statements on the tracked pairs' forests."""

from typing import Any

from bicore_db.storage.connection import Connection
from bicore_db.util.arguments import Pair
from bicore_db.util.arrow import TableStream
from bicore_db.util.rows import SIDES

VERTEX_ROW = f"{list(SIDES)}[side + 1] AS side, vertex, significance, community"


def pairs(database: Connection) -> list[tuple[Any, ...]]:
    """Each tracked α and β, and the version at which its rows were written."""
    return database.rows("SELECT alpha, beta, version FROM {schema}._tracked ORDER BY ALL ASC")


def drop(database: Connection, pair: Pair) -> None:
    for table in ("_tracked", "_forest_edges", "_forest_vertices"):
        database.execute(f"DELETE FROM {{schema}}.{table} WHERE alpha = ? AND beta = ?", pair)


def confirm(database: Connection, pair: Pair, version: int) -> None:
    """The pair's rows hold at this version too."""
    update = "UPDATE {schema}._tracked SET version = ? WHERE alpha = ? AND beta = ?"
    database.execute(update, [version, *pair])


def store(
    database: Connection, pair: Pair, version: int, edges: TableStream, vertices: TableStream
) -> None:
    drop(database, pair)
    database.execute("INSERT INTO {schema}._tracked VALUES (?, ?, ?)", [*pair, version])
    for rows, table, columns in (
        (edges, "_forest_edges", "*"),
        (vertices, "_forest_vertices", f"{VERTEX_ROW}, first, stop"),
    ):
        insert = f"INSERT INTO {{schema}}.{table} SELECT ?, ?, {columns} FROM _bicore_rows"
        database.execute_on(rows, insert, pair)


def retype(database: Connection) -> None:
    """Empty the forests, and give them the types that the IDs now have."""
    for statement in (
        "_forest_edges AS SELECT f.* REPLACE (u.id AS upper, l.id AS lower) "
        "FROM {schema}._forest_edges f, {schema}._upper u, {schema}._lower l",
        "_forest_vertices AS SELECT f.* REPLACE (v.vertex AS vertex) "
        "FROM {schema}._forest_vertices f, {schema}.vertices v",
    ):
        database.execute(f"CREATE OR REPLACE TABLE {{schema}}.{statement} LIMIT 0")
