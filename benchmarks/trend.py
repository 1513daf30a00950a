"""Measure what the trend gains, by `evaluate` on logs that have times, and what it costs."""

import time
from functools import partial

import numpy as np
import pandas as pd

import bicore_db
from benchmarks.awkward import compare
from benchmarks.common import THREADS, parquet, parser, report, workspace
from bicore_db import Graph, analysis

SCALES = {"github": 0.25, "amazon": 0.1}
QUESTIONS, YEAR = 500, 365 * 86_400


def gain(path: str) -> None:
    started = time.perf_counter()
    rows = analysis.evaluate(path, missing="skip").fetchall()
    report("log", f"evaluate {path}", time.perf_counter() - started, "s", most=30)
    for method, ndcg, recall, coverage, users in rows:
        detail = f"recall {recall:.3f}, coverage {coverage:.3f}, {users} users"
        report("log", f"nDCG@10, {method}", ndcg, "", detail=detail)


def one_user(shape: str, graph: Graph, edges: pd.DataFrame, with_changes: bool) -> None:
    """Ask both ways for each user, in alternating order. Means include the trend's rebuilds."""
    rng, seconds = np.random.default_rng(0), np.zeros(2)
    for turn, user in enumerate(rng.choice(edges.upper.unique(), QUESTIONS).tolist()):
        analysis.recommend(graph, upper=user)
        for trend in (turn % 2, 1 - turn % 2):
            if with_changes:
                when = edges.time.max() + pd.Timedelta(minutes=turn)
                graph.insert(int(rng.choice(edges.upper)), int(rng.choice(edges.lower)), 3, when)
            started = time.thread_time()
            analysis.recommend(graph, upper=user, trend=bool(trend))
            seconds[trend] += time.thread_time() - started
    measure = f"recommend {'after a change' if with_changes else 'when warm'}, trend ÷ none"
    detail = "{1:.2f} ms against {0:.2f} ms".format(*(1e3 * seconds / QUESTIONS))
    report(shape, measure, seconds[1] / seconds[0], most=1.2, detail=detail)


def main() -> None:
    arguments = parser(__doc__, tuple(SCALES))
    arguments.add_argument("--log", action="append", default=[], help="a file with times")
    options = arguments.parse_args()
    for path in options.log:
        gain(path)
    with workspace() as folder, bicore_db.connect(threads=THREADS) as graph:
        for shape in options.shapes:
            edges = pd.read_parquet(parquet(options.data or folder, shape, SCALES.get(shape, 1)))
            seconds = np.random.default_rng(0).integers(50 * YEAR, 51 * YEAR, len(edges))
            edges["time"] = pd.to_datetime(seconds, unit="s")
            graph.load(edges, replace=True)
            for with_changes in (False, True):
                one_user(shape, graph, edges, with_changes)
            # A sample of the users makes more runs affordable, and overstates the trend's share.
            call = partial(analysis.recommend_all, graph, upper=edges.upper.unique()[::8])
            both = (partial(call, trend=trend) for trend in (True, False))
            compare(shape, "recommend_all, trend ÷ none", 1.2, *both, runs=5)


if __name__ == "__main__":
    main()
