"""How large the paper's four indexes are, from degrees and core numbers alone."""

import numpy as np

from bicore_db.baselines import basic
from bicore_db.graph import Graph, engine_of

_VERTEX_BYTES, _EDGE_BYTES = 4, 16  # a vertex's number; and with it a weight and an offset


def index_sizes(graph: Graph) -> dict[str, dict[str, int]]:
    """The `entries` and `bytes` of each index as the paper lays it out, without building any.

    The keys are `bicore` (I_v), `delta` (I_δ), `basic_alpha` and `basic_beta` (I_bs^α and I_bs^β).
    An entry of I_v is a vertex, of 4 bytes. The others' is a neighbour, weight and offset, of 16.
    It reads the graph into memory, and then takes linear time.
    """
    with engine_of(graph).current() as engine:
        index = engine.resident()
        levels, (upper, lower, _) = index.levels, index.edges()
        core = levels.offsets[: levels.size[1]]
        # Below its core number τ, a vertex's β-offset always passes the level. At τ it may not.
        last = levels.offsets[levels.base[2 * core] + np.arange(len(core))]
        passes = core - (last == core)
        delta = sum(
            int(np.minimum(core[own], listed[other]).sum())
            for own, other in ((upper, lower), (lower, upper))
            for listed in (core, passes)
        )
        entries = {
            "bicore": (2 * int(core.sum()), _VERTEX_BYTES),
            "delta": (delta, _EDGE_BYTES),
            "basic_alpha": (basic.entries(index, 0), _EDGE_BYTES),
            "basic_beta": (basic.entries(index, 1), _EDGE_BYTES),
        }
    return {name: {"entries": n, "bytes": n * size} for name, (n, size) in entries.items()}
