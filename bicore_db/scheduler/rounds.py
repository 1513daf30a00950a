"""Apply many pieces of a stream at once, and still refuse a bad one alone.

A *piece* is applied whole or not at all: it is a spool's file, or a row of the inbox. A *round* is
one transaction, which applies many pieces.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from bicore_db.engine.jobs import JobAccess
from bicore_db.errors import InputError
from bicore_db.graph import Graph, engine_of
from bicore_db.results import Update
from bicore_db.scheduler.history import Run, utc_now
from bicore_db.types import Late, UpdateMethod
from bicore_db.util.rows import INSERT, IdColumn, Rows, as_text, is_text, parse_integer

Piece = TypeVar("Piece")


def apply_good_pieces(
    run: Run, pieces: Sequence[Piece], read: Callable[[Sequence[Piece]], Rows]
) -> list[tuple[Piece, InputError]]:
    """Apply the pieces in order. Return those that were refused, which bisection finds."""
    if not pieces:
        return []
    try:
        update, reasons = apply_good_rows(run.graph, read(pieces), run.late)
    except InputError as error:
        if len(pieces) == 1:
            return [(pieces[0], error)]
        middle = len(pieces) // 2
        refused = apply_good_pieces(run, pieces[:middle], read)
        return refused + apply_good_pieces(run, pieces[middle:], read)
    run.add_update(update)
    if reasons:
        run.add_rejected(len(reasons), describe_set_aside(reasons))
    return []


def apply_good_rows(
    graph: Graph, rows: Rows, late: Late, method: UpdateMethod = "auto"
) -> tuple[Update, list[str]]:
    """Apply changes, but move those that `strict_ids` refuses to `inbox_rejected`, and say why."""
    access = JobAccess(engine_of(graph))
    with graph.batch():
        refused = dict(sorted(access.refused_rows(rows).items()))
        if not refused:
            return graph.apply(rows, method=method, late=late), []
        is_refused = np.zeros(len(rows.weight), np.bool_)
        is_refused[list(refused)] = True
        update = graph.apply(_take(rows, ~is_refused), method=method, late=late)
        reasons = list(refused.values())
        access.tables.reject(_take(rows, is_refused), reasons, utc_now())
    return update, reasons


def describe_set_aside(reasons: Sequence[str]) -> str:
    return f"{len(reasons):,} of the rows in inbox_rejected, the first because {reasons[0]}"


def _take(rows: Rows, mask: np.ndarray) -> Rows:
    """Return some of the rows. IDs that were text only because of the others become integers."""

    def take_ids(column: IdColumn) -> IdColumn:
        codes, used = encode_ids(column.codes[mask])
        ids = column.ids[used]
        integers = list(map(parse_integer, ids)) if is_text(ids) else [None]
        return IdColumn(codes, ids if None in integers else np.array(integers, np.int64))

    return rows._replace(
        upper=take_ids(rows.upper),
        lower=take_ids(rows.lower),
        weight=rows.weight[mask],
        time=None if rows.time is None else rows.time[mask],
        op=None if rows.op is None else rows.op[mask],
    )


def concatenate(parts: Sequence[Rows]) -> Rows:
    if len(parts) == 1:
        return parts[0]
    times, ops = [], []
    for part in parts:
        count = len(part.weight)
        times.append(np.full(count, np.datetime64("NaT", "us")) if part.time is None else part.time)
        ops.append(np.full(count, INSERT, np.int8) if part.op is None else part.op)
    return Rows(
        upper=_concatenate_ids([part.upper for part in parts]),
        lower=_concatenate_ids([part.lower for part in parts]),
        weight=np.concatenate([part.weight for part in parts]),
        time=np.concatenate(times),
        op=np.concatenate(ops),
        columns={},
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
