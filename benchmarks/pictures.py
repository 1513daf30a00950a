"""Draw the manual's pictures from synthetic ratings.

python -m benchmarks.pictures FOLDER
"""

import sys
from pathlib import Path

import numpy as np

import bicore_db
from benchmarks import shapes
from bicore_db import analysis


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with bicore_db.connect() as graph:
        upper, lower, weight = shapes.make("github")
        graph.load((upper, lower, weight))
        user = int(np.flatnonzero(np.bincount(upper) == 60)[0])
        cores = analysis.plot_cores(graph, upper=user)
        user = graph.core(22, 22).upper[0]
        large = graph.significant_community(upper=user, alpha=20, beta=20)
        matrix = analysis.plot_community(large, upper=user)

        rng = np.random.default_rng(0)
        stars = rng.integers(1, 6, (8, 7))
        graph.load(
            [(f"user {u}", f"film {v}", w) for (u, v), w in np.ndenumerate(stars)], replace=True
        )
        small = graph.significant_community(upper="user 1", alpha=3, beta=3)
        columns = analysis.plot_community(small, upper="user 1")
    for name, ax in {"cores": cores, "matrix": matrix, "columns": columns}.items():
        ax.figure.savefig(folder / f"{name}.png", dpi=80)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
