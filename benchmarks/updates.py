"""Time changes: single edges in memory and committed, batches, `sync`, and a new process."""

import shutil
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import numpy as np

import bicore_db
from benchmarks.common import THREADS, median, parquet, parser, report, timed, workspace
from bicore_db.maintenance import local
from bicore_db.maintenance.maintainer import Maintainer
from bicore_db.maintenance.repeel import repeel
from bicore_db.util.rows import Edges

STEPS = ("removal", "insertion")
PARTS = ("single", "batches", "sync", "cold", "growth")
COLD = """
import sys, time, bicore_db
with bicore_db.connect(sys.argv[1], threads=2) as graph:
    started = time.perf_counter()
    graph.remove(*sys.argv[2:]) if sys.argv[2:] else graph.rebuild()
    print(time.perf_counter() - started)
"""


def sample_edges(graph: bicore_db.Graph, count: int, depth: int = 1, seed: int = 0) -> Edges:
    """Return random edges of the (depth,depth)-core, by ID."""
    query = "FROM core($depth, $depth) ORDER BY hash(upper, lower, $seed) LIMIT $count"
    rows = graph.sql(query, {"depth": depth, "seed": seed, "count": count})
    return Edges(*rows.fetchnumpy().values())


def warm_maintainer(graph: bicore_db.Graph, threads: int = THREADS) -> Maintainer:
    """Return a maintainer that has peeled every level once, so that it can repair them locally."""
    with graph._engine.transaction() as transaction:
        index = transaction.arrays().index
    repeel(index, {0: True}, threads)
    repeel(index, dict.fromkeys(range(1, 2 * graph.degeneracy + 1), True), threads)
    return Maintainer(index, threads)


def time_in_memory(maintainer: Maintainer, edges: Edges, method: str) -> np.ndarray:
    """Return the milliseconds to remove each edge in turn, and then to put each back."""
    ends = (maintainer.index.id_map.numbers(side, edges[side]).astype(np.uint32) for side in (0, 1))
    edges = Edges(*ends, edges.weight)
    no_edges = edges.take(slice(0))
    single_edges = [edges.take(slice(i, i + 1)) for i in range(len(edges.weight))]
    maintainer.update(single_edges[0], no_edges, method)
    maintainer.update(no_edges, single_edges[0], method)
    removals = [timed(maintainer.update, edge, no_edges, method) for edge in single_edges]
    return 1e3 * np.array(
        [removals, [timed(maintainer.update, no_edges, edge, method) for edge in single_edges]]
    )


def time_in_kernel(graph: bicore_db.Graph, edges: Edges) -> np.ndarray:
    """Do as `time_in_memory` by "local" on one thread, but count only the compiled repair."""
    maintainer, kernel_seconds = warm_maintainer(graph, 1), []
    repair, update = local.repair, maintainer.update

    def timed_repair(*arguments: object) -> object:
        started = time.perf_counter()
        result = repair(*arguments)
        kernel_seconds[-1] += time.perf_counter() - started
        return result

    def counted_update(*arguments: object) -> object:
        kernel_seconds.append(0.0)
        return update(*arguments)

    maintainer.update = counted_update
    with mock.patch.object(local, "repair", timed_repair):
        time_in_memory(maintainer, edges, "local")
    return 1e3 * np.reshape(kernel_seconds[2:], (2, -1))


def report_times(shape: str, measure: str, times: np.ndarray) -> None:
    detail = f"mean {times.mean():.3g}, p99 {np.percentile(times, 99):.3g}, of {len(times)}"
    report(shape, f"{measure}, median", np.median(times), "ms", detail=detail)


def measure_single_edges(shape: str, graph: bicore_db.Graph, count: int) -> None:
    rebuild_seconds = median(graph.rebuild, 3)
    report(shape, "rebuild", rebuild_seconds, "s")
    for label, depth in (("random", 1), ("deepest", graph.degeneracy)):
        edges = sample_edges(graph, count, depth)
        for step, row in zip(STEPS, time_in_kernel(graph, edges), strict=True):
            report_times(shape, f"{label} {step} by local, kernel", row)
        for method, limit in (("region", 5), ("local", count)):
            maintainer = warm_maintainer(graph)
            times = time_in_memory(maintainer, edges.take(slice(limit)), method)
            for step, row in zip(STEPS, times, strict=True):
                report_times(shape, f"{label} {step} by {method}, in memory", row)
        graph._engine.state.arrays.maintainer = maintainer
        rows = list(zip(*edges, strict=True))[: count // 2]
        times = 1e3 * np.array(
            [timed(graph.remove, u, v) for u, v, _ in rows]
            + [timed(graph.insert, *r) for r in rows]
        )
        report_times(shape, f"{label} insert or remove, committed", times)
        least = 100 if shape == "amazon" else None
        report(
            shape,
            "  rebuild over that median",
            1e3 * rebuild_seconds / np.median(times),
            least=least,
        )
    arrays = [
        *maintainer.index.levels,
        *(array for work in maintainer.workspaces for array in work),
    ]
    bytes_per_offset = sum(array.nbytes for array in arrays) / graph.stats()["offsets"]
    report(shape, "memory for maintenance, by stored offset", bytes_per_offset, "B", most=32)


def measure_batches(shape: str, graph: bicore_db.Graph) -> None:
    """Each method removes the same batches and puts them back, after one round to settle in."""
    methods = ["auto", "local", "region", "rebuild"]
    for size in (1, 10, 100, 1000, 10_000, 100_000):
        rounds = [
            sample_edges(graph, size, seed=seed)
            for seed in range({1: 15, 10: 11, 100: 5}.get(size, 3))
        ]
        seconds = {}
        for method in methods:
            if method in ("auto", "local"):
                warm_maintainer(graph)
            times = []
            for edges in rounds if method in ("auto", "local") else rounds[1:2]:
                removal = graph.sql(
                    "SELECT 'remove' AS op, unnest(?) AS upper, unnest(?) AS lower",
                    [e.tolist() for e in edges[:2]],
                )
                changes = removal.to_arrow_table(), tuple(edges)
                times.append(sum(timed(graph.apply, rows, method=method) for rows in changes) / 2)
            seconds[method] = np.mean(times[1:] or times)
        best = min(took for method, took in seconds.items() if method != "auto")
        detail = ", ".join(f"{method} {1e3 * took:,.0f} ms" for method, took in seconds.items())
        report(
            shape,
            f"batches of {size:,}: auto over the best",
            seconds["auto"] / best,
            most=1.5,
            detail=detail,
        )
        if seconds.get("region", 0) > 1.5 * seconds["rebuild"]:
            methods.remove("region")


def measure_sync(shape: str, graph: bicore_db.Graph, source: Path, folder: Path) -> None:
    other = folder / "other.parquet"
    graph.sql("FROM read_parquet(?) OFFSET 100", [str(source)]).write_parquet(str(other))
    loaded = median(lambda: graph.load(source, replace=True), 3)
    synced = np.median([timed(graph.sync, path) for path in (other, source) * 4][3:])
    least = 3 if shape == "amazon" else None
    report(
        shape,
        "load over a warm sync of 100 edges",
        loaded / synced,
        least=least,
        detail=f"{synced:.2f} s",
    )


def measure_cold_process(shape: str, database: Path, edges: Edges) -> None:
    def run(*edge: int) -> float:
        copy = shutil.copy(database, database.with_name("cold.duckdb"))
        command = [sys.executable, "-c", COLD, copy, *map(str, edge)]
        return float(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)

    update = np.median([run(*edge) for edge in zip(*edges[:2], strict=True)])
    rebuild = np.median([run() for _ in range(3)])
    report(
        shape,
        "one cold update over a cold rebuild",
        update / rebuild,
        most=1,
        detail=f"{update:.2f} s",
    )


def measure_growth(folder: Path, count: int) -> None:
    medians = []
    for scale in (1, 10):
        with bicore_db.connect(threads=THREADS) as graph:
            graph.load(parquet(folder, "github", scale))
            medians.append(np.median(time_in_kernel(graph, sample_edges(graph, count))))
    report("github", "local kernel's median at 10× the edges", medians[1] / medians[0], most=3)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--edges", type=int, default=100, help="how many single edges to time")
    arguments.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    options = arguments.parse_args()
    with workspace() as folder:
        for shape in options.shapes:
            source, database = (
                parquet(options.data or folder, shape),
                folder / f"{Path(shape).name}.duckdb",
            )
            with bicore_db.connect(database, threads=THREADS) as graph:
                graph.load(source)
                if "single" in options.only:
                    measure_single_edges(shape, graph, options.edges)
                if "batches" in options.only:
                    measure_batches(shape, graph)
                assert graph.verify().ok
                if "sync" in options.only:
                    measure_sync(shape, graph, source, folder)
                edges = sample_edges(graph, 7)
            if "cold" in options.only:
                measure_cold_process(shape, database, edges)
        if "growth" in options.only:
            measure_growth(options.data or folder, options.edges)


if __name__ == "__main__":
    main()
