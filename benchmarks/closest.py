"""Measure how well and how fast the closest community finds a group, compared with PageRank."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

import bicore_db
from benchmarks.__main__ import run_command
from benchmarks.common import THREADS, median, parquet, parser, report, timed, workspace
from benchmarks.peers import sample_queries

USERS, ITEMS, GROUPS = 20_000, 5_000, 200
SEEDS, QUERIES = 3, 200


def planted_ratings(seed: int, inside: float) -> tuple[pd.DataFrame, np.ndarray]:
    """Return ratings, and each user's group.

    A share `inside` of a user's ratings go to the group's own items, and have 0.7 stars more. The
    rest go to items by their popularity.
    """
    rng = np.random.default_rng(seed)
    group, popularity = rng.integers(GROUPS, size=USERS), 1 + rng.pareto(1.5, ITEMS)
    user = np.arange(USERS).repeat((20 * (1 + rng.pareto(2, USERS))).clip(max=1000).astype(int))
    in_group = rng.random(len(user)) < inside
    item = rng.choice(ITEMS, len(user), p=popularity / popularity.sum())
    item[in_group] = group[user[in_group]] + GROUPS * rng.integers(
        ITEMS // GROUPS, size=sum(in_group)
    )
    edges = pd.DataFrame({"upper": user, "lower": item}).drop_duplicates()
    liked = group[edges.upper] == edges.lower % GROUPS
    return edges.assign(weight=rng.normal(3.3 + 0.7 * liked).round().clip(1, 5)), group


def pagerank(edges: pd.DataFrame) -> Callable[[int, int], np.ndarray]:
    """Return a function that finds the users with the most personalised PageRank for their degree.

    That is the ranking of Andersen, Chung and Lang (FOCS 2006). The walk makes 12 rounds to the
    lower side and back, and restarts with probability 0.15.
    """
    links = sparse.csr_array((np.ones(len(edges)), (edges.upper, edges.lower)))
    back, degrees = sparse.csr_array(links.T), [np.maximum(links.sum(axis), 1) for axis in (1, 0)]

    def nearest(user: int, size: int) -> np.ndarray:
        mass = np.zeros(links.shape[0])
        mass[user] = 1
        for _ in range(12):
            mass = 0.85 * (links @ (back @ (mass / degrees[0]) / degrees[1]))
            mass[user] += 0.15
        return np.argpartition(-mass / degrees[0], size)[:size]

    return nearest


def measure_planted_groups(inside: float, target: float) -> None:
    scores: dict[str, list[float]] = {}
    for seed in range(SEEDS):
        edges, group = planted_ratings(seed, inside)
        nearest = pagerank(edges)
        with bicore_db.connect(threads=THREADS) as graph:
            graph.load(edges)
            for user in np.random.default_rng(seed).choice(USERS, QUERIES):
                for name, members in {
                    "closest": graph.significant_community(upper=user, size=100).upper,
                    "PageRank": nearest(user, 100),
                    "at (10,10)": graph.significant_community(upper=user, alpha=10, beta=10).upper,
                }.items():
                    hits, group_size = sum(group[members] == group[user]), sum(group == group[user])
                    scores.setdefault(name, []).append(2 * hits / (len(members) + group_size))
    for name, values in scores.items():
        least = target if name == "closest" else None
        report("planted", f"F1, {inside:.0%} inside, {name}", np.mean(values), "", least=least)


def measure_genres(folder: Path) -> None:
    ratings = pd.read_csv(folder / "ratings.csv")
    genres = pd.read_csv(folder / "movies.csv", index_col="movieId").genres.str.get_dummies()
    seen = pd.crosstab(ratings.movieId, ratings.userId)
    films, has_genre, seen = seen.index, genres.loc[seen.index].to_numpy(), seen.to_numpy(float)
    unit, rng = seen / np.sqrt(seen.sum(1, keepdims=True)), np.random.default_rng(0)
    popular, scores = np.flatnonzero(seen.sum(1) >= 20), {}
    with bicore_db.connect(threads=THREADS) as graph:
        graph.load(ratings)
        for film in popular:
            search = partial(graph.significant_community, lower=films[film])
            for name, members in {
                "closest": films.get_indexer(search(size=30).lower),
                "cosine neighbours": np.argsort(-unit @ unit[film])[:30],
                "at (10,10)": films.get_indexer(search(alpha=10, beta=10).lower),
                "random films": rng.choice(popular, 30),
            }.items():
                others = has_genre[members[members != film]]
                jaccard = (others & has_genre[film]).sum(1) / (others | has_genre[film]).sum(1)
                scores.setdefault(name, []).append(jaccard.mean() if len(others) else 0)
    for name, values in scores.items():
        least = 0.32 if name == "closest" else None
        report("movielens", f"genre Jaccard, {name}", np.mean(values), "", least=least)


def warm_query_seconds(edges: pd.DataFrame, users: np.ndarray) -> float:
    with bicore_db.connect(threads=THREADS) as graph:
        graph.load(edges)
        return np.median([timed(graph.significant_community, upper=u, size=30) for u in users])


def sample_users(edges: pd.DataFrame) -> np.ndarray:
    return np.random.default_rng(0).choice(edges.upper.unique(), QUERIES)


def measure_speed(shape: str, folder: Path, scratch: Path) -> None:
    edges, tenth = (pd.read_parquet(parquet(folder, shape, scale)) for scale in (1, 0.1))
    users = sample_users(edges)
    ours = warm_query_seconds(edges, users)
    pagerank_seconds = median(partial(pagerank(edges), users[0], 30))
    least, detail = {"amazon": 300, "ratings": 15}.get(shape), f"{1e3 * ours:.2f} ms"
    report(
        shape,
        "PageRank over a warm closest community",
        pagerank_seconds / ours,
        least=least,
        detail=detail,
    )
    report(
        shape,
        "that over a tenth of the edges",
        ours / warm_query_seconds(tenth, sample_users(tenth)),
        most=3,
    )
    hub = pd.DataFrame({"upper": edges.upper.unique(), "lower": -1, "weight": 3.0})
    with_hub = warm_query_seconds(pd.concat([edges, hub]), users)
    report(shape, "beside a hub that every user has, over without", with_hub / ours)

    database = scratch / f"{Path(shape).name}.duckdb"
    with bicore_db.connect(database) as graph:
        graph.load(edges)
        query = sample_queries(graph, round(0.7 * graph.degeneracy), np.random.default_rng(0), 1)[0]
    flags = [word for key, value in query.items() for word in (f"--{key}", value)]
    plain = median(partial(run_command, "search", database, *flags), 3)
    sized = median(partial(run_command, "search", database, *flags[:2], "--size", 30), 3)
    report(shape, "search --size over plain, whole process", sized / plain, most=3)


def main() -> None:
    arguments = parser(__doc__, ("amazon", "ratings"))
    arguments.add_argument("--movielens", type=Path, help="a folder with GroupLens' two CSV files")
    options = arguments.parse_args()
    measure_planted_groups(0.4, 0.85)
    measure_planted_groups(0.2, 0.70)
    if options.movielens:
        measure_genres(options.movielens)
    with workspace() as folder:
        for shape in options.shapes:
            measure_speed(shape, options.data or folder, folder)


if __name__ == "__main__":
    main()
