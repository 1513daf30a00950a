"""The commands that look after a database: stats, track, verify, compact, snapshot and run."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

import click

from bicore_db.cli import options, render
from bicore_db.cli.output import Output
from bicore_db.cli.target import Target, cluster
from bicore_db.cli.terminal import log, print_notices

_job_log = logging.getLogger("bicore_db.jobs")
_RUN_COLUMNS = (
    "job",
    "started",
    "outcome",
    "inserted",
    "removed",
    "reweighted",
    "rejected",
    "error",
)


@click.command()
@options.output
@options.database_or_files
def stats(target: Target, output: Output) -> None:
    """Show the graph's sizes, and what its jobs have done.

    \b
    Example:
      bicore-db stats films.duckdb --format json
    """
    from bicore_db.scheduler.history import summary

    with target.open() as graph:
        sizes = graph.stats()
        jobs = summary(graph)
    if output.format in ("json", "jsonl"):
        output.record({**sizes, **jobs})
        return
    last_runs = jobs["last_runs"]
    counts = {
        f"{kind}_{name}": count
        for kind, group in (("backlog", jobs["backlog"]), ("rejected", jobs["rejected"]))
        for name, count in group.items()
    }
    if output.format == "table" and not last_runs and not any(counts.values()):
        counts = {}  # Someone who runs no jobs is spared their zeros.
    output.record({**sizes, **counts})
    if output.format == "table" and last_runs and not output.path:
        click.echo()
        output.table(render.columns_of(last_runs, _RUN_COLUMNS))


@click.command()
@options.pair(required=False)
@click.option("--untrack", is_flag=True, help="Drop the pair instead.")
@click.option("--refresh", is_flag=True, help="Bring every tracked pair up to date.")
@options.output
@options.database
def track(
    target: Target,
    output: Output,
    alpha: int | None,
    beta: int | None,
    untrack: bool,
    refresh: bool,
) -> None:
    """Store a pair's significant communities for SQL.

    It ends by listing the tracked pairs, and whether each is as new as the edges.

    \b
    Examples:
      bicore-db track films.duckdb --alpha 45 --beta 45
      bicore-db track films.duckdb --refresh
      bicore-db track films.duckdb
    """
    if untrack and not alpha:
        raise click.UsageError("--untrack needs --alpha and --beta")
    from bicore_db.engine.jobs import JobAccess
    from bicore_db.graph import engine_of

    with target.open_for_writing() if alpha or refresh else target.open() as graph:
        if alpha and beta:
            if untrack:
                graph.untrack(alpha, beta)
            else:
                graph.track(alpha, beta)
        if refresh:
            log.info("pairs refreshed: %d", graph.refresh())
        is_current = JobAccess(engine_of(graph)).tracked_pairs()
    output.table(
        {
            "alpha": [alpha for alpha, _ in is_current],
            "beta": [beta for _, beta in is_current],
            "current": list(is_current.values()),
        }
    )


@click.command()
@click.option("--repair", is_flag=True, help="If they differ, rebuild the index from the edges.")
@options.scheduler
@options.memory
@options.output
@options.database
def verify(
    target: Target, output: Output, repair: bool, scheduler: str | None, memory: str | None
) -> None:
    """Compare the stored index with a fresh build.

    If they differ, name the first differences and exit with 1.

    \b
    Examples:
      bicore-db verify films.duckdb
      bicore-db verify films.duckdb --repair
    """
    if scheduler and not repair:
        raise click.UsageError("--scheduler is for --repair")
    with target.open_for_writing() if repair else target.open() as graph:
        report = graph.verify(memory=memory)
        if repair and not report.ok:
            for difference in report.differences:
                log.warning("%s", difference)
            with cluster(scheduler, target.timeout) as client:
                graph.rebuild(executor=client, memory=memory)
            log.info("rebuilt the index")
            report = graph.verify(memory=memory)
    if output.format == "json":
        output.record({"ok": report.ok, "differences": report.differences})
    elif report.ok and output.format == "table":
        output.record({"ok": "the stored index equals a fresh build"})
    else:
        output.table({"difference": report.differences})
    if not report.ok:
        raise click.ClickException("the stored index differs from a fresh build; --repair mends it")


@click.command()
@options.database
def compact(target: Target) -> None:
    """Rewrite the database without its free space.

    \b
    Examples:
      bicore-db compact films.duckdb
    """
    from bicore_db import scheduler

    with _hide_logged_failure(), target.open_for_writing() as graph:
        scheduler.compact(graph)


@click.command()
@click.option("--graph-only", is_flag=True, help="Leave out your own tables and other graphs.")
@options.database
@click.argument("path")
def snapshot(target: Target, path: str, graph_only: bool) -> None:
    """Publish a copy of the database at PATH, for readers or as a backup.

    A file that is there must be a copy of this graph. With --graph-only, one that is up to date
    is left alone.

    \b
    Examples:
      bicore-db snapshot films.duckdb published/films.duckdb
    """
    from bicore_db import scheduler

    with _hide_logged_failure(), target.open_for_writing() as graph:
        scheduler.snapshot(graph, path, graph_only=graph_only)


@contextmanager
def _hide_logged_failure() -> Iterator[None]:
    """A task both logs and raises its failure. Hide the log's line, so that it is printed once."""

    def is_below_error(record: logging.LogRecord) -> bool:
        return record.levelno < logging.ERROR

    _job_log.addFilter(is_below_error)
    try:
        yield
    finally:
        _job_log.removeFilter(is_below_error)


@click.command()
@click.argument("jobs", metavar="JOBS.toml")
@click.option("--once", is_flag=True, help="Run each job once, in order, and exit 1 if one failed.")
def run(jobs: str, once: bool) -> None:
    """Run a job file's tasks on their schedules, until SIGTERM or Ctrl-C.

    \b
    Examples:
      bicore-db run jobs/live-stream.toml
      bicore-db run jobs/nightly-sync.toml --once
    """
    from bicore_db.scheduler.runner import run_file

    # A service's lines need their times, which are UTC as in `job_runs`.
    formatter = logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
    formatter.converter = time.gmtime
    handler = logging.StreamHandler()
    handler.setFormatter(formatter)
    with print_notices(_job_log, handler):
        if not run_file(jobs, once):
            sys.exit(1)
