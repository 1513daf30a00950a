"""Create a graph's schema, or bring it up to date, from the numbered files in `migrations/`.

A schema's *format* is the number of migrations that it has had.
"""

import functools
import os
import re
import secrets
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import duckdb

from bicore_db.errors import Message, Option, StorageError
from bicore_db.storage import settings
from bicore_db.storage.connection import (
    ConflictError,
    Connection,
    quote_identifier,
    quote_text,
    same_name,
    translate_duckdb_errors,
)
from bicore_db.storage.database import Database
from bicore_db.storage.opening import open_file, pause

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel has the folder inside the package, and a checkout has it beside the package.
_FOLDER = _PACKAGE / "migrations"
_FOLDER = _FOLDER if _FOLDER.is_dir() else _PACKAGE.parent / "migrations"
MIGRATIONS = sorted(_FOLDER.glob("[0-9]*.sql"))
_OLDEST_READABLE = 3  # This format and later ones can be read without being migrated.
# A fragment of SQL that migrations can insert by name. It runs to the next blank line.
_FRAGMENT = re.compile(r"^-- define (\w+)\n(.*?)(?:\n\n|\Z)", re.MULTILINE | re.DOTALL)
_MACRO = re.compile(r"^CREATE [A-Z ]*MACRO \{schema\}\.(\w+).*?;$", re.MULTILINE | re.DOTALL)


def migrate(database: Database) -> None:
    """Apply the missing migrations, in one transaction with their rows in the ledger."""
    deadline = time.monotonic() + database.timeout
    connection = database.writer
    while True:
        joined = False
        try:
            with connection.transaction() as joined:
                current = _checked_format(database)
                cannot_write = joined or database.must_guard_user_sql() or not database.writable
                if current < _OLDEST_READABLE or not cannot_write:
                    apply_missing(database, current)
                else:
                    database.has_old_format = current < len(MIGRATIONS)
            return
        except ConflictError:  # Another thread is migrating too.
            if joined or time.monotonic() > deadline:
                raise
        pause()


def apply_missing(database: Database, current: int | None = None) -> None:
    """Apply the migrations after the `current` format. The caller holds a transaction."""
    current = _stored_format(database) if current is None else current
    if current == len(MIGRATIONS):
        return
    database.check_writable()
    connection = database.writer
    has_token = any("{token}" in file.read_text("utf-8") for file in MIGRATIONS[:current])
    token = connection.value("FROM {schema}._token") if has_token else secrets.randbits(63)
    if current < 7:  # Earlier snapshots have this token. Its low 63 bits tell the graph's copies.
        token += secrets.randbits(63) << 63
    dependencies = "enable_view_dependencies", "enable_macro_dependencies"
    with settings.pinned(connection, *dependencies), translate_duckdb_errors():
        connection.raw.execute(script(current, database.schema, database.name, token))
        if current:
            connection.rebind_views()
    rows = (
        f"({number}, '{file.stem}', make_timestamp(epoch_us(now())))"
        for number, file in enumerate(MIGRATIONS[current:], current + 1)
    )
    connection.execute(f"INSERT INTO {{schema}}._bicore_migrations VALUES {', '.join(rows)}")


def _checked_format(database: Database) -> int:
    current = _stored_format(database)
    location = database.path or database.catalog
    if current > len(MIGRATIONS):
        raise StorageError(
            f"{location} has format {current}, and this bicore_db reads up to format "
            f"{len(MIGRATIONS)}",
            remedy="install a newer one",
        )
    if current >= _OLDEST_READABLE or not database.read_only:
        return current
    if current:
        raise StorageError(
            f"{location} has the older format {current}", remedy="open it once for writing"
        )
    graphs = database.writer.column(
        "SELECT schema_name FROM duckdb_tables() "
        "WHERE database_name = ? AND table_name = '_bicore_migrations' ORDER BY ALL ASC",
        [database.catalog],
    )
    remedy = f"its graphs are {', '.join(map(repr, graphs))}" if graphs else "load edges first"
    raise StorageError(f"{location} has no graph named {database.name!r}", remedy=remedy)


def _stored_format(database: Database) -> int:
    connection = database.writer
    in_schema = f"WHERE {same_name('database_name', '?')} AND {same_name('schema_name', '?')}"
    names = [database.catalog, database.name]
    if not connection.rows(f"SELECT 1 FROM duckdb_schemas() {in_schema}", names):
        return 0
    if not connection.rows(
        f"SELECT 1 FROM duckdb_tables() {in_schema} AND table_name = '_bicore_migrations'", names
    ):
        raise StorageError(
            f"the schema {database.name!r} exists and holds no bicore_db graph",
            remedy=Message("choose another with {}", Option("name")),
        )
    return format_of(connection)


def format_of(connection: Connection) -> int:
    """Return a graph's format. An older one is migrated only once it is opened for writing."""
    return connection.value("SELECT max(format) FROM {schema}._bicore_migrations")


def script(current: int, schema: str, name: str, token: int) -> str:
    """Return the SQL that takes the graph `name`, in a quoted `schema`, on from a format.

    A macro is slow to create, so each is created only by the last migration that defines it.
    """
    current_catalog = """'"' || replace(current_database(), '"', '""') || """
    placeholders = {
        "schema": schema,
        "here": current_catalog + quote_text(f'".{quote_identifier(name)}.'),
        "token": str(token),
    }
    scripts = [file.read_text("utf-8") for file in MIGRATIONS]
    fragments: dict[str, str] = {}

    def expand(text: str) -> str:
        return re.sub(
            r"\{(\w+)\}", lambda name: placeholders.get(name[1]) or expand(fragments[name[1]]), text
        )

    statements = []
    for number, text in enumerate(scripts):
        fragments.update(_FRAGMENT.findall(text))
        replaced_later = {match[1] for match in _MACRO.finditer("\n".join(scripts[number + 1 :]))}
        for match in _MACRO.finditer(text):
            if match[1] in replaced_later:
                text = text.replace(match[0], "")
        if number >= current:
            statements.append(expand(re.sub(r"(?m)^\s*--.*$", "", _FRAGMENT.sub("", text))))
    return "\n".join(statements)


@functools.cache
def fragment(name: str) -> str:
    """Return a fragment of the migrations, with `{schema}` still in it."""
    fragments = dict(_FRAGMENT.findall("\n".join(file.read_text("utf-8") for file in MIGRATIONS)))
    return re.sub(r"\{(?!schema)(\w+)\}", lambda inner: fragment(inner[1]), fragments[name])


@contextmanager
def removed_on_failure(path: Path, name: str, timeout: float) -> Iterator[bool]:
    """If the block fails, remove the file or the schema that it created for the graph `name`.

    Yields whether the schema is new. The file stays locked throughout, so no other process can add
    to what we may remove.
    """
    is_new_file = not path.exists()
    with closing(open_file(path, False, timeout)) as connection:
        catalog, had_schema, had_tables = connection.execute(
            f"""SELECT current_database(),
                EXISTS (FROM duckdb_schemas() WHERE {same_name("schema_name", "?")}),
                EXISTS (FROM duckdb_tables())""",
            [name],
        ).fetchall()[0]
        try:
            yield not had_schema
        except BaseException:
            if is_new_file and not had_tables:
                if os.name == "nt":  # Windows deletes no file that is open.
                    connection.close()
                path.unlink()
                Path(f"{path}.wal").unlink(missing_ok=True)
            elif not had_schema:
                schema = f"{quote_identifier(catalog)}.{quote_identifier(name)}"
                with suppress(duckdb.Error):  # The block's own error is the one to report.
                    connection.execute(f"DROP SCHEMA IF EXISTS {schema} CASCADE")
            raise
