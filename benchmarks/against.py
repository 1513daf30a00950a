"""Time start-up, loads, queries and changes beside another checkout, such as the last release.

The two take turns, in processes of their own. Each figure is the other's time divided by ours.
"""

import argparse
import json
import os
import subprocess
import sys
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.common import THREADS, parquet, report, timed, workspace

HERE = Path(__file__).resolve().parents[1]
Times = dict[str, float]


def run(checkout: Path, folder: Path, *arguments: object, **environment: str) -> str:
    """Run Python with a checkout's package. Its bytecode is cached, as after an install."""
    settings = os.environ | {"PYTHONPYCACHEPREFIX": str(folder / "bytecode")} | environment
    settings |= {"PYTHONPATH": os.pathsep.join(map(str, (checkout, HERE)))}
    settings.pop("PYTHONDONTWRITEBYTECODE", None)
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, env=settings, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    return done.stdout


def tour(checkout: Path, folder: Path, ratings: Path) -> Times:
    """Run five commands with no cached kernels, and then three of them again."""
    with workspace() as scratch:
        database = scratch / "films.duckdb"

        def command(*words: object) -> float:
            cache = str(scratch / "kernels")
            return timed(run, checkout, folder, "-m", "bicore_db", *words, NUMBA_CACHE_DIR=cache)

        search = "search", database, "--upper", 505, "--size", 20
        commands = [("load", database, ratings), search, ("recommend", database, "--upper", 505)]
        commands += [("rings", database), ("stats", database)]
        times = {"first " + words[0]: command(*words) for words in commands}
        times["a first tour, in all"] = sum(times.values())
        for words in (search, ("stats", database), ("--help",)):
            times[f"warm {words[0]}"] = float(np.median([command(*words) for _ in range(5)]))
    return times


def library_calls(source: str, singles: int, batches: int) -> Times:
    """Time calls on a file. Changes remove random edges, and then put them back."""
    import pandas as pd

    import bicore_db
    from bicore_db import analysis

    edges = pd.read_parquet(source)
    sample = list(edges.sample(singles + 100 * batches + 3, random_state=0).itertuples(False, None))
    times: Times = {}

    def mean_change(size: int, count: int) -> float:
        groups = [[sample.pop() for _ in range(size)] for _ in range(count)]
        changes = [[(op, *edge) for edge in each] for op in ("remove", "insert") for each in groups]
        return float(np.mean([timed(graph.apply, change) for change in changes]))

    def median_query(call: Callable[..., object], **options: object) -> float:
        return float(np.median([timed(call, upper=user, **options) for user in users]))

    with workspace() as folder, bicore_db.connect(folder / "g.duckdb", threads=THREADS) as graph:
        times["load"] = min(timed(graph.load, source, replace=True) for _ in range(3))
        pair = dict.fromkeys(("alpha", "beta"), round(0.7 * graph.degeneracy))
        users = np.random.default_rng(0).choice(graph.core(**pair).upper, 100).tolist()
        times["community"] = median_query(graph.community, **pair)
        times["significant community"] = median_query(graph.significant_community, **pair)
        times["closest community"] = median_query(graph.significant_community, size=30)
        times["recommend"] = median_query(lambda upper: analysis.recommend(graph, upper=upper))
        mean_change(1, 3)  # The first changes load kernels, and prepare for local repair.
        times["one change"] = mean_change(1, singles)
        times["a batch of 100 changes"] = mean_change(100, batches)
        times["rebuild"] = timed(graph.rebuild)
    return times


def in_process(checkout: Path, folder: Path, *arguments: object) -> Times:
    program = f"import runpy; runpy.run_path({__file__!r})['print_calls'](*{arguments!r})"
    return json.loads(run(checkout, folder, "-Pc", program))


def print_calls(*arguments: object) -> None:
    print(json.dumps(library_calls(*arguments)))


def compare(name: str, other: Path, turns: int, measure: Callable[[Path], Times]) -> None:
    samples = defaultdict(list)
    for checkout in (other, HERE) * turns:
        for label, seconds in measure(checkout).items():
            samples[label].append(seconds)
    for label, seconds in samples.items():
        theirs, ours = np.median(seconds[::2]), np.median(seconds[1::2])
        report(name, label, theirs / ours, detail=f"{1e3 * ours:.4g} ms against {1e3 * theirs:.4g}")


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("checkout", type=Path, help="the folder of the other checkout")
    arguments.add_argument("--movielens", type=Path, help="a folder with GroupLens' ratings.csv")
    arguments.add_argument("--shapes", nargs="*", default=["github", "ratings"])
    arguments.add_argument("--turns", type=int, default=3)
    arguments.add_argument("--data", type=Path, help="keep the generated Parquet files here")
    options = arguments.parse_args()
    other = options.checkout.resolve()
    with workspace() as folder:
        if options.movielens:
            for checkout in (other, HERE):
                run(checkout, folder, "-m", "bicore_db", "demo")  # This writes the bytecode.
            ratings = options.movielens.resolve() / "ratings.csv"
            compare("movielens", other, options.turns, lambda each: tour(each, folder, ratings))
        for shape in options.shapes:
            source = parquet(options.data or folder, shape, 0.4 if shape == "ratings" else 1)
            call = str(source.resolve()), 100, 5
            compare(shape, other, options.turns, lambda each, c=call: in_process(each, folder, *c))


if __name__ == "__main__":
    main()
