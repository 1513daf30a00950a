"""The one interface for queries at a pair, and `Level`, which answers them the paper's way."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import numpy as np

from bicore_db.index.adjacency import Adjacency
from bicore_db.index.graph import Index
from bicore_db.index.id_map import IdMap
from bicore_db.index.lists import descending_order
from bicore_db.results import Subgraph
from bicore_db.search import significant, subgraphs
from bicore_db.search.components import ALL_VERTICES, ComponentFinder, LocalGraph
from bicore_db.types import SignificantMethod
from bicore_db.util.arguments import Pair
from bicore_db.util.rows import Edges, Vertex


class CoreSearch(ABC):
    """Answers queries about an (α,β)-core. A subclass only has to find components in it.

    A query returns None if the vertex is unknown or outside the core.
    """

    id_map: IdMap

    @abstractmethod
    def component(self, number: int, pair: Pair) -> LocalGraph | None:
        """Return the component of the vertex with this number in `id_map`."""

    def community(self, vertex: Vertex, pair: Pair) -> Subgraph | None:
        component = self._component_of(vertex, pair)
        return subgraphs.from_local_graph(self.id_map, component) if component else None

    def significant_community(
        self, vertex: Vertex, pair: Pair, method: SignificantMethod
    ) -> Subgraph | None:
        component = self._component_of(vertex, pair)
        if component is None:
            return None
        edges = significant.search(component, *pair, method)
        return subgraphs.from_local_graph(self.id_map, component, edges) or None

    def _component_of(self, vertex: Vertex, pair: Pair) -> LocalGraph | None:
        number = self.id_map.number(*vertex)
        return self.component(number, pair) if number >= 0 else None


class CoreRows(NamedTuple):
    """A core's vertices, numbered by falling offset, and the edges among them."""

    id_map: IdMap
    keys: np.ndarray  # each vertex's number in the whole graph
    offsets: np.ndarray
    edges: Edges

    @classmethod
    def from_index(cls, index: Index, slot: int, floor: int) -> Self:
        """Copy out the vertices whose offset in `slot` is at least `floor`."""
        offsets = index.levels.offsets[index.levels.slot_slice(slot)]
        ranks = np.flatnonzero(offsets >= floor)
        ranks = ranks[descending_order(offsets[ranks])]
        number_by_rank = np.full(len(offsets), -1, np.int32)
        number_by_rank[ranks] = np.arange(len(ranks))
        keys = index.levels.order[ranks]
        edges = index.adjacency.edges_among(keys, index.levels.rank, number_by_rank)
        return cls(index.id_map.take(keys), keys, offsets[ranks], edges)


class Level(CoreSearch):
    """One level of I_δ as the paper lays it out, for the offsets in `slot` from `floor` up.

    Vertices are numbered by falling offset, and lists are sorted by that number. So every core of
    the level is a prefix of the vertices and of each list, and a search reads only what it returns.
    """

    def __init__(self, slot: int, floor: int, rows: CoreRows, threads: int) -> None:
        self.slot, self.floor = slot, floor
        self.id_map, self.keys = rows.id_map, rows.keys
        self.nbytes = 24 * len(rows.edges.upper) + 64 * len(rows.offsets)
        self._negated_offsets = -rows.offsets  # They rise, as `searchsorted` needs.
        self._vertices = np.arange(len(rows.offsets), dtype=np.uint32)
        adjacency = Adjacency.from_edges(rows.edges, self.id_map.side == 0, threads)
        self._finder = ComponentFinder.for_graph(adjacency)

    def component(self, number: int, pair: Pair) -> LocalGraph | None:
        size = self._core_size(pair)
        return self._finder.find(self._vertices[:size], size, number) if number < size else None

    def whole_core(self, pair: Pair) -> LocalGraph:
        size = self._core_size(pair)
        return self._finder.find(self._vertices[:size], size, ALL_VERTICES)

    def size(self, offset: int) -> int:
        """Return how many vertices have at least this offset."""
        return int(self._negated_offsets.searchsorted(np.int32(-offset), "right"))

    def _core_size(self, pair: Pair) -> int:
        """An odd slot fixes α and holds offsets for β. An even slot does the reverse."""
        return self.size(pair[self.slot % 2])
