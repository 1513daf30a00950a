"""Store rankings for SQL, and recompute those that changes have outdated.

One edge changes its own ends' scores a lot, and many other vertices' a little. So a refresh
recomputes a vertex only if its own edges have changed, which a stored checksum tells even after a
restart, or if its ranking names a vertex that is gone. The work is done on a copy of the graph.
The writer's lock is taken only to store the result, in one transaction.
"""

from typing import NamedTuple

import numpy as np

from bicore_db.engine import rankings
from bicore_db.engine.engine import Engine
from bicore_db.engine.snapshot import Snapshot
from bicore_db.index.id_map import positions_in
from bicore_db.search.matrix import Matrix
from bicore_db.storage import result_tables, schema
from bicore_db.storage.result_tables import LAYOUTS, StoredResult
from bicore_db.types import Executor, ResultKind
from bicore_db.util.arrow import TableStream


class _StoredRows(NamedTuple):
    """What is needed to tell which rankings are outdated."""

    owners: np.ndarray  # the IDs of the vertices whose rankings are stored
    checksums: np.ndarray  # beside them
    broken: np.ndarray  # the IDs of those whose rankings name a vertex that is gone


def materialize(
    engine: Engine,
    kind: ResultKind,
    top: int,
    dislike_below: float | None,
    executor: Executor | None,
) -> int:
    """Compute and store every ranking of one kind, and return the number of rows."""
    with engine.transaction():
        # A graph that was opened inside the user's transaction may still have an older format.
        schema.apply_missing(engine.database)
        result_tables.ensure_view(engine.database, kind)
    with engine.pinned_snapshot() as snapshot:
        result = _at_version(engine, snapshot, StoredResult(kind, top, dislike_below))
        matrix = rankings.read_matrix(snapshot, LAYOUTS[kind].owner_side)
    return _recompute(engine, result, matrix, executor=executor) or 0


def dematerialize(engine: Engine, kind: ResultKind) -> None:
    with engine.transaction() as transaction, transaction.writing() as connection:
        if any(result.kind == kind for result in result_tables.stored_results(connection)):
            result_tables.drop(connection, kind)


def stored_results(snapshot: Snapshot) -> list[tuple[StoredResult, bool]]:
    """Return each stored result, and whether it was refreshed at the snapshot's version."""
    with snapshot.tables() as connection:
        results = result_tables.stored_results(connection)
    current = snapshot.version.number, snapshot.version.stamp
    return [(result, (result.version, result.stamp) == current) for result in results]


def refresh(engine: Engine, full: bool) -> dict[ResultKind, int]:
    """Refresh each stored result that is out of date, and return the rows written for each."""
    engine.database.check_writable()
    written = {}
    for result, is_current in engine.query(stored_results):
        if full or not is_current:
            rows = None
            while rows is None:  # Another thread stored this kind while we computed.
                rows = _try_refresh(engine, result.kind, full)
            written[result.kind] = rows
    return written


def _try_refresh(engine: Engine, kind: ResultKind, full: bool) -> int | None:
    with engine.pinned_snapshot() as snapshot, snapshot.tables() as connection:
        results = result_tables.stored_results(connection)
        previous = next((result for result in results if result.kind == kind), None)
        if previous is None:
            return 0
        stored = None
        if not full and result_tables.has_current_types(connection, kind):
            broken = result_tables.ranking_absent_vertices(connection, kind)
            owners, checksums = result_tables.checksums(connection, kind)
            stored = _StoredRows(owners, checksums, broken)
        result = _at_version(engine, snapshot, previous)
        matrix = rankings.read_matrix(snapshot, LAYOUTS[kind].owner_side)
    return _recompute(engine, result, matrix, previous, stored)


def _at_version(engine: Engine, snapshot: Snapshot, result: StoredResult) -> StoredResult:
    if transaction := engine.own_transaction:
        transaction.use_version_number()
    return result._replace(version=snapshot.version.number, stamp=snapshot.version.stamp)


def _recompute(
    engine: Engine,
    result: StoredResult,
    matrix: Matrix,
    previous: StoredResult | None = None,
    stored: _StoredRows | None = None,
    executor: Executor | None = None,
) -> int | None:
    """Compute the rankings that `stored` lacks, or all of them, and return the rows written.

    If another thread has replaced the `previous` result meanwhile, store nothing and return None.
    """
    checksums = matrix.row_checksums()
    rows, outdated = np.arange(len(checksums)), None
    if stored:
        rows, outdated = _outdated(matrix, checksums, stored)
    if result.kind == "recommendations":
        table = rankings.recommendation_table(
            matrix, rows, result.top, result.dislike_below, engine.threads, executor
        )
    else:
        table = rankings.similar_table(matrix, rows, result.top, engine.threads, executor)

    with engine.transaction() as transaction, transaction.writing() as connection:
        if previous and previous not in result_tables.stored_results(connection):
            return None
        transaction.replaced_a_table |= outdated is None
        owners = TableStream(vertex=matrix.row_ids[rows], checksum=checksums[rows])
        result_tables.store(connection, result, table, owners, outdated)
    return len(table)


def _outdated(
    matrix: Matrix, checksums: np.ndarray, stored: _StoredRows
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows to compute, and the IDs of the vertices whose stored rankings must go."""
    row = positions_in(matrix.row_ids, stored.owners)
    is_valid = row >= 0
    is_valid[is_valid] = checksums[row[is_valid]] == stored.checksums[is_valid]
    if len(stored.broken):
        is_valid[positions_in(stored.owners, stored.broken)] = False
    is_missing = np.ones(len(checksums), np.bool_)
    is_missing[row[is_valid]] = False
    return np.flatnonzero(is_missing), stored.owners[~is_valid]
