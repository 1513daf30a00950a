"""The statements that change the graph. The caller holds a transaction.

Our own integers are written into the SQL text, as DuckDB plans a statement twice if it has bound
values. A user's IDs never are.
"""

from datetime import datetime
from itertools import pairwise

import numpy as np

from bicore_db.storage.connection import Connection
from bicore_db.util.arrow import TableStream
from bicore_db.util.rows import SIDES, is_text

# A column is an array, or for a column of lists their bounds and their values end to end.
ColumnData = np.ndarray | tuple[np.ndarray, np.ndarray]

_MAX_INLINE_VALUES = 4_000  # More values than this go to DuckDB faster through Arrow than as text.


def claim_header(connection: Connection) -> None:
    """Touch the header, so that any other writer conflicts with us at once."""
    connection.execute("UPDATE {schema}._header SET claims = claims + 1")


def update_header(connection: Connection, number: int, stamp: int, expected_stamp: int) -> bool:
    """Claim and set the header if it has the expected stamp, and return whether it had.

    DuckDB finds conflicts column by column. With `claims` first, a loser never blocks the winner.
    """
    update = """UPDATE {schema}._header SET claims = claims + 1, version = $1::VARCHAR::BIGINT,
        stamp = $2::VARCHAR::BIGINT WHERE stamp = $3::VARCHAR::BIGINT"""
    return bool(connection.execute_prepared(update, str(number), str(stamp), str(expected_stamp)))


def clear_tables(connection: Connection, id_types: dict[str, str | None]) -> None:
    """Remove all rows of these tables, and give each one's `id` column a type unless that is None.

    Replacing a table frees its blocks, which DELETE does not, but it drops the user's triggers.
    """
    must_keep_tables = has_dependents(connection)
    for name, id_type in id_types.items():
        table = "{schema}._" + name
        if must_keep_tables:
            if id_type and connection.column_type(f"_{name}", "id") != id_type:
                connection.execute(f"ALTER TABLE {table} ALTER id TYPE {id_type} USING NULL")
            connection.execute(f"DELETE FROM {table}")
        else:
            columns = f"* REPLACE (NULL::{id_type} AS id)" if id_type else "*"
            connection.execute(
                f"CREATE OR REPLACE TABLE {table} AS SELECT {columns} FROM {table} LIMIT 0"
            )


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


def delete_vertices(connection: Connection, side: int, keys: np.ndarray) -> None:
    delete = f"DELETE FROM {{schema}}._{SIDES[side]}"
    if len(keys) <= 4:  # DuckDB turns a longer list into a join anyway, and parses it slowly.
        connection.execute(f"{delete} WHERE key IN ({', '.join(map(str, keys.tolist()))})")
    elif len(keys) <= _MAX_INLINE_VALUES:
        connection.execute(f"{delete} USING unnest('{keys.tolist()}'::INT[]) r(k) WHERE key = k")
    else:
        connection.execute_on(TableStream(key=keys), f"{delete} WHERE key IN (FROM _bicore_rows)")


def delete_edges(connection: Connection, upper: np.ndarray, lower: np.ndarray) -> None:
    delete = "DELETE FROM {schema}._edges e"
    if len(upper) == 1:
        connection.execute(f"{delete} WHERE upper = {upper[0]:d} AND lower = {lower[0]:d}")
    else:
        matching = "USING _bicore_rows r WHERE e.upper = r.upper AND e.lower = r.lower"
        connection.execute_on(TableStream(upper=upper, lower=lower), f"{delete} {matching}")


def forget_removals(connection: Connection, before: datetime = datetime.max) -> None:
    connection.execute("DELETE FROM {schema}._removals WHERE moment < 4 * epoch_us(?)", [before])


def append(connection: Connection, table: str, rows: TableStream) -> None:
    """Add many rows to one of the graph's tables."""
    connection.execute_on(rows, f"INSERT INTO {{schema}}._{table} FROM _bicore_rows")
    del rows.table  # DuckDB holds on to the stream until the transaction ends.


def insert(connection: Connection, table: str, **columns: ColumnData) -> None:
    """Add any number of rows to `upper`, `lower` or `edges`, by the faster way for that number."""
    values = sum(len(data[1] if isinstance(data, tuple) else data) for data in columns.values())
    if values > _MAX_INLINE_VALUES:
        append(connection, table, TableStream(**columns))
        return
    parsers, texts = zip(*map(_as_one_text, columns.values()), strict=True)
    cells = ", ".join(parser.format(f"${n}::VARCHAR") for n, parser in enumerate(parsers, 1))
    connection.execute_prepared(f"INSERT INTO {{schema}}._{table} SELECT {cells}", *texts)


def _as_one_text(column: ColumnData) -> tuple[str, str]:
    """Return SQL that parses a column from one text, and that text.

    DuckDB parses text faster than it converts a Python list.
    """
    if isinstance(column, tuple):
        bounds, values = (part.tolist() for part in column)
        return "unnest({}::INT[][])", str([values[first:stop] for first, stop in pairwise(bounds)])
    if is_text(column):
        hexadecimal = ",".join(text.encode().hex() for text in column)
        return "decode(unhex(unnest(string_split({}, ','))))", hexadecimal
    if column.dtype.kind == "M":
        return "make_timestamp(unnest({}::BIGINT[]))", str(column.view(np.int64).tolist())
    kind = "DOUBLE" if column.dtype.kind == "f" else "BIGINT"
    return f"unnest({{}}::{kind}[])", str(column.tolist())
