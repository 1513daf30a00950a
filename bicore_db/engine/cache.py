"""What queries have built for one version, within a bound on its memory."""

import threading
from collections.abc import Callable
from typing import Any

from bicore_db.engine.incremental_core import IncrementalCore
from bicore_db.maintenance.change_set import Changes

MOST_BYTES = 2**30  # past this the least recently used go; the newest always stays


class Cache:
    """An entry has a `slot`, a `floor` and `nbytes`. It depends only on the vertices whose offset
    in that slot is at least the floor, and on the edges between them. Only a `IncrementalCore` changes."""

    def __init__(self) -> None:
        self.entries: dict[Any, Any] = {}
        self.age = 0  # how many caches it descends from
        self._asked: dict[Any, int] = {}  # the age at which each question was last asked
        self._lock = threading.Lock()

    def get(self, key: Any) -> Any:
        with self._lock:
            entry = self.entries.pop(key, None)
            if entry is not None:
                self.entries[key] = entry
        return entry

    def put(self, key: Any, entry: Any) -> Any:
        with self._lock:
            self.entries.pop(key, None)
            self.entries[key] = entry
        self.trim()
        return entry

    def trim(self) -> None:
        with self._lock:
            total = sum(entry.nbytes for entry in self.entries.values())
            while total > MOST_BYTES and len(self.entries) > 1:
                total -= self.entries.pop(next(iter(self.entries))).nbytes

    def made(self, key: Any, make: Callable[[], Any]) -> Any:
        return self.get(key) or self.put(key, make())

    def ask(self, key: Any) -> int | None:
        """Note a question. Gives the age at which it was last asked, if it was."""
        with self._lock:
            if len(self._asked) > 1024:
                del self._asked[next(iter(self._asked))]
            before, self._asked[key] = self._asked.pop(key, None), self.age
        return before

    def clear(self) -> None:
        with self._lock:
            self.entries.clear()
            self._asked.clear()

    def after(self, changes: Callable[[], Changes], number: int, followers: bool = True) -> "Cache":
        """The cache of the version with this number. Its `followers` are ours, and move on."""
        new = Cache()
        with self._lock:
            entries, new.age, new._asked = dict(self.entries), self.age + 1, dict(self._asked)
        if entries:
            made = changes()
            for key, entry in entries.items():
                if isinstance(entry, IncrementalCore):
                    if followers and entry.feed(made, number):
                        new.entries[key] = entry
                elif not made.touch(entry.slot, entry.floor):
                    new.entries[key] = entry
        return new

    def adopt(self, other: "Cache") -> None:
        """Take what another has for the same version."""
        self.age = other.age + 1
        self._asked |= other._asked
        for key, entry in other.entries.items():
            self.put(key, entry)
