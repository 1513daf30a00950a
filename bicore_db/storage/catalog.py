"""List what a database holds, and tell which of it is the user's."""

import functools
from contextlib import closing
from typing import NamedTuple

import duckdb

from bicore_db.storage import schema
from bicore_db.storage.connection import Connection, quote_identifier, same_name
from bicore_db.storage.database import Database

# For each kind of entry, the SQL for its name, definition and comment. A sequence's position moves
# outside any transaction, so it is no part of the definition.
_KINDS = {
    "schema": "schema_name, coalesce(parent_schema, ''), NULL FROM duckdb_schemas() "
    "WHERE NOT internal",
    "table": "table_name, (sql, tags), comment FROM duckdb_tables() WHERE true",
    "view": "view_name, (sql, tags), comment FROM duckdb_views() WHERE NOT internal",
    "column": "table_name || '.' || column_name, '', comment FROM duckdb_columns() "
    "WHERE (comment > '' OR table_oid IN (SELECT table_oid FROM duckdb_tables()))",
    "index": "index_name, (sql, tags), comment FROM duckdb_indexes() WHERE true",
    "sequence": "sequence_name, (min_value, max_value, increment_by, cycle, tags), comment "
    "FROM duckdb_sequences() WHERE true",
    "type": "type_name, (logical_type, labels), comment FROM duckdb_types() WHERE NOT internal",
    "macro": "function_name, (parameters, parameter_types, macro_definition, tags), comment "
    "FROM duckdb_functions() WHERE NOT internal",
    "trigger": "trigger_name, sql, NULL FROM duckdb_triggers() WHERE true",
}


class Entry(NamedTuple):
    """A table, a view, a macro or anything else that a catalog lists."""

    kind: str
    schema: str
    name: str
    definition: str
    comment: str | None

    def __str__(self) -> str:
        path = self.name if self.kind == "schema" else f"{self.schema}.{self.name}"
        return f"the {self.kind} {path}"


def entries(connection: duckdb.DuckDBPyConnection, catalog: str) -> list[Entry]:
    in_catalog = same_name("database_name", "?")
    return [
        Entry(kind, schema_name, name, str(definition), comment)
        for kind, listing in _KINDS.items()
        for schema_name, name, definition, comment in connection.execute(
            f"SELECT schema_name, {listing} AND {in_catalog}", [catalog]
        ).fetchall()
    ]


def users_entries(connection: Connection, database: Database) -> list[Entry]:
    """Return the entries that a database with this graph alone would not have."""
    own = _own_entries(stored_name(connection, database))
    found = entries(connection.raw, database.catalog)
    return [entry for entry in found if _essence(entry) not in own]


@functools.cache
def _own_entries(name: str) -> set[Entry]:
    with closing(duckdb.connect()) as fresh:
        fresh.execute(schema.script(0, f"memory.{quote_identifier(name)}", name, 0))
        return set(map(_essence, entries(fresh, "memory")))


def _essence(entry: Entry) -> Entry:
    """Leave out what differs between two graphs that the user has added nothing to."""
    if entry.kind in ("table", "macro"):  # The IDs have other types, or the name another spelling.
        entry = entry._replace(definition="")
    if entry.name in ("_token", "_header"):  # A copy of the graph alone has its fingerprint there.
        entry = entry._replace(definition="", comment=None)
    return entry


def stored_name(connection: Connection, database: Database) -> str:
    """Return the graph's name in the letter case in which it was created."""
    return connection.value(
        "SELECT schema_name FROM duckdb_schemas() WHERE parent_schema IS NULL "
        f"AND {same_name('database_name', '?')} AND {same_name('schema_name', '?')}",
        [database.catalog, database.name],
    )
