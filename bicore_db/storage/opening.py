"""Open a DuckDB file, waiting for whoever holds it."""

import random
import re
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import duckdb

from bicore_db.errors import BusyError, MissingFileError, StorageError
from bicore_db.util import fork_safety

_replacing: set[Path] = set()  # the files that a thread of this process wants alone


def pause() -> None:
    """Wait a moment before trying again, out of step with other waiters."""
    time.sleep(random.SystemRandom().uniform(0.005, 0.03))


@contextmanager
def alone(path: Path, timeout: float) -> Iterator[duckdb.DuckDBPyConnection]:
    """The file, to be replaced. This process's other threads wait for it, as other processes do.

    One that shared it would go on writing to the old file. DuckDB shares none between settings.
    """
    _replacing.add(path)
    try:
        with closing(open_file(path, False, timeout, custom_user_agent="bicore_db compact")) as own:
            yield own
    finally:
        _replacing.discard(path)


def open_file(
    path: Path, read_only: bool, timeout: float, **config: Any
) -> duckdb.DuckDBPyConnection:
    deadline = time.monotonic() + timeout
    if path.is_dir():
        raise StorageError(f"{path} is a folder; name a database file")
    if not path.parent.is_dir():
        raise MissingFileError(f"no such folder: {path.parent}")
    if not read_only and fork_safety.is_inherited(path):
        raise fork_safety.fork_error(path)
    while True:
        before, compacting = fork_safety.file_identity(path), path in _replacing
        if before is None and (read_only or config):
            raise MissingFileError(f"no such database: {path}; loading edges creates one")
        try:
            connection = _connect(path, read_only, config)
        except duckdb.Error as error:
            locked = re.search("Could not set lock|used by another process", str(error))
            if not locked and not (
                isinstance(error, duckdb.ConnectionException) and (compacting or path in _replacing)
            ):
                raise _explained(path, error) from None
            if time.monotonic() >= deadline and config and not locked:
                raise BusyError(
                    f"another connection in this process has {path} open; close it to compact"
                ) from None
            if time.monotonic() >= deadline:
                holder = re.search(r"(?:held|open) in\s+(.*?\(PID \d+\))", str(error), re.DOTALL)
                raise BusyError(
                    f"{path} is held by {holder[1] if holder else 'another process'}, and still "
                    f"was after {timeout:g} s; close it there, raise timeout, or read a snapshot"
                ) from None
            pause()
            continue
        # Compacting renames a new file over the old, and the lock just won may be on the old.
        if before in (None, fork_safety.file_identity(path)):
            return connection
        connection.close()


def _connect(path: Path, read_only: bool, config: Any) -> duckdb.DuckDBPyConnection:
    # Looking into the file ourselves would be unsafe: closing it drops this process's locks on it.
    try:
        connection = duckdb.connect(path, read_only=read_only, config=config)
    except duckdb.ConnectionException:
        if not read_only:
            raise
        connection = duckdb.connect(path)  # this process has the file open for writing
    where = "SELECT path, type FROM duckdb_databases() WHERE database_name = current_database()"
    file, kind = connection.execute(where).fetchall()[0]
    if file in (None, ":memory:") or kind != "duckdb":
        connection.close()  # DuckDB shows a data file as a view in a database in memory
        raise duckdb.IOException("not a valid DuckDB database")
    return connection


def _explained(path: Path, error: duckdb.Error) -> StorageError:
    if isinstance(error, duckdb.ConnectionException):
        return StorageError(
            f"this process has {path} open read-only or with other settings; "
            "close that connection, or pass it to connect()"
        )
    if "sqlite_scanner" in str(error):
        return StorageError(
            f"{path} is a SQLite database, and a graph is stored in DuckDB; "
            f"load from it as a source, by the URL sqlite:///{path}"
        )
    if "not a valid DuckDB" in str(error) or path.suffix.lower() not in ("", ".duckdb", ".db"):
        return StorageError(
            f"{path} is no DuckDB database. If it holds edges, load it into one, "
            f"with a name such as {path.stem}.duckdb ({error})"
        )
    return StorageError(f"cannot open {path}: {error}")
