"""What queries have built for one version, within a bound on its memory.

A `Level` or a `Forest` never changes, and is dropped by any write that touches its core. An
`IncrementalCore` is passed on from version to version instead, and so is the `IncrementalTrend`.
"""

import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Protocol, TypeVar, cast

import numpy as np

from bicore_db.index.graph import Index
from bicore_db.maintenance.change_set import ChangeSet, CoreChange
from bicore_db.maintenance.dynamic_core import DynamicCore
from bicore_db.search.cores import CoreRows
from bicore_db.search.trend import Freshness, Trend
from bicore_db.util.arguments import Pair, slot_of
from bicore_db.util.context import contextmanager
from bicore_db.util.locks import SharedLock

MAX_BYTES = 2**30  # Past this, the least recently used entries go. The newest always stays.
_MAX_QUESTIONS = 1024

# The costs of following writes, in units of the time that building a core takes for one edge.
_COMMIT_COST = 200
_CHANGED_EDGE_COST = 100
_MIN_REBUILD_COST = 20_000


class SnapshotExpiredError(Exception):
    """A query needs something of a version that has since been replaced. `Engine.query` retries."""


class Entry(Protocol):
    """It depends only on the core of the vertices whose offset in `slot` is at least `floor`."""

    slot: int
    floor: int

    @property
    def nbytes(self) -> int: ...


E = TypeVar("E", bound=Entry)


class IncrementalCore:
    """A `DynamicCore` that versions share. Writers queue changes, and readers apply them."""

    def __init__(self, pair: Pair, number: int) -> None:
        self.pair = pair
        self.slot, self.floor = slot_of(*pair)
        self.core: DynamicCore | None = None  # It is built by the first query.
        self.last_altered = number  # No significant community has changed since this version.
        self._applied = number  # The core shows the changes up to this version, and none after.
        self._queued: deque[tuple[int, CoreChange]] = deque()  # each with its version's number
        self._cost_since_query = 0
        self._lock = SharedLock()

    @property
    def nbytes(self) -> int:
        core = self.core
        return (core.nbytes if core else 0) + self._cost_since_query

    def enqueue(self, changes: ChangeSet, index: Index, number: int) -> bool:
        """Queue a write. Return False once unread writes cost more than a rebuild would."""
        if change := changes.for_core(index, self.slot, self.floor):
            self._queued.append((number, change))
            changed_edges = len(change.crossed) + len(change.edges.weight)
            self._cost_since_query += _CHANGED_EDGE_COST * changed_edges
        self._cost_since_query += _COMMIT_COST
        core = self.core
        rebuild_cost = core.edge_count if core else index.adjacency.edges
        return self._cost_since_query <= max(rebuild_cost, _MIN_REBUILD_COST)

    def has_queued_changes(self) -> bool:
        """Whether it is behind the last write. Asking counts as a use of the pair."""
        self._cost_since_query = 0
        return bool(self._queued)

    @contextmanager
    def at_version(self, number: int, read_rows: Callable[[], CoreRows]) -> Iterator[DynamicCore]:
        """Hold the core still at a version. `read_rows` reads that version, to build it from."""
        while True:
            if self.has_queued_changes() or not self.core:
                with self._lock.exclusive():
                    self._catch_up(number, read_rows)
            with self._lock.shared():
                if self._applied > number:
                    raise SnapshotExpiredError
                if self.core:
                    yield self.core
                    return

    def _catch_up(self, number: int, read_rows: Callable[[], CoreRows]) -> None:
        if self._applied > number:
            return
        core, self.core = self.core, None  # If this fails half way, the next query starts afresh.
        rebuilt = core is None or core.is_wasteful()
        if core is None or rebuilt:
            core = DynamicCore(self.pair, read_rows())
            self._applied = self.last_altered = number
        while self._queued and self._queued[0][0] <= number:
            version, change = self._queued[0]
            if not rebuilt:
                self._applied = version
                if core.apply(change):
                    self.last_altered = version
            self._queued.popleft()
        self.core = core


class IncrementalTrend:
    """A `Trend` that versions share. Writers queue changes, and readers apply them."""

    slot = floor = 0

    def __init__(self) -> None:
        self._trend: Trend | None = None  # It is built by the first query.
        self._applied = 0
        self._queued: deque[tuple[int, ChangeSet]] = deque()  # each with its version's number
        self._cost_since_query = 0
        self._lock = threading.Lock()

    @property
    def nbytes(self) -> int:
        trend = self._trend
        return (trend.nbytes if trend else 0) + self._cost_since_query

    def enqueue(self, changes: ChangeSet, index: Index, number: int) -> bool:
        """Queue a write. Return False once unread writes cost more than a rebuild would."""
        self._queued.append((number, changes))
        self._cost_since_query += _COMMIT_COST + len(changes.moment) + len(changes.offset_log)
        return self._cost_since_query <= max(index.adjacency.edges, _MIN_REBUILD_COST)

    def freshness(self, index: Index, number: int, keys: np.ndarray, may_expire: bool) -> Freshness:
        """Return some vertices' sums at a version, whose graph is `index`."""
        with self._lock:
            if self._applied <= number:
                return self._catch_up(index, number).of(keys)
        if may_expire:
            raise SnapshotExpiredError
        return Trend(*index.dated_edges(), index.id_map.count).of(keys)

    def _catch_up(self, index: Index, number: int) -> Trend:
        # If this fails half way, the next query starts anew.
        trend, self._trend = self._trend, None
        self._applied, self._cost_since_query = number, 0
        due = []
        while self._queued and self._queued[0][0] <= number:
            due.append(self._queued.popleft()[1])
        if trend and due:
            edges, moment, existed, old_moment, *_ = ChangeSet.concatenate(due)
            trend.make_room(index.id_map.count)
            trend.add(edges, old_moment, -existed.view(np.int8))
            trend.add(edges, moment, (~np.isnan(edges.weight)).view(np.int8))
        if not trend or (due and not trend.is_right()):
            trend = Trend(*index.dated_edges(), index.id_map.count)
        self._trend = trend
        return trend


class Cache:
    """Entries go by their class and a key, such as `(Forest, pair)` or `(Level, slot)`."""

    def __init__(self) -> None:
        self.entries: dict[tuple[type, Hashable], Entry] = {}  # the least recently used first
        self.generation = 0  # How many writes lie between the first cache and this one.
        self._questions: dict[Hashable, int] = {}  # The generation in which each was last asked.
        self._lock = threading.Lock()

    def get(self, kind: type[E], key: Hashable) -> E | None:
        with self._lock:
            entry = self.entries.pop((kind, key), None)
            if entry is not None:
                self.entries[kind, key] = entry
        return cast("E | None", entry)

    def put(self, key: Hashable, entry: E) -> E:
        with self._lock:
            self.entries.pop((type(entry), key), None)
            self.entries[type(entry), key] = entry
        self.trim()
        return entry

    def trim(self) -> None:
        with self._lock:
            total = sum(entry.nbytes for entry in self.entries.values())
            while total > MAX_BYTES and len(self.entries) > 1:
                total -= self.entries.pop(next(iter(self.entries))).nbytes

    def was_asked(self, question: Hashable) -> bool:
        return question in self._questions

    def note_question(self, question: Hashable) -> bool:
        """Remember a question, and return whether it was last asked before some write."""
        with self._lock:
            if len(self._questions) > _MAX_QUESTIONS:
                del self._questions[next(iter(self._questions))]
            last_asked = self._questions.pop(question, self.generation)
            self._questions[question] = self.generation
        return last_asked < self.generation

    def after(
        self, change_sets: Sequence[ChangeSet], index: Index, number: int, pass_on_cores: bool
    ) -> "Cache":
        """Return the cache of the version that these writes made, which has this `number`.

        With `pass_on_cores`, the incremental entries are told of the writes, and move on to it.
        """
        new = Cache()
        with self._lock:
            entries = dict(self.entries)
            new._questions = dict(self._questions)
        new.generation = self.generation + 1
        if not entries:
            return new
        changes = ChangeSet.concatenate(change_sets)
        for key, entry in entries.items():
            if isinstance(entry, IncrementalCore | IncrementalTrend):
                still_valid = pass_on_cores and entry.enqueue(changes, index, number)
            else:
                still_valid = not changes.affects_core(index, entry.slot, entry.floor)
            if still_valid:
                new.entries[key] = entry
        return new
