"""Time start-up, loads, queries and changes beside another checkout, such as the last release.

Each checkout has a process of its own, and the two take turns at every step, so that a busy host
slows both alike. Each figure is the other's total time divided by ours.
"""

import argparse
import json
import os
import subprocess
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import THREADS, parquet, report, timed, workspace

HERE = Path(__file__).resolve().parents[1]
# A step is a label and the action to time. A step without a label only warms up.
Steps = Iterator[tuple[str, Callable[[], object]]]
# Each has a label, a number of spool files, and the changes in each file.
DRAINS = [
    ("", 1, 5),
    *[("drain one small file", 1, 5)] * 10,
    *[("drain 10,000 changes", 50, 200)] * 2,
]


def commands(ratings: str, folder: Path) -> Steps:
    """Run five commands with no cached kernels, twice over, and then three of them warm."""

    def command(*words: object) -> Callable[[], object]:
        line = [sys.executable, "-Pm", "bicore_db", *map(str, words)]
        return partial(subprocess.run, line, check=True, capture_output=True)

    yield "", command("demo")  # This writes the bytecode.
    for tour in range(2):
        os.environ["NUMBA_CACHE_DIR"] = str(folder / f"kernels-{tour}")
        database = folder / f"{tour}.duckdb"
        search = "search", database, "--upper", 505, "--size", 20
        for words in (
            ("load", database, ratings),
            search,
            ("recommend", database, "--upper", 505),
            ("rings", database),
            ("stats", database),
        ):
            yield "a first tour of five commands", command(*words)
    for words in (search, ("stats", database), ("--help",)) * 10:
        yield f"warm {words[0]}", command(*words)


def write_at_once(graph: Any, groups: list[list[tuple]]) -> None:
    """On a thread for each group, remove its edges one by one, and put them back."""

    def write(group: list[tuple]) -> None:
        for op in ("remove", "insert"):
            for edge in group:
                graph.apply([(op, *edge)])

    with ThreadPoolExecutor(len(groups)) as pool:
        list(pool.map(write, groups))


def calls(source: str, folder: Path) -> Steps:
    """Load a file, query it, and remove random edges and put them back."""
    import duckdb
    import pandas as pd

    import bicore_db
    from bicore_db import analysis, io, scheduler

    edges = list(pd.read_parquet(source).sample(25_000, random_state=0).itertuples(False, None))

    def changes(label: str, size: int, count: int) -> Steps:
        groups = [[edges.pop() for _ in range(size)] for _ in range(count)]
        for op in ("remove", "insert"):
            for group in groups:
                yield label, partial(graph.apply, [(op, *edge) for edge in group])

    text, spool = folder / "edges.csv", bicore_db.Spool(folder / "spool")
    duckdb.read_parquet(source).write_csv(str(text))
    for turn in range(4):
        yield "read a CSV file" * bool(turn), partial(io.read, text)
    with bicore_db.connect(folder / "g.duckdb", threads=THREADS) as graph:
        for turn in range(5):
            yield "load" * bool(turn), partial(graph.load, source, replace=True)
        pair = dict.fromkeys(("alpha", "beta"), round(0.7 * graph.degeneracy))
        users = np.random.default_rng(0).choice(graph.core(**pair).upper, 10).tolist()
        for label, query in (
            ("community", partial(graph.community, **pair)),
            ("significant community", partial(graph.significant_community, **pair)),
            ("closest community", partial(graph.significant_community, size=30)),
            ("recommend", partial(analysis.recommend, graph)),
        ):
            for turn in range(21):
                yield f"{label} × 10" * bool(turn), lambda ask=query: [ask(upper=u) for u in users]
        yield from changes("", 1, 20)  # The first changes prepare each level for local repair.
        yield from changes("one change, committed", 1, 300)
        with graph.batch():
            yield from changes("one change inside a batch", 1, 100)
        yield from changes("100 changes, committed", 100, 10)
        for _ in range(2):
            groups = [[edges.pop() for _ in range(12)] for _ in range(8)]
            yield "192 changes from 8 threads", partial(write_at_once, graph, groups)
        for label, files, size in DRAINS:
            groups = [[edges.pop() for _ in range(size)] for _ in range(files)]
            for op in ("remove", "insert"):
                for group in groups:
                    spool.send([(op, *edge) for edge in group])
                yield label, partial(scheduler.drain, graph, spool.path)
        for _ in range(3):
            yield "rebuild", graph.rebuild


def take_steps(kind: str, source: str) -> None:
    """Take a step for each line of input, and print its label and its time."""
    with workspace() as folder:
        for label, action in {"commands": commands, "calls": calls}[kind](source, folder):
            input()
            print(json.dumps([label, timed(action)]), flush=True)


def compare(name: str, other: Path, folder: Path, *arguments: str) -> None:
    program = f"import runpy; runpy.run_path({__file__!r})['take_steps'](*{arguments!r})"
    environment = os.environ | {"PYTHONPYCACHEPREFIX": str(folder / "bytecode")}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    times = defaultdict(list)
    with ExitStack() as stack:
        workers = []
        for checkout in (other, HERE):
            environment["PYTHONPATH"] = os.pathsep.join(map(str, (checkout, HERE)))
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
            worker = subprocess.Popen([sys.executable, "-Pc", program], env=environment, **pipes)
            workers.append(stack.enter_context(worker))
        while all(lines := list(map(next_step, workers))):
            (label, theirs), (_, ours) = map(json.loads, lines)
            times[label].append((theirs, ours))
    times.pop("")
    for label, pairs in times.items():
        theirs, ours = 1e3 * np.mean(pairs, axis=0)
        report(name, label, theirs / ours, detail=f"mean {ours:,.2f} ms against {theirs:,.2f}")


def next_step(worker: subprocess.Popen) -> bytes:
    try:
        worker.stdin.write(b"\n")
    except BrokenPipeError:  # It has taken its last step.
        return b""
    return worker.stdout.readline()


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("checkout", type=Path, help="the folder of the other checkout")
    arguments.add_argument("--movielens", type=Path, help="a folder with GroupLens' ratings.csv")
    arguments.add_argument("--shapes", nargs="*", default=["github", "ratings"])
    arguments.add_argument("--data", type=Path, help="keep the generated Parquet files here")
    options = arguments.parse_args()
    with workspace() as folder:
        if options.movielens:
            ratings = str(options.movielens / "ratings.csv")
            compare("movielens", options.checkout, folder, "commands", ratings)
        for shape in options.shapes:
            source = parquet(options.data or folder, shape, 0.4 if shape == "ratings" else 1)
            compare(shape, options.checkout, folder, "calls", str(source))


if __name__ == "__main__":
    main()
