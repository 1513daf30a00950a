"""Hold DuckDB's buffer pool down for a time. Left alone, it keeps all that it reads and writes."""

import math
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

from bicore_db.errors import StorageError
from bicore_db.storage.database import Database
from bicore_db.storage.failures import translated
from bicore_db.storage.link import Link

_lock = threading.Lock()
_users: Counter[object] = Counter()  # by file, as all connections to one share the setting
_before: dict[object, float] = {}


@contextmanager
def _aside(database: Database) -> Iterator[Link]:
    """A statement on the user's connection would end a result that is the source."""
    with translated(), closing(database.root.cursor()) as cursor:
        yield Link(cursor, database.schema, False)


def limit(database: Database) -> float:
    """The `memory_limit` that the user chose, in bytes."""
    with _lock, _aside(database) as link:
        return _before.get(database.file) or link.memory_limit()


@contextmanager
def limited(database: Database, most: int) -> Iterator[None]:
    """The last to leave restores the limit."""
    file = database.file
    try:
        with _lock:
            _users[file] += 1
            with _aside(database) as link:
                _before.setdefault(file, now := link.memory_limit())
                if most < now:
                    link.execute(f"SET memory_limit = '{most}B'")
        yield
    finally:
        with _lock:
            _users[file] -= 1
            if not _users[file] and (before := _before.pop(file, None)):
                with suppress(StorageError), _aside(database) as link:
                    link.execute(f"SET memory_limit = '{_restored(before)}'")


def _restored(shown: float) -> str:
    """DuckDB shows the limit rounded down. A little more keeps it from creeping."""
    return "-1" if shown > 2**60 else f"{int(shown + 1024 ** int(math.log(shown, 1024)) / 500)}B"
