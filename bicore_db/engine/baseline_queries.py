"""Answer queries by the paper's baselines and rival models. Only those calls import this module."""

import numpy as np

from bicore_db.baselines import basic_index, biclique, bitruss, whole_graph
from bicore_db.baselines import index_sizes as sizes
from bicore_db.baselines.basic_index import BasicIndex
from bicore_db.baselines.whole_graph import BicoreLevel
from bicore_db.engine import queries
from bicore_db.engine.snapshot import Snapshot
from bicore_db.errors import BudgetError
from bicore_db.index.graph import Index
from bicore_db.results import Subgraph, empty_subgraph, with_pair
from bicore_db.search.cores import CoreSearch
from bicore_db.search.subgraphs import component_within, numbered_edges, vertex_number
from bicore_db.types import CommunityMethod
from bicore_db.util.arguments import Pair, require_pair, slot_of
from bicore_db.util.rows import Vertex


def community(snapshot: Snapshot, vertex: Vertex, pair: Pair, method: CommunityMethod) -> Subgraph:
    with snapshot.whole_index() as index:
        search = _baseline_search(snapshot, index, pair, method)
        found = search.community(vertex, pair) if search else None
    return with_pair(found or queries.outside_core(snapshot, index.id_map, vertex, pair), pair)


def _baseline_search(
    snapshot: Snapshot, index: Index, pair: Pair, method: CommunityMethod
) -> CoreSearch | None:
    cache = snapshot.cache
    if method == "online":
        return whole_graph.OnlineSearch(index)
    if method == "bicore":
        slot, _ = slot_of(*pair)
        key = slot, index.adjacency  # It refers to the lists of this very index.
        return cache.get(BicoreLevel, key) or cache.put(key, BicoreLevel(index, slot))
    basic = cache.get(BasicIndex, None)
    return (basic or cache.put(None, basic_index.build_smaller(index, snapshot.threads))).level(
        pair
    )


def significant_community(snapshot: Snapshot, vertex: Vertex, pair: Pair) -> Subgraph:
    with snapshot.whole_index() as index:
        found = whole_graph.UnindexedSearch(index).significant_community(vertex, pair, "baseline")
    return with_pair(found or queries.outside_core(snapshot, index.id_map, vertex, pair), pair)


def index_sizes(snapshot: Snapshot) -> dict[str, dict[str, int]]:
    with snapshot.whole_index() as index:
        return sizes.index_sizes(index)


def bitruss_community(snapshot: Snapshot, vertex: Vertex, k: int) -> Subgraph:
    found = queries.community(snapshot, vertex, (2, 2))  # Every butterfly lies in this core.
    if found:
        edges, vertex_count = numbered_edges(found), len(found.upper) + len(found.lower)
        keep = bitruss.bitruss_edges(edges, vertex_count, min(k, len(found)), snapshot.threads)
        found = component_within(found, edges, keep, vertex)
    advice = f"{vertex} is outside the {k}-bitruss; try a smaller k"
    return found or empty_subgraph(found.edges, advice)


def maximal_biclique(
    snapshot: Snapshot, vertex: Vertex, min_upper: int, min_lower: int, budget: float
) -> Subgraph:
    wanted = f"biclique of {min_upper} upper × {min_lower} lower vertices"
    found = queries.community(snapshot, vertex, require_pair(min_lower, min_upper))
    if found:
        edges, number = numbered_edges(found), vertex_number(found, vertex)
        keep = biclique.biclique_edges(edges, vertex.side, number, (min_upper, min_lower), budget)
        if keep is None:
            raise BudgetError(
                f"the budget of {budget:g} s ran out before a {wanted} around {vertex} was found "
                "or ruled out",
                remedy="raise the budget, or ask for smaller sides",
            )
        if keep.any():
            return component_within(found, edges, keep, vertex)
    return empty_subgraph(found.edges, f"{vertex} is in no {wanted}")


def high_average_community(snapshot: Snapshot, vertex: Vertex, good: float) -> Subgraph:
    component = queries.community(snapshot, vertex, (1, 1))
    edges = numbered_edges(component)
    surplus = np.bincount(edges.lower, edges.weight - good)
    found = component_within(component, edges, surplus[edges.lower] >= 0, vertex)
    advice = f"{vertex} has no edge at a lower vertex of mean weight ≥ {good:g}"
    return found or empty_subgraph(component.edges, advice)
