"""Copy a database and rename the copy into place: to publish it, or to compact it."""

import json
import os
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

import duckdb

from bicore_db.errors import ArgumentError, BusyError
from bicore_db.storage import catalog, graph_copy, schema
from bicore_db.storage.connection import quote_identifier, quote_text, translate_duckdb_errors
from bicore_db.storage.database import Database
from bicore_db.storage.opening import open_exclusively
from bicore_db.util import disk

PUBLISHED_NOTE = "published {}"  # The note in `job_runs` of a run that published a copy.

_copying = threading.Lock()  # The file's lock does not keep this process's own threads apart.
_GRACE_SECONDS = 0.25
_NOT_A_COPY = "it is no copy of this graph", "give the snapshot another path, or delete that file"
_INSPECT_IN_CHILD = f"""import json, sys
sys.path[:], arguments = json.load(sys.stdin)
from {__name__} import _inspect
print(json.dumps(_inspect(*arguments)))"""

Objection = tuple[str, str]  # Why a file must not be replaced, and the remedy.
# What a look at a snapshot's path finds: an objection, or else a graph's fingerprint if it has one.
Finding = Objection | str | None


def size_on_disk(path: Path) -> int:
    """Return the bytes of a database and its write-ahead log."""
    return sum(file.stat().st_size for file in (path, _log_of(path)) if file.exists())


def publish(database: Database, target: Path, graph_only: bool) -> bool:
    """Write a copy at `target`, and return whether that was needed.

    A file that is there must be an earlier copy of this graph.
    """
    with translate_duckdb_errors():
        finding = _look_at(database, target)
    if finding and not isinstance(finding, str):
        reason, remedy = finding
        raise ArgumentError(f"a snapshot will not replace {target}: {reason}", remedy=remedy)

    def rename(copy: Path, target: Path) -> None:
        _log_of(target).unlink(missing_ok=True)  # Whoever wrote to the old copy may have left one.
        copy.replace(target)

    rights_of = target if target.exists() else database.resolved_file
    disk.make_folder(target.parent)
    with database.private_connection() as source:
        write = partial(catalog.copy, source.raw, database)
        if graph_only:
            schema.migrate(database)  # It may have been opened inside the user's transaction.
            if finding == graph_copy.fingerprint(source):
                return False
            write = partial(graph_copy.copy, source, database)
        _replace_by_copy(write, target, rights_of, rename)
    return True


def compact(database: Database) -> None:
    """Replace the file by a copy, which has no free blocks and no deleted rows."""
    path = database.path
    assert path
    database.release()
    with translate_duckdb_errors(), open_exclusively(path, database.timeout) as old:

        def rename(copy: Path, path: Path) -> None:
            # Both files' logs have the same name, so the old file must leave none behind, and
            # must never touch it again.
            old.execute("CHECKPOINT; PRAGMA disable_checkpoint_on_shutdown")
            try:
                copy.replace(path)  # We still hold the lock, where the system allows that.
            except PermissionError:
                _close_and_replace(old, copy, path)

        _replace_by_copy(partial(catalog.copy, old, database), path, path, rename)
        time.sleep(_GRACE_SECONDS)  # Whoever has just opened the old file must fail to lock it.


def _replace_by_copy(
    write: Callable[[Path, bool], None],
    target: Path,
    rights_of: Path | None,
    rename: Callable[[Path, Path], None],
) -> None:
    draft = target.with_name(f".{target.name}.tmp")
    with _copying:
        for leftover in (draft, _log_of(draft)):  # A run that was killed leaves these.
            leftover.unlink(missing_ok=True)
        try:
            with disk.replacing(target, draft, rename):
                write(draft, rights_of is not None)  # It stays private until it has its rights.
                if rights_of:
                    _copy_rights(rights_of, draft)
        finally:
            _log_of(draft).unlink(missing_ok=True)


def _close_and_replace(old: duckdb.DuckDBPyConnection, copy: Path, path: Path) -> None:
    """Replace a file on Windows, which renames over no open file, so the lock must go first.

    Another process can then write and leave. A hard link to the old file shows whether one did.
    """

    def state(file: Path) -> tuple[int, int, bool]:
        return file.stat().st_mtime_ns, file.stat().st_size, _log_of(path).exists()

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


def _log_of(path: Path) -> Path:
    return Path(f"{path}.wal")


def _look_at(database: Database, target: Path) -> Finding:
    import psutil  # It is slow to import.

    file = database.resolved_file
    if file and (target == _log_of(file) or _is_same_file(file, target)):
        return "it is the database itself", "give the snapshot another path"
    if not target.exists():
        return None
    if not target.is_file():
        return f"it is {'a folder' if target.is_dir() else 'no file'}", "name the snapshot's file"
    token = database.writer.value("FROM {schema}._token")
    arguments = str(target), database.name, token, PUBLISHED_NOTE.format(file)
    if not any(_is_same_file(opened.path, target) for opened in psutil.Process().open_files()):
        return _inspect(*arguments)
    # Closing the file here would drop the lock of whoever has it open in this process.
    request = json.dumps([list(map(str, sys.path)), arguments]).encode()
    command = [sys.executable, "-Ic", _INSPECT_IN_CHILD]
    child = subprocess.run(command, input=request, capture_output=True)
    if child.returncode:
        return "this process has it open, and could start no other to look into it", "close it"
    return json.loads(child.stdout)


def _inspect(target: str, name: str, token: int, note: str) -> Finding:
    """Object unless the file holds the graph with this token, and did not publish our database."""
    schema = f"_bicore_target.{quote_identifier(name)}"
    with closing(duckdb.connect()) as connection:
        try:
            connection.execute(
                f"ATTACH {quote_text(target)} AS _bicore_target (TYPE duckdb, READ_ONLY)"
            )
        except duckdb.Error as error:
            if "not a valid DuckDB" in str(error):
                return _NOT_A_COPY
            return (
                "it cannot be read to see whether it is a copy of this graph",
                f"have its readers open it read-only, or delete it ({error})",
            )
        with suppress(duckdb.CatalogException, duckdb.BinderException):
            if connection.execute(f"FROM {schema}._token").fetchall() == [(token,)]:
                published_us = f"FROM {schema}._job_runs WHERE note = ? LIMIT 1"
                if connection.execute(published_us, [note]).fetchall():
                    return "this database is a snapshot of it", "name the database first"
                # A whole copy may have inherited the comment, so check that it has no more tables.
                return connection.execute(
                    "SELECT max(comment) FILTER (starts_with(comment, total || ' tables, ')) FROM "
                    "(SELECT comment, count(*) OVER () AS total FROM duckdb_tables())"
                ).fetchall()[0][0]
    return _NOT_A_COPY


def _is_same_file(first: Path | str, second: Path) -> bool:
    try:
        return os.path.samefile(first, second)
    except OSError:
        return False
