"""Read a source, and build the whole index: to load a graph, to rebuild it, or to verify it."""

from contextlib import AbstractContextManager, ExitStack, closing, nullcontext
from itertools import islice

from bicore_db import io
from bicore_db.engine import from_tables, id_types, to_tables, tracking, verify
from bicore_db.engine.engine import Engine
from bicore_db.engine.peeling import peeling_levels
from bicore_db.engine.state import Arrays
from bicore_db.errors import ArgumentError, InputError, Message, Option
from bicore_db.index.build import prepare_index
from bicore_db.index.duplicates import kept_rows, rule_for
from bicore_db.index.graph import Index
from bicore_db.results import Load
from bicore_db.storage import log, read, settings, write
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


def load(
    engine: Engine,
    source: Source,
    options: ReadOptions,
    duplicates: Duplicates,
    *,
    replace: bool,
    allow_empty: bool,
    random_walk: bool,
    executor: Executor | None,
    memory_budget: int | None,
) -> Load:
    """Replace the graph by a source's edges."""
    engine.database.check_writable()
    # On a borrowed connection, a statement would end an open result, which may be the source.
    if not replace and not engine.database.borrowed:
        with engine.tables() as connection:
            _check_has_no_edges(connection)
    scratch = _new_scratch(engine, memory_budget)
    with _duckdb_within_budget(engine, scratch):
        rows = read_source(engine, source, options, scratch=None if random_walk else scratch)
    # An empty list or frame is plainly meant, unlike an empty file or rows that were all left out.
    allow_empty |= io.in_memory(source) and not len(rows.weight) and not rows.skipped

    with ExitStack() as until_committed, engine.transaction() as transaction:
        if not replace:
            _check_has_no_edges(transaction.flush())
        elif engine.strict_ids:
            id_types.check_replacement(rows, id_types.integer_sides(transaction.flush()))
        transaction.drop_arrays()
        rows = _plan_memory(rows, scratch)
        rule = rule_for(rows, duplicates)
        rows, too_light, cancelled = kept_rows(rows, rule, scratch)
        if not len(rows.weight):
            check_may_empty(read.graph_size(transaction.flush()).rows, allow_empty)
        if random_walk:
            from bicore_db.index.walks import with_walk_weights

            rows = with_walk_weights(rows, engine.threads)
            rule = rule if rule == "error" else rule_for(rows._replace(is_quantity=False), "auto")
        until_committed.enter_context(_duckdb_within_budget(engine, scratch))
        index = prepare_index(rows, rule, engine.threads, scratch)
        loaded = Load(
            edges=index.adjacency.edges,
            upper=len(rows.upper.ids),
            lower=len(rows.lower.ids),
            degeneracy=index.levels.degeneracy(),
            duplicates=len(rows.weight) - index.adjacency.edges,
            columns=rows.columns,
            skipped=rows.skipped,
            too_light=too_light,
            merged=rule,
            cancelled=cancelled,
        )
        del rows  # The peels need their memory.
        _peel_and_store(engine, index, scratch, executor)
        write.forget_removals(transaction.connection)
    return loaded


def rebuild(
    engine: Engine, executor: Executor | None = None, memory_budget: int | None = None
) -> None:
    """Build the graph again from its own edges."""
    with ExitStack() as until_committed, engine.transaction() as transaction:
        transaction.drop_arrays()
        scratch = _new_scratch(engine, memory_budget)
        scratch.plan(read.graph_size(transaction.flush()))
        until_committed.enter_context(_duckdb_within_budget(engine, scratch))
        rows = from_tables.read_as_source(transaction.flush(), scratch)
        index = prepare_index(rows, "last", engine.threads, scratch)
        del rows
        _peel_and_store(engine, index, scratch, executor)


def fill(engine: Engine, rows: Rows) -> None:
    """Fill an empty graph with edges that were stored before, and so need no checks."""
    scratch = Scratch()
    _peel_and_store(engine, prepare_index(rows, "last", engine.threads, scratch), scratch, None)


def _peel_and_store(
    engine: Engine, index: Index, scratch: Scratch, executor: Executor | None
) -> None:
    adjacency, levels = index.adjacency, index.levels
    lists, upper = adjacency.lists, adjacency.upper
    with (
        peeling_levels(levels, lists, upper, engine.threads, scratch, executor) as wait,
        engine.transaction() as transaction,
        transaction.changing_graph(),
    ):
        transaction.drop_caches()
        transaction.replaced_a_table = True
        to_tables.write_graph(transaction.connection, index, wait, scratch.pool)
        log.reset(transaction.connection, *transaction.version[:2])
        transaction.resident = None if scratch.budget else Arrays(index)
        tracking.rewrite_all(transaction)
    progress.report(progress.FINISHED)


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
            remedy=Message("if that is meant, pass {}", Option("allow_empty", True)),
        )


def _check_has_no_edges(connection: Connection) -> None:
    if read.has_edges(connection):
        raise ArgumentError(
            "the graph already has edges",
            remedy=Message(
                "pass {} to replace them, or use sync or apply to change them",
                Option("replace", True),
            ),
        )


def _new_scratch(engine: Engine, memory_budget: int | None) -> Scratch:
    database = engine.database
    if memory_budget and not database.file:
        raise ArgumentError(
            Message(
                "{} puts the rest beside the database, and this graph has no file", Option("memory")
            ),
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
