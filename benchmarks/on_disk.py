"""Measure loads with `memory=`, each in a process of its own. It runs on Linux only.

The part `huge` takes 35 GB of disk. Memory and the disk's free space are sampled every 5 ms. The
memory does not include mapped files.
"""

import json
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import pandas as pd

import bicore_db
from benchmarks import shapes
from benchmarks.common import THREADS, parquet, parser, report, timed, workspace
from benchmarks.peers import sample_queries

PARTS = 53  # The files of the huge graph. Each is as large as `amazon`.


def time_call(database: str, call: str, keywords: str) -> None:
    options = json.loads(keywords)
    with bicore_db.connect(Path(database).with_suffix(".warm"), threads=THREADS) as graph:
        graph.load([(1, 2, 3.0)], replace=True)  # Load the kernels before timing.
    started = time.perf_counter()
    with bicore_db.connect(database, threads=THREADS) as graph:
        assert getattr(getattr(graph, call)(**options), "ok", True)
    print(time.perf_counter() - started)


def measure_call(database: Path, call: str, **keywords: Any) -> tuple[float, float, float]:
    """Make a call in a new process. Return its seconds, and its peak memory and disk in GB."""
    code = "import sys; from benchmarks.on_disk import time_call; time_call(*sys.argv[1:])"
    command = [sys.executable, "-c", code, database, call, json.dumps(keywords, default=str)]
    peak, free = 0, [shutil.disk_usage(database.parent).free]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
        while child.poll() is None:
            status = Path(f"/proc/{child.pid}/status").read_text().splitlines()
            private = (
                line for line in status if line.startswith(("RssAnon", "RssShmem", "VmSwap"))
            )
            peak = max(peak, 1024 * sum(int(line.split()[1]) for line in private))
            free.append(shutil.disk_usage(database.parent).free)
            time.sleep(0.005)
        assert child.returncode == 0
        return float(child.stdout.read().split()[-1]), peak / 1e9, (free[0] - min(free)) / 1e9


def show(name: str, call: str, run: tuple[float, ...], most: float | None) -> None:
    detail = f"{run[0]:.0f} s, {run[2]:.1f} GB of disk"
    report(name, f"{call}: peak memory", run[1], "GB", most=most, detail=detail)


def measure_large(data: Path, folder: Path) -> None:
    source, database = parquet(data, "amazon", 4), folder / "large.duckdb"
    turns = []
    for memory in (None, "1GB") * 3:
        database.unlink(missing_ok=True)
        turns.append(measure_call(database, "load", source=source, memory=memory))
    plain, bounded = np.median(turns[::2], axis=0), np.median(turns[1::2], axis=0)
    show("amazon×4", "plain load", plain, None)
    show("amazon×4", "load within 1GB", bounded, 1.5)
    report("amazon×4", "its time over a plain load's", bounded[0] / plain[0], most=3)
    for call in ("verify", "rebuild"):
        show("amazon×4", f"{call} within 1GB", measure_call(database, call, memory="1GB"), 1.5)


def core_of(files: list[Path], k: int) -> pd.DataFrame:
    """Find the (k,k)-core with no index. Dropping low degrees first lets the rest fit in memory."""
    sizes = shapes.SHAPES["amazon"][1:3]
    degree = {"upper": np.zeros(sizes[0] * PARTS, "i4"), "lower": np.zeros(sizes[1] * PARTS, "i4")}
    for rows in map(pd.read_parquet, files):
        for side, counts in degree.items():
            np.add.at(counts, rows[side].to_numpy(), np.int32(1))
    kept = [
        rows[(degree["upper"][rows.upper] >= k) & (degree["lower"][rows.lower] >= k)]
        for rows in map(pd.read_parquet, files)
    ]
    return bicore_db.k_core(pd.concat(kept, ignore_index=True), alpha=k, beta=k)


def measure_huge(data: Path, folder: Path) -> None:
    name, database = f"amazon×{PARTS}", folder / "huge.duckdb"
    files = [data / f"amazon-{number:02}-of-{PARTS}.parquet" for number in range(PARTS)]
    for number, file in enumerate(files):
        if not file.exists():
            rows = pd.DataFrame(shapes.make_part("amazon", PARTS, number))
            duckdb.from_df(rows).write_parquet(str(file))
    show(name, "load within 8GB", measure_call(database, "load", source=files, memory="8GB"), 10)
    with bicore_db.connect(database, threads=THREADS) as graph:
        sizes = graph.stats()
    report(name, "database file", database.stat().st_size / 1e9, "GB", detail=str(sizes))
    k, rng, seconds = sizes["degeneracy"] // 4, np.random.default_rng(0), []
    with bicore_db.connect(threads=THREADS) as core_graph:
        edges = core_graph.load(core_of(files, k)).edges
        for alpha, beta in ((k, k), (k, 2 * k), (2 * k, k), (3 * k, 3 * k)):
            for query in sample_queries(core_graph, max(alpha, beta), rng, 3):
                query |= {"alpha": alpha, "beta": beta}
                with bicore_db.connect(database, read_only=True, threads=THREADS) as graph:
                    seconds.append(timed(graph.significant_community, **query))
                    for call in ("community", "significant_community"):
                        ours, expected = (
                            getattr(each_graph, call)(**query).to_pandas()
                            for each_graph in (graph, core_graph)
                        )
                        assert len(ours) and sorted_edges(ours).equals(sorted_edges(expected))
    detail = f"{len(seconds)} equal those on the {edges:,} edges of the ({k},{k})-core"
    report(name, "cold significant_community, median", np.median(seconds), "s", detail=detail)


def sorted_edges(edges: pd.DataFrame) -> pd.DataFrame:
    return edges.sort_values(["upper", "lower"], ignore_index=True)


if __name__ == "__main__":
    arguments = parser(__doc__, ("large", "huge")).parse_args()
    with workspace() as scratch:
        for part in arguments.shapes:
            {"large": measure_large, "huge": measure_huge}[part](arguments.data or scratch, scratch)
