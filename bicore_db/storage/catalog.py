"""Copy everything in a database to a new file, and check that its catalog arrived whole."""

from collections import Counter
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

import duckdb

from bicore_db.errors import StorageError
from bicore_db.storage.connection import quote_identifier, quote_text
from bicore_db.storage.database import Database
from bicore_db.storage.opening import when_free
from bicore_db.storage.table_rows import copy_rows
from bicore_db.util.context import contextmanager

# For each kind of catalog entry, the SQL for its name and definition. A sequence's position moves
# outside any transaction, so it is copied but not compared.
_KINDS = {
    "schema": "schema_name, coalesce(parent_schema, '') FROM duckdb_schemas() WHERE true",
    "table": "table_name, (sql, comment, tags) FROM duckdb_tables() WHERE true",
    "view": "view_name, (sql, comment, tags) FROM duckdb_views() WHERE NOT internal",
    "column": "table_name || '.' || column_name, comment FROM duckdb_columns() WHERE comment > ''",
    "index": "index_name, (sql, comment, tags) FROM duckdb_indexes() WHERE true",
    "sequence": "sequence_name, (min_value, max_value, increment_by, cycle, comment, tags) "
    "FROM duckdb_sequences() WHERE true",
    "type": "type_name, (logical_type, labels, comment) FROM duckdb_types() WHERE NOT internal",
    "macro": "function_name, (parameters, parameter_types, macro_definition, comment, tags) "
    "FROM duckdb_functions() WHERE NOT internal",
    "trigger": "trigger_name, sql FROM duckdb_triggers() WHERE true",
}


class Entry(NamedTuple):
    kind: str
    schema: str
    name: str
    definition: str


@contextmanager
def filling(
    source: duckdb.DuckDBPyConnection, database: Database, file: Path, private: bool
) -> Iterator[None]:
    """Attach a new file as `_bicore_copy`, for a block that is one transaction, and then close it.

    It gets the format of the database's file. Only its owner can read a `private` one. Any other
    transaction that lists the tables meanwhile holds on to the new file too, until it ends.
    """
    options = _file_options(source, database.catalog)
    attach = f"ATTACH {quote_text(str(file))} AS _bicore_copy ({options})"
    try:
        when_free(lambda: source.execute(attach), database.timeout)
        if private:
            file.chmod(0o600)
        source.execute("BEGIN")
        yield
        source.execute("COMMIT")
        when_free(lambda: source.execute("CHECKPOINT _bicore_copy"), database.timeout)
        source.execute("DETACH _bicore_copy")
    except BaseException:
        for statement in ("ROLLBACK", "DETACH _bicore_copy"):
            with suppress(duckdb.Error):
                source.execute(statement)
        raise


def copy(source: duckdb.DuckDBPyConnection, database: Database, file: Path, private: bool) -> None:
    """Write the copy to `file` and close it."""
    catalog = database.catalog
    with filling(source, database, file, private):
        expected = _entries(source, catalog)
        source.execute(f"COPY FROM DATABASE {quote_identifier(catalog)} TO _bicore_copy (SCHEMA)")
        copy_rows(source, catalog, "_bicore_copy")

    # A trigger may name its catalog, so the copy is attached under the original's name.
    with closing(duckdb.connect()) as new:
        new.execute("ATTACH ':memory:' AS _bicore_idle; USE _bicore_idle; DETACH memory")
        attach = f"ATTACH {quote_text(str(file))} AS {quote_identifier(catalog)} (TYPE duckdb)"
        when_free(lambda: new.execute(attach), database.timeout)
        _add_triggers(new, catalog, list(expected))
        new.execute(f"CHECKPOINT {quote_identifier(catalog)}")
        copied = _entries(new, catalog)
    for entry in (expected - copied) + (copied - expected):
        raise _copy_error(entry, "it differs in the copy")


def _file_options(source: duckdb.DuckDBPyConnection, catalog: str) -> str:
    ((version, block_size, encrypted),) = source.execute(
        "SELECT tags['storage_version'], block_size, encrypted FROM duckdb_databases() "
        "JOIN pragma_database_size() USING (database_name) WHERE database_name = ?",
        [catalog],
    ).fetchall()
    if encrypted:
        raise StorageError(
            f"the database {catalog} is encrypted, and a copy would not be",
            remedy="close it and copy its file",
        )
    if not block_size:  # The database is in memory.
        return "TYPE duckdb"
    return (
        f"TYPE duckdb, STORAGE_VERSION {quote_text(version.rstrip('+'))}, BLOCK_SIZE {block_size}"
    )


def _entries(connection: duckdb.DuckDBPyConnection, catalog: str) -> Counter[Entry]:
    query = "SELECT schema_name, {} AND database_name = ?"
    return Counter(
        Entry(kind, schema, name, str(definition))
        for kind, definition_sql in _KINDS.items()
        for schema, name, definition in connection.execute(
            query.format(definition_sql), [catalog]
        ).fetchall()
    )


def _add_triggers(new: duckdb.DuckDBPyConnection, catalog: str, entries: list[Entry]) -> None:
    """Create the triggers, which COPY FROM DATABASE leaves behind.

    Their text does not record its search path, so try their own schema first, and then `main`.
    """
    schemas = [entry.name for entry in entries if entry.kind == "schema" and not entry.definition]
    for trigger in (entry for entry in entries if entry.kind == "trigger"):
        nearest = sorted(schemas, key=lambda name: (name != trigger.schema, name != "main"))
        path = ",".join(f"{quote_identifier(catalog)}.{quote_identifier(name)}" for name in nearest)
        try:
            new.execute(f"SET search_path = {quote_text(path)}")
            new.execute(trigger.definition)
        except (duckdb.CatalogException, duckdb.BinderException, duckdb.ParserException) as error:
            raise _copy_error(trigger, str(error).partition("\n")[0]) from None


def _copy_error(entry: Entry, cause: str) -> StorageError:
    return StorageError(
        f"cannot copy the {entry.kind} {entry.schema}.{entry.name} ({cause}), so no file was "
        "replaced",
        remedy="drop it or define it anew, and try again",
    )
