"""The statements on the inbox, and on what jobs remember: spools, claims, runs and events."""

from datetime import datetime
from typing import Any

from bicore_db.storage.connection import Connection, exact
from bicore_db.util.arrow import TableStream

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


def inbox_size(database: Connection, rejected: bool = False) -> int:
    return database.row(f"SELECT count(*) FROM {{schema}}.inbox{'_rejected' * rejected}")[0]


def inbox_rows(database: Connection, count: int) -> list[tuple[Any, ...]]:
    """The oldest rows: each one's place, its fault if it plainly has one, and its change."""
    return database.rows(
        f"SELECT rowid, {_FAULT}, lower(trim(op)), upper, lower, weight, time "
        "FROM {schema}.inbox ORDER BY rowid ASC LIMIT ?",
        [count],
    )


def finish_inbox(database: Connection, last: int, faults: dict[int, str], time: datetime) -> None:
    """Delete the rows up to the place `last`, and set aside those with a fault."""
    if faults:
        database.execute(
            "INSERT INTO {schema}.inbox_rejected SELECT op, upper, lower, weight, time, reason, ? "
            "FROM {schema}.inbox i JOIN (SELECT unnest(?) AS place, unnest(?) AS reason) "
            "ON place = i.rowid ORDER BY place ASC",
            [time, list(faults), list(faults.values())],
        )
    database.execute("DELETE FROM {schema}.inbox WHERE rowid <= ?", [last])


def spools(database: Connection) -> list[str]:
    return database.column("FROM {schema}._spools")


def add_spool(database: Connection, folder: str, gone: list[str]) -> None:
    delete = f"DELETE FROM {{schema}}._spools WHERE {exact('folder')} = {exact('?')}"
    for old in (*gone, folder):
        database.execute(delete, [old])
    database.execute("INSERT INTO {schema}._spools VALUES (?)", [folder])


def claims(database: Connection) -> list[str]:
    return database.column("FROM {schema}._consumed")


def add_claim(database: Connection, claim: str) -> None:
    database.execute("INSERT INTO {schema}._consumed VALUES (?)", [claim])


def forget_claim(database: Connection, claim: str) -> None:
    database.execute("DELETE FROM {schema}._consumed WHERE claim = ?", [claim])


def next_run(database: Connection) -> int:
    return database.row("SELECT coalesce(max(id), 0) + 1 FROM {schema}._job_runs")[0]


def store_run(database: Connection, row: dict[str, Any], kept: int) -> None:
    """The row has every column, in order. Only the last `kept` of its job and outcome stay."""
    database.execute("DELETE FROM {schema}._job_runs WHERE id = ?", [row["id"]])
    marks = ", ".join("?" * len(row))
    database.execute(f"INSERT INTO {{schema}}._job_runs VALUES ({marks})", [*row.values()])
    database.execute(
        "DELETE FROM {schema}._job_runs WHERE id IN (SELECT id FROM {schema}._job_runs "
        f"WHERE {exact('job')} = {exact('?')} AND outcome = ? ORDER BY id DESC OFFSET ?)",
        [row["job"], row["outcome"], kept],
    )


def last_runs(database: Connection) -> list[tuple[Any, ...]]:
    latest = f"id = max(id) OVER (PARTITION BY {exact('job')})"
    return database.rows(f"FROM {{schema}}._job_runs QUALIFY {latest} ORDER BY job ASC")


def add_events(database: Connection, ids: Any, values: list[Any], oldest: datetime) -> None:
    """`values` are the other columns'. Old events go only now, so that no `id` is used twice."""
    database.execute_on(
        TableStream(vertex=ids),
        "INSERT INTO {schema}._events "
        "SELECT row_number() OVER () + (SELECT coalesce(max(id), 0) FROM {schema}._events),"
        " ?, ?, ?, ?, ?, ?, vertex, ? FROM _bicore_rows",
        values,
    )
    database.execute("DELETE FROM {schema}._events WHERE time < ?", [oldest])
