"""Time `k_core` of a frame beside a Polars loop of count and filter."""

from functools import partial

import numpy as np
import polars as pl

import bicore_db
from benchmarks.common import median, parquet, parser, report, workspace

DEGREES = {"github": 5, "amazon": 5, "ratings": 100, "movielens": 100}


def polars_loop(frame: pl.DataFrame, k: int) -> pl.DataFrame:
    """Filter one side at a time, which is faster than both at once.

    Counting rows gives the degrees, because the shapes repeat no edge.
    """
    while True:
        kept = frame.filter(pl.len().over("upper") >= k).filter(pl.len().over("lower") >= k)
        if len(kept) == len(frame):
            return kept
        frame = kept


def main() -> None:
    options = parser(__doc__, ("amazon", "ratings")).parse_args()
    with workspace() as folder:
        for shape in options.shapes:
            frame, k = pl.read_parquet(parquet(options.data or folder, shape)), DEGREES[shape]
            k_core = partial(bicore_db.k_core, alpha=k, beta=k)
            assert k_core(frame).equals(polars_loop(frame, k))
            loop = median(partial(polars_loop, frame, k))
            for kind, source in {"Polars": frame, "pandas": frame.to_pandas()}.items():
                ours = median(partial(k_core, source))
                measure = f"a Polars loop over k_core at {k}, {kind} frame"
                detail = f"{ours:.2f} s against {loop:.2f} s"
                report(shape, measure, loop / ours, least=3, detail=detail)
    links = np.arange(5_000_000)
    chain = pl.DataFrame({"upper": links // 2, "lower": (links + 1) // 2})
    seconds = median(partial(bicore_db.k_core, chain, alpha=2, beta=2))
    report("chain", "k_core at 2 of a path of 5,000,000 edges", seconds, "s")


if __name__ == "__main__":
    main()
