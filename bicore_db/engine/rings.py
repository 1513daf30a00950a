"""Find a snapshot's rings, each with its members and its reason, and the suspects of some seeds."""

from datetime import datetime
from typing import NamedTuple

import numpy as np

from bicore_db.engine import from_tables, queries
from bicore_db.engine.from_tables import TimedGraph
from bicore_db.engine.snapshot import Snapshot
from bicore_db.results import Members, Subgraph
from bicore_db.search import ring_reasons
from bicore_db.search.ring_bursts import find_bursts
from bicore_db.search.rings import find_rings
from bicore_db.search.suspects import Suspect, suspects
from bicore_db.util import moments
from bicore_db.util.rows import Edges, Vertex


class FoundRing(NamedTuple):
    score: float
    community: Subgraph
    reason: str
    weak: bool  # whether chance could explain it
    first_time: datetime
    last_time: datetime
    members: Members  # the most involved first


def read_graph(snapshot: Snapshot, vertex: Vertex | None = None) -> TimedGraph:
    """Copy the graph from the tables, since only they have times. An unknown `vertex` raises."""
    if vertex:
        queries.vertex_offsets(snapshot, vertex)
    with snapshot.tables() as connection:
        return from_tables.read_timed_graph(connection)


def best_rings(
    graph: TimedGraph,
    threads: int,
    top: slice,
    vertex: Vertex | None = None,
    all_strong: bool = False,
) -> list[FoundRing]:
    """Return the best rings of the whole graph, or of those that hold a vertex.

    With `all_strong`, the list goes on past `top` to the last ring that is not weak.
    """
    upper_ids, lower_ids = graph.id_map.ids
    bursts, is_upper = find_bursts(graph.edges.lower, graph.moments), graph.id_map.side == 0
    ranked = find_rings(graph.edges, bursts, is_upper, graph.core_sizes, upper_ids, threads)
    ring_of_edge, wanted = ranked.ring_of_edge, np.arange(len(ranked.score))
    if vertex:
        at_vertex = graph.edges[vertex.side] == graph.id_map.number(*vertex)
        wanted = np.intersect1d(wanted, ring_of_edge[at_vertex])
    if all_strong:
        top = slice(np.flatnonzero(ranked.weak == 0).max(initial=top.stop - 1) + 1)
    wanted = wanted[top]

    positions = np.flatnonzero(np.isin(ring_of_edge, wanted))
    positions = positions[ring_of_edge[positions].argsort(kind="stable")]
    by_ring = np.split(positions, ring_of_edge[positions].searchsorted(wanted[1:]))
    items = ring_reasons.ItemWeights.of(graph.edges)
    degrees = np.bincount(graph.edges.upper), items.degree

    def describe(ring: int, positions: np.ndarray) -> FoundRing:
        edges = graph.edges.take(positions)
        members = Members._make(map(_by_involvement, edges[:2], degrees, graph.id_map.ids))
        by_id = Edges(upper_ids[edges.upper], lower_ids[edges.lower], edges.weight)
        times = moments.time_of(graph.moments[positions])
        span = times.min().item(), times.max().item()
        own_bursts = bursts._replace(of_edge=bursts.of_edge[positions])
        reason = ring_reasons.reason(
            ranked, ring, edges, items, own_bursts, graph.moments[positions]
        )
        score, weak = float(ranked.score[ring]), bool(ranked.weak[ring])
        return FoundRing(score, Subgraph(by_id, *members), reason, weak, *span, members)

    return list(map(describe, wanted.tolist(), by_ring))


def _by_involvement(ends: np.ndarray, degree: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """Order one side of a ring by most edges in it, then by fewest outside it, then by ID."""
    members, inside = np.unique(ends, return_counts=True)
    return ids[members[np.lexsort((ids[members], degree[members], -inside))]]


def suspects_of(snapshot: Snapshot, side: int, seeds: np.ndarray, top: int | None) -> list[Suspect]:
    with queries.neighborhood_view(snapshot) as view:
        keys = view.keys(side, seeds)
        for place in np.flatnonzero(keys < 0):  # This raises, and suggests IDs that are alike.
            keys[place] = queries.key_of(snapshot, view, Vertex(side, seeds.item(place)))
        return suspects(view, side, np.unique(keys).astype(np.uint32), top)
