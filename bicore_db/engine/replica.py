"""`Replica`, a copy of the index from which queries answer while a writer changes the original.

A commit only queues its change sets, so a writer never waits for the replica. The next query
replays them, which takes no repair: a change set already says how each offset moved.
"""

import weakref
from collections import deque
from collections.abc import Iterator, Sequence

from bicore_db.index.graph import Index
from bicore_db.maintenance.change_set import ChangeSet, replay
from bicore_db.util import memory
from bicore_db.util.context import contextmanager
from bicore_db.util.locks import SharedLock

# The costs of a replay, in units of the time that copying the index takes for one edge.
_CHANGE_SET_COST = 10_000
_CHANGED_EDGE_COST = 100
_MOVED_OFFSET_COST = 2
_MIN_COPY_COST = 1_000_000


class Replica:
    def __init__(self, original: Index, number: int) -> None:
        self._original = weakref.ref(original)
        self._index: Index | None = original.copy()  # None once a replay has failed half way.
        self._applied = number  # The copy shows the changes up to this version, and none after.
        self._queued: deque[tuple[int, Sequence[ChangeSet]]] = deque()  # each with its version
        self._copy_cost = max(original.adjacency.edges, _MIN_COPY_COST)
        self._cost_since_query = 0
        self._lock = SharedLock()

    @classmethod
    def if_it_fits(cls, original: Index, number: int) -> "Replica | None":
        """Leave as much memory free as the copy takes."""
        return cls(original, number) if memory.fits(2 * original.copy_nbytes()) else None

    def follows(self, index: Index) -> bool:
        """An index that was read afresh may number its vertices differently from the original."""
        return self._index is not None and self._original() is index

    def enqueue(self, change_sets: Sequence[ChangeSet], number: int) -> bool:
        """Queue a commit. Return False instead once a new copy would cost less than the replay."""
        self._cost_since_query += sum(map(_replay_cost, change_sets))
        if self._cost_since_query > self._copy_cost:
            return False
        self._queued.append((number, change_sets))
        return True

    @contextmanager
    def at_version(self, number: int) -> Iterator[Index | None]:
        """Hold the copy still at a version. Yield None if another query has taken it past that."""
        if self._applied < number:
            with self._lock.exclusive():
                self._catch_up(number)
        with self._lock.shared():
            yield self._index if self._applied == number else None

    def _catch_up(self, number: int) -> None:
        index, self._index = self._index, None
        self._cost_since_query = 0
        while index and self._queued and self._queued[0][0] <= number:
            version, change_sets = self._queued.popleft()
            for changes in change_sets:
                replay(index, changes)
            self._applied = version
        self._index = index


def _replay_cost(changes: ChangeSet) -> int:
    edges, offsets = len(changes.existed), len(changes.offset_log)
    return _CHANGE_SET_COST + _CHANGED_EDGE_COST * edges + _MOVED_OFFSET_COST * offsets
