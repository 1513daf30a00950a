"""The tasks. A job file names them, and cron or Airflow can call them as they are.

To add a task, write a function here in the shape of `refresh`, and export it in `__init__.py`. A
job file can then name it, and give its parameters as keys. Check the arguments before `_start_run`,
so that a mistake shows when the job file is read. A run is stored if it counts a change, sets a
note or fails.
"""

import math
import numbers
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Unpack, cast, get_args

import numpy as np

from bicore_db import io
from bicore_db.engine import jobs
from bicore_db.errors import ArgumentError, Message, MissingFileError, Option, StorageError
from bicore_db.graph import Graph, connect
from bicore_db.scheduler import inbox, rounds, spool_drain
from bicore_db.scheduler.history import Run, RunRecord, utc_now
from bicore_db.scheduler.spool import check_outside
from bicore_db.scheduler.triggers import parse_duration
from bicore_db.types import ChangeOptions, Duplicates, Late, PathLike, ReadOptions, Source
from bicore_db.util import disk
from bicore_db.util.arguments import Pair, require_choice, require_finite, require_pair
from bicore_db.util.rows import REMOVE, Rows

Pairs = Sequence[Sequence[int]]  # each is an (α, β)
CREATE_DATABASE = ("drain", "sync")  # the tasks that create a missing database


def drain(
    graph: Graph | PathLike,
    spool: PathLike | None = None,
    *,
    watch: Pairs = (),
    settle: float = 1.0,
    late: Late = "ignore",
    **reading: Unpack[ChangeOptions],
) -> RunRecord:
    """Apply the changes that wait in the inbox, and then those in a spool: each once, and in order.

    It takes what was waiting when it started, many rows or files to a transaction. A bad row moves
    to the table `inbox_rejected`, and a bad file to the spool's folder `rejected`. Neither fails
    the run.

    Parameters
    ----------
    graph : Graph or path
        The graph, or its database, which is then held only during the call and created if missing.
    spool : path, optional
        The spool's folder, which is created if it is missing. Without it only the inbox is drained.
    watch : sequence of (int, int), optional
        Pairs (α,β). Each vertex that enters or leaves one of their cores gets a row in `events`.
    settle : float, default 1.0
        The seconds for which a file must be unchanged before it is taken, unless `Spool.send` wrote
        it. A direct call waits that long if it must, and a scheduled job leaves the file for later.
    late : {"ignore", "apply"}
        What to do with an insert or a removal that is older than its edge, as for `Graph.apply`.
    **reading
        `op`, and the columns and the form of the spool's files, as for `Graph.apply`. They do not
        apply to the files that `Spool.send` wrote, or to the inbox.

    Returns
    -------
    RunRecord
        The run's row of `job_runs`, as a dict. `rejected` counts the rows and files set aside.

    Raises
    ------
    ValueError
        If an argument is wrong, the spool holds the database, or a transaction is open.
    OSError
        If the graph is read-only or busy, or the database or the spool cannot be written.

    Examples
    --------
    >>> import bicore_db
    >>> from bicore_db import scheduler
    >>> graph = bicore_db.connect()
    >>> _ = graph.sql("INSERT INTO inbox (op, upper, lower) VALUES ('add', 1, 2), ('put', 1, 3)")
    >>> run = scheduler.drain(graph)
    >>> run["inserted"], run["rejected"]
    (1, 1)
    """
    if not isinstance(settle, numbers.Real) or not 0 <= float(settle) <= 86_400:
        raise ArgumentError(f"settle must be a number of seconds, not {settle!r}")
    require_choice(late, get_args(Late), "late")
    options = io.Options.of(reading)
    if reading and spool is None:
        cause = Message("{} is for a spool's files", Option(next(iter(reading))))
        raise ArgumentError(cause, remedy=Message("give {} too", Option("spool")))
    folder = None if spool is None else Path(spool).expanduser().resolve()
    if folder and isinstance(graph, str | os.PathLike):  # Check before the database is created.
        check_outside([folder], {Path(graph).expanduser(): "the database"})
    with _start_run(graph, "drain", watch) as run:
        if folder and (file := run.engine.database.resolved_file):
            check_outside([folder], {file: "the database"})
        inbox.drain(run, late)
        if folder:
            with disk.storage_errors(f"drain the spool {spool}"):
                spool_drain.drain(run, folder, settle, late, options)
    return run.record


def sync(
    graph: Graph | PathLike,
    source: Source | None = None,
    *,
    query: str | None = None,
    url: str | None = None,
    table: str | None = None,
    duplicates: Duplicates = "auto",
    allow_empty: bool = False,
    watch: Pairs = (),
    **reading: Unpack[ReadOptions],
) -> RunRecord:
    """Make the graph equal to a source, a query or a table, by applying only the difference.

    Give a `source`, a `query`, or a `url` with a `query` or a `table`.

    Parameters
    ----------
    graph : Graph or path
        The graph, or its database, which is then held only during the call and created if missing.
    source : path, frame, relation, matrix, graph or iterable of rows, optional
        All the edges that the graph should have, as for `Graph.load`.
    query : str, optional
        A SELECT that returns them. It runs at `url`, or else on the graph's own database.
    url : str, optional
        The SQLAlchemy URL of another database.
    table : str, optional
        A table at `url` that holds them.
    duplicates : {"auto", "last", "first", "latest", "max", "min", "sum", "mean", "count", "error"}
        How to merge rows that name the same edge, as for `Graph.load`.
    allow_empty : bool, default False
        Allow it to remove all of the edges, or over half and over 1,000 of them.
    watch : sequence of (int, int), optional
        Pairs (α,β). Each vertex that enters or leaves one of their cores gets a row in `events`.
    **reading
        The columns and the form of the source, as for `Graph.load`.

    Returns
    -------
    RunRecord
        The run's row of `job_runs`, as a dict. It counts the edges that differed.

    Raises
    ------
    ValueError
        If the arguments do not name exactly one source, a row is not an edge, a guess is doubtful,
        `allow_empty` is needed, or a transaction is open.
    FileNotFoundError
        If `source` names nothing.
    OSError
        If the graph is read-only or busy, or the database cannot be written.

    Examples
    --------
    >>> import bicore_db
    >>> from bicore_db import scheduler
    >>> graph = bicore_db.connect()
    >>> _ = graph.load([(1, "jam"), (2, "jam")])
    >>> _ = graph.sql("CREATE TABLE orders AS SELECT 1 AS customer, 'jam' AS product")
    >>> run = scheduler.sync(graph, query="FROM orders", upper="customer", lower="product")
    >>> run["inserted"], run["removed"]
    (0, 1)
    """
    origins = {"source": source, "query": query, "url": url, "table": table}
    given = {name for name, value in origins.items() if value is not None}
    if given not in ({"source"}, {"query"}, {"url", "query"}, {"url", "table"}):
        raise ArgumentError("sync takes a source, a query, or a url with a query or a table")
    io.Options.of(reading)
    with _start_run(graph, "sync", watch) as run:
        with ExitStack() as stack:
            if url is not None:
                if not isinstance(graph, Graph):
                    run.engine.database.release()  # Others may use our file meanwhile.
                source = cast(
                    Source, stack.enter_context(io.query_url(url, query=query, table=table))
                )
            elif query is not None:
                source = run.graph.sql(query)
            if source is None:
                raise ArgumentError("the query gives no rows to sync with", remedy="write a SELECT")
            rows = jobs.read_source(run.engine, source, reading)
        with run.transaction():
            run.add_update(run.graph.sync(rows, duplicates=duplicates, allow_empty=allow_empty))
    return run.record


def expire(
    graph: Graph | PathLike,
    window: str | timedelta | None = None,
    *,
    min_weight: float | None = None,
    now: datetime | None = None,
    watch: Pairs = (),
) -> RunRecord:
    """Remove the edges that are older than `window`, and those lighter than `min_weight`.

    An edge that was given no time is as old as its last write. The removals that the graph
    remembers, to skip late changes, are forgotten once they are older than `window` too.

    Parameters
    ----------
    graph : Graph or path
        The graph, or its database, which is then held only during the call.
    window : str or timedelta, optional
        How long an edge is kept. Text is written like "30d" or "1h30m", in the units ms, s, m, h,
        d and w.
    min_weight : float, optional
        The least weight that is kept.
    now : datetime, optional
        The window's end, which is the present by default. With no time zone it is taken as UTC. A
        job file cannot set it.
    watch : sequence of (int, int), optional
        Pairs (α,β). Each vertex that leaves one of their cores gets a row in `events`.

    Returns
    -------
    RunRecord
        The run's row of `job_runs`, as a dict. `removed` counts the edges.

    Raises
    ------
    ValueError
        If neither limit is given, an argument is out of range, or a transaction is open.
    FileNotFoundError
        If the database is missing.
    OSError
        If the graph is read-only or busy, or the database cannot be written.

    Examples
    --------
    >>> from datetime import datetime
    >>> import bicore_db
    >>> from bicore_db import scheduler
    >>> graph = bicore_db.connect()
    >>> _ = graph.load([(1, "jam", 5, datetime(2024, 1, 1)), (1, "tea", 4, datetime(2024, 3, 1))])
    >>> scheduler.expire(graph, "30d", now=datetime(2024, 3, 15))["removed"]
    1
    """
    if window is None and min_weight is None:
        remedy = Message("give {}, {} or both", Option("window"), Option("min_weight"))
        raise ArgumentError("expire needs a limit", remedy=remedy)
    now = now or utc_now()
    if now.tzinfo:
        now = now.astimezone(UTC).replace(tzinfo=None)
    cutoff = datetime.min if window is None else now - parse_duration(window, "window")
    least_weight = -math.inf if min_weight is None else require_finite(min_weight, "min_weight")
    with _start_run(graph, "expire", watch) as run:
        if expired := jobs.expired_edges(run.engine, cutoff, least_weight):
            upper, lower = map(rounds.encode_ids, expired)
            ops = np.full(len(upper.codes), REMOVE, np.int8)
            removals = Rows(upper, lower, np.ones(len(ops)), time=None, op=ops, columns={})
            with run.transaction():
                run.add_update(run.graph.apply(removals))
        if window is not None:
            jobs.forget_removals(run.engine, cutoff)
    return run.record


def refresh(graph: Graph | PathLike, *, full: bool = True) -> RunRecord:
    """Bring what `Graph.track` and `Graph.materialize` stored up to date, as `Graph.refresh` does.

    Parameters
    ----------
    graph : Graph or path
        The graph, or its database, which is then held only during the call.
    full : bool, default True
        If false, recompute only the rankings of vertices whose own edges have changed. That is
        faster, but the result is not current until a full refresh.

    Returns
    -------
    RunRecord
        The run's row of `job_runs`, as a dict. Its `note` lists what was refreshed.

    Raises
    ------
    ValueError
        If a transaction is open.
    FileNotFoundError
        If the database is missing.
    OSError
        If the graph is read-only or busy, or the database cannot be written.

    Examples
    --------
    >>> import bicore_db
    >>> from bicore_db import scheduler
    >>> graph = bicore_db.connect()
    >>> _ = graph.load([(1, "a", 5), (1, "b", 4), (2, "a", 4), (2, "b", 5)])
    >>> graph.track(2, 2)
    >>> _ = graph.apply([("insert", 3, "a", 1), ("insert", 3, "b", 2)])
    >>> scheduler.refresh(graph)["note"]
    'refreshed (2,2)'
    """
    from bicore_db.engine.materialized import outdated_kinds

    with _start_run(graph, "refresh", exclusive=False) as run:
        pairs = run.engine.query(jobs.tracked_pairs)
        stale = [f"({alpha},{beta})" for (alpha, beta), is_fresh in pairs.items() if not is_fresh]
        for kind in run.engine.query(outdated_kinds, full):
            stale.append(kind if full or kind == "rings" else f"{kind} in part")
        if stale:
            run.graph.refresh(full=full)
            run.record["note"] = f"refreshed {', '.join(stale)}"
    return run.record


def verify(graph: Graph | PathLike, *, repair: bool = False) -> RunRecord:
    """Compare the stored index with a fresh build, and fail or repair it if they differ.

    Parameters
    ----------
    graph : Graph or path
        The graph, or its database, which is then held only during the call.
    repair : bool, default False
        Rebuild a wrong index from the edges, and check it again.

    Returns
    -------
    RunRecord
        The run's row of `job_runs`, as a dict. Its `note` says whether the index was rebuilt.

    Raises
    ------
    OSError
        If the index is wrong and stays so, or if the graph is read-only or busy.
    ValueError
        If a transaction is open.
    FileNotFoundError
        If the database is missing.

    Examples
    --------
    >>> import bicore_db
    >>> from bicore_db import scheduler
    >>> graph = bicore_db.connect()
    >>> _ = graph.load([(1, "a", 5), (1, "b", 4), (2, "a", 4), (2, "b", 5)])
    >>> scheduler.verify(graph, repair=True)["note"]
    'the index is right'
    """
    with _start_run(graph, "verify") as run:
        note = "the index is right"
        report = run.graph.verify()
        if repair and not report.ok:
            note = f"rebuilt the index, because {report.differences[0]}"
            run.graph.rebuild()
            report = run.graph.verify()
        if not report.ok:
            rebuild = Message("{} rebuilds it", Option("repair", True))
            raise StorageError(
                f"the index is wrong: {'; '.join(report.differences[:3])}",
                remedy="restore a snapshot" if repair else rebuild,
            )
        run.record["note"] = note
    return run.record


def compact(graph: Graph | PathLike) -> RunRecord:
    """Rewrite the database's file without its free space. Your own tables and other graphs stay.

    The new file is written beside the old one and renamed over it, so a full disk or a kill leaves
    the old one whole.

    Parameters
    ----------
    graph : Graph or path
        A graph that was opened by its path, or that path. No other connection in this process may
        have the file open.

    Returns
    -------
    RunRecord
        The run's row of `job_runs`, as a dict. Its `note` has the file's size before and after.

    Raises
    ------
    ValueError
        If the graph was not opened by its path, or a transaction is open.
    FileNotFoundError
        If the database is missing.
    OSError
        If the graph is read-only or busy, or the database cannot be copied exactly.

    Examples
    --------
    >>> import tempfile
    >>> import bicore_db
    >>> from bicore_db import scheduler
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     with bicore_db.connect(f"{folder}/shop.duckdb") as graph:
    ...         _ = graph.load([(1, "jam"), (2, "jam")])
    ...         scheduler.compact(graph)["outcome"]
    'ok'
    """
    with _start_run(graph, "compact") as run:
        run.record["note"] = jobs.compact(run.engine)
    return run.record


def snapshot(
    graph: Graph | PathLike, path: PathLike, *, graph_only: bool | None = None
) -> RunRecord:
    """Publish a copy of the database, for readers in other processes or as a backup.

    The copy is written beside `path` and renamed into place, so no reader sees a part of one.

    Parameters
    ----------
    graph : Graph or path
        The graph, or its database, which is then held only during the call.
    path : path
        Where to put the copy. Its folder is created if it is missing. A file that is already there
        must be a copy of this graph, and not be open for writing.
    graph_only : bool, optional
        If true, copy only the graph, with no inbox, error texts or notes, and do nothing if the
        copy is up to date. If false, copy the whole database. It must be given if that holds your
        own tables or another graph.

    Returns
    -------
    RunRecord
        The run's row of `job_runs`, as a dict. Its `note` names the copy, if one was written.

    Raises
    ------
    ValueError
        If `graph_only` is needed, the file at `path` may not be replaced, or a transaction is open.
    FileNotFoundError
        If the database is missing.
    OSError
        If the graph is read-only or busy, or the database cannot be copied exactly.

    Examples
    --------
    >>> import tempfile
    >>> import bicore_db
    >>> from bicore_db import scheduler
    >>> graph = bicore_db.connect()
    >>> _ = graph.load([(1, "jam"), (2, "jam")])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = scheduler.snapshot(graph, f"{folder}/copy.duckdb")
    ...     with bicore_db.connect(f"{folder}/copy.duckdb", read_only=True) as copy:
    ...         copy.stats()["edges"]
    2
    """
    with _start_run(graph, "snapshot") as run:
        run.record["note"] = jobs.publish(run.engine, Path(path).expanduser().resolve(), graph_only)
    return run.record


class _DryRun(Exception):
    """Given to a task in place of a graph, this stops it once it has checked its arguments."""


def check_options(task: Callable[..., object], options: Mapping[str, object]) -> None:
    """Raise what the task would raise for a bad argument, but open no database."""
    with suppress(_DryRun):
        task(_DryRun(), **options)


@contextmanager
def _start_run(
    target: Graph | PathLike | Run, task: str, watch: Pairs = (), exclusive: bool = True
) -> Iterator[Run]:
    """Yield a run, and record how it ends. No other thread writes during an `exclusive` one.

    In place of a graph, the runner passes a `Run` that already knows its job's name and when to
    stop. That is private, so the tasks' signatures leave it out.
    """
    pairs = check_watch(watch)
    if isinstance(target, _DryRun):
        raise target
    with ExitStack() as stack:
        if isinstance(target, str | os.PathLike):
            if task not in CREATE_DATABASE and not Path(target).expanduser().exists():
                raise MissingFileError(f"no such database: {target}")
            target = stack.enter_context(connect(target))
        if not isinstance(target, Graph | Run):
            raise ArgumentError(f"{task} takes a Graph or a path, not {type(target).__name__}")
        run = target if isinstance(target, Run) else Run(target, task)
        run.watch = pairs
        with ExitStack() as lock:
            lock.enter_context(jobs.exclusive(run.engine, task))  # This checks that it may write.
            if exclusive:
                stack.enter_context(lock.pop_all())
        try:
            yield run
        except BaseException as error:
            run.finish(error)
            raise
        run.finish()


def check_watch(watch: Pairs) -> list[Pair]:
    """Return the distinct pairs, in their order."""
    try:
        return list(dict.fromkeys(require_pair(alpha, beta) for alpha, beta in watch))
    except (TypeError, ValueError):
        raise ArgumentError(
            f"watch must list pairs of alpha and beta, as in [[3, 5]], not {watch!r}"
        ) from None
