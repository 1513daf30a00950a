"""Store rankings and rings for SQL, and refresh them after changes.

A result is made in three steps. The graph is copied from a snapshot, the rows are computed from
that copy, and they are stored in one transaction. Only the last step takes the writer's lock.

One edge changes its own ends' scores a lot, and many other vertices' a little. So a *full* refresh
recomputes every ranking, unless a stored checksum of each vertex's edges shows that none changed.
A *partial* one recomputes only the vertices whose checksums differ, and its result is not current.
"""

import numpy as np

from bicore_db.engine import rankings, rings, stored_rings
from bicore_db.engine.engine import Engine
from bicore_db.engine.snapshot import Snapshot
from bicore_db.errors import ArgumentError, Message, Option
from bicore_db.index.id_map import positions_in
from bicore_db.storage import result_tables
from bicore_db.storage.result_tables import LAYOUTS, StoredResult
from bicore_db.types import Executor, ResultKind
from bicore_db.util.arguments import require_int
from bicore_db.util.arrow import TableStream

DEFAULT_TOP = 10


def materialize(
    engine: Engine,
    kind: ResultKind,
    top: int | None,
    dislike_below: float | None,
    executor: Executor | None,
    trend: bool = True,
    min_shared: int = 1,
) -> int:
    """Compute and store every row of one kind, and return their number."""
    min_shared = require_int(min_shared, "min_shared")
    for option, is_misplaced in (
        (Option("trend", False), not trend and kind != "recommendations"),
        (Option("min_shared"), min_shared > 1 and not kind.startswith("similar")),
    ):
        if is_misplaced:
            raise ArgumentError(Message("{} is not for {}", option, kind), remedy="leave it out")
    if top is None and kind != "rings":
        top = DEFAULT_TOP
    with engine.transaction():
        result_tables.ensure_views(engine.database, kind)
    result = StoredResult(kind, top, dislike_below, trend=bool(trend), min_shared=min_shared)
    return _recompute(engine, result, True, executor) or 0


def dematerialize(engine: Engine, kind: ResultKind) -> None:
    with engine.transaction() as transaction, transaction.writing() as connection:
        if any(result.kind == kind for result in result_tables.stored_results(connection)):
            result_tables.drop(connection, kind)


def stored_results(snapshot: Snapshot) -> list[tuple[StoredResult, bool]]:
    """Return each stored result, and whether it is current: equal to a fresh call's."""
    with snapshot.tables() as connection:
        results = result_tables.stored_results(connection)
    current = snapshot.version.number, snapshot.version.stamp
    return [(result, (result.version, result.stamp) == current) for result in results]


def outdated_kinds(snapshot: Snapshot, full: bool) -> dict[ResultKind, StoredResult]:
    """Return the stored results that a full or a partial refresh would work on."""
    return {
        result.kind: result
        for result, is_current in stored_results(snapshot)
        if result.version != snapshot.version.number or (full and not is_current)
    }


def refresh(engine: Engine, full: bool) -> int:
    """Refresh each stored result that is out of date, and return how many those were."""
    engine.database.check_writable()
    outdated = engine.query(outdated_kinds, full)
    for kind in outdated:
        result = outdated.get(kind)
        while result and _recompute(engine, result, full) is None:
            result = engine.query(outdated_kinds, full).get(kind)
    return len(outdated)


def _recompute(
    engine: Engine, old: StoredResult, full: bool, executor: Executor | None = None
) -> int | None:
    """Return the rows written, or None if another thread has replaced `old` in the meantime."""
    if transaction := engine.own_transaction:
        transaction.use_version_number()  # A later change in this batch must outdate the rows.
    if old.kind == "rings":
        return _recompute_rings(engine, old)
    return _recompute_rankings(engine, old, full, executor)


def _recompute_rings(engine: Engine, old: StoredResult) -> int | None:
    with engine.pinned_snapshot() as snapshot:
        version, stamp = snapshot.version.number, snapshot.version.stamp
        graph = rings.read_graph(snapshot)
    top = slice(old.top or DEFAULT_TOP)
    found = rings.best_rings(graph, engine.threads, top, all_strong=old.top is None)
    with engine.transaction() as transaction, transaction.writing() as connection:
        if not result_tables.advance(connection, old, version, stamp):
            return None
        stored_rings.store(connection, found, version)
        return len(found)


def _recompute_rankings(
    engine: Engine, old: StoredResult, full: bool, executor: Executor | None
) -> int | None:
    with engine.pinned_snapshot() as snapshot, snapshot.tables() as connection:
        version, stamp = snapshot.version.number, snapshot.version.stamp
        owners, old_checksums, is_broken = result_tables.checksums(connection, old.kind)
        trend = old.trend and old.kind == "recommendations"
        matrix = rankings.read_matrix(snapshot, LAYOUTS[old.kind].owner_side, trend)

    checksums, row = matrix.row_checksums(), positions_in(matrix.row_ids, owners)
    is_kept = (row >= 0) & ~is_broken  # by owner: whether its stored ranking stays
    is_kept[is_kept] = checksums[row[is_kept]] == old_checksums[is_kept]
    still_exact = old.stamp is not None and is_kept.all() and len(owners) == len(checksums)
    if full and not still_exact:
        is_kept[:] = False
    rows = np.delete(np.arange(len(checksums)), row[is_kept])
    outdated = owners[~is_kept] if is_kept.any() else None

    options = rankings.RankOptions(
        slice(old.top), dislike_below=old.dislike_below, min_shared=old.min_shared
    )
    rank = rankings.recommend_rows if old.kind == "recommendations" else rankings.similar_rows
    ranked = rank(matrix, rows, options, engine.threads, executor)
    new_checksums = TableStream(vertex=matrix.row_ids[rows], checksum=checksums[rows])

    with engine.transaction() as transaction, transaction.writing() as connection:
        is_exact = still_exact or outdated is None
        if not result_tables.advance(connection, old, version, stamp if is_exact else None):
            return None
        transaction.replaced_a_table |= outdated is None
        result_tables.store(connection, old.kind, version, ranked, new_checksums, outdated)
        return len(ranked.table)
