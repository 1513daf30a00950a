"""Run a job file's tasks on APScheduler.

Tasks take turns, except that a drain may run beside a refresh, which writes only at its end.
"""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, chdir, contextmanager, nullcontext
from datetime import UTC, datetime, timedelta

import apscheduler.job
from apscheduler.executors.pool import ThreadPoolExecutor
from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.schedulers.base import BaseScheduler
from apscheduler.triggers.interval import IntervalTrigger

from bicore_db.engine.jobs import query_in
from bicore_db.errors import BicoreError, BusyError, MissingFileError
from bicore_db.graph import Graph, connect, engine_of
from bicore_db.scheduler import jobfile, tasks
from bicore_db.scheduler.history import Run, log
from bicore_db.scheduler.jobfile import Job, JobFile
from bicore_db.scheduler.signals import noting_stop_signals
from bicore_db.types import PathLike

_POLL_SECONDS = 0.25  # between checks of whether to stop
_SECONDS_BETWEEN_WARNINGS = 60


def add_jobs(scheduler: BaseScheduler, path: PathLike) -> list[apscheduler.job.Job]:
    """Add the jobs of a job file to an APScheduler 3 scheduler of your own.

    The jobs run one at a time, except that a drain does not wait for a refresh. They hold the
    database only during a task. One with `every` also runs at once. A failure goes to the logger
    `bicore_db.jobs`, and the schedule goes on. Adding a file again replaces its jobs by name.

    Parameters
    ----------
    scheduler : apscheduler.schedulers.base.BaseScheduler
        The scheduler, which may be running. Its default job store must be in memory, and its
        default executor must use threads.
    path : path
        The job file, in TOML.

    Returns
    -------
    list of apscheduler.job.Job
        The jobs that were added, in the file's order.

    Raises
    ------
    ValueError
        If the job file has a mistake. No job is added then.
    FileNotFoundError
        If the job file or the database's folder is missing. You may create the database itself
        later. Until then its jobs fail, unless one is a drain or a sync, which creates it.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from apscheduler.schedulers.background import BackgroundScheduler
    >>> scheduler = BackgroundScheduler(timezone="UTC")
    >>> import bicore_db
    >>> text = '''
    ... database = "shop.duckdb"
    ... job = [{task = "drain", every = "1s"}, {task = "verify", cron = "@daily"}]
    ... '''
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "jobs.toml")
    ...     _ = path.write_text(text)
    ...     [job.name for job in bicore_db.add_jobs(scheduler, path)]
    ['drain', 'verify']
    """
    runner = Runner(jobfile.read(path), should_stop=lambda: not scheduler.running, scheduled=True)
    return _schedule(scheduler, runner)


def run_file(path: PathLike, once: bool) -> bool:
    """Run the jobs in their file's folder: until SIGTERM or SIGINT, or each of them `once`.

    Return False if the jobs were to run `once`, and one failed or a signal came.
    """
    with noting_stop_signals() as signals:
        runner = Runner(jobfile.read(path), should_stop=lambda: bool(signals), scheduled=not once)
        runner.check_database()
        with chdir(runner.file.path.parent):  # DuckDB reads a view's relative paths from there.
            if once:
                successes = [runner.run(job) for job in runner.file.jobs]
                return all(successes) and not signals
            _run_until_stopped(runner)
            return True


class Runner:
    """Keeps one graph's arrays in memory, and holds its file only during a task."""

    def __init__(self, file: JobFile, should_stop: Callable[[], bool], scheduled: bool) -> None:
        self.file = file
        self.should_stop = should_stop
        self.scheduled = scheduled  # False if each job runs only once
        self.graph: Graph | None = None
        self._turn = threading.Lock()  # Every task but a drain holds this,
        self._changing = threading.Lock()  # and every task but a refresh holds this.
        self._file_lock = threading.Lock()
        self._file_users = 0
        if not file.database.parent.is_dir():
            raise MissingFileError(f"no such folder: {file.database.parent}")

    def check_database(self) -> None:
        """Raise if it is missing and no job would create it, since its path may be mistyped."""
        will_be_created = any(job.task in tasks.CREATE_DATABASE for job in self.file.jobs)
        if not self.file.database.exists() and not will_be_created:
            raise MissingFileError(f"no such database: {self.file.database}")

    def run(self, job: Job) -> bool:
        """Return whether the job's task ran and succeeded. A failure is logged, and not raised."""
        run = None
        try:
            with (
                nullcontext() if job.task == "drain" else self._turn,
                nullcontext() if job.task == "refresh" else self._changing,
                self._holding_file(job) as graph,
                ExitStack() as stack,
            ):
                if graph is None:
                    return False
                run = Run(graph, job.task, job.name, self.scheduled, self.should_stop)
                options = dict(job.options)
                if "query" in options and options.get("url", "duckdb").startswith("duckdb"):
                    anchored = query_in(run.engine, options["query"], self.file.path.parent)
                    options["query"] = stack.enter_context(anchored)
                jobfile.TASKS[job.task](run, **options)
                return True
        except Exception as error:
            was_logged = run is not None and run.record["outcome"] == "failed"
            if not was_logged:
                is_unexpected = not isinstance(error, BicoreError)
                log.error("%s failed: %s", job.name, error, exc_info=is_unexpected)
            return False

    @contextmanager
    def _holding_file(self, job: Job) -> Iterator[Graph | None]:
        """The first task to start takes the file, and the last one to end lets go of it."""
        with self._file_lock:
            graph = self.graph if self._file_users else self._open_graph(job)
            self._file_users += 1
        try:
            yield None if self.should_stop() else graph
        finally:
            with self._file_lock:
                self._file_users -= 1
                if self.graph and not self._file_users:
                    engine_of(self.graph).database.release()

    def _open_graph(self, job: Job) -> Graph | None:
        """Take the file's lock, or return None if told to stop first.

        On a schedule, this waits for as long as it takes.
        """
        file = self.file
        self.check_database()
        deadline = time.monotonic() + file.timeout
        while not self.should_stop():
            try:
                self.graph = self.graph or connect(
                    file.database, timeout=_POLL_SECONDS, **file.options
                )
                database = engine_of(self.graph).database
                database.timeout = _POLL_SECONDS
                database.writer.execute("SELECT 1")  # This opens a file that was released.
                database.timeout = file.timeout
                return self.graph
            except BusyError as error:
                if time.monotonic() < deadline:
                    continue
                # The error's own message would give the time of one poll, and not of them all.
                holder = getattr(error, "holder", error.cause)
                if not self.scheduled:
                    raise BusyError(f"{holder}, and still was after {file.timeout:g} s") from None
                log.warning("%s is waiting: %s", job.name, holder)
                deadline = time.monotonic() + max(file.timeout, _SECONDS_BETWEEN_WARNINGS)
        return None


def _run_until_stopped(runner: Runner) -> None:
    # APScheduler would warn of each tick that it skips during a long run, but we want them skipped.
    logging.getLogger("apscheduler").setLevel(logging.ERROR)
    # On one thread, jobs that fall due together keep their order. Only a refresh calls for another.
    executors = {"default": ThreadPoolExecutor(1), "drains": ThreadPoolExecutor(1)}
    scheduler = BackgroundScheduler(executors=executors, timezone=UTC)
    has_refresh = any(job.task == "refresh" for job in runner.file.jobs)
    jobs = _schedule(scheduler, runner, "drains" if has_refresh else "default")
    names = ", ".join(job.name for job in jobs)
    log.info("running %s on %s", names, runner.file.database)
    scheduler.start()
    while not runner.should_stop():
        time.sleep(_POLL_SECONDS)
    scheduler.shutdown()
    log.info("stopped")


def _schedule(
    scheduler: BaseScheduler, runner: Runner, drain_executor: str = "default"
) -> list[apscheduler.job.Job]:
    added = []
    for job in runner.file.jobs:
        if isinstance(job.when, timedelta):
            trigger = IntervalTrigger(seconds=job.when.total_seconds(), timezone=UTC)
            timing = {"trigger": trigger, "next_run_time": datetime.now(UTC)}
        else:
            timing = {"trigger": job.when}
        added.append(
            scheduler.add_job(
                runner.run,
                args=[job],
                id=f"{runner.file.path}:{job.name}",
                name=job.name,
                executor=drain_executor if job.task == "drain" else "default",
                replace_existing=True,
                misfire_grace_time=None,  # By default a run that starts a second late is skipped.
                coalesce=True,
                max_instances=1,
                **timing,
            )
        )
    return added
