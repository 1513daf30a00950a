"""The commands that store and change a graph's edges: load, apply and sync."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, cast

import click

from bicore_db.cli import options
from bicore_db.cli.output import Output
from bicore_db.cli.target import Database, cluster, is_url, report_rows, source_path
from bicore_db.errors import InputError
from bicore_db.types import Late, Op, Source, UpdateMethod

if TYPE_CHECKING:
    from bicore_db import Graph

# This passes `output`, `database`, `reading` and `sources`, and perhaps `query` or `table`.
_database_and_source = options.combine(
    options.flag("--query", metavar="SQL", help="Read from the URL, or else from DATABASE."),
    options.flag("--table", help="Read a whole table from the URL."),
    options.reading,
    options.output,
    options.database(
        options.flag(
            "--strict-ids/--no-strict-ids", help="Refuse text among integer IDs, as by default."
        )
    ),
    click.argument("sources", nargs=-1, metavar="[SOURCE]..."),
)


@click.command()
@options.duplicates
@options.switch("--replace", "Replace the edges that the graph has.")
@options.switch("--allow-empty", "Replace them even by an empty source.")
@options.switch("--random-walk", "Weigh edges by a random walk with restart.")
@options.scheduler
@options.memory
@_database_and_source
def load(database: Database, output: Output, reading: options.Flags, **flags: Any) -> None:
    """Store edges in a database, and build the index.

    A SOURCE is a file, a glob, a folder, - for standard input, or a SQLAlchemy URL. Columns and
    the form of a text file are guessed unless given. A load that fails leaves the database as it
    was.

    \b
    Examples:
      bicore-db load films.duckdb ratings.csv --upper userId --lower movieId --weight rating
      bicore-db load shop.duckdb sqlite:///shop.db --table orders
      bicore-db load shop.duckdb --query "SELECT customer, product FROM orders" --replace
    """
    with (
        _open_graph_and_source(database, flags) as (graph, source),
        cluster(flags.pop("scheduler", None), database.timeout) as client,
    ):
        loaded = graph.load(source, executor=client, **flags, **reading)
    report_rows(loaded)
    output.record(_counts(loaded, reading))


@click.command()
@options.method(UpdateMethod)
@options.choice("--op", Op, "The op of the rows that have none.")
@options.choice("--late", Late, "For a change that is older than its edge.  [default: ignore]")
@options.count("--batch-size", "From a pipe, the most lines in a batch.  [default: 10000]")
@options.seconds("--batch-seconds", "From a pipe, the greatest age of a batch.  [default: 1]")
@_database_and_source
def apply(database: Database, output: Output, reading: options.Flags, **flags: Any) -> None:
    """Insert and remove edges, and repair the index.

    The column op holds insert, add or remove. A row without one takes --op, or else is an insert,
    but quantities need --op. Files are applied in one transaction, which one bad row rejects. The
    source - is CSV or JSON Lines from a pipe, applied in batches as it comes, with a line printed
    for each once it is committed.

    \b
    Examples:
      bicore-db apply films.duckdb changes.csv
      bicore-db apply shop.duckdb purchases.csv --op add --missing skip
      ./consume-events | bicore-db apply films.duckdb - --batch-seconds 0.5
    """
    batching = {name: flags.pop(name) for name in ("batch_size", "batch_seconds") if name in flags}
    if flags["sources"] == ("-",) and not flags.keys() & {"query", "table"}:
        from bicore_db.scheduler.pipe import apply_stream

        del flags["sources"]
        keywords = database.connection | batching | flags | reading
        updates = apply_stream(database.file, sys.stdin.buffer, **keywords)
        names = "inserted", "removed", "reweighted", "ignored"
        output.records((_counts(update, reading) for update in updates), names)
        return
    with _open_graph_and_source(database, flags) as (graph, source):
        update = graph.apply(source, **flags, **reading)
    output.record(_counts(update, reading))


@click.command()
@options.duplicates
@options.method(UpdateMethod)
@options.switch("--allow-empty", "Let the source remove most or all of the edges.")
@_database_and_source
def sync(database: Database, output: Output, reading: options.Flags, **flags: Any) -> None:
    """Make the graph equal to a source.

    Only the difference is applied, in one transaction. Sources are read as by load.

    \b
    Examples:
      bicore-db sync films.duckdb ratings.csv
      bicore-db sync shop.duckdb sqlite:///shop.db --table orders
    """
    with _open_graph_and_source(database, flags) as (graph, source):
        update = graph.sync(source, **flags, **reading)
    output.record(_counts(update, reading))


@contextmanager
def _open_graph_and_source(
    database: Database, flags: options.Flags
) -> Iterator[tuple[Graph, Source]]:
    """Yield the graph in a transaction, and the source, whose flags are taken out of `flags`."""
    sources, query, table = (flags.pop(name, None) for name in ("sources", "query", "table"))
    from_url = any(map(is_url, sources))
    if from_url:
        if len(sources) > 1 or (query is None) == (table is None):
            raise click.UsageError("give one database URL, with one of --query and --table")
    elif table is not None or bool(sources) == (query is not None):
        raise click.UsageError("give files, a database URL with --query or --table, or --query")

    with database.transaction() as graph:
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


def _counts(result: object, reading: options.Flags) -> dict[str, object]:
    """Return a result's public fields. Rows left out are counted only if a flag asked for that."""
    hidden = {"columns", "merged"} | (set() if getattr(result, "cancelled", 0) else {"cancelled"})
    if reading.get("missing") != "skip":
        hidden.add("skipped")
    if "min_weight" not in reading:
        hidden.add("too_light")
    return {
        name: value
        for name, value in vars(result).items()
        if not name.startswith("_") and name not in hidden
    }
