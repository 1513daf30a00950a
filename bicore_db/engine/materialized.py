"""Store rankings and rings for SQL, and recompute those that changes have outdated.

One edge changes its own ends' scores a lot, and many other vertices' a little. So a refresh
recomputes a vertex only if its own edges have changed, which a stored checksum tells even after a
restart, or if its ranking names a vertex that is gone. Rings are all found again.

A result is made in three steps. The graph is *copied* from a snapshot, the rows are *computed* from
that copy, and they are *stored* in one transaction. Only the last step takes the writer's lock.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from bicore_db.engine import rankings, rings, stored_rings
from bicore_db.engine.engine import Engine
from bicore_db.engine.from_tables import TimedGraph
from bicore_db.engine.snapshot import Snapshot
from bicore_db.engine.transaction import Transaction
from bicore_db.index.id_map import positions_in
from bicore_db.search.matrix import Matrix
from bicore_db.storage import result_tables, schema
from bicore_db.storage.result_tables import LAYOUTS, StoredResult
from bicore_db.types import Executor, ResultKind
from bicore_db.util.arrow import TableStream

DEFAULT_TOP = 10

# The step that stores a result's rows, and returns their number. The step before returns it.
_Store = Callable[[Transaction], int]
_Compute = Callable[[], _Store]


class _StoredRows(NamedTuple):
    """What is needed to tell which rankings are outdated."""

    owners: np.ndarray  # the IDs of the vertices whose rankings are stored
    checksums: np.ndarray  # beside them
    broken: np.ndarray  # the IDs of those whose rankings name a vertex that is gone


def materialize(
    engine: Engine,
    kind: ResultKind,
    top: int | None,
    dislike_below: float | None,
    executor: Executor | None,
) -> int:
    """Compute and store every row of one kind, and return their number."""
    if top is None and kind != "rings":
        top = DEFAULT_TOP
    with engine.transaction():
        # A graph that was opened inside the user's transaction may still have an older format.
        schema.apply_missing(engine.database)
        result_tables.ensure_views(engine.database, kind)
    with engine.pinned_snapshot() as snapshot:
        result = _at_version(engine, snapshot, StoredResult(kind, top, dislike_below))
        compute = _copy(snapshot, result, True, executor)
    return _commit(engine, result, compute()) or 0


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


def refresh(engine: Engine, full: bool) -> int:
    """Refresh each stored result that is out of date, and return how many those were."""
    engine.database.check_writable()
    results = engine.query(stored_results)
    outdated = [result.kind for result, is_current in results if full or not is_current]
    for kind in outdated:
        while not _try_refresh(engine, kind, full):
            pass  # Another thread stored this kind while we computed.
    return len(outdated)


def _try_refresh(engine: Engine, kind: ResultKind, full: bool) -> bool:
    with engine.pinned_snapshot() as snapshot, snapshot.tables() as connection:
        results = result_tables.stored_results(connection)
        previous = next((result for result in results if result.kind == kind), None)
        if previous is None:
            return True
        result = _at_version(engine, snapshot, previous)
        compute = _copy(snapshot, result, full)
    return _commit(engine, result, compute(), previous) is not None


def _at_version(engine: Engine, snapshot: Snapshot, result: StoredResult) -> StoredResult:
    if transaction := engine.own_transaction:
        transaction.use_version_number()
    return result._replace(version=snapshot.version.number, stamp=snapshot.version.stamp)


def _commit(
    engine: Engine, result: StoredResult, store: _Store, previous: StoredResult | None = None
) -> int | None:
    """Return the rows written, or None if another thread has replaced the `previous` result."""
    with engine.transaction() as transaction, transaction.writing() as connection:
        if previous and previous not in result_tables.stored_results(connection):
            return None
        result_tables.note_stored(connection, result)
        return store(transaction)


def _copy(
    snapshot: Snapshot, result: StoredResult, full: bool, executor: Executor | None = None
) -> _Compute:
    """Copy what a result depends on, and return the step that computes it."""
    if result.kind == "rings":
        return partial(_compute_rings, result, rings.read_graph(snapshot), snapshot.threads)
    stored = None
    with snapshot.tables() as connection:
        if not full and result_tables.has_current_types(connection, result.kind):
            broken = result_tables.ranking_absent_vertices(connection, result.kind)
            owners, checksums = result_tables.checksums(connection, result.kind)
            stored = _StoredRows(owners, checksums, broken)
    matrix = rankings.read_matrix(snapshot, LAYOUTS[result.kind].owner_side)
    return partial(_compute_rankings, result, matrix, stored, snapshot.threads, executor)


def _compute_rings(result: StoredResult, graph: TimedGraph, threads: int) -> _Store:
    if result.top:
        found = rings.top_rings(graph, threads, slice(result.top))
    else:
        found = rings.notable_rings(graph, threads, DEFAULT_TOP)
    return lambda transaction: stored_rings.store(transaction.connection, found, result.version)


def _compute_rankings(
    result: StoredResult,
    matrix: Matrix,
    stored: _StoredRows | None,
    threads: int,
    executor: Executor | None,
) -> _Store:
    """Compute the rankings that `stored` lacks, or all of them."""
    checksums, top = matrix.row_checksums(), result.top or DEFAULT_TOP
    rows, outdated = np.arange(len(checksums)), None
    if stored:
        rows, outdated = _outdated(matrix, checksums, stored)
    if result.kind == "recommendations":
        table = rankings.recommendation_table(
            matrix, rows, top, result.dislike_below, threads, executor
        )
    else:
        table = rankings.similar_table(matrix, rows, top, threads, executor)
    owners = TableStream(vertex=matrix.row_ids[rows], checksum=checksums[rows])

    def store(transaction: Transaction) -> int:
        transaction.replaced_a_table |= outdated is None
        connection = transaction.connection
        result_tables.store(connection, result.kind, result.version, table, owners, outdated)
        return len(table)

    return store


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
