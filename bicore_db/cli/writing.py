"""The commands that write."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

import click

from bicore_db.cli import options
from bicore_db.cli.output import Output
from bicore_db.cli.target import Target, is_url, note_duplicates, source_path
from bicore_db.cli.terminal import log
from bicore_db.errors import InputError, StorageError, import_optional

if TYPE_CHECKING:
    from bicore_db import Graph, Update
    from bicore_db.results import Load

_source = options.together(
    click.option("--query", metavar="SQL", help="Read from the URL, or else from DATABASE."),
    click.option("--table", help="Read a whole table from the URL."),
    options.output,
    options.database,
    click.argument("sources", nargs=-1, metavar="[SOURCE]..."),
)
_method = options.method("local", "region", "rebuild")
_scheduler = click.option(
    "--scheduler", metavar="ADDRESS", help="Build the index on this Dask scheduler's cluster."
)
_memory = click.option(
    "--memory", metavar="SIZE", help="Keep to this much, such as 8GB, and put the rest on disk."
)


def _names_url(sources: tuple[str, ...], query: str | None, table: str | None) -> bool:
    """Whether the source is a URL. It raises unless the three name exactly one source."""
    if any(map(is_url, sources)):
        if len(sources) > 1 or (query is None) == (table is None):
            raise click.UsageError("give one database URL, with one of --query and --table")
        return True
    if table is not None or bool(sources) == (query is not None):
        raise click.UsageError("give files, a database URL with --query or --table, or --query")
    return False


@contextmanager
def _opened(
    target: Target, sources: tuple[str, ...], query: str | None, table: str | None
) -> Iterator[tuple[Graph, Any]]:
    """The graph, for writing, and the source."""
    from_url = _names_url(sources, query, table)
    with target.create() as graph:
        import duckdb

        from bicore_db.io import query_url

        if from_url:
            with query_url(sources[0], query=query, table=table) as rows:
                yield graph, rows
        elif query is None:
            yield graph, list(map(source_path, sources))
        else:
            try:
                kinds = [statement.type for statement in duckdb.extract_statements(query)]
                if kinds != [duckdb.StatementType.SELECT]:
                    raise click.UsageError("--query takes one SELECT statement")
                yield graph, graph.sql(query)
            except duckdb.Error as error:
                raise InputError(f"the query failed: {error}") from None


@contextmanager
def cluster(address: str | None, timeout: float) -> Iterator[Any]:
    with ExitStack() as stack:
        client = None
        if address is not None:
            distributed = import_optional("distributed", "--scheduler")
            try:
                client = stack.enter_context(distributed.Client(address, timeout=timeout))
            except (OSError, ValueError) as error:
                raise StorageError(f"cannot reach a Dask scheduler at {address}: {error}") from None
        yield client


def _counts(done: Load | Update, reading: dict[str, Any]) -> dict[str, Any]:
    """What was skipped is told where skipping was asked for."""
    left_out = {"columns", "skipped", "too_light"}
    left_out -= {"skipped"} if reading.get("missing") == "skip" else set()
    left_out -= {"too_light"} if "min_weight" in reading else set()
    return {name: n for name, n in vars(done).items() if name[0] != "_" and name not in left_out}


@click.command()
@options.reading
@options.duplicates
@click.option("--replace", is_flag=True, help="Replace the edges that the graph has.")
@click.option("--allow-empty", is_flag=True, help="Replace them even by an empty source.")
@click.option("--random-walk", is_flag=True, help="Weigh edges by a random walk with restart.")
@_scheduler
@_memory
@_source
def load(
    target: Target,
    output: Output,
    reading: dict[str, Any],
    duplicates: str | None,
    replace: bool,
    allow_empty: bool,
    random_walk: bool,
    scheduler: str | None,
    memory: str | None,
    **source: Any,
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
    with _opened(target, **source) as (graph, rows), cluster(scheduler, target.timeout) as client:
        reading |= {"duplicates": duplicates or "last", "random_walk": random_walk}
        loaded = graph.load(
            rows,
            replace=replace,
            allow_empty=allow_empty,
            executor=client,
            memory=memory,
            **reading,
        )
    note_duplicates(loaded, duplicates)
    output.record(_counts(loaded, reading))


@click.command()
@options.reading
@_method
@click.option(
    "--batch-size",
    type=options.WHOLE,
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
@_source
def apply(
    target: Target,
    output: Output,
    reading: dict[str, Any],
    method: str,
    batch_size: int,
    batch_seconds: float,
    **source: Any,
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
    if source == {"sources": ("-",), "query": None, "table": None}:
        from bicore_db.scheduler.pipe import apply_stream

        updates = apply_stream(
            target.file,
            sys.stdin.buffer,
            name=target.name,
            threads=target.threads,
            timeout=target.timeout,
            method=method,
            batch_size=batch_size,
            batch_seconds=batch_seconds,
            **reading,
        )
        output.records(_counts(update, reading) for update in updates)
        return
    with _opened(target, **source) as (graph, rows):
        update = graph.apply(rows, method=method, **reading)
    output.record(_counts(update, reading))


@click.command()
@options.reading
@options.duplicates
@_method
@click.option("--allow-empty", is_flag=True, help="Let a source with no rows empty the graph.")
@_source
def sync(
    target: Target,
    output: Output,
    reading: dict[str, Any],
    duplicates: str | None,
    method: str,
    allow_empty: bool,
    **source: Any,
) -> None:
    """Make the graph equal to a source.

    Only the difference is applied, in one transaction. Sources are read as by load.

    \b
    Examples:
      bicore-db sync films.duckdb ratings.csv
      bicore-db sync shop.duckdb sqlite:///shop.db --table orders --duplicates count
    """
    with _opened(target, **source) as (graph, rows):
        reading |= {"duplicates": duplicates or "last", "allow_empty": allow_empty}
        update = graph.sync(rows, method=method, **reading)
    output.record(_counts(update, reading))


@click.command()
@options.pair(required=False)
@click.option("--untrack", is_flag=True, help="Drop the pair instead.")
@click.option("--refresh", is_flag=True, help="Bring every tracked pair up to date.")
@options.output
@options.database
def track(
    target: Target, output: Output, alpha: int, beta: int, untrack: bool, refresh: bool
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

    with target.change() if alpha or refresh else target.open() as graph:
        if alpha:
            (graph.untrack if untrack else graph.track)(alpha, beta)
        if refresh:
            log.info("pairs refreshed: %d", graph.refresh())
        pairs = [
            (*pair, current)
            for pair, current in JobAccess(engine_of(graph)).tracked_pairs().items()
        ]
    names = "alpha", "beta", "current"
    output.table({name: [row[place] for row in pairs] for place, name in enumerate(names)})


@click.command()
@click.option("--repair", is_flag=True, help="If they differ, rebuild the index from the edges.")
@_scheduler
@_memory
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
    with target.change() if repair else target.open() as graph:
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
