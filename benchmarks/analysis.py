"""Time the bitruss and the random-walk weights, and measure the error of those weights."""

from functools import partial

import numpy as np
from scipy import sparse

import bicore_db
from benchmarks.common import THREADS, parquet, parser, report, timed, workspace
from bicore_db import analysis, io
from bicore_db.index.walks import ERROR, RESTART, with_walk_weights
from bicore_db.util.rows import Rows


def exact_weights(rows: Rows, sampled: np.ndarray) -> np.ndarray:
    """Return the sampled rows' weights, by following each walk until under 1e-9 of it is left."""
    ends = rows.upper.codes, rows.lower.codes
    edges = sparse.csr_array((np.ones(len(rows.weight)), ends))
    down, up = (sparse.csr_array(m / m.sum(axis=0)) for m in (edges.T, edges))
    walks = np.arange(len(sampled))
    upper_mass, total = np.zeros((edges.shape[0], len(sampled))), np.zeros(len(sampled))
    upper_mass[ends[0][sampled], walks] = RESTART
    for _ in range(64):
        lower_mass = (1 - RESTART) * (down @ upper_mass)
        total += lower_mass[ends[1][sampled], walks]
        upper_mass = (1 - RESTART) * (up @ lower_mass)
    return total


def main() -> None:
    options = parser(__doc__, ("github",)).parse_args()
    with bicore_db.connect() as graph:  # Compile the kernels before timing them.
        graph.load([(0, 0), (0, 1), (1, 0), (1, 1)], random_walk=True)
        analysis.bitruss(graph, upper=0, k=1)
    with workspace() as folder:
        for shape in options.shapes:
            rows = io.read(parquet(options.data or folder, shape))
            is_small = shape == "github"
            with bicore_db.connect(threads=THREADS) as graph:
                seconds = timed(graph.load, rows, random_walk=True)
                report(
                    shape,
                    "load with random-walk weights",
                    seconds,
                    "s",
                    most=60 if is_small else None,
                )
                degeneracy = graph.degeneracy
                truss = partial(
                    analysis.bitruss, graph, upper=graph.core(degeneracy, degeneracy).upper[0]
                )
                for k in (round(share * degeneracy) ** 2 for share in (0.1, 0.7)):
                    report(
                        shape, f"{k}-bitruss", timed(truss, k=k), "s", most=30 if is_small else None
                    )
            if is_small:
                sampled = np.random.default_rng(0).choice(len(rows.weight), 100)
                truth = exact_weights(rows, sampled)
                error = abs(truth - with_walk_weights(rows, THREADS).weight[sampled])
                report(shape, "largest error in 100 weights", error.max(), "", most=ERROR)
                for name, statistic in (("median", np.median), ("largest", np.max)):
                    report(shape, f"{name} relative error", 100 * statistic(error / truth), "%")


if __name__ == "__main__":
    main()
