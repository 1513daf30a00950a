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
    if not database.must_guard_user_sql():
        with database.user_connection() as connection:
            return connection.sql(query, params=params)
    # This process, or its parent, can write to the database, but this graph may not.
    writes = may_write(database, query, "on a graph that only reads")
    inherited = database.is_inherited()
    # A statement that is no query may set up the session, as with a temporary table.
    with database.user_connection(keep=writes) as connection:
        if writes and (inherited or (database.borrowed and database.writer.in_user_transaction())):
            database.check_writable()
        if database.borrowed and not writes:
            return connection.sql(query, params=params)
        with suppress(duckdb.TransactionException):
            connection.execute("ROLLBACK" if inherited else "COMMIT")
        connection.execute("BEGIN READ ONLY")
        try:
            return connection.sql(query, params=params)
        finally:
            # A relation runs only when it is read, and can write too. So on a connection of ours,
            # a new transaction waits for it.
            connection.execute("COMMIT" if database.borrowed else "COMMIT; BEGIN READ ONLY")
