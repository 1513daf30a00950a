"""Compare `rings` with FRAUDAR's greedy peel on planted and labelled fraud, and time it."""

import argparse
import heapq
import multiprocessing
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bicore_db
from benchmarks import shapes
from benchmarks.common import THREADS, parquet, peak_memory, report, timed, workspace
from benchmarks.loading import measured_load
from bicore_db import analysis

COLUMNS = ["upper", "lower", "weight"]
SIZES = ((10, 10), (20, 15), (40, 20))
# How many rings, their accounts and items, and their density.
OTHER_SIZES = (
    (3, (5, 5), 1),
    (3, (12, 12), 0.5),
    (3, (30, 8), 0.7),
    (1, (200, 50), 0.5),
    (3, (200, 50), 0.5),
)
PEELS = ("plain", "log", "weighted")
ATTACKS = {"camouflage": {}, "hijacked": {"hijacked": True}, "known items": {"max_degree": 20}}


def read_graph(data: Path, name: str) -> pd.DataFrame:
    if name == "github":
        return pd.DataFrame(dict(zip(COLUMNS, shapes.make(name), strict=True)))
    files, options = {
        "gowalla": ("gowalla/Gowalla_test.txt", {"sep": "\t"}),
        "movielens": ("movielens/ratings.csv", {"skiprows": 1}),
        "filmtrust": ("filmtrust/ratings_*.txt", {"sep": " "}),
        "marvel": ("konect/out.marvel", {"sep": "\t", "comment": "%"}),
        "bitcoin": ("bitcoin-alpha/alpha_network.csv", {}),
    }[name]
    rows = pd.concat(pd.read_csv(path, header=None, **options) for path in sorted(data.glob(files)))
    rows = rows.reindex(columns=range(3), fill_value=1).set_axis(COLUMNS, axis=1)
    return rows.drop_duplicates(COLUMNS[:2], keep="last")


def plant(
    edges: pd.DataFrame,
    seed: int,
    weights: tuple[int, int],
    sizes: tuple[tuple[int, int], ...] = SIZES,
    density: float = 0.8,
    max_degree: int = 5,
    hijacked: bool = False,
) -> tuple[pd.DataFrame, set[int]]:
    """Return the graph with rings planted in it, and the rings' accounts.

    Their items have a degree above a quarter of `max_degree`, and at most `max_degree`. Hijacked
    accounts are real ones. A new account copies a random real edge for each edge that it fakes.
    """
    rng, degree = np.random.default_rng(seed), edges.groupby("lower").size()
    uppers, lowers = np.cumsum(sizes, axis=0).T
    items = rng.choice(
        degree.index[degree.between(max_degree // 4 + 1, max_degree)], lowers[-1], replace=False
    )
    fraudsters = edges.upper.max() + 1 + np.arange(uppers[-1])
    if hijacked:
        fraudsters = rng.choice(edges.upper.unique(), uppers[-1], replace=False)
    parts = [edges]
    for accounts, targets in zip(
        np.split(fraudsters, uppers[:-1]), np.split(items, lowers[:-1]), strict=True
    ):
        row, column = np.nonzero(rng.random((len(accounts), len(targets))) < density)
        if not hijacked:
            parts.append(edges.sample(len(row), replace=True, random_state=rng))
            parts[-1] = parts[-1].assign(upper=accounts[row])
        fake = accounts[row], targets[column], rng.integers(*weights, len(row), endpoint=True)
        parts.append(pd.DataFrame(dict(zip(COLUMNS, fake, strict=True))))
    return pd.concat(parts).drop_duplicates(COLUMNS[:2], keep="last"), set(fraudsters.tolist())


def ring_accounts(edges: pd.DataFrame) -> list[set[int]]:
    with bicore_db.connect(threads=THREADS) as graph:
        graph.load(edges)
        return [set(ring.community.upper.tolist()) for ring in analysis.rings(graph, top=None)]


def fraudar(edges: pd.DataFrame, top: int, variant: str) -> set[int]:
    """Return the accounts in the first `top` blocks of FRAUDAR (Hooi et al., KDD 2016).

    An edge is worth 1 if `plain`, 1 / log(its item's degree + 5) if `log`, and that times the size
    of its weight if `weighted`.
    """
    edges = edges.assign(lower=~edges.lower)  # Negative IDs tell items from accounts.
    flagged = set()
    for _ in range(top):
        log = 1 / np.log(edges.groupby("lower").lower.transform("size") + 5)
        worth = {"plain": 1, "log": log, "weighted": log * edges.weight.abs()}[variant]
        neighbors = defaultdict(dict)
        for account, item, value in edges.assign(weight=worth).itertuples(index=False):
            neighbors[account][item] = neighbors[item][account] = value
        block = densest_block(neighbors)
        flagged |= {x for x in block if x >= 0}
        edges = edges[~(edges.upper.isin(block) & edges.lower.isin(block))]
    return flagged


def densest_block(neighbors: dict[int, dict[int, float]]) -> set[int]:
    """Remove the vertex of least worth repeatedly, and return the set with the best mean worth."""
    worth_of = {x: sum(neighbors[x].values()) for x in neighbors}
    heap = sorted((worth, vertex) for vertex, worth in worth_of.items())
    total = sum(worth_of.values())
    removed, means = [], []
    while worth_of:
        _, x = heapq.heappop(heap)
        if x in worth_of:
            means.append(total / len(worth_of))
            removed.append(x)
            total -= 2 * worth_of.pop(x)
            for y, value in neighbors[x].items():
                if y in worth_of:
                    worth_of[y] -= value
                    heapq.heappush(heap, (worth_of[y], y))
    return set(removed[np.argmax(means) :])


def f1(groups: list[set[int]], fraudsters: set[int]) -> float:
    flagged = set().union(*groups)
    return 2 * len(flagged & fraudsters) / (len(flagged) + len(fraudsters))


def mean_f1(edges: pd.DataFrame, seeds: int, **options: Any) -> np.ndarray:
    """Return the mean F1 of the top rings, of all mostly planted rings, and of each peel."""
    rows = []
    for seed in range(seeds):
        attacked, fraudsters = plant(edges, seed, **options)
        rings, top = ring_accounts(attacked), len(options.get("sizes", SIZES))
        anywhere = [ring for ring in rings if 2 * len(ring & fraudsters) > len(ring)]
        peels = ([fraudar(attacked, top, variant)] for variant in PEELS)
        rows.append([f1(groups, fraudsters) for groups in (rings[:top], anywhere, *peels)])
    return np.mean(rows, axis=0)


def report_f1(name: str, setting: str, row: np.ndarray) -> None:
    detail = "at any rank {:.2f}; peel {:.2f}, log {:.2f}, weighted {:.2f}".format(*row[1:])
    report(name, f"F1, {setting}", row[0], "", least=0.9, detail=detail)


def measure_planted(data: Path, seeds: int) -> None:
    rows = []
    for name, weights in (("gowalla", (5, 20)), ("gowalla", (1, 1)), ("movielens", (5, 5))):
        for attack, options in ATTACKS.items():
            rows.append(mean_f1(read_graph(data, name), seeds, weights=weights, **options))
            report_f1(name, "weights {} to {}, {}".format(*weights, attack), rows[-1])
    report_f1("", "mean of the nine", np.mean(rows, axis=0))


def measure_other_sizes(data: Path, seeds: int, name: str, weight: int) -> None:
    edges = read_graph(data, name)
    for count, size, density in OTHER_SIZES:
        for attack in ("camouflage", "hijacked"):
            options = ATTACKS[attack] | {"sizes": (size,) * count, "density": density}
            row = mean_f1(edges, seeds, weights=(weight, weight), **options)
            report_f1(name, f"{count} of {size[0]}×{size[1]} at {density}, {attack}", row)


def measure_labelled(data: Path) -> None:
    edges = read_graph(data, "bitcoin")
    label = pd.read_csv(data / "bitcoin-alpha/alpha_gt.csv", header=None, index_col=0)[1]
    flagged = (
        set().union(*ring_accounts(edges)[:5]),
        *(fraudar(edges, 5, variant) for variant in PEELS),
    )
    for kind, value, target in (("fraud", -1, {"least": 8}), ("benign", 1, {"most": 1})):
        ours, *peels = (
            int((label[label.index.isin(accounts)] == value).sum()) for accounts in flagged
        )
        detail = "peel {}, log {}, weighted {}".format(*peels)
        report("bitcoin", f"first five rings, labelled {kind}", ours, "", **target, detail=detail)


def search(database: Path) -> None:
    with bicore_db.connect(database, read_only=True, threads=THREADS) as graph:
        analysis.rings(graph)


def measured_search(database: Path) -> tuple[float, int]:
    with bicore_db.connect() as graph:  # Import the modules and load the kernels before timing.
        graph.load([(u, v) for u in range(8) for v in range(8) if u // 4 == v // 4])
        analysis.rings(graph)
    return timed(search, database), peak_memory()


def measure_cost(data: Path | None) -> None:
    """Time a load, and then a search of its file, each in a process of its own."""
    with workspace() as folder:
        for shape, targets in (("amazon", (5, 1.5)), ("ratings", (None, None))):
            database = folder / f"{shape}.duckdb"
            load = measured_load(parquet(data or folder, shape), database)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                seconds, memory = pool.submit(measured_search, database).result()
            detail = f"{seconds:.1f} s against {load['seconds']:.1f} s"
            ratio = seconds / load["seconds"]
            report(shape, "time of rings over load", ratio, most=targets[0], detail=detail)
            detail = f"{memory / 1e9:.2f} GB against {load['memory'] / 1e9:.2f} GB"
            ratio = memory / load["memory"]
            report(shape, "memory of rings over load", ratio, most=targets[1], detail=detail)


def main() -> None:
    parts = {
        "planted": lambda: measure_planted(options.folder, options.seeds),
        "labelled": lambda: measure_labelled(options.folder),
        "filmtrust": lambda: measure_other_sizes(options.folder, options.seeds, "filmtrust", 4),
        "marvel": lambda: measure_other_sizes(options.folder, options.seeds, "marvel", 1),
        "github": lambda: measure_other_sizes(options.folder, 1, "github", 5),
        "cost": lambda: measure_cost(options.data),
    }
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument(
        "folder", type=Path, help="the real graphs; see `read_graph` for their paths"
    )
    arguments.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments.add_argument("--seeds", type=int, default=3, help="plantings in each real graph")
    arguments.add_argument("--data", type=Path, help="keep the generated Parquet files here")
    options = arguments.parse_args()
    for part in options.only:
        parts[part]()


if __name__ == "__main__":
    main()
