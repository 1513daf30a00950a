"""Drain the table `inbox`. A row is deleted in the transaction that applies it."""

from collections.abc import Sequence
from typing import Any

from bicore_db import sources
from bicore_db.rows import Rows, as_integer
from bicore_db.scheduler import rounds
from bicore_db.scheduler.history import Run, now

ROUND_ROWS = 200_000

# Halving would find these too, but slowly where a writer gets every row wrong.
_FAULT = """CASE
    WHEN op IS NULL OR lower(trim(op)) NOT IN ('insert', 'add', 'remove')
        THEN 'the op must be insert, add or remove'
    WHEN coalesce(upper, '') = '' THEN 'the upper ID is missing'
    WHEN coalesce(lower, '') = '' THEN 'the lower ID is missing'
    WHEN lower(trim(op)) != 'remove' AND NOT coalesce(isfinite(weight), false)
        THEN 'the weight must be a finite number'
    WHEN time NOT BETWEEN '0001-01-01' AND '9999-12-31' THEN 'the time is out of range'
END"""


def drain(run: Run) -> None:
    """Take the rows that are there now, so that a steady writer cannot hold the run for ever."""
    with run.state.reading():
        (count,) = run.database.row("SELECT count(*) FROM {schema}.inbox")
    for first in range(0, count, ROUND_ROWS):
        if not run.stopping():
            with run.writing():
                _round(run, min(count - first, ROUND_ROWS))


def _round(run: Run, size: int) -> None:
    found = run.database.rows(
        f"SELECT rowid, {_FAULT}, lower(trim(op)), upper, lower, weight, time "
        "FROM {schema}.inbox ORDER BY rowid LIMIT ?",
        [size],
    )
    if not found:
        return
    faults = {row[0]: row[1] for row in found if row[1]}
    for row, error in rounds.apply(run, [row for row in found if not row[1]], _rows):
        faults[row[0]] = str(error).partition("row 1: ")[2] or str(error)
    if faults:
        run.database.execute(
            "INSERT INTO {schema}.inbox_rejected SELECT op, upper, lower, weight, time, reason, ? "
            "FROM {schema}.inbox i JOIN (SELECT unnest(?) AS place, unnest(?) AS reason) "
            "ON place = i.rowid ORDER BY place",
            [now(), list(faults), list(faults.values())],
        )
        first = faults[min(faults)]
        run.reject(len(faults), f"{len(faults):,} of the inbox's rows, the first because {first}")
    run.database.execute("DELETE FROM {schema}.inbox WHERE rowid <= ?", [found[-1][0]])


def _rows(found: Sequence[tuple[Any, ...]]) -> Rows:
    changes = [(op, _id(u), _id(v), weight, time) for _, _, op, u, v, weight, time in found]
    return sources.read(changes, changes=True)


def _id(text: str) -> int | str:
    """The columns are text, whatever was inserted."""
    number = as_integer(text)
    return text if number is None else number
