"""Keep the arrays in memory and the tables in step.

The arrays are a cache, valid for one stamp in the header. Whatever fails half way drops them.
"""

from __future__ import annotations

import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import TYPE_CHECKING

from bicore_db.errors import StorageError
from bicore_db.search.cache import Cache
from bicore_db.storage import memory, read, write
from bicore_db.storage.database import ConflictError, Database
from bicore_db.storage.opening import pause

if TYPE_CHECKING:
    import duckdb

    from bicore_db.index.build import Index
    from bicore_db.maintenance.choose import Maintainer


class _Process:
    """While we hold a file, only this process can change it. So a warm query need not ask DuckDB
    for the header unless some graph here has committed, or may have."""

    commit = object()  # a new object after each commit
    users_commit = False  # a change joined a user's transaction, which may commit at any time


class State:
    def __init__(self, database: Database, threads: int) -> None:
        self.database, self.threads = database, threads
        self.lock = threading.RLock()
        self.index: Index | None = None
        self.maintainer: Maintainer | None = None
        self.cache = Cache()
        self.pending: list[write.Written] = []  # in the arrays, and not yet in the tables
        self.version = 0
        self.in_transaction = False
        self._stamp: int | None = None
        self._checked: tuple[object, int] | None = None
        self._written = self._changed = self._broken = False

    def forget(self) -> None:
        self.index = self.maintainer = None
        self.cache.clear()

    def check(self) -> None:
        """Drop the arrays if the tables have moved on. The caller holds the lock."""
        if self._broken:
            raise StorageError("a change in this batch failed half way; leave the batch")
        unsure = self.database.borrowed or self.database.closed or _Process.users_commit
        if not self.in_transaction and (
            unsure or self._checked != (_Process.commit, self.database.openings)
        ):
            self._read_header()

    def _read_header(self, commit: object = None) -> None:
        commit = commit or _Process.commit
        self.version, stamp = self.database.row("SELECT version, stamp FROM {schema}._header")
        self._checked = commit, self.database.openings
        if stamp != self._stamp:
            self.forget()
            self._stamp = stamp

    def resident(self) -> Index:
        """The whole graph in memory."""
        if self.index is None:
            with self.reading():
                self.index = read.index(self.database, self.threads)
        return self.index

    def for_sql(self) -> duckdb.DuckDBPyConnection:
        """Where the user's SQL runs: inside a batch, in its transaction."""
        self.flush()
        if self.database.borrowed or not self.in_transaction:
            return self.database.for_user()
        return self.database.with_search_path(self.database.connection)

    def flush(self) -> None:
        if self.pending:
            assert self.index
            with self.changing():
                write.changes(self.database, self.index, self.pending)
            self.pending = []

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Within the block, the tables stand still and agree with the arrays."""
        with self.lock:
            if self.in_transaction:
                self.check()
                self.flush()
                yield
                return
            commit = _Process.commit
            with self.database.transaction():
                self._read_header(commit)
                self.in_transaction = True
                try:
                    yield
                finally:
                    self.in_transaction = False

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Within the block, no one else writes. It commits as a whole, or not at all."""
        if self.database.read_only:
            raise StorageError("the graph was opened read-only; connect without read_only")
        with self.lock:
            if self.in_transaction:
                self.check()
                yield
                return
            joined = False
            try:
                with memory.guarded(), self._claim() as joined:
                    self.in_transaction = True
                    _Process.users_commit |= joined
                    yield
                    self.check()
                    self._finish()
            except BaseException:
                if self._changed:
                    self.forget()
                if self._written and joined:
                    self.database.abort()
                self._checked, self.pending = None, []
                raise
            finally:
                if self._changed:
                    _Process.commit = object()
                self.in_transaction = self._written = self._changed = self._broken = False

    @contextmanager
    def whole(self) -> Iterator[None]:
        """Mark a part of a write that must not be committed half done."""
        self._written = True
        try:
            yield
        except BaseException:
            self._broken = True
            raise

    def changing(self) -> AbstractContextManager[None]:
        """As `whole`, for a part that changes the edges or the index. It makes a new version."""
        self.version += not self._changed
        self._changed = True
        return self.whole()

    @contextmanager
    def _claim(self) -> Iterator[bool]:
        """Begin, and touch the header, so that any other writer conflicts with us at once."""
        deadline = time.monotonic() + self.database.timeout
        while True:
            joined = claimed = False
            try:
                with self.database.transaction() as joined:
                    self.database.execute("UPDATE {schema}._header SET claims = claims + 1")
                    claimed = True
                    self._read_header()
                    yield joined
                return
            except ConflictError:
                if joined or claimed or time.monotonic() > deadline:
                    raise
            pause()

    def _finish(self) -> None:
        self.flush()
        if self._changed:
            self._stamp = secrets.randbits(63)
            self.database.execute(
                "UPDATE {schema}._header SET version = ?, stamp = ?", [self.version, self._stamp]
            )
