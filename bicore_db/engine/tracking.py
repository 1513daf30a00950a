"""Forests as tables. A *tracked* pair has its forest stored, so that SQL can query it."""

import duckdb
import numpy as np

from bicore_db.engine import queries
from bicore_db.engine.engine import Engine
from bicore_db.engine.snapshot import Snapshot
from bicore_db.engine.transaction import Transaction
from bicore_db.search.forest import Forest
from bicore_db.storage import tracked_tables
from bicore_db.util.arguments import Pair
from bicore_db.util.arrow import TableStream
from bicore_db.util.rows import as_text, is_text


def significance(engine: Engine, pair: Pair) -> duckdb.DuckDBPyRelation:
    """Return a relation over arrays, which therefore stays as it is when the graph changes."""
    rows = TableStream(**_vertex_columns(engine.query(queries.forest, pair)))
    with engine.database.user_connection() as connection:
        return connection.from_arrow(rows).project(tracked_tables.VERTEX_COLUMNS)


def tracked_pairs(snapshot: Snapshot) -> dict[Pair, bool]:
    """Return each tracked pair, and whether its rows are up to date."""
    with snapshot.tables() as connection:
        versions = tracked_tables.versions(connection)
    return {pair: number == snapshot.version.number for pair, number in versions.items()}


def track(transaction: Transaction, pair: Pair) -> None:
    if not tracked_pairs(transaction).get(pair):
        _store(transaction, pair)


def untrack(transaction: Transaction, pair: Pair) -> None:
    with transaction.writing() as connection:
        tracked_tables.drop(connection, pair)


def follow_tracked_pairs(transaction: Transaction) -> None:
    """Start collecting each pair's changes, so that `refresh` can skip the pairs that had none."""
    for pair in tracked_tables.versions(transaction.connection):
        queries.incremental_core(transaction, pair)


def refresh(transaction: Transaction) -> int:
    """Bring the tracked pairs up to date, and return how many were not."""
    versions = tracked_tables.versions(transaction.connection)
    stale = [pair for pair, number in versions.items() if number != transaction.version.number]
    for pair in stale:
        if _last_altered(transaction, pair) <= versions[pair]:
            with transaction.writing() as connection:
                tracked_tables.confirm(connection, pair, transaction.use_version_number())
        else:
            _store(transaction, pair)
    return len(stale)


def rewrite_all(transaction: Transaction) -> None:
    """Store every tracked pair again after a load, which may have changed the types of the IDs."""
    tracked_tables.clear_and_retype(transaction.connection)
    for pair in tracked_tables.versions(transaction.connection):
        _store(transaction, pair)


def _last_altered(snapshot: Snapshot, pair: Pair) -> int:
    """Return a version since which no significant community at the pair has changed."""
    incremental = queries.incremental_core(snapshot, pair)
    if not incremental.has_queued_changes():
        return incremental.last_altered
    with queries.dynamic_core(snapshot, incremental):
        return incremental.last_altered


def _store(transaction: Transaction, pair: Pair) -> None:
    with queries.dynamic_core(transaction, queries.incremental_core(transaction, pair)) as core:
        forest = core.forest()
    first, stop = forest.edge_bounds[forest.community_of_vertex - 1].T
    edges = TableStream(position=np.arange(len(forest.edges.weight)), **forest.edges._asdict())
    vertices = TableStream(**_vertex_columns(forest), first=first, stop=stop)
    with transaction.writing() as connection:
        tracked_tables.store(connection, pair, transaction.use_version_number(), edges, vertices)


def _vertex_columns(forest: Forest) -> dict[str, np.ndarray]:
    side = forest.id_map.side[: forest.size]
    upper_ids, lower_ids = (ids[: forest.size] for ids in forest.id_map.ids)
    if is_text(upper_ids) or is_text(lower_ids):  # One column holds both sides' IDs.
        upper_ids, lower_ids = as_text(upper_ids), as_text(lower_ids)
    return {
        "side": side,
        "vertex": np.where(side == 0, upper_ids, lower_ids),
        "significance": forest.significance,
        "community": forest.community_of_vertex,
    }
