"""The commands that store and change a graph's edges: load, apply and sync."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, cast, get_args

import click

from bicore_db.cli import options
from bicore_db.cli.output import Output
from bicore_db.cli.target import Target, cluster, is_url, report_duplicates, source_path
from bicore_db.errors import InputError
from bicore_db.types import Duplicates, Late, ReadOptions, Source, UpdateMethod

if TYPE_CHECKING:
    from bicore_db import Graph, Update
    from bicore_db.results import Load

# This passes `query`, `table`, `strict_ids`, `output`, `target` and `sources`.
_database_and_source = options.combine(
    click.option("--query", metavar="SQL", help="Read from the URL, or else from DATABASE."),
    click.option("--table", help="Read a whole table from the URL."),
    click.option("--strict-ids", is_flag=True, help="Refuse text among a side's integer IDs."),
    options.output,
    options.database,
    click.argument("sources", nargs=-1, metavar="[SOURCE]..."),
)


@click.command()
@options.reading
@options.duplicates
@click.option("--replace", is_flag=True, help="Replace the edges that the graph has.")
@click.option("--allow-empty", is_flag=True, help="Replace them even by an empty source.")
@click.option("--random-walk", is_flag=True, help="Weigh edges by a random walk with restart.")
@options.scheduler
@options.memory
@_database_and_source
def load(
    target: Target,
    output: Output,
    sources: tuple[str, ...],
    query: str | None,
    table: str | None,
    strict_ids: bool,
    reading: ReadOptions,
    duplicates: Duplicates | None,
    replace: bool,
    allow_empty: bool,
    random_walk: bool,
    scheduler: str | None,
    memory: str | None,
) -> None:
    """Store edges in a database, and build the index.

    A SOURCE is a file, a glob, a folder, - for standard input, or a SQLAlchemy URL. Columns and
    the form of a text file are guessed unless given. A load that fails leaves the database as it
    was.

    \b
    Examples:
      bicore-db load films.duckdb ratings.csv --upper userId --lower movieId --weight rating
      bicore-db load shop.duckdb sqlite:///shop.db --table orders --duplicates count
      bicore-db load shop.duckdb --query "SELECT customer, product FROM orders" --replace
    """
    with (
        _open_graph_and_source(target, sources, query, table, strict_ids) as (graph, source),
        cluster(scheduler, target.timeout) as client,
    ):
        loaded = graph.load(
            source,
            duplicates=duplicates or "last",
            replace=replace,
            allow_empty=allow_empty,
            random_walk=random_walk,
            executor=client,
            memory=memory,
            **reading,
        )
    report_duplicates(loaded, duplicates)
    output.record(_counts(loaded, reading))


@click.command()
@options.reading
@options.method(UpdateMethod)
@click.option(
    "--late",
    type=click.Choice(get_args(Late)),
    default="apply",
    help="What to do with a change that is older than its edge.  [default: apply]",
)
@click.option(
    "--batch-size",
    type=options.POSITIVE_INT,
    default=10_000,
    metavar="N",
    help="From a pipe, commit once a batch has this many lines.  [default: 10000]",
)
@click.option(
    "--batch-seconds",
    type=click.FloatRange(min=0),
    default=1.0,
    metavar="SECONDS",
    help="From a pipe, commit once a batch is this old.  [default: 1]",
)
@_database_and_source
def apply(
    target: Target,
    output: Output,
    sources: tuple[str, ...],
    query: str | None,
    table: str | None,
    strict_ids: bool,
    reading: ReadOptions,
    method: UpdateMethod,
    late: Late,
    batch_size: int,
    batch_seconds: float,
) -> None:
    """Insert and remove edges, and repair the index.

    The column op holds insert, add or remove; without it, every row is an insert. Files are
    applied in one transaction, which one bad row rejects. The source - is CSV or JSON Lines from a
    pipe, applied in batches as it comes, with a line printed for each once it is committed.

    \b
    Examples:
      bicore-db apply films.duckdb changes.csv
      tail -n +1 -f changes.jsonl | bicore-db apply films.duckdb - --batch-seconds 0.5
    """
    if sources == ("-",) and query is None and table is None:
        from bicore_db.scheduler.pipe import apply_stream

        updates = apply_stream(
            target.file,
            sys.stdin.buffer,
            name=target.name,
            threads=target.threads,
            timeout=target.timeout,
            method=method,
            late=late,
            strict_ids=strict_ids,
            batch_size=batch_size,
            batch_seconds=batch_seconds,
            **reading,
        )
        output.records(_counts(update, reading) for update in updates)
        return
    with _open_graph_and_source(target, sources, query, table, strict_ids) as (graph, source):
        update = graph.apply(source, method=method, late=late, **reading)
    output.record(_counts(update, reading))


@click.command()
@options.reading
@options.duplicates
@options.method(UpdateMethod)
@click.option("--allow-empty", is_flag=True, help="Let a source with no rows empty the graph.")
@_database_and_source
def sync(
    target: Target,
    output: Output,
    sources: tuple[str, ...],
    query: str | None,
    table: str | None,
    strict_ids: bool,
    reading: ReadOptions,
    duplicates: Duplicates | None,
    method: UpdateMethod,
    allow_empty: bool,
) -> None:
    """Make the graph equal to a source.

    Only the difference is applied, in one transaction. Sources are read as by load.

    \b
    Examples:
      bicore-db sync films.duckdb ratings.csv
      bicore-db sync shop.duckdb sqlite:///shop.db --table orders --duplicates count
    """
    with _open_graph_and_source(target, sources, query, table, strict_ids) as (graph, source):
        update = graph.sync(
            source,
            duplicates=duplicates or "last",
            method=method,
            allow_empty=allow_empty,
            **reading,
        )
    output.record(_counts(update, reading))


@contextmanager
def _open_graph_and_source(
    target: Target, sources: tuple[str, ...], query: str | None, table: str | None, strict_ids: bool
) -> Iterator[tuple[Graph, Source]]:
    """Yield the graph in a transaction, and the one source that the arguments must name."""
    from_url = any(map(is_url, sources))
    if from_url:
        if len(sources) > 1 or (query is None) == (table is None):
            raise click.UsageError("give one database URL, with one of --query and --table")
    elif table is not None or bool(sources) == (query is not None):
        raise click.UsageError("give files, a database URL with --query or --table, or --query")

    with target.transaction(strict_ids) as graph:
        import duckdb

        from bicore_db.io import query_url

        if from_url:
            with query_url(sources[0], query=query, table=table) as rows:
                yield graph, cast(Source, rows)  # The reader also takes its own tables.
        elif query is None:
            yield graph, list(map(source_path, sources))
        else:
            # The query runs only when its rows are read, so the block may raise its errors too.
            try:
                kinds = [statement.type for statement in duckdb.extract_statements(query)]
                if kinds != [duckdb.StatementType.SELECT]:
                    raise click.UsageError("--query takes one SELECT statement")
                yield graph, graph.sql(query)
            except duckdb.Error as error:
                raise InputError(f"the query failed: {error}") from None


def _counts(result: Load | Update, reading: ReadOptions) -> dict[str, object]:
    """Return a result's public fields. Rows left out are counted only if a flag asked for that."""
    hidden = {"columns"}
    if reading.get("missing") != "skip":
        hidden.add("skipped")
    if "min_weight" not in reading:
        hidden.add("too_light")
    return {
        name: value
        for name, value in vars(result).items()
        if not name.startswith("_") and name not in hidden
    }
