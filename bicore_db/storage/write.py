"""The statements that change the graph's tables. The caller holds a transaction."""

from datetime import datetime

import numpy as np

from bicore_db.storage.connection import Connection
from bicore_db.util.arrow import ColumnValues, TableStream
from bicore_db.util.rows import SIDES


def append(connection: Connection, table: str, **columns: ColumnValues) -> None:
    rows = TableStream(**columns)
    connection.execute_on(rows, f"INSERT INTO {{schema}}._{table} FROM _bicore_rows")
    del rows.table  # DuckDB holds on to the stream until the transaction ends.


def delete(connection: Connection, table: str, **columns: np.ndarray) -> None:
    """Delete the rows that have these values."""
    matches = " AND ".join(f"t.{name} = r.{name}" for name in columns)
    statement = f"DELETE FROM {{schema}}._{table} t USING _bicore_rows r WHERE {matches}"
    connection.execute_on(TableStream(**columns), statement)


def clear_tables(connection: Connection, id_types: dict[str, str | None]) -> None:
    """Remove all rows of these tables, and give each one's `id` column a type unless that is None.

    Replacing a table frees its blocks, which DELETE does not, but it drops the user's triggers.
    """
    must_keep_tables = has_dependents(connection)
    for name, id_type in id_types.items():
        table = "{schema}._" + name
        is_retyped = id_type and connection.column_type(f"_{name}", "id") != id_type
        if must_keep_tables:
            if is_retyped:
                connection.execute(f"ALTER TABLE {table} ALTER id TYPE {id_type} USING NULL")
            connection.execute(f"DELETE FROM {table}")
        else:
            columns = f"* REPLACE (NULL::{id_type} AS id)" if id_type else "*"
            connection.execute(
                f"CREATE OR REPLACE TABLE {table} AS SELECT {columns} FROM {table} LIMIT 0"
            )
        if is_retyped:
            connection.rebind_views()


def has_dependents(connection: Connection) -> bool:
    """Whether the user has put a trigger or an index on a graph's private tables."""
    dependents = (
        "SELECT trigger_oid FROM duckdb_triggers() UNION SELECT index_oid FROM duckdb_indexes()"
    )
    on_our_tables = f"""FROM duckdb_dependencies() JOIN duckdb_tables() ON objid = table_oid
        WHERE table_name IN ('_edges', '_upper', '_lower') AND refobjid IN ({dependents})"""
    return bool(connection.rows(dependents) and connection.rows(on_our_tables))


def convert_ids_to_text(connection: Connection, side: int) -> None:
    for table, column in (
        (f"_{SIDES[side]}", "id"),
        ("_forest_edges", SIDES[side]),
        ("_forest_vertices", "vertex"),
    ):
        connection.execute(f"ALTER TABLE {{schema}}.{table} ALTER {column} TYPE VARCHAR")
    connection.rebind_views()


def remember_removals(connection: Connection, moments: dict[int, int]) -> None:
    columns = (f"unnest('{list(values)}'::BIGINT[])" for values in (moments, moments.values()))
    connection.execute(f"INSERT INTO {{schema}}._removals SELECT {', '.join(columns)}")


def forget_removals(connection: Connection, before: datetime = datetime.max) -> None:
    connection.execute("DELETE FROM {schema}._removals WHERE moment < 4 * epoch_us(?)", [before])
