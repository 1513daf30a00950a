"""Copy a whole database and rename the copy into place: beside the file, or over it."""

import os
import shutil
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import duckdb

from bicore_db.base import disk
from bicore_db.errors import ArgumentError
from bicore_db.storage.database import Database
from bicore_db.storage.failures import translated
from bicore_db.storage.link import literal, quoted
from bicore_db.storage.opening import alone

_COPYING = threading.Lock()  # the file's lock does not keep this process's own threads apart
_GRACE = 0.25  # seconds


def snapshot(database: Database, target: Path) -> None:
    ask = "SELECT path FROM duckdb_databases() WHERE database_name = ?"
    (own,) = database.row(ask, [database.catalog])
    if own and target.exists() and os.path.exists(own) and target.samefile(own):
        raise ArgumentError(f"{target} is the database itself; give the snapshot another path")
    if target.is_dir():
        raise ArgumentError(f"{target} is a folder; name the snapshot's file")
    disk.make_folder(target.parent)
    with (
        translated(),
        closing(database.connection.cursor()) as cursor,
        _copy(cursor, database.catalog, target, like=target if target.exists() else own) as copy,
    ):
        _wal(target).unlink(missing_ok=True)  # whoever wrote to the old snapshot may have left one
        copy.replace(target)
        disk.flush(target.parent)


def compact(database: Database) -> None:
    """Replace the file by a copy, which has no free blocks and no deleted rows."""
    path = database.path
    assert path
    database.release()
    with (
        translated(),
        alone(path, database.timeout) as old,
        _copy(old, database.catalog, path, like=path) as copy,
    ):
        # Both files' logs have one name, so the old file must leave none, and never touch it again.
        old.execute("CHECKPOINT; PRAGMA disable_checkpoint_on_shutdown")
        copy.replace(path)
        disk.flush(path.parent)
        time.sleep(_GRACE)  # let whoever has just opened the old file fail to lock it


@contextmanager
def _copy(
    connection: duckdb.DuckDBPyConnection, catalog: str, target: Path, like: Path | str | None
) -> Iterator[Path]:
    """A whole copy on the disk, beside the target. The block renames it.

    What a kill leaves, the next call clears.
    """
    copy = target.with_name(f".{target.name}.tmp")

    def clear() -> None:
        copy.unlink(missing_ok=True)
        _wal(copy).unlink(missing_ok=True)

    with _COPYING:
        clear()
        try:
            connection.execute(f"ATTACH {literal(str(copy))} AS _bicore_copy (TYPE duckdb)")
            try:
                if like and os.path.exists(like):
                    _take_rights(like, copy)
                connection.execute(f"COPY FROM DATABASE {quoted(catalog)} TO _bicore_copy")
                connection.execute("CHECKPOINT _bicore_copy")
            except BaseException:
                with suppress(duckdb.Error):
                    connection.execute("DETACH _bicore_copy")
                raise
            connection.execute("DETACH _bicore_copy")
            disk.flush(copy)
            yield copy
        except BaseException:
            clear()
            raise


def _take_rights(source: Path | str, copy: Path) -> None:
    shutil.copymode(source, copy)
    if hasattr(os, "chown"):
        status = os.stat(source)
        for owner in ((-1, status.st_gid), (status.st_uid, -1)):
            with suppress(PermissionError):
                os.chown(copy, *owner)


def _wal(path: Path) -> Path:
    return Path(f"{path}.wal")
