"""`Index`, which holds a whole graph in memory: its IDs, its adjacency lists and its offsets."""

from dataclasses import dataclass

import numpy as np

from bicore_db.index.adjacency import Adjacency
from bicore_db.index.id_map import ABSENT, IdMap
from bicore_db.index.levels import Levels
from bicore_db.index.lists import entries_of
from bicore_db.util.rows import Edges, Vertex


@dataclass
class Index:
    """A whole graph in memory. A vertex's number here is its key in the tables."""

    id_map: IdMap
    adjacency: Adjacency
    levels: Levels

    def number(self, vertex: Vertex) -> int:
        """Return a vertex's number, or ABSENT if it has no edge."""
        x = self.id_map.number(vertex.side, vertex.id)
        lists = self.adjacency.lists
        return x if x != ABSENT and lists.stop[x] > lists.start[x] else ABSENT

    def copy(self) -> "Index":
        """Return a copy for reading, which lacks the cells that only a repair needs."""
        *arrays, cells, clock = self.levels
        levels = Levels._make([*map(np.copy, arrays), cells[:0].copy(), np.zeros_like(clock)])
        return Index(self.id_map.copy(), self.adjacency.copy(), levels)

    def copy_nbytes(self) -> int:
        """Estimate the memory that a copy takes."""
        return 20 * len(self.adjacency.weight) + self.levels.offsets.nbytes + 32 * self.id_map.count

    def ids_by_rank(self) -> IdMap:
        """Return the IDs of the vertices that have edges, numbered as `edges` numbers them."""
        return self.id_map.take(self.levels.order[: self.levels.size[1]])

    def edges(self) -> Edges:
        """Return every edge, with its ends given as ranks."""
        ranks = np.arange(self.levels.size[1], dtype=np.int32)
        return self.adjacency.edges_among(self.levels.order[: len(ranks)], self.levels.rank, ranks)

    def dated_edges(self) -> tuple[Edges, np.ndarray]:
        """Return every edge, with its ends given as keys, and its moment."""
        adjacency, uppers = self.adjacency, self.id_map.vertices_on(0).astype(np.uint32)
        start, stop, neighbor = adjacency.lists
        upper, entry = entries_of(start[uppers], stop[uppers])
        edges = Edges(uppers[upper], neighbor[entry], adjacency.weight[entry])
        return edges, adjacency.moment[entry]
