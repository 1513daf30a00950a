"""Run the user's own SQL, where it may not do all that DuckDB would let it."""

import re
from contextlib import suppress
from typing import Any

import duckdb
from duckdb import StatementType

from bicore_db.errors import StorageError
from bicore_db.storage.database import Database


def may_write(database: Database, query: Any, where: str) -> bool:
    """It raises at a statement that would end our transaction."""
    found = database.root.extract_statements(query) if isinstance(query, str) else [query]
    kinds = {getattr(statement, "type", None) for statement in found}
    if StatementType.TRANSACTION in kinds:
        raise StorageError(f"sql cannot begin or end a transaction {where}")
    hidden = re.search(r"(?is)\bwith\b.*\b(insert|update|delete|merge)\b", str(query))
    return kinds != {StatementType.SELECT} or bool(hidden)


def read_only(database: Database, query: Any, params: Any) -> duckdb.DuckDBPyRelation:
    """On a database that this process, or its parent, has open for writing."""
    connection, inherited = database.for_user(), database.inherited
    writes = may_write(database, query, "on a graph that only reads")
    if writes and (inherited or database.in_users_transaction()):
        database.check_writable()
    if not writes and (database.borrowed or not inherited):
        return connection.sql(query, params=params)
    with suppress(duckdb.TransactionException):
        connection.execute("ROLLBACK")
    connection.execute("BEGIN READ ONLY")
    try:
        return connection.sql(query, params=params)
    finally:
        if not inherited:  # there it stays open, as a relation can write too
            connection.execute("COMMIT")
