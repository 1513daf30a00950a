"""Record what tasks do: rows of `job_runs` and `events`, and log lines."""

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, Literal, TypedDict, cast

from bicore_db.engine.jobs import JobTables
from bicore_db.errors import BicoreError, BusyError
from bicore_db.graph import Graph, engine_of
from bicore_db.results import Update, printable
from bicore_db.scheduler import spool
from bicore_db.util.arguments import Pair
from bicore_db.util.context import contextmanager
from bicore_db.util.rows import SIDES

# The limit is for each job and outcome, so that a busy job does not push out a rare failure.
RUNS_KEPT = 10_000
EVENTS_KEPT = timedelta(days=30)
_UPDATE_COUNTS = ("inserted", "removed", "reweighted", "ignored", "skipped", "too_light")
_COUNTS = (*_UPDATE_COUNTS, "rejected")


def _spell_out_controls(record: logging.LogRecord) -> bool:
    """Keep a file's name or content from steering the terminal, or from forging a line."""
    if not (text := record.getMessage()).isprintable():
        record.msg, record.args = printable(text), ()
    return True


log = logging.getLogger("bicore_db.jobs")
log.addFilter(_spell_out_controls)


class RunRecord(TypedDict):
    """What a task returns: its row of the view `job_runs`, as a plain dict that JSON can hold.

    Attributes
    ----------
    id : int or None
        The run's number. A run that had nothing to do is not stored, and has None.
    job, task : str
        The names of the job and of its task. They are the same in a direct call.
    started, finished : str
        ISO times in UTC. `finished` is None while the run is unfinished.
    outcome : {"ok", "failed", "unfinished"}
        A task that returns has "ok".
    inserted, removed, reweighted, ignored : int
        The changes that it committed, counted as in `Update`. Late ones are `ignored`.
    skipped, too_light : int
        The rows that `missing="skip"` and `min_weight` left out.
    rejected : int
        The spool files and the rows that it set aside.
    version : int or None
        The graph's version after the run, if the run is stored.
    note, error : str or None
        What else it did, and why it failed.
    """

    id: int | None
    job: str
    task: str
    started: str
    finished: str | None
    outcome: Literal["ok", "failed", "unfinished"]
    inserted: int
    removed: int
    reweighted: int
    ignored: int
    skipped: int
    too_light: int
    rejected: int
    version: int | None
    note: str | None
    error: str | None


def _record(**values: object) -> RunRecord:
    """Return a record with times as text, in which any other count is 0 and the rest is None."""
    record = dict.fromkeys(RunRecord.__annotations__) | dict.fromkeys(_COUNTS, 0)
    for name, value in values.items():
        record[name] = value.isoformat(" ") if isinstance(value, datetime) else value
    return cast(RunRecord, record)


def utc_now() -> datetime:
    """Return the time as a TIMESTAMP column holds it: in UTC, with no zone."""
    return datetime.now(UTC).replace(tzinfo=None)


class Run:
    """One call of a task. Its `record` is stored in `job_runs` once it does anything."""

    def __init__(
        self,
        graph: Graph,
        task: str,
        job: str | None = None,
        scheduled: bool = False,
        should_stop: Callable[[], bool] = lambda: False,
    ) -> None:
        self.graph, self.engine = graph, engine_of(graph)
        self.job = job or task
        self.scheduled = scheduled  # whether the job will run again
        self.should_stop = should_stop  # asked between the transactions of a long task
        self.watch: list[Pair] = []  # the pairs whose cores are reported in `events`
        self._started = utc_now()
        self.record = _record(job=self.job, task=task, started=self._started, outcome="unfinished")

    @property
    def tables(self) -> JobTables:
        """The jobs' tables on the writing connection, whose lock the caller must hold."""
        return JobTables(self.engine.database.writer)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Commit the block's changes together with the counts so far, so that a kill loses none."""
        before = self.record.copy()
        try:
            with self.graph.batch():
                yield
                if self.record != before:
                    self._store()
        except BaseException:
            self.record = before
            raise

    def add_update(self, update: Update) -> None:
        """Count an update, and store its events. Call this inside `transaction`."""
        for name in _UPDATE_COUNTS:
            cast(dict, self.record)[name] += getattr(update, name)
        for alpha, beta in self.watch:
            for event, vertices_at in (("left", update.left), ("entered", update.entered)):
                for side, ids in zip(SIDES, vertices_at(alpha=alpha, beta=beta), strict=True):
                    if len(ids):
                        now = utc_now()
                        columns = [now, self._id(), self.graph.version, alpha, beta, side, event]
                        self.tables.add_events(ids, columns, now - EVENTS_KEPT)

    def add_rejected(self, count: int, reason: str | BicoreError) -> None:
        """Count files or rows that were set aside. The first reason becomes the run's note."""
        log.warning("%s: set aside %s", self.job, reason)
        self.record["rejected"] += count
        self.record["note"] = self.record["note"] or printable(f"set aside {reason}")

    def finish(self, error: BaseException | None = None) -> None:
        """Log how the run ended, and store its record unless it had nothing to do."""
        record, finished = self.record, utc_now()
        record["finished"] = finished.isoformat(" ")
        record["outcome"] = "failed" if error else "ok"
        seconds = (finished - self._started).total_seconds()
        work = [f"{count:,} {name}" for name in _COUNTS if (count := record.get(name))]
        if record["note"] and not record["rejected"]:  # A rejection has been logged already.
            work.append(record["note"])
        if error:
            cause = error if isinstance(error, BicoreError) else repr(error)
            record["error"] = printable(cause)
            # Only a surprise deserves a traceback, and Ctrl-C is none.
            trace = error if isinstance(error, Exception) and cause is not error else None
            log.error("%s failed after %.2f s: %s", self.job, seconds, cause, exc_info=trace)
        elif work:
            log.info("%s: %s in %.2f s", self.job, ", ".join(work), seconds)
        else:
            level = logging.DEBUG if self.scheduled else logging.INFO
            log.log(level, "%s: nothing to do", self.job)
            return
        self._store_finished()

    def _store_finished(self) -> None:
        """Store the record in a transaction of its own. A failure to do so is only logged."""
        committed_id = self.record["id"]
        for may_retry in (True, False):
            try:
                with self.engine.transaction():
                    self._store()
                return
            except BicoreError as error:
                self.record["id"] = committed_id
                if not may_retry or isinstance(error, BusyError):
                    log.error("%s: the run is not recorded in job_runs: %s", self.job, error)
                    return
                self.engine.database.release()  # After some errors DuckDB must be opened anew.

    def _store(self) -> None:
        self._id()
        self.record["version"] = self.graph.version
        self.tables.store_run(self.record, RUNS_KEPT)

    def _id(self) -> int:
        """Return the run's number, which it takes on first use."""
        run_id = self.record["id"] = self.record["id"] or self.tables.next_run_id()
        return run_id


def summary(graph: Graph) -> dict[str, Any]:
    """Return the state of the jobs in a form that JSON can hold. This needs no write access.

    `backlog` and `rejected` each count `inbox_rows` and `spool_files`. `last_runs` lists each
    job's latest `RunRecord`.
    """
    with engine_of(graph).tables() as connection:
        tables = JobTables(connection)
        waiting_rows, rejected_rows = tables.inbox_size(), tables.rejected_size()
        folders = [Path(folder) for folder in tables.spools()]
        last_runs = [_record(**row) for row in tables.last_runs()]
    waiting_files = rejected_files = None
    with suppress(PermissionError):  # A snapshot's reader may have no right to the spool.
        waiting_files = sum(
            len(spool.files_in(folder)) + len(spool.claimed_files(folder)) for folder in folders
        )
        rejected_files = sum(len(spool.files_in(folder / spool.REJECTED)) for folder in folders)
    return {
        "backlog": {"inbox_rows": waiting_rows, "spool_files": waiting_files},
        "rejected": {"inbox_rows": rejected_rows, "spool_files": rejected_files},
        "last_runs": last_runs,
    }
