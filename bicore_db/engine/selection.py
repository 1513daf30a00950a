"""Select edges by their time or by a condition, for `Graph.select`."""

import logging

import duckdb

from bicore_db import io
from bicore_db.engine import load
from bicore_db.engine.engine import Engine
from bicore_db.errors import ArgumentError
from bicore_db.storage import read, user_sql
from bicore_db.util.rows import Rows

log = logging.getLogger("bicore_db")

_WHERE_REMEDY = "write one SQL expression on upper, lower, weight and time, such as weight < 0"


def selected_rows(engine: Engine, since: object, until: object, where: object) -> Rows:
    conditions = [
        f"time {comparison} TIMESTAMP '{io.query_time(value, name)}'"
        for name, comparison, value in (("since", ">=", since), ("until", "<", until))
        if value is not None
    ]
    if conditions:
        _check_has_times(engine)
    if not isinstance(where, str | None):
        raise ArgumentError(f"the condition {where!r} is not text", remedy=_WHERE_REMEDY)
    try:
        if where is not None:
            duckdb.SQLExpression(where)  # It refuses anything but exactly one expression.
            conditions.append(f"({where}\n)")  # The line break ends a comment.
        query = user_sql.edges_where(engine.database, conditions)
        with engine.database.reading_source():
            table = engine.sql(query, None).to_arrow_table()
    except duckdb.Error as error:
        cause = str(error).partition("\n")[0].strip()
        raise ArgumentError(f"the condition is not valid: {cause}", remedy=_WHERE_REMEDY) from None
    columns = io.Options.of({role: role for role in table.column_names})
    with io.without_column_notices():
        return io.read(table, columns, threads=engine.threads > 1)


def _check_has_times(engine: Engine) -> None:
    with engine.tables() as connection:
        load_time, share = read.undated_edges(connection)
    if share == 1:
        raise ArgumentError(
            f"the graph has no times: every edge is dated {load_time}, when it was written",
            remedy="load it from a source that has a column of times",
        )
    if share:
        log.warning("most edges have no time of their own, and are dated %s", load_time)


def fill(engine: Engine, rows: Rows) -> None:
    """Load rows that were stored before, and so need none of a source's checks."""
    load.load(
        engine,
        lambda _: rows,
        "last",
        replace=True,
        allow_empty=True,
        executor=None,
        memory_budget=None,
    )
