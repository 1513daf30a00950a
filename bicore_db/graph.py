"""The public object. It checks arguments and delegates."""

from __future__ import annotations

import numbers
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING, Any, Self

from bicore_db import progress, sources, tracking, workers
from bicore_db.arguments import one_of, pair, pair_or_none, size_for, whole
from bicore_db.errors import ArgumentError
from bicore_db.index.duplicates import POLICIES
from bicore_db.maintenance import load, update, verify
from bicore_db.maintenance.choose import METHODS
from bicore_db.results import Load, Subgraph, Update, Verification, at_pair
from bicore_db.rows import Rows
from bicore_db.search import queries
from bicore_db.search.vertex import named, reach
from bicore_db.state import State
from bicore_db.storage import memory, read, schema
from bicore_db.storage.database import Database, users_sql

if TYPE_CHECKING:
    import duckdb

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
) -> Graph:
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
    threads = None if threads is None else whole(threads, "threads")
    database = Database(target, name, read_only, threads, timeout)
    try:
        schema.migrate(database)
    except BaseException:
        database.close()
        raise
    return Graph(State(database, threads or workers.available_threads()))


class Graph:
    """A weighted bipartite graph and its index I_δ, as `connect` gives it. Threads may share one.

    The terms are those of Wang et al., "Efficient and Effective Community Search on Large-scale
    Bipartite Graphs", ICDE 2021.
    """

    def __init__(self, state: State) -> None:
        self._state = state

    def close(self) -> None:
        """Let go of the file. A connection or engine that was passed in stays open."""
        with self._state.lock:
            self._state.forget()
            self._state.database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        database = self._state.database
        return f"<Graph {database.name!r} in {database.path or database.catalog}>"

    @property
    def degeneracy(self) -> int:
        """δ: the largest τ for which the (τ,τ)-core is not empty."""
        with self._current() as state:
            return state.index.levels.degeneracy() if state.index else self.stats()["degeneracy"]

    @property
    def version(self) -> int:
        """A counter that grows with each committed change."""
        with self._current() as state:
            return state.version

    def stats(self) -> dict[str, int]:
        """The numbers of `edges`, `upper` and `lower` vertices and stored `offsets`, the
        `degeneracy` and the `version`."""
        with self._state.reading():
            return read.sizes(self._state.database) | {"version": self._state.version}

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
        random_walk: bool = False,
        executor: Any = None,
        **dialect: Any,
    ) -> Load:
        """Store a source's edges and build the index, in O(δ·m) time and one transaction.

        Columns go by name or position, and are guessed if not given. `duplicates` merges rows that
        name the same edge: last, first, max, min, sum, mean, count or error. A text file's
        `dialect` is guessed too, or set by `sep`, `header`, `encoding`, `skip` and `decimal`.
        `random_walk` gives each edge its random-walk-with-restart weight in place of the source's.
        `executor` is a Dask client, to peel the levels on.
        """
        one_of(duplicates, POLICIES, "duplicates")
        if not replace:
            load.refuse_to_replace(self._state)
        options = dialect | {"upper": upper, "lower": lower, "weight": weight, "time": time}
        handed = [self._read(source, False, **options)]
        if random_walk:
            from bicore_db.analysis.weights import with_walk_weights

            handed = [with_walk_weights(handed.pop(), self._state.threads)]
        return load.load(self._state, handed, duplicates, replace, executor)

    def offset(
        self,
        *,
        upper: Any = None,
        lower: Any = None,
        alpha: int | None = None,
        beta: int | None = None,
    ) -> int:
        """For an α, the largest β with the vertex in the (α,β)-core, or 0; and the reverse."""
        vertex = named(upper, lower)
        if (alpha is None) == (beta is None):
            raise ArgumentError("an offset takes exactly one of alpha= and beta=")
        part = int(alpha is None)
        level = whole((alpha, beta)[part], ("alpha", "beta")[part])
        return reach(self._state, vertex).offset(part, level)

    def core(self, alpha: int, beta: int) -> Subgraph:
        """The largest subgraph in which upper vertices have degree ≥ α, and lower ones ≥ β."""
        given = pair(alpha, beta)
        with self._current() as state:
            return at_pair(queries.core(state, *given), *given)

    def community(
        self, *, upper: Any = None, lower: Any = None, alpha: int, beta: int, method: str = "auto"
    ) -> Subgraph:
        """The vertex's connected component in the (α,β)-core, in time linear in its size.

        The method `index` is the paper's Q_opt. `online`, `bicore` and `basic` are its baselines.
        """
        vertex, given = named(upper, lower), pair(alpha, beta)
        with self._current() as state:
            if one_of(method, COMMUNITY_METHODS, "method") in ("auto", "index"):
                return at_pair(queries.community(state, vertex, *given), *given)
            from bicore_db.search import baselines

            return at_pair(baselines.community(state, vertex, *given, method), *given)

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
        `expand`, `binary` and `baseline` give the same answer.
        """
        vertex, given = named(upper, lower), pair_or_none(alpha, beta)
        one_of(method, SIGNIFICANT_METHODS, "method")
        with self._current() as state:
            if size is not None or given is None:
                return queries.closest_community(state, vertex, size_for(size, given), given)
            if method != "baseline":
                return at_pair(queries.significant_community(state, vertex, *given, method), *given)
            from bicore_db.search import baselines

            return at_pair(baselines.significant_community(state, vertex, *given), *given)

    def significance(self, alpha: int, beta: int) -> duckdb.DuckDBPyRelation:
        """Every vertex of the (α,β)-core: `side`, `vertex`, `significance` and `community`.

        Vertices with the same `community` number have the same significant community.
        """
        with self._current() as state:
            return tracking.significance(state, *pair(alpha, beta), state.database.for_user())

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
        one_of(method, METHODS, "method")
        rows = self._read(changes, True, **columns)
        with self.batch():
            return update.apply(self._state, rows, method)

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
        one_of(duplicates, POLICIES, "duplicates")
        one_of(method, METHODS, "method")
        rows = self._read(source, False, **columns)
        with self.batch():
            return update.sync(self._state, rows, duplicates, method, allow_empty)

    @contextmanager
    def batch(self) -> Iterator[Self]:
        """Gather calls into one transaction. An exception that leaves the block undoes them all."""
        with self._state.writing():
            yield self
            load.reclaim_keys(self._state)

    def verify(self) -> Verification:
        """Compare the stored index with a fresh build. See the result's `ok` and `differences`."""
        with self._state.reading():
            return verify.verify(self._state.database, self._state.threads)

    def rebuild(self, *, executor: Any = None) -> None:
        """Build the index afresh from the stored edges, and store both in their best order."""
        load.rebuild(self._state, executor)

    def track(self, alpha: int, beta: int) -> None:
        """Store one pair's significant communities, for the SQL macros."""
        tracking.track(self._state, *pair(alpha, beta))

    def untrack(self, alpha: int, beta: int) -> None:
        """Drop what `track` stored. A pair that is not tracked is ignored."""
        tracking.untrack(self._state, *pair(alpha, beta))

    def refresh(self) -> int:
        """Bring the tracked pairs up to date with the edges. Gives how many were not."""
        return tracking.refresh(self._state)

    def sql(self, query: str, params: Any = None) -> duckdb.DuckDBPyRelation:
        """Run SQL on the graph's database, with `params` bound to its `?` or `$name`."""
        with self._state.lock, users_sql():
            return self._state.for_sql().sql(query, params=params)

    @property
    def engine(self) -> Any:
        """A SQLAlchemy engine on the graph's database."""
        from bicore_db.storage import alchemy

        with self._state.lock:
            return alchemy.engine(self._state.database)

    @property
    def tables(self) -> Any:
        """The graph's views, and its inbox, as SQLAlchemy tables by name."""
        from bicore_db.storage import alchemy

        with self._state.reading():
            return alchemy.tables(self._state.database)

    @contextmanager
    def _current(self) -> Iterator[State]:
        with self._state.lock:
            self._state.check()
            yield self._state

    def _read(self, source: Any, changes: bool, **options: Any) -> Rows:
        state, how = self._state, sources.Options.of(options)

        def count(rows: int) -> None:
            if rows > 100_000:
                progress.report("Reading edges")
                memory.check_load(rows)

        # A relation on the user's own connection must not run while another thread uses that.
        with state.lock if state.database.borrowed else nullcontext(), memory.guarded():
            return sources.read(
                source, how, changes=changes, threads=state.threads > 1, count=count
            )
