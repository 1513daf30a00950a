"""Copy a whole database and rename the copy into place: beside the file, or over it."""

import os
import shutil
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from bicore_db.errors import ArgumentError, BusyError
from bicore_db.storage import catalog, lineage
from bicore_db.storage.database import Database
from bicore_db.storage.errors import translate_duckdb_errors
from bicore_db.storage.opening import alone
from bicore_db.util import disk

_COPYING = threading.Lock()  # the file's lock does not keep this process's own threads apart
_GRACE = 0.25  # seconds


def snapshot(database: Database, target: Path) -> None:
    if reason := lineage.objection(database, target):
        raise ArgumentError(f"a snapshot will not replace {target}: {reason}")
    like = target if target.exists() else lineage.file_of(database)
    disk.make_folder(target.parent)
    with (
        translate_duckdb_errors(),
        closing(database.connection.cursor()) as cursor,
        _copy(cursor, database.catalog, target, like) as copy,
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
        translate_duckdb_errors(),
        alone(path, database.timeout) as old,
        _copy(old, database.catalog, path, like=path) as copy,
    ):
        # Both files' logs have one name, so the old file must leave none, and never touch it again.
        old.execute("CHECKPOINT; PRAGMA disable_checkpoint_on_shutdown")
        try:
            copy.replace(path)  # under the lock, where the system allows it
        except PermissionError:
            _close_and_replace(old, copy, path)
        disk.flush(path.parent)
        time.sleep(_GRACE)  # let whoever has just opened the old file fail to lock it


def size(path: Path) -> int:
    """The bytes of a database and its log."""
    return sum(file.stat().st_size for file in (path, _wal(path)) if file.exists())


def _close_and_replace(old: catalog.Connection, copy: Path, path: Path) -> None:
    """Windows renames over no file that is open, here or elsewhere, so the lock must go first.

    Another process can then write and leave. A second name for the old file shows if one did.
    """

    def mark(file: Path) -> tuple[int, int, bool]:
        return file.stat().st_mtime_ns, file.stat().st_size, _wal(path).exists()

    before, kept = mark(path), path.with_name(f".{path.name}.{time.time_ns()}.old")
    old.close()
    os.link(path, kept)
    try:
        if untouched := mark(kept) == before:
            copy.replace(path)
    except OSError:
        kept.unlink()
        raise
    if not untouched:
        kept.unlink()
    elif mark(kept) != before:
        kept.replace(path)
    else:
        return kept.unlink()
    raise BusyError(f"another process wrote to {path} meanwhile, so it stays; compact it again")


@contextmanager
def _copy(source: catalog.Connection, name: str, target: Path, like: Path | None) -> Iterator[Path]:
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
            catalog.copy(source, name, copy, private=like is not None)
            disk.flush(copy)
            if like:
                _take_rights(like, copy)
            yield copy
        except BaseException:
            clear()
            raise


def _take_rights(source: Path, copy: Path) -> None:
    shutil.copymode(source, copy)
    if hasattr(os, "chown"):
        status = os.stat(source)
        for owner in ((-1, status.st_gid), (status.st_uid, -1)):
            with suppress(PermissionError):
                os.chown(copy, *owner)


def _wal(path: Path) -> Path:
    return Path(f"{path}.wal")
