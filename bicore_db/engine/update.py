"""Change some edges: work out the effect, apply it to the index, and record the `ChangeSet`."""

import threading
from collections.abc import Iterator
from datetime import datetime

import numpy as np

from bicore_db.engine import id_types, load, tracking
from bicore_db.engine.engine import Engine
from bicore_db.engine.transaction import Transaction
from bicore_db.errors import InputError, Message, Option, TooLargeError
from bicore_db.index.duplicates import rule_for
from bicore_db.index.lists import NOT_FOUND
from bicore_db.maintenance.batch import EMPTY_LOG
from bicore_db.maintenance.change_set import apply_effect, method_without_repair
from bicore_db.maintenance.effect import Effect, effect_of_changes, effect_of_sync
from bicore_db.maintenance.maintainer import Maintainer
from bicore_db.maintenance.removals import Removals
from bicore_db.results import Update
from bicore_db.storage import read, write
from bicore_db.types import Duplicates, Late, UpdateMethod
from bicore_db.util.context import contextmanager
from bicore_db.util.rows import MAX_EDGES, Rows

_SPARE_KEYS = 4096
_HARMLESS_LOSS = 1000  # A sync may always remove this many edges, unless its source is empty.


def apply(engine: Engine, rows: Rows, method: UpdateMethod, late: Late) -> Update:
    """Apply changes in order, in a commit that other threads' changes may share."""

    def change(transaction: Transaction) -> Update:
        arrays = transaction.arrays()
        if engine.strict_ids:
            id_types.check(rows, id_types.integer_sides(arrays.index))
        if arrays.removals is None:
            arrays.removals = Removals(read.removals(transaction.flush()))
        effect = effect_of_changes(
            arrays.index, arrays.removals, rows, late == "ignore", engine.threads
        )
        return _apply_effect(transaction, effect, method, rows)

    database = engine.database
    database.check_writable()
    # Another thread can neither write in this caller's transaction, nor wait for its lock. The main
    # thread commits alone too, so that Ctrl-C never leaves another thread's change in doubt.
    is_main = threading.current_thread() is threading.main_thread()
    if is_main or database.borrowed or database.lock.holder_may_wait_for_caller():
        with batch(engine, is_brief=True) as transaction:
            return change(transaction)
    return engine.group_commit.commit(change, batch(engine, is_brief=True))


def sync(
    engine: Engine, rows: Rows, duplicates: Duplicates, method: UpdateMethod, allow_empty: bool
) -> Update:
    """Make the graph equal to some rows, by applying the difference."""
    with batch(engine) as transaction:
        index = transaction.arrays().index
        if engine.strict_ids:
            id_types.check(rows, id_types.integer_sides(index))
        effect = effect_of_sync(index, rows, rule_for(rows, duplicates), engine.threads)
        (inserted, removed, *_), stored = effect.counts, index.adjacency.edges
        if stored + inserted == removed:
            load.check_may_empty(stored, allow_empty)
        if removed > max(stored / 2, _HARMLESS_LOSS) and not allow_empty:
            raise InputError(
                f"this would remove {removed:,} of {stored:,} edges, as a cut source would",
                remedy=Message("if that is meant, pass {}", Option("allow_empty", True)),
            )
        return _apply_effect(transaction, effect, method, rows)


def forget_removals(engine: Engine, before: datetime) -> None:
    """Stop remembering the removals that are older than a time."""
    with engine.transaction() as transaction, transaction.writing():
        write.forget_removals(transaction.flush(), before)
        if transaction.resident:
            transaction.resident.removals = None


@contextmanager
def batch(engine: Engine, is_brief: bool = False) -> Iterator[Transaction]:
    """Open a transaction for changes, and rebuild at its end if most keys are unused by then.

    A vertex that loses its last edge keeps its key, so the arrays would otherwise grow for ever.
    """
    with engine.transaction(is_brief) as transaction:
        yield transaction
        index = transaction.resident.index if transaction.resident else None
        if index and index.id_map.count > 2 * index.levels.size[1] + _SPARE_KEYS:
            load.rebuild(engine)


def _apply_effect(
    transaction: Transaction, effect: Effect, method: UpdateMethod, rows: Rows
) -> Update:
    arrays = transaction.arrays()
    index = arrays.index
    counts = [*effect.counts, rows.skipped]
    if not len(effect.position) and not effect.removals:
        return Update(counts, method_without_repair(method), EMPTY_LOG, index.id_map)
    edge_count = index.adjacency.edges + int(np.count_nonzero(effect.position == NOT_FOUND))
    vertex_count = index.id_map.count + sum(map(len, effect.new_ids))
    if max(edge_count, vertex_count) > MAX_EDGES:
        raise TooLargeError(f"a graph holds at most {MAX_EDGES:,} edges and as many vertices")
    if not arrays.maintainer:
        tracking.follow_tracked_pairs(transaction)
        arrays.maintainer = Maintainer(index, transaction.threads)
    with transaction.changing_graph():
        changes = apply_effect(arrays.maintainer, effect, method)
        if arrays.removals:
            arrays.removals.update(effect.removals)
        transaction.record(changes)
    return Update(counts, changes.method, changes.offset_log, index.id_map)
