"""Read a source, and replace the whole graph and its index."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

from bicore_db import sources
from bicore_db.base import memory, progress
from bicore_db.base.rows import Rows
from bicore_db.engine import from_tables, to_tables, tracking
from bicore_db.engine.session import Session
from bicore_db.errors import ArgumentError
from bicore_db.index.build import fill, prepare
from bicore_db.results import Load
from bicore_db.storage.read import has_edges

_SPARE_KEYS = 4096


def read(session: Session, source: Any, options: dict[str, Any], changes: bool = False) -> Rows:
    """A source's rows, unless they outgrow the memory."""

    def count(rows: int) -> None:
        if rows > 100_000:
            progress.report("Reading edges")
            memory.check_load(rows)

    how = sources.Options.of(options)
    # A relation on the user's own connection must not run while another thread uses that.
    with session.turn.lock if session.database.borrowed else nullcontext(), memory.guarded():
        return sources.read(source, how, changes=changes, threads=session.threads > 1, count=count)


def load(
    session: Session, rows_of: Callable[[], Rows], duplicates: str, replace: bool, executor: Any
) -> Load:
    """No caller holds the rows, so their memory can go before the peels need theirs."""
    _refuse_to_lose_edges(session, replace)
    rows = rows_of()
    count, columns = len(rows.weight), rows.columns
    sides = len(rows.upper.ids), len(rows.lower.ids)
    with session.writing():
        _refuse_to_lose_edges(session, replace)
        session.flush()
        session.version.forget()
        memory.check_load(count, sum(sides), session.database.memory_limit())
        index, times = prepare(rows, duplicates, session.threads)
        del rows
        fill(index.levels, index.adjacency.lists, index.adjacency.upper, session.threads, executor)
        with session.changing():
            to_tables.everything(session.database, index, times)
            session.version.index = index
            tracking.rewrite(session)
        edges, depth = index.adjacency.edges, index.levels.degeneracy()
    return Load(edges, *sides, depth, count - edges, columns)


def _refuse_to_lose_edges(session: Session, replace: bool) -> None:
    with nullcontext() if replace else session.reading() as database:
        if database and has_edges(database):
            raise ArgumentError(
                "the graph already has edges; pass replace=True (--replace) to replace them, "
                "or use sync or apply to change them"
            )


def rebuild(session: Session, executor: Any = None) -> None:
    with session.writing(), session.reading() as database:
        session.version.forget()
        load(session, partial(from_tables.as_rows, database), "last", True, executor)


def reclaim_keys(session: Session) -> None:
    """Vertices that went keep their numbers. Once they outnumber the rest, start afresh."""
    index = session.version.index
    if index and index.names.count > 2 * index.levels.size[1] + _SPARE_KEYS:
        rebuild(session)
