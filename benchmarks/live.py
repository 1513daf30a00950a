"""Time queries while the edges change, and the changes themselves.

    python -m benchmarks.live [--beside PYTHON]

Each measure runs in a process of its own, through the public API alone. A query's time includes
summing the weights of its answer. PYTHON is the interpreter of an environment that has another
version of bicore_db, which then takes turns with this one.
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

CHANGES = 100  # The number of edges that are each removed and put back.
CORES = (("ratings", 0.2, 10), ("amazon", 0.3, 3))
FILES, LINES = 100, 5_000
Figures = dict[str, float]


def sample_edges(graph: bicore_db.Graph, k: int, count: int) -> list[tuple[int, int, float]]:
    query = f"FROM core({k}, {k}) ORDER BY hash(upper, lower) LIMIT {count}"
    return graph.sql(query).fetchall()


def changes(graph: bicore_db.Graph, k: int) -> list[Callable[[], object]]:
    """Return calls that remove an edge and put it back, in turn. The first four are to warm up."""
    return [
        step
        for u, v, w in sample_edges(graph, k, CHANGES + 2)
        for step in (lambda e=(u, v): graph.remove(*e), lambda e=(u, v, w): graph.insert(*e))
    ]


def query_maker(graph: bicore_db.Graph, k: int, call: str) -> Callable[[int], float]:
    """Return a function that makes the nth query, for a random upper vertex of the core."""
    users = np.random.default_rng(0).choice(graph.core(k, k).upper, 1000).tolist()
    search = getattr(graph, call)
    return lambda n: search(upper=users[n % 1000], alpha=k, beta=k).edges.weight.sum()


def after_changes(graph: bicore_db.Graph, k: int, _folder: Path) -> Figures:
    def mean_times(ask: Callable[[int], float], steps: list[Callable[[], object]]) -> np.ndarray:
        """Return the mean seconds of a change, and of the query that follows it."""
        times = [(timed(change), timed(ask, n)) for n, change in enumerate(steps)]
        return np.mean(times[4:], axis=0)

    ask = query_maker(graph, k, "significant_community")
    with graph.batch():
        both = mean_times(ask, changes(graph, k)).sum()
    _, query = mean_times(ask, changes(graph, k))
    _, community = mean_times(query_maker(graph, k, "community"), changes(graph, k)[:44])
    return {"query": query, "both": both, "community": community}


def beside_a_writer(graph: bicore_db.Graph, k: int, _: Path) -> Figures:
    """Commit changes in the (k,k)-core, and query it, where answers are huge, and at 0.7δ."""
    steps, figures = changes(graph, k), {}

    def write(done: threading.Event) -> None:
        while not done.is_set():
            for step in steps:
                if not done.is_set():
                    step()

    def p99(ask: Callable[[int], float], seconds: float) -> float:
        times, end = [], time.monotonic() + seconds
        while time.monotonic() < end:
            times.append(timed(ask, len(times)))
        return np.percentile(times, 99)

    for name, depth in ((f"({k},{k})", k), ("0.7δ", int(0.7 * graph.degeneracy))):
        ask, done = query_maker(graph, depth, "significant_community"), threading.Event()
        for n, step in enumerate(steps[:4]):
            step()
            ask(n)
        p99(ask, 2)  # This run is to warm up.
        figures[f"{name}, idle"] = p99(ask, 2)
        with ThreadPoolExecutor(1) as pool:
            writer = pool.submit(write, done)
            figures[f"{name}, busy"] = p99(ask, 8)
            done.set()
            writer.result()
    return figures


def two_readers(graph: bicore_db.Graph, k: int, _: Path) -> Figures:
    ask = query_maker(graph, k, "community")

    def seconds_with(threads: int) -> float:
        with ThreadPoolExecutor(threads) as pool:
            return median(lambda: list(pool.map(ask, range(40))), 3)

    return {"gain": seconds_with(1) / seconds_with(2)}


def one_change(graph: bicore_db.Graph, k: int, _: Path) -> Figures:
    figures = {}
    for name, block in (("committed", nullcontext), ("batched", graph.batch)):
        steps = changes(graph, k)
        with block():
            figures[name] = np.mean(list(map(timed, steps))[4:])

    def write(edge: tuple[int, int, float]) -> None:
        graph.remove(*edge[:2])
        graph.insert(*edge)

    with ThreadPoolExecutor(8) as pool:
        edges = sample_edges(graph, k, 2 * CHANGES)
        figures["shared"] = timed(lambda: list(pool.map(write, edges))) / (4 * CHANGES)
    return figures


def draining(graph: bicore_db.Graph, _: int, folder: Path) -> Figures:
    """Drain a spool of new edges, whose ends are drawn in proportion to their degrees."""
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
LABELS = {
    "query": "significant community after a change in its core",
    "both": "that change and that query, in a batch",
    "community": "community after such a change",
    "committed": "one committed change",
    "batched": "one change in a batch",
    "shared": "one committed change, of 8 threads",
    "drain": f"draining {FILES} files of {LINES:,} insertions",
    "rebuild": "rebuild",
}


def measure(name: str, source: str, k: str) -> None:
    with (
        workspace() as folder,
        bicore_db.connect(folder / "graph.duckdb", threads=THREADS) as graph,
    ):
        graph.load(source)
        print(json.dumps(globals()[name](graph, int(k), folder)))


def run_in_process(python: str, *arguments: object) -> Figures:
    """Run a measure. The interpreter must find these benchmarks, but its own bicore_db."""
    here = str(Path(__file__).parents[1])
    code = f"import sys; sys.path.append({here!r}); from benchmarks.live import measure; "
    command = [python, "-Pc", code + "measure(*sys.argv[1:])", *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def show(shape: str, name: str, ours: Figures, theirs: Figures | None) -> None:
    if name == "gain":
        label, scale, unit = "two readers over one", 1.0, "×"
    else:
        label, scale, unit = LABELS.get(name, f"p99 of a query at {name}"), 1e3, "ms"
    most = None
    if "busy" in name:
        most = 1e3 * (3 * ours[name.replace("busy", "idle")] + sys.getswitchinterval())
    detail = f"against {scale * theirs[name]:.3g} in the other version" if theirs else ""
    report(shape, label, scale * ours[name], unit, most=most, detail=detail)


def medians(turns: list[Figures]) -> Figures:
    return {name: float(np.median([turn[name] for turn in turns])) for name in turns[0]}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--beside", metavar="PYTHON")
    arguments.add_argument("--turns", type=int, default=3)
    arguments.add_argument("--only", nargs="+", choices=sorted({m[0].__name__ for m in MEASURES}))
    options = arguments.parse_args()
    with workspace() as folder:
        for run, shape, scale, k in MEASURES:
            if shape in options.shapes and run.__name__ in (options.only or [run.__name__]):
                job = run.__name__, parquet(options.data or folder, shape, scale), k
                our_turns, their_turns = [], []
                for _ in range(options.turns):
                    our_turns.append(run_in_process(sys.executable, *job))
                    if options.beside:
                        their_turns.append(run_in_process(options.beside, *job))
                ours = medians(our_turns)
                theirs = medians(their_turns) if their_turns else None
                for name in ours:
                    show(shape, name, ours, theirs)


if __name__ == "__main__":
    main()
