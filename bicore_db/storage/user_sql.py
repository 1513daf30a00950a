"""Run the user's own SQL, where it may not do all that DuckDB would allow."""

import re
from contextlib import suppress

import duckdb
from duckdb import StatementType

from bicore_db.errors import StorageError
from bicore_db.storage.connection import Parameters
from bicore_db.storage.database import Database


def may_write(database: Database, query: str, situation: str) -> bool:
    """Whether a query might write. Raises if it would begin or end a transaction."""
    statements = database.root.extract_statements(query) if isinstance(query, str) else [query]
    kinds = {getattr(statement, "type", None) for statement in statements}
    if StatementType.TRANSACTION in kinds:
        raise StorageError(f"sql cannot begin or end a transaction {situation}")
    writes_in_cte = re.search(r"(?is)\bwith\b.*\b(insert|update|delete|merge)\b", str(query))
    return kinds != {StatementType.SELECT} or bool(writes_in_cte)


def run(database: Database, query: str, params: Parameters) -> duckdb.DuckDBPyRelation:
    """Run a query outside any batch."""
    with database.user_connection() as connection:
        if database.must_guard_user_sql():
            return _run_read_only(database, connection, query, params)
        return connection.sql(query, params=params)


def _run_read_only(
    database: Database, connection: duckdb.DuckDBPyConnection, query: str, params: Parameters
) -> duckdb.DuckDBPyRelation:
    """Keep a query from writing to a database that this process, or its parent, can write to."""
    inherited = database.is_inherited()
    writes = may_write(database, query, "on a graph that only reads")
    if writes and (inherited or (database.borrowed and database.writer.in_user_transaction())):
        database.check_writable()
    if not writes and (database.borrowed or not inherited):
        return connection.sql(query, params=params)
    with suppress(duckdb.TransactionException):
        connection.execute("ROLLBACK")
    connection.execute("BEGIN READ ONLY")
    try:
        return connection.sql(query, params=params)
    finally:
        if not inherited:  # In a forked child it stays open, since a relation can write too.
            connection.execute("COMMIT")
