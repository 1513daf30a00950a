"""The arrays of each version of the tables. They are a cache, valid for one stamp in the header."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from bicore_db.engine.cache import Cache
from bicore_db.index.build import Index
from bicore_db.maintenance.maintainer import Maintainer
from bicore_db.storage import read
from bicore_db.storage.connection import Connection
from bicore_db.storage.database import Database
from bicore_db.util.locks import SharedLock


class Version:
    """Readers share its index until a writer takes that, to change it in place."""

    def __init__(self, number: int, stamp: int, cache: Cache | None = None) -> None:
        self.number, self.stamp, self.cache = number, stamp, cache or Cache()
        self.index: Index | None = None
        self.maintainer: Maintainer | None = None
        self.overtaken = False  # a writer is making the next version
        self._handing, self._readers = threading.Lock(), SharedLock()

    def forget(self) -> None:
        self.index = self.maintainer = None
        self.cache.clear()

    def offer(self, index: Index) -> None:
        with self._handing:
            if not self.overtaken:
                self.index = self.index or index

    @contextmanager
    def sharing(self) -> Iterator[Index | None]:
        if self.index is None:
            yield None
            return
        with self._readers.shared():
            yield self.index

    def successor(self, stamp: int) -> "Version":
        """It has our index, once the queries that are reading that have ended."""
        new = Version(self.number + 1, stamp, self.cache)
        with self._handing:
            new.index, new.maintainer = self.index, self.maintainer
            self.index, self.maintainer, self.overtaken = None, None, True
        with self._readers.alone():
            return new


class Commits:
    """This process's commits. While we hold a file no other can change it, so a warm query need
    not ask DuckDB for the header as long as the `count` is the one that it saw last."""

    def __init__(self) -> None:
        self.count, self._lock = 0, threading.Lock()
        self.all_seen = True  # until one joins a user's transaction, which may commit at any time

    def note(self) -> int:
        with self._lock:
            self.count += 1
            return self.count


commits = Commits()


class Look(NamedTuple):
    """How things stood before the header was read."""

    latest: Version
    mark: tuple[int, int]  # the count of commits, and which opening of the file


class Versions:
    """Which version is the latest."""

    def __init__(self, database: Database) -> None:
        self._database, self._lock = database, threading.Lock()
        self.latest = Version(0, -1)
        self.coming: int | None = None  # the stamp that the open transaction would commit
        self._seen: tuple[int, int] | None = None

    def look(self) -> Look:
        return Look(self.latest, (commits.count, self._database.openings))

    def is_sure(self) -> bool:
        """Whether `latest` is that for certain, without a look at the header."""
        database = self._database
        alone = commits.all_seen and not database.borrowed and not database.inherited
        return alone and self._seen == (commits.count, database.openings)

    def find(self, link: Connection, look: Look, writing: bool = False) -> Version:
        """The version that this link sees. Beside an open transaction, only that adopts one."""
        number, stamp = read.header(link)
        with self._lock:
            if stamp != self.latest.stamp:
                if stamp == look.latest.stamp and not writing:
                    return look.latest
                if not writing and (self.coming or self.latest is not look.latest):
                    return Version(number, stamp)
                self.latest = Version(number, stamp)
            self._seen = look.mark
            return self.latest

    def publish(self, version: Version) -> None:
        with self._lock:
            self.latest, count = version, commits.note()
            if self._seen and self._seen[0] == count - 1:
                self._seen = count, self._seen[1]

    def doubt(self) -> None:
        """After a failure, which may have come after the commit."""
        self.latest.overtaken = False
        commits.note()
