"""Copy the rows of a database's tables into empty tables of the same definitions.

DuckDB checks a foreign key only against the rows of earlier statements. So its own COPY FROM
DATABASE fails on a table that refers to itself, which must be filled by several statements.
"""

from itertools import pairwise

import duckdb

from bicore_db.storage.connection import quote_identifier

# A foreign key's own columns, and the columns that they refer to.
_Key = tuple[list[str], list[str]]

# The tables come in the order of their creation, which puts each after those that it refers to.
_TABLES = """
    WITH RECURSIVE schemas AS (
        SELECT oid, [schema_name] AS path FROM duckdb_schemas()
        WHERE database_name = ? AND parent_schema IS NULL
        UNION ALL
        SELECT child.oid, list_append(path, schema_name)
        FROM duckdb_schemas() child JOIN schemas ON parent_schema_oid = schemas.oid
    )
    SELECT
        list_append(path, table_name),
        (SELECT list(column_name) FROM duckdb_columns()
            WHERE table_oid = t.table_oid AND NOT is_generated),
        (SELECT list((constraint_column_names, referenced_column_names)) FROM duckdb_constraints()
            WHERE table_oid = t.table_oid AND lower(referenced_table) = lower(table_name))
    FROM duckdb_tables() t JOIN schemas ON schema_oid = schemas.oid
    ORDER BY table_oid ASC
"""


def copy_rows(connection: duckdb.DuckDBPyConnection, source: str, target: str) -> None:
    """Fill each table of the catalog `target` from its namesake in `source`, in the same order."""
    for path, names, own_keys in connection.execute(_TABLES, [target]).fetchall():
        old, new = (".".join(map(quote_identifier, [top, *path])) for top in (source, target))
        columns = ", ".join(map(quote_identifier, names))
        insert = f"INSERT INTO {new} ({columns}) SELECT {columns} FROM"
        if not own_keys:
            connection.execute(f"{insert} {old}")
            continue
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
