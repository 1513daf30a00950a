"""Run the user's own SQL, where it may not do all that DuckDB would allow."""

import re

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
    is_suspect = database.must_guard_user_sql() and may_write(
        database, query, "on a graph that only reads"
    )
    if is_suspect and database.is_inherited():
        database.check_writable()
    with database.user_connection(sets_up=is_suspect) as connection:
        if not (is_suspect and database.borrowed):
            return connection.sql(query, params=params)
        if database.writer.in_user_transaction():
            database.check_writable()
        connection.execute("BEGIN READ ONLY")
        try:
            return connection.sql(query, params=params)
        finally:
            connection.execute("COMMIT")
