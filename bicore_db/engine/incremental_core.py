"""A pair in use while the edges change. Writers only leave it deltas, which its readers apply."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from bicore_db.maintenance.change_set import Changes, Delta
from bicore_db.search.forest import Forest
from bicore_db.util.arguments import Pair, slot_of
from bicore_db.util.locks import SharedLock

# Costs, in the time that building a core takes for an edge.
_A_COMMIT, _A_CHANGED_EDGE = 200, 100
LEAST_DEBT = 20_000
_SEARCHES_A_FOREST = 12  # of the whole core
_A_SEARCH = 5_000  # its fixed cost, in edges found

Build = Callable[[], tuple[Any, int]]  # gives a `LiveCore`, and the number of its version


class IncrementalCore:
    def __init__(self, pair: Pair, number: int) -> None:
        self.pair, (self.slot, self.floor) = pair, slot_of(*pair)
        self.core: Any = None
        self.forest: Forest | None = None  # the core's, if it has been still for long enough
        self.altered = number  # no significant community has changed since this version
        self._waiting: deque[tuple[int, Delta]] = deque()
        self._debt = self._searched = 0  # since it was last asked, and last changed
        self._lock = SharedLock()

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in (self.core, self.forest) if part) + self._debt

    def feed(self, changes: Changes, number: int) -> bool:
        """False once following has cost as much, with no question, as building anew would."""
        if delta := changes.of_core(self.slot, self.floor):
            self._waiting.append((number, delta))
            self._debt += _A_CHANGED_EDGE * (len(delta.crossed) + len(delta.edges.weight))
        self._debt += _A_COMMIT
        return self._debt <= max((self.core or changes.graph.adjacency).edges, LEAST_DEBT)

    def is_behind(self) -> bool:
        self._debt = 0  # to ask this is to ask for the pair
        return bool(self._waiting)

    @contextmanager
    def current(self, build: Build) -> Iterator[Any]:
        """Within the block, the core stands still at the last version that it was fed, or later."""
        while True:
            if self.is_behind() or not self.core:
                with self._lock.alone():
                    self._catch_up(build)
            with self._lock.shared():
                if self.core:
                    yield self.core
                    return

    def _catch_up(self, build: Build) -> None:
        core, self.core = self.core, None  # it stays so if this fails half way
        if not core or core.is_wasteful():
            self.forest = None
            core, at = build()
            self.altered = max(self.altered, at)
            while self._waiting and self._waiting[0][0] <= at:
                self._waiting.popleft()
        while self._waiting:
            number, delta = self._waiting[0]
            if core.follow(delta):
                self.altered, self.forest, self._searched = number, None, 0
            self._waiting.popleft()
        self.core = core

    def planted(self) -> Forest:
        """Inside `current`."""
        self.forest = self.forest or self.core.forest()
        return self.forest

    def searched(self, edges: int) -> None:
        """Inside `current`. Once searches with no change between have cost a forest, build one."""
        self._searched += edges + _A_SEARCH
        if self._searched > _SEARCHES_A_FOREST * (self.core.edges + _A_SEARCH):
            self._searched = 0
            self.planted()

    def copied(self) -> "IncrementalCore":
        with self._lock.alone():
            other = IncrementalCore(self.pair, self.altered)
            other.core, other.forest = self.core and self.core.copied(), self.forest
            other._waiting = self._waiting.copy()
        return other
