"""The tasks. A job file names them, and cron or Airflow can call them as they are.

Each takes a `Graph`, or the path of a database, which it then holds only during the call. Each
gives its row of `job_runs` as a dict, and raises if it failed.
"""

import numbers
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from bicore_db import io
from bicore_db.errors import ArgumentError, MissingFileError, StorageError
from bicore_db.graph import Graph, connect
from bicore_db.scheduler import claims, history, inbox, rounds, unattended
from bicore_db.scheduler.history import Run
from bicore_db.scheduler.spool import check_outside
from bicore_db.scheduler.triggers import duration
from bicore_db.types import Column
from bicore_db.util import disk
from bicore_db.util.arguments import require_pair
from bicore_db.util.rows import REMOVE, Rows

PathLike = str | os.PathLike[str]
Target = Graph | PathLike | Run  # the runner passes a run that it has prepared
Pairs = Sequence[Sequence[int]]
CREATING = ("drain", "sync")  # the tasks that create a missing database


def drain(
    graph: Target, spool: PathLike | None = None, *, watch: Pairs = (), settle: float = 1.0
) -> dict[str, Any]:
    """Apply what waits in the inbox, and then in the spool: each change once, and in order.

    A bad row or file is set aside. A file that `Spool.send` did not write is taken once it has
    been still for `settle` seconds. Vertices that enter or leave the core of an (α,β) in `watch`
    become `events`.
    """
    check_settle(settle)
    folder = None if spool is None else Path(spool).expanduser().resolve()
    if folder and isinstance(graph, str | os.PathLike):  # before it is created there
        check_outside([folder], {Path(graph).expanduser(): "the database"})
    with _running(graph, "drain", watch) as run:
        if folder and (file := run.access.file):
            check_outside([folder], {file: "the database"})
        inbox.drain(run)
        if folder:
            with disk.storage_errors(f"drain the spool {spool}"):
                claims.drain(run, folder, settle)
    return history.plain(run.row)


def sync(
    graph: Target,
    source: Any = None,
    *,
    query: str | None = None,
    url: str | None = None,
    table: str | None = None,
    upper: Column = None,
    lower: Column = None,
    weight: Column = None,
    time: Column = None,
    duplicates: str = "last",
    allow_empty: bool = False,
    watch: Pairs = (),
    **reading: Any,
) -> dict[str, Any]:
    """Make the graph equal to a `source`, to a `query` on its own database, or to a `query` or a
    `table` at a SQLAlchemy `url`. The rest is as in `Graph.sync` and `drain`."""
    check_origin(source, query, url, table)
    with _running(graph, "sync", watch) as run:
        options = reading | {"upper": upper, "lower": lower, "weight": weight, "time": time}
        with ExitStack() as stack:
            if url is not None:
                if not isinstance(graph, Graph):
                    run.access.release()  # the other database may take its time
                source = stack.enter_context(io.query_url(url, query=query, table=table))
            elif query is not None and (source := run.graph.sql(query)) is None:
                raise ArgumentError("the query gives no rows to sync with; write a SELECT")
            rows = run.access.read_source(source, options)
        with run.writing():
            unattended.check(run.graph, {"the source": rows})
            run.count(run.graph.sync(rows, duplicates=duplicates, allow_empty=allow_empty))
            if any(rows.skipped):
                run.row["note"] = "rows skipped: {:,} missing, {:,} too light".format(*rows.skipped)
    return history.plain(run.row)


def expire(
    graph: Target, window: str | timedelta, *, now: datetime | None = None, watch: Pairs = ()
) -> dict[str, Any]:
    """Remove the edges whose time lies more than `window`, such as `"30d"`, before `now`."""
    now = now or history.now()
    now = now.astimezone(UTC).replace(tzinfo=None) if now.tzinfo else now
    limit = now - duration(window, "window")
    with _running(graph, "expire", watch) as run:
        if run.access.has_edges(before=limit):
            with run.writing():
                upper, lower = map(rounds.column_of, run.access.edges_before(limit))
                ops = np.full(len(upper.codes), REMOVE, np.int8)
                run.count(run.graph.apply(Rows(upper, lower, np.ones(len(ops)), None, ops, {})))
    return history.plain(run.row)


def refresh(graph: Target) -> dict[str, Any]:
    """Bring the tracked pairs up to date with the edges."""
    with _running(graph, "refresh") as run:
        if stale := [
            f"({a},{b})" for (a, b), fresh in run.access.tracked_pairs().items() if not fresh
        ]:
            run.graph.refresh()
            run.row["note"] = f"refreshed {', '.join(stale)}"
    return history.plain(run.row)


def verify(graph: Target, *, repair: bool = False) -> dict[str, Any]:
    """Compare the stored index with a fresh build. If they differ, `repair` it or raise."""
    with _running(graph, "verify") as run:
        note = "the index is right"
        report = run.graph.verify()
        if repair and not report.ok:
            note = f"rebuilt the index, because {report.differences[0]}"
            run.graph.rebuild()
            report = run.graph.verify()
        if not report.ok:
            remedy = "restore a snapshot" if repair else "repair = true rebuilds it"
            raise StorageError(f"the index is wrong: {'; '.join(report.differences[:3])}; {remedy}")
        run.row["note"] = note
    return history.plain(run.row)


def compact(graph: Target) -> dict[str, Any]:
    """Rewrite the file with all its tables and none of its free space, by atomic rename.

    No other connection in this process may have the file open.
    """
    with _running(graph, "compact") as run:
        before, after = run.access.compact()
        run.row["note"] = f"went from {before:,} to {after:,} bytes"
    return history.plain(run.row)


def snapshot(graph: Target, path: PathLike) -> dict[str, Any]:
    """Publish a copy of the whole database at `path`, by atomic rename.

    A file that is there must be a copy of this graph.
    """
    with _running(graph, "snapshot") as run:
        run.row["note"] = run.access.publish(Path(path).expanduser().resolve())
    return history.plain(run.row)


def check_watch(watch: Any) -> list[tuple[int, int]]:
    try:
        return list(dict.fromkeys(require_pair(alpha, beta) for alpha, beta in watch))
    except (TypeError, ValueError):
        raise ArgumentError(
            f"watch must list pairs of alpha and beta, as in [[3, 5]], not {watch!r}"
        ) from None


def check_settle(settle: Any) -> None:
    if not isinstance(settle, numbers.Real) or not 0 <= float(settle) <= 86_400:
        raise ArgumentError(f"settle must be a number of seconds, not {settle!r}")


def check_origin(source: Any, query: Any, url: Any, table: Any) -> None:
    given = [value is not None for value in (source, query, table)]
    if sum(given) != 1 or (given[0] and url is not None) or (given[2] and url is None):
        raise ArgumentError("sync takes a source, a query, or a url with a query or a table")


@contextmanager
def _running(target: Target, task: str, watch: Pairs = ()) -> Iterator[Run]:
    pairs = check_watch(watch)
    with ExitStack() as stack:
        if isinstance(target, str | os.PathLike):
            if task not in CREATING and not Path(target).expanduser().exists():
                raise MissingFileError(f"no such database: {target}")
            target = stack.enter_context(connect(target))
        if not isinstance(target, Graph | Run):
            raise ArgumentError(f"{task} takes a Graph or a path, not {type(target).__name__}")
        run = target if isinstance(target, Run) else Run(target, task)
        run.watch = pairs
        stack.enter_context(run.access.exclusive(task))
        try:
            yield run
        except BaseException as error:
            run.finish(error)
            raise
        run.finish()
