"""`Graph`, the public object. It checks arguments, and delegates to the engine."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Self, Unpack, cast, get_args

import duckdb

from bicore_db import io
from bicore_db.engine import load, queries, selection, tracking, update
from bicore_db.engine.engine import Engine
from bicore_db.errors import ArgumentError, Message, Option, translate_errors
from bicore_db.results import Load, Subgraph, Update, Verification
from bicore_db.storage import schema
from bicore_db.storage.connection import SqlError
from bicore_db.storage.database import ConnectOptions, open_database
from bicore_db.storage.schema import removed_on_failure as removed_on_failure
from bicore_db.types import (
    ChangeOptions,
    Column,
    CommunityMethod,
    Duplicates,
    Executor,
    FormatOptions,
    Late,
    PathLike,
    ReadOptions,
    ResultKind,
    SignificantMethod,
    Source,
    Time,
    UpdateMethod,
    VertexId,
)
from bicore_db.util import progress, workers
from bicore_db.util.arguments import (
    DEFAULT_SIZE,
    optional_pair,
    parse_memory_size,
    require_choice,
    require_finite,
    require_int,
    require_min_size,
    require_pair,
    require_size,
    require_top,
    require_type,
)
from bicore_db.util.context import contextmanager
from bicore_db.util.memory import spare_address_space

if TYPE_CHECKING:
    import sqlalchemy

    from bicore_db.storage.alchemy import Tables

DUPLICATES = get_args(Duplicates)
UPDATE_METHODS = get_args(UpdateMethod)
LATE_POLICIES = get_args(Late)
COMMUNITY_METHODS = get_args(CommunityMethod)
RESULT_KINDS = get_args(ResultKind)
SIGNIFICANT_METHODS = get_args(SignificantMethod)


def connect(
    target: PathLike | duckdb.DuckDBPyConnection | sqlalchemy.Engine = ":memory:",
    *,
    name: str = "bicore",
    read_only: bool = False,
    threads: int | None = None,
    timeout: float = 30.0,
    strict_ids: bool = True,
) -> Graph:
    """Open a graph in a DuckDB database, and create the file or the graph if it is missing.

    DuckDB admits one writing process to a file, and no reading process beside it.

    Parameters
    ----------
    target : path, DuckDB connection or SQLAlchemy engine on DuckDB, default ":memory:"
        The database. A connection or an engine stays open, with its settings unchanged.
    name : str, default "bicore"
        The graph's schema. One database can hold several graphs beside your own tables.
    read_only : bool, default False
        Refuse changes, and create nothing. Several processes can read one file at once.
    threads : int, optional
        The threads for our own work, and for DuckDB's if `target` is a path. By default there is
        one for each processor.
    timeout : float, default 30.0
        The seconds to wait for a file or a transaction that someone else holds.
    strict_ids : bool, default True
        Refuse text on a side that holds integer IDs. A stream sets such rows aside in
        `inbox_rejected`, and goes on. If false, such text turns all of the side's IDs into text.

    Returns
    -------
    Graph
        Close it when you are done, or use it in a `with` block.

    Raises
    ------
    FileNotFoundError
        If the folder is missing, or with `read_only` the file.
    TimeoutError
        If another process still holds the file after `timeout`.
    OSError
        If the file is not a DuckDB database, or was written by a newer bicore_db.

    Examples
    --------
    >>> import bicore_db
    >>> with bicore_db.connect() as graph:
    ...     _ = graph.load([(1, "jam", 5), (1, "tea", 4), (2, "jam", 4), (2, "tea", 5)])
    ...     graph.significant_community(upper=1, alpha=2, beta=2)
    <Subgraph: 2 upper × 2 lower, 4 edges, significance 4>
    """
    if not isinstance(name, str) or not name or "\0" in name:
        raise ArgumentError(f"name must be the name of a schema, not {name!r}")
    if not isinstance(timeout, numbers.Real) or not timeout >= 0:
        raise ArgumentError(f"timeout must be a number of seconds, not {timeout!r}")
    threads = None if threads is None else require_int(threads, "threads")
    options = ConnectOptions(name, read_only, threads, timeout)
    if hasattr(target, "raw_connection"):  # This tells an engine without importing SQLAlchemy.
        from bicore_db.storage import alchemy

        database = alchemy.borrow(cast("sqlalchemy.Engine", target), options)
    else:
        database = open_database(target, options)
    try:
        schema.migrate(database)
    except BaseException:
        database.close()
        raise
    spare_address_space()
    progress.show_in_notebook()
    return Graph(Engine(database, threads or workers.available_threads(), strict_ids))


def engine_of(graph: Graph) -> Engine:
    """Return a graph's engine. It is private, and only for the command, jobs and analyses."""
    return require_type(graph, Graph)._engine


class Graph:
    """A weighted bipartite graph and its index, as `connect` returns it. Threads may share one.

    Every edge joins an *upper* vertex, such as a user, to a *lower* one, such as a film. A vertex's
    ID is an integer or text, and the same ID on both sides names two vertices. A *pair* (α,β) is a
    least degree for each side. Its *core* is the largest subgraph in which every upper vertex has
    at least α edges, and every lower vertex at least β.

    References
    ----------
    Wang et al., "Efficient and Effective Community Search on Large-scale Bipartite Graphs", ICDE
    2021. Their index I_δ is the one that is stored.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    def close(self) -> None:
        """Let go of the file. A connection or an engine that was passed to `connect` stays open.

        It first waits for the writes and the SQL that other threads are running on this graph.

        Examples
        --------
        >>> import bicore_db
        >>> graph = bicore_db.connect()
        >>> graph.close()
        """
        self._engine.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        database = self._engine.database
        return f"<Graph {database.name!r} in {database.path or database.catalog}>"

    # Loading

    def load(
        self,
        source: Source,
        *,
        upper: Column = None,
        lower: Column = None,
        weight: Column = None,
        time: Column = None,
        duplicates: Duplicates = "auto",
        replace: bool = False,
        allow_empty: bool = False,
        random_walk: bool = False,
        executor: Executor | None = None,
        memory: str | None = None,
        **dialect: Unpack[FormatOptions],
    ) -> Load:
        """Store a source's edges and build the index, in one transaction and O(δ·m) time.

        Parameters
        ----------
        source : path, frame, relation, matrix, graph or iterable of rows
            The edges. A path may be a file, a folder or a pattern, or a list of those.
        upper, lower, weight, time : str or int, optional
            The column for each role, by name or by position from 0. They are guessed if not given.
            With `weight=False` or no such column, every edge weighs 1. With `time=False` or no such
            column, an edge shows the time of the load, and lies in no span of time. Times are UTC.
        duplicates : str, default "auto"
            How to merge rows that name the same edge. "auto" is "sum" for a *quantity*, which is a
            weight whose column has a name that counts things. For any other it is "latest", or
            "last" if there are no times. A quantity or a sum that comes to 0 is no edge.
            "last", "first", "latest", "max" and "min" keep one row, with its time. "last" goes by
            the order of the rows, and "latest" by their times and then by order. "sum", "mean" and
            "count" combine the rows, and keep the latest time. "error" refuses the source.
        replace : bool, default False
            Allow the load even though the graph has edges, which are then replaced.
        allow_empty : bool, default False
            Allow an empty file, query or iterator to replace the edges, or a source whose rows are
            all skipped. An empty list or frame is always allowed.
        random_walk : bool, default False
            Weigh each edge by a random walk with restart, in place of the source's weights.
        executor : distributed.Client, optional
            A Dask cluster on which to compute the levels of the index.
        memory : str, optional
            A budget, such as "8GB". What does not fit in it goes to the disk beside the database.
            A graph that would not fit in memory is loaded that way even without it.
        **dialect
            How the source is written: `sep`, `header`, `encoding`, `skip` (lines at the top),
            `decimal`, `time_format` (strptime's codes, or "%s" for epoch seconds), `layout`
            ("edges", "matrix", "lists" or "baskets"), and a workbook's `sheet`, which is a name or
            a list of names. `missing="skip"` leaves out rows that lack an ID or a weight.
            `min_weight` leaves out the sums, or else the rows, that are lighter.

        Returns
        -------
        Load
            The counts of what was stored, and the columns that were taken.

        Raises
        ------
        ValueError
            If a row is not an edge, the source can be read in two ways, or `replace` is needed.
        FileNotFoundError
            If a path names nothing.
        MemoryError
            If the graph would not fit, even with the disk's help.
        OSError
            If the graph is read-only or busy, or the database cannot be written.

        Examples
        --------
        >>> import bicore_db
        >>> graph = bicore_db.connect()
        >>> loaded = graph.load([(1, "a", 2), (1, "a", 3), (2, "a", 1)], duplicates="sum")
        >>> loaded.edges, loaded.duplicates
        (2, 1)
        """
        require_choice(duplicates, DUPLICATES, "duplicates")
        if random_walk and memory is not None:
            raise ArgumentError(
                "a random walk needs the whole graph in memory",
                remedy=Message("leave out {}", Option("memory")),
            )
        columns = {"upper": upper, "lower": lower, "weight": weight, "time": time}
        return load.load(
            self._engine,
            source,
            cast(ReadOptions, columns | dialect),
            duplicates,
            replace=replace,
            allow_empty=allow_empty,
            random_walk=random_walk,
            executor=executor,
            memory_budget=parse_memory_size(memory),
        )

    # Queries

    @property
    def degeneracy(self) -> int:
        """δ, the largest τ for which the (τ,τ)-core is not empty."""
        return self._engine.query(queries.degeneracy)

    @property
    def version(self) -> int:
        """A counter that grows with each committed change."""
        return self._engine.snapshot().version.number

    def stats(self) -> dict[str, int]:
        """Count what the graph holds.

        Returns
        -------
        dict of str to int
            The numbers of `edges`, of `upper` and `lower` vertices and of stored `offsets`, and the
            `degeneracy` and the `version`.

        Examples
        --------
        >>> import bicore_db
        >>> graph = bicore_db.connect()
        >>> _ = graph.load([(1, "a", 5), (1, "b", 4), (2, "a", 4), (2, "b", 5), (3, "b", 1)])
        >>> graph.stats()
        {'edges': 5, 'upper': 3, 'lower': 2, 'degeneracy': 2, 'offsets': 18, 'version': 1}
        """
        with self._engine.pinned_snapshot() as snapshot:
            return queries.statistics(snapshot)

    def offset(
        self,
        *,
        upper: VertexId | None = None,
        lower: VertexId | None = None,
        alpha: int | None = None,
        beta: int | None = None,
    ) -> int:
        """For a given α, find the largest β whose core holds a vertex; or the reverse.

        Parameters
        ----------
        upper, lower : int or str
            The ID of the vertex. Give exactly one of the two.
        alpha, beta : int
            The degree to hold fixed. Give exactly one of the two.

        Returns
        -------
        int
            The largest value of the other degree, or 0 if no such core holds the vertex.

        Raises
        ------
        KeyError
            If the graph has no such vertex.
        ValueError
            If an argument is out of range.

        Examples
        --------
        >>> import bicore_db
        >>> graph = bicore_db.connect()
        >>> _ = graph.load([(1, "a", 5), (1, "b", 4), (2, "a", 4), (2, "b", 5), (3, "b", 1)])
        >>> graph.offset(upper=3, alpha=1), graph.offset(upper=3, alpha=2)
        (3, 0)
        """
        vertex = io.query_vertex(upper, lower)
        if (alpha is None) == (beta is None):
            raise ArgumentError(
                Message("give exactly one of {} and {}", Option("alpha"), Option("beta"))
            )
        if alpha is None:
            part, level = 1, require_int(beta, "beta")
        else:
            part, level = 0, require_int(alpha, "alpha")
        return self._engine.query(queries.vertex_offsets, vertex).offset(part, level)

    def core(self, alpha: int, beta: int) -> Subgraph:
        """Find the (α,β)-core: the largest subgraph in which all vertices have these degrees.

        Parameters
        ----------
        alpha, beta : int
            The least degree of an upper and of a lower vertex.

        Returns
        -------
        Subgraph
            The core, which may be empty, and need not be connected.

        Raises
        ------
        ValueError
            If an argument is out of range.

        Examples
        --------
        >>> import bicore_db
        >>> graph = bicore_db.connect()
        >>> _ = graph.load([(1, "a", 5), (1, "b", 4), (2, "a", 4), (2, "b", 5), (3, "b", 1)])
        >>> graph.core(2, 2)
        <Subgraph: 2 upper × 2 lower, 4 edges, significance 4>
        """
        return self._engine.query(queries.core, require_pair(alpha, beta))

    def community(
        self,
        *,
        upper: VertexId | None = None,
        lower: VertexId | None = None,
        alpha: int,
        beta: int,
        method: CommunityMethod = "auto",
    ) -> Subgraph:
        """Find a vertex's connected component in the (α,β)-core, in time linear in its size.

        Parameters
        ----------
        upper, lower : int or str
            The ID of the vertex. Give exactly one of the two.
        alpha, beta : int
            The least degree of an upper and of a lower vertex.
        method : {"auto", "index", "online", "bicore", "basic"}
            "auto" is "index", the paper's Q_opt. The others are the paper's baselines, which give
            the same answer more slowly and read the whole graph into memory.

        Returns
        -------
        Subgraph
            If the vertex is outside the core, it is empty, and its text says what would work.

        Raises
        ------
        KeyError
            If the graph has no such vertex.
        ValueError
            If an argument is out of range.

        Examples
        --------
        >>> import bicore_db
        >>> graph = bicore_db.connect()
        >>> _ = graph.load([(1, "a", 5), (1, "b", 4), (2, "a", 4), (2, "b", 5), (3, "b", 1)])
        >>> graph.community(upper=1, alpha=1, beta=2).upper.tolist()
        [1, 2, 3]
        """
        vertex, pair = io.query_vertex(upper, lower), require_pair(alpha, beta)
        if require_choice(method, COMMUNITY_METHODS, "method") in ("auto", "index"):
            return self._engine.query(queries.community, vertex, pair)
        from bicore_db.engine import baseline_queries

        return self._engine.query(baseline_queries.community, vertex, pair, method)

    def significant_community(
        self,
        *,
        upper: VertexId | None = None,
        lower: VertexId | None = None,
        alpha: int | None = None,
        beta: int | None = None,
        size: int | None = None,
        min_size: int | None = None,
        method: SignificantMethod = "auto",
    ) -> Subgraph:
        """Find the community of a vertex whose lightest edge is as heavy as it can be.

        It is the vertex's community in the edges of weight ≥ w, for the largest w that leaves it
        one. With a pair and no `size`, the search covers the whole graph, as in the paper.
        Otherwise it covers the vertices closest to the given one, and finds the *closest
        community*, at a cost that depends only on the neighbourhood.

        Parameters
        ----------
        upper, lower : int or str
            The ID of the vertex. Give exactly one of the two.
        alpha, beta : int, optional
            The least degree of an upper and of a lower vertex. Give both or neither. Without them,
            a pair is chosen that suits the neighbourhood.
        size : int, optional
            How many of the closest vertices to search among, on each side. Without a pair, it
            defaults to 30, or to `min_size` if that is more.
        min_size : int, optional
            The fewest vertices that a closest community should have on the given vertex's side.
            The weight w is lowered until it has them, and then the pair too unless that was given.
            If the neighbourhood is too small for that, the largest community is returned.
        method : {"auto", "peel", "expand", "binary", "baseline", "forest"}
            How to search the whole graph; all give the same answer. "auto" peels for a pair's first
            question. For the second it builds the "forest", which answers each further vertex in
            constant time. While the core keeps changing, it repairs its last result instead.

        Returns
        -------
        Subgraph
            Its `significance` is w. If the vertex has no community at the pair, it is empty, and
            its text says what would work.

        Raises
        ------
        KeyError
            If the graph has no such vertex.
        ValueError
            If an argument is out of range, or `size` is less than α, β or `min_size`.

        Examples
        --------
        >>> import bicore_db
        >>> graph = bicore_db.connect()
        >>> _ = graph.load([(1, "a", 5), (1, "b", 4), (2, "a", 4), (2, "b", 5), (3, "b", 1)])
        >>> graph.significant_community(upper=1, alpha=1, beta=2)
        <Subgraph: 2 upper × 2 lower, 4 edges, significance 4>
        >>> graph.significant_community(upper=2, size=2).closest.upper.tolist()
        [2, 1]
        """
        vertex, pair = io.query_vertex(upper, lower), optional_pair(alpha, beta)
        require_choice(method, SIGNIFICANT_METHODS, "method")
        query = self._engine.query
        at_least = require_min_size(min_size, size, pair)
        if size is not None or pair is None:
            size = require_size(max(DEFAULT_SIZE, at_least) if size is None else size, pair)
            return query(queries.closest_community, vertex, size, at_least, pair)
        if method != "baseline":
            return query(queries.significant_community, vertex, pair, method)
        from bicore_db.engine import baseline_queries

        return query(baseline_queries.significant_community, vertex, pair)

    def significance(self, alpha: int, beta: int) -> duckdb.DuckDBPyRelation:
        """Find the significance of every vertex of the (α,β)-core, with one peel.

        Parameters
        ----------
        alpha, beta : int
            The least degree of an upper and of a lower vertex.

        Returns
        -------
        duckdb.DuckDBPyRelation
            The columns `side`, `vertex`, `significance` and `community`. Vertices with the same
            `community` number have the same significant community.

        Raises
        ------
        ValueError
            If an argument is out of range.

        Examples
        --------
        >>> import bicore_db
        >>> graph = bicore_db.connect()
        >>> _ = graph.load([(1, "a", 5), (1, "b", 4), (2, "a", 4), (2, "b", 5), (3, "b", 1)])
        >>> graph.significance(1, 2).filter("vertex = '3'").fetchall()
        [('upper', '3', 1.0, 2)]
        """
        return tracking.significance(self._engine, require_pair(alpha, beta))

    def select(
        self, since: Time | None = None, until: Time | None = None, where: str | None = None
    ) -> Graph:
        """Copy the edges of a span of time, or those that meet a condition, to a new graph.

        It sees each edge as it is stored now, with one weight and one time, and not its history.

        Parameters
        ----------
        since, until : datetime, date, str or float, optional
            Keep the edges with `since` ≤ time < `until`. They are written as times in files are, in
            UTC unless they say otherwise. A date stands for the midnight at which it starts. An
            edge that was loaded without a time is never kept.
        where : str, optional
            One SQL expression on the columns `upper`, `lower`, `weight` and `time`. It runs as
            `sql` does, so it can read your tables. Never paste untrusted text into it.

        Returns
        -------
        Graph
            A graph in memory, on which every call works. It may be empty, and does not follow later
            changes. Close it when you are done.

        Raises
        ------
        ValueError
            If a time or the condition is not valid, or a time is given and the graph has none.

        Examples
        --------
        >>> import bicore_db
        >>> graph = bicore_db.connect()
        >>> _ = graph.load([(1, "a", 5, "2024-01-31"), (1, "b", 4, "2024-02-01")])
        >>> graph.select(since="2024-02-01", where="weight > 3").core(1, 1).lower.tolist()
        ['b']
        """
        rows = selection.selected_rows(self._engine, since, until, where)
        selected = connect(name=self._engine.database.name, threads=self._engine.threads)
        load.fill(selected._engine, rows)
        return selected

    # Changes

    def insert(
        self, upper: VertexId, lower: VertexId, weight: float = 1.0, time: Time | None = None
    ) -> Update:
        """Add an edge, or set its weight and time if it is present.

        The first change in a process reads the whole graph into memory. So keep the `Graph` open,
        and send many changes through `apply` or inside `batch`.

        Parameters
        ----------
        upper, lower : int or str
            The IDs of its ends. Text is refused on a side that holds integers.
        weight : float, default 1.0
            Any finite number.
        time : datetime, date, str or float, optional
            When it happened, in UTC unless it says otherwise. The default is now. If the edge or
            its removal was given a later time, the change is skipped and counted as ignored.

        Returns
        -------
        Update
            What the change did.

        Raises
        ------
        ValueError
            If an ID, the weight or the time is not valid.
        OSError
            If the graph is read-only or busy, or the database cannot be written.

        Examples
        --------
        >>> import bicore_db
        >>> graph = bicore_db.connect()
        >>> _ = graph.load([(1, "a", 5), (1, "b", 4), (2, "a", 4), (2, "b", 5), (3, "b", 1)])
        >>> graph.insert(3, "a", 4.5).inserted
        1
        """
        return self.apply([("insert", upper, lower, weight, time)])

    def remove(self, upper: VertexId, lower: VertexId) -> Update:
        """Remove an edge. One that is absent is counted as ignored.

        Parameters
        ----------
        upper, lower : int or str
            The IDs of its ends.

        Returns
        -------
        Update
            What the change did.

        Raises
        ------
        ValueError
            If an ID is not valid.
        OSError
            If the graph is read-only or busy, or the database cannot be written.

        Examples
        --------
        >>> import bicore_db
        >>> graph = bicore_db.connect()
        >>> _ = graph.load([(1, "a", 5), (1, "b", 4), (2, "a", 4), (2, "b", 5), (3, "b", 1)])
        >>> graph.remove(3, "b").removed, graph.remove(3, "b").ignored
        (1, 1)
        """
        return self.apply([("remove", upper, lower)])

    def apply(
        self,
        changes: Source,
        *,
        method: UpdateMethod = "auto",
        late: Late = "ignore",
        **columns: Unpack[ChangeOptions],
    ) -> Update:
        """Apply changes in order, in one transaction. One bad change rejects them all.

        Parameters
        ----------
        changes : iterable of tuples, or any source with an `op` column
            `("insert", upper, lower, weight)` sets an edge, and `("remove", upper, lower)` removes
            one. `("add", upper, lower, weight)` adds to an edge's weight, inserts it if it is
            absent, removes it if that comes to 0, and keeps the later of the two times. A time may
            follow the weight.
        method : {"auto", "local", "region", "rebuild"}
            How to repair each level of the index; all give the same result. "local" moves only the
            vertices whose place in the peel changes, and peels afresh if that would cost less.
            "region" peels around the changed edges, as in the paper. "rebuild" peels every level.
            "auto" chooses for each level, by what its repairs have cost so far.
        late : {"ignore", "apply"}
            What to do with an insert or a removal that is older than its edge, or than that edge's
            removal. "ignore" skips it, and counts it as `ignored`. Only times that you gave are
            compared, and an `add` is never late.
        **columns
            `upper`, `lower`, `weight`, `time` and the dialect, as for `load`. `op` is the op of the
            rows that have none. It is "insert" by default, but must be given for quantities, which
            may be purchases to "add" or totals to "insert".

        Returns
        -------
        Update
            What the changes did.

        Raises
        ------
        ValueError
            If a row is not a valid change.
        OSError
            If the graph is read-only or busy, or the database cannot be written.

        Examples
        --------
        >>> import bicore_db
        >>> graph = bicore_db.connect()
        >>> _ = graph.load([(1, "a", 5), (1, "b", 4), (2, "a", 4), (2, "b", 5), (3, "b", 1)])
        >>> update = graph.apply([("add", 1, "a", 2), ("remove", 3, "b")])
        >>> update.reweighted, update.removed
        (1, 1)
        """
        require_choice(method, UPDATE_METHODS, "method")
        require_choice(late, LATE_POLICIES, "late")
        rows = load.read_source(self._engine, changes, columns, changes=True)
        return update.apply(self._engine, rows, method, late)

    def sync(
        self,
        source: Source,
        *,
        duplicates: Duplicates = "auto",
        method: UpdateMethod = "auto",
        allow_empty: bool = False,
        **columns: Unpack[ReadOptions],
    ) -> Update:
        """Make the graph equal to a source, by applying only the difference.

        Parameters
        ----------
        source : path, frame, relation, matrix, graph or iterable of rows
            All the edges that the graph should have, as for `load`.
        duplicates : str, default "auto"
            How to merge rows that name the same edge, as for `load`.
        method : {"auto", "local", "region", "rebuild"}
            How to repair the index, as for `apply`.
        allow_empty : bool, default False
            Allow a source that is empty, or that removes over half of the edges and over 1,000.
        **columns
            `upper`, `lower`, `weight`, `time` and the dialect, as for `load`.

        Returns
        -------
        Update
            The edges that differed.

        Raises
        ------
        ValueError
            If a row is not an edge, or `allow_empty` is needed.
        OSError
            If the graph is read-only or busy, or the database cannot be written.

        Examples
        --------
        >>> import bicore_db
        >>> graph = bicore_db.connect()
        >>> _ = graph.load([(1, "a", 5), (1, "b", 4), (2, "a", 4), (2, "b", 5), (3, "b", 1)])
        >>> update = graph.sync([(1, "a", 5), (4, "a", 2)])
        >>> update.inserted, update.removed
        (1, 4)
        """
        require_choice(duplicates, DUPLICATES, "duplicates")
        require_choice(method, UPDATE_METHODS, "method")
        rows = load.read_source(self._engine, source, columns)
        return update.sync(self._engine, rows, duplicates, method, allow_empty)

    @contextmanager
    def batch(self) -> Iterator[Self]:
        """Gather calls into one transaction. An exception that leaves the block undoes them all.

        Other writers wait for the batch, and other threads read the last commit meanwhile. An
        exception that leaves an inner batch which has written fails the outer one too, even if it
        is caught, because DuckDB has no savepoints.

        Yields
        ------
        Graph
            This graph.

        Raises
        ------
        OSError
            If the graph is read-only or busy, or the database cannot be written.

        Examples
        --------
        >>> import bicore_db
        >>> graph = bicore_db.connect()
        >>> _ = graph.load([(1, "a", 5), (1, "b", 4), (2, "a", 4), (2, "b", 5), (3, "b", 1)])
        >>> with graph.batch():
        ...     _ = graph.remove(3, "b")
        ...     _ = graph.insert(3, "a")
        >>> graph.version
        2
        """
        with update.batch(self._engine) as transaction:
            if self._engine.database.borrowed:  # The user's own statements could end it.
                transaction.connection.watch_transaction()
            yield self

    # Upkeep

    def verify(self, *, memory: str | None = None) -> Verification:
        """Compare the stored index with a fresh build from the stored edges.

        Parameters
        ----------
        memory : str, optional
            A budget, such as "8GB", as for `load`.

        Returns
        -------
        Verification
            Its `ok` says whether they are equal, and its `differences` how they are not.

        Raises
        ------
        MemoryError
            If the build would not fit, even with the disk's help.

        Examples
        --------
        >>> import bicore_db
        >>> graph = bicore_db.connect()
        >>> _ = graph.load([(1, "a", 5), (1, "b", 4), (2, "a", 4), (2, "b", 5), (3, "b", 1)])
        >>> graph.verify().ok
        True
        """
        return Verification(load.index_differences(self._engine, parse_memory_size(memory)))

    def rebuild(self, *, executor: Executor | None = None, memory: str | None = None) -> None:
        """Build the index afresh, and store the rows in the order that queries read fastest.

        Parameters
        ----------
        executor : distributed.Client, optional
            A Dask cluster, as for `load`.
        memory : str, optional
            A budget, such as "8GB", as for `load`.

        Raises
        ------
        MemoryError
            If the build would not fit, even with the disk's help.
        OSError
            If the graph is read-only or busy, or the database cannot be written.

        Examples
        --------
        >>> import bicore_db
        >>> graph = bicore_db.connect()
        >>> _ = graph.load([(1, "a", 5), (1, "b", 4), (2, "a", 4), (2, "b", 5), (3, "b", 1)])
        >>> graph.rebuild()
        """
        load.rebuild(self._engine, executor, parse_memory_size(memory))

    # SQL

    def track(self, alpha: int, beta: int) -> None:
        """Store a pair's significant communities, so that SQL can query them.

        After a change, `refresh` brings them up to date.

        Parameters
        ----------
        alpha, beta : int
            The least degree of an upper and of a lower vertex.

        Raises
        ------
        ValueError
            If an argument is out of range.
        OSError
            If the graph is read-only or busy, or the database cannot be written.

        Examples
        --------
        >>> import bicore_db
        >>> graph = bicore_db.connect()
        >>> _ = graph.load([(1, "a", 5), (1, "b", 4), (2, "a", 4), (2, "b", 5), (3, "b", 1)])
        >>> graph.track(2, 2)
        >>> len(graph.sql("FROM bicore.significant_community('upper', 1, 2, 2)"))
        4
        """
        pair = require_pair(alpha, beta)
        with self._engine.transaction() as transaction:
            tracking.track(transaction, pair)

    def untrack(self, alpha: int, beta: int) -> None:
        """Drop what `track` stored for a pair. A pair that is not tracked is ignored.

        Parameters
        ----------
        alpha, beta : int
            The least degree of an upper and of a lower vertex.

        Raises
        ------
        ValueError
            If an argument is out of range.
        OSError
            If the graph is read-only or busy, or the database cannot be written.

        Examples
        --------
        >>> import bicore_db
        >>> graph = bicore_db.connect()
        >>> _ = graph.load([(1, "a", 5), (1, "b", 4), (2, "a", 4), (2, "b", 5), (3, "b", 1)])
        >>> graph.track(2, 2)
        >>> graph.untrack(2, 2)
        """
        pair = require_pair(alpha, beta)
        with self._engine.transaction() as transaction:
            tracking.untrack(transaction, pair)

    def materialize(
        self,
        kind: ResultKind,
        *,
        top: int | None = None,
        dislike_below: float | None = None,
        trend: bool = True,
        min_shared: int = 1,
        executor: Executor | None = None,
    ) -> int:
        """Store every vertex's ranking, or the rings, in a view that any DuckDB client can read.

        The view has the name of the kind. Its rows are those of `analysis.recommend_all`,
        `analysis.similar_all` or `analysis.rings`, each with the `version` of the graph that it was
        computed from. They stay as they are until `refresh`. Other writers wait only while the rows
        are stored. Rings also fill the views `ring_members` and `ring_events`.

        Parameters
        ----------
        kind : {"recommendations", "similar_upper", "similar_lower", "rings"}
            What to store. If it is stored already, it is replaced, and so are its options.
        top : int, optional
            The length of each ranking, which is 10 by default. For rings, the default list goes on
            to the last one that is not weak.
        dislike_below : float, optional
            For recommendations, the least weight that is a like, as for `analysis.recommend`.
        trend : bool, default True
            For recommendations, whether to favour items that are busy now, likewise.
        min_shared : int, default 1
            For similar vertices, the fewest neighbours in common, as for `analysis.similar`.
        executor : distributed.Client, optional
            A Dask cluster for this call's rankings. A later `refresh` does not use it.

        Returns
        -------
        int
            The number of rows.

        Raises
        ------
        ValueError
            If an argument is out of range.
        MemoryError
            If the graph does not fit in memory.
        OSError
            If the graph is read-only or busy, or the database cannot be written.

        Examples
        --------
        >>> import bicore_db
        >>> graph = bicore_db.connect()
        >>> _ = graph.load([("ann", "jam"), ("bo", "jam"), ("bo", "tea")])
        >>> graph.materialize("recommendations")
        1
        >>> graph.sql("FROM recommendations").fetchall()
        [('ann', 1, 'tea', 0.125, 1)]
        """
        require_choice(kind, RESULT_KINDS, "kind")
        if dislike_below is not None:
            if kind != "recommendations":
                raise ArgumentError(
                    f"{kind} has no dislikes",
                    remedy=Message("leave out {}", Option("dislike_below")),
                )
            dislike_below = require_finite(dislike_below, "dislike_below")
        top = None if top is None else require_top(top)
        from bicore_db.engine import materialized

        return materialized.materialize(
            self._engine, kind, top, dislike_below, executor, trend, min_shared
        )

    def dematerialize(self, kind: ResultKind) -> None:
        """Empty the view that `materialize` filled, and stop refreshing it.

        Parameters
        ----------
        kind : {"recommendations", "similar_upper", "similar_lower", "rings"}
            What to drop. A kind that is not stored is ignored. `ring_events` keeps its rows.

        Raises
        ------
        ValueError
            If there is no such kind.
        OSError
            If the graph is read-only or busy, or the database cannot be written.

        Examples
        --------
        >>> import bicore_db
        >>> graph = bicore_db.connect()
        >>> _ = graph.load([("ann", "jam"), ("bo", "jam"), ("bo", "tea")])
        >>> _ = graph.materialize("similar_lower")
        >>> graph.dematerialize("similar_lower")
        >>> graph.sql("FROM similar_lower").fetchall()
        []
        """
        from bicore_db.engine import materialized

        materialized.dematerialize(self._engine, require_choice(kind, RESULT_KINDS, "kind"))

    def dismiss(self, ring: int, *, undo: bool = False) -> None:
        """Record that a stored ring is benign, so that it raises no more events.

        It moves from the view `rings` to `dismissed_rings` at once. The verdict belongs to the
        ring's accounts, so it outlasts refreshes, loads and the ring's ending. The ring appears
        again once most of its accounts are new.

        Parameters
        ----------
        ring : int
            Its ID in the views `rings` and `ring_events`. It may have ended.
        undo : bool, default False
            Withdraw the verdict, if the ring has one.

        Raises
        ------
        ValueError
            If no stored ring has this ID.
        OSError
            If the graph is read-only or busy, or the database cannot be written.

        Examples
        --------
        >>> import bicore_db
        >>> graph = bicore_db.connect()
        >>> _ = graph.load([(u, v) for u in range(400) for v in (range(5) if u < 5 else [u])])
        >>> graph.materialize("rings")
        1
        >>> graph.dismiss(ring=1)
        >>> graph.sql("SELECT ring FROM dismissed_rings").fetchall()
        [(1,)]
        """
        from bicore_db.engine import stored_rings

        stored_rings.dismiss(self._engine, require_int(ring, "ring"), undo)

    def refresh(self, *, full: bool = True) -> int:
        """Bring the tracked pairs, and the results of `materialize`, up to date with the edges.

        The stored rows then equal those of a fresh call. What is current already is not computed
        again. Rings keep their IDs. Each result commits as a whole.

        Parameters
        ----------
        full : bool, default True
            If false, recompute only the rankings of vertices whose own edges have changed, or that
            name a vertex that is gone. That is much faster. But an edge also moves other vertices'
            scores, so the result is not current until a full refresh.

        Returns
        -------
        int
            How many pairs and results were refreshed.

        Raises
        ------
        OSError
            If the graph is read-only or busy, or the database cannot be written.

        Examples
        --------
        >>> import bicore_db
        >>> graph = bicore_db.connect()
        >>> _ = graph.load([(1, "a", 5), (1, "b", 4), (2, "a", 4), (2, "b", 5), (3, "b", 1)])
        >>> graph.track(2, 2)
        >>> _ = graph.insert(3, "a")
        >>> graph.refresh(), graph.refresh()
        (1, 0)
        """
        from bicore_db.engine import materialized

        with self._engine.transaction() as transaction:
            pair_count = tracking.refresh(transaction)
        return pair_count + materialized.refresh(self._engine, full)

    def sql(
        self, query: str, params: Sequence[object] | Mapping[str, object] | None = None
    ) -> duckdb.DuckDBPyRelation:
        """Run SQL on the graph's database. The graph's views need no schema there.

        Parameters
        ----------
        query : str
            One or more statements. Inside `batch`, they run in its transaction.
        params : sequence or mapping, optional
            The values for the query's `?` or `$name`.

        Returns
        -------
        duckdb.DuckDBPyRelation
            The result. As in DuckDB, a statement that has no result gives None.

        Raises
        ------
        ValueError
            If DuckDB rejects the query. The error is a `duckdb.Error` too.

        Examples
        --------
        >>> import bicore_db
        >>> graph = bicore_db.connect()
        >>> _ = graph.load([(1, "a", 5), (1, "b", 4), (2, "a", 4), (2, "b", 5), (3, "b", 1)])
        >>> graph.sql("SELECT lower, weight FROM edges WHERE upper = ?", [3]).fetchall()
        [('b', 1.0)]
        """
        with translate_errors(duckdb.Error, SqlError):
            return self._engine.sql(query, params)

    @property
    def engine(self) -> sqlalchemy.Engine:
        """A SQLAlchemy engine on the graph's database. It sees what has been committed."""
        from bicore_db.storage import alchemy

        return alchemy.engine(self._engine.database)

    @property
    def tables(self) -> Tables:
        """The graph's views and its inbox as SQLAlchemy tables, by key or by attribute."""
        from bicore_db.storage import alchemy

        with self._engine.tables() as connection:
            return alchemy.tables(connection)
