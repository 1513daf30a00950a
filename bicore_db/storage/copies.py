"""Write a copy of a database beside its target, and rename it into place: to publish or compact.

A graph has a random *token*, which its macros check, since a macro cannot learn which database it
lies in. A snapshot gets a token of its own, so that its macros never answer from the original. The
low 63 bits stay, and tell that it is a copy of the same graph.
"""

import os
import re
import secrets
import shutil
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from pathlib import Path

import duckdb

from bicore_db.errors import ArgumentError, BusyError, Message, Option, StorageError
from bicore_db.storage import catalog, graph_copy, schema, settings, whole_copy
from bicore_db.storage.connection import (
    Connection,
    quote_identifier,
    quote_text,
    same_name,
    translate_duckdb_errors,
)
from bicore_db.storage.database import Database
from bicore_db.storage.opening import check_log_path, open_exclusively, when_free
from bicore_db.util import disk, file_lock
from bicore_db.util.context import contextmanager
from bicore_db.util.file_lock import file_identity, log_of

PUBLISHED_NOTE = "published {}"  # The note in `job_runs` of a run that published a copy.

_copying = threading.Lock()  # The file's lock does not keep this process's own threads apart.
_GRACE_SECONDS = 0.25
_LINEAGE = 2**63  # Copies of one graph have the same token modulo this.


def size_on_disk(path: Path) -> int:
    """Return the bytes of a database and its write-ahead log."""
    return sum(file.stat().st_size for file in (path, log_of(path)) if file.exists())


def publish(database: Database, target: Path, graph_only: bool | None) -> bool:
    """Write a copy at `target`, and return whether that was needed.

    A file that is there must be an earlier copy of this graph. With `graph_only=None` the copy is
    whole, and is refused if the database holds anything of the user's.
    """

    def rename(draft: Path, target: Path) -> None:
        log_of(target).unlink(missing_ok=True)  # Whoever wrote to the old copy may have left one.
        draft.replace(target)

    check_log_path(target)
    schema.migrate(database)  # It may have been opened inside the user's transaction.
    with database.private_connection() as source:
        fingerprint = _check_target(source, database, target)
        if graph_only and fingerprint == graph_copy.fingerprint(source):
            return False
        disk.make_folder(target.parent)
        rights_of = target if target.exists() else database.resolved_file
        with _draft(target, rights_of, rename) as draft:
            _write(source, database, draft, graph_only, private=bool(rights_of), is_snapshot=True)
    return True


def compact(database: Database) -> None:
    """Replace the file by a copy, which has no free blocks and no deleted rows."""
    path = database.path
    assert path
    database.release()
    with translate_duckdb_errors(), open_exclusively(path, database.timeout) as old:

        def rename(draft: Path, path: Path) -> None:
            # Both files' logs have the same name, so the old file must leave none behind, and
            # must never touch it again.
            old.execute("CHECKPOINT; PRAGMA disable_checkpoint_on_shutdown")
            try:
                draft.replace(path)  # We still hold the lock, where the system allows that.
            except PermissionError:
                _close_and_replace(old, draft, path)

        with _draft(path, path, rename) as draft:
            source = Connection(old, database.schema)
            _write(source, database, draft, graph_only=False, private=True, is_snapshot=False)
        time.sleep(_GRACE_SECONDS)  # Whoever has just opened the old file must fail to lock it.


def _write(
    source: Connection,
    database: Database,
    draft: Path,
    graph_only: bool | None,
    private: bool,
    is_snapshot: bool,
) -> None:
    name = database.catalog
    use = f"USE {quote_identifier(name)}.main"  # A macro is checked against the current database.
    source.raw.execute(use)
    with settings.pinned(source), _filling(source, database, draft, private):
        if graph_only:
            graph_copy.fill(source, database, _new_token(source))
            return
        if graph_only is None:
            _refuse_users_entries(source, database)
        expected = whole_copy.fill(source.raw, name)

    # A trigger may name its catalog, so the copy is attached under the original's name.
    with closing(duckdb.connect()) as copy:
        copy.execute("ATTACH ':memory:' AS _bicore_idle; USE _bicore_idle; DETACH memory")
        attach = f"ATTACH {quote_text(str(draft))} AS {quote_identifier(name)} (TYPE duckdb)"
        when_free(lambda: copy.execute(attach), database.timeout)
        copy.execute(use)
        whole_copy.complete(copy, name, expected)
        for entry in expected:
            if is_snapshot and (entry.kind, entry.name) == ("table", "_bicore_migrations"):
                _renew_token(copy, name, entry.schema)
        copy.execute(f"CHECKPOINT {quote_identifier(name)}")


def _refuse_users_entries(source: Connection, database: Database) -> None:
    if found := catalog.users_entries(source, database):
        example = min(found, key=lambda entry: entry.kind != "table")
        raise ArgumentError(
            f"the database holds more than this graph, such as {example}",
            remedy=Message(
                "give {} to publish the graph alone, or {} to back up everything",
                Option("graph_only", True),
                Option("graph_only", False),
            ),
        )


def _new_token(graph: Connection) -> int:
    return graph.value("FROM {schema}._token") % _LINEAGE + secrets.randbits(63) * _LINEAGE


def _renew_token(copy: duckdb.DuckDBPyConnection, catalog_name: str, name: str) -> None:
    """Define a graph's token and macros anew. Those of another format are not ours to write."""
    graph = Connection(copy, f"{quote_identifier(catalog_name)}.{quote_identifier(name)}")
    if schema.format_of(graph) == len(schema.MIGRATIONS):
        token = _new_token(graph)
        for statement in copy.extract_statements(schema.script(0, graph.schema, name, token)):
            if str(token) in statement.query:
                copy.execute(
                    re.sub(r"^\s*CREATE( OR REPLACE)?", "CREATE OR REPLACE", statement.query)
                )


@contextmanager
def _filling(source: Connection, database: Database, file: Path, private: bool) -> Iterator[None]:
    """Attach a new file as `_bicore_copy`, for a block that is one transaction, and then close it.

    It gets the format of the database's file. Only its owner can read a `private` one. Any other
    transaction that lists the tables meanwhile holds on to the new file too, until it ends.
    """
    version, block_size, encrypted = source.row(
        "SELECT tags['storage_version'], block_size, encrypted FROM duckdb_databases() JOIN "
        f"pragma_database_size() USING (database_name) WHERE {same_name('database_name', '?')}",
        [database.catalog],
    )
    if encrypted:
        raise StorageError(
            f"the database {database.catalog} is encrypted, and a copy would not be",
            remedy="close it and copy its file",
        )
    options = "TYPE duckdb"
    if block_size:  # A database in memory has none.
        options += f", STORAGE_VERSION {quote_text(version.rstrip('+'))}, BLOCK_SIZE {block_size}"
    attach, run = f"ATTACH {quote_text(str(file))} AS _bicore_copy ({options})", source.raw.execute
    try:
        when_free(lambda: run(attach), database.timeout)
        if private:
            file.chmod(0o600)
        run("BEGIN")
        yield
        run("COMMIT")
        when_free(lambda: run("CHECKPOINT _bicore_copy"), database.timeout)
        run("DETACH _bicore_copy")
    except BaseException:
        for statement in ("ROLLBACK", "DETACH _bicore_copy"):
            with suppress(duckdb.Error):
                run(statement)
        raise


@contextmanager
def _draft(
    target: Path, rights_of: Path | None, rename: Callable[[Path, Path], None]
) -> Iterator[Path]:
    """Yield the path of a new database, which replaces `target` if the block ends well."""
    draft = target.with_name(f".{target.name}.tmp")
    with _copying:
        for leftover in (draft, log_of(draft)):  # A run that was killed leaves these.
            leftover.unlink(missing_ok=True)
        try:
            with disk.replacing(target, draft, rename):
                yield draft
                if rights_of:
                    _copy_rights(rights_of, draft)
        finally:
            log_of(draft).unlink(missing_ok=True)


def _close_and_replace(old: duckdb.DuckDBPyConnection, copy: Path, path: Path) -> None:
    """Replace a file on Windows, which renames over no open file, so the lock must go first.

    Another process can then write and leave. A hard link to the old file shows whether one did.
    """

    def state(file: Path) -> tuple[int, int, bool]:
        return file.stat().st_mtime_ns, file.stat().st_size, log_of(path).exists()

    before = state(path)
    link = path.with_name(f".{path.name}.{time.time_ns()}.old")
    old.close()
    os.link(path, link)
    try:
        replaced = state(link) == before
        if replaced:
            copy.replace(path)
    except OSError:
        link.unlink()
        raise
    if replaced and state(link) != before:
        link.replace(path)  # The write came just before our rename, so put the old file back.
    else:
        link.unlink()
        if replaced:
            return
    raise BusyError(
        f"another process wrote to {path} meanwhile, so it stays", remedy="compact it again"
    )


def _copy_rights(source: Path, copy: Path) -> None:
    shutil.copymode(source, copy)
    if hasattr(os, "chown"):
        status = os.stat(source)
        for owner in ((-1, status.st_gid), (status.st_uid, -1)):
            with suppress(PermissionError):
                os.chown(copy, *owner)


def _check_target(source: Connection, database: Database, target: Path) -> str | None:
    """Raise unless a snapshot may replace `target`. Return its fingerprint, if it has one."""

    def refusal(reason: str, remedy: str = "give the snapshot another path") -> ArgumentError:
        return ArgumentError(f"a snapshot will not replace {target}: {reason}", remedy=remedy)

    file, identity = database.resolved_file, file_identity(target)
    if file and (target == log_of(file) or identity == file_identity(file)):
        raise refusal("it is the database itself")
    if not identity:
        return None
    if not target.is_file():
        raise refusal("it is a folder or a device", "name the snapshot's file")
    if any(file_lock.descriptors_of(target).values()):
        raise refusal("this process has it open for writing", "open it read-only")
    file_lock.secure(target)  # We are about to close it, perhaps under a reader in this process.
    no_copy = refusal(
        "it is no copy of this graph", "give the snapshot another path, or delete that file"
    )
    identify = f"SELECT token % {_LINEAGE}, version FROM {{schema}}._token, {{schema}}._header"
    lineage, version = source.row(identify)
    with closing(duckdb.connect()) as raw:
        try:
            raw.execute(f"ATTACH {quote_text(str(target))} AS _bicore_old (TYPE duckdb, READ_ONLY)")
        except duckdb.Error as error:
            if "not a valid DuckDB" in str(error):
                raise no_copy from None
            raise refusal(
                "it cannot be read to see whether it is a copy of this graph",
                f"have its readers open it read-only, or delete it ({error})",
            ) from None
        old = Connection(raw, f"_bicore_old.{quote_identifier(database.name)}")
        try:
            old_lineage, old_version = old.row(identify)
            published_us = old.rows(
                "FROM {schema}._job_runs WHERE note = ?", [PUBLISHED_NOTE.format(file)]
            )
        except StorageError:
            raise no_copy from None
        if old_lineage != lineage:
            raise no_copy
        if published_us:
            raise refusal("this database is a snapshot of it", "name the database first")
        if old_version > version:
            raise refusal(
                "it has later changes than this database",
                "name the database first, or delete that file",
            )
        return old.value("SELECT max(comment) FROM duckdb_views() WHERE view_name = '_token'")
