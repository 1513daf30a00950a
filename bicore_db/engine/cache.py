"""The levels and forests that queries have built, within a bound on their memory."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bicore_db.index.levels import Levels
from bicore_db.maintenance.batch import NEW, OLD, SLOT

MOST_BYTES = 2**30  # past this the least recently used go; the newest always stays


class Cache:
    """An entry has a `slot`, a `floor` and `nbytes`. It depends only on the vertices whose offset
    in that slot is at least the floor, and on the edges between them."""

    def __init__(self) -> None:
        self.entries: dict[Any, Any] = {}
        self.asked: dict[Any, None] = {}  # what was last searched without building for more

    def get(self, key: Any) -> Any:
        entry = self.entries.pop(key, None)
        if entry is not None:
            self.entries[key] = entry
        return entry

    def put(self, key: Any, entry: Any) -> Any:
        self.entries.pop(key, None)
        total = entry.nbytes + sum(old.nbytes for old in self.entries.values())
        while total > MOST_BYTES and self.entries:
            total -= self.entries.pop(next(iter(self.entries))).nbytes
        self.entries[key] = entry
        return entry

    def made(self, key: Any, make: Callable[[], Any]) -> Any:
        return self.get(key) or self.put(key, make())

    def asked_before(self, key: Any) -> bool:
        if key in self.asked:
            return True
        if len(self.asked) == 1024:
            del self.asked[next(iter(self.asked))]
        self.asked[key] = None
        return False

    def clear(self) -> None:
        self.entries.clear()
        self.asked.clear()

    def drop_stale(
        self, levels: Levels, log: np.ndarray, upper: np.ndarray, lower: np.ndarray
    ) -> None:
        """After an update that logged these offsets, and touched these edges."""
        for key, entry in list(self.entries.items()):
            steps = log[log[:, SLOT] == entry.slot]
            ends = np.minimum(levels.offset(entry.slot, upper), levels.offset(entry.slot, lower))
            if max(steps[:, [OLD, NEW]].max(initial=0), ends.max()) >= entry.floor:
                del self.entries[key]
                self.asked.pop(key, None)
