"""Open a DuckDB file, and wait for whoever else is using it."""

import random
import re
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import duckdb

from bicore_db.errors import BusyError, Message, MissingFileError, Option, StorageError
from bicore_db.util import file_lock, fork_safety

_being_replaced: set[Path] = set()  # The files that a thread of this process is compacting.


def pause() -> None:
    """Wait a moment before trying again, out of step with other waiters."""
    time.sleep(random.SystemRandom().uniform(0.005, 0.03))


@contextmanager
def open_exclusively(path: Path, timeout: float) -> Iterator[duckdb.DuckDBPyConnection]:
    """Open a file that is to be replaced. Other threads then wait for it, as other processes do.

    A thread that shared the open database would go on writing to the old file.
    """
    _being_replaced.add(path)
    try:
        with closing(open_file(path, False, timeout, exclusive=True)) as connection:
            yield connection
    finally:
        _being_replaced.discard(path)


def open_file(
    path: Path, read_only: bool, timeout: float, exclusive: bool = False
) -> duckdb.DuckDBPyConnection:
    deadline = time.monotonic() + timeout
    if path.is_dir():
        raise StorageError(f"{path} is a folder", remedy="name a database file")
    if not path.parent.is_dir():
        raise MissingFileError(f"no such folder: {path.parent}")
    if not read_only and fork_safety.is_inherited(path):
        raise fork_safety.fork_error(path)
    if not read_only:
        check_log_path(path)
    while True:
        identity = file_lock.file_identity(path)
        was_being_replaced = path in _being_replaced
        if identity is None and (read_only or exclusive):
            raise MissingFileError(f"no such database: {path}", remedy="loading edges creates one")
        try:
            connection = _connect(path, read_only, exclusive)
        except duckdb.Error as error:
            held_elsewhere = re.search("Could not set lock|used by another process", str(error))
            held_here = isinstance(error, duckdb.ConnectionException) and (
                was_being_replaced or path in _being_replaced
            )
            if not held_elsewhere and not held_here:
                raise _open_error(path, error) from None
            if time.monotonic() < deadline:
                pause()
                continue
            if exclusive and not held_elsewhere:
                raise BusyError(
                    f"another connection in this process has {path} open",
                    remedy="close it to compact",
                ) from None
            raise _held_error(path, error, timeout) from None
        # Compacting renames a new file over the old, and the lock just won may be on the old one.
        if identity in (None, file_lock.file_identity(path)):
            file_lock.secure(path)
            return connection
        connection.close()


def check_log_path(path: Path) -> None:
    """Raise if DuckDB would look for the file's write-ahead log in another folder."""
    if file_lock.log_of(path).parent != path.parent:
        raise StorageError(
            f"DuckDB cannot write to {path}, since a folder's name has a question mark",
            remedy="rename that folder, or choose another",
        )


def when_free(call: Callable[[], object], timeout: float) -> None:
    """Repeat a call that DuckDB refuses while another thread's query or transaction is open."""
    deadline = time.monotonic() + timeout
    while True:
        try:
            call()
            return
        except (duckdb.ResourceInUseException, duckdb.TransactionException) as error:
            if time.monotonic() > deadline:
                raise BusyError(
                    f"another query or transaction in this process was still open after "
                    f"{timeout:g} s",
                    remedy=Message("let it end, or raise {}", Option("timeout")),
                ) from error
        pause()


def _connect(path: Path, read_only: bool, exclusive: bool) -> duckdb.DuckDBPyConnection:
    """Connect, and check that the file is a database."""
    # DuckDB shares an open database only between connections that have the same settings.
    config: dict = {"custom_user_agent": "bicore_db compact"} if exclusive else {}
    try:
        connection = duckdb.connect(path, read_only=read_only, config=config)
    except duckdb.ConnectionException:
        if not read_only:
            raise
        connection = duckdb.connect(path)  # This process already has the file open for writing.
    query = "SELECT path, type FROM duckdb_databases() WHERE database_name = current_database()"
    file, kind = connection.execute(query).fetchall()[0]
    if file in (None, ":memory:") or kind != "duckdb":
        connection.close()  # DuckDB presents a data file as a view in an in-memory database.
        raise duckdb.IOException("not a valid DuckDB database")
    return connection


def _held_error(path: Path, error: duckdb.Error, timeout: float) -> BusyError:
    process = re.search(r"(?:held|open) in\s+(.*?\(PID \d+\))", str(error), re.DOTALL)
    holder = process[1] if process else "another process"
    return BusyError(
        f"{path} is held by {holder}, and still was after {timeout:g} s",
        remedy=Message("close it there, read a snapshot, or raise {}", Option("timeout")),
    )


def _open_error(path: Path, error: duckdb.Error) -> StorageError:
    if isinstance(error, duckdb.ConnectionException):
        return StorageError(
            f"this process has {path} open read-only or with other settings",
            remedy="close that connection, or pass it to connect()",
        )
    if "sqlite_scanner" in str(error):
        return StorageError(
            f"{path} is a SQLite database, and a graph is stored in DuckDB",
            remedy=f"load from it as a source, by the URL sqlite:///{path}",
        )
    if "not a valid DuckDB" in str(error) or path.suffix.lower() not in ("", ".duckdb", ".db"):
        return StorageError(
            f"{path} is no DuckDB database",
            remedy=f"if it holds edges, load it into one, with a name such as {path.stem}.duckdb "
            f"({error})",
        )
    return StorageError(f"cannot open {path}: {error}")
