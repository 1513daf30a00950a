"""Replay labelled ratings, and count the alerts of rings and of a core. Time rings and `select`."""

import argparse
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import bicore_db
from benchmarks.common import THREADS, median, parquet, report, timed, workspace
from bicore_db import Graph, analysis, scheduler

WATCHED = (3, 3)
NAMED_ACCOUNTS = """SELECT vertex FROM ring_members JOIN ring_events USING (ring)
    WHERE side = 'upper' AND event != 'ended' AND version = ?"""


def read_ratings(path: Path) -> pd.DataFrame:
    """Return any file of timed edges in the order of time."""
    with bicore_db.connect() as graph:
        graph.load(path, duplicates="latest")
        return graph.sql("FROM edges ORDER BY time, upper, lower").df()


def replay(name: str, ratings: pd.DataFrame, labels: pd.Series, steps: int, history: float) -> None:
    """Load the oldest share of the ratings. Drain the rest in steps, with a refresh after each."""
    known, named = int(history * len(ratings)), set()
    with bicore_db.connect(threads=THREADS) as graph:
        graph.load(ratings[:known])
        graph.materialize("rings")
        start = graph.version
        for step in np.array_split(np.arange(known, len(ratings)), steps):
            rows = [ratings[column].iloc[step].tolist() for column in ratings]
            graph.sql(
                "INSERT INTO inbox SELECT 'insert', unnest(?), unnest(?), unnest(?), unnest(?)",
                rows,
            )
            scheduler.drain(graph, watch=[WATCHED])
            graph.refresh()
            named.update(
                vertex for (vertex,) in graph.sql(NAMED_ACCOUNTS, [graph.version]).fetchall()
            )
        query = (
            "SELECT event, count(*) FROM ring_events WHERE version > ? GROUP BY ALL ORDER BY ALL"
        )
        events = dict(graph.sql(query, [start]).fetchall())
        entered = graph.sql("SELECT vertex FROM events WHERE side = 'upper' AND event = 'entered'")
        entered = [int(vertex) for (vertex,) in entered.fetchall()]

    def describe(accounts: set[int]) -> str:
        found = labels[labels.index.isin(accounts)]
        return f"{len(accounts)} accounts: {(found < 0).sum()} fraud, {(found > 0).sum()} benign"

    alerts = events.get("appeared", 0) + events.get("grew", 0)
    report(name, "rings that appeared or grew", alerts, "", detail=f"{describe(named)}; {events}")
    report(
        name,
        f"accounts that entered the {WATCHED}-core",
        len(entered),
        "",
        detail=describe(set(entered)),
    )


def drains_during_refresh(graph: Graph) -> list[float]:
    timed_drain(graph, 0)  # With no change, a refresh would compute nothing.
    times = []
    with ThreadPoolExecutor(1) as pool:
        refresh = pool.submit(scheduler.refresh, graph)
        while not refresh.done():
            times.append(timed_drain(graph, len(times)))
            time.sleep(0.05)
        refresh.result()
    return times


def timed_drain(graph: Graph, number: int) -> float:
    graph.sql("INSERT INTO inbox (op, upper, lower) VALUES ('add', ?, 0)", [number])
    return timed(scheduler.drain, graph)


def measure_cost(source: Path, folder: Path) -> None:
    """The edges get random times in one year, so that a tenth of it holds a tenth of them."""
    edges, timed_source = pd.read_parquet(source), folder / "timed.parquet"
    seconds = np.random.default_rng(0).integers(360 * 86_400, size=len(edges))
    start = np.datetime64("2024-01-01", "s")
    edges.assign(time=start + seconds).to_parquet(timed_source)
    del edges
    with bicore_db.connect(folder / "cost.duckdb", threads=THREADS) as graph:
        load = median(lambda: graph.load(timed_source, replace=True), 3)
        select = median(lambda: graph.select(until=start + 36 * 86_400).close(), 3)
        detail = f"{select:.2f} s against {load:.2f} s"
        report("amazon", "select of a tenth ÷ load", select / load, most=1 / 3, detail=detail)

        graph.materialize("rings")
        idle = np.median([timed_drain(graph, number) for number in range(9)])
        turns = []
        for number in range(3):
            timed_drain(graph, number)
            turns.append((timed(graph.refresh), timed(analysis.rings, graph)))
        refresh, call = np.median(turns, axis=0)
        detail = f"{refresh:.2f} s against {call:.2f} s"
        report("amazon", "refresh of rings ÷ one call", refresh / call, most=1.2, detail=detail)
        times = drains_during_refresh(graph)
        detail = f"median {np.median(times):.3f} s of {len(times)}; {idle:.3f} s with no refresh"
        report("amazon", "the slowest drain during a refresh", max(times), "s", detail=detail)


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument(
        "--replay",
        type=Path,
        nargs=2,
        metavar=("RATINGS", "LABELS"),
        help="timed edges, and lines of an account and -1 for fraud or 1 for benign",
    )
    arguments.add_argument("--honest", type=Path, help="timed edges with no known fraud")
    arguments.add_argument("--cost", action="store_true", help="time rings and select on amazon")
    arguments.add_argument("--steps", type=int, default=50, help="the refreshes in a replay")
    arguments.add_argument("--data", type=Path, help="keep the generated Parquet files here")
    options = arguments.parse_args()
    if options.replay:
        labels = pd.read_csv(options.replay[1], header=None, index_col=0)[1]
        replay("labelled", read_ratings(options.replay[0]), labels, options.steps, history=0)
    if options.honest:
        replay("honest", read_ratings(options.honest), pd.Series(dtype=int), options.steps, 0.5)
    if options.cost:
        with workspace() as folder:
            measure_cost(parquet(options.data or folder, "amazon"), folder)


if __name__ == "__main__":
    main()
