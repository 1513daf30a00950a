"""The public object. It checks arguments and delegates."""

import numbers
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self, get_args

import duckdb

from bicore_db.engine import Engine, load, queries, tracking, update
from bicore_db.errors import ArgumentError, translate_errors
from bicore_db.index.duplicates import POLICIES
from bicore_db.io import in_memory, query_vertex
from bicore_db.results import Load, Subgraph, Update, Verification, with_pair
from bicore_db.storage import read, schema
from bicore_db.storage.database import Database
from bicore_db.storage.errors import SqlError
from bicore_db.types import UpdateMethod
from bicore_db.util import notebook, workers
from bicore_db.util.arguments import (
    optional_pair,
    parse_memory_size,
    require_choice,
    require_int,
    require_pair,
    require_size,
    require_type,
)
from bicore_db.util.rows import Rows
from bicore_db.util.scratch import Scratch

COMMUNITY_METHODS = ("auto", "index", "online", "bicore", "basic")
SIGNIFICANT_METHODS = ("auto", "peel", "expand", "binary", "baseline", "forest")
Column = str | int | None


def connect(
    target: Any = ":memory:",
    *,
    name: str = "bicore",
    read_only: bool = False,
    threads: int | None = None,
    timeout: float = 30.0,
) -> "Graph":
    """Open the graph in the schema `name` of a DuckDB database, creating what is missing.

    `target` is a path, a DuckDB connection or a SQLAlchemy engine on DuckDB. If another process
    holds the file, wait up to `timeout` seconds. `threads` defaults to every processor.

    >>> with connect() as graph:
    ...     _ = graph.load([(1, "jam", 5), (1, "tea", 4), (2, "jam", 4), (2, "tea", 5)])
    ...     graph.significant_community(upper=1, alpha=2, beta=2)
    <Subgraph: 2 upper × 2 lower, 4 edges, significance 4>
    """
    if not isinstance(name, str) or not name or "\0" in name:
        raise ArgumentError(f"name must be the name of a schema, not {name!r}")
    if not isinstance(timeout, numbers.Real) or not timeout >= 0:
        raise ArgumentError(f"timeout must be a number of seconds, not {timeout!r}")
    threads = None if threads is None else require_int(threads, "threads")
    if hasattr(target, "raw_connection"):
        from bicore_db.storage.alchemy import borrow

        database = borrow(target, name, read_only, threads, timeout)
    else:
        database = Database(target, name, read_only, threads, timeout)
    try:
        schema.migrate(database)
    except BaseException:
        database.close()
        raise
    notebook.listen()
    return Graph(Engine(database, threads or workers.available_threads()))


def engine_of(graph: "Graph") -> Engine:
    """The one way past the public API, for the command, jobs and analyses."""
    return require_type(graph, Graph)._engine


class Graph:
    """A weighted bipartite graph and its index I_δ, as `connect` gives it. Threads may share one.

    The terms are those of Wang et al., "Efficient and Effective Community Search on Large-scale
    Bipartite Graphs", ICDE 2021.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    def close(self) -> None:
        """Let go of the file. A connection or engine that was passed in stays open."""
        self._engine.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        database = self._engine.database
        return f"<Graph {database.name!r} in {database.path or database.catalog}>"

    @property
    def degeneracy(self) -> int:
        """δ: the largest τ for which the (τ,τ)-core is not empty."""
        with self._engine.current() as engine:
            index = engine.index
            return index.levels.degeneracy() if index else self.stats()["degeneracy"]

    @property
    def version(self) -> int:
        """A counter that grows with each committed change."""
        return self._engine.version.number

    def stats(self) -> dict[str, int]:
        """The numbers of `edges`, `upper` and `lower` vertices and stored `offsets`, the
        `degeneracy` and the `version`."""
        with self._engine.reading() as database:
            return read.sizes(database) | {"version": self._engine.version.number}

    def load(
        self,
        source: Any,
        *,
        upper: Column = None,
        lower: Column = None,
        weight: Column = None,
        time: Column = None,
        duplicates: str = "last",
        replace: bool = False,
        allow_empty: bool = False,
        random_walk: bool = False,
        executor: Any = None,
        memory: str | None = None,
        **dialect: Any,
    ) -> Load:
        """Store a source's edges and build the index, in O(δ·m) time and one transaction.

        Columns go by name or position, and are guessed if not given. `duplicates` merges rows that
        name the same edge: last, first, max, min, sum, mean, count or error. A text file's
        `dialect` is guessed too, or set by `sep`, `header`, `encoding`, `skip` and `decimal`.
        `random_walk` gives each edge its random-walk-with-restart weight in place of the source's.
        `executor` is a Dask client, to peel the levels on. To `replace` edges by an empty file or
        query takes `allow_empty`. `layout` reads a "matrix" or "lists" of neighbours, and
        `missing="skip"` and `min_weight` leave rows out. With `memory`, such as "8GB", it keeps to
        that much and puts the rest on disk, as it does unasked if the graph would not fit.
        """
        require_choice(duplicates, POLICIES, "duplicates")
        options = dialect | {"upper": upper, "lower": lower, "weight": weight, "time": time}
        skips = dialect.get("missing") == "skip" or dialect.get("min_weight") is not None
        allow_empty = allow_empty or (in_memory(source) and not skips)

        if random_walk and memory is not None:
            raise ArgumentError("random_walk needs the whole graph in memory; leave out memory=")

        def rows(scratch: Scratch) -> Rows:
            if not random_walk:
                return self._engine.read(source, options, scratch=scratch)
            from bicore_db.index.walks import with_walk_weights

            return with_walk_weights(self._engine.read(source, options), self._engine.threads)

        budget = parse_memory_size(memory)
        return load.load(self._engine, rows, duplicates, replace, allow_empty, executor, budget)

    def offset(
        self,
        *,
        upper: Any = None,
        lower: Any = None,
        alpha: int | None = None,
        beta: int | None = None,
    ) -> int:
        """For an α, the largest β with the vertex in the (α,β)-core, or 0; and the reverse."""
        vertex = query_vertex(upper, lower)
        if (alpha is None) == (beta is None):
            raise ArgumentError("an offset takes exactly one of alpha= and beta=")
        part = int(alpha is None)
        level = require_int((alpha, beta)[part], ("alpha", "beta")[part])
        return self._engine.reach(vertex).offset(part, level)

    def core(self, alpha: int, beta: int) -> Subgraph:
        """The largest subgraph in which upper vertices have degree ≥ α, and lower ones ≥ β."""
        asked = require_pair(alpha, beta)
        return with_pair(queries.core(self._engine, asked), asked)

    def community(
        self, *, upper: Any = None, lower: Any = None, alpha: int, beta: int, method: str = "auto"
    ) -> Subgraph:
        """The vertex's connected component in the (α,β)-core, in time linear in its size.

        The method `index` is the paper's Q_opt. `online`, `bicore` and `basic` are its baselines.
        """
        vertex, asked = query_vertex(upper, lower), require_pair(alpha, beta)
        if require_choice(method, COMMUNITY_METHODS, "method") in ("auto", "index"):
            return with_pair(queries.community(self._engine, vertex, asked), asked)
        from bicore_db.engine import slow_queries

        with self._engine.current() as engine:
            return with_pair(slow_queries.community(engine, vertex, asked, method), asked)

    def significant_community(
        self,
        *,
        upper: Any = None,
        lower: Any = None,
        alpha: int | None = None,
        beta: int | None = None,
        size: int | None = None,
        method: str = "auto",
    ) -> Subgraph:
        """The vertex's community in the edges of weight ≥ w, for the largest w that leaves it one.

        With a `size`, search only the so many vertices a side that are closest to it, at a cost
        that follows its neighbourhood. With no pair, one is chosen, and `size` defaults to 30.

        With only a pair, search the whole graph, as the paper does. `auto` then uses `peel`, and
        once a pair is asked again `forest`, which answers each further vertex in constant time.
        While its core keeps changing, `auto` repairs each vertex's significance, and searches.
        `expand`, `binary` and `baseline` give the same answer.
        """
        vertex, asked = query_vertex(upper, lower), optional_pair(alpha, beta)
        require_choice(method, SIGNIFICANT_METHODS, "method")
        if size is not None or asked is None:
            return queries.closest_community(self._engine, vertex, require_size(size, asked), asked)
        if method != "baseline":
            found = queries.significant_community(self._engine, vertex, asked, method)
            return with_pair(found, asked)
        from bicore_db.engine import slow_queries

        with self._engine.current() as engine:
            return with_pair(slow_queries.significant_community(engine, vertex, asked), asked)

    def significance(self, alpha: int, beta: int) -> duckdb.DuckDBPyRelation:
        """Every vertex of the (α,β)-core: `side`, `vertex`, `significance` and `community`.

        Vertices with the same `community` number have the same significant community.
        """
        return tracking.significance(self._engine, require_pair(alpha, beta))

    def insert(self, upper: Any, lower: Any, weight: float = 1.0, time: Any = None) -> Update:
        """Add an edge, or set its weight if it is present."""
        return self.apply([("insert", upper, lower, weight, time)])

    def remove(self, upper: Any, lower: Any) -> Update:
        """Remove an edge. An absent one is counted and ignored."""
        return self.apply([("remove", upper, lower)])

    def apply(self, changes: Any, *, method: str = "auto", **columns: Any) -> Update:
        """Apply changes in order, in one transaction. One bad change rejects them all.

        They are tuples such as `("insert", u, v, w)`, `("add", u, v, w)` and `("remove", u, v)`,
        or any source with an `op` column, read as in `load`. The methods `local`, `region` and
        `rebuild` give the same result, and `auto` chooses for each level.
        """
        require_choice(method, get_args(UpdateMethod), "method")
        rows = self._engine.read(changes, columns, changes=True)
        return self._engine.commit(lambda: update.apply(self._engine, rows, method))

    def sync(
        self,
        source: Any,
        *,
        duplicates: str = "last",
        method: str = "auto",
        allow_empty: bool = False,
        **columns: Any,
    ) -> Update:
        """Make the graph equal to a source, read as in `load`, by applying the difference."""
        require_choice(duplicates, POLICIES, "duplicates")
        require_choice(method, get_args(UpdateMethod), "method")
        rows = self._engine.read(source, columns)
        with load.batch(self._engine):
            return update.sync(self._engine, rows, duplicates, method, allow_empty)

    @contextmanager
    def batch(self) -> Iterator[Self]:
        """Gather calls into one transaction. An exception that leaves the block undoes them all.

        If it leaves an inner batch that has written, the outer one fails too.
        """
        with load.batch(self._engine):
            if self._engine.database.borrowed:
                self._engine.database.watch()
            yield self

    def verify(self, *, memory: str | None = None) -> Verification:
        """Compare the stored index with a fresh build. See the result's `ok` and `differences`."""
        return Verification(load.differences(self._engine, parse_memory_size(memory)))

    def rebuild(self, *, executor: Any = None, memory: str | None = None) -> None:
        """Build the index afresh from the stored edges, and store both in their best order."""
        load.rebuild(self._engine, executor, parse_memory_size(memory))

    def track(self, alpha: int, beta: int) -> None:
        """Store one pair's significant communities, for the SQL macros."""
        tracking.track(self._engine, require_pair(alpha, beta))

    def untrack(self, alpha: int, beta: int) -> None:
        """Drop what `track` stored. A pair that is not tracked is ignored."""
        tracking.untrack(self._engine, require_pair(alpha, beta))

    def refresh(self) -> int:
        """Bring the tracked pairs up to date with the edges. Gives how many were not."""
        return tracking.refresh(self._engine)

    def sql(self, query: str, params: Any = None) -> duckdb.DuckDBPyRelation:
        """Run SQL on the graph's database, with `params` bound to its `?` or `$name`."""
        with translate_errors(duckdb.Error, SqlError):
            return self._engine.sql(query, params)

    @property
    def engine(self) -> Any:
        """A SQLAlchemy engine on the graph's database."""
        from bicore_db.storage import alchemy

        return alchemy.engine(self._engine.database)

    @property
    def tables(self) -> Any:
        """The graph's views, and its inbox, as SQLAlchemy tables by name."""
        from bicore_db.storage import alchemy

        with self._engine.reading() as link:
            return alchemy.tables(link)
