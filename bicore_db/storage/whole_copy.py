"""Copy everything in a database, and check that its catalog arrived whole.

DuckDB's own COPY FROM DATABASE copies only the definitions here. It leaves triggers behind, and it
cannot fill a table that refers to itself, or one whose default names a sequence with its catalog.
"""

from collections import Counter
from itertools import pairwise

import duckdb

from bicore_db.errors import StorageError
from bicore_db.storage import catalog
from bicore_db.storage.catalog import Entry
from bicore_db.storage.connection import quote_identifier, quote_text

# A foreign key's own columns, and the columns that they refer to.
_Key = tuple[list[str], list[str]]

# The tables come in the order of their creation, which puts each after those that it refers to.
_TABLES = """
    WITH RECURSIVE schemas AS (
        SELECT oid, [schema_name] AS path FROM duckdb_schemas()
        WHERE database_name = '_bicore_copy' AND parent_schema IS NULL
        UNION ALL
        SELECT child.oid, list_append(path, schema_name)
        FROM duckdb_schemas() child JOIN schemas ON parent_schema_oid = schemas.oid
    )
    SELECT
        list_append(path, table_name),
        (SELECT list((column_name, column_default)) FROM duckdb_columns()
            WHERE table_oid = t.table_oid AND NOT is_generated),
        (SELECT list((constraint_column_names, referenced_column_names)) FROM duckdb_constraints()
            WHERE table_oid = t.table_oid AND lower(referenced_table) = lower(table_name))
    FROM duckdb_tables() t JOIN schemas ON schema_oid = schemas.oid
    ORDER BY table_oid ASC
"""


def fill(source: duckdb.DuckDBPyConnection, name: str) -> list[Entry]:
    """Copy the catalog `name` to `_bicore_copy`, and return the entries that the copy must have."""
    expected = catalog.entries(source, name)
    has_sequences = any(entry.kind == "sequence" for entry in expected)
    source.execute(f"COPY FROM DATABASE {quote_identifier(name)} TO _bicore_copy (SCHEMA)")
    for path, columns, own_keys in source.execute(_TABLES).fetchall():
        old, new = (".".join(map(quote_identifier, [top, *path])) for top in (name, "_bicore_copy"))
        defaults = {quote_identifier(column): default for column, default in columns}
        # A default that may draw on the original's sequence makes an INSERT a write to that, too.
        lifted = [c for c, default in defaults.items() if has_sequences and "(" in (default or "")]
        for column in lifted:
            source.execute(f"ALTER TABLE {new} ALTER {column} DROP DEFAULT")
        _copy_rows(source, old, new, ", ".join(defaults), own_keys)
        for column in lifted:
            source.execute(f"ALTER TABLE {new} ALTER {column} SET DEFAULT {defaults[column]}")
    return expected


def complete(copy: duckdb.DuckDBPyConnection, name: str, expected: list[Entry]) -> None:
    """Add the triggers to a copy that is attached as `name`, and raise if any entry differs."""
    schemas = [entry.name for entry in expected if entry.kind == "schema" and not entry.definition]
    for trigger in (entry for entry in expected if entry.kind == "trigger"):
        # Its text does not record its search path, so try its own schema first, and then `main`.
        nearest = sorted(["main", *schemas], key=lambda schema: schema != trigger.schema)
        path = ",".join(f"{quote_identifier(name)}.{quote_identifier(each)}" for each in nearest)
        try:
            copy.execute(f"SET search_path = {quote_text(path)}")
            copy.execute(trigger.definition)
        except (duckdb.CatalogException, duckdb.BinderException, duckdb.ParserException) as error:
            raise _copy_error(trigger, str(error).partition("\n")[0]) from None
    wanted, copied = Counter(expected), Counter(catalog.entries(copy, name))
    for entry in (wanted - copied) + (copied - wanted):
        raise _copy_error(entry, "it differs in the copy")


def _copy_error(entry: Entry, cause: str) -> StorageError:
    return StorageError(
        f"cannot copy {entry} ({cause}), so no file was replaced",
        remedy="drop it or define it anew, and try again",
    )


def _copy_rows(
    connection: duckdb.DuckDBPyConnection, old: str, new: str, columns: str, own_keys: list[_Key]
) -> None:
    """Fill a table in order. DuckDB checks a foreign key only against earlier statements' rows."""
    insert = f"INSERT INTO {new} ({columns}) SELECT {columns} FROM"
    if not own_keys:
        connection.execute(f"{insert} {old}")
        return
    # A column of the user's may hide `rowid`, so the rows get numbers of our own.
    connection.execute(
        f"CREATE TEMP TABLE _bicore_rows AS SELECT *, row_number() OVER () AS _bicore_row "
        f"FROM {old}"
    )
    for start, end in pairwise(_run_bounds(connection, own_keys)):
        connection.execute(
            f"{insert} _bicore_rows WHERE _bicore_row >= {start} AND _bicore_row < {end}"
        )
    connection.execute("DROP TABLE _bicore_rows")


def _run_bounds(connection: duckdb.DuckDBPyConnection, keys: list[_Key]) -> list[int]:
    """Cut the numbered rows into runs, in which no row refers to another of the same run.

    A row always stands after those that it refers to, since DuckDB never moves a row that is
    referred to. So there are no more runs than it took statements to fill the table.
    """
    joins = []
    for own, referred in keys:
        pairs = zip(map(quote_identifier, own), map(quote_identifier, referred), strict=True)
        condition = " AND ".join(f"child.{a} = parent.{b}" for a, b in pairs)
        joins.append(
            "SELECT child._bicore_row, parent._bicore_row "
            f"FROM _bicore_rows child JOIN _bicore_rows parent ON {condition}"
        )
    links = connection.execute(f"{' UNION ALL '.join(joins)} ORDER BY 1 ASC")
    starts = [1]
    while batch := links.fetchmany(100_000):
        for child, parent in batch:
            if parent >= starts[-1] and child > starts[-1]:
                starts.append(child)
    return [*starts, 2**63 - 1]
