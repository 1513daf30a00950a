"""Time `recommend_all`, `similar_all` and `refresh`, beside the `implicit` package."""

import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from implicit.nearest_neighbours import CosineRecommender

import bicore_db
from benchmarks.common import THREADS, median, parquet, report, timed, workspace
from benchmarks.recommend import TOP, als, as_matrix, numbered, real_data, real_data_parser
from bicore_db import Graph, analysis

SCALES = {"github": 1, "ratings": 0.2, "amazon": 0.1}
CHANGES = 100


def beside_als(name: str, graph: Graph, edges: pd.DataFrame) -> float:
    matrix = as_matrix(edges)
    ours = median(lambda: analysis.recommend_all(graph, top=TOP).to_arrow_table(), runs=3)
    theirs = timed(als, matrix)
    if theirs < 5:
        theirs = median(lambda: als(matrix), runs=3)
    detail = f"{ours:.2f} s against {theirs:.2f} s"
    report(name, "recommend_all's time ÷ ALS's", ours / theirs, most=1.5, detail=detail)
    return ours / theirs


def beside_cosine(name: str, graph: Graph, edges: pd.DataFrame) -> None:
    """The package's `fit` finds each item's nearest, of which the first is the item itself."""
    matrix = as_matrix(edges.assign(weight=1)).astype(float)
    model = CosineRecommender(K=TOP + 1, num_threads=THREADS)
    with warnings.catch_warnings(action="ignore"):
        theirs = median(lambda: model.fit(matrix, show_progress=False))
    ours = median(lambda: analysis.similar_all(graph, top=TOP).to_arrow_table())
    detail = f"{ours:.3f} s against {theirs:.3f} s"
    report(name, "similar_all's time ÷ CosineRecommender's", ours / theirs, most=1.5, detail=detail)


def refreshing(name: str, edges: pd.DataFrame, folder: Path) -> None:
    """Half the changes remove an edge, and half insert one."""
    rng = np.random.default_rng(0)
    with bicore_db.connect(folder / "refresh.duckdb", threads=THREADS) as graph:
        graph.load(edges)
        for kind in ("recommendations", "similar_lower"):
            graph.materialize(kind, top=TOP)
            times = []
            for _ in range(5):
                some, others = (edges.sample(CHANGES // 2, random_state=rng) for _ in range(2))
                removals = [("remove", *edge) for edge in zip(some.upper, some.lower, strict=True)]
                graph.apply([*removals, *zip(others.upper, some.lower, others.weight, strict=True)])
                times.append(timed(graph.refresh, full=False))
            partial, full = float(np.median(times)), timed(graph.refresh)
            detail = f"{partial:.3f} s against {full:.2f} s"
            report(
                name,
                f"partial refresh of {kind} ÷ a full one",
                partial / full,
                most=0.05,
                detail=detail,
            )
            graph.dematerialize(kind)


def growth(users: int, with_hub: bool) -> None:
    """Every user has 10 random items, and the items are as many as the users."""
    seconds, peaks = [], []
    for count in (users, 10 * users):
        upper, lower = (
            np.arange(count).repeat(10),
            np.random.default_rng(0).integers(count, size=10 * count),
        )
        if with_hub:
            lower[::10] = count
        with bicore_db.connect(threads=THREADS) as graph:
            graph.load((upper, lower))
            seconds.append(median(lambda: analysis.recommend_all(graph, top=TOP), runs=1))
            tracemalloc.start()
            analysis.recommend_all(graph, top=TOP)
            peaks.append(tracemalloc.get_traced_memory()[1] / count)
            tracemalloc.stop()
    name = "with hub" if with_hub else "uniform"
    report(
        name,
        f"time for 10 × {users:,} users ÷ that for {users:,}",
        seconds[1] / seconds[0],
        most=15,
    )
    report(
        name, "peak bytes a user, with the result", peaks[1], "B", detail=f"{peaks[0]:.0f} before"
    )


def main() -> None:
    options = real_data_parser(__doc__, tuple(SCALES)).parse_args()
    ratios = []
    with workspace() as folder, bicore_db.connect(threads=THREADS) as graph:
        for name, edges, _ in real_data(options):
            graph.load(edges, replace=True)
            ratios.append(beside_als(name, graph, edges))
        for name in options.shapes:
            edges = numbered(
                pd.read_parquet(parquet(options.data or folder, name, SCALES.get(name, 1)))
            )
            graph.load(edges, replace=True)
            ratios.append(beside_als(name, graph, edges))
            beside_cosine(name, graph, edges)
            if name == "amazon":
                refreshing(name, edges, folder)
    report("all", "geometric mean of the times ÷ ALS's", np.exp(np.mean(np.log(ratios))), most=1)
    for with_hub in (False, True):
        growth(10_000, with_hub)


if __name__ == "__main__":
    main()
