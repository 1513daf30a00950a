"""Union-find in one array. A member holds its parent, and a root holds minus its set's size."""

import numpy as np

from bicore_db.util.jit import leaf_kernel


@leaf_kernel
def find_root(sets: np.ndarray, x: int) -> int:
    """Return the root of a member's set, and shorten the path to it."""
    while sets[x] >= 0:
        parent = sets[x]
        sets[x] = sets[parent] if sets[parent] >= 0 else parent
        x = parent
    return x


@leaf_kernel
def unite(sets: np.ndarray, a: int, b: int) -> int:
    """Join the sets of two roots, and return the root of the larger, which is now that of both."""
    a, b = (a, b) if sets[a] <= sets[b] else (b, a)
    sets[a], sets[b] = sets[a] + sets[b], a
    return a
