"""Convert between numbered vertices, which kernels use, and a `Subgraph`, which has IDs."""

from collections.abc import Sequence

import numpy as np

from bicore_db.index.adjacency import Adjacency
from bicore_db.index.id_map import IdMap
from bicore_db.index.lists import gather
from bicore_db.results import Subgraph, end_positions, member_position
from bicore_db.search.components import ComponentFinder, LocalGraph
from bicore_db.util.rows import Edges, Vertex, is_text


def from_local_graph(id_map: IdMap, graph: LocalGraph, edges: Edges | None = None) -> Subgraph:
    """Convert a local graph, or only some of its `edges`."""
    ids = id_map.take(graph.members).ids
    if edges is not None:
        return from_edges(ids, edges)
    return _with_ids(ids, graph.edges, graph.upper, ~graph.upper)


def from_edges(ids: Sequence[np.ndarray], edges: Edges) -> Subgraph:
    """Convert edges whose ends are positions in each side's `ids`. The members keep that order."""
    is_upper, is_lower = (np.zeros(len(side), np.bool_) for side in ids)
    is_upper[edges.upper] = True
    is_lower[edges.lower] = True
    return _with_ids(ids, edges, is_upper, is_lower)


def _with_ids(
    ids: Sequence[np.ndarray], edges: Edges, is_upper: np.ndarray, is_lower: np.ndarray
) -> Subgraph:
    upper, lower = (
        side_ids[ends] if is_text(side_ids) else gather(side_ids, ends)
        for side_ids, ends in zip(ids, (edges.upper, edges.lower), strict=True)
    )
    members = ids[0].compress(is_upper), ids[1].compress(is_lower)
    return Subgraph(Edges(upper, lower, edges.weight), *members)


def numbered_edges(subgraph: Subgraph) -> Edges:
    """Return the edges with the upper vertices numbered from 0, and the lower ones after them."""
    upper = end_positions(subgraph, 0)
    lower = end_positions(subgraph, 1) + len(subgraph.upper)
    return Edges(upper.astype(np.uint32), lower.astype(np.uint32), subgraph.edges.weight)


def vertex_number(subgraph: Subgraph, vertex: Vertex) -> int:
    """Return a member's number in `numbered_edges`."""
    return member_position(subgraph, vertex) + vertex.side * len(subgraph.upper)


def component_within(
    subgraph: Subgraph, edges: Edges, keep: np.ndarray, vertex: Vertex
) -> Subgraph:
    """Return a member's component in those of the `numbered_edges` that the mask `keep` selects."""
    uppers = len(subgraph.upper)
    total = uppers + len(subgraph.lower)
    numbers = np.arange(total, dtype=np.uint32)
    adjacency = Adjacency.from_edges(edges.take(keep), numbers < uppers, 1)
    finder = ComponentFinder.for_graph(adjacency)
    component = finder.find(numbers, total, vertex_number(subgraph, vertex))
    id_map = IdMap.from_sides(
        [numbers[:uppers], numbers[uppers:]], [subgraph.upper, subgraph.lower], total
    )
    return from_local_graph(id_map, component, component.edges)
