"""Lower one of DuckDB's size settings for a time."""

import math
import threading
from collections import defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, suppress

from bicore_db.errors import StorageError
from bicore_db.storage.connection import Connection
from bicore_db.storage.database import Database
from bicore_db.util.context import contextmanager

# All connections to a file share its settings, so these go by the file and the setting's name.
_users: defaultdict[tuple[str | None, str], set[object]] = defaultdict(set)
_original_sizes: dict[tuple[str | None, str], float] = {}
_lock = threading.Lock()


def memory_limit(database: Database) -> float:
    """Return the limit that the user chose, in bytes."""
    with _lock, database.private_connection() as connection:
        original = _original_sizes.get((database.file, "memory_limit"))
        return original or _read_size(connection, "memory_limit")


def memory_within(database: Database, size: int) -> AbstractContextManager[None]:
    """Limit DuckDB's buffer pool, which would otherwise keep all that it reads and writes."""
    return _lowered(database, "memory_limit", size)


@contextmanager
def checkpoint_on_commit(database: Database) -> Iterator[None]:
    """Make a commit go straight into a file that we opened, rather than into its log.

    That frees the blocks of the tables that it replaces, and is faster than logging small ones.
    """
    with ExitStack() as stack:
        if database.path:
            with suppress(StorageError):  # The user may have locked the settings.
                stack.enter_context(_lowered(database, "checkpoint_threshold", 0))
        yield


@contextmanager
def _lowered(database: Database, setting: str, size: int) -> Iterator[None]:
    """Keep a setting at most `size` bytes. The last block to end restores it."""
    key, user = (database.file, setting), object()
    try:
        with _lock:
            _users[key].add(user)
            with database.private_connection() as connection:
                current = _read_size(connection, setting)
                _original_sizes.setdefault(key, current)
                if size < current:
                    connection.execute(f"SET {setting} = '{size}B'")
        yield
    finally:
        try:
            _restore(database, setting, user)
        except KeyboardInterrupt:  # The setting would stay low for as long as the file is open.
            _restore(database, setting, user)
            raise


def _restore(database: Database, setting: str, user: object) -> None:
    key = database.file, setting
    with _lock:
        _users[key].discard(user)
        if not _users[key] and key in _original_sizes:
            with suppress(StorageError), database.private_connection() as connection:
                connection.execute(f"SET {setting} = '{_format_size(_original_sizes[key])}'")
            del _original_sizes[key]


def _read_size(connection: Connection, setting: str) -> float:
    """Return a setting in bytes. DuckDB shows it as, for example, "18.7 GiB" or "0 bytes"."""
    number, _, unit = connection.value(f"SELECT current_setting('{setting}')").partition(" ")
    if not unit or unit[0].upper() not in "BKMGTP":
        return float("inf")
    return float(number) * 1024 ** "BKMGTP".index(unit[0].upper())


def _format_size(size: float) -> str:
    """DuckDB shows a size rounded down, so add a little to keep it from creeping downwards."""
    if size > 2**60:
        return "-1"
    unit = 1024 ** int(math.log(size, 1024))
    return f"{int(size + unit / 500)}B"
