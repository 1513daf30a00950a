"""Answers while the edges change, and the cost of changing them, beside another version.

    python -m benchmarks.live --beside PYTHON

PYTHON is the interpreter of an environment with the other version. Each measure runs in a process
of its own, by turns, through the public API alone. An answer is timed with its weights summed.
"""

import json
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path

import numpy as np

import bicore_db
from benchmarks.common import THREADS, median, parquet, parser, report, timed, workspace
from bicore_db import scheduler

CHANGES = 100  # edges, each removed and put back
CORES = (("ratings", 0.2, 10), ("amazon", 0.3, 3))
FILES, LINES = 100, 5_000
Figures = dict[str, float]


def sample(graph: bicore_db.Graph, k: int, count: int) -> list[tuple[int, int, float]]:
    pick = f"FROM core({k}, {k}) ORDER BY hash(upper, lower) LIMIT {count}"
    return graph.sql(pick).fetchall()


def changes(graph: bicore_db.Graph, k: int) -> list[Callable[[], object]]:
    """In pairs that leave the graph as it was. The first few are to warm up."""
    return [
        step
        for u, v, w in sample(graph, k, CHANGES + 2)
        for step in (lambda e=(u, v): graph.remove(*e), lambda e=(u, v, w): graph.insert(*e))
    ]


def questions(graph: bicore_db.Graph, k: int, call: str) -> Callable[[int], float]:
    """Each seeded vertex of the core is as likely as any other."""
    users = np.random.default_rng(0).choice(graph.core(k, k).upper, 1000).tolist()
    search = getattr(graph, call)
    return lambda n: search(upper=users[n % 1000], alpha=k, beta=k).edges.weight.sum()


def after_changes(graph: bicore_db.Graph, k: int, _: Path) -> Figures:
    ask, times = questions(graph, k, "significant_community"), []
    with graph.batch():
        for n, change in enumerate(changes(graph, k)):
            times.append((timed(change), timed(ask, n)))
    both = np.sum(times[4:], 1).mean()
    times = [(change(), timed(ask, n))[1] for n, change in enumerate(changes(graph, k))]
    ask = questions(graph, k, "community")
    plain = [(change(), timed(ask, n))[1] for n, change in enumerate(changes(graph, k)[:44])]
    return {"query": np.mean(times[4:]), "both": both, "community": np.mean(plain[4:])}


def beside_a_writer(graph: bicore_db.Graph, k: int, _: Path) -> Figures:
    """Each commit is in the (k,k)-core. Ask there, where answers are huge, and at 0.7δ."""
    steps, found = changes(graph, k), {}

    def write(done: threading.Event) -> None:
        while not done.is_set():
            for step in steps:
                done.is_set() or step()

    def p99(ask: Callable[[int], float], seconds: float) -> float:
        times, end = [], time.monotonic() + seconds
        while time.monotonic() < end:
            times.append(timed(ask, len(times)))
        return np.percentile(times, 99)

    for name, depth in ((f"({k},{k})", k), ("0.7δ", int(0.7 * graph.degeneracy))):
        ask, done = questions(graph, depth, "significant_community"), threading.Event()
        for n, step in enumerate(steps[:4]):
            step(), ask(n)
        found[f"{name}, idle"] = [p99(ask, 2), p99(ask, 2)][1]
        with ThreadPoolExecutor(1) as pool:
            writer = pool.submit(write, done)
            found[f"{name}, busy"] = p99(ask, 8)
            done.set()
            writer.result()
    return found


def two_readers(graph: bicore_db.Graph, k: int, _: Path) -> Figures:
    ask = questions(graph, k, "community")

    def by(threads: int) -> float:
        with ThreadPoolExecutor(threads) as pool:
            return median(lambda: list(pool.map(ask, range(40))), 3)

    return {"gain": by(1) / by(2)}


def one_change(graph: bicore_db.Graph, k: int, _: Path) -> Figures:
    found = {}
    for name, block in (("committed", nullcontext), ("batched", graph.batch)):
        steps = changes(graph, k)
        with block():
            found[name] = np.mean(list(map(timed, steps))[4:])

    def write(edge: tuple[int, int, float]) -> None:
        graph.remove(*edge[:2]), graph.insert(*edge)

    with ThreadPoolExecutor(8) as pool:
        edges = sample(graph, k, 2 * CHANGES)
        found["shared"] = timed(lambda: list(pool.map(write, edges))) / (4 * CHANGES)
    return found


def draining(graph: bicore_db.Graph, _: int, folder: Path) -> Figures:
    """New edges between ends that are drawn by degree."""
    rng, (upper, lower, _) = np.random.default_rng(0), graph.core(1, 1).edges
    spool = bicore_db.Spool(folder / "spool")
    for files in (1, 1, FILES):
        for _ in range(files):
            spool.send((rng.choice(upper, LINES), rng.choice(lower, LINES), np.ones(LINES)))
        seconds = timed(scheduler.drain, graph, spool.path)
    shutil.rmtree(spool.path)
    return {"drain": seconds}


def rebuilding(graph: bicore_db.Graph, *_: object) -> Figures:
    return {"rebuild": median(graph.rebuild, 5)}


MEASURES = [
    *((after_changes, *core) for core in CORES),
    *((beside_a_writer, *core) for core in CORES),
    (two_readers, *CORES[0]),
    (one_change, "github", 1, 1),
    (draining, "amazon", 1, 1),
    *((rebuilding, shape, 1, 1) for shape in ("github", "amazon")),
]
TIMES = {  # each figure's name, and how much faster it should be
    "query": ("significant community after a change in its core", 10),
    "both": ("that change and that query, in a batch", 4),
    "community": ("community after such a change", None),
    "committed": ("one committed change", 2),
    "batched": ("one change in a batch", 2),
    "shared": ("one committed change, of 8 threads", None),
    "drain": (f"draining {FILES} files of {LINES:,} insertions", 2),
    "rebuild": ("rebuild", 1.5),
}


def measure(name: str, source: str, k: str) -> None:
    with (
        workspace() as folder,
        bicore_db.connect(folder / "graph.duckdb", threads=THREADS) as graph,
    ):
        graph.load(source)
        print(json.dumps(globals()[name](graph, int(k), folder)))


def in_process(python: str, *arguments: object) -> Figures:
    """The other interpreter must find these benchmarks, and not the package beside them."""
    here = str(Path(__file__).parents[1])
    code = f"import sys; sys.path.append({here!r}); from benchmarks.live import measure; "
    command = [python, "-Pc", code + "measure(*sys.argv[1:])", *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def show(shape: str, name: str, ours: Figures, theirs: Figures) -> None:
    detail = f"{1e3 * ours[name]:.3g} ms against {1e3 * theirs[name]:.3g}"
    if name in TIMES:
        words, least = TIMES[name]
        report(shape, words, theirs[name] / ours[name], least=least, detail=detail)
    elif name == "gain":
        report(shape, "two readers over one", ours[name], detail=f"against {theirs[name]:.2f}")
    else:
        idle = ours[name.replace("busy", "idle")]
        most = 1e3 * (3 * idle + sys.getswitchinterval()) if "busy" in name else None
        report(shape, f"p99 of a query at {name}", 1e3 * ours[name], "ms", most=most, detail=detail)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--beside", required=True, metavar="PYTHON")
    arguments.add_argument("--turns", type=int, default=3)
    arguments.add_argument("--only", nargs="+", choices=sorted({m[0].__name__ for m in MEASURES}))
    options = arguments.parse_args()
    with workspace() as folder:
        for run, shape, scale, k in MEASURES:
            if shape in options.shapes and run.__name__ in (options.only or [run.__name__]):
                given = run.__name__, parquet(options.data or folder, shape, scale), k
                turns = [
                    [in_process(python, *given) for python in (sys.executable, options.beside)]
                    for _ in range(options.turns)
                ]
                ours, theirs = (
                    {name: np.median([turn[name] for turn in own]) for name in own[0]}
                    for own in zip(*turns, strict=True)
                )
                for name in ours:
                    show(shape, name, ours, theirs)


if __name__ == "__main__":
    main()
