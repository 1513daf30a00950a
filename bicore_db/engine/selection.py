"""Select edges by their time or by a condition, for `Graph.select`."""

from typing import TYPE_CHECKING

import duckdb

from bicore_db import io
from bicore_db.engine.engine import Engine
from bicore_db.errors import ArgumentError, raise_if_interrupt
from bicore_db.storage import read, settings
from bicore_db.storage.connection import Connection, translate_duckdb_errors
from bicore_db.util import arrow, moments
from bicore_db.util.rows import Rows

if TYPE_CHECKING:
    import pyarrow as pa

_WHERE_REMEDY = "write one SQL expression on upper, lower, weight and time, such as weight < 0"


def selected_rows(engine: Engine, since: object, until: object, where: object) -> Rows:
    if not isinstance(where, str | None):
        raise ArgumentError(f"the condition {where!r} is not text", remedy=_WHERE_REMEDY)
    conditions = [
        f"time {comparison} TIMESTAMP '{io.query_time(value, name)}'"
        for name, comparison, value in (("since", ">=", since), ("until", "<", until))
        if value is not None
    ]
    with engine.tables() as connection, translate_duckdb_errors():
        if conditions and read.has_edges(connection) and not read.has_times(connection):
            raise ArgumentError(
                "the graph has no times",
                remedy="load it from a source that has a column of times",
            )
        query = f"FROM ({read.edges_by_id(connection)}) edges"
        if conditions:
            query += f" WHERE _moment & 3 != {moments.LOADED} AND {' AND '.join(conditions)}"
        if where is None:
            table = connection.raw.sql(query).to_arrow_table()
    if where is not None:
        table = _rows_where(engine, query, where)
    columns = io.Options.of({role: role for role in ("upper", "lower", "weight")} | {"time": False})
    with io.without_column_notices():
        rows = io.read(table, columns, threads=engine.threads > 1)
    return rows._replace(time=arrow.as_numpy(table["_moment"].combine_chunks()))


def _rows_where(engine: Engine, query: str, where: str) -> "pa.Table":
    """Run the condition as the user's own SQL, but in UTC, which is the zone of `time`."""
    database = engine.database
    with database.user_connection() as raw:
        session = database.writer if engine.own_transaction else Connection(raw, "")
    with database.reading_source(), settings.pinned(session, "TimeZone"), translate_duckdb_errors():
        try:
            duckdb.SQLExpression(where)  # It refuses anything but exactly one expression.
            # The line break ends a comment.
            return engine.sql(f"FROM ({query}) edges WHERE ({where}\n)", None).to_arrow_table()
        except (duckdb.ProgrammingError, duckdb.DataError) as error:
            raise_if_interrupt(error)
            cause = str(error).partition("\n")[0].strip()
            raise ArgumentError(
                f"the condition is not valid: {cause}", remedy=_WHERE_REMEDY
            ) from None
