"""The command `bicore-db`.

Help must come at once, so these modules import NumPy, DuckDB, numba and rich only in functions.
"""

import io
import sys
from typing import Any

import click

from bicore_db.cli import asking, demo, jobs, ranking, studies, terminal, writing
from bicore_db.cli.filter import filter_rows
from bicore_db.errors import BicoreError


class _Commands(click.Group):
    def main(self, *args: Any, **kwargs: Any) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # not every encoding has an α
        return super().main(*args, **kwargs)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        """Run a command, and turn what a user can cause into one line."""
        try:
            with terminal.stoppable(), terminal.notices():
                super().invoke(ctx)
                sys.stdout.flush()
        except BrokenPipeError:
            raise  # click leaves quietly
        except (BicoreError, OSError, MemoryError) as error:
            raise click.ClickException(terminal.worded(str(error) or "out of memory")) from None
        except KeyboardInterrupt:
            raise click.ClickException("interrupted") from None


def _version(ctx: click.Context, _: Any, asked: bool) -> None:
    if asked:
        from importlib.metadata import distributions

        versions = (found.version for found in distributions(name="bicore_db"))
        click.echo(f"bicore-db {next(versions, '(not installed)')}")
        ctx.exit()


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.option(
    "--version",
    is_flag=True,
    expose_value=False,
    callback=_version,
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


for _command in (
    demo.demo,
    writing.load,
    asking.search,
    ranking.recommend,
    ranking.rings,
    ranking.team,
    asking.community,
    asking.core,
    filter_rows,
    asking.significance,
    asking.stats,
    writing.apply,
    writing.sync,
    writing.track,
    writing.verify,
    jobs.compact,
    jobs.snapshot,
    jobs.run,
    studies.compare,
    studies.plot,
):
    main.add_command(_command)
