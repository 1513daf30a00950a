"""Keep the arrays in memory and the tables in step. Whatever fails half way drops the arrays."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Self

from bicore_db.base import memory
from bicore_db.engine import from_tables, to_tables
from bicore_db.engine.transaction import Phase, Transaction
from bicore_db.engine.turn import Turn
from bicore_db.engine.version import Version, commits
from bicore_db.index.build import Index
from bicore_db.storage.database import Database


class Session:
    def __init__(self, database: Database, threads: int) -> None:
        self.database, self.threads = database, threads
        self.turn, self.version = Turn(database), Version(database)
        self.transaction: Transaction | None = None

    def close(self) -> None:
        with self.turn.lock:
            self.version.forget()
            self.database.close()

    @contextmanager
    def current(self) -> Iterator[Self]:
        """Within the block, the arrays are those of the tables."""
        with self.turn.lock:
            if self.transaction:
                self.transaction.check()
            elif not self.version.is_latest():
                self.version.catch_up(commits.mark)
            yield self

    @contextmanager
    def reading(self) -> Iterator[Database]:
        """Within the block, the tables stand still and agree with the arrays."""
        with self.turn.lock:
            if self.transaction:
                self.transaction.check()
                self.flush()
                yield self.database
                return
            mark = commits.mark
            with self.database.transaction(), self._open(Phase.READING, mark):
                yield self.database

    @contextmanager
    def writing(self) -> Iterator[Transaction]:
        """Within the block, no one else writes. It commits as a whole, or not at all."""
        self.turn.check_writable()
        with self.turn.lock:
            if self.transaction:
                self.transaction.check()
                yield self.transaction
                return
            own, joined = Transaction(Phase.READING), False
            try:
                with (
                    memory.guarded(),
                    self.turn.claimed() as joined,
                    self._open(Phase.CLAIMED, commits.mark) as own,
                ):
                    if joined:
                        commits.lose_sight()
                    yield own
                    own.check()
                    self.flush()
                    if own.phase is Phase.CHANGED:
                        self.version.store()
            except BaseException:
                self.version.doubt()
                if own.phase >= Phase.CHANGED:
                    self.version.forget()
                if own.phase >= Phase.WRITTEN and joined:
                    self.database.abort()
                raise
            finally:
                if own.phase >= Phase.CHANGED:
                    commits.note()

    @contextmanager
    def _open(self, phase: Phase, mark: object) -> Iterator[Transaction]:
        self.version.catch_up(mark)
        try:
            self.transaction = Transaction(phase)
            yield self.transaction
        finally:
            self.transaction = None

    def changing(self) -> AbstractContextManager[None]:
        """A step of the open transaction that changes the edges or the index."""
        assert self.transaction
        self.version.number += self.transaction.phase < Phase.CHANGED
        return self.transaction.step(Phase.CHANGED)

    def flush(self) -> None:
        """Write the open transaction's pending rows."""
        if self.transaction and self.transaction.pending:
            with self.changing():
                to_tables.changes(self.database, self.resident(), self.transaction.pending)
            self.transaction.pending = []

    def resident(self) -> Index:
        """The whole graph in memory."""
        if self.version.index is None:
            with self.reading() as database:
                self.version.index = from_tables.index(database, self.threads)
        return self.version.index

    def for_sql(self) -> Any:
        """The connection on which the user's SQL runs: inside a batch, in its transaction."""
        self.flush()
        if self.database.borrowed or not self.transaction:
            return self.database.for_user()
        return self.database.with_search_path(self.database.connection)
