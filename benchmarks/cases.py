"""Measure what closes a case: rings that act in bursts, and the suspects of known fraudsters."""

import argparse
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import bicore_db
from benchmarks import shapes
from benchmarks.common import cpu_seconds, report, workspace
from benchmarks.rings import f1
from bicore_db import analysis

COLUMNS = ["upper", "lower", "weight", "time"]
DAY = 86_400
TOP = 20
TIME_RINGS = """import sys, time, bicore_db
from bicore_db import analysis
with bicore_db.connect(threads=1) as graph:
    for source in sys.argv[1:]:
        graph.load(source, replace=True)
        started = time.process_time()
        analysis.rings(graph)
    print(time.process_time() - started)"""


def read_timed(folder: Path, name: str) -> pd.DataFrame:
    """Return a graph's edges, with their times in seconds."""
    if name == "retail":
        lines = pd.read_parquet(folder / "retail/first-half.parquet").dropna(subset="CustomerID")
        lines = lines[lines.Quantity > 0]
        seconds = pd.to_datetime(lines.InvoiceDate).astype("datetime64[s]").astype(int)
        ends = (pd.factorize(lines[column])[0] for column in ("CustomerID", "StockCode"))
        edges = pd.DataFrame(dict(zip(COLUMNS, (*ends, 1, seconds), strict=True)))
    elif name == "bitcoin":
        edges = pd.read_csv(folder / "bitcoin-alpha/alpha_network.csv", names=COLUMNS)
    else:
        edges = pd.read_csv(folder / "movielens/ratings.csv", names=COLUMNS, header=0)
    return edges.drop_duplicates(COLUMNS[:2], keep="last")


def plant_burst(
    edges: pd.DataFrame, seed: int, days: float, density: float
) -> tuple[pd.DataFrame, set[int]]:
    """Return the graph with an attack in it, and the attack's accounts.

    20 to 50 real accounts go to 10 to 20 items of degree 20 to 100, at a random time in the later
    half of the traffic. Each copies the weight of a real edge of the item.
    """
    rng = np.random.default_rng(seed)
    accounts = rng.choice(edges.upper.unique(), rng.integers(20, 51), replace=False)
    degree = edges.lower.value_counts().sort_index()
    items = rng.choice(degree.index[degree.between(20, 100)], rng.integers(10, 21), replace=False)
    targets = edges[edges.lower.isin(items)].groupby("lower")
    fake = targets.sample(len(accounts), replace=True, random_state=rng)
    start = edges.time.quantile(rng.uniform(0.5, 0.95))
    fake = fake.assign(
        upper=np.tile(accounts, len(items)), time=start + days * DAY * rng.random(len(fake))
    )
    attacked = pd.concat([edges, fake[rng.random(len(fake)) < density]])
    return attacked.drop_duplicates(COLUMNS[:2], keep="last"), set(accounts.tolist())


def alerts(edges: pd.DataFrame) -> list[set[int]]:
    """Return the accounts of each ring that is not weak."""
    with bicore_db.connect(threads=1) as graph:
        graph.load(edges)
        found = analysis.rings(graph, top=None)
    return [set(ring.community.upper.tolist()) for ring in found if not ring.weak]


def measure_bursts(folder: Path, name: str, seeds: int) -> None:
    edges = read_timed(folder, name)
    timed, untimed = (len(alerts(each)) for each in (edges, edges[COLUMNS[:3]]))
    report(name, "rings that are not weak", timed, "", detail=f"{untimed} without times")
    for days, span in ((1 / 24, "an hour"), (2, "2 days"), (14, "14 days")):
        for density in (1, 0.6):
            rows = []
            for seed in range(100, 100 + seeds):
                attacked, accounts = plant_burst(edges, seed, days, density)
                found, blind = alerts(attacked), alerts(attacked[COLUMNS[:3]])
                best = (max(f1([x], accounts) for x in [set(), *each]) for each in (found, blind))
                rows.append([f1(found[:1], accounts), *best])
            first, *others = np.mean(rows, axis=0)
            detail = "the best alert {:.2f}, and {:.2f} without times".format(*others)
            setting = f"F1 of the first ring, {span} at {density}"
            report(name, setting, first, "", least=0.9, detail=detail)


def whole_walk(edges: pd.DataFrame, seeds: list[int], signed: bool) -> list[int]:
    """Rank accounts by 15 double steps of personalised PageRank on the whole graph.

    If `signed`, each item is split at the middle of the weights, and scores are divided by degree.
    """
    row, ids = pd.factorize(edges.upper, sort=True)
    likes = signed & (2 * edges.weight > edges.weight.min() + edges.weight.max())
    column = pd.factorize(2 * edges.lower + likes)[0]
    matrix = sparse.csr_array((np.ones(len(row)), (row, column)))
    restart, degree, crowd = ids.isin(seeds), matrix.sum(1), matrix.sum(0)
    rank = 1.0 * restart
    for _ in range(15):
        rank = 0.2775 * restart + 0.7225 * (matrix @ ((rank / degree) @ matrix / crowd))
    score = pd.Series(rank / degree**signed, ids)[~restart & (rank > 0)]
    return score.nlargest(TOP).index.tolist()


def measure_suspects(folder: Path) -> None:
    edges = read_timed(folder, "bitcoin")
    label = pd.read_csv(folder / "bitcoin-alpha/alpha_gt.csv", header=None, index_col=0)[1]
    fraud, rng = label.index[(label < 0) & label.index.isin(edges.upper)], np.random.default_rng(1)
    draws = [rng.choice(fraud, 10, replace=False).tolist() for _ in range(200)]
    with bicore_db.connect(threads=1) as graph:
        graph.load(edges)

        def ours(rank: Callable[..., Any], seeds: list[int]) -> list[int]:
            return [row[0] for row in rank(graph, upper=seeds, top=TOP)]

        for name, rank in {
            "suspects": partial(ours, analysis.suspects),
            "similar": partial(ours, analysis.similar),
            "the signed walk of the whole graph": partial(whole_walk, edges, signed=True),
            "plain PageRank": partial(whole_walk, edges, signed=False),
        }.items():
            listed = label.reindex([account for seeds in draws for account in rank(seeds)])
            share = 100 / TOP / len(draws)
            detail = f"{(listed > 0).sum() * share:.1f}% labelled benign"
            report(
                "bitcoin", f"{name}, labelled fraud", (listed < 0).sum() * share, "%", detail=detail
            )


def timed_amazon(scale: float) -> pd.DataFrame:
    """The edges get random times in one year. A tenth of them come on their item's own busy day."""
    edges = pd.DataFrame(dict(zip(COLUMNS, shapes.make("amazon", scale), strict=False)))
    rng = np.random.default_rng(0)
    is_in_sale = rng.random(len(edges)) < 0.1
    day = np.where(is_in_sale, edges.lower % 365, rng.integers(365, size=len(edges)))
    return edges.assign(time=1_700_000_000 + day * DAY + rng.integers(DAY, size=len(edges)))


def measure_rings_cost(scale: float, against: Path | None) -> None:
    """Time `rings` by turns with another checkout, or else with the same edges without times."""
    edges, here = timed_amazon(scale), Path(__file__).parents[1]
    with workspace() as folder:
        small, timed, untimed = (folder / f"{name}.parquet" for name in "abc")
        timed_amazon(0.02).to_parquet(small)  # A first call loads the kernels.
        edges.to_parquet(timed)
        edges[COLUMNS[:3]].to_parquet(untimed)

        def seconds(checkout: Path, source: Path) -> float:
            command = [sys.executable, "-c", TIME_RINGS, small, source]
            return float(subprocess.check_output(command, cwd=checkout))

        rival = (against, timed) if against else (here, untimed)
        ours, other = np.min([(seconds(here, timed), seconds(*rival)) for _ in range(2)], axis=0)
    name, detail = f"rings ÷ {against or 'no times'}", f"{ours:.2f} s against {other:.2f} s"
    report("amazon", name, ours / other, most=1.5, detail=detail)


def measure_suspects_cost(scale: float) -> None:
    edges, rng = timed_amazon(scale), np.random.default_rng(0)
    with bicore_db.connect(threads=1) as graph:
        graph.load(edges)
        draws = [edges.upper.sample(10, random_state=rng).tolist() for _ in range(12)]
        ours = np.median([cpu_seconds(analysis.suspects, graph, upper=x) for x in draws][2:])
    whole = min(cpu_seconds(whole_walk, edges, seeds, True) for seeds in draws[:2])
    detail = f"{ours * 1000:.0f} ms against {whole:.2f} s"
    report("amazon", "whole walk ÷ warm suspects", whole / ours, least=20, detail=detail)


def main() -> None:
    parts = {
        **{
            name: lambda name=name: measure_bursts(options.folder, name, options.seeds)
            for name in ("movielens", "bitcoin", "retail")
        },
        "suspects": lambda: measure_suspects(options.folder),
        "rings-cost": lambda: measure_rings_cost(options.scale, options.against),
        "suspects-cost": lambda: measure_suspects_cost(options.scale),
    }
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("folder", type=Path, help="the real graphs; see `read_timed`")
    arguments.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments.add_argument("--seeds", type=int, default=5, help="attacks of each kind")
    arguments.add_argument("--scale", type=float, default=1, help="the share of amazon to time")
    arguments.add_argument("--against", type=Path, help="a checkout to time rings against")
    options = arguments.parse_args()
    for part in options.only:
        parts[part]()


if __name__ == "__main__":
    main()
