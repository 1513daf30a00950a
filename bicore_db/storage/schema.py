"""Bring a graph's schema up to date from the numbered files in `migrations/`."""

import re
import secrets
import time
from pathlib import Path
from typing import Any

from bicore_db.errors import StorageError
from bicore_db.storage.connection import literal, quoted
from bicore_db.storage.database import Database
from bicore_db.storage.errors import ConflictError, translate_duckdb_errors
from bicore_db.storage.opening import pause

_PACKAGE = Path(__file__).resolve().parents[1]
_FOLDER = (
    _PACKAGE / "migrations"
    if (_PACKAGE / "migrations").is_dir()
    else _PACKAGE.parent / "migrations"
)
MIGRATIONS = sorted(_FOLDER.glob("[0-9]*.sql"))
_READABLE = 3  # the oldest format whose tables are as they are today
_PIECE = re.compile(r"^-- define (\w+)\n(.*?)(?:\n\n|\Z)", re.MULTILINE | re.DOTALL)


def migrate(database: Database) -> None:
    """Apply each missing file in one transaction with its row in the ledger."""
    deadline = time.monotonic() + database.timeout
    while (found := _checked_format(database)) < len(MIGRATIONS):
        joined = database.in_users_transaction()
        if found >= _READABLE and (joined or database.guarded or not database.writable):
            return
        database.check_writable()
        try:
            with database.transaction(), translate_duckdb_errors():
                if _format(database) == found:  # or else another thread has been quicker
                    database.connection.execute(_expanded(MIGRATIONS[: found + 1], database))
                    database.execute(
                        "INSERT INTO {schema}._bicore_migrations "
                        "VALUES (?, ?, make_timestamp(epoch_us(now())))",
                        [found + 1, MIGRATIONS[found].stem],
                    )
        except ConflictError:
            if joined or time.monotonic() > deadline:
                raise
            pause()


def _checked_format(database: Database) -> int:
    with database.transaction():
        found, where = _format(database), database.path or database.catalog
    if found > len(MIGRATIONS):
        raise StorageError(
            f"{where} has format {found}, and this bicore_db reads up to format "
            f"{len(MIGRATIONS)}; install a newer one"
        )
    if found < _READABLE and database.read_only:
        if found:
            raise StorageError(f"{where} has the older format {found}; open it once for writing")
        names = database.column(_GRAPHS, [database.catalog])
        remedy = f"its graphs are {', '.join(map(repr, names))}" if names else "load edges first"
        raise StorageError(f"{where} has no graph named {database.name!r}; {remedy}")
    return found


_GRAPHS = """SELECT schema_name FROM duckdb_tables()
    WHERE database_name = ? AND table_name = '_bicore_migrations' ORDER BY ALL ASC"""


def _format(database: Database) -> int:
    """How many migrations the schema has had."""
    ask = " WHERE database_name = ? AND lower(schema_name) = lower(?)"
    names = [database.catalog, database.name]
    if not database.rows("SELECT 1 FROM duckdb_schemas()" + ask, names):
        return 0
    if not database.rows(
        f"SELECT 1 FROM duckdb_tables(){ask} AND table_name = '_bicore_migrations'", names
    ):
        raise StorageError(
            f"the schema {database.name!r} exists and holds no bicore_db graph; "
            "choose another with name="
        )
    return database.row("SELECT max(format) FROM {schema}._bicore_migrations")[0]


def contents(connection: Any, name: str) -> tuple[Any, ...]:
    """A bare connection's catalog, whether it has this schema, and whether it has any table."""
    query = """SELECT current_database(),
        EXISTS (FROM duckdb_schemas() WHERE lower(schema_name) = lower(?)),
        EXISTS (FROM duckdb_tables())"""
    return connection.execute(query, [name]).fetchall()[0]


def drop(connection: Any, catalog: str, name: str) -> None:
    connection.execute(f"DROP SCHEMA IF EXISTS {quoted(catalog)}.{quoted(name)} CASCADE")


def _expanded(files: list[Path], database: Database) -> str:
    """The last file, with `{schema}`, `{here}`, `{token}` and the pieces so far filled in."""
    scripts = [file.read_text("utf-8") for file in files]
    pieces, script = dict(_PIECE.findall("\n".join(scripts))), scripts[-1]
    catalog = """'"' || replace(current_database(), '"', '""') || """
    names = {"schema": database.schema, "here": catalog + literal(f'".{quoted(database.name)}.')}
    drawn = any("{token}" in earlier for earlier in scripts[:-1])
    names["token"] = str(database.row("FROM {schema}._token")[0] if drawn else secrets.randbits(63))

    def expand(text: str) -> str:
        return re.sub(r"\{(\w+)\}", lambda m: names.get(m[1]) or expand(pieces[m[1]]), text)

    return expand(re.sub(r"(?m)^\s*--.*$", "", _PIECE.sub("", script)))
