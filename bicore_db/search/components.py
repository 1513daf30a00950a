"""Find a vertex's connected component among some vertices, in time linear in its size.

This is the search of the paper's Q_opt (Algorithm 2). If vertices are numbered by falling offset
and each list is sorted, a core is the vertices below some *bound*, and a search reads each list
only up to that bound. Where a core is no such prefix, the vertices outside it are marked EXCLUDED.
"""

import threading
from typing import NamedTuple, Self

import numpy as np

from bicore_db.index.adjacency import Adjacency
from bicore_db.index.lists import NeighborLists, end_below
from bicore_db.util.jit import leaf_kernel
from bicore_db.util.rows import Edges

EXCLUDED = 2**32 - 2  # It is above every vertex number, and even, so `mark & 1` means "reached".
ALL_VERTICES = -1  # In place of a start vertex, this asks for every component.


class LocalGraph(NamedTuple):
    """A subgraph whose vertices are renumbered from 0, in the order of `members`."""

    members: np.ndarray  # their numbers in the graph that was searched
    upper: np.ndarray  # bool, by vertex: whether it is on the upper side
    edges: Edges


class ComponentFinder(threading.local):
    """The work arrays for finding components in one graph. Each thread gets its own copy."""

    def __init__(
        self,
        lists: NeighborLists,
        upper: np.ndarray,
        weight: np.ndarray,
        edge_count: int,
        exclude_all: bool = False,
    ) -> None:
        self._lists, self._upper, self._weight = lists, upper, weight
        # By vertex. Between searches a mark is 0 or EXCLUDED. During one, it becomes 1 when the
        # vertex is reached, and then the vertex's new number plus 1.
        self.marks = np.zeros(len(upper), np.uint32)
        if exclude_all:
            self.marks[:] = EXCLUDED
        self._queue = np.empty(len(upper) + 1, np.uint32)
        self._ends = np.empty((2, edge_count), np.uint32)

    @classmethod
    def for_graph(cls, adjacency: Adjacency, exclude_all: bool = False) -> Self:
        return cls(adjacency.lists, adjacency.upper, adjacency.weight, adjacency.edges, exclude_all)

    def find(self, among: np.ndarray, bound: int, vertex: int) -> LocalGraph:
        """Return a vertex's component `among` some vertices. It is vertex 0 of the result.

        Any vertex below `bound` that is not among them must be marked EXCLUDED. The result's
        edges use this object's arrays, so the thread's next search overwrites them.
        """
        lists, upper, marks, queue = self._lists, self._upper, self.marks, self._queue
        try:
            size, max_edges = _number_members(lists, upper, among, bound, vertex, marks, queue)
            members = queue[:size].copy()
            edges = Edges(self._ends[0], self._ends[1], np.empty(max_edges))
            count = _collect_edges(lists, upper, self._weight, bound, marks, members, edges)
        except BaseException:
            marks[among] = 0
            raise
        return LocalGraph(members, upper[members], edges.take(slice(count)))


@leaf_kernel
def _number_members(
    lists: NeighborLists,
    upper: np.ndarray,
    among: np.ndarray,
    bound: int,
    vertex: int,
    marks: np.ndarray,
    queue: np.ndarray,
) -> tuple[int, int]:
    """Queue the members and number them from 1. Return their count, and a bound on their edges."""
    start, stop, neighbor = lists
    tail = 0
    if vertex >= 0:
        queue[0], marks[vertex] = vertex, 1
        tail = _breadth_first(lists, bound, marks, queue, 1, len(among) // 32)
    if vertex < 0 or tail > len(among) // 32:
        # The component is a fair part of the core, so reading the lists in order is cheaper. Two
        # sweeps take in the vertices next to it, and a search from the second finds any rest.
        for _ in range(2 * (vertex >= 0)):
            tail = 0
            for x in among:
                j = np.uint64(start[x])
                while not marks[x] and j < stop[x] and neighbor[j] < bound:
                    marks[x], queue[tail] = marks[neighbor[j]] & 1, x
                    tail += marks[x]
                    j += np.uint64(1)
        _breadth_first(lists, bound, marks, queue, tail, bound)
        queue[0], tail = vertex, int(vertex >= 0)
        for x in among:
            queue[tail] = x
            tail += (x != vertex) & ((vertex < 0) | (marks[x] != 0))
    edges = 0
    for i in range(tail):
        y = queue[i]
        marks[y] = i + 1
        edges += end_below(lists, y, bound) - start[y] if upper[y] else 0
    return tail, edges


@leaf_kernel
def _breadth_first(
    lists: NeighborLists, bound: int, reached: np.ndarray, queue: np.ndarray, tail: int, enough: int
) -> int:
    """Search on from the queue, until it is empty or has held more than `enough` vertices."""
    head = 0
    while head < tail <= enough:
        x = queue[head]
        head += 1
        for j in range(np.uint64(lists.start[x]), np.uint64(lists.stop[x])):
            y = lists.neighbor[j]
            if y >= bound:
                break
            queue[tail] = y  # To avoid a branch, always write, and advance only if `y` is new.
            tail += reached[y] == 0
            reached[y] = max(reached[y], 1)
    return tail


@leaf_kernel
def _collect_edges(
    lists: NeighborLists,
    upper: np.ndarray,
    weight: np.ndarray,
    bound: int,
    marks: np.ndarray,
    members: np.ndarray,
    out: Edges,
) -> int:
    """Fill `out` with the members' edges, clear their marks, and return the number of edges."""
    start, stop, neighbor = lists
    e = np.uint64(0)
    for i in range(len(members)):
        x = members[i]
        if upper[x]:
            for j in range(np.uint64(start[x]), np.uint64(stop[x])):
                if neighbor[j] >= bound:
                    break
                y = marks[neighbor[j]]
                if y != EXCLUDED:  # A branch lets the next edge start before `y` has loaded.
                    out.upper[e], out.lower[e], out.weight[e] = i, y - 1, weight[j]
                    e += np.uint64(1)
    for x in members:
        marks[x] = 0
    return int(e)
