"""Drain the table `inbox`. A row is deleted in the transaction that applies it."""

from collections.abc import Sequence

from bicore_db import io
from bicore_db.engine.jobs import InboxRow
from bicore_db.scheduler import rounds
from bicore_db.scheduler.history import Run, utc_now
from bicore_db.types import Late
from bicore_db.util.rows import Rows, parse_id

ROUND_ROWS = 200_000


def drain(run: Run, late: Late) -> None:
    """Apply only the rows that are there now, so that a steady writer cannot prolong the run."""
    count = run.tables.inbox_size()
    for first in range(0, count, ROUND_ROWS):
        if not run.should_stop():
            with run.transaction():
                _apply_oldest(run, min(count - first, ROUND_ROWS), late)


def _apply_oldest(run: Run, count: int, late: Late) -> None:
    rows = run.tables.oldest_inbox_rows(count)
    if not rows:
        return
    faults = {row.rowid: row.fault for row in rows if row.fault}
    plausible = [row for row in rows if not row.fault]
    for row, error in rounds.apply_good_pieces(run, plausible, _read, late).items():
        # The row was read alone, so its place would always be "row 1".
        faults[row.rowid] = str(error.at(None))
    if faults:
        reason = f"{len(faults):,} of the inbox's rows, the first because {faults[min(faults)]}"
        run.add_rejected(len(faults), reason)
    run.tables.consume_inbox(rows[-1].rowid, faults, utc_now())


def _read(rows: Sequence[InboxRow]) -> Rows:
    changes = [
        (row.op, parse_id(row.upper), parse_id(row.lower), row.weight, row.time) for row in rows
    ]
    return io.read(changes, changes=True)
