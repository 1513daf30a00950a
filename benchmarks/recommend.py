"""Measure the speed of `recommend`, and its recall compared with popularity and EASE."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import bicore_db
from benchmarks.closest import sample_users
from benchmarks.common import THREADS, parquet, parser, report, timed, workspace
from bicore_db import analysis

COLUMNS = ["upper", "lower", "weight"]
SEEDS, USERS, TOP = 3, 300, 10
PENALTIES = (30, 100, 300)


def split(edges: pd.DataFrame, good: float, seed: int) -> tuple[pd.DataFrame, pd.Series]:
    """Hide a fifth of the good edges of each user who has at least five.

    Return the remaining edges, and the hidden items of a sample of those users.
    """
    rng, liked = np.random.default_rng(seed), edges[edges.weight >= good]
    liked = liked[liked.upper.map(liked.upper.value_counts()) >= 5]
    random_rank = liked.assign(draw=rng.random(len(liked))).groupby("upper").draw.rank(pct=True)
    hidden = liked[random_rank > 0.8]
    wanted = hidden.groupby("upper").lower.agg(set)
    return edges.drop(hidden.index), wanted.take(rng.permutation(len(wanted))[:USERS])


def ease(matrix: np.ndarray, penalty: float) -> np.ndarray:
    """Return Steck's scores X·B, where B = I − P/diag(P) and P = (XᵀX + λI)⁻¹.

    Woodbury's identity lets us solve for the users, who are fewer than the items.
    """
    solved = np.linalg.solve(matrix @ matrix.T + penalty * np.eye(len(matrix)), matrix)  # X·P
    return matrix - penalty * solved / (1 - np.einsum("ui,ui->i", matrix, solved))


def recommenders(known: pd.DataFrame) -> Iterator[tuple[str, Callable[[int], list]]]:
    """Yield each method's name, and a function that gives its recommendations for a user."""
    ranked = known.assign(weight=0.25 + 0.75 * known.weight.rank(pct=True))
    table = ranked.pivot(index="upper", columns="lower", values="weight").fillna(0)

    def ranked_by(scores: np.ndarray) -> Callable[[int], list]:
        unseen = pd.DataFrame(np.where(table > 0, -np.inf, scores), table.index, table.columns)
        return lambda user: unseen.loc[user].nlargest(TOP).index.tolist()

    yield "popularity", ranked_by(np.count_nonzero(table, axis=0))
    yield from (
        (f"EASE {penalty}", ranked_by(ease(table.to_numpy(), penalty))) for penalty in PENALTIES
    )
    with bicore_db.connect(threads=THREADS) as graph:
        graph.load(known)
        for name, pair in (("at (10,10)", {"alpha": 10, "beta": 10}), ("recommend", {})):
            yield name, lambda u, p=pair: dict(analysis.recommend(graph, upper=u, **p).items)


def measure_recall(name: str, edges: pd.DataFrame, good: float) -> None:
    recalls = pd.DataFrame()
    for seed in range(SEEDS):
        known, wanted = split(edges.drop_duplicates(COLUMNS[:2], keep="last"), good, seed)
        for method, recommender in recommenders(known):
            shares = [
                len(items & set(recommender(user))) / len(items) for user, items in wanted.items()
            ]
            recalls.loc[seed, method] = np.mean(shares)
    recalls["EASE, best of those"] = recalls.filter(like="EASE").max(axis=1)
    means = recalls.mean()
    for method, mean in means.items():
        report(name, f"recall@{TOP}, {method}", mean, "")
    report(name, "recommend over EASE", means["recommend"] / means.iloc[-1], least=0.97)


def main() -> None:
    arguments = parser(__doc__, ("ratings",))
    arguments.add_argument("--movielens", type=Path, help="a folder with GroupLens' ratings.csv")
    arguments.add_argument("--filmtrust", type=Path, help="a folder with LibRec's ratings_*.txt")
    options = arguments.parse_args()
    if options.movielens:
        ratings = pd.read_csv(options.movielens / "ratings.csv", usecols=range(3))
        measure_recall("movielens", ratings.set_axis(COLUMNS, axis=1), 4)
    if options.filmtrust:
        files = sorted(options.filmtrust.glob("ratings*.txt"))
        parts = [pd.read_csv(file, sep=r"\s+", names=COLUMNS) for file in files]
        measure_recall("filmtrust", pd.concat(parts, ignore_index=True), 3)
    with workspace() as folder, bicore_db.connect(threads=THREADS) as graph:
        for shape in options.shapes:
            edges = pd.read_parquet(parquet(options.data or folder, shape))
            graph.load(edges, replace=True)
            times = [timed(analysis.recommend, graph, upper=user) for user in sample_users(edges)]
            report(shape, "warm recommend, median", 1e3 * np.median(times), "ms", most=50)


if __name__ == "__main__":
    main()
