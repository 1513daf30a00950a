"""Run a job file's tasks on APScheduler, one at a time."""

import logging
import signal
import threading
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Any

from apscheduler.executors.pool import ThreadPoolExecutor
from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.interval import IntervalTrigger

from bicore_db.engine.jobs import JobAccess
from bicore_db.errors import BicoreError, BusyError, MissingFileError
from bicore_db.graph import Graph, connect, engine_of
from bicore_db.scheduler import jobfile, tasks
from bicore_db.scheduler.history import Run, log
from bicore_db.scheduler.jobfile import Job, JobFile

_GLANCE = 0.25  # seconds between looks at whether to stop


class Runner:
    """Keeps one graph's arrays in memory, and holds its file only during a task."""

    def __init__(self, file: JobFile, stopping: Callable[[], bool], scheduled: bool) -> None:
        self.file, self.stopping, self.scheduled = file, stopping, scheduled
        self.graph: Graph | None = None
        self._turn = threading.Lock()
        if not file.database.parent.is_dir():
            raise MissingFileError(f"no such folder: {file.database.parent}")
        if not file.database.exists() and not any(j.task in tasks.CREATING for j in file.jobs):
            raise MissingFileError(f"no such database: {file.database}")

    def run(self, job: Job) -> bool:
        """Whether the task ran and succeeded. A failure is logged, and not raised."""
        with self._turn:
            run = None
            try:
                if graph := self._open(job):
                    run = Run(graph, job.task, job.name)
                    run.scheduled, run.stopping = self.scheduled, self.stopping
                    getattr(tasks, job.task)(run, **self._options(job, run))
                return run is not None
            except Exception as error:
                if run is None or run.row["outcome"] != "failed":  # or it has been logged
                    trace = not isinstance(error, BicoreError)
                    log.error("%s failed: %s", job.name, error, exc_info=trace)
                return False
            finally:
                if self.graph:
                    JobAccess(engine_of(self.graph)).release()

    def _options(self, job: Job, run: Run) -> dict[str, Any]:
        """The files that a DuckDB query names lie beside the job file too."""
        if "query" not in job.options or not job.options.get("url", "duckdb").startswith("duckdb"):
            return job.options
        query = run.access.anchor_paths(job.options["query"], self.file.path.parent)
        return job.options | {"query": query}

    def _open(self, job: Job) -> Graph | None:
        """Take the file's lock. On a schedule, wait for as long as it takes."""
        file, deadline = self.file, time.monotonic() + self.file.timeout
        while not self.stopping():
            try:
                self.graph = self.graph or connect(
                    file.database, name=file.name, threads=file.threads, timeout=_GLANCE
                )
                JobAccess(engine_of(self.graph)).reopen(_GLANCE, file.timeout)
                return self.graph
            except BusyError as error:
                if time.monotonic() >= deadline:
                    held = str(error).partition(", and still")[0]
                    if not self.scheduled:
                        raise BusyError(f"{held}, and still was after {file.timeout:g} s") from None
                    log.warning("%s is waiting: %s", job.name, held)
                    deadline = time.monotonic() + max(file.timeout, 60)
        return None


def add_jobs(scheduler: Any, path: tasks.PathLike) -> list[Any]:
    """Add the jobs of a job file to an APScheduler 3 scheduler, and give them.

    They go to its default job store, which must be in memory, and to its default executor, which
    must use threads. A job with `every` also runs at once. Adding a file again replaces its jobs.
    """
    return _schedule(scheduler, Runner(jobfile.read(path), lambda: not scheduler.running, True))


def _schedule(scheduler: Any, runner: Runner) -> list[Any]:
    added = []
    for job in runner.file.jobs:
        when: dict[str, Any] = {"trigger": job.when}
        if isinstance(job.when, timedelta):
            trigger = IntervalTrigger(seconds=job.when.total_seconds(), timezone=UTC)
            when = {"trigger": trigger, "next_run_time": datetime.now(UTC)}
        added.append(
            scheduler.add_job(
                runner.run,
                args=[job],
                id=f"{runner.file.path}:{job.name}",
                name=job.name,
                replace_existing=True,
                misfire_grace_time=None,  # by default a run that starts a second late is skipped
                coalesce=True,
                max_instances=1,
                **when,
            )
        )
    return added


def run_file(path: tasks.PathLike, once: bool) -> bool:
    """Run the jobs until SIGTERM or SIGINT, or each of them `once`, from the main thread.

    A signal lets the task at hand finish, and a second ends the process. Gives whether all is well.
    """
    signals: list[int] = []  # a handler that took a lock could deadlock the thread it interrupts

    def stop(number: int, _: Any) -> None:
        signals.append(number)
        signal.signal(number, signal.SIG_DFL)

    before = {number: signal.signal(number, stop) for number in (signal.SIGTERM, signal.SIGINT)}
    try:
        runner = Runner(jobfile.read(path), lambda: bool(signals), not once)
        if once:
            return all([runner.run(job) for job in runner.file.jobs]) and not signals
        # It would warn of each tick that passes during a long run, which is how it should be.
        logging.getLogger("apscheduler").setLevel(logging.ERROR)
        scheduler = BackgroundScheduler(executors={"default": ThreadPoolExecutor(1)}, timezone=UTC)
        names = ", ".join(job.name for job in _schedule(scheduler, runner))
        log.info("running %s on %s", names, runner.file.database)
        scheduler.start()
        while not signals:
            time.sleep(_GLANCE)
        scheduler.shutdown()
        log.info("stopped")
        return True
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
