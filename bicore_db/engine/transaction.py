"""`Transaction`: the open transaction, and the version that it is making.

A write changes the index in memory at once, and is recorded here as a `ChangeSet`. The tables and
the cache catch up with those only when something reads them, or at the commit. So a batch of many
small writes runs few statements. If anything fails half way, the changed index is never published.
"""

from collections.abc import Iterator

from bicore_db.engine import from_tables, to_tables
from bicore_db.engine.cache import Cache, IncrementalCore
from bicore_db.engine.snapshot import Snapshot
from bicore_db.engine.versions import Version
from bicore_db.errors import StorageError
from bicore_db.index.build import Index
from bicore_db.maintenance.change_set import ChangeSet
from bicore_db.storage import write
from bicore_db.storage.connection import Connection
from bicore_db.util.arguments import Pair
from bicore_db.util.context import contextmanager


class Transaction:
    """It starts from the version `base`, and its own version gets `stamp`.

    `header` is the number and the stamp that the header row has within this transaction.
    """

    def __init__(
        self,
        connection: Connection,
        threads: int,
        base: Version,
        stamp: int,
        header: tuple[int, int],
    ) -> None:
        self.connection, self.threads = connection, threads
        self.base = self.version = base
        self.write_count = 0
        self.replaced_a_table = False
        self._stamp, self._header = stamp, header
        self._change_sets: list[ChangeSet] = []
        self._stored = self._cached = 0  # How many change sets the tables, and the cache, show.
        self._shared_cache: Cache | None = base.cache  # None once nothing in it is valid for us.
        self._number_is_used = False
        self._open_blocks = 0
        self._failure = ""  # Why it must not commit.

    # Reading

    def snapshot(self) -> Snapshot:
        """Return a view that includes the writes so far. It is valid until the next one."""
        self.check()
        return Snapshot(
            self.version,
            self._own_cache(),
            self.threads,
            self._open_tables,
            writer_active=True,
            copy_shared_core=self._copy_shared_core,
        )

    def index(self) -> Index:
        """Return the whole graph, which is read from the tables if it is not in memory."""
        self.check()
        if self.version.index is None:
            self.version.index = from_tables.read_index(self.tables(), self.threads)
        return self.version.index

    def tables(self) -> Connection:
        """Bring the tables up to date with the arrays, and return the connection to them."""
        self.check()
        version, unstored = self.version, self._change_sets[self._stored :]
        header = version.number, version.stamp
        if unstored or header != self._header:
            with self._all_or_nothing():
                self.connection.check_watched_transaction()
                if unstored:
                    assert version.index
                    replaced = to_tables.write_changes(self.connection, version.index, unstored)
                    self.replaced_a_table |= replaced
                if header != self._header:
                    write.update_header(self.connection, *header, expected_stamp=self._header[1])
            self._header = header
            self._stored = len(self._change_sets)
        return self.connection

    @contextmanager
    def _open_tables(self, _: Version) -> Iterator[Connection]:
        yield self.tables()

    def _own_cache(self) -> Cache:
        """The cores that other threads share must not hear of writes that may be rolled back."""
        version = self.version
        if unseen := self._change_sets[self._cached :]:
            assert version.index
            is_private = version.cache is not self._shared_cache
            version.cache = version.cache.after(unseen, version.index, version.number, is_private)
            self._cached = len(self._change_sets)
        return version.cache

    def _copy_shared_core(self, pair: Pair) -> IncrementalCore | None:
        shared = self._shared_cache and self._shared_cache.get(IncrementalCore, pair)
        if not shared or not self._change_sets:
            return None
        core = shared.copy()
        core.enqueue(ChangeSet.concatenate(self._change_sets), self.index(), self.version.number)
        return core

    # Writing

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        """Guard a write. If it fails half way, the transaction cannot commit."""
        self.write_count += 1
        with self._all_or_nothing():
            yield self.connection

    @contextmanager
    def changing_graph(self) -> Iterator[Version]:
        """Guard a write to the edges or the index, and yield the version that it makes."""
        with self.writing():
            if self.version is self.base:
                self.version = self.base.successor(self._stamp)
            elif self._number_is_used:
                self.version.number += 1
            self._number_is_used = False
            yield self.version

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
        self._shared_cache = None
        self.version.cache = Cache()
        self._cached = len(self._change_sets)

    def drop_index(self) -> None:
        """Free the index's memory, before another is built."""
        self.tables()
        if self.version is not self.base:
            self.drop_caches()
        self.version.index = self.version.maintainer = None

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
        self.tables()

    def committed_version(self) -> Version:
        """Return the version for all threads to read, with what is still valid of both caches."""
        version = self.version
        private_cache = self._own_cache() if version.cache is not self._shared_cache else None
        if self._shared_cache:
            assert version.index
            version.cache = self._shared_cache.after(
                self._change_sets, version.index, version.number, pass_on_cores=True
            )
            if private_cache:
                version.cache.merge(private_cache)
            replica = self.base.replica
            if replica and replica.enqueue(self._change_sets, version.number):
                version.replica = replica
        return version
