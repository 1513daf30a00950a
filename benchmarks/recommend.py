"""Measure `recommend`: its quality beside ALS, EASE, item cosine and popularity, and its speed."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse
from implicit.als import AlternatingLeastSquares
from threadpoolctl import threadpool_limits

import bicore_db
from benchmarks.closest import sample_users
from benchmarks.common import THREADS, parquet, parser, report, timed, workspace
from bicore_db import analysis

COLUMNS = ["upper", "lower", "weight"]
SEEDS, USERS, TOP, BASKET = 3, 300, 10, 3
PENALTIES = (30, 100, 300)


def real_data_parser(doc: str | None, shapes: tuple[str, ...]) -> argparse.ArgumentParser:
    arguments = parser(doc, shapes)
    arguments.add_argument("--movielens", type=Path, help="a folder with GroupLens' ratings.csv")
    arguments.add_argument("--filmtrust", type=Path, help="a folder with LibRec's ratings_*.txt")
    return arguments


def real_data(options: argparse.Namespace) -> Iterator[tuple[str, pd.DataFrame, float]]:
    """Yield each data set's name, its edges, and the least weight of a good rating."""
    if options.movielens:
        ratings = pd.read_csv(options.movielens / "ratings.csv", usecols=range(3))
        yield "movielens", numbered(ratings.set_axis(COLUMNS, axis=1)), 4
    if options.filmtrust:
        files = sorted(options.filmtrust.glob("ratings*.txt"))
        parts = [pd.read_csv(file, sep=r"\s+", names=COLUMNS) for file in files]
        yield "filmtrust", numbered(pd.concat(parts, ignore_index=True)), 3


def numbered(edges: pd.DataFrame) -> pd.DataFrame:
    """Drop repeated edges, and number each side from 0, as matrices need."""
    edges = edges.drop_duplicates(COLUMNS[:2], keep="last")
    return edges.assign(**{side: pd.factorize(edges[side], sort=True)[0] for side in COLUMNS[:2]})


def as_matrix(edges: pd.DataFrame, shape: tuple[int, int] | None = None) -> scipy.sparse.csr_matrix:
    weights = edges.weight.to_numpy(np.float32)
    return scipy.sparse.csr_matrix((weights, (edges.upper, edges.lower)), shape)


def als(matrix: scipy.sparse.csr_matrix) -> np.ndarray:
    """Fit the `implicit` package's ALS, and return every user's best items."""
    with threadpool_limits(1, "blas"):  # The package asks for this, as it has threads of its own.
        model = AlternatingLeastSquares(64, iterations=15, num_threads=THREADS, random_state=0)
        model.fit(matrix, show_progress=False)
        return model.recommend(np.arange(matrix.shape[0]), matrix, N=TOP)[0]


def ease(matrix: np.ndarray, penalty: float) -> np.ndarray:
    """Return Steck's scores X·B, where B = I − P/diag(P) and P = (XᵀX + λI)⁻¹.

    Woodbury's identity lets us solve for the users, who are fewer than the items.
    """
    solved = np.linalg.solve(matrix @ matrix.T + penalty * np.eye(len(matrix)), matrix)  # X·P
    return matrix - penalty * solved / (1 - np.einsum("ui,ui->i", matrix, solved))


def best_unseen(scores: np.ndarray, seen: np.ndarray) -> np.ndarray:
    return np.argsort(np.where(seen, np.inf, -scores), kind="stable")[..., :TOP]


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


def rankings(
    known: pd.DataFrame, shape: tuple[int, int], users: pd.Index
) -> Iterator[tuple[str, list]]:
    """Yield each method's name, and its ranking for each of the users."""
    table = as_matrix(
        known.assign(weight=0.25 + 0.75 * known.weight.rank(pct=True)), shape
    ).toarray()
    seen = table[users] > 0
    yield "popularity", [*best_unseen(np.count_nonzero(table, axis=0), seen)]
    for penalty in PENALTIES:
        yield f"EASE {penalty}", [*best_unseen(ease(table.astype(float), penalty)[users], seen)]
    yield "ALS", [*als(as_matrix(known, shape))[users]]
    with bicore_db.connect(threads=THREADS) as graph:
        graph.load(known)
        for name, pair in (("at (10,10)", {"alpha": 10, "beta": 10}), ("recommend", {})):
            yield name, [[*dict(analysis.recommend(graph, upper=u, **pair).items)] for u in users]


def recall_and_ndcg(ranking: list, wanted: set) -> tuple[float, float]:
    gains = 1 / np.log2(np.arange(2, TOP + 2))
    hits = np.flatnonzero([item in wanted for item in ranking])
    return len(hits) / len(wanted), gains[hits].sum() / gains[: len(wanted)].sum()


def measure_quality(name: str, edges: pd.DataFrame, good: float) -> None:
    rows, shape = [], as_matrix(edges).shape
    for seed in range(SEEDS):
        known, wanted = split(edges, good, seed)
        for method, ranked in rankings(known, shape, wanted.index):
            rows.append((method, *np.mean(list(map(recall_and_ndcg, ranked, wanted)), axis=0)))
    means = pd.DataFrame(rows, columns=["method", "recall", "nDCG"]).groupby("method", sort=False)
    for method, values in means.mean().iterrows():
        for measure, value in values.items():
            report(name, f"{measure}@{TOP}, {method}", value, "")


def measure_baskets(name: str, edges: pd.DataFrame, good: float) -> None:
    """Take users out of the graph, and count how many of their good items follow from three."""
    liked = edges[edges.weight >= good].groupby("upper").lower.agg(list)
    liked, shape = liked[liked.map(len) >= 5], as_matrix(edges).shape
    hits = {"recommend": 0, "item cosine": 0}
    for seed in range(SEEDS):
        rng = np.random.default_rng(seed)
        visitors = liked.take(rng.permutation(len(liked))[: min(len(liked) // 5, USERS)])
        known = edges[~edges.upper.isin(visitors.index)]
        binary = as_matrix(known.assign(weight=1), shape).tocsc()
        norms = np.sqrt(np.maximum(np.diff(binary.indptr), 1))
        with bicore_db.connect(threads=THREADS) as graph:
            graph.load(known)
            for items in visitors:
                basket = rng.permutation(items)[:BASKET]
                if not binary[:, basket].nnz:
                    continue
                cosines = binary.T @ (binary[:, basket] @ (1 / norms[basket])) / norms
                by_cosine = best_unseen(cosines, np.isin(np.arange(shape[1]), basket))
                ours = dict(analysis.recommend(graph, basket=basket).items)
                hits["item cosine"] += len(set(items).intersection(by_cosine))
                hits["recommend"] += len(set(items).intersection(ours))
    ratio = hits["recommend"] / hits["item cosine"]
    report(name, "hits from a basket ÷ item cosine's", ratio, least=1, detail=str(hits))


def main() -> None:
    options = real_data_parser(__doc__, ("ratings",)).parse_args()
    for name, edges, good in real_data(options):
        measure_quality(name, edges, good)
        measure_baskets(name, edges, good)
    with workspace() as folder, bicore_db.connect(threads=THREADS) as graph:
        for shape in options.shapes:
            edges = pd.read_parquet(parquet(options.data or folder, shape))
            graph.load(edges, replace=True)
            times = [timed(analysis.recommend, graph, upper=user) for user in sample_users(edges)]
            report(shape, "warm recommend, median", 1e3 * np.median(times), "ms", most=50)


if __name__ == "__main__":
    main()
