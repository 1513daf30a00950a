"""The commands that look after a database: stats, track, verify, compact, snapshot and run."""

import json
import logging
import sys
import time
from typing import Any

import click

from bicore_db.cli import options, render
from bicore_db.cli.output import Output
from bicore_db.cli.target import Database, Target, cluster
from bicore_db.cli.terminal import Notices, log, reporting
from bicore_db.errors import Option

_RUN_COUNTS = ("inserted", "removed", "reweighted", "ignored", "rejected")


@click.command()
@options.output
@options.target()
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
        output.table(
            render.columns_of(last_runs, ("job", "started", "outcome", *_RUN_COUNTS, "error"))
        )


@click.command()
@options.pair(required=False)
@options.switch("--untrack", "Drop the pair instead.")
@options.switch("--refresh", "Bring every tracked pair up to date.")
@options.output
@options.database()
def track(
    database: Database, output: Output, untrack: bool = False, refresh: bool = False, **pair: int
) -> None:
    """Store a pair's significant communities for SQL.

    It ends by listing the tracked pairs, and whether each is as new as the edges.

    \b
    Examples:
      bicore-db track films.duckdb --alpha 45 --beta 45
      bicore-db track films.duckdb --refresh
      bicore-db track films.duckdb
    """
    if untrack and not pair:
        raise click.UsageError("--untrack needs --alpha and --beta")
    from bicore_db.engine import jobs
    from bicore_db.graph import engine_of

    with database.open(to_write=bool(pair or refresh)) as graph:
        if untrack:
            graph.untrack(**pair)
        elif pair:
            graph.track(**pair)
        if refresh:
            log.info("pairs refreshed: %d", graph.refresh())
        is_current = engine_of(graph).query(jobs.tracked_pairs)
    rows = [{"alpha": a, "beta": b, "current": current} for (a, b), current in is_current.items()]
    output.table(render.columns_of(rows, ("alpha", "beta", "current")))


@click.command()
@options.switch("--repair", "If they differ, rebuild the index from the edges.")
@options.scheduler
@options.memory
@options.output
@options.database()
def verify(
    database: Database,
    output: Output,
    repair: bool = False,
    scheduler: str | None = None,
    memory: str | None = None,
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
    with database.open(to_write=repair) as graph:
        report = graph.verify(memory=memory)
        if repair and not report.ok:
            for difference in report.differences:
                log.warning("%s", difference)
            with cluster(scheduler, database.timeout) as client:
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
@options.database()
def compact(database: Database) -> None:
    """Rewrite the database without its free space.

    \b
    Examples:
      bicore-db compact films.duckdb
    """
    from bicore_db import scheduler

    with reporting(_TaskNotices()), database.open(to_write=True) as graph:
        scheduler.compact(graph)


@click.command()
@options.flag("--graph-only/--no-graph-only", help="Whether to leave out other tables and graphs.")
@options.database()
@click.argument("path")
def snapshot(database: Database, path: str, **flags: Any) -> None:
    """Publish a copy of the database at PATH, for readers or as a backup.

    If the database holds more than this graph, say whether the copy should too. A file at PATH
    must be a copy of this graph. With --graph-only, one that is up to date is left alone.

    \b
    Examples:
      bicore-db snapshot films.duckdb published/films.duckdb --graph-only
    """
    from bicore_db import scheduler

    with reporting(_TaskNotices()), database.open(to_write=True) as graph:
        scheduler.snapshot(graph, path, **flags)


class _TaskNotices(Notices):
    """A task both logs and raises its failure. This hides the log's line, so it is printed once."""

    def filter(self, record: logging.LogRecord) -> bool:
        return record.levelno < logging.ERROR


@click.command()
@click.argument("jobs", metavar="JOBS.toml")
@options.switch("--once", "Run each job once, in order, and exit 1 if one failed.")
def run(jobs: str, once: bool = False) -> None:
    """Run a job file's tasks on their schedules, until SIGTERM or Ctrl-C.

    \b
    Examples:
      bicore-db run jobs/live-stream.toml
      bicore-db run jobs/nightly-sync.toml --once
    """
    from bicore_db.scheduler.runner import run_file

    with reporting(_ServiceLog(_as_key)):
        if not run_file(jobs, once):
            sys.exit(1)


class _ServiceLog(Notices):
    """A service's lines need their times, which are UTC as in `job_runs`."""

    def prefix(self, record: logging.LogRecord) -> str:
        return time.strftime(f"%Y-%m-%dT%H:%M:%SZ {record.levelname} ", time.gmtime(record.created))


def _as_key(option: Option) -> str:
    """Return an option as a job file has it."""
    if option.value is ...:
        return option.name
    return f"{option.name} = {json.dumps(option.value, ensure_ascii=False, default=str)}"
