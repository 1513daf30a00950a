"""The statements that change the graph. The caller holds a transaction."""

from collections.abc import Iterable
from datetime import datetime

from bicore_db.base.arrow import Stream
from bicore_db.base.rows import SIDES
from bicore_db.storage.database import Database


def claim(database: Database) -> None:
    """Touch the header, so that any other writer conflicts with us at once."""
    database.execute("UPDATE {schema}._header SET claims = claims + 1")


def header(database: Database, version: int, stamp: int) -> None:
    database.execute("UPDATE {schema}._header SET version = ?, stamp = ?", [version, stamp])


def all_vertices(database: Database, side: int, text: bool, parts: Iterable[Stream]) -> None:
    table = f"_{SIDES[side]}"
    _renew(database, table, f"* REPLACE (NULL::{'VARCHAR' if text else 'BIGINT'} AS id)")
    for rows in parts:
        database.execute_on(rows, f"INSERT INTO {{schema}}.{table} FROM _bicore_rows")


def all_edges(database: Database, parts: Iterable[Stream], time: datetime | None) -> None:
    """They all get this `time`, or else have their own."""
    _renew(database, "_edges", "*")
    columns, values = ("*, ?::TIMESTAMP", [time]) if time else ("*", None)
    for rows in parts:
        insert = f"INSERT INTO {{schema}}._edges SELECT {columns} FROM _bicore_rows"
        database.execute_on(rows, insert, values)


def _renew(database: Database, table: str, columns: str) -> None:
    """Empty a table. Unlike DELETE, this frees its blocks."""
    table = "{schema}." + table
    database.execute(f"CREATE OR REPLACE TABLE {table} AS SELECT {columns} FROM {table} LIMIT 0")


def turn_to_text(database: Database, side: int) -> None:
    for table, column in (
        (f"_{SIDES[side]}", "id"),
        ("_forest_edges", SIDES[side]),
        ("_forest_vertices", "vertex"),
    ):
        database.execute(f"ALTER TABLE {{schema}}.{table} ALTER {column} TYPE VARCHAR")


def changed_vertices(database: Database, side: int, rows: Stream) -> None:
    """A vertex whose core number is 0 goes."""
    database.execute_on(
        rows,
        f"DELETE FROM {{schema}}._{SIDES[side]} WHERE key IN (SELECT key FROM _bicore_rows);"
        f"INSERT INTO {{schema}}._{SIDES[side]} FROM _bicore_rows WHERE core_number > 0",
    )


def changed_edges(database: Database, rows: Stream, any_existed: bool, any_exist: bool) -> None:
    """An edge whose weight is NaN goes."""
    delete = """DELETE FROM {schema}._edges e USING _bicore_rows r
        WHERE e.upper = r.upper AND e.lower = r.lower;"""
    insert = "INSERT INTO {schema}._edges FROM _bicore_rows WHERE NOT isnan(weight);"
    database.execute_on(rows, delete * any_existed + insert * any_exist)
