"""`Engine`, which gives each query a `Snapshot` and each write a `Transaction`."""

import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Concatenate, ParamSpec, TypeVar

import duckdb

from bicore_db.engine.cache import SnapshotExpiredError
from bicore_db.engine.group_commit import GroupCommit
from bicore_db.engine.snapshot import Snapshot
from bicore_db.engine.transaction import Transaction
from bicore_db.engine.versions import Version, Versions, process_commits, versions_of
from bicore_db.storage import read, settings, user_sql, write
from bicore_db.storage.connection import ConflictError, Connection, Parameters
from bicore_db.storage.database import Database
from bicore_db.storage.opening import pause
from bicore_db.util import memory
from bicore_db.util.context import contextmanager

P = ParamSpec("P")
R = TypeVar("R")

_UNPINNED_ATTEMPTS = 3
_RETRY_SECONDS = 0.001  # Long enough for a writer that has just committed to publish its arrays.


class Engine:
    def __init__(self, database: Database, threads: int, strict_ids: bool = False) -> None:
        self.database, self.threads, self.strict_ids = database, threads, strict_ids
        self.versions = versions_of(database)
        self.group_commit = GroupCommit()
        self._open_transaction: Transaction | None = None

    def close(self) -> None:
        self.database.close()
        self.versions = Versions()  # The arrays are freed once no other `Graph` shares them.

    @property
    def own_transaction(self) -> Transaction | None:
        """The open transaction, if it is the caller's."""
        transaction = self._open_transaction
        return transaction if transaction and self.database.lock.caller_is_writer() else None

    # Reading. A caller sees its own open transaction, or else the last commit, and never waits.

    @property
    def version(self) -> Version:
        if transaction := self.own_transaction:
            transaction.check()
            return transaction.version
        return self._committed_version()

    def _committed_version(self) -> Version:
        if self.versions.latest_is_certain(self.database):
            return self.versions.latest
        before = self.versions.observe()
        with self.database.reader() as connection:
            version = self.versions.seen_by(connection, before)
        # A commit that has not returned yet has no arrays to offer, so stay with the one before.
        return self.versions.latest if version.stamp == self.versions.pending_stamp else version

    def query(
        self, function: Callable[Concatenate[Snapshot, P], R], *args: P.args, **kwargs: P.kwargs
    ) -> R:
        """Call a query with a snapshot. If that expires, call it again with a newer one."""
        if transaction := self.own_transaction:
            return function(transaction.snapshot(), *args, **kwargs)
        for _ in range(_UNPINNED_ATTEMPTS):
            try:
                return function(self._snapshot(self._committed_version()), *args, **kwargs)
            except SnapshotExpiredError:
                time.sleep(_RETRY_SECONDS)
        with self.pinned_snapshot() as snapshot:
            return function(snapshot, *args, **kwargs)

    @contextmanager
    def pinned_snapshot(self) -> Iterator[Snapshot]:
        """Yield a snapshot that cannot expire, for work that reads the tables anyway."""
        if transaction := self.own_transaction:
            yield transaction.snapshot()
            return
        before = self.versions.observe()
        with self.database.reader() as connection, connection.transaction():
            yield self._snapshot(self.versions.seen_by(connection, before), connection)

    @contextmanager
    def tables(self) -> Iterator[Connection]:
        """Yield a connection on which the tables stand still."""
        with self.pinned_snapshot() as snapshot, snapshot.tables() as connection:
            yield connection

    def _snapshot(self, version: Version, connection: Connection | None = None) -> Snapshot:
        writer_active = self.versions.pending_stamp is not None
        return Snapshot(
            version, version.cache, self.threads, self._tables_at, writer_active, connection
        )

    @contextmanager
    def _tables_at(self, version: Version) -> Iterator[Connection]:
        with self.database.reader() as connection, connection.transaction():
            _, stamp = read.header(connection)
            if stamp != version.stamp:
                raise SnapshotExpiredError
            yield connection

    # Writing

    @contextmanager
    def transaction(self, expect_change: bool = False) -> Iterator[Transaction]:
        """Run the block as the only writer. It commits as a whole, or not at all.

        Inside another such block, it joins that one. `expect_change` saves a statement if the block
        then changes the graph, and costs one if it does not.
        """
        database, versions = self.database, self.versions
        database.check_writable()
        if outer := self.own_transaction:
            with outer.nested():
                yield outer
            return
        with (
            database.lock.as_writer(database.timeout),
            versions.writing(database.timeout),
            memory.translate_memory_errors(),
        ):
            joined = False
            try:
                with ExitStack() as until_committed, self._begin(expect_change) as begun:
                    transaction, joined = begun
                    self._open_transaction = transaction
                    process_commits.is_complete &= not joined
                    yield transaction
                    database.check_writable()  # We may now be a child, forked inside the block.
                    transaction.prepare_commit()
                    if transaction.replaced_a_table:
                        until_committed.enter_context(settings.checkpoint_on_commit(database))
                if transaction.version is not transaction.base:
                    versions.publish(transaction.committed_version())
            except BaseException:
                versions.note_failure()
                if joined and transaction.write_count:
                    transaction.connection.abort_transaction()
                raise
            finally:
                self._open_transaction = None

    @contextmanager
    def _begin(self, expect_change: bool) -> Iterator[tuple[Transaction, bool]]:
        """Begin a transaction, or join the user's, and claim the header. Yield whether we joined.

        A claim conflicts with a writer on any other connection, so try again until that is done.
        """
        deadline = time.monotonic() + self.database.timeout
        while True:
            connection, may_retry = self.database.writer, True
            before = self.versions.observe()
            try:
                with connection.transaction() as joined:
                    may_retry = not joined
                    stamp = self.versions.pending_stamp = secrets.randbits(63) | 1
                    base = before.latest
                    header = base.number + 1, stamp
                    optimistic = expect_change and not joined
                    if not (optimistic and write.update_header(connection, *header, base.stamp)):
                        write.claim_header(connection)
                        base = self.versions.seen_by(connection, before, writing=True)
                        header = base.number, base.stamp
                    may_retry = False
                    yield Transaction(connection, self.threads, base, stamp, header), joined
                return
            except ConflictError:
                if not may_retry or time.monotonic() > deadline:
                    raise
            pause()

    def sql(self, query: str, params: Parameters) -> duckdb.DuckDBPyRelation:
        """Run the user's own SQL. Inside a batch, it runs in that transaction."""
        transaction = self.own_transaction
        if transaction is None or self.database.must_guard_user_sql():
            return user_sql.run(self.database, query, params)
        transaction.tables().watch_transaction()
        transaction.write_count += user_sql.may_write(self.database, query, "inside a batch")
        return self.database.batch_connection().sql(query, params=params)
