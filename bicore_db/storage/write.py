"""The statements that change the graph. The caller holds a transaction.

Our own integers stand in the text, as a statement with bound values is planned twice.
"""

from datetime import datetime
from itertools import pairwise
from typing import Any

import numpy as np

from bicore_db.storage.connection import Connection
from bicore_db.util.arrow import TableStream
from bicore_db.util.rows import SIDES, is_text

_FEW = 4_000  # numbers; to spell more would take longer than to hand them over through Arrow


def claim(database: Connection) -> None:
    """Touch the header, so that any other writer conflicts with us at once."""
    database.execute("UPDATE {schema}._header SET claims = claims + 1")


def header(database: Connection, version: int, stamp: int, was: int) -> bool:
    """Whether the stamp `was` the one expected. If so, this claims the header too.

    DuckDB finds conflicts column by column. With `claims` first, a loser never blocks the winner.
    """
    update = """UPDATE {schema}._header SET claims = claims + 1, version = $1::VARCHAR::BIGINT,
        stamp = $2::VARCHAR::BIGINT WHERE stamp = $3::VARCHAR::BIGINT"""
    return bool(database.repeated(update, str(version), str(stamp), str(was)))


def empty(database: Connection, texts: dict[str, bool | None]) -> None:
    """Remove all rows of these tables, and type their IDs as text or not, unless that is None.

    To replace a table frees its blocks, as DELETE does not, but drops its triggers.
    """
    kept = has_dependents(database)
    for name, text in texts.items():
        table, id_type = "{schema}._" + name, {True: "VARCHAR", False: "BIGINT", None: ""}[text]
        if not kept:
            columns = f"* REPLACE (NULL::{id_type} AS id)" if id_type else "*"
            database.execute(
                f"CREATE OR REPLACE TABLE {table} AS SELECT {columns} FROM {table} LIMIT 0"
            )
            continue
        if id_type and database.rows(f"DESCRIBE {table}")[1][1] != id_type:
            database.execute(f"ALTER TABLE {table} ALTER id TYPE {id_type} USING NULL")
        database.execute(f"DELETE FROM {table}")


def append(
    database: Connection, table: str, rows: TableStream, time: datetime | None = None
) -> None:
    """Many rows of `upper`, `lower` or `edges`. Edges all get this `time`, or have their own."""
    columns, values = ("*, ?::TIMESTAMP", [time]) if time else ("*", None)
    insert = f"INSERT INTO {{schema}}._{table} SELECT {columns} FROM _bicore_rows"
    database.execute_on(rows, insert, values)
    del rows.table  # DuckDB holds on to the stream until the transaction ends


def has_dependents(database: Connection) -> bool:
    """Whether a trigger or an index of the user's needs a private table of a graph."""
    users = "SELECT trigger_oid FROM duckdb_triggers() UNION SELECT index_oid FROM duckdb_indexes()"
    ask = f"""FROM duckdb_dependencies() JOIN duckdb_tables() ON objid = table_oid
        WHERE table_name IN ('_edges', '_upper', '_lower') AND refobjid IN ({users})"""
    return bool(database.rows(users) and database.rows(ask))


def turn_to_text(database: Connection, side: int) -> None:
    for table, column in (
        (f"_{SIDES[side]}", "id"),
        ("_forest_edges", SIDES[side]),
        ("_forest_vertices", "vertex"),
    ):
        database.execute(f"ALTER TABLE {{schema}}.{table} ALTER {column} TYPE VARCHAR")


def delete_vertices(database: Connection, side: int, keys: np.ndarray) -> None:
    delete = f"DELETE FROM {{schema}}._{SIDES[side]}"
    if len(keys) <= 4:  # DuckDB joins on a longer list anyway, and parses it slowly
        database.execute(f"{delete} WHERE key IN ({', '.join(map(str, keys.tolist()))})")
    elif len(keys) <= _FEW:
        database.execute(f"{delete} USING unnest('{keys.tolist()}'::INT[]) r(k) WHERE key = k")
    else:
        database.execute_on(TableStream(key=keys), f"{delete} WHERE key IN (FROM _bicore_rows)")


def delete_edges(
    database: Connection, upper: np.ndarray, lower: np.ndarray, dated: bool
) -> list[Any]:
    """If they are to be `dated`, gives their ends and times."""
    delete = "DELETE FROM {schema}._edges e "
    given = " RETURNING e.upper, e.lower, e.time" * dated
    run = database.arrays if dated else database.rows
    if len(upper) == 1:
        return run(f"{delete}WHERE upper = {upper[0]:d} AND lower = {lower[0]:d}{given}")
    with database.given(TableStream(upper=upper, lower=lower)):
        return run(
            f"{delete}USING _bicore_rows r WHERE e.upper = r.upper AND e.lower = r.lower{given}"
        )


def insert(database: Connection, table: str, **columns: Any) -> None:
    """Rows of `upper`, `lower` or `edges`, as `TableStream` takes them."""
    if sum(len(c[1] if isinstance(c, tuple) else c) for c in columns.values()) > _FEW:
        return append(database, table, TableStream(**columns))
    readings, texts = zip(*map(_spelled, columns.values()), strict=True)
    cells = ", ".join(how.format(f"${n}::VARCHAR") for n, how in enumerate(readings, 1))
    database.repeated(f"INSERT INTO {{schema}}._{table} SELECT {cells}", *texts)


def _spelled(column: Any) -> tuple[str, str]:
    """A column as one text, which DuckDB reads faster than it converts a list, and how it does."""
    if isinstance(column, tuple):
        bounds, values = (part.tolist() for part in column)
        return "unnest({}::INT[][])", str([values[first:stop] for first, stop in pairwise(bounds)])
    if is_text(column):
        letters = ",".join(text.encode().hex() for text in column)
        return "decode(unhex(unnest(string_split({}, ','))))", letters
    if column.dtype.kind == "M":
        return "make_timestamp(unnest({}::BIGINT[]))", str(column.view(np.int64).tolist())
    kind = "DOUBLE" if column.dtype.kind == "f" else "BIGINT"
    return f"unnest({{}}::{kind}[])", str(column.tolist())
