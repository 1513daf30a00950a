"""The paper's four distributions of weights."""

import numpy as np

from bicore_db.index.walks import with_walk_weights
from bicore_db.util.rows import Rows

DISTRIBUTIONS = ("AE", "RW", "UF", "SK")  # all equal, random walk, uniform, skew-normal


def weighted(rows: Rows, distribution: str, threads: int = 1) -> Rows:
    """Return the same edges with seeded weights from a distribution."""
    rng, count = np.random.default_rng(0), len(rows.weight)
    match distribution:
        case "AE":
            return rows._replace(weight=np.ones(count))
        case "RW":
            return with_walk_weights(rows, threads)
        case "UF":
            return rows._replace(weight=rng.random(count))
        case "SK":
            # The paper gives a skewness of 1.02, but no skew-normal distribution exceeds 0.995.
            # The half-normal distribution has that limit.
            return rows._replace(weight=np.abs(rng.normal(size=count)))
    raise ValueError(f"the distributions are {', '.join(DISTRIBUTIONS)}, not {distribution!r}")
