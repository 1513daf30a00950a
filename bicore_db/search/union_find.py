"""Union-find. A member holds one that is nearer its leader, and a leader minus its set's size."""

import numpy as np

from bicore_db.util.jit import leaf_kernel


@leaf_kernel
def find_root(sets: np.ndarray, x: int) -> int:
    while sets[x] >= 0:
        up = sets[x]
        sets[x] = sets[up] if sets[up] >= 0 else up
        x = up
    return x


@leaf_kernel
def unite(sets: np.ndarray, a: int, b: int) -> int:
    """Join two leaders' sets, and give the one that leads on."""
    a, b = (a, b) if sets[a] <= sets[b] else (b, a)
    sets[a], sets[b] = sets[a] + sets[b], a
    return a
