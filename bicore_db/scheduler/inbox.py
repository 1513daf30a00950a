"""Drain the table `inbox`. A row is deleted in the transaction that applies it."""

import re
from collections.abc import Sequence
from functools import partial

from bicore_db import io
from bicore_db.engine.jobs import InboxRow, id_types_of
from bicore_db.scheduler import rounds
from bicore_db.scheduler.history import Run, utc_now
from bicore_db.types import Late
from bicore_db.util.rows import Rows, parse_id, parse_integer

ROUND_ROWS = 200_000
_ZERO_FRACTION = re.compile(r"\.0+$")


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
    read = partial(_read, id_types_of(run.engine))
    for row, error in rounds.apply_good_pieces(run, plausible, read, late).items():
        # The row was read alone, so its place would always be "row 1".
        faults[row.rowid] = str(error.at(None))
    if faults:
        reason = f"{len(faults):,} of the inbox's rows, the first because {faults[min(faults)]}"
        run.add_rejected(len(faults), reason)
    run.tables.consume_inbox(rows[-1].rowid, faults, utc_now())


def _read(id_types: list[str | None], rows: Sequence[InboxRow]) -> Rows:
    _, _, ops, uppers, lowers, weights, times = zip(*rows, strict=True)
    ids = map(_parse_ids, (uppers, lowers), id_types)
    return io.read(list(zip(ops, *ids, weights, times, strict=True)), changes=True)


def _parse_ids(texts: Sequence[str], id_type: str | None) -> list[int | str]:
    """Among integers, `7.0` is 7, since that is how SQL turns a DOUBLE or a DECIMAL into text."""
    ids = {text: parse_integer(_ZERO_FRACTION.sub("", text)) for text in set(texts)}
    if id_type == "VARCHAR" or (id_type is None and None in ids.values()):
        return list(map(parse_id, texts))
    return [text if (number := ids[text]) is None else number for text in texts]
