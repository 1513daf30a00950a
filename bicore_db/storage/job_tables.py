"""The statements on the inbox, and on what jobs remember: spools, claims, runs and events."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np

from bicore_db.storage.connection import Connection, as_bytes
from bicore_db.util.arrow import TableStream
from bicore_db.util.rows import INSERT, NO_TIME, OPS, Rows

# Bisecting a failed batch would find these faults too, but slowly if every row has one.
_FAULT = """CASE
    WHEN op IS NULL OR lower(trim(op)) NOT IN ('insert', 'add', 'remove')
        THEN 'the op must be insert, add or remove'
    WHEN coalesce(upper, '') = '' THEN 'the upper ID is missing'
    WHEN coalesce(lower, '') = '' THEN 'the lower ID is missing'
    WHEN lower(trim(op)) != 'remove' AND NOT coalesce(isfinite(weight), false)
        THEN 'the weight must be a finite number'
    WHEN time NOT BETWEEN '0001-01-01' AND '9999-12-31' THEN 'the time is out of range'
END"""


class InboxRow(NamedTuple):
    rowid: int
    fault: str | None  # why the row is plainly no change
    op: str
    upper: str
    lower: str
    weight: float
    time: datetime | None


class JobTables:
    """The jobs' tables, as one connection sees them."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def inbox_size(self) -> int:
        return self._connection.value("SELECT count(*) FROM {schema}.inbox")

    def rejected_size(self) -> int:
        return self._connection.value("SELECT count(*) FROM {schema}.inbox_rejected")

    def oldest_inbox_rows(self, count: int) -> list[InboxRow]:
        rows = self._connection.rows(
            f"SELECT rowid, {_FAULT}, lower(trim(op)), upper, lower, weight, time "
            "FROM {schema}.inbox ORDER BY rowid ASC LIMIT ?",
            [count],
        )
        return list(map(InboxRow._make, rows))

    def consume_inbox(self, last_rowid: int, faults: dict[int, str], time: datetime) -> None:
        """Delete the rows up to `last_rowid`, and copy those with a fault to `inbox_rejected`."""
        if faults:
            self._connection.execute(
                "INSERT INTO {schema}.inbox_rejected "
                "SELECT op, upper, lower, weight, time, reason, ? "
                "FROM {schema}.inbox i JOIN (SELECT unnest(?) AS place, unnest(?) AS reason) "
                "ON place = i.rowid ORDER BY place ASC",
                [time, list(faults), list(faults.values())],
            )
        self._connection.execute("DELETE FROM {schema}.inbox WHERE rowid <= ?", [last_rowid])

    def reject(self, rows: Rows, reasons: Sequence[str], time: datetime) -> None:
        """Add changes to `inbox_rejected`, wherever they came from."""
        changes = TableStream(
            op=np.array(OPS, object)[np.full(len(reasons), INSERT) if rows.op is None else rows.op],
            upper=rows.upper.ids[rows.upper.codes],
            lower=rows.lower.ids[rows.lower.codes],
            weight=rows.weight,
            time=np.full(len(reasons), NO_TIME) if rows.time is None else rows.time.view(np.int64),
            reason=np.array(reasons, object),
        )
        self._connection.execute_on(
            changes,
            "INSERT INTO {schema}.inbox_rejected SELECT op, upper, lower, weight, "
            f"make_timestamp(nullif(time, {NO_TIME})), reason, ? FROM _bicore_rows",
            [time],
        )

    def spools(self) -> list[str]:
        """Return the spool folders that have been drained into this graph."""
        return self._connection.column("FROM {schema}._spools")

    def add_spool(self, folder: str, forget: list[str]) -> None:
        delete = f"DELETE FROM {{schema}}._spools WHERE {as_bytes('folder')} = {as_bytes('?')}"
        for old in (*forget, folder):
            self._connection.execute(delete, [old])
        self._connection.execute("INSERT INTO {schema}._spools VALUES (?)", [folder])

    def applied_claims(self) -> list[str]:
        """Return the claims, or folders of spool files, that were applied and may still exist."""
        return self._connection.column("FROM {schema}._consumed")

    def add_claim(self, claim: str) -> None:
        self._connection.execute("INSERT INTO {schema}._consumed VALUES (?)", [claim])

    def forget_claim(self, claim: str) -> None:
        self._connection.execute("DELETE FROM {schema}._consumed WHERE claim = ?", [claim])

    def next_run_id(self) -> int:
        return self._connection.value("SELECT coalesce(max(id), 0) + 1 FROM {schema}._job_runs")

    def store_run(self, row: Mapping[str, object], keep: int) -> None:
        """Store a run's columns by name, and keep the last few runs of its job and outcome."""
        execute = self._connection.execute
        execute("DELETE FROM {schema}._job_runs WHERE id = ?", [row["id"]])
        names, marks = ", ".join(row), ", ".join("?" * len(row))
        execute(f"INSERT INTO {{schema}}._job_runs ({names}) VALUES ({marks})", list(row.values()))
        execute(
            "DELETE FROM {schema}._job_runs WHERE id IN (SELECT id FROM {schema}._job_runs "
            f"WHERE {as_bytes('job')} = {as_bytes('?')} AND outcome = ? ORDER BY id DESC OFFSET ?)",
            [row["job"], row["outcome"], keep],
        )

    def last_runs(self) -> list[dict[str, object]]:
        """Return each job's latest run, with the columns that the file's format has."""
        is_last = f"id = max(id) OVER (PARTITION BY {as_bytes('job')})"
        return self._connection.column(
            f"SELECT run FROM {{schema}}._job_runs run QUALIFY {is_last} ORDER BY job ASC"
        )

    def add_events(self, ids: np.ndarray, others: Sequence[object], oldest: datetime) -> None:
        """Add an event for each vertex ID. `others` are the remaining columns, in their order.

        Events before `oldest` are deleted only afterwards, so that no `id` is ever used twice.
        """
        self._connection.execute_on(
            TableStream(vertex=ids),
            "INSERT INTO {schema}._events "
            "SELECT row_number() OVER () + (SELECT coalesce(max(id), 0) FROM {schema}._events),"
            " ?, ?, ?, ?, ?, ?, vertex, ? FROM _bicore_rows",
            others,
        )
        self._connection.execute("DELETE FROM {schema}._events WHERE time < ?", [oldest])
