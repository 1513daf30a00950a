"""Time everyone's rankings on awkward graphs: many users on few items, a bot, and a huge `top`."""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np

import bicore_db
from benchmarks import shapes
from benchmarks.common import THREADS, cpu_seconds, report
from bicore_db import Graph, analysis


def by_turns(*actions: Callable[[], object], runs: int = 3) -> list[float]:
    """Return each action's median processor time, over all threads. They take turns."""
    seconds = [list(map(cpu_seconds, actions)) for _ in range(runs)]
    return np.median(seconds, axis=0).tolist()


def compare(shape: str, measure: str, most: float, *actions: Callable, runs: int = 3) -> None:
    first, second = by_turns(*actions, runs=runs)
    report(
        shape, measure, first / second, most=most, detail=f"{first:.3g} s against {second:.3g} s"
    )


def loaded(edges: tuple[np.ndarray, ...]) -> Graph:
    graph = bicore_db.connect(threads=THREADS)
    graph.load(edges)
    return graph


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--scale", type=float, default=1, help="multiply the graphs' sizes")
    scale = arguments.parse_args().scale
    calls = {
        "similar_all": partial(analysis.similar_all, side="upper"),
        "recommend_all": analysis.recommend_all,
    }
    pairs = np.arange(int(400_000 * scale))  # Each user has two items, and shares one of them.
    with loaded((pairs // 2, (pairs + 1) // 2 + pairs // 4)) as graph:
        for name, call in calls.items():
            huge, usual = (partial(call, graph, top=top) for top in (10**9, 10))
            compare("pairs", f"{name}, top=10**9 ÷ top=10", 3, huge, usual)
    edges = shapes.make("github", 0.25 * scale)[:2]
    with loaded(shapes.with_bot(*edges)) as with_bot, loaded(edges) as without:
        both = (partial(analysis.recommend_all, graph) for graph in (with_bot, without))
        compare("github", "recommend_all with a bot ÷ without", 1.3, *both)
    size = int(100_000 * scale)
    with loaded(shapes.lopsided(10 * size)) as large, loaded(shapes.lopsided(size)) as small:
        for (name, call), runs in zip(calls.items(), (3, 1), strict=True):
            both = (partial(call, graph) for graph in (large, small))
            compare("lopsided", f"{name}, {10 * size:,} edges ÷ {size:,}", 20, *both, runs=runs)


if __name__ == "__main__":
    main()
