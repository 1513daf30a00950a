"""The paper's case study on MovieLens comedies.

The folder holds ratings.csv and movies.csv from GroupLens (Harper and Konstan, 2015).
"""

import argparse
from pathlib import Path

import duckdb

import bicore_db
from bicore_db import analysis

CREDIT = "Data: MovieLens, GroupLens Research (Harper and Konstan, 2015)"
GOOD = 4.0

Ratings = list[tuple[int, int, float]]


def read_ratings(folder: Path, genre: str) -> Ratings:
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
        print(*(f"{cell:13.3f}" if isinstance(cell, float) else f"{cell!s:>13}" for cell in cells))


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("folder", type=Path)
    arguments.add_argument("--user", type=int, default=505)
    arguments.add_argument("--tau", type=int, default=10, help="α and β of the case study")
    options = arguments.parse_args()
    print(CREDIT)
    case_study(read_ratings(options.folder, "Comedy"), options.user, options.tau)


if __name__ == "__main__":
    main()
