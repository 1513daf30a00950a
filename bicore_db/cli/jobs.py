"""The commands that run tasks: one by name, or those of a job file."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from bicore_db import scheduler
from bicore_db.cli import options
from bicore_db.cli.target import Target
from bicore_db.cli.terminal import notices


@click.command()
@options.database
def compact(target: Target) -> None:
    """Rewrite the database without its free space.

    \b
    Examples:
      bicore-db compact films.duckdb
    """
    with _opened(target) as graph:
        scheduler.compact(graph)


@click.command()
@options.database
@click.argument("path")
def snapshot(target: Target, path: str) -> None:
    """Publish a copy of the database at PATH, for readers or as a backup.

    A file that is there must be a copy of this graph.

    \b
    Examples:
      bicore-db snapshot films.duckdb published/films.duckdb
    """
    with _opened(target) as graph:
        scheduler.snapshot(graph, path)


@contextmanager
def _opened(target: Target) -> Iterator[Any]:
    """A task logs its failure, which the command would then print twice."""
    log = logging.getLogger("bicore_db.jobs")

    def passes(record: logging.LogRecord) -> bool:
        return record.levelno < logging.ERROR

    log.addFilter(passes)
    try:
        with target.change() as graph:
            yield graph
    finally:
        log.removeFilter(passes)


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
    (handler := logging.StreamHandler()).setFormatter(formatter)
    with notices(logging.getLogger("bicore_db.jobs"), handler):
        if not run_file(jobs, once):
            sys.exit(1)
