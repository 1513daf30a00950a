"""The main job: build, load, search and start-up."""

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
from benchmarks.peers import build, ends, members

COMMAND = [sys.executable, "-m", "bicore_db"]


def command(*arguments: object, **options: object) -> None:
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    subprocess.run([*COMMAND, *map(str, arguments)], check=True, **quiet, **options)


def copy_into_duckdb(source: Path, database: Path) -> None:
    database.unlink(missing_ok=True)
    with duckdb.connect(database, config={"threads": THREADS}) as connection:
        connection.execute("CREATE TABLE edges AS FROM read_parquet(?)", [str(source)])


def storing(shape: str, source: Path, database: Path, reference: str | None) -> None:
    upper, lower = ends(source)
    built = median(partial(build, upper, lower, THREADS), 3)
    report(shape, "index build from arrays", built, "s")
    if reference:
        sys.path.insert(0, str(Path(reference).parent))
        other = partial(runpy.run_path(reference)["build"], upper, lower, THREADS)
        report(shape, "the reference build over ours", median(other, 3) / built, least=1)
    copied = median(partial(copy_into_duckdb, source, database), 3)
    loads = sorted((measured_load(source, database) for _ in range(3)), key=lambda r: r["seconds"])
    load, limit = loads[1], 2.5 * (built + copied) + 0.3
    report(shape, "load", load["seconds"], "s", most=limit, detail=f"DuckDB's copy {copied:.2f} s")
    report(shape, "database file", load["file"] / load["edges"], "B/edge", most=12)
    report(shape, "peak memory of load", max(r["memory"] for r in loads) / 1e9, "GB", most=1.5)


def searching(shape: str, database: Path) -> None:
    rng = np.random.default_rng(0)
    with bicore_db.connect(database, read_only=True, threads=THREADS) as graph:
        depth = graph.degeneracy
        for share in (0.1, 0.7):
            tau = round(share * depth)
            queries = members(graph, tau, rng, 100)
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
        again = np.median([timed(search, **query) for query in queries])
        detail = f"{1e6 * again:.0f} µs against {1e3 * peel:.1f} ms"
        report(
            shape, "repeat significant_community over peel", peel / again, least=30, detail=detail
        )
    flags = [word for key, value in queries[0].items() for word in (f"--{key}", value)]
    whole = median(partial(command, "search", database, *flags), 3)
    report(shape, "bicore-db search at 0.7δ, whole process", whole, "s", most=2.5)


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
            storing(shape, source, database, options.reference)
            searching(shape, database)
        report("", "bicore-db --help", median(partial(command, "--help")), "s", most=0.3)
        fresh = os.environ | {"NUMBA_CACHE_DIR": str(folder / "kernels")}
        first, second = (timed(command, "demo", env=fresh) for _ in range(2))
        report("", "first compile of the main job", first - second, "s", most=20)


if __name__ == "__main__":
    main()
