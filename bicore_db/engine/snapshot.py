"""`Snapshot`, the view of one version of the graph that every query takes."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass

from bicore_db.engine import change_log, from_tables
from bicore_db.engine.cache import Cache, SnapshotExpiredError
from bicore_db.engine.state import Arrays, State, Version
from bicore_db.index.graph import Index
from bicore_db.storage import log
from bicore_db.storage.connection import Connection
from bicore_db.storage.database import Database
from bicore_db.util.context import contextmanager


@dataclass
class Snapshot:
    """The graph at one version, as its cache, its index in memory, and its tables.

    A new snapshot holds no lock and no transaction, so an answer from the cache takes microseconds.
    It opens the tables only when a query needs them. If a commit has replaced its version by then,
    that raises `SnapshotExpiredError`. A *pinned* snapshot has the tables open, and cannot expire.
    """

    database: Database
    state: State
    threads: int
    version: Version
    pinned_on: Connection | None = None

    @property
    def cache(self) -> Cache:
        return self.version.cache

    @contextmanager
    def tables(self) -> Iterator[Connection]:
        """Yield a connection on which the tables stand still at this version."""
        if self.pinned_on:
            yield self.pinned_on
            return
        with self.database.reader() as connection, connection.transaction():
            _, stamp = log.header(connection)
            if stamp != self.version.stamp:
                raise SnapshotExpiredError
            yield connection

    def index_if_resident(self, briefly: bool = True) -> AbstractContextManager[Index | None]:
        """Yield the whole graph if it is in memory, or else None."""
        return self.state.shared_index(self.version, briefly)

    @contextmanager
    def whole_index(self) -> Iterator[Index]:
        """Yield the whole graph, which is read from the tables if it is not in memory."""
        with self.index_if_resident(briefly=False) as index:
            if index:
                yield index
                return
        with self.tables() as connection:
            arrays = self._read_arrays(connection)
        try:
            yield arrays.index
        finally:
            self.state.offer(self.version, arrays)  # Not before, or a writer could change them.

    def _read_arrays(self, connection: Connection) -> Arrays:
        """Catch up with another process's changes if the log has them, or read the whole graph."""
        outdated = self.state.take_outdated()
        if outdated and change_log.catch_up(connection, *outdated, self.threads):
            return outdated[1]
        del outdated  # Free their memory first.
        return Arrays(from_tables.read_index(connection, self.threads))
