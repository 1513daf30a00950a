"""Write the arrays in memory and the tables in step. Whatever fails half way drops the arrays."""

import secrets
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

from bicore_db.engine.reader import Reader
from bicore_db.engine.transaction import Transaction
from bicore_db.engine.version import commits
from bicore_db.storage import settings, user_sql, write
from bicore_db.storage.errors import ConflictError
from bicore_db.storage.opening import pause
from bicore_db.util import fork_safety, memory


class Session(Reader):
    def close(self) -> None:
        with nullcontext() if fork_safety.is_inherited(self.database.file) else self.turn.lock:
            self.versions.latest.forget()
            self.database.close()

    @contextmanager
    def writing(self, changes: bool = False) -> Iterator[Transaction]:
        """Within the block, no one else writes. It commits as a whole, or not at all.

        To say that it likely `changes` the graph saves a statement.
        """
        self.database.check_writable()
        if transaction := self.transaction:
            with transaction.nested():
                yield transaction
            return
        with self.turn.taken(self.database.timeout), memory.translate_memory_errors():
            joined = False
            try:
                with (
                    ExitStack() as until_committed,
                    self._claimed(changes) as (transaction, joined),
                ):
                    self._open = transaction
                    commits.all_seen &= not joined
                    yield transaction
                    self.database.check_writable()  # a child may have been forked inside the block
                    transaction.finish()
                    if transaction.replaced:
                        until_committed.enter_context(settings.checkpointing(self.database))
                if transaction.version is not transaction.base:
                    self.versions.publish(transaction.committed())
            except BaseException:
                self.versions.doubt()
                if joined and transaction and transaction.steps:
                    self.database.abort()
                raise
            finally:
                self._open = self.versions.coming = None

    @contextmanager
    def _claimed(self, changes: bool) -> Iterator[tuple[Transaction, bool]]:
        """A transaction, once no other writes, and whether it is one that the user had open."""
        deadline = time.monotonic() + self.database.timeout
        while True:
            may_retry, look = True, self.versions.look()
            try:
                with self.database.transaction() as joined:
                    may_retry, base = not joined, look.latest
                    stamp = self.versions.coming = secrets.randbits(63) | 1
                    header = base.number + 1, stamp
                    if joined or not (changes and write.header(self.database, *header, base.stamp)):
                        write.claim(self.database)
                        base = self.versions.find(self.database, look, writing=True)
                        header = base.number, base.stamp
                    may_retry = False
                    yield Transaction(self.database, base, stamp, header), joined
                return
            except ConflictError:
                if not may_retry or time.monotonic() > deadline:
                    raise
            pause()

    def sql(self, query: Any, params: Any) -> Any:
        """The user's own. Inside a batch, it runs in that transaction."""
        database = self.database
        with self.connected():
            if database.guarded:
                return user_sql.read_only(database, query, params)
            if not (transaction := self.transaction):
                return database.for_user().sql(query, params=params)
            transaction.check()
            transaction.flush()
            database.watch()
            transaction.steps += user_sql.may_write(database, query, "inside a batch")
            if not database.borrowed:
                database.with_search_path(database.connection)
            return database.connection.sql(query, params=params)

    @contextmanager
    def connected(self) -> Iterator[None]:
        """Within the block, the caller may use `database.for_user()`."""
        with self.turn.held(self.database.timeout) if self.database.borrowed else self._link():
            yield
