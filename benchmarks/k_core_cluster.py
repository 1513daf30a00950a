"""Time `k_core` of a Dask frame on two workers that cannot hold it, and in one process.

The arguments are sizes in millions of edges, of graphs shaped like `amazon`. Making 100 million
edges needs 10 GB.
"""

import multiprocessing
import os
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import dask
import dask.dataframe as dd
import distributed
import numpy as np
import pandas as pd

import bicore_db
from benchmarks.common import THREADS, parquet, parser, peak_memory, report, workspace
from benchmarks.shapes import SHAPES
from bicore_db.util import progress

PAIR = {"alpha": 5, "beta": 5}
WORKER_BYTES = 10**9
ROW_GROUPS = 16  # row groups in a partition, which makes 2 million rows


def digest(frame: pd.DataFrame) -> np.ndarray:
    """Return the number of rows, and a checksum of their cells."""
    return np.array([len(frame), (frame.upper * frame.lower + frame.weight.astype(int)).sum()])


def warm_up() -> None:
    """Import the modules and load the kernels."""
    frame = pd.DataFrame({"upper": [1], "lower": [1]})
    with dask.config.set(scheduler="sync"):
        bicore_db.k_core(frame, **PAIR)
        bicore_db.k_core(dd.from_pandas(frame, 1), **PAIR)


def without_cluster(source: Path) -> dict[str, Any]:
    warm_up()
    started = time.perf_counter()
    frame = pd.read_parquet(source)
    kept = digest(bicore_db.k_core(frame, **PAIR))
    figures = {"seconds": time.perf_counter() - started, "memory": peak_memory(), "kept": kept}
    return figures | {"bytes": frame.memory_usage().sum()}


def as_client(source: Path, address: str) -> dict[str, Any]:
    def bytes_moved() -> int:
        return sum(
            client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values()
        )

    with distributed.Client(address) as client:
        client.run(warm_up)
        marks = []  # the bytes moved and the time before each round, and after the last
        progress.listeners.append(lambda _, *__: marks.append((bytes_moved(), time.perf_counter())))
        started = time.perf_counter()
        frame = dd.read_parquet(source, split_row_groups=ROW_GROUPS)
        core = bicore_db.k_core(frame, **PAIR)
        core_seconds = time.perf_counter() - started
        kept = sum(client.gather(client.compute([p.pipe(digest) for p in core.to_delayed()])))
        figures = {"seconds": time.perf_counter() - started, "memory": peak_memory(), "kept": kept}
        return figures | {
            "core_seconds": core_seconds,
            "moved": bytes_moved(),
            "rounds": np.diff(marks[1:], axis=0),
        }


def run_in_process(job: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
    """Run a job in a new process, so that the process's peak memory is the job's."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job, *arguments).result()


def measure(name: str, source: Path) -> dict[str, Any]:
    single = run_in_process(without_cluster, source)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(
            n_workers=THREADS, memory_limit=WORKER_BYTES, **options
        ) as cluster,
        cluster.get_client() as client,
    ):
        workers = client.run(os.getpid)
        run = run_in_process(as_client, source, cluster.scheduler_address)
        assert client.run(os.getpid) == workers, "a worker ran out of memory"
        peak = max(client.run(peak_memory).values())
    assert (run["kept"] == single["kept"]).all()
    report(name, "edges in the core", run["kept"][0], "")
    report(name, "the frame in pandas", single["bytes"] / 1e9, "GB")
    report(name, "one process: read and k_core", single["seconds"], "s")
    report(name, "one process: peak memory", single["memory"] / 1e9, "GB")
    detail = f"{run['core_seconds']:.1f} s until k_core returns"
    report(name, "two workers: read, k_core and every kept row", run["seconds"], "s", detail=detail)
    report(name, "a worker's peak memory", peak / 1e9, "GB", most=WORKER_BYTES / 1e9)
    report(name, "the client's peak memory", run["memory"] / 1e6, "MB")
    detail = ", ".join(f"{size / 1e6:.3g} MB in {took:.1f} s" for size, took in run["rounds"])
    report(name, "rounds", len(run["rounds"]), "", detail=detail)
    report(name, "moved between workers in all", run["moved"] / 1e6, "MB")
    return run


def main() -> None:
    options, runs = parser(__doc__, ("10", "100")).parse_args(), []
    with workspace() as folder:
        for millions in options.shapes:
            scale = float(millions) * 1e6 / SHAPES["amazon"][0]
            runs.append(measure(f"{millions} M", parquet(options.data or folder, "amazon", scale)))
    if options.shapes == ("10", "100"):
        seconds, memory = (runs[1][key] / runs[0][key] for key in ("seconds", "memory"))
        report("", "time at 10× the edges", seconds, most=15)
        report("", "the client's memory at 10× the edges", memory)


if __name__ == "__main__":
    main()
