"""The command that runs a job file."""

import logging
import sys
import time

import click

from bicore_db.cli.terminal import notices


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
