"""Time the build of the index, a load, the searches and the start of the command."""

import os
import runpy
import subprocess
import sys
from functools import partial
from pathlib import Path

import duckdb
import numpy as np

import bicore_db
from benchmarks.common import THREADS, median, parquet, parser, report, timed, workspace
from benchmarks.loading import measured_load
from benchmarks.peers import build_index, edge_ends, sample_queries

COMMAND = [sys.executable, "-m", "bicore_db"]


def run_command(*arguments: object, **options: object) -> None:
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    subprocess.run([*COMMAND, *map(str, arguments)], check=True, **quiet, **options)


def copy_into_duckdb(source: Path, database: Path) -> None:
    database.unlink(missing_ok=True)
    with duckdb.connect(database, config={"threads": THREADS}) as connection:
        connection.execute("CREATE TABLE edges AS FROM read_parquet(?)", [str(source)])


def measure_load(shape: str, source: Path, database: Path, reference: str | None) -> None:
    upper, lower = edge_ends(source)
    build_seconds = median(partial(build_index, upper, lower, THREADS), 3)
    report(shape, "index build from arrays", build_seconds, "s")
    if reference:
        sys.path.insert(0, str(Path(reference).parent))
        reference_build = partial(runpy.run_path(reference)["build"], upper, lower, THREADS)
        report(
            shape,
            "the reference build over ours",
            median(reference_build, 3) / build_seconds,
            least=1,
        )
    copy_seconds = median(partial(copy_into_duckdb, source, database), 3)
    loads = sorted((measured_load(source, database) for _ in range(3)), key=lambda r: r["seconds"])
    load, limit = loads[1], 2.5 * (build_seconds + copy_seconds) + 0.3
    report(
        shape,
        "load",
        load["seconds"],
        "s",
        most=limit,
        detail=f"DuckDB's copy {copy_seconds:.2f} s",
    )
    report(shape, "database file", load["file"] / load["edges"], "B/edge", most=12)
    report(shape, "peak memory of load", max(r["memory"] for r in loads) / 1e9, "GB", most=1.5)


def measure_searches(shape: str, database: Path) -> None:
    rng = np.random.default_rng(0)
    with bicore_db.connect(database, read_only=True, threads=THREADS) as graph:
        degeneracy = graph.degeneracy
        for share in (0.1, 0.7):
            tau = round(share * degeneracy)
            queries = sample_queries(graph, tau, rng, 100)
            for query in queries[:3]:
                graph.community(**query)
            seconds = np.mean([timed(graph.community, **query) for query in queries])
            edges = np.mean([len(graph.community(**query)) for query in queries])
            measure, detail = f"warm community at {share}δ", f"{edges:,.0f} edges"
            report(
                shape,
                measure,
                1e9 * seconds / edges,
                "ns/edge",
                most=15 + 50e3 / edges,
                detail=detail,
            )
        search = graph.significant_community
        peel = np.median([timed(search, **query, method="peel") for query in queries])
        for query in queries[:2]:
            search(**query)
        repeat = np.median([timed(search, **query) for query in queries])
        detail = f"{1e6 * repeat:.0f} µs against {1e3 * peel:.1f} ms"
        report(
            shape, "repeat significant_community over peel", peel / repeat, least=30, detail=detail
        )
    flags = [word for key, value in queries[0].items() for word in (f"--{key}", value)]
    process_seconds = median(partial(run_command, "search", database, *flags), 3)
    report(shape, "bicore-db search at 0.7δ, whole process", process_seconds, "s", most=2.5)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--reference", help="a file whose build(upper, lower, threads) to beat")
    options = arguments.parse_args()
    with workspace() as folder:
        for shape in options.shapes:
            source, database = (
                parquet(options.data or folder, shape),
                folder / f"{Path(shape).name}.duckdb",
            )
            measure_load(shape, source, database, options.reference)
            measure_searches(shape, database)
        report("", "bicore-db --help", median(partial(run_command, "--help")), "s", most=0.3)
        fresh = os.environ | {"NUMBA_CACHE_DIR": str(folder / "kernels")}
        first, second = (timed(run_command, "demo", env=fresh) for _ in range(2))
        report("", "first compile for a load and a search", first - second, "s", most=20)


if __name__ == "__main__":
    main()
