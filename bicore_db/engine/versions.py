"""Keep track of the graph's versions, and of the arrays in memory that belong to each.

The tables' header holds a version's *number*, which counts changes, and its *stamp*, which is
random. Arrays in memory are a cache of the tables, valid for one stamp. The number alone would not
do, since a change that was rolled back leaves its number to the next.

All the `Graph` objects that open one file by its path share one `Versions`, and so those arrays.
"""

import os
import threading
import weakref
from collections.abc import Iterator
from contextlib import nullcontext
from typing import NamedTuple

from bicore_db.engine.cache import Cache
from bicore_db.engine.replica import Replica
from bicore_db.index.build import Index
from bicore_db.maintenance.maintainer import Maintainer
from bicore_db.storage import read
from bicore_db.storage.connection import Connection, conflict_error
from bicore_db.storage.database import Database
from bicore_db.util.context import contextmanager
from bicore_db.util.locks import SharedLock, acquired


class Version:
    """One version's arrays. Readers share its index until a writer takes that to change it.

    Once threads other than the writer's are seen to read, they get a replica that nobody takes.
    """

    def __init__(self, number: int, stamp: int, cache: Cache | None = None) -> None:
        self.number, self.stamp = number, stamp
        self.cache = cache or Cache()
        self.index: Index | None = None  # The whole graph, if that is in memory.
        self.maintainer: Maintainer | None = None
        self.replica: Replica | None = None
        self.superseded = False  # Whether a writer is making the next version.
        self._reading_threads: set[int] = set()  # Successors share this set.
        self._readers = SharedLock()  # Those who are using `index` share it.
        self._lock = threading.Lock()

    def offer_index(self, index: Index) -> None:
        """Keep an index that was read from this version's tables, and that nobody is using."""
        with self._lock:
            if not self.superseded:
                self.index = self.index or index

    @contextmanager
    def shared_index(self, briefly: bool) -> Iterator[Index | None]:
        """Yield the whole graph, if it is in memory, and keep it still. This waits for no writer.

        A writer waits for those who use the index, and readers for those who use the replica. So
        brief work prefers the replica, and long work the index.
        """
        if briefly:
            self._reading_threads.add(threading.get_ident())
        if briefly and (replica := self.replica):
            with replica.at_version(self.number) as index:
                if index:
                    yield index
                    return
        with self._readers.shared():
            if index := self.index:
                yield index
                return
        replica = self.replica  # A writer may drop it at any time.
        with replica.at_version(self.number) if replica else nullcontext() as index:
            yield index

    def successor(self, stamp: int) -> "Version":
        """Hand the index on to the next version, once the queries that are using it have ended."""
        if self.index and not (self.replica and self.replica.follows(self.index)):
            is_wanted = bool(self._reading_threads - {threading.get_ident()})
            self._reading_threads.clear()
            self.replica = Replica.if_it_fits(self.index, self.number) if is_wanted else None
        successor = Version(self.number + 1, stamp, self.cache)
        successor._reading_threads = self._reading_threads
        with self._lock:
            successor.index, successor.maintainer = self.index, self.maintainer
            self.index = self.maintainer = None
            self.superseded = True
        self._readers.wait_for_sharers()
        return successor


class _CommitCounter:
    """Counts the commits of every graph in this process.

    While we hold a file, no other process can change it. So as long as this count stands still, a
    query need not ask DuckDB for the header.
    """

    def __init__(self) -> None:
        self.count = 0
        # It turns false once a write joins a user's transaction, which may commit at any time.
        self.is_complete = True
        self._lock = threading.Lock()

    def increment(self) -> int:
        with self._lock:
            self.count += 1
            return self.count


process_commits = _CommitCounter()


class Observation(NamedTuple):
    """How things stood just before a connection began to read."""

    latest: Version
    commits: int
    opening: int  # Another process can change a file between two of our openings.


class Versions:
    """Knows which version of a graph is the latest."""

    def __init__(self) -> None:
        self.latest = Version(0, -1)
        self.pending_stamp: int | None = None  # The stamp that the open transaction would commit.
        self._confirmed_at: tuple[int, int] | None = None  # the commits and the opening
        self._lock = threading.Lock()
        self._writer_lock = threading.Lock()

    @contextmanager
    def writing(self, timeout: float) -> Iterator[None]:
        """Keep the other `Graph` objects from writing until this one has published its arrays."""
        with acquired(self._writer_lock, timeout) as is_held:
            if not is_held:
                raise conflict_error()
            try:
                yield
            finally:
                self.pending_stamp = None

    def observe(self) -> Observation:
        return Observation(self.latest, process_commits.count, Database.last_opening)

    def latest_is_certain(self, database: Database) -> bool:
        """Whether `latest` must be what the header would say."""
        return (
            process_commits.is_complete
            and database.is_open
            and not database.borrowed
            and not database.is_inherited()
            and self._confirmed_at == (process_commits.count, Database.last_opening)
        )

    def seen_by(
        self, connection: Connection, before: Observation, writing: bool = False
    ) -> Version:
        """Read the header, and return the version that this connection sees.

        An unknown version becomes the latest, unless a transaction is open or has just committed.
        Then a reader's view may be outdated, so it gets a version of its own with no arrays.
        """
        number, stamp = read.header(connection)
        with self._lock:
            if stamp != self.latest.stamp:
                if not writing and stamp == before.latest.stamp:
                    return before.latest
                if not writing and (self.pending_stamp or self.latest is not before.latest):
                    return Version(number, stamp)
                self.latest = Version(number, stamp)
            self._confirmed_at = before.commits, before.opening
            return self.latest

    def publish(self, version: Version) -> None:
        """Make a version the latest, after its commit."""
        with self._lock:
            self.latest = version
            commits = process_commits.increment()
            if self._confirmed_at and self._confirmed_at[0] == commits - 1:
                self._confirmed_at = commits, self._confirmed_at[1]

    def note_failure(self) -> None:
        """Make the next query read the header, since a write may have failed after its commit."""
        self.latest.superseded = False
        process_commits.increment()


_shared: weakref.WeakValueDictionary[object, Versions] = weakref.WeakValueDictionary()


def versions_of(database: Database) -> Versions:
    """A borrowed connection shares nothing, as the user's transactions give it its own view."""
    if not database.path or database.is_inherited():
        return Versions()
    return _shared.setdefault((os.getpid(), database.path, database.name), Versions())
