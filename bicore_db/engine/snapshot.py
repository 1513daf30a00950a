"""`Snapshot`, the immutable view of one version of the graph that every query takes."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import NamedTuple

from bicore_db.engine import from_tables
from bicore_db.engine.cache import Cache, IncrementalCore
from bicore_db.engine.versions import Version
from bicore_db.index.build import Index
from bicore_db.storage.connection import Connection
from bicore_db.util.arguments import Pair
from bicore_db.util.context import contextmanager


class Snapshot(NamedTuple):
    """The graph at one version, as its cache, its index in memory, and its tables.

    A new snapshot holds no lock and no transaction, so an answer from the cache takes microseconds.
    It opens the tables only when a query needs them. If a commit has replaced its version by then,
    that raises `SnapshotExpiredError`. A *pinned* snapshot has the tables open, and cannot expire.
    """

    version: Version
    cache: Cache
    threads: int
    open_tables: Callable[[Version], AbstractContextManager[Connection]]
    writer_active: bool  # whether a transaction was open when the snapshot was taken
    connection: Connection | None = None  # set if it is pinned
    # Inside a transaction: copies a core that other threads share, and adds the writes so far.
    copy_shared_core: Callable[[Pair], IncrementalCore | None] | None = None

    @contextmanager
    def tables(self) -> Iterator[Connection]:
        """Yield a connection on which the tables stand still at this version."""
        if self.connection:
            yield self.connection
        else:
            with self.open_tables(self.version) as connection:
                yield connection

    @contextmanager
    def pinned(self) -> Iterator["Snapshot"]:
        with self.tables() as connection:
            yield self._replace(connection=connection)

    def index_if_resident(self) -> AbstractContextManager[Index | None]:
        """Yield the whole graph for some brief work if it is in memory, or else None."""
        return self.version.shared_index(briefly=True)

    @contextmanager
    def whole_index(self) -> Iterator[Index]:
        """Yield the whole graph, which is read from the tables if it is not in memory."""
        with self.version.shared_index(briefly=False) as index:
            if index:
                yield index
                return
        with self.tables() as connection:
            index = from_tables.read_index(connection, self.threads)
        try:
            yield index
        finally:
            self.version.offer_index(index)  # Not before, or a writer could change it under us.
