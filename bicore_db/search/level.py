"""One level of I_δ as the paper has it, and its query Q_opt (Algorithm 2).

Vertices are numbered by falling offset and lists are sorted by that number. So every core of the
level is a prefix of the vertices and of each list, and a search reads only what it returns.
"""

from typing import NamedTuple

import numpy as np

from bicore_db.index.adjacency import Adjacency
from bicore_db.index.build import Index
from bicore_db.index.lists import Lists, falling
from bicore_db.index.names import Names
from bicore_db.jit import kernel, leaf
from bicore_db.rows import Edges


class Piece(NamedTuple):
    """A subgraph whose vertices are numbered from 0, in the order of `members`."""

    members: np.ndarray  # their numbers in the level
    upper: np.ndarray  # bool, by vertex
    edges: Edges


class Level:
    """The vertices whose offset in `slot` is at least `floor`, and the edges between them."""

    def __init__(
        self, slot: int, floor: int, rows: tuple[Names, np.ndarray, np.ndarray, Edges], threads: int
    ) -> None:
        self.slot, self.floor = slot, floor
        self.names, self.keys, offsets, edges = rows
        self._rising = -offsets
        self._adjacency = Adjacency.of(edges, self.names.side == 0, threads)
        self._number = np.zeros(len(offsets), np.uint32)  # in the piece, plus 1; 0 between searches
        self._queue = np.empty(len(offsets) + 1, np.uint32)
        self._ends = np.empty((2, len(edges.upper)), np.uint32)
        self.nbytes = 24 * len(edges.upper) + 64 * len(offsets)

    def size(self, offset: int) -> int:
        """How many vertices have at least this offset."""
        return int(self._rising.searchsorted(np.int32(-offset), "right"))

    def piece(self, size: int, vertex: int = -1) -> Piece:
        """A vertex's component among the first `size`, with it as vertex 0; or else all of them.

        The next search writes over the ends of its edges.
        """
        lists, upper = self._adjacency.lists, self._adjacency.upper
        try:
            count, total = _reach(lists, upper, size, vertex, self._number, self._queue)
            members = self._queue[:count].copy()
            edges = Edges(self._ends[0, :total], self._ends[1, :total], np.empty(total))
            _collect(lists, upper, self._adjacency.weight, size, self._number, members, edges)
        except BaseException:
            self._number[:] = 0
            raise
        return Piece(members, upper[members], edges)


def rows_in_memory(
    index: Index, slot: int, floor: int
) -> tuple[Names, np.ndarray, np.ndarray, Edges]:
    """What `storage.read.core` gives, from the arrays."""
    offsets = index.levels.offsets[index.levels.part(slot)]
    ranks = np.flatnonzero(offsets >= floor)
    ranks = ranks[falling(offsets[ranks])]
    number = np.full(len(offsets), -1, np.int32)
    number[ranks] = np.arange(len(ranks))
    keys = index.levels.order[ranks]
    edges = index.adjacency.among(keys, index.levels.rank, number)
    return index.names.take(keys), keys, offsets[ranks], edges


@kernel
def _reach(
    lists: Lists, upper: np.ndarray, size: int, vertex: int, number: np.ndarray, queue: np.ndarray
) -> tuple[int, int]:
    """Find the members, and number them from 1. Gives the counts of vertices and of edges."""
    start, stop, neighbor = lists
    tail = 0
    if vertex >= 0:
        queue[0], number[vertex] = vertex, 1
        tail = _search(lists, size, number, queue, 1, size // 32)
    if vertex < 0 or tail > size // 32:
        # The component is a fair part of the core, so reading the lists in order is cheaper. Two
        # sweeps take in the vertices next to it, and a search from the second finds any rest.
        for _ in range(2 * (vertex >= 0)):
            tail = 0
            for x in range(size):
                j = np.uint64(start[x])
                while not number[x] and j < stop[x] and neighbor[j] < size:
                    number[x], queue[tail] = number[neighbor[j]], x
                    tail += number[x]
                    j += np.uint64(1)
        _search(lists, size, number, queue, tail, size)
        queue[0], tail = vertex, int(vertex >= 0)
        for x in range(size):
            queue[tail] = x
            tail += (x != vertex) & ((vertex < 0) | (number[x] != 0))
    edges = 0
    for i in range(tail):
        y = queue[i]
        number[y] = i + 1
        at = np.int64(start[y])
        length = (stop[y] - at) * upper[y]
        if length and neighbor[at + length - 1] < size:
            at, length = at + length, 0
        while length > 0:
            half = (length + 1) >> 1
            at += half * (neighbor[at + half - 1] < size)
            length -= half
        edges += at - start[y]
    return tail, edges


@leaf
def _search(
    lists: Lists, size: int, reached: np.ndarray, queue: np.ndarray, tail: int, enough: int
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
            reached[y] = 1
    return tail


@kernel
def _collect(
    lists: Lists,
    upper: np.ndarray,
    weight: np.ndarray,
    size: int,
    number: np.ndarray,
    members: np.ndarray,
    out: Edges,
) -> None:
    start, stop, neighbor = lists
    e = np.uint64(0)
    for i in range(len(members)):
        x = members[i]
        if upper[x]:
            for j in range(np.uint64(start[x]), np.uint64(stop[x])):
                if neighbor[j] >= size:
                    break
                out.upper[e], out.lower[e], out.weight[e] = i, number[neighbor[j]] - 1, weight[j]
                e += np.uint64(1)
    for x in members:
        number[x] = 0
