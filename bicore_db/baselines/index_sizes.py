"""Work out how large the paper's four indexes are, from degrees and core numbers alone."""

import numpy as np

from bicore_db.baselines.basic_index import count_entries
from bicore_db.index.graph import Index

_VERTEX_BYTES = 4
_EDGE_BYTES = 16  # a neighbour, a weight and an offset


def index_sizes(index: Index) -> dict[str, dict[str, int]]:
    levels = index.levels
    upper, lower, _ = index.edges()
    core_number = levels.offsets[: levels.size[1]]
    # The beta part lists a neighbour only where its β-offset is above the level. Below the core
    # number that always holds, and at the core number it may not.
    last_offset = levels.offsets[levels.base[2 * core_number] + np.arange(len(core_number))]
    beta_levels = core_number - (last_offset == core_number)
    delta_entries = sum(
        int(np.minimum(core_number[vertex], levels_listed[neighbor]).sum())
        for vertex, neighbor in ((upper, lower), (lower, upper))
        for levels_listed in (core_number, beta_levels)
    )
    entries = {
        "bicore": (2 * int(core_number.sum()), _VERTEX_BYTES),
        "delta": (delta_entries, _EDGE_BYTES),
        "basic_alpha": (count_entries(index, 0), _EDGE_BYTES),
        "basic_beta": (count_entries(index, 1), _EDGE_BYTES),
    }
    return {name: {"entries": n, "bytes": n * size} for name, (n, size) in entries.items()}
