"""Run the experiments of Wang et al. (ICDE 2021) on our shapes, in CPU time of one thread.

Each point is the mean of 100 seeded queries from its core, once the method's index is warm.
"""

import json
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import bicore_db
from benchmarks import paper_plots
from benchmarks.common import THREADS, parquet, parser, workspace
from benchmarks.distributions import DISTRIBUTIONS, weighted
from bicore_db import analysis, io
from bicore_db.baselines.basic_index import BasicIndex
from bicore_db.baselines.whole_graph import BicoreLevel
from bicore_db.index.build import peel_all_levels, prepare_index
from bicore_db.index.graph import Index
from bicore_db.search.cores import CoreRows, Level
from bicore_db.util.rows import Rows

QUERIES = 100
METHODS = {
    "community": {"Q_o": "online", "Q_v": "bicore", "Q_opt": "index"},
    "significant_community": {
        "Baseline": "baseline",
        "Peel": "peel",
        "Expand": "expand",
        "Binary": "binary",
    },
}
SHARES = (0.1, 0.3, 0.5, 0.7, 0.9)  # of δ
DEFAULT_POINT, DIAGONAL = [(0.7, 0.7)], [(c, c) for c in SHARES]
ALL_POINTS = sorted({*DIAGONAL, *((c, 0.5) for c in SHARES), *((0.5, c) for c in SHARES)})
# On the large shapes the slow methods take minutes for each point, so those get fewer by default.
POINTS = {
    "community": {"github": ALL_POINTS, "amazon": DIAGONAL[1:], "ratings": DEFAULT_POINT},
    "significant": {"github": ALL_POINTS, "ratings": DEFAULT_POINT},
    "weights": {"github": DEFAULT_POINT},
}
MAX_ENTRIES = 200_000_000  # A larger index has its size worked out, but is not built.

Record = dict[str, Any]
Points = list[tuple[float, float]]  # α and β as shares of δ


def cpu_timed(action: Callable[[], Any]) -> tuple[float, Any]:
    started = time.thread_time()
    result = action()
    return time.thread_time() - started, result


def measure_point(graph: bicore_db.Graph, call: str, shares: tuple[float, float]) -> Record:
    """Time every method on the same queries, and check that they agree."""
    alpha, beta = (max(round(share * graph.degeneracy), 1) for share in shares)
    core, rng = graph.core(alpha, beta), np.random.default_rng(0)
    uppers, members = len(core.upper), np.r_[core.upper, core.lower].tolist()
    queries = [
        {"upper" if i < uppers else "lower": members[i], "alpha": alpha, "beta": beta}
        for i in rng.choice(len(members), QUERIES)
    ]
    means, answers = {}, set()
    for name, method in METHODS[call].items():
        search = partial(getattr(graph, call), method=method)
        for query in queries[:2]:
            search(**query)
        seconds, sizes = cpu_timed(lambda search=search: tuple(len(search(**q)) for q in queries))
        means[name] = 1e3 * seconds / QUERIES
        answers.add(sizes)
    (sizes,) = answers
    counts = {"core_edges": len(core), "answer_edges": round(float(np.mean(sizes)))}
    return {"shares": shares, "alpha": alpha, "beta": beta, **counts, "ms": means}


def measure_searches(call: str, rows: Rows, points: Points) -> Iterator[Record]:
    with bicore_db.connect(threads=1) as graph:
        graph.load(rows)
        yield from (measure_point(graph, call, shares) for shares in points)


def measure_weights(rows: Rows, points: Points) -> Iterator[Record]:
    for distribution in DISTRIBUTIONS if points else ():
        with bicore_db.connect(threads=1) as graph:
            graph.load(weighted(rows, distribution, THREADS))
            for shares in points:
                yield {"weights": distribution} | measure_point(
                    graph, "significant_community", shares
                )


def measure_indexes(rows: Rows, _: Points) -> Iterator[Record]:
    """Every time includes sorting the edges and finding the offsets up to δ."""
    with bicore_db.connect(threads=1) as graph:
        graph.load(rows)
        sizes = analysis.index_sizes(graph)
    offset_seconds, index = cpu_timed(partial(_build_index, rows))
    builders = {
        "bicore": partial(_each_slot, index, lambda slot, _: BicoreLevel(index, slot)),
        "delta": partial(
            _each_slot,
            index,
            lambda slot, floor: Level(slot, floor, CoreRows.from_index(index, slot, floor), 1),
        ),
        "basic_alpha": partial(BasicIndex, index, 0, 1),
        "basic_beta": partial(BasicIndex, index, 1, 1),
    }
    for name, size in sizes.items():
        fits = size["entries"] <= MAX_ENTRIES
        yield {
            "index": name,
            **size,
            "seconds": offset_seconds + cpu_timed(builders[name])[0] if fits else None,
        }


def _build_index(rows: Rows) -> Index:
    index = prepare_index(rows, "last", 1)
    peel_all_levels(index.levels, index.adjacency.lists, index.adjacency.upper, 1)
    return index


def _each_slot(index: Index, make: Callable[[int, int], Any]) -> None:
    for slot in range(1, 2 * index.levels.degeneracy() + 1):
        make(slot, (slot + 2) // 2)


EXPERIMENTS = {
    "community": partial(measure_searches, "community"),
    "significant": partial(measure_searches, "significant_community"),
    "weights": measure_weights,
    "indexes": measure_indexes,
}


def format_record(record: Record) -> str:
    start = f"{record['experiment']:12}{record['shape']:8}"
    if "index" in record:
        built = f"{record['seconds']:.2f} s" if record["seconds"] else "not built"
        return f"{start}{record['index']:12}{record['bytes'] / 1e6:12,.1f} MB  {built}"
    slowest = next(iter(record["ms"].values()))
    times = "  ".join(f"{m} {ms:.3g} ms ({slowest / ms:.1f}×)" for m, ms in record["ms"].items())
    sizes = f"core {record['core_edges']:,}, answer {record['answer_edges']:,} edges"
    return (
        f"{start}{record.get('weights', '')}({record['alpha']},{record['beta']})  {times}  {sizes}"
    )


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=EXPERIMENTS)
    arguments.add_argument("--at", nargs="+", type=float, metavar="C", help="only at α = β = Cδ")
    arguments.add_argument("--out", type=Path, help="a folder for the pictures; runs add to it")
    options, records = arguments.parse_args(), []
    with bicore_db.connect(threads=1) as graph:  # Compile the kernels that no warm-up query will.
        graph.load([(0, 0)])
        for method in ("bicore", "basic"):
            graph.community(upper=0, alpha=1, beta=1, method=method)
    with workspace() as folder:
        for shape in options.shapes:
            rows = io.read(parquet(options.data or folder, shape))
            for experiment in options.only:
                points = [(c, c) for c in options.at or ()]
                points = points or POINTS.get(experiment, {}).get(shape, [])
                for record in EXPERIMENTS[experiment](rows, points):
                    records.append({"experiment": experiment, "shape": shape} | record)
                    print(format_record(records[-1]), flush=True)
    if options.out:
        options.out.mkdir(parents=True, exist_ok=True)
        file, rerun = options.out / "paper.json", {(r["experiment"], r["shape"]) for r in records}
        older = json.loads(file.read_text()) if file.exists() else []
        kept = [record for record in older if (record["experiment"], record["shape"]) not in rerun]
        file.write_text(json.dumps(kept + records))
        paper_plots.draw(options.out)


if __name__ == "__main__":
    main()
