"""Read a source, and replace the whole graph and its index."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from itertools import islice
from typing import Any

from bicore_db import io
from bicore_db.distributed.levels import peel_levels
from bicore_db.engine import from_tables, to_tables, tracking, verify
from bicore_db.engine.session import Session
from bicore_db.engine.transaction import Transaction
from bicore_db.errors import ArgumentError, InputError
from bicore_db.index.build import peeling_levels, prepare_index, threads_within
from bicore_db.io import read_single_change
from bicore_db.results import Load
from bicore_db.storage import settings
from bicore_db.storage.read import has_edges, size, sizes
from bicore_db.util import memory, progress
from bicore_db.util.rows import IdColumn, Rows
from bicore_db.util.scratch import GraphSize, Scratch

_SPARE_KEYS = 4096


def read(
    session: Session,
    source: Any,
    options: dict[str, Any],
    changes: bool = False,
    scratch: Scratch | None = None,
) -> Rows:
    """A source's rows. If they outgrow the memory, they go to the `scratch` or are refused."""

    def count(rows: int) -> None:
        if rows > 100_000:
            progress.report("Reading edges")
            if not scratch:
                memory.check_load(rows)

    if changes and not options and (rows := read_single_change(source)):
        return rows
    how, threads = io.Options.of(options), session.threads > 1
    # A relation on the user's own connection must not run while another thread uses that.
    with (
        session.turn.lock if session.database.borrowed else nullcontext(),
        memory.translate_memory_errors(),
    ):
        return io.read(source, how, changes=changes, threads=threads, count=count, scratch=scratch)


def _scratch(session: Session, budget: int | None) -> Scratch:
    if budget and not session.database.file:
        raise ArgumentError(
            "memory= puts the rest beside the database, and this graph has no file; "
            "connect to a path"
        )
    with nullcontext() if session.database.borrowed else session.connected():
        return Scratch(session.database.file, budget, settings.memory_limit(session.database))


def _held(session: Session, scratch: Scratch) -> AbstractContextManager[None]:
    pool = scratch.budget and scratch.pool
    return settings.memory_within(session.database, pool) if pool else nullcontext()


def load(
    session: Session,
    rows_of: Callable[[Scratch], Rows],
    duplicates: str,
    replace: bool,
    allow_empty: bool,
    executor: Any,
    budget: int | None,
) -> Load:
    """No caller holds the rows, so their memory can go before the peels need theirs."""
    session.database.check_writable()
    if not session.database.borrowed:  # there a statement would end a result that is the source
        _refuse_to_lose_edges(session, replace)
    scratch = _scratch(session, budget)
    if scratch.file:
        io.clear_spill_files(scratch.file)
    with _held(session, scratch):
        rows = rows_of(scratch)
    count, columns, skipped = len(rows.weight), rows.columns, rows.skipped
    sides = len(rows.upper.ids), len(rows.lower.ids)
    with ExitStack() as until_committed, session.writing() as transaction:
        _refuse_to_lose_edges(session, replace)
        transaction.drop_index()
        if not count:
            refuse_to_empty(sizes(session.database)["edges"], count, allow_empty)
        rows = _planned(rows, scratch)
        until_committed.enter_context(_held(session, scratch))
        index, times = prepare_index(rows, duplicates, session.threads, scratch)
        del rows
        edges, depth = index.adjacency.edges, index.levels.degeneracy()
        threads = threads_within(scratch.spare, index.levels, session.threads)
        peels = index.levels, index.adjacency.lists, index.adjacency.upper, threads
        with peeling_levels(
            *peels, None if executor is None else partial(peel_levels, executor)
        ) as finish:
            if scratch.budget:
                finish()  # there is no room to write meanwhile
            with transaction.changing() as version:
                transaction.drop_caches()
                transaction.replaced = True
                to_tables.everything(session.database, index, times, finish, scratch.pool)
                version.index, version.maintainer = None if scratch.budget else index, None
                tracking.rewrite(session)
    progress.report(progress.FINISHED)
    return Load(edges, *sides, depth, count - edges, columns, *skipped)


def _planned(rows: Rows, scratch: Scratch) -> Rows:
    """Rows that fitted while they were read go to the disk now, if their index would not fit."""
    if scratch.size.vertices and scratch.budget:
        return rows
    scratch.plan(GraphSize(len(rows.weight), len(rows.upper.ids) + len(rows.lower.ids)))
    upper, lower = (IdColumn(*map(scratch.moved, side)) for side in rows[:2])
    time = None if rows.time is None else scratch.moved(rows.time)
    return rows._replace(upper=upper, lower=lower, weight=scratch.moved(rows.weight), time=time)


def _refuse_to_lose_edges(session: Session, replace: bool) -> None:
    with nullcontext() if replace else session.reading() as link:
        if link and has_edges(link):
            raise ArgumentError(
                "the graph already has edges; pass replace=True (--replace) to replace them, "
                "or use sync or apply to change them"
            )


def refuse_to_empty(edges: int, rows: int, allow_empty: bool) -> None:
    if edges and not rows and not allow_empty:
        raise InputError(
            f"the source is empty, so this would remove all {edges:,} edges; "
            "if that is meant, pass allow_empty=True (--allow-empty)"
        )


def rebuild(session: Session, executor: Any = None, budget: int | None = None) -> None:
    def rows_of(scratch: Scratch) -> Rows:
        scratch.plan(size(link))
        with _held(session, scratch):
            return from_tables.as_rows(link, session.threads, scratch)

    with session.writing() as transaction, session.reading() as link:
        transaction.drop_index()
        load(session, rows_of, "last", True, True, executor, budget)


def differences(session: Session, budget: int | None) -> tuple[str, ...]:
    """The first between the stored index and a fresh build."""
    scratch = _scratch(session, budget)
    with session.reading() as link, memory.translate_memory_errors():
        scratch.plan(size(link))
        with _held(session, scratch):
            return tuple(islice(verify.differences(link, session.threads, scratch), verify.SHOWN))


@contextmanager
def batch(session: Session, changes: bool = False) -> Iterator[Transaction]:
    """Vertices that went keep their numbers. If they then outnumber the rest, start afresh."""
    with session.writing(changes) as transaction:
        yield transaction
        index = transaction.version.index
        if index and index.names.count > 2 * index.levels.size[1] + _SPARE_KEYS:
            rebuild(session)
