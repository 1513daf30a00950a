"""What a job does to a graph's database, beyond the public API."""

from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

import numpy as np

from bicore_db.engine import id_types, load
from bicore_db.engine.engine import Engine
from bicore_db.engine.load import read_source as read_source
from bicore_db.engine.tracking import tracked_pairs as tracked_pairs
from bicore_db.engine.update import forget_removals as forget_removals
from bicore_db.errors import ArgumentError
from bicore_db.storage import query_paths, read, write
from bicore_db.storage.job_tables import InboxRow as InboxRow
from bicore_db.storage.job_tables import JobTables as JobTables
from bicore_db.util import disk
from bicore_db.util.context import contextmanager
from bicore_db.util.rows import Rows, is_text


@contextmanager
def exclusive(engine: Engine, task: str) -> Iterator[None]:
    """Keep every other writer of this graph out, for a task that commits its own work."""
    database = engine.database
    database.check_writable()
    with database.lock.held(database.timeout):
        if engine.own_transaction or database.writer.in_user_transaction():
            raise ArgumentError(
                f"{task} commits its own work", remedy="call it outside any transaction"
            )
        yield


@contextmanager
def query_in(engine: Engine, query: str, folder: Path) -> Iterator[str]:
    """Yield a DuckDB query that, within the block, reads its relative paths from `folder`."""
    with query_paths.searching(engine.database, folder):
        yield query_paths.anchor_paths(engine.database, query, folder)


def expired_edges(engine: Engine, before: datetime, min_weight: float) -> list[np.ndarray]:
    """Return the upper and the lower IDs of the edges that are too old or too light."""
    with engine.tables() as connection:
        if not read.has_expired_edges(connection, before, min_weight):  # This needs no join.
            return []
        return read.expired_edges(connection, before, min_weight)


def id_types_of(engine: Engine) -> list[str | None]:
    """Return the SQL type of each side's IDs, or None while the graph has no edges."""
    with engine.tables() as connection:
        has_edges = read.has_edges(connection)
        return [read.id_type(connection, side) if has_edges else None for side in (0, 1)]


def refused_rows(engine: Engine, rows: Rows) -> dict[int, str]:
    """Return the position of each row that `strict_ids` refuses, and the reason."""
    if not engine.strict_ids or not (is_text(rows.upper.ids) or is_text(rows.lower.ids)):
        return {}
    with engine.tables() as connection:
        return dict(id_types.text_rows(rows, id_types.integer_sides(connection)))


def compact(engine: Engine) -> str:
    """Rewrite the file without its free space, and return the run's note."""
    from bicore_db.storage import copies

    path = engine.database.path
    if not path:
        raise ArgumentError("compact replaces the file, so connect by the file's path")
    with disk.storage_errors(f"compact {path}"):
        size_before = copies.size_on_disk(path)
        # A rebuild would fire the user's triggers for every row.
        if not write.has_dependents(engine.database.writer):
            load.rebuild(engine)
        _fold(engine)
        copies.compact(engine.database)
        return f"went from {size_before:,} to {copies.size_on_disk(path):,} bytes"


def publish(engine: Engine, target: Path, graph_only: bool | None) -> str | None:
    """Copy the database to `target`. Return the run's note, or None if no copy was needed.

    By that note, a later call knows not to replace a database by one of its own copies.
    """
    from bicore_db.storage import copies

    _fold(engine)
    with disk.storage_errors(f"write the snapshot {target}"):
        was_written = copies.publish(engine.database, target, graph_only)
    return copies.PUBLISHED_NOTE.format(target) if was_written else None


def _fold(engine: Engine) -> None:
    """Fold the change log, so that a copy is quick to read and holds nothing that was removed."""
    with engine.transaction() as transaction:
        transaction.fold()
