"""Put the example service under a bounded load of reads and writes, on loopback."""

import http.client
import json
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

import bicore_db
from benchmarks.common import parquet, parser, report, workspace
from bicore_db import scheduler

JOBS = Path(__file__).resolve().parents[1] / "jobs"
CLIENTS, REQUESTS, EVENTS_PER_POST = 4, 1500, 10


@contextmanager
def serving(folder: Path) -> Iterator[int]:
    """Run the service in a folder, and yield its port. Requests queue until it has started."""
    for name in ("service.py", "service.toml"):
        shutil.copy(JOBS / name, folder)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        command = [sys.executable, "-m", "uvicorn", "service:app", "--log-level", "warning"]
        command += ["--fd", str(listener.fileno()), "--timeout-keep-alive", "600"]
        server = subprocess.Popen(command, cwd=folder, pass_fds=[listener.fileno()])
        port = listener.getsockname()[1]
    with server:
        try:
            yield port
        finally:
            server.terminate()


def client_of(port: int) -> closing[http.client.HTTPConnection]:
    return closing(http.client.HTTPConnection("127.0.0.1", port, timeout=600))


def request(
    client: http.client.HTTPConnection, path: str, events: object = None
) -> tuple[int, object]:
    """Get a path, or post events to it. Return the status and the answer."""
    if events is None:
        client.request("GET", path)
    else:
        client.request("POST", path, json.dumps(events), {"Content-Type": "application/json"})
    response = client.getresponse()
    return response.status, json.loads(response.read())


def run_client(port: int, edges: pd.DataFrame, seed: int, count: int) -> list[tuple[int, float]]:
    """Return each request's status and time. One in ten posts events, and the others read."""
    rng, results = np.random.default_rng(seed), []
    users, items = edges.upper.to_numpy(), edges.lower.to_numpy()
    with client_of(port) as client:
        for number in range(count):
            pairs = zip(
                *(rng.choice(ids, EVENTS_PER_POST).tolist() for ids in (users, items)), strict=True
            )
            events = [{"user": user, "item": item} for user, item in pairs]
            paths = f"/recommendations/{events[0]['user']}", f"/similar/{events[0]['item']}"
            call = (paths[number % 2],) if number % 10 else ("/events", events)
            started = time.perf_counter()
            results.append((request(client, *call)[0], time.perf_counter() - started))
    return results


def total_weight(graph: bicore_db.Graph) -> float:
    return graph.sql("SELECT sum(weight) FROM edges").fetchall()[0][0]


def measure(shape: str, source: Path, folder: Path) -> None:
    edges = pd.read_parquet(source)
    with bicore_db.connect(folder / "graph.duckdb") as graph:
        graph.load(source, replace=True)
        before = total_weight(graph)
    with serving(folder) as port, ThreadPoolExecutor(CLIENTS) as pool:
        warm_up = run_client(port, edges, CLIENTS, 300)
        started = time.perf_counter()
        parts = pool.map(lambda seed: run_client(port, edges, seed, REQUESTS), range(CLIENTS))
        statuses, times = np.array([result for part in parts for result in part]).T
        seconds = time.perf_counter() - started
    with bicore_db.connect(folder / "graph.duckdb") as graph:
        scheduler.drain(graph, folder / "incoming")  # These came after the service's last drain.
        applied = total_weight(graph) - before
    posts = np.count_nonzero(statuses == 202) + sum(status == 202 for status, _ in warm_up)
    report(shape, "requests a second", len(times) / seconds, "", detail=f"{len(times):,} in all")
    report(
        shape,
        "p99",
        1e3 * np.percentile(times, 99),
        "ms",
        detail=f"median {1e3 * np.median(times):.1f}",
    )
    report(shape, "errors", np.count_nonzero(statuses >= 300), "", most=0)
    sent = posts * EVENTS_PER_POST
    report(shape, "events lost or repeated", abs(sent - applied), "", most=0, detail=f"of {sent:,}")


def main() -> None:
    options = parser(__doc__, ("github",)).parse_args()
    for shape in options.shapes:
        with workspace() as folder:
            measure(shape, parquet(options.data or folder, shape), folder)


if __name__ == "__main__":
    main()
