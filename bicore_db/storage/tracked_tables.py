"""The statements on the tables that hold the significant communities of the tracked pairs."""

from bicore_db.storage.connection import Connection
from bicore_db.util.arguments import Pair
from bicore_db.util.arrow import TableStream
from bicore_db.util.rows import SIDES

VERTEX_COLUMNS = f"{list(SIDES)}[side + 1] AS side, vertex, significance, community"


def versions(connection: Connection) -> dict[Pair, int]:
    """Return each tracked pair, with the version at which its rows were last right."""
    rows = connection.rows("SELECT alpha, beta, version FROM {schema}._tracked ORDER BY ALL ASC")
    return {(alpha, beta): version for alpha, beta, version in rows}


def drop(connection: Connection, pair: Pair) -> None:
    for table in ("_tracked", "_forest_edges", "_forest_vertices"):
        connection.execute(f"DELETE FROM {{schema}}.{table} WHERE alpha = ? AND beta = ?", pair)


def confirm(connection: Connection, pair: Pair, version: int) -> None:
    """Record that the pair's rows are right at this version too."""
    update = "UPDATE {schema}._tracked SET version = ? WHERE alpha = ? AND beta = ?"
    connection.execute(update, [version, *pair])


def store(
    connection: Connection, pair: Pair, version: int, edges: TableStream, vertices: TableStream
) -> None:
    drop(connection, pair)
    connection.execute("INSERT INTO {schema}._tracked VALUES (?, ?, ?)", [*pair, version])
    for rows, table, columns in (
        (edges, "_forest_edges", "*"),
        (vertices, "_forest_vertices", f"{VERTEX_COLUMNS}, first, stop"),
    ):
        insert = f"INSERT INTO {{schema}}.{table} SELECT ?, ?, {columns} FROM _bicore_rows"
        connection.execute_on(rows, insert, pair)


def clear_and_retype(connection: Connection) -> None:
    """Empty the tables, and give their ID columns the types that the graph's IDs now have."""
    for definition in (
        "_forest_edges AS SELECT f.* REPLACE (u.id AS upper, l.id AS lower) "
        "FROM {schema}._forest_edges f, {schema}._upper u, {schema}._lower l",
        "_forest_vertices AS SELECT f.* REPLACE (v.vertex AS vertex) "
        "FROM {schema}._forest_vertices f, {schema}.vertices v",
    ):
        connection.execute(f"CREATE OR REPLACE TABLE {{schema}}.{definition} LIMIT 0")
