"""The open transaction, and the version that it is making."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from bicore_db.engine import to_tables
from bicore_db.engine.cache import Cache
from bicore_db.engine.to_tables import Written
from bicore_db.engine.version import Version
from bicore_db.errors import StorageError
from bicore_db.maintenance.change_set import Changes
from bicore_db.storage import write
from bicore_db.storage.connection import Connection
from bicore_db.util.rows import Edges


class Transaction:
    def __init__(
        self, link: Connection, base: Version, stamp: int, header: tuple[int, int]
    ) -> None:
        self.base = self.version = base
        self.inherited: Cache | None = base.cache  # None once none of it holds any more
        self.updates: list[Written] = []
        self.steps = 0  # the writes so far
        self.sealed = False  # the version's number has been used, so a change needs the next
        self.replaced = False  # whether it wrote some table anew
        self._link, self._stamp, self._header = link, stamp, header
        self._flushed = self._cached = 0  # how many updates the tables, and the cache, show
        self._depth = 0  # of the blocks that are open inside it
        self._fault = ""  # why it must not commit

    def check(self) -> None:
        if self._fault:
            raise StorageError(f"{self._fault}, so none of the batch is committed")

    @contextmanager
    def step(self, seals: bool = False) -> Iterator[None]:
        """A write that must not be committed half done."""
        self.steps += 1
        self.sealed |= seals
        try:
            yield
        except BaseException:
            self._fault = self._fault or "a change failed half way"
            raise

    @contextmanager
    def changing(self) -> Iterator[Version]:
        """A step that changes the edges or the index."""
        with self.step():
            if self.version is self.base:
                self.version = self.base.successor(self._stamp)
            elif self.sealed:
                self.version.number += 1
            self.sealed = False
            yield self.version

    @contextmanager
    def nested(self) -> Iterator[None]:
        """DuckDB has no savepoints, so an inner block's writes are undone with all the rest."""
        self.check()
        steps = self.steps
        try:
            self._depth += 1
            yield
            self.check()
        except BaseException:
            if self.steps > steps:
                self._fault = self._fault or "an exception left an inner batch that had written"
            raise
        finally:
            self._depth -= 1

    def finish(self) -> None:
        if self._depth:
            self._fault = "another task's inner batch was still open"
        self.check()
        self.flush()

    def drop_caches(self) -> None:
        """When vertices get other numbers, or IDs another type."""
        self.inherited, self.version.cache, self._cached = None, Cache(), len(self.updates)

    def drop_index(self) -> None:
        """To make room for another."""
        self.flush()
        if self.version is not self.base:
            self.drop_caches()
        self.version.index = self.version.maintainer = None

    def flush(self) -> None:
        """Make the tables show all that the arrays do."""
        version, pending = self.version, self.updates[self._flushed :]
        if pending or self._header != (version.number, version.stamp):
            with self.step():
                self._link.check_watched()
                if pending:
                    assert version.index
                    self.replaced |= to_tables.changes(self._link, version.index, pending)
                if self._header != (version.number, version.stamp):
                    write.header(self._link, version.number, version.stamp, self._header[1])
            self._header, self._flushed = (version.number, version.stamp), len(self.updates)
            self.steps -= 1  # it wrote only what earlier steps had counted

    def changes(self, first: int = 0) -> Changes:
        assert self.version.index
        rows = to_tables.joined(self.updates[first:])
        return Changes(self.version.index, Edges(*rows[:3]), rows.log)

    def cache(self) -> Cache:
        """For its own queries. Other threads' followers must not see what may be rolled back."""
        version = self.version
        if self._cached < len(self.updates):
            changes, own = partial(self.changes, self._cached), version.cache is not self.inherited
            version.cache = version.cache.after(changes, version.number, followers=own)
            self._cached = len(self.updates)
        return version.cache

    def committed(self) -> Version:
        """The version for all to read."""
        own = self.cache() if self.version.cache is not self.inherited else None
        if self.inherited:
            self.version.cache = self.inherited.after(self.changes, self.version.number)
            if own:
                self.version.cache.adopt(own)
        return self.version
