"""What a thread sees: its own open transaction, or else the last commit. It waits for no writer."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from bicore_db.engine import from_tables
from bicore_db.engine.cache import Cache
from bicore_db.engine.transaction import Transaction
from bicore_db.engine.version import Version, Versions
from bicore_db.index.build import Index
from bicore_db.storage.connection import Connection
from bicore_db.storage.database import Database
from bicore_db.storage.writer_lock import turn_of

_GLANCE = 0.005  # seconds


class _Pin(threading.local):
    """What a thread holds still."""

    version: Version | None = None
    index: Index | None = None
    link: Connection | None = None


class Reader:
    def __init__(self, database: Database, threads: int) -> None:
        self.database, self.threads = database, threads
        self.turn, self.versions = turn_of(database), Versions(database)
        self._open: Transaction | None = None
        self._pin = _Pin()

    @property
    def transaction(self) -> Transaction | None:
        """The open one, if it is the caller's."""
        return self._open if self._open and self.turn.is_mine() else None

    @property
    def pinned(self) -> bool:
        return self._pin.version is not None

    @property
    def version(self) -> Version:
        if transaction := self.transaction:
            transaction.check()
            return transaction.version
        if self._pin.version or self.versions.is_sure():
            return self._pin.version or self.versions.latest
        look = self.versions.look()
        with self._link() as link:
            found = self.versions.find(link, look)
        # A commit that has not returned yet has no arrays to offer.
        return self.versions.latest if found.stamp == self.versions.coming else found

    @property
    def cache(self) -> Cache:
        version, transaction = self.version, self.transaction
        return transaction.cache() if transaction else version.cache

    @property
    def index(self) -> Index | None:
        """Inside `current`: the whole graph, if that is in memory and no writer has it."""
        return transaction.version.index if (transaction := self.transaction) else self._pin.index

    def resident(self) -> Index:
        """Inside `current`: the whole graph, which is read if need be."""
        with self.current():
            if not self.index:
                with self.reading() as link:
                    index = from_tables.index(link, self.threads)
                if self.transaction:
                    self.version.offer(index)
                else:
                    self._pin.index = index
            assert self.index
            return self.index

    @contextmanager
    def current(self) -> Iterator[Self]:
        """Within the block, all queries see one version."""
        version = self.version
        if self.transaction or self.pinned:
            yield self
            return
        with version.sharing() as index:
            if index:
                with self._pinning(version, index, None):
                    yield self
                return
        with self.reading():
            yield self

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        """As `current`, and the tables stand still at that version too."""
        if transaction := self.transaction:
            transaction.check()
            transaction.flush()
            yield self.database
        elif self._pin.link:
            yield self._pin.link
        else:
            look = self.versions.look()
            with self._link() as link, link.transaction():
                version = self.versions.find(link, look)
                if version is self._pin.version:
                    with self._pinning(version, self._pin.index, link):
                        yield link
                else:
                    with version.sharing() as index, self._pinning(version, index, link):
                        yield link

    @contextmanager
    def _pinning(
        self, version: Version, index: Index | None, link: Connection | None
    ) -> Iterator[None]:
        pin, before = self._pin, dict(vars(self._pin))
        try:
            pin.version, pin.index, pin.link = version, index, link
            yield
        finally:
            if pin.index and not index:  # it was read here, and now no query is using it
                version.offer(pin.index)
            vars(pin).clear()
            vars(pin).update(before)

    @contextmanager
    def _link(self) -> Iterator[Connection]:
        """A cursor, or the user's connection if no one writes there: it shows their changes."""
        database, turn = self.database, self.turn
        while True:
            _ = database.inherited
            own = database.borrowed and not turn.is_anothers()
            if (own or database.released) and turn.lock.acquire(timeout=_GLANCE):
                try:
                    _ = database.root
                    if own and not turn.is_anothers():
                        yield database
                        return
                finally:
                    turn.lock.release()
            elif not own:
                with database.reader() as link:
                    if link:
                        yield link
                        return
