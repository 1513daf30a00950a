"""Apply many pieces of a stream at once, and still refuse a bad one alone.

A *piece* is applied whole or not at all: it is a spool's file, or a row of the inbox. A *round* is
one transaction, which applies many pieces.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from bicore_db.engine import jobs
from bicore_db.errors import InputError
from bicore_db.graph import Graph, engine_of
from bicore_db.results import Update
from bicore_db.scheduler.history import Run, utc_now
from bicore_db.scheduler.spool import explicit_ops
from bicore_db.types import Late, UpdateMethod
from bicore_db.util.rows import IdColumn, Rows, as_text, is_text

Piece = TypeVar("Piece")


def apply_good_pieces(
    run: Run, pieces: Sequence[Piece], read: Callable[[Sequence[Piece]], Rows], late: Late
) -> dict[Piece, InputError]:
    """Apply the pieces in order. Return those that were refused, which bisection finds."""
    if not pieces:
        return {}
    try:
        update, reasons = apply_good_rows(run.graph, read(pieces), late)
    except InputError as error:
        if len(pieces) == 1:
            return {pieces[0]: error}
        middle = len(pieces) // 2
        refused = apply_good_pieces(run, pieces[:middle], read, late)
        return refused | apply_good_pieces(run, pieces[middle:], read, late)
    run.add_update(update)
    if reasons:
        run.add_rejected(len(reasons), describe_set_aside(reasons))
    return {}


def apply_good_rows(
    graph: Graph, rows: Rows, late: Late, method: UpdateMethod = "auto"
) -> tuple[Update, list[str]]:
    """Apply changes, but move those that `strict_ids` refuses to `inbox_rejected`, and say why."""
    engine = engine_of(graph)
    with graph.batch():
        refused = dict(sorted(jobs.refused_rows(engine, rows).items()))
        if not refused:
            return graph.apply(rows, method=method, late=late), []
        positions, reasons = np.array(list(refused)), list(refused.values())
        others = np.delete(np.arange(len(rows.weight)), positions)
        update = graph.apply(_take(rows, others), method=method, late=late)
        jobs.JobTables(engine.database.writer).reject(_take(rows, positions), reasons, utc_now())
    return update, reasons


def describe_set_aside(reasons: Sequence[str]) -> str:
    return f"{len(reasons):,} of the rows in inbox_rejected, the first because {reasons[0]}"


def _take(rows: Rows, positions: np.ndarray) -> Rows:
    def take_ids(column: IdColumn) -> IdColumn:
        codes, used = encode_ids(column.codes[positions])
        return IdColumn(codes, column.ids[used])

    return rows._replace(
        upper=take_ids(rows.upper),
        lower=take_ids(rows.lower),
        weight=rows.weight[positions],
        time=None if rows.time is None else rows.time[positions],
        op=None if rows.op is None else rows.op[positions],
    )


def concatenate(parts: Sequence[Rows]) -> Rows:
    """Return rows that were read with the same options, end to end."""
    if len(parts) == 1:
        return parts[0]
    times = [
        np.full(len(part.weight), "NaT", "datetime64[us]") if part.time is None else part.time
        for part in parts
    ]
    return parts[0]._replace(
        upper=_concatenate_ids([part.upper for part in parts]),
        lower=_concatenate_ids([part.lower for part in parts]),
        weight=np.concatenate([part.weight for part in parts]),
        time=np.concatenate(times),
        op=np.concatenate([explicit_ops(part) for part in parts]),
        is_quantity=False,
        skipped=sum(part.skipped for part in parts),
    )


def _concatenate_ids(columns: list[IdColumn]) -> IdColumn:
    """Return the columns end to end. If any has text IDs, all the IDs become text."""
    id_arrays = [column.ids for column in columns]
    if any(is_text(ids) for ids in id_arrays):
        id_arrays = [as_text(ids) for ids in id_arrays]
    merged = encode_ids(np.concatenate(id_arrays))
    starts = np.cumsum([0, *map(len, id_arrays[:-1])])
    positions = [column.codes + start for column, start in zip(columns, starts, strict=True)]
    return IdColumn(merged.codes[np.concatenate(positions)], merged.ids)


def encode_ids(ids: np.ndarray) -> IdColumn:
    distinct, codes = np.unique(ids, return_inverse=True)
    return IdColumn(codes.astype(np.uint32), distinct)
