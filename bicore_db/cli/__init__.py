"""The command `bicore-db`.

Each command is a function in `commands`. It takes its shared flags from `options`, opens a graph
through `target`, and hands its result to `output`, which formats it with `tables` and `render`.
Notices, errors, signals and the progress bar belong to `terminal`.

Help must appear at once, so these modules import NumPy, DuckDB, numba and rich only in functions.
"""

import atexit
import gc
import io
import os
import sys
from typing import Any

import click

from bicore_db.cli import terminal
from bicore_db.cli.commands import analysis, demo, edges, maintenance, recommend, search
from bicore_db.cli.commands.compile import compile_kernels
from bicore_db.cli.commands.filter import filter_rows
from bicore_db.util import jit

# The help lists the commands in this order.
COMMANDS = (
    demo.demo,
    edges.load,
    search.search,
    recommend.recommend,
    recommend.similar,
    recommend.evaluate,
    analysis.rings,
    analysis.suspects,
    analysis.dismiss,
    analysis.team,
    search.community,
    search.core,
    filter_rows,
    search.significance,
    maintenance.stats,
    edges.apply,
    edges.sync,
    recommend.materialize,
    maintenance.track,
    maintenance.verify,
    maintenance.compact,
    maintenance.snapshot,
    maintenance.run,
    analysis.compare,
    analysis.plot,
    compile_kernels,
)


class _CommandGroup(click.Group):
    def main(self, *args: Any, **kwargs: Any) -> Any:
        # Imports and compiles make many objects that all stay. Searching them for garbage, time and
        # again and then at the exit, would take a fifth of a short command's time.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
        # No command needs BLAS, whose import and threads would only slow the start.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        jit.look_for_blas = False
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # Not every encoding has an α.
        return super().main(*args, **kwargs)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)  # Click would sort them by name.

    def invoke(self, ctx: click.Context) -> None:
        """Run a command, and report any error that a user can cause in one line."""
        try:
            with terminal.reporting(terminal.Notices()), terminal.interruptible():
                super().invoke(ctx)
                sys.stdout.flush()
        except KeyboardInterrupt:
            raise click.ClickException("interrupted") from None


def _show_version(ctx: click.Context, _: click.Parameter, requested: bool) -> None:
    if requested:
        from importlib.metadata import distributions

        versions = (package.version for package in distributions(name="bicore_db"))
        click.echo(f"bicore-db {next(versions, '(not installed)')}")
        ctx.exit()


@click.group(
    cls=_CommandGroup,
    commands=COMMANDS,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.option(
    "--version",
    is_flag=True,
    expose_value=False,
    callback=_show_version,
    help="Show the version and exit.",
)
def main() -> None:
    """Exact community search on weighted bipartite graphs, kept up to date in DuckDB.

    \b
    Examples:
      bicore-db demo
      bicore-db load films.duckdb ratings.csv
      bicore-db search films.duckdb --lower 1 --size 20 --lower-labels movies.csv
      bicore-db recommend ratings.csv --upper 505
    """
