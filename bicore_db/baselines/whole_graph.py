"""The baselines that read the whole graph's lists: Q_o, Q_v and SCS-Baseline.

They share Q_opt's component search, so a ratio of times compares only the algorithms. Unlike Q_opt,
they cannot tell where in a list the core ends.
"""

from abc import abstractmethod

import numpy as np

from bicore_db.index import peel
from bicore_db.index.graph import Index
from bicore_db.index.lists import descending_order
from bicore_db.search.components import EXCLUDED, ComponentFinder, LocalGraph
from bicore_db.search.cores import CoreSearch
from bicore_db.search.significant import required_degrees
from bicore_db.util.arguments import Pair


class _WholeGraphSearch(CoreSearch):
    def __init__(self, index: Index) -> None:
        self.id_map = index.id_map
        self._index = index
        self._finder = ComponentFinder.for_graph(index.adjacency, exclude_all=True)

    @abstractmethod
    def _vertices(self, pair: Pair) -> np.ndarray:
        """Return the vertices to search among."""

    def component(self, number: int, pair: Pair) -> LocalGraph | None:
        among, marks = self._vertices(pair), self._finder.marks
        try:
            marks[among] = 0
            return None if marks[number] else self._finder.find(among, len(marks), number)
        finally:
            marks[among] = EXCLUDED


class OnlineSearch(_WholeGraphSearch):
    """Q_o, of Ding et al., which peels the whole graph for each query."""

    def _vertices(self, pair: Pair) -> np.ndarray:
        adjacency = self._index.adjacency
        in_core = peel.core_mask(adjacency.lists, required_degrees(adjacency.upper, *pair))
        return np.flatnonzero(in_core).astype(np.uint32)


class BicoreLevel(_WholeGraphSearch):
    """Q_v, on one level of Liu et al.'s index I_v, which has vertices by offset and no edges."""

    floor = 0  # Any change makes it stale.

    def __init__(self, index: Index, slot: int) -> None:
        super().__init__(index)
        offsets = index.levels.offsets[index.levels.slot_slice(slot)]
        ranks = descending_order(offsets)
        self.slot = slot
        self._by_offset = index.levels.order[ranks]
        self._negated_offsets = -offsets[ranks]
        self.nbytes = 8 * (len(ranks) + len(self._finder.marks) + index.adjacency.edges)

    def _vertices(self, pair: Pair) -> np.ndarray:
        return self._by_offset[: self._negated_offsets.searchsorted(np.int32(-max(pair)), "right")]


class UnindexedSearch(_WholeGraphSearch):
    """SCS-Baseline, which runs Expand in the vertex's component of the whole graph."""

    def _vertices(self, pair: Pair) -> np.ndarray:
        levels = self._index.levels
        return levels.order[: levels.size[1]]
