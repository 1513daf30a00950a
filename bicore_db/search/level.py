"""One level of I_δ as the paper has it, and its query Q_opt (Algorithm 2).

Vertices are numbered by falling offset and lists are sorted by that number. So every core of the
level is a prefix of the vertices and of each list, and a search reads only what it returns.
"""

import threading
from typing import NamedTuple

import numpy as np

from bicore_db.index.adjacency import Adjacency
from bicore_db.index.build import Index
from bicore_db.index.id_map import IdMap
from bicore_db.index.lists import NeighborLists, descending_order, end_below
from bicore_db.util.jit import leaf_kernel
from bicore_db.util.rows import Edges

EXCLUDED = 2**32 - 2  # even, and above every number


class LocalGraph(NamedTuple):
    """A subgraph whose vertices are numbered from 0, in the order of `members`."""

    members: np.ndarray  # their numbers in the level
    upper: np.ndarray  # bool, by vertex
    edges: Edges


class ComponentFinder(threading.local):
    """The work space for finding components in one graph. Each thread gets its own."""

    def __init__(
        self,
        lists: NeighborLists,
        upper: np.ndarray,
        weight: np.ndarray,
        edges: int,
        barred: bool = False,
    ) -> None:
        self._lists, self._upper, self._weight, count = lists, upper, weight, len(upper)
        # Between searches, 0 or BARRED. In one, 1 once reached, and then the number in it plus 1.
        self.number = np.full(count, EXCLUDED, np.uint32) if barred else np.zeros(count, np.uint32)
        self._queue = np.empty(count + 1, np.uint32)
        self._ends = np.empty((2, edges), np.uint32)

    @classmethod
    def of(cls, adjacency: Adjacency, barred: bool = False) -> "ComponentFinder":
        return cls(adjacency.lists, adjacency.upper, adjacency.weight, adjacency.edges, barred)

    def piece(self, among: np.ndarray, bound: int, vertex: int) -> LocalGraph:
        """A vertex's component `among` some, with it as vertex 0; or for -1, all of them.

        Lists are read only below the `bound`, and any other vertex there must be barred. The next
        search writes over the ends of the piece's edges.
        """
        lists, upper, number = self._lists, self._upper, self.number
        try:
            count, most = _reach(lists, upper, among, bound, vertex, number, self._queue)
            members = self._queue[:count].copy()
            edges = Edges(self._ends[0], self._ends[1], np.empty(most))
            total = _collect(lists, upper, self._weight, bound, number, members, edges)
        except BaseException:
            number[among] = 0
            raise
        return LocalGraph(members, upper[members], Edges(*(column[:total] for column in edges)))


class Level:
    """The vertices whose offset in `slot` is at least `floor`, and the edges between them."""

    def __init__(
        self, slot: int, floor: int, rows: tuple[IdMap, np.ndarray, np.ndarray, Edges], threads: int
    ) -> None:
        self.slot, self.floor = slot, floor
        self.names, self.keys, offsets, edges = rows
        self._rising = -offsets
        self._sweep = ComponentFinder.of(Adjacency.of(edges, self.names.side == 0, threads))
        self._vertices = np.arange(len(offsets), dtype=np.uint32)
        self.nbytes = 24 * len(edges.upper) + 64 * len(offsets)

    def size(self, offset: int) -> int:
        """How many vertices have at least this offset."""
        return int(self._rising.searchsorted(np.int32(-offset), "right"))

    def piece(self, size: int, vertex: int = -1) -> LocalGraph:
        """A vertex's component among the first `size`, or else all of them."""
        return self._sweep.piece(self._vertices[:size], size, vertex)


def rows_in_memory(
    index: Index, slot: int, floor: int
) -> tuple[IdMap, np.ndarray, np.ndarray, Edges]:
    """A `Level`'s names, keys and offsets by falling offset, and its edges in those numbers."""
    offsets = index.levels.offsets[index.levels.part(slot)]
    ranks = np.flatnonzero(offsets >= floor)
    ranks = ranks[descending_order(offsets[ranks])]
    number = np.full(len(offsets), -1, np.int32)
    number[ranks] = np.arange(len(ranks))
    keys = index.levels.order[ranks]
    edges = index.adjacency.among(keys, index.levels.rank, number)
    return index.names.take(keys), keys, offsets[ranks], edges


@leaf_kernel
def _reach(
    lists: NeighborLists,
    upper: np.ndarray,
    among: np.ndarray,
    size: int,
    vertex: int,
    number: np.ndarray,
    queue: np.ndarray,
) -> tuple[int, int]:
    """Find the members, and number them from 1. Gives their count, and room for their edges."""
    start, stop, neighbor = lists
    tail = 0
    if vertex >= 0:
        queue[0], number[vertex] = vertex, 1
        tail = _search(lists, size, number, queue, 1, len(among) // 32)
    if vertex < 0 or tail > len(among) // 32:
        # The component is a fair part of the core, so reading the lists in order is cheaper. Two
        # sweeps take in the vertices next to it, and a search from the second finds any rest.
        for _ in range(2 * (vertex >= 0)):
            tail = 0
            for x in among:
                j = np.uint64(start[x])
                while not number[x] and j < stop[x] and neighbor[j] < size:
                    number[x], queue[tail] = number[neighbor[j]] & 1, x
                    tail += number[x]
                    j += np.uint64(1)
        _search(lists, size, number, queue, tail, size)
        queue[0], tail = vertex, int(vertex >= 0)
        for x in among:
            queue[tail] = x
            tail += (x != vertex) & ((vertex < 0) | (number[x] != 0))
    edges = 0
    for i in range(tail):
        y = queue[i]
        number[y] = i + 1
        edges += end_below(lists, y, size) - start[y] if upper[y] else 0
    return tail, edges


@leaf_kernel
def _search(
    lists: NeighborLists, size: int, reached: np.ndarray, queue: np.ndarray, tail: int, enough: int
) -> int:
    """Go on breadth first from the queue, until it is empty or has had more than `enough`."""
    head = 0
    while head < tail <= enough:
        x = queue[head]
        head += 1
        for j in range(np.uint64(lists.start[x]), np.uint64(lists.stop[x])):
            y = lists.neighbor[j]
            if y >= size:
                break
            queue[tail] = y
            tail += reached[y] == 0
            reached[y] = max(reached[y], 1)
    return tail


@leaf_kernel
def _collect(
    lists: NeighborLists,
    upper: np.ndarray,
    weight: np.ndarray,
    size: int,
    number: np.ndarray,
    members: np.ndarray,
    out: Edges,
) -> int:
    start, stop, neighbor = lists
    e = np.uint64(0)
    for i in range(len(members)):
        x = members[i]
        if upper[x]:
            for j in range(np.uint64(start[x]), np.uint64(stop[x])):
                if neighbor[j] >= size:
                    break
                y = number[neighbor[j]]
                if y != EXCLUDED:  # with a branch, the next edge's place does not wait for `y`
                    out.upper[e], out.lower[e], out.weight[e] = i, y - 1, weight[j]
                    e += np.uint64(1)
    for x in members:
        number[x] = 0
    return int(e)
