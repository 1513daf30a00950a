"""Hold one of the sizes among DuckDB's settings down for a time."""

import math
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress

from bicore_db.errors import StorageError
from bicore_db.storage.connection import Connection
from bicore_db.storage.database import Database
from bicore_db.storage.errors import translate_duckdb_errors

_lock = threading.Lock()
_users: Counter[object] = Counter()  # by file and setting, as all connections to a file share it
_before: dict[object, float] = {}


@contextmanager
def _aside(database: Database) -> Iterator[Connection]:
    """A statement on the user's connection would end a result that is the source."""
    with translate_duckdb_errors(), closing(database.root.cursor()) as cursor:
        yield Connection(cursor, database.schema, False)


def _size(link: Connection, setting: str) -> float:
    number, _, unit = link.row(f"SELECT current_setting('{setting}')")[0].partition(" ")
    power = " KMGTP".find(unit[:1].upper().replace("B", " ")) if unit else -1
    return float(number) * 1024**power if power >= 0 else float("inf")


def memory_limit(database: Database) -> float:
    """The one that the user chose, in bytes."""
    with _lock, _aside(database) as link:
        return _before.get((database.file, "memory_limit")) or _size(link, "memory_limit")


def memory_within(database: Database, most: int) -> AbstractContextManager[None]:
    """Left alone, the buffer pool keeps all that it reads and writes."""
    return _limited(database, "memory_limit", most)


@contextmanager
def checkpointing(database: Database) -> Iterator[None]:
    """Have a commit go straight into a file that we opened, if DuckDB can.

    That frees the blocks of the tables that it replaces, and is quicker than logging small ones.
    """
    with ExitStack() as stack:
        if database.path:
            with suppress(StorageError):  # the settings may be locked
                stack.enter_context(_limited(database, "checkpoint_threshold", 0))
        yield


@contextmanager
def _limited(database: Database, setting: str, most: int) -> Iterator[None]:
    """The last to leave restores the setting."""
    key = database.file, setting
    try:
        with _lock:
            _users[key] += 1
            with _aside(database) as link:
                _before.setdefault(key, now := _size(link, setting))
                if most < now:
                    link.execute(f"SET {setting} = '{most}B'")
        yield
    finally:
        with _lock:
            _users[key] -= 1
            if not _users[key] and (before := _before.pop(key, None)):
                with suppress(StorageError), _aside(database) as link:
                    link.execute(f"SET {setting} = '{_restored(before)}'")


def _restored(shown: float) -> str:
    """DuckDB shows a size rounded down. A little more keeps it from creeping."""
    return "-1" if shown > 2**60 else f"{int(shown + 1024 ** int(math.log(shown, 1024)) / 500)}B"
