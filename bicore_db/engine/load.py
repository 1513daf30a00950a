"""Read a source, and replace the whole graph and its index."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

from bicore_db import sources
from bicore_db.base import memory, progress
from bicore_db.base.rows import Rows
from bicore_db.engine import from_tables, to_tables, tracking
from bicore_db.engine.session import Session
from bicore_db.engine.transaction import Transaction
from bicore_db.errors import ArgumentError, InputError
from bicore_db.index.build import filling, prepare
from bicore_db.results import Load
from bicore_db.sources.single import single
from bicore_db.storage.read import has_edges, sizes

_SPARE_KEYS = 4096


def read(session: Session, source: Any, options: dict[str, Any], changes: bool = False) -> Rows:
    """A source's rows, unless they outgrow the memory."""

    def count(rows: int) -> None:
        if rows > 100_000:
            progress.report("Reading edges")
            memory.check_load(rows)

    if changes and not options and (rows := single(source)):
        return rows
    how = sources.Options.of(options)
    # A relation on the user's own connection must not run while another thread uses that.
    with session.turn.lock if session.database.borrowed else nullcontext(), memory.guarded():
        return sources.read(source, how, changes=changes, threads=session.threads > 1, count=count)


def load(
    session: Session,
    rows_of: Callable[[], Rows],
    duplicates: str,
    replace: bool,
    allow_empty: bool,
    executor: Any,
) -> Load:
    """No caller holds the rows, so their memory can go before the peels need theirs."""
    session.database.check_writable()
    if not session.database.borrowed:  # there a statement would end a result that is the source
        _refuse_to_lose_edges(session, replace)
    rows = rows_of()
    count, columns, skipped = len(rows.weight), rows.columns, rows.skipped
    sides = len(rows.upper.ids), len(rows.lower.ids)
    with session.writing() as transaction:
        _refuse_to_lose_edges(session, replace)
        transaction.drop_index()
        if not count:
            refuse_to_empty(sizes(session.database)["edges"], count, allow_empty)
        memory.check_load(count, sum(sides), session.database.memory_limit())
        index, times = prepare(rows, duplicates, session.threads)
        del rows
        peels = index.levels, index.adjacency.lists, index.adjacency.upper, session.threads
        with filling(*peels, executor) as finish, transaction.changing() as version:
            transaction.drop_caches()
            to_tables.everything(session.database, index, times, finish)
            version.index, version.maintainer = index, None
            tracking.rewrite(session)
        edges, depth = index.adjacency.edges, index.levels.degeneracy()
    progress.report(progress.OVER)
    return Load(edges, *sides, depth, count - edges, columns, *skipped)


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


def rebuild(session: Session, executor: Any = None) -> None:
    with session.writing() as transaction, session.reading() as link:
        transaction.drop_index()
        rows_of = partial(from_tables.as_rows, link, session.threads)
        load(session, rows_of, "last", True, True, executor)


@contextmanager
def batch(session: Session, changes: bool = False) -> Iterator[Transaction]:
    """Vertices that went keep their numbers. If they then outnumber the rest, start afresh."""
    with session.writing(changes) as transaction:
        yield transaction
        index = transaction.version.index
        if index and index.names.count > 2 * index.levels.size[1] + _SPARE_KEYS:
            rebuild(session)
