"""The statements that change the graph. The caller holds a transaction.

Our own integers stand in the text, as a statement with bound values is planned twice.
"""

from datetime import datetime
from itertools import pairwise
from typing import Any

import numpy as np

from bicore_db.base.arrow import Stream
from bicore_db.base.rows import SIDES
from bicore_db.storage.link import Link

_FEW = 600  # values; to bind more would take longer than to hand them over through Arrow


def claim(database: Link) -> None:
    """Touch the header, so that any other writer conflicts with us at once."""
    database.execute("UPDATE {schema}._header SET claims = claims + 1")


def header(database: Link, version: int, stamp: int, was: int) -> bool:
    """Whether the stamp `was` the one expected. If so, this claims the header too.

    DuckDB finds conflicts column by column. With `claims` first, a loser never blocks the winner.
    """
    values = f"claims = claims + 1, version = {version:d}, stamp = {stamp:d}"
    return bool(database.row(f"UPDATE {{schema}}._header SET {values} WHERE stamp = {was:d}")[0])


def empty(database: Link, texts: list[bool]) -> None:
    """Remove all rows, and type each side's IDs as text or not.

    To replace a table frees its blocks, as DELETE does not, but drops its triggers.
    """
    types, kept = ["VARCHAR" if text else "BIGINT" for text in texts], has_dependents(database)
    for name, id_type in (*zip(SIDES, types, strict=True), ("edges", None)):
        table = "{schema}._" + name
        if not kept:
            columns = f"* REPLACE (NULL::{id_type} AS id)" if id_type else "*"
            database.execute(
                f"CREATE OR REPLACE TABLE {table} AS SELECT {columns} FROM {table} LIMIT 0"
            )
            continue
        if id_type and database.rows(f"DESCRIBE {table}")[1][1] != id_type:
            database.execute(f"ALTER TABLE {table} ALTER id TYPE {id_type} USING NULL")
        database.execute(f"DELETE FROM {table}")


def append(database: Link, table: str, rows: Stream, time: datetime | None = None) -> None:
    """Many rows of `upper`, `lower` or `edges`. Edges all get this `time`, or have their own."""
    columns, values = ("*, ?::TIMESTAMP", [time]) if time else ("*", None)
    insert = f"INSERT INTO {{schema}}._{table} SELECT {columns} FROM _bicore_rows"
    database.execute_on(rows, insert, values)
    del rows.table  # DuckDB holds on to the stream until the transaction ends


def has_dependents(database: Link) -> bool:
    """Whether a trigger or an index of the user's needs a private table of a graph."""
    users = "SELECT trigger_oid FROM duckdb_triggers() UNION SELECT index_oid FROM duckdb_indexes()"
    ask = f"""FROM duckdb_dependencies() JOIN duckdb_tables() ON objid = table_oid
        WHERE table_name IN ('_edges', '_upper', '_lower') AND refobjid IN ({users})"""
    return bool(database.rows(users) and database.rows(ask))


def turn_to_text(database: Link, side: int) -> None:
    for table, column in (
        (f"_{SIDES[side]}", "id"),
        ("_forest_edges", SIDES[side]),
        ("_forest_vertices", "vertex"),
    ):
        database.execute(f"ALTER TABLE {{schema}}.{table} ALTER {column} TYPE VARCHAR")


def delete_vertices(database: Link, side: int, keys: np.ndarray) -> None:
    delete = f"DELETE FROM {{schema}}._{SIDES[side]} WHERE key IN "
    if len(keys) <= 4:  # DuckDB joins on a longer list anyway, and parses it slowly
        database.execute(f"{delete}({', '.join(map(str, keys.tolist()))})")
    elif len(keys) <= 16 * _FEW:
        database.execute(f"{delete}(SELECT unnest('{keys.tolist()}'::INT[]))")
    else:
        database.execute_on(Stream(key=keys), delete + "(FROM _bicore_rows)")


def delete_edges(database: Link, upper: np.ndarray, lower: np.ndarray, dated: bool) -> list[Any]:
    """If they are to be `dated`, gives their ends and times."""
    delete = "DELETE FROM {schema}._edges e "
    given = " RETURNING e.upper, e.lower, e.time" * dated
    run = database.arrays if dated else database.rows
    if len(upper) == 1:
        return run(f"{delete}WHERE upper = {upper[0]:d} AND lower = {lower[0]:d}{given}")
    with database.given(Stream(upper=upper, lower=lower)):
        return run(
            f"{delete}USING _bicore_rows r WHERE e.upper = r.upper AND e.lower = r.lower{given}"
        )


def insert(database: Link, table: str, **columns: Any) -> None:
    """Rows of `upper`, `lower` or `edges`, as `Stream` takes them."""
    if sum(len(c[1]) // 16 if isinstance(c, tuple) else len(c) for c in columns.values()) > _FEW:
        return append(database, table, Stream(**columns))
    marks = ", ".join(f"unnest(?{'::INT[][]' * isinstance(c, tuple)})" for c in columns.values())
    insert = f"INSERT INTO {{schema}}._{table} SELECT {marks}"
    database.execute(insert, list(map(_bound, columns.values())))


def _bound(column: Any) -> Any:
    """Lists go as text, which DuckDB reads many times faster than it converts Python's."""
    if not isinstance(column, tuple):
        return column.tolist()
    bounds, values = (part.tolist() for part in column)
    return str([values[first:stop] for first, stop in pairwise(bounds)])
