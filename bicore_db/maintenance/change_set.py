"""What some updates did to the graph, and to one core."""

from typing import NamedTuple

import numpy as np

from bicore_db.index.build import Index
from bicore_db.index.id_map import IdMap
from bicore_db.index.lists import distinct_vertices, locate_edges
from bicore_db.maintenance.batch import NEW, OLD, SLOT, VERTEX
from bicore_db.util.rows import Edges


class Delta(NamedTuple):
    """To follow a core, take all edges from the `crossed` vertices, and then set the `edges`."""

    crossed: np.ndarray  # the keys of the vertices that entered or left
    names: IdMap  # theirs
    edges: Edges  # by keys, in order; NaN where one goes


class Changes(NamedTuple):
    graph: Index  # as it is after them
    edges: Edges  # those that were touched, in order; NaN where one went
    log: np.ndarray  # see `batch`

    def touch(self, slot: int, floor: int) -> bool:
        """Whether the core of the offsets from `floor` up may have changed."""
        return bool(self._inside(slot, floor).any() or len(self._crossed(slot, floor)))

    def of_core(self, slot: int, floor: int) -> Delta | None:
        crossed, inside = self._crossed(slot, floor), self._inside(slot, floor)
        if not len(crossed) and not inside.any():
            return None
        edges = Edges(*(column[inside] for column in self.edges))
        if len(crossed):
            crossed = distinct_vertices(crossed, self.graph.names.count)
            gained = self._edges_at(crossed, slot, floor)
            edges = Edges(*map(np.concatenate, zip(edges, gained, strict=True)))
        return Delta(crossed.astype(np.uint32), self.graph.names.take(crossed), edges)

    def _inside(self, slot: int, floor: int) -> np.ndarray:
        upper, lower = (self.graph.levels.offset(slot, ends) for ends in self.edges[:2])
        return np.minimum(upper, lower) >= floor

    def _crossed(self, slot: int, floor: int) -> np.ndarray:
        steps = self.log[self.log[:, SLOT] == slot]
        return steps[(steps[:, OLD] >= floor) != (steps[:, NEW] >= floor), VERTEX]

    def _edges_at(self, vertices: np.ndarray, slot: int, floor: int) -> Edges:
        """The core's edges that have one of these ends."""
        adjacency, offset = self.graph.adjacency, self.graph.levels.offset
        start, stop, neighbor = adjacency.lists
        own = vertices[offset(slot, vertices) >= floor].astype(np.uint32)
        degree = (stop[own] - start[own]).astype(np.int64)
        other = neighbor[np.arange(degree.sum()) + (stop[own] - degree.cumsum()).repeat(degree)]
        inside = offset(slot, other) >= floor
        own, other = own.repeat(degree)[inside], other[inside]
        upper, lower = np.where(adjacency.upper[own], (own, other), (other, own))
        return Edges(upper, lower, adjacency.weight[locate_edges(adjacency.lists, upper, lower, 1)])
