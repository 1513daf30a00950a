"""The small queries behind `bicore_db.analysis` and the command. Each takes a `Snapshot`."""

import numpy as np

from bicore_db.engine import queries
from bicore_db.engine.snapshot import Snapshot
from bicore_db.results import Subgraph, with_pair
from bicore_db.storage import read
from bicore_db.util.arguments import Pair
from bicore_db.util.rows import as_text


def significant_communities(snapshot: Snapshot, pair: Pair, top: slice) -> list[Subgraph]:
    forest = queries.forest(snapshot, pair)
    return [with_pair(forest.subgraph(number), pair) for number in forest.ranking()[top].tolist()]


def offset_counts(snapshot: Snapshot) -> list[list[np.ndarray]]:
    """For each part of the index, return every (level, offset) and how many vertices have it."""
    with snapshot.tables() as connection:
        return [read.offset_counts(connection, part) for part in ("alpha", "beta")]


def ids_as_text(snapshot: Snapshot, side: int) -> np.ndarray:
    with snapshot.tables() as connection:
        return as_text(read.keys_and_ids(connection, side)[1])
