"""The queries behind `bicore_db.analysis`. Each takes a `Snapshot`."""

from typing import NamedTuple

import numpy as np

from bicore_db.engine import queries
from bicore_db.engine.snapshot import Snapshot
from bicore_db.results import Subgraph, with_pair
from bicore_db.search.rings import find_rings
from bicore_db.storage import read
from bicore_db.util.arguments import Pair
from bicore_db.util.rows import Edges, Vertex


class RingEvidence(NamedTuple):
    community: Subgraph
    score: float
    expected_edges: float  # as its degrees predict
    typical_p_value: float  # the geometric mean of its weights' p-values
    weak: bool  # whether chance could explain it


def rings(snapshot: Snapshot, vertex: Vertex | None, top: slice) -> list[RingEvidence]:
    """Rank the rings of the whole graph, or only those that hold a vertex."""
    if vertex:
        queries.vertex_offsets(snapshot, vertex)  # An unknown vertex raises.
    with snapshot.whole_index() as index:  # Take copies, so that no writer waits for the search.
        edges, levels = index.edges(), index.levels
        id_map = index.ids_by_rank()
        core_sizes = levels.size[: levels.degeneracy() + 1].copy()
    upper_ids, lower_ids = id_map.ids
    ranked = find_rings(edges, id_map.side == 0, core_sizes, upper_ids, snapshot.threads)
    ring_of_edge = ranked.ring_of_edge

    wanted = np.arange(len(ranked.score))
    if vertex:
        wanted = np.intersect1d(wanted, ring_of_edge[edges[vertex.side] == id_map.number(*vertex)])
    wanted = wanted[top]
    positions = np.flatnonzero(np.isin(ring_of_edge, wanted))
    positions = positions[ring_of_edge[positions].argsort(kind="stable")]
    by_ring = np.split(positions, ring_of_edge[positions].searchsorted(wanted[1:]))

    def evidence(ring: int, positions: np.ndarray) -> RingEvidence:
        upper, lower, weight = (column[positions] for column in edges)
        members = upper_ids[np.unique(upper)], lower_ids[np.unique(lower)]
        return RingEvidence(
            Subgraph(Edges(upper_ids[upper], lower_ids[lower], weight), *members),
            float(ranked.score[ring]),
            float(ranked.expected[ring]),
            float(ranked.extreme[ring]),
            bool(ranked.weak[ring]),
        )

    return list(map(evidence, wanted.tolist(), by_ring))


def significant_communities(snapshot: Snapshot, pair: Pair, top: slice) -> list[Subgraph]:
    forest = queries.forest(snapshot, pair)
    return [with_pair(forest.subgraph(number), pair) for number in forest.ranking()[top].tolist()]


def offset_counts(snapshot: Snapshot) -> list[list[np.ndarray]]:
    """For each part of the index, return every (level, offset) and how many vertices have it."""
    with snapshot.tables() as connection:
        return [read.offset_counts(connection, part) for part in ("alpha", "beta")]
