"""`Transaction`: a snapshot that can write, and that shows its own writes.

A write changes the index in memory at once, and is recorded here as a `ChangeSet`. The tables and
the cache catch up with those only when something reads them, or at the commit. So a batch of many
small writes runs few statements. If anything fails half way, the changed index is never published.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext

from bicore_db.engine import change_log
from bicore_db.engine.cache import Cache
from bicore_db.engine.snapshot import Snapshot
from bicore_db.engine.state import Arrays
from bicore_db.errors import StorageError
from bicore_db.index.graph import Index
from bicore_db.maintenance.change_set import ChangeSet
from bicore_db.storage import log, write
from bicore_db.storage.connection import Connection
from bicore_db.util.context import contextmanager


class Transaction(Snapshot):
    """It starts from the latest version, and its own gets the state's pending stamp."""

    def __init__(self, base: Snapshot, connection: Connection) -> None:
        super().__init__(base.database, base.state, base.threads, base.version)
        self.connection = connection
        self.resident: Arrays | None = self.state.arrays
        self.write_count = 0
        self.replaced_a_table = False
        self._base = base.version
        self._change_sets: list[ChangeSet] = []
        self._stored = self._cached = 0  # How many change sets the tables, and the cache, show.
        self._follows_base = True  # Whether the change sets lead from the base to our version.
        self._number_is_used = False
        self._open_blocks = 0
        self._failure = ""  # Why it must not commit.

    # Reading

    @property
    def cache(self) -> Cache:
        """The cores that other threads share must not hear of writes that may be rolled back."""
        if unseen := self._change_sets[self._cached :]:
            is_private = self.version.cache is not self._base.cache
            self._update_cache(self.version.cache, unseen, pass_on_cores=is_private)
        return self.version.cache

    def _update_cache(self, old: Cache, changes: list[ChangeSet], pass_on_cores: bool) -> None:
        cache = old.after(changes, self.arrays().index, self.version.number, pass_on_cores)
        self.version = self.version._replace(cache=cache)
        self._cached = len(self._change_sets)

    def arrays(self) -> Arrays:
        """Return the whole graph, which is read from the tables if it is not in memory."""
        self.check()
        self.resident = self.resident or self.state.arrays
        if self.resident is None:
            self.resident = self._read_arrays(self.flush())
            self.state.offer(self.version, self.resident)
        return self.resident

    def index_if_resident(self, briefly: bool = True) -> AbstractContextManager[Index | None]:
        return nullcontext(self.resident.index if self.resident else None)

    @contextmanager
    def whole_index(self) -> Iterator[Index]:
        yield self.arrays().index

    @contextmanager
    def tables(self) -> Iterator[Connection]:
        yield self.flush()

    def flush(self) -> Connection:
        """Bring the tables up to date with the arrays, and return the connection to them."""
        self.check()
        if unstored := self._change_sets[self._stored :]:
            with self._all_or_nothing():
                self.connection.check_watched_transaction()
                changes, index = ChangeSet.concatenate(unstored), self.arrays().index
                self.replaced_a_table |= change_log.store(
                    self.connection, index, changes, self._head()
                )
            self._stored = len(self._change_sets)
        return self.connection

    def fold(self) -> None:
        """Write the change log into the tables."""
        if self.flush().log_size:
            index = self.arrays().index
            with self.writing() as connection:
                self.replaced_a_table |= change_log.fold(connection, index, None, self._head())

    def _head(self) -> log.Head:
        number, stamp, _ = self.version
        return log.Head(self._base.stamp, self._stored, self.connection.log_size, number, stamp)

    # Writing

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        """Guard a write. If it fails half way, the transaction cannot commit."""
        self.write_count += 1
        with self._all_or_nothing():
            yield self.connection

    @contextmanager
    def changing_graph(self) -> Iterator[None]:
        """Guard a write to the edges or the index, which makes a new version."""
        with self.writing():
            if self.version is self._base:
                self.state.take_arrays(self.resident.index if self.resident else None)
            if self.version is self._base or self._number_is_used:
                number, stamp = self.version.number + 1, self.state.pending_stamp or 0
                self.version = self.version._replace(number=number, stamp=stamp)
            self._number_is_used = False
            yield

    def use_version_number(self) -> int:
        """Return the version's number for good. Any further change then gets the next one."""
        self._number_is_used = True
        return self.version.number

    def record(self, changes: ChangeSet) -> None:
        """Note what a write has done to the index, inside `changing_graph`."""
        for side in changes.sides_turned_to_text:
            write.convert_ids_to_text(self.connection, side)
            self.drop_caches()
        self._change_sets.append(changes)

    def drop_caches(self) -> None:
        """Forget all cached answers, because vertices got other keys, or IDs another type."""
        self._follows_base = False
        self.version = self.version._replace(cache=Cache())
        self._cached = len(self._change_sets)

    def drop_arrays(self) -> None:
        """Free the index's memory, before another is built."""
        self.flush()
        if self.version is not self._base:
            self.drop_caches()
        self.resident = self.state.arrays = None
        self.state.take_outdated()

    # Ending

    def check(self) -> None:
        if self._failure:
            raise StorageError(f"{self._failure}, so none of the batch is committed")

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self._failure = self._failure or "a change failed half way"
            self.write_count += 1
            raise

    @contextmanager
    def nested(self) -> Iterator[None]:
        """Guard an inner block. DuckDB has no savepoints, so its writes cannot be undone alone."""
        self.check()
        writes_before = self.write_count
        try:
            self._open_blocks += 1
            yield
            self.check()
        except BaseException:
            if self.write_count > writes_before:
                self._failure = self._failure or "an exception left an inner batch that had written"
            raise
        finally:
            self._open_blocks -= 1

    def prepare_commit(self) -> None:
        if self._open_blocks:
            self._failure = "another task's inner batch was still open"
        self.flush()

    def publish(self) -> None:
        """After the commit, hand the version to all threads, with what is valid of the cache."""
        log_size = self.connection.log_size
        if self.version is self._base:
            self.state.log_size = log_size
            return
        if self._follows_base:
            self._update_cache(self._base.cache, self._change_sets, pass_on_cores=True)
        version = self.version._replace(cache=self.cache)
        change_sets = self._change_sets if self._follows_base else []
        self.state.publish(version, self.resident, change_sets, log_size)
