"""`Engine`, which gives each query a `Snapshot` and each write a `Transaction`."""

import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, nullcontext
from typing import Concatenate, ParamSpec, TypeVar

import duckdb

from bicore_db.engine.cache import SnapshotExpiredError
from bicore_db.engine.group_commit import GroupCommit
from bicore_db.engine.snapshot import Snapshot
from bicore_db.engine.state import State, Version
from bicore_db.engine.transaction import Transaction
from bicore_db.storage import log, schema, settings, user_sql
from bicore_db.storage.connection import ConflictError, Connection, Parameters, conflict_error
from bicore_db.storage.database import Database
from bicore_db.storage.opening import pause
from bicore_db.util import memory
from bicore_db.util.context import contextmanager
from bicore_db.util.locks import acquired

P = ParamSpec("P")
R = TypeVar("R")

_UNPINNED_ATTEMPTS = 3
_RETRY_SECONDS = 0.001  # Long enough for a writer that has just committed to publish its arrays.


class Engine:
    def __init__(self, database: Database, threads: int, strict_ids: bool) -> None:
        self.database, self.threads, self.strict_ids = database, threads, strict_ids
        self.state = State.of(database)
        self.group_commit = GroupCommit()
        self._open_transaction: Transaction | None = None

    def close(self) -> None:
        self.database.close()
        self.state = State()  # The arrays are freed once no other `Graph` shares them.

    @property
    def own_transaction(self) -> Transaction | None:
        """The open transaction, if it is the caller's."""
        transaction = self._open_transaction
        return transaction if transaction and self.database.lock.caller_is_writer() else None

    # Reading. A caller sees its own open transaction, or else the last commit, and never waits.

    def snapshot(self) -> Snapshot:
        if transaction := self.own_transaction:
            transaction.check()
            return transaction
        return self._snapshot(self.state.committed_version(self.database))

    def _snapshot(self, version: Version, pinned_on: Connection | None = None) -> Snapshot:
        return Snapshot(self.database, self.state, self.threads, version, pinned_on)

    def query(
        self, function: Callable[Concatenate[Snapshot, P], R], *args: P.args, **kwargs: P.kwargs
    ) -> R:
        """Call a query with a snapshot. If that expires, call it again with a newer one."""
        for _ in range(_UNPINNED_ATTEMPTS):
            try:
                return function(self.snapshot(), *args, **kwargs)
            except SnapshotExpiredError:
                time.sleep(_RETRY_SECONDS)
        with self.pinned_snapshot() as snapshot:
            return function(snapshot, *args, **kwargs)

    @contextmanager
    def pinned_snapshot(self) -> Iterator[Snapshot]:
        """Yield a snapshot that cannot expire, for work that reads the tables anyway."""
        if self.own_transaction:
            yield self.snapshot()
            return
        before = self.state.observe()
        with self.database.reader() as connection, connection.transaction():
            yield self._snapshot(self.state.seen_by(connection, before), connection)

    @contextmanager
    def tables(self) -> Iterator[Connection]:
        """Yield a connection on which the tables stand still."""
        with self.pinned_snapshot() as snapshot, snapshot.tables() as connection:
            yield connection

    # Writing

    @contextmanager
    def transaction(self, is_brief: bool = False) -> Iterator[Transaction]:
        """Run the block as the only writer. It commits as a whole, or not at all.

        Inside another such block, it joins that one. A block that `is_brief` runs no user's code.
        """
        database, state = self.database, self.state
        database.check_writable()
        if outer := self.own_transaction:
            with outer.nested():
                yield outer
            return
        with (
            database.lock.as_writer(database.timeout),
            acquired(state.writer_lock, database.timeout) as is_held,
            state.alone(database) if is_brief else nullcontext(False) as is_alone,
            memory.translate_memory_errors(),
        ):
            if not is_held:
                raise conflict_error()
            joined = False
            try:
                with ExitStack() as until_committed, self._begin(is_alone) as (transaction, joined):
                    self._open_transaction = transaction
                    yield transaction
                    database.check_writable()  # We may now be a child, forked inside the block.
                    transaction.prepare_commit()
                    if transaction.replaced_a_table:
                        until_committed.enter_context(settings.checkpoint_on_commit(database))
                transaction.publish()
            except BaseException:
                state.note_failure()
                if joined and transaction.write_count:
                    transaction.connection.abort_transaction()
                raise
            finally:
                self._open_transaction = state.pending_stamp = None

    @contextmanager
    def _begin(self, is_alone: bool) -> Iterator[tuple[Transaction, bool]]:
        """Begin a transaction, or join the user's, and yield whether we joined.

        A claim conflicts with a rival's, so try again until that one is done. A writer that
        `is_alone` needs no claim, and knows the version without asking.
        """
        database, state = self.database, self.state
        deadline = time.monotonic() + database.timeout
        while True:
            connection, may_retry = database.writer, True
            before = state.observe()
            try:
                with connection.transaction(is_alone) as joined:
                    may_retry = not joined
                    state.pending_stamp = secrets.randbits(63) | 1
                    if database.has_old_format:  # It was opened inside the user's transaction.
                        schema.apply_missing(database)
                    if is_alone:
                        base, connection.log_size = state.latest, state.log_size
                    else:
                        log.claim(connection)
                        base = state.seen_by(connection, before, writing=True)
                    may_retry = False
                    yield Transaction(self._snapshot(base), connection), joined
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
        transaction.flush().watch_transaction()
        transaction.write_count += user_sql.may_write(self.database, query, "inside a batch")
        return self.database.batch_connection().sql(query, params=params)
