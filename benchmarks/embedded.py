"""Time queries beside a writer and through a second `Graph`, and snapshots of a warehouse."""

import itertools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import bicore_db
from benchmarks.common import THREADS, parquet, parser, report, timed, workspace
from bicore_db import Graph, analysis, scheduler

QUERIES: dict[str, Callable[[Graph, int], object]] = {
    "closest community": lambda graph, user: graph.significant_community(upper=user, size=30),
    "recommend": lambda graph, user: analysis.recommend(graph, upper=user),
}


def endless_changes(graph: Graph) -> Callable[[], object]:
    """Return a call that removes one of 200 edges, or puts it back, and commits."""
    edges = graph.sql("FROM core(2, 2) ORDER BY hash(upper, lower) LIMIT 200").fetchall()
    changes = itertools.cycle([(op, *edge) for edge in edges for op in ("remove", "insert")])
    return lambda: graph.apply([next(changes)])


def beside_a_writer(
    shape: str, graph: Graph, users: list[int], change: Callable[[], object]
) -> None:
    def write(done: threading.Event) -> int:
        return sum(1 for _ in iter(lambda: done.is_set() or change(), True))

    for name, query in QUERIES.items():
        idle = 1e3 * np.percentile([timed(query, graph, user) for user in users], 99)
        done = threading.Event()
        with ThreadPoolExecutor(1) as pool:
            commits = pool.submit(write, done)
            try:
                busy = 1e3 * np.percentile([timed(query, graph, user) for user in users], 99)
            finally:
                done.set()
        detail = f"idle {idle:.1f} ms, {commits.result()} commits"
        report(
            shape, f"p99 of {name} beside a writer", busy, "ms", most=3 * idle + 5, detail=detail
        )


def second_graph(
    shape: str, first: Graph, second: Graph, users: list[int], change: Callable[[], object]
) -> None:
    """Each query follows a change of its own, which the first `Graph` makes."""
    for name, query in QUERIES.items():
        times = [
            (change(), timed(query, graph, user))[1] for user in users for graph in (first, second)
        ]
        own, other = 1e3 * np.median(np.reshape(times, (-1, 2)), axis=0)
        detail = f"{other:.2f} ms against {own:.2f}"
        report(shape, f"{name}, second Graph ÷ first", other / own, most=2, detail=detail)


def snapshots(shape: str, graph: Graph, folder: Path) -> None:
    graph.sql("CREATE TABLE orders AS SELECT hash(range), range FROM range(10_000_000)")
    for name, graph_only in (("whole", False), ("graph only", True), ("again, unchanged", True)):
        path = folder / f"copy-{graph_only}.duckdb"
        seconds = timed(scheduler.snapshot, graph, path, graph_only=graph_only)
        detail = f"{path.stat().st_size / 1e6:.0f} MB"
        report(shape, f"snapshot beside 10 M other rows, {name}", seconds, "s", detail=detail)


def main() -> None:
    options = parser(__doc__, ("github",)).parse_args()
    for shape in options.shapes:
        with (
            workspace() as folder,
            bicore_db.connect(folder / "g.duckdb", threads=THREADS) as graph,
            bicore_db.connect(folder / "g.duckdb", threads=THREADS) as second,
        ):
            graph.load(parquet(options.data or folder, shape))
            users = np.random.default_rng(0).choice(graph.core(3, 3).upper, 1000).tolist()
            change = endless_changes(graph)
            for query, user in itertools.product(QUERIES.values(), users[:3]):
                change(), query(graph, user)
            beside_a_writer(shape, graph, users, change)
            second_graph(shape, graph, second, users[:100], change)
            snapshots(shape, graph, folder)


if __name__ == "__main__":
    main()
