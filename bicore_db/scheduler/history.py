"""Record what tasks do: rows of `job_runs` and `events`, and log lines."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from bicore_db.engine.jobs import JobAccess
from bicore_db.errors import BicoreError, BusyError
from bicore_db.graph import Graph, engine_of
from bicore_db.results import Update
from bicore_db.scheduler import spool
from bicore_db.util.rows import SIDES

log = logging.getLogger("bicore_db.jobs")

RUNS_KEPT = 10_000  # for each job and outcome, so a busy job does not push out a rare failure
EVENTS_KEPT = timedelta(days=30)
COUNTS = ("inserted", "removed", "reweighted", "ignored", "rejected")
COLUMNS = ["id", "job", "task", "started", "finished", "outcome", *COUNTS]
COLUMNS += ["version", "note", "error"]


def now() -> datetime:
    return datetime.now(UTC).replace(tzinfo=None)


class Run:
    """One call of a task. `row` is its row of `job_runs`, which is stored once it does anything."""

    def __init__(self, graph: Graph, task: str, job: str | None = None) -> None:
        self.graph, self.access = graph, JobAccess(engine_of(graph))
        self.watch: list[tuple[int, int]] = []
        self.scheduled = False  # whether the job will come round again
        self.stopping: Callable[[], bool] = lambda: False
        self.row: dict[str, Any] = dict.fromkeys(COLUMNS) | dict.fromkeys(COUNTS, 0)
        self.row |= {"job": job or task, "task": task, "started": now()}

    @contextmanager
    def writing(self) -> Iterator[None]:
        """A transaction that also commits the counts so far, so that a kill loses none."""
        before = dict(self.row)
        try:
            with self.graph.batch():
                yield
                if self.row != before:
                    self._store("unfinished")
        except BaseException:
            self.row = before
            raise

    def count(self, update: Update) -> None:
        """Take note of an update, inside `writing`."""
        for name in COUNTS[:4]:
            self.row[name] += getattr(update, name)
        for pair in self.watch:
            for event in ("left", "entered"):
                members = getattr(update, event)(alpha=pair[0], beta=pair[1])
                for side, ids in zip(SIDES, members, strict=True):
                    if len(ids):
                        row = [now(), self._id(), self.graph.version, *pair, side, event]
                        self.access.tables.add_events(ids, row, now() - EVENTS_KEPT)

    def reject(self, count: int, reason: str) -> None:
        log.warning("%s: set aside %s", self.row["job"], reason)
        self.row["rejected"] += count
        self.row["note"] = self.row["note"] or _storable(f"set aside {reason}")

    def finish(self, error: BaseException | None = None) -> None:
        row = self.row
        row |= {"finished": now(), "outcome": "failed" if error else "ok"}
        took = (row["finished"] - row["started"]).total_seconds()
        done = [f"{row[name]:,} {name}" for name in COUNTS if row[name]]
        done += [row["note"]] if row["note"] and not row["rejected"] else []
        if error:
            ours = isinstance(error, BicoreError)
            row["error"] = _storable(str(error) if ours else repr(error))
            trace = None if ours or not isinstance(error, Exception) else error
            log.error("%s failed after %.2f s: %s", row["job"], took, row["error"], exc_info=trace)
        elif done:
            log.info("%s: %s in %.2f s", row["job"], ", ".join(done), took)
        else:
            level = logging.DEBUG if self.scheduled else logging.INFO
            log.log(level, "%s: nothing to do", row["job"])
            return
        self._record()

    def _record(self) -> None:
        row, stored = self.row, self.row["id"]
        for again in (True, False):
            try:
                with self.access.writing_tables():
                    self._store(row["outcome"])
                return
            except BicoreError as refusal:
                row["id"] = stored
                if not again or isinstance(refusal, BusyError):
                    log.error("%s: the run is not recorded in job_runs: %s", row["job"], refusal)
                    return
                self.access.release()  # after some errors DuckDB works only once reopened

    def _id(self) -> int:
        self.row["id"] = self.row["id"] or self.access.tables.next_run_id()
        return self.row["id"]

    def _store(self, outcome: str) -> None:
        self.row |= {"id": self._id(), "outcome": outcome, "version": self.graph.version}
        self.access.tables.store_run(self.row, RUNS_KEPT)


def _storable(text: str) -> str:
    """A file's name need not be Unicode."""
    return text.encode(errors="backslashreplace").decode()


def plain(row: dict[str, Any]) -> dict[str, Any]:
    """A row that JSON can hold."""
    return {k: v.isoformat(" ") if isinstance(v, datetime) else v for k, v in row.items()}


def summary(graph: Graph) -> dict[str, Any]:
    """The `backlog` and what was `rejected`, each as `inbox_rows` and `spool_files`, and the
    `last_runs`: each job's latest row of `job_runs`. It needs no write access."""
    with JobAccess(engine_of(graph)).reading_tables() as tables:
        waiting, rejected = tables.inbox_size(), tables.rejected_size()
        folders, runs = list(map(Path, tables.spools())), tables.last_runs()
    files = aside = None
    with suppress(PermissionError):  # a snapshot's reader may have no right to the spool
        files = sum(len(spool.files_in(f)) + len(spool.claimed_files(f)) for f in folders)
        aside = sum(len(spool.files_in(f / spool.REJECTED)) for f in folders)
    return {
        "backlog": {"inbox_rows": waiting, "spool_files": files},
        "rejected": {"inbox_rows": rejected, "spool_files": aside},
        "last_runs": [plain(dict(zip(COLUMNS, run, strict=True))) for run in runs],
    }
