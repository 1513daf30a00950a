"""The paper's case study on MovieLens comedies, and `recommend` against plain popularity.

The folder holds ratings.csv and movies.csv from GroupLens (Harper and Konstan, 2015).
"""

import argparse
import random
from collections import Counter, defaultdict
from itertools import islice
from pathlib import Path

import duckdb

import bicore_db
from bicore_db import analysis

CREDIT = "Data: MovieLens, GroupLens Research (Harper and Konstan, 2015)"
GOOD, TOP, SPLITS = 4.0, 10, 5
PAIRS = (3, 5, 10, 20)  # α = β

Ratings = list[tuple[int, int, float]]


def ratings(folder: Path, genre: str = "") -> Ratings:
    return duckdb.execute(
        "SELECT userId, movieId, rating FROM read_csv(?) r JOIN read_csv(?) m USING (movieId) "
        "WHERE contains(genres, ?) ORDER BY ALL",
        [str(folder / "ratings.csv"), str(folder / "movies.csv"), genre],
    ).fetchall()


def case_study(rows: Ratings, user: int, tau: int) -> None:
    with bicore_db.connect() as graph:
        print(f"comedies: {graph.load(rows)}\nuser {user}, alpha = beta = {tau}")
        table = analysis.compare(graph, upper=user, alpha=tau, beta=tau, good=GOOD)
    for cells in (table[0], *(row.values() for row in table)):
        print(*(f"{c:13.3f}" if isinstance(c, float) else f"{c!s:>13}" for c in cells))


def hit_rates(rows: Ratings) -> None:
    """Hold out one good rating a user. A hit is that film among the first ten that they lack."""
    liked, tally = defaultdict(list), defaultdict(Counter)
    for user, film, rating in rows:
        if rating >= GOOD:
            liked[user].append(film)
    for seed in range(SPLITS):
        rng = random.Random(seed)
        held = {user: rng.choice(films) for user, films in liked.items()}
        kept = [row for row in rows if held.get(row[0]) != row[1]]
        seen = {row[:2] for row in kept}
        charts = {
            "most_rated": Counter(film for _, film, _ in kept).most_common(),
            "most_liked": Counter(film for _, film, rating in kept if rating >= GOOD).most_common(),
        }
        with bicore_db.connect() as graph:
            graph.load(kept)
            for user, film in held.items():
                plain = {
                    name: film in islice((one for one, _ in chart if (user, one) not in seen), TOP)
                    for name, chart in charts.items()
                }
                for tau in PAIRS:
                    found = analysis.recommend(graph, upper=user, alpha=tau, beta=tau, top=TOP)
                    hit = film in dict(found.items)
                    tally[tau].update(trials=1, served=bool(found.items), recommend=hit, **plain)
    for tau, counts in tally.items():
        trials = counts.pop("trials")
        shares = "  ".join(f"{name} {count / trials:.1%}" for name, count in counts.items())
        print(f"alpha = beta = {tau:2}  {trials:,} trials  {shares}")


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("folder", type=Path)
    arguments.add_argument("--user", type=int, default=505)
    arguments.add_argument("--tau", type=int, default=10, help="α and β of the case study")
    options = arguments.parse_args()
    print(CREDIT)
    case_study(ratings(options.folder, "Comedy"), options.user, options.tau)
    hit_rates(ratings(options.folder))


if __name__ == "__main__":
    main()
