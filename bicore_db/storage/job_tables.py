"""The statements on the inbox, and on what jobs remember: spools, claims, runs and events."""

from datetime import datetime
from typing import Any

from bicore_db.base.arrow import Stream
from bicore_db.storage.database import Database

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


def inbox_size(database: Database, rejected: bool = False) -> int:
    return database.row(f"SELECT count(*) FROM {{schema}}.inbox{'_rejected' * rejected}")[0]


def inbox_rows(database: Database, count: int) -> list[tuple[Any, ...]]:
    """The oldest rows: each one's place, its fault if it plainly has one, and its change."""
    return database.rows(
        f"SELECT rowid, {_FAULT}, lower(trim(op)), upper, lower, weight, time "
        "FROM {schema}.inbox ORDER BY rowid LIMIT ?",
        [count],
    )


def finish_inbox(database: Database, last: int, faults: dict[int, str], time: datetime) -> None:
    """Delete the rows up to the place `last`, and set aside those with a fault."""
    if faults:
        database.execute(
            "INSERT INTO {schema}.inbox_rejected SELECT op, upper, lower, weight, time, reason, ? "
            "FROM {schema}.inbox i JOIN (SELECT unnest(?) AS place, unnest(?) AS reason) "
            "ON place = i.rowid ORDER BY place",
            [time, list(faults), list(faults.values())],
        )
    database.execute("DELETE FROM {schema}.inbox WHERE rowid <= ?", [last])


def spools(database: Database) -> list[str]:
    return database.column("FROM {schema}._spools")


def add_spool(database: Database, folder: str, gone: list[str]) -> None:
    database.execute("DELETE FROM {schema}._spools WHERE folder IN ?", [[*gone, folder]])
    database.execute("INSERT INTO {schema}._spools VALUES (?)", [folder])


def claims(database: Database) -> list[str]:
    return database.column("FROM {schema}._consumed")


def add_claim(database: Database, claim: str) -> None:
    database.execute("INSERT INTO {schema}._consumed VALUES (?)", [claim])


def forget_claim(database: Database, claim: str) -> None:
    database.execute("DELETE FROM {schema}._consumed WHERE claim = ?", [claim])


def next_run(database: Database) -> int:
    return database.row("SELECT coalesce(max(id), 0) + 1 FROM {schema}._job_runs")[0]


def store_run(database: Database, row: dict[str, Any], kept: int) -> None:
    """The row has every column, in order. Only the last `kept` of its job and outcome stay."""
    database.execute("DELETE FROM {schema}._job_runs WHERE id = ?", [row["id"]])
    marks = ", ".join("?" * len(row))
    database.execute(f"INSERT INTO {{schema}}._job_runs VALUES ({marks})", [*row.values()])
    database.execute(
        "DELETE FROM {schema}._job_runs WHERE id IN (SELECT id FROM {schema}._job_runs "
        "WHERE job = ? AND outcome = ? ORDER BY id DESC OFFSET ?)",
        [row["job"], row["outcome"], kept],
    )


def last_runs(database: Database) -> list[tuple[Any, ...]]:
    latest = "FROM {schema}._job_runs QUALIFY id = max(id) OVER (PARTITION BY job) ORDER BY job"
    return database.rows(latest)


def add_events(database: Database, ids: Any, values: list[Any], oldest: datetime) -> None:
    """`values` are the other columns'. Old events go only now, so that no `id` is used twice."""
    database.execute_on(
        Stream(vertex=ids),
        "INSERT INTO {schema}._events "
        "SELECT row_number() OVER () + (SELECT coalesce(max(id), 0) FROM {schema}._events),"
        " ?, ?, ?, ?, ?, ?, vertex, ? FROM _bicore_rows",
        values,
    )
    database.execute("DELETE FROM {schema}._events WHERE time < ?", [oldest])
