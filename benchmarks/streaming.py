"""Stream changes through a spool into a running `bicore-db run`.

    python -m benchmarks.streaming [SHAPE ...]

Producers, the runner and the reader are processes of their own. A third of the changes insert an
edge between ends drawn by degree, a third remove an edge, and a third add to an edge's weight.
"""

import multiprocessing
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import duckdb
import numpy as np
import psutil

import bicore_db
from benchmarks.common import THREADS, parquet, parser, report, workspace
from bicore_db.scheduler import compact
from bicore_db.scheduler.spool import claimed_files, files_in
from bicore_db.storage.opening import open_file

FLOOD, FLOOD_RATE, FLOOD_FILE, PRODUCERS = 1_000_000, 12_500, 250, 2
TRICKLE, TRICKLE_RATE = 8_000, 200  # one change a file
JOBS = f"""
database = "graph.duckdb"
threads = {THREADS}
job = [{{task = "drain", spool = "incoming", every = "1s"}}]
"""


def random_changes(edges: Path, count: int, seed: int) -> np.ndarray:
    """Return random changes, as rows of op, upper and lower."""
    upper, lower = duckdb.read_parquet(str(edges)).select("upper, lower").fetchnumpy().values()
    rng = np.random.default_rng(seed)
    op, (edge, other) = rng.integers(3, size=count), rng.integers(len(upper), size=(2, count))
    return np.column_stack((op, upper[edge], lower[np.where(op == 0, other, edge)]))


def produce(spool: Path, changes: np.ndarray, per_file: int, rate: float) -> list[float]:
    """Send at a steady rate. Return the time at which each call to `send` began."""
    target, start, times = bicore_db.Spool(spool), time.time(), []
    for first in range(0, len(changes), per_file):
        rows = changes[first : first + per_file].tolist()
        batch = [(("insert", "remove", "add")[op], u, v, 1.0) for op, u, v in rows]
        time.sleep(max(start + first / rate - time.time(), 0))
        times.append(time.time())
        target.send(batch)
    return times


def visible_changes(folder: Path) -> int:
    """Count the changes that a reader sees. A drain commits its counts with its changes."""
    with open_file(folder / "graph.duckdb", True, 600) as reader:
        query = "SELECT sum(inserted + removed + reweighted + ignored) FROM bicore.job_runs"
        return reader.sql(query).fetchall()[0][0] or 0


@contextmanager
def warm_runner(folder: Path, changes: np.ndarray) -> Iterator[psutil.Process]:
    (folder / "jobs.toml").write_text(JOBS)
    command = [sys.executable, "-c", "from bicore_db.cli import main; main()", "run", "jobs.toml"]
    with (
        open(folder / "runner.log", "w") as log,
        subprocess.Popen(command, cwd=folder, stderr=log) as runner,
    ):
        try:
            for part in np.array_split(changes, 4):
                before = visible_changes(folder)
                produce(folder / "incoming", part, len(part), 1)
                while visible_changes(folder) == before:
                    assert runner.poll() is None, (folder / "runner.log").read_text()
                    time.sleep(0.5)
            yield psutil.Process(runner.pid)
        finally:
            runner.terminate()


def measure_delay(shape: str, folder: Path, pool: ProcessPoolExecutor, changes: np.ndarray) -> None:
    before, polls = visible_changes(folder), [(0.0, 0)]
    sending = pool.submit(produce, folder / "incoming", changes, 1, TRICKLE_RATE)
    while polls[-1][1] < len(changes):
        time.sleep(0.1)
        count = visible_changes(folder) - before
        polls.append((time.time(), count))
    times, counts = np.array(polls).T
    sent = np.array(sending.result())
    waits = times[counts.searchsorted(np.arange(len(changes)), "right")] - sent
    detail = f"median {np.median(waits):.2f} s, at {len(sent) / np.ptp(sent):.0f} files a second"
    report(shape, "From send to visible, p99", np.quantile(waits, 0.99), "s", most=3, detail=detail)


def measure_throughput(
    shape: str, folder: Path, pool: ProcessPoolExecutor, changes: np.ndarray, runner: psutil.Process
) -> None:
    spool, before, samples = folder / "incoming", visible_changes(folder), []
    sending = [
        pool.submit(produce, spool, part, FLOOD_FILE, FLOOD_RATE / PRODUCERS)
        for part in np.array_split(changes, PRODUCERS)
    ]
    while not all(producer.done() for producer in sending):
        time.sleep(0.25)
        files = len(files_in(spool)) + len(claimed_files(spool))
        samples.append((files * FLOOD_FILE, runner.memory_info().rss / 2**20))
    while visible_changes(folder) < before + len(changes):
        time.sleep(0.25)
    rate = len(changes) / (time.time() - min(producer.result()[0] for producer in sending))
    quarters = np.array_split(np.array(samples), 4)
    backlog = [quarter[:, 0].max() for quarter in quarters]
    memory = [np.median(quarter[:, 1]) for quarter in quarters]

    def by_quarter(values: list[float], unit: str) -> str:
        return f"{', '.join(f'{value:,.0f}' for value in values)} {unit} by quarter"

    detail = f"{FLOOD_RATE:,} offered, {FLOOD_FILE} a file"
    report(shape, "Sustained through the spool", rate, "a s", least=10_000, detail=detail)
    for measure, values, unit in (("Peak backlog", backlog, "changes"), ("Memory", memory, "MiB")):
        growth = values[3] / values[1]
        report(shape, f"{measure}, last quarter ÷ second", growth, detail=by_quarter(values, unit))


def measure_file_size(shape: str, folder: Path) -> None:
    """Compare the file's size with that of a fresh load of the same edges and times."""
    path, fresh = folder / "graph.duckdb", folder / "fresh.duckdb"
    grown = path.stat().st_size
    with bicore_db.connect(path, threads=THREADS) as graph:
        compact(graph)
        with bicore_db.connect(fresh, threads=THREADS) as other:
            other.load(graph.sql("FROM edges"))
        assert graph.verify().ok
    now, least = path.stat().st_size, fresh.stat().st_size
    detail = f"{grown / 1e6:.1f} MB before, {now / 1e6:.1f} after, {least / 1e6:.1f} fresh"
    report(shape, "File after compact ÷ a fresh load", now / least, most=1.2, detail=detail)


def main() -> None:
    arguments = parser(__doc__, ("amazon",)).parse_args()
    for shape in arguments.shapes:
        spawn = multiprocessing.get_context("spawn")
        with workspace() as folder, ProcessPoolExecutor(PRODUCERS, spawn) as pool:
            edges = parquet(arguments.data or folder, shape)
            with bicore_db.connect(folder / "graph.duckdb", threads=THREADS) as graph:
                graph.load(edges)
            with warm_runner(folder, random_changes(edges, 800, 1)) as runner:
                measure_delay(shape, folder, pool, random_changes(edges, TRICKLE, 2))
                measure_throughput(shape, folder, pool, random_changes(edges, FLOOD, 3), runner)
            measure_file_size(shape, folder)


if __name__ == "__main__":
    main()
