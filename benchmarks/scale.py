"""Measure large loads, and the overhead of a cluster. The part `largest` needs 12 GB."""

from functools import partial
from pathlib import Path

from benchmarks.common import THREADS, median, parquet, parser, report, workspace
from benchmarks.loading import measured_load
from benchmarks.peers import build_index, edge_ends


def measure_growth(data: Path, folder: Path) -> None:
    small, large = (
        sorted(
            (measured_load(parquet(data, "github", scale), folder / "g.duckdb") for _ in range(3)),
            key=lambda run: run["seconds"],
        )[1]
        for scale in (1, 10)
    )
    time, cores, memory = (large[key] / small[key] for key in ("seconds", "core_sizes", "memory"))
    detail = f"time {time:.1f}×, cores {cores:.1f}×"
    report(
        "github",
        "load at 10× the edges: time's growth over the cores'",
        time / cores,
        most=1.5,
        detail=detail,
    )
    report("github", "load at 10× the edges: memory", memory, most=12)


def measure_large(shape: str, scale: int, data: Path, folder: Path) -> None:
    run = measured_load(parquet(data, shape, scale), folder / "g.duckdb")
    detail = (
        f"{run['edges']:,} edges, {run['upper'] + run['lower']:,} vertices, δ {run['degeneracy']}"
    )
    report(shape, "load", run["seconds"], "s", detail=detail)
    report(shape, "peak memory", run["memory"] / run["edges"], "B/edge", most=100)
    report(shape, "database file", run["file"] / run["edges"], "B/edge", most=12)


def measure_cluster(data: Path, folder: Path) -> None:
    import distributed

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=THREADS, **options) as local,
        local.get_client() as client,
    ):
        for shape in ("amazon", "ratings"):
            run = partial(build_index, *edge_ends(parquet(data, shape)), THREADS)
            threads, workers = median(run, 3), median(partial(run, client), 3)
            detail = f"{workers:.2f} s against {threads:.2f} s"
            report(
                shape, "build on 2 Dask workers over 2 threads", workers / threads, detail=detail
            )


PARTS = {
    "growth": measure_growth,
    "movielens": partial(measure_large, "movielens", 1),
    "largest": partial(measure_large, "amazon", 20),
    "cluster": measure_cluster,
}

if __name__ == "__main__":
    arguments = parser(__doc__, tuple(PARTS)).parse_args()
    with workspace() as scratch:
        for part in arguments.shapes:
            PARTS[part](arguments.data or scratch, scratch)
