"""Change DuckDB's settings for the time of a block."""

import threading
from collections import defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, suppress

from bicore_db.errors import StorageError
from bicore_db.storage.connection import Connection, quote_text
from bicore_db.storage.database import Database
from bicore_db.util.context import contextmanager

_PINNED = {
    "TimeZone": "UTC",  # Stored times are UTC, and `now()` is compared in the session's zone.
    "preserve_insertion_order": "true",  # The inbox is taken in the order of its rows.
    "enable_view_dependencies": "false",  # A load replaces the tables under our views and macros.
    "enable_macro_dependencies": "false",
}

# All connections to a file share its sizes, so these go by the file and the setting's name.
_users: defaultdict[tuple[str | None, str], set[object]] = defaultdict(set)
_original_sizes: dict[tuple[str | None, str], int] = {}
_lock = threading.Lock()


@contextmanager
def pinned(connection: Connection, *names: str) -> Iterator[None]:
    """Give one connection the settings that our statements assume, or those of them named."""

    def current(name: str) -> str:
        return connection.value(f"SELECT current_setting('{name}')::VARCHAR")

    def restore(name: str, value: str) -> None:
        with suppress(StorageError):  # An aborted transaction of the user's refuses it.
            connection.execute(f"RESET SESSION {name}")
            if current(name) != value:
                connection.execute(f"SET SESSION {name} = {quote_text(value)}")

    with ExitStack() as stack:
        for name in names or _PINNED:
            if (value := current(name)).removeprefix("Etc/") != _PINNED[name]:
                stack.callback(restore, name, value)
                connection.execute(f"SET SESSION {name} = '{_PINNED[name]}'")
        yield


def memory_limit(database: Database) -> int:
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

    def restore() -> None:
        with _lock:
            _users[key].discard(user)
            if not _users[key] and key in _original_sizes:
                with suppress(StorageError), database.private_connection() as connection:
                    connection.execute(f"SET {setting} = '{_original_sizes[key]}B'")
                del _original_sizes[key]

    try:
        with _lock, database.private_connection() as connection:
            _users[key].add(user)
            if size < (current := _read_size(connection, setting)):
                _original_sizes.setdefault(key, current)
                connection.execute(f"SET {setting} = '{size}B'")
        yield
    finally:
        try:
            restore()
        except KeyboardInterrupt:  # The setting would stay low for as long as the file is open.
            restore()
            raise


def _read_size(connection: Connection, setting: str) -> int:
    """Return a setting in bytes. DuckDB shows it as, for example, "18.7 GiB" or "0 bytes".

    That is rounded down, so add a little to keep a restored size from creeping downwards.
    """
    number, unit = connection.value(f"SELECT current_setting('{setting}')").split()
    return int((float(number) + 0.002) * 1024 ** "BKMGTP".index(unit[0].upper()))
