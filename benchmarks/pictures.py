"""Draw the manual's pictures from made-up ratings.

python -m benchmarks.pictures FOLDER
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import bicore_db
from benchmarks import shapes
from bicore_db import analysis

STARS = {
    "Ann": {"Alien": 5, "Dune": 5, "Solaris": 4, "Grease": 1},
    "Bo": {"Alien": 5, "Dune": 4, "Gravity": 5, "Annie": 2},
    "Cy": {"Alien": 4, "Solaris": 5, "Gravity": 4},
    "Di": {"Dune": 5, "Solaris": 4, "Gravity": 4, "Cabaret": 1},
    "Ed": {"Grease": 4, "Cabaret": 4, "Annie": 4, "Alien": 1},
    "Flo": {"Grease": 4, "Cabaret": 4, "Annie": 4},
    "Gus": {"Grease": 4, "Cabaret": 4, "Annie": 4, "Gravity": 1},
    "Hal": {"Dune": 5, "Jaws": 3},
}


def before_and_after() -> Figure:
    """Draw a small graph beside one user's significant community, on one scale of colours."""
    with bicore_db.connect() as graph:
        graph.load([(user, *rating) for user, rated in STARS.items() for rating in rated.items()])
        panels = {
            "Everyone's ratings": graph.core(1, 1),
            "Ann's community": graph.significant_community(upper="Ann", alpha=3, beta=3),
        }
    figure = Figure(figsize=(8.5, 2.6), layout="constrained")
    figure.get_layout_engine().set(wspace=0.08)
    for ax, (title, subgraph) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        lines = analysis.plot_community(subgraph, upper="Ann", ax=ax).collections[0]
        lines.colorbar.remove()
        lines.set(clim=(1, 5), linewidth=1.8)
        ax.set_title(title, fontsize=11)
    figure.colorbar(lines, ax=ax, label="stars", ticks=range(1, 6), shrink=0.8)
    return figure


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    before_and_after().savefig(folder / "community.png", dpi=100)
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
