"""`JobAccess`: what a job may do to a graph's database, beyond the public API."""

from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

import numpy as np

from bicore_db.engine import id_types, load, tracking
from bicore_db.engine.engine import Engine
from bicore_db.errors import ArgumentError, StorageError
from bicore_db.storage import query_paths, read, write
from bicore_db.storage.job_tables import InboxRow as InboxRow
from bicore_db.storage.job_tables import JobTables
from bicore_db.storage.result_tables import StoredResult
from bicore_db.types import ReadOptions, Source
from bicore_db.util import disk
from bicore_db.util.arguments import Pair
from bicore_db.util.context import contextmanager
from bicore_db.util.rows import Rows


class JobAccess:
    def __init__(self, engine: Engine) -> None:
        self._graph_engine, self._database = engine, engine.database

    @property
    def file(self) -> Path | None:
        """The database's file, with links resolved, or None if it is in memory."""
        return self._database.resolved_file

    def release(self) -> None:
        """Let other processes have the file until it is next needed. The arrays stay in memory."""
        self._database.release()

    def reopen(self, wait: float, timeout: float) -> None:
        """Take the file back within `wait` seconds, and use `timeout` for later waits."""
        self._database.timeout = wait
        self._database.writer.execute("SELECT 1")
        self._database.timeout = timeout

    @contextmanager
    def exclusive(self, task: str) -> Iterator[None]:
        """Keep every other writer of this graph out for the whole of a task."""
        database = self._database
        if database.read_only:
            raise StorageError(f"{task} records its runs, so connect without read_only")
        database.check_writable()
        with database.lock.held(database.timeout):
            if self._graph_engine.own_transaction or database.writer.in_user_transaction():
                raise ArgumentError(
                    f"{task} commits its own work", remedy="call it outside any transaction"
                )
            yield

    @contextmanager
    def reading_tables(self) -> Iterator[JobTables]:
        """Yield the jobs' tables, as they stand still. This needs no write access."""
        with self._graph_engine.tables() as connection:
            yield JobTables(connection)

    @contextmanager
    def writing_tables(self) -> Iterator[JobTables]:
        """Yield the jobs' tables in a transaction, which joins any open batch."""
        with self._graph_engine.transaction() as transaction:
            yield JobTables(transaction.connection)

    @property
    def tables(self) -> JobTables:
        """The jobs' tables on the writing connection, for use inside `exclusive`."""
        return JobTables(self._database.writer)

    def read_source(self, source: Source, options: ReadOptions) -> Rows:
        return load.read_source(self._graph_engine, source, options)

    def anchor_paths(self, query: str, folder: Path) -> str:
        """Return a query in which the names of files are relative to `folder`."""
        return query_paths.anchor_paths(self._database, query, folder)

    def has_edges(self) -> bool:
        with self._graph_engine.tables() as connection:
            return read.has_edges(connection)

    def has_expired_edges(self, before: datetime, min_weight: float) -> bool:
        with self._graph_engine.tables() as connection:
            return read.has_expired_edges(connection, before, min_weight)

    def expired_edges(self, before: datetime, min_weight: float) -> list[np.ndarray]:
        """Return the upper and the lower IDs of the edges that are too old or too light."""
        with self._graph_engine.tables() as connection:
            return read.expired_edges(connection, before, min_weight)

    def integer_sides(self) -> list[int]:
        with self._graph_engine.tables() as connection:
            types = id_types.of_tables(connection)
        return [side for side in (0, 1) if types[side] == "integer"]

    def refused_rows(self, rows: Rows) -> dict[int, str]:
        """Return the position of each row that `strict_ids` refuses, and the reason."""
        if not self._graph_engine.strict_ids:
            return {}
        with self._graph_engine.tables() as connection:
            types = id_types.of_tables(connection)
        return {
            position: id_types.describe(side, vertex_id)
            for side, positions, ids in id_types.text_rows(rows, types)
            for position, vertex_id in zip(positions.tolist(), ids, strict=True)
        }

    def tracked_pairs(self) -> dict[Pair, bool]:
        """Return each tracked pair, and whether its rows are up to date."""
        return self._graph_engine.query(tracking.tracked_pairs)

    def stored_results(self) -> list[tuple[StoredResult, bool]]:
        """Return each result of `materialize`, and whether it is up to date."""
        from bicore_db.engine import materialized

        return self._graph_engine.query(materialized.stored_results)

    def compact(self) -> tuple[int, int]:
        """Rewrite the file without its free space. Return its size before and after."""
        from bicore_db.storage import copies

        path = self._database.path
        if not path:
            raise ArgumentError("compact replaces the file, so connect by the file's path")
        with disk.storage_errors(f"compact {path}"):
            size_before = copies.size_on_disk(path)
            # A rebuild would fire the user's triggers for every row.
            if not write.has_dependents(self._database.writer):
                load.rebuild(self._graph_engine)
            copies.compact(self._database)
            return size_before, copies.size_on_disk(path)

    def publish(self, target: Path, graph_only: bool) -> str | None:
        """Copy the database to `target`. Return the run's note, or None if no copy was needed.

        By that note, a later call knows not to replace a database by one of its own copies.
        """
        from bicore_db.storage import copies

        with disk.storage_errors(f"write the snapshot {target}"):
            was_written = copies.publish(self._database, target, graph_only)
        return copies.PUBLISHED_NOTE.format(target) if was_written else None
