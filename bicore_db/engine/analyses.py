"""The queries behind `bicore_db.analysis`. Each takes a `Snapshot`."""

from typing import NamedTuple

import numpy as np

from bicore_db.engine import queries
from bicore_db.engine.snapshot import Snapshot
from bicore_db.results import Subgraph, member_ids, member_position, with_pair
from bicore_db.search import nearby, subgraphs
from bicore_db.search.recommend import mix
from bicore_db.search.rings import find_rings
from bicore_db.storage import read
from bicore_db.types import Ranking
from bicore_db.util.arguments import Pair
from bicore_db.util.rows import Edges, Vertex, upper_first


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
        id_map = index.id_map.take(levels.order[: levels.size[1]])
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


def recommend_from_peers(
    snapshot: Snapshot, vertex: Vertex, top: slice
) -> tuple[Ranking, Ranking, Subgraph]:
    """Return a user's items, their peers, and the edges of the user and the peers."""

    def ranking(scored: nearby.Scored) -> Ranking:
        best = nearby.top_scores(view, scored, top.stop or len(scored.keys))
        best, ids = nearby.sort_by_score(view, best)
        return list(zip(ids.tolist(), best.scores.tolist(), strict=True))

    with queries.view_around(snapshot, vertex) as (view, key):
        peers, items, edges = mix(view, vertex.side, key)
        ids = view.ids(peers.side, peers.keys), view.ids(items.side, items.keys)
        edges = Edges(*upper_first(vertex.side, edges.upper, edges.lower), edges.weight)
        return (
            ranking(items.take(items.scores > 0)),
            ranking(peers.take(np.arange(1, len(peers.keys)))),
            subgraphs.from_edges(upper_first(vertex.side, *ids), edges),
        )


def community_and_neighbors(
    snapshot: Snapshot, vertex: Vertex, pair: Pair
) -> tuple[Subgraph, set[int | str]]:
    """Return a vertex's significant community, and the IDs of its neighbours in the whole graph."""
    community = queries.significant_community(snapshot, vertex, pair, "auto")
    if not community:
        return community, set()
    stored_id = member_ids(community, vertex.side).item(member_position(community, vertex))
    with snapshot.tables() as connection:
        return community, set(read.ids_of_neighbors(connection, vertex.side, stored_id))


def significant_communities(snapshot: Snapshot, pair: Pair, top: slice) -> list[Subgraph]:
    forest = queries.forest(snapshot, pair)
    return [with_pair(forest.subgraph(number), pair) for number in forest.ranking()[top].tolist()]


def offset_counts(snapshot: Snapshot) -> list[list[np.ndarray]]:
    """For each part of the index, return every (level, offset) and how many vertices have it."""
    with snapshot.tables() as connection:
        return [read.offset_counts(connection, part) for part in ("alpha", "beta")]
