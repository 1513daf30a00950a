"""Read a source, and build the whole index: to load a graph, to rebuild it, or to verify it."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext
from functools import partial
from itertools import islice

from bicore_db import io
from bicore_db.distributed.levels import peel_levels
from bicore_db.engine import from_tables, id_types, to_tables, tracking, verify
from bicore_db.engine.engine import Engine
from bicore_db.errors import ArgumentError, InputError
from bicore_db.index.build import peeling_levels, prepare_index, threads_within
from bicore_db.results import Load
from bicore_db.storage import read, settings
from bicore_db.storage.connection import Connection
from bicore_db.types import Duplicates, Executor, ReadOptions, Source
from bicore_db.util import memory, progress
from bicore_db.util.rows import IdColumn, Rows
from bicore_db.util.scratch import GraphSize, Scratch

_ROWS_WORTH_CHECKING = 100_000


def read_source(
    engine: Engine,
    source: Source,
    options: ReadOptions,
    changes: bool = False,
    scratch: Scratch | None = None,
) -> Rows:
    """Read a source's rows. If they outgrow the memory, they go to the `scratch` or are refused."""

    def on_progress(rows: int) -> None:
        if rows > _ROWS_WORTH_CHECKING:
            progress.report("Reading edges")
            if not scratch:
                memory.check_load(rows)

    if changes and not options and (rows := io.read_single_change(source)):
        return rows
    checked_options = io.Options.of(dict(options))
    with engine.database.reading_source(), memory.translate_memory_errors():
        return io.read(
            source,
            checked_options,
            changes=changes,
            threads=engine.threads > 1,
            count=on_progress,
            scratch=scratch,
        )


def check_id_types(engine: Engine, rows: Rows) -> None:
    """A load starts afresh, except that `strict_ids` holds it to the graph's integer sides."""
    types: Sequence[id_types.IdType] = id_types.OPEN
    if engine.strict_ids:
        with engine.tables() as connection:
            types = id_types.of_tables(connection)
    id_types.check(rows, types, engine.strict_ids)


def load(
    engine: Engine,
    read_rows: Callable[[Scratch], Rows],
    duplicates: Duplicates,
    *,
    replace: bool,
    allow_empty: bool,
    executor: Executor | None,
    memory_budget: int | None,
) -> Load:
    """Replace the graph. The rows are read here, so that they can be freed before the peels."""
    engine.database.check_writable()
    # On a borrowed connection, a statement would end an open result, which may be the source.
    if not replace and not engine.database.borrowed:
        with engine.tables() as connection:
            _check_has_no_edges(connection)
    scratch = _new_scratch(engine, memory_budget)
    if scratch.file:
        io.clear_spill_files(scratch.file)
    with _duckdb_within_budget(engine, scratch):
        rows = read_rows(scratch)
    row_count, columns, skipped = len(rows.weight), rows.columns, rows.skipped
    side_sizes = len(rows.upper.ids), len(rows.lower.ids)

    with ExitStack() as until_committed, engine.transaction() as transaction:
        if not replace:
            _check_has_no_edges(transaction.tables())
        transaction.drop_index()
        if not row_count:
            check_may_empty(read.counts(transaction.tables()).rows, allow_empty)
        rows = _plan_memory(rows, scratch)
        until_committed.enter_context(_duckdb_within_budget(engine, scratch))
        index, times = prepare_index(rows, duplicates, engine.threads, scratch)
        del rows
        adjacency, levels = index.adjacency, index.levels
        threads = threads_within(scratch.spare, levels, engine.threads)
        cluster = None if executor is None else partial(peel_levels, executor)
        with peeling_levels(levels, adjacency.lists, adjacency.upper, threads, cluster) as wait:
            if scratch.budget:
                wait()  # There is no memory to spare for writing while the peels run.
            with transaction.changing_graph() as version:
                transaction.drop_caches()
                transaction.replaced_a_table = True
                to_tables.write_graph(transaction.connection, index, times, wait, scratch.pool)
                version.index = None if scratch.budget else index
                version.maintainer = None
                tracking.rewrite_all(transaction)
    progress.report(progress.FINISHED)
    edges = adjacency.edges
    return Load(edges, *side_sizes, levels.degeneracy(), row_count - edges, columns, *skipped)


def rebuild(
    engine: Engine, executor: Executor | None = None, memory_budget: int | None = None
) -> None:
    """Load the graph again from its own edges."""

    def read_rows(scratch: Scratch) -> Rows:
        scratch.plan(read.graph_size(transaction.tables()))
        with _duckdb_within_budget(engine, scratch):
            return from_tables.read_as_source(transaction.tables(), engine.threads, scratch)

    with engine.transaction() as transaction:
        transaction.drop_index()
        load(
            engine,
            read_rows,
            "last",
            replace=True,
            allow_empty=True,
            executor=executor,
            memory_budget=memory_budget,
        )


def index_differences(engine: Engine, memory_budget: int | None) -> tuple[str, ...]:
    """Describe the first differences between the stored index and a fresh build."""
    scratch = _new_scratch(engine, memory_budget)
    with engine.tables() as connection, memory.translate_memory_errors():
        scratch.plan(read.graph_size(connection))
        differences = verify.differences(connection, engine.threads, scratch)
        # Closing the generator closes its open result, which would block the connection.
        with _duckdb_within_budget(engine, scratch), closing(differences):
            return tuple(islice(differences, verify.MAX_DIFFERENCES))


def check_may_empty(stored_edges: int, allow_empty: bool) -> None:
    if stored_edges and not allow_empty:
        raise InputError(
            f"the source is empty, so this would remove all {stored_edges:,} edges",
            remedy="if that is meant, pass allow_empty=True (--allow-empty)",
        )


def _check_has_no_edges(connection: Connection) -> None:
    if read.has_edges(connection):
        raise ArgumentError(
            "the graph already has edges",
            remedy="pass replace=True (--replace) to replace them, "
            "or use sync or apply to change them",
        )


def _new_scratch(engine: Engine, memory_budget: int | None) -> Scratch:
    database = engine.database
    if memory_budget and not database.file:
        raise ArgumentError(
            "memory= puts the rest beside the database, and this graph has no file",
            remedy="connect to a path",
        )
    with nullcontext() if database.borrowed else database.reader():  # It reopens a released file.
        return Scratch(database.file, memory_budget, settings.memory_limit(database))


def _duckdb_within_budget(engine: Engine, scratch: Scratch) -> AbstractContextManager[None]:
    return (
        settings.memory_within(engine.database, scratch.pool) if scratch.budget else nullcontext()
    )


def _plan_memory(rows: Rows, scratch: Scratch) -> Rows:
    """Rows that fitted while they were read go to the disk now, if their index would not fit."""
    if scratch.size.vertices and scratch.budget:  # The reader has already moved them.
        return rows
    scratch.plan(GraphSize(len(rows.weight), len(rows.upper.ids) + len(rows.lower.ids)))
    return rows._replace(
        upper=IdColumn(*map(scratch.spill, rows.upper)),
        lower=IdColumn(*map(scratch.spill, rows.lower)),
        weight=scratch.spill(rows.weight),
        time=None if rows.time is None else scratch.spill(rows.time),
    )
