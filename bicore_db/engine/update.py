"""Change some edges: work out the effect, apply it to the index, and record the `ChangeSet`."""

import threading
from collections.abc import Iterator

import numpy as np

from bicore_db.engine import from_tables, id_types, load, tracking
from bicore_db.engine.engine import Engine
from bicore_db.engine.transaction import Transaction
from bicore_db.errors import TooLargeError
from bicore_db.index.build import Index
from bicore_db.index.lists import NOT_FOUND, locate_edges
from bicore_db.maintenance.batch import EMPTY_LOG
from bicore_db.maintenance.change_set import apply_effect, method_without_repair
from bicore_db.maintenance.effect import Effect, effect_of_changes, effect_of_sync
from bicore_db.maintenance.maintainer import Maintainer
from bicore_db.results import Update
from bicore_db.storage.read import VertexLookup
from bicore_db.types import Duplicates, Late, UpdateMethod
from bicore_db.util.context import contextmanager
from bicore_db.util.rows import MAX_EDGES, Rows, Skipped

_SPARE_KEYS = 4096


def apply(engine: Engine, rows: Rows, method: UpdateMethod, late: Late) -> Update:
    """Apply changes in order, in a commit that other threads' changes may share."""

    def write(transaction: Transaction) -> Update:
        def stored_times(upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
            return VertexLookup(transaction.tables()).times(upper, lower)

        index = transaction.index()
        id_types.check(rows, id_types.of_index(index), engine.strict_ids)
        effect = effect_of_changes(
            index, rows, engine.threads, stored_times if late == "ignore" else None
        )
        return _apply_effect(transaction, effect, method, rows.skipped)

    database = engine.database
    database.check_writable()
    # Another thread can neither write in this caller's transaction, nor wait for its lock. The main
    # thread commits alone too, so that Ctrl-C never leaves another thread's change in doubt.
    is_main = threading.current_thread() is threading.main_thread()
    if is_main or database.borrowed or database.lock.holder_may_wait_for_caller():
        with batch(engine, expect_change=True) as transaction:
            return write(transaction)
    return engine.group_commit.commit(write, batch(engine, expect_change=True))


def sync(
    engine: Engine, rows: Rows, duplicates: Duplicates, method: UpdateMethod, allow_empty: bool
) -> Update:
    """Make the graph equal to some rows, by applying the difference."""
    with batch(engine) as transaction:
        index = transaction.index()
        if not len(rows.weight):
            load.check_may_empty(index.adjacency.edges, allow_empty)
        id_types.check(rows, id_types.of_index(index), engine.strict_ids)
        times = None if rows.time is None else _stored_times(transaction, index)
        effect = effect_of_sync(index, rows, duplicates, times, engine.threads)
        return _apply_effect(transaction, effect, method, rows.skipped)


@contextmanager
def batch(engine: Engine, expect_change: bool = False) -> Iterator[Transaction]:
    """Open a transaction for changes, and rebuild at its end if most keys are unused by then.

    A vertex that loses its last edge keeps its key, so the arrays would otherwise grow for ever.
    """
    with engine.transaction(expect_change) as transaction:
        yield transaction
        index = transaction.version.index
        if index and index.id_map.count > 2 * index.levels.size[1] + _SPARE_KEYS:
            load.rebuild(engine)


def _apply_effect(
    transaction: Transaction, effect: Effect, method: UpdateMethod, skipped: Skipped
) -> Update:
    index = transaction.index()
    if not len(effect.position):
        return Update(
            effect.counts, method_without_repair(method), EMPTY_LOG, index.id_map, skipped
        )
    edge_count = index.adjacency.edges + int(np.count_nonzero(effect.position == NOT_FOUND))
    vertex_count = index.id_map.count + sum(map(len, effect.new_ids))
    if max(edge_count, vertex_count) > MAX_EDGES:
        raise TooLargeError(f"a graph holds at most {MAX_EDGES:,} edges and as many vertices")
    if not transaction.version.maintainer:
        tracking.follow_tracked_pairs(transaction)
    with transaction.changing_graph() as version:
        version.maintainer = version.maintainer or Maintainer(index, transaction.threads)
        changes = apply_effect(version.maintainer, effect, method)
        transaction.record(changes)
    return Update(effect.counts, changes.method, changes.offset_log, index.id_map, skipped)


def _stored_times(transaction: Transaction, index: Index) -> np.ndarray:
    """Return each edge's time, at the edge's position in the adjacency."""
    edges, stored = from_tables.read_edges(transaction.tables(), index.id_map, with_times=True)
    times = np.empty(index.adjacency.used, "datetime64[us]")
    times[locate_edges(index.adjacency.lists, edges.upper, edges.lower, transaction.threads)] = (
        stored
    )
    return times
