"""Drain the table `inbox`. A row is deleted in the transaction that applies it."""

from collections.abc import Sequence
from typing import Any

from bicore_db import io
from bicore_db.scheduler import rounds
from bicore_db.scheduler.history import Run, now
from bicore_db.util.rows import Rows, parse_id

ROUND_ROWS = 200_000


def drain(run: Run) -> None:
    """Take the rows that are there now, so that a steady writer cannot hold the run for ever."""
    count = run.access.tables.inbox_size()
    for first in range(0, count, ROUND_ROWS):
        if not run.stopping():
            with run.writing():
                _round(run, min(count - first, ROUND_ROWS))


def _round(run: Run, size: int) -> None:
    if not (found := run.access.tables.oldest_inbox_rows(size)):
        return
    faults = {row[0]: row[1] for row in found if row[1]}
    for row, error in rounds.apply(run, [row for row in found if not row[1]], _rows):
        faults[row[0]] = str(error).partition("row 1: ")[2] or str(error)
    if faults:
        first = faults[min(faults)]
        run.reject(len(faults), f"{len(faults):,} of the inbox's rows, the first because {first}")
    run.access.tables.consume_inbox(found[-1][0], faults, now())


def _rows(found: Sequence[tuple[Any, ...]]) -> Rows:
    changes = [
        (op, parse_id(u), parse_id(v), weight, time) for _, _, op, u, v, weight, time in found
    ]
    return io.read(changes, changes=True)
