"""`State`: all that this process knows of one graph, and holds of it in memory.

The tables hold a version's *number*, which counts changes, and its *stamp*, which is random. Arrays
in memory are a cache of the tables, valid for one stamp. The number alone would not do, since a
change that was rolled back leaves its number to the next.

Readers share the index until a writer takes it to change it. Once threads other than the writer's
are seen to read, they get a replica that nobody takes.
"""

import os
import threading
import weakref
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from bicore_db.engine.cache import Cache
from bicore_db.engine.replica import Replica
from bicore_db.index.graph import Index
from bicore_db.maintenance.change_set import ChangeSet
from bicore_db.maintenance.maintainer import Maintainer
from bicore_db.maintenance.removals import Removals
from bicore_db.storage import log
from bicore_db.storage.connection import Connection
from bicore_db.storage.database import Database
from bicore_db.util.context import contextmanager
from bicore_db.util.locks import SharedLock


class Version(NamedTuple):
    number: int
    stamp: int
    cache: Cache


@dataclass
class Arrays:
    """The whole graph in memory. Only writers use the last two fields, and fill them on demand."""

    index: Index
    maintainer: Maintainer | None = None
    removals: Removals | None = None


class Observation(NamedTuple):
    """How things stood just before a connection began to read."""

    latest: Version
    # It changes when a database is opened, which another process may have changed meanwhile, and
    # when a write fails, which may be after its commit.
    epoch: tuple[int, int]


class State:
    """All the `Graph` objects that open one file by its path share one.

    While we hold a file, no other process can change it. So unless a graph in this process reaches
    it by another way, and is a *rival*, we need not ask DuckDB which version is the latest.
    """

    _shared: ClassVar = weakref.WeakValueDictionary[object, "State"]()
    _with_rivals: ClassVar[set[object]] = set()
    _lone_writers: ClassVar = defaultdict[object, SharedLock](SharedLock)

    def __init__(self, key: object = None) -> None:
        self.latest = Version(0, -1, Cache())
        self.arrays: Arrays | None = None  # They are those of `latest`.
        self.replica: Replica | None = None
        self.log_size = 0
        self.pending_stamp: int | None = None  # The stamp that the open transaction would commit.
        self.writer_lock = threading.Lock()  # Held until the writer has published its version.
        self._taken_by: int | None = -1  # The stamp of the last transaction that took the arrays.
        self._outdated: tuple[int, Arrays] | None = None  # with their version's stamp
        self._key, self._failures = key, 0
        self._lone_writer = self._lone_writers[key]
        self._confirmed_in = (-1, -1)  # the epoch in which the header was last read
        self._reading_threads: set[int] = set()
        self._index_users = SharedLock()
        self._lock = threading.Lock()

    @classmethod
    def of(cls, database: Database) -> "State":
        """A borrowed connection shares nothing, as the user's transactions give it its own view."""
        key = os.getpid(), database.resolved_file, database.name.encode().lower()
        if database.path and not database.is_inherited():
            return cls._shared.setdefault(key, cls(key))
        state = cls(key)
        if not database.is_private:
            cls._with_rivals.add(key)
            state._lone_writer.wait_for_sharers()
        return state

    # Which version is the latest

    def observe(self) -> Observation:
        return Observation(self.latest, (Database.last_opening, self._failures))

    def is_certain(self, database: Database) -> bool:
        """Whether `latest` must be what the header would say."""
        return (
            self._confirmed_in == (Database.last_opening, self._failures)
            and self._key not in State._with_rivals
            and database.is_open
            and not database.is_inherited()
        )

    def committed_version(self, database: Database) -> Version:
        """Return the version of the last commit that has returned."""
        if self.is_certain(database):
            return self.latest
        before = self.observe()
        with database.reader() as connection:
            version = self.seen_by(connection, before)
        # A commit that has not returned yet has no arrays to offer, so stay with the one before.
        return self.latest if version.stamp == self.pending_stamp else version

    def seen_by(
        self, connection: Connection, before: Observation, writing: bool = False
    ) -> Version:
        """Return the version that a connection sees.

        An unknown version becomes the latest, unless a transaction is open or has just committed.
        Then a reader's view may be outdated, so it gets a version of its own with no arrays.
        """
        number, stamp = log.header(connection)
        with self._lock:
            if stamp != self.latest.stamp:
                if not writing and stamp == before.latest.stamp:
                    return before.latest
                version = Version(number, stamp, Cache())
                if not writing and (self.pending_stamp or self.latest is not before.latest):
                    return version
                if self.arrays:
                    self._outdated = self.latest.stamp, self.arrays
                self.latest, self.arrays, self.replica = version, None, None
            self._confirmed_in, self.log_size = before.epoch, connection.log_size
            return self.latest

    # Reading the arrays

    def take_outdated(self) -> tuple[int, Arrays] | None:
        """Hand over the arrays of an earlier version, if there are any, with its stamp."""
        with self._lock:
            outdated, self._outdated = self._outdated, None
        if outdated:
            self._index_users.wait_for_sharers()
        return outdated

    def offer(self, version: Version, arrays: Arrays) -> None:
        """Keep arrays that were read from a version's tables, and that nobody is using."""
        with self._lock:
            if version is self.latest and self._taken_by != self.pending_stamp:
                self.arrays = self.arrays or arrays

    @contextmanager
    def shared_index(self, version: Version, briefly: bool) -> Iterator[Index | None]:
        """Yield a version's index if it is in memory, and keep it still. This waits for no writer.

        A writer waits for those who use the index, and readers for those who use the replica. So
        brief work prefers the replica, and long work the index.
        """
        if briefly:
            self._reading_threads.add(threading.get_ident())
            if self.replica:
                with self._replica_at(version) as index:
                    if index:
                        yield index
                        return
        with self._index_users.shared():
            with self._lock:
                arrays = self.arrays if version is self.latest else None
            if arrays:
                yield arrays.index
                return
        with self._replica_at(version) as index:
            yield index

    @contextmanager
    def _replica_at(self, version: Version) -> Iterator[Index | None]:
        with self._lock:
            replica = self.replica if version is self.latest else None
        with replica.at_version(version.number) if replica else nullcontext() as index:
            yield index

    # Writing

    @contextmanager
    def alone(self, database: Database) -> Iterator[bool]:
        """Yield whether `latest` is certain. If so, a rival who arrives waits for the block."""
        with self._lone_writer.shared():
            if self.is_certain(database):
                yield True
                return
        yield False

    def take_arrays(self, index: Index | None) -> None:
        """Give up the arrays to a writer who will change `index`, once their users have left."""
        if index and not (self.replica and self.replica.follows(index)):
            is_wanted = bool(self._reading_threads - {threading.get_ident()})
            self._reading_threads.clear()
            self.replica = Replica.if_it_fits(index, self.latest.number) if is_wanted else None
        with self._lock:
            self.arrays, self._taken_by = None, self.pending_stamp
        self._index_users.wait_for_sharers()

    def publish(
        self,
        version: Version,
        arrays: Arrays | None,
        change_sets: Sequence[ChangeSet],
        log_size: int,
    ) -> None:
        """Make a committed version the latest. Any `change_sets` lead to it from the one before."""
        replica = self.replica
        if not (replica and change_sets and replica.enqueue(change_sets, version.number)):
            replica = None
        with self._lock:
            self.latest, self.arrays, self.replica = version, arrays, replica
            self.log_size = log_size

    def note_failure(self) -> None:
        self._failures += 1
