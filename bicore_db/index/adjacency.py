"""Sorted, weighted adjacency lists that take insertions and removals in place.

Each edge is in the lists of both its ends. As an entry of one list it is an *arc*, from the list's
owner (the source) to a neighbour (the target). Only the arc from the upper end has the
edge's weight and moment.

A list that outgrows its capacity moves to the end of the array, with some to spare. When the array
is full, all lists are packed into a new one. So on average a change costs its ends' degrees.
"""

import copy
from typing import Self

import numpy as np

from bicore_db.index.id_map import with_capacity
from bicore_db.index.lists import (
    NOT_FOUND,
    NeighborLists,
    capacity_for,
    from_edges,
    lengths_to_starts,
    locate_edges,
    pack_pairs,
    renumber,
)
from bicore_db.util.jit import kernel, leaf_kernel
from bicore_db.util.rows import Edges


class Adjacency:
    def __init__(
        self, lists: NeighborLists, upper: np.ndarray, weight: np.ndarray, moment: np.ndarray
    ) -> None:
        self.lists = lists
        self.upper = upper  # bool, by vertex
        self.weight = weight  # float64, parallel to `lists.neighbor`
        self.moment = moment  # int64, likewise; `util.moments` defines it
        self._limit = lists.stop.copy()  # by vertex: how far `stop` may grow in place
        self.used = int(lists.stop.max(initial=0))  # the position from which the array is free
        self.edges = self.used // 2
        degrees = lists.stop - lists.start
        self.degree_bound = int(degrees.max(initial=0))  # No degree is above this.

    @classmethod
    def from_edges(
        cls, edges: Edges, upper: np.ndarray, threads: int, moment: np.ndarray | None = None
    ) -> Self:
        """Build the lists from distinct edges. `upper` says which vertices are upper ones."""
        lists = from_edges(edges.upper, edges.lower, len(upper), threads)
        lists = renumber(lists, upper, np.arange(len(upper), dtype=np.uint32), threads)
        position = locate_edges(lists, edges.upper, edges.lower, threads)
        size = len(lists.neighbor)
        adjacency = cls(lists, upper, np.empty(size), np.empty(size, np.int64))
        adjacency.weight[position] = edges.weight
        if moment is not None:
            adjacency.moment[position] = moment
        return adjacency

    def set_values(self, edges: Edges, moment: np.ndarray) -> None:
        """Set the weights and moments of distinct edges. Those that are absent are passed over."""
        position = locate_edges(self.lists, edges.upper, edges.lower, 1)
        found = position != NOT_FOUND
        position = position[found]
        self.weight[position], self.moment[position] = edges.weight[found], moment[found]

    def copy(self) -> Self:
        other = copy.copy(self)
        other.lists = NeighborLists._make(map(np.copy, self.lists))
        other.upper, other.weight = self.upper.copy(), self.weight.copy()
        other.moment, other._limit = self.moment.copy(), self._limit.copy()
        return other

    def grow(self, side: int, vertices: np.ndarray, count: int) -> None:
        """Make room for `count` vertices, and put some that have no edges on one side."""
        start, stop, neighbor = self.lists
        self.lists = NeighborLists(
            with_capacity(start, count), with_capacity(stop, count), neighbor
        )
        self._limit = with_capacity(self._limit, count)
        self.upper = with_capacity(self.upper, count)
        self.upper[vertices] = side == 0

    def remove(self, edges: Edges) -> None:
        """Remove edges, which must be distinct and present."""
        source, target = _sorted_arcs(edges)
        _remove_arcs(self.lists, self.weight, self.moment, self.upper, source, target)
        self.edges -= len(edges.upper)

    def insert(self, edges: Edges) -> None:
        """Insert edges, which must be distinct and absent. `set_values` must follow."""
        source, target = _sorted_arcs(edges)
        while len(source):
            arrays = self.lists, self.weight, self.moment, self.upper, self._limit
            done, self.used, longest = _insert_arcs(*arrays, self.used, source, target)
            self.degree_bound = max(self.degree_bound, longest)
            source, target = source[done:], target[done:]
            if len(source):
                self._pack(source)
        self.edges += len(edges.upper)

    def _pack(self, new_sources: np.ndarray) -> None:
        """Copy the lists to a new array, with gaps only for the arcs that are about to come."""
        degree = self.lists.stop - self.lists.start
        capacity = degree + np.bincount(new_sources, minlength=len(degree)).astype(np.uint32)
        start = capacity.copy()
        self.used = lengths_to_starts(self.upper, start)
        self._limit = start + capacity
        packed = NeighborLists(start, start + degree, np.empty(capacity_for(self.used), np.uint32))
        weight, moment = np.empty(len(packed.neighbor)), np.empty(len(packed.neighbor), np.int64)
        _copy_lists(self.lists, self.weight, self.moment, self.upper, packed, weight, moment)
        self.lists, self.weight, self.moment = packed, weight, moment

    def edges_among(self, vertices: np.ndarray, rank: np.ndarray, number: np.ndarray) -> Edges:
        """Return the edges between `vertices`, with each vertex `x` numbered `number[rank[x]]`.

        For any other vertex, that number must be negative or lie past the end of `number`.
        """
        uppers = vertices[self.upper[vertices]]
        most = int((self.lists.stop[uppers] - self.lists.start[uppers]).sum()) + 1
        out = Edges(np.empty(most, np.uint32), np.empty(most, np.uint32), np.empty(most))
        count = _collect_edges(self.lists, self.weight, uppers, rank, number, out)
        return out.take(slice(count))


def _sorted_arcs(edges: Edges) -> tuple[np.ndarray, np.ndarray]:
    """Return the sources and the targets of both arcs of each edge, sorted by both."""
    source = np.concatenate((edges.upper, edges.lower))
    target = np.concatenate((edges.lower, edges.upper))
    order = pack_pairs(source, target).argsort()
    return source[order], target[order]


@leaf_kernel
def _remove_arcs(
    lists: NeighborLists,
    weight: np.ndarray,
    moment: np.ndarray,
    upper: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
) -> None:
    start, stop, neighbor = lists
    e = 0
    while e < len(source):
        x = source[e]
        kept = start[x]
        for j in range(start[x], stop[x]):
            if e < len(source) and source[e] == x and target[e] == neighbor[j]:
                e += 1
                continue
            neighbor[kept] = neighbor[j]
            if upper[x]:
                weight[kept], moment[kept] = weight[j], moment[j]
            kept += 1
        stop[x] = kept


@leaf_kernel
def _insert_arcs(
    lists: NeighborLists,
    weight: np.ndarray,
    moment: np.ndarray,
    upper: np.ndarray,
    limit: np.ndarray,
    used: int,
    source: np.ndarray,
    target: np.ndarray,
) -> tuple[int, int, int]:
    """Merge sorted arcs into the lists, until one that must move finds no room.

    Return the number of arcs done, the new `used`, and the length of the longest list touched.
    A merge from the back overwrites nothing that it still needs, whether or not the list moves.
    """
    start, stop, neighbor = lists
    e = longest = 0
    while e < len(source):
        x, added = source[e], 1
        while e + added < len(source) and source[e + added] == x:
            added += 1
        old_start = np.int64(start[x])
        next_old = np.int64(stop[x]) - 1
        length = int(next_old + 1 - old_start + added)
        if stop[x] + added > limit[x]:
            end = used + length + length // 4 + 1
            if end > len(neighbor):
                break
            start[x], limit[x], used = used, end, end
        stop[x] = start[x] + length
        next_new = e + added - 1
        for j in range(np.int64(stop[x]) - 1, np.int64(start[x]) - 1, -1):
            take_new = next_new >= e and (
                next_old < old_start or target[next_new] > neighbor[next_old]
            )
            neighbor[j] = target[next_new] if take_new else neighbor[next_old]
            if upper[x] and not take_new:
                weight[j], moment[j] = weight[next_old], moment[next_old]
            next_new -= int(take_new)
            next_old -= not take_new
        e += added
        longest = max(longest, length)
    return e, used, longest


@leaf_kernel
def _copy_lists(
    old: NeighborLists,
    old_weight: np.ndarray,
    old_moment: np.ndarray,
    upper: np.ndarray,
    new: NeighborLists,
    new_weight: np.ndarray,
    new_moment: np.ndarray,
) -> None:
    for x in range(len(old.start)):
        old_start, new_start = np.uint64(old.start[x]), np.uint64(new.start[x])
        for i in range(np.uint64(old.stop[x]) - old_start):
            new.neighbor[new_start + i] = old.neighbor[old_start + i]
            if upper[x]:
                new_weight[new_start + i] = old_weight[old_start + i]
                new_moment[new_start + i] = old_moment[old_start + i]


@kernel
def _collect_edges(
    lists: NeighborLists,
    weight: np.ndarray,
    uppers: np.ndarray,
    rank: np.ndarray,
    number: np.ndarray,
    out: Edges,
) -> int:
    count = 0
    for x in uppers:
        for j in range(lists.start[x], lists.stop[x]):
            r = rank[lists.neighbor[j]]
            if r < len(number):
                out.upper[count], out.lower[count] = number[rank[x]], number[r]
                out.weight[count] = weight[j]
                count += number[r] >= 0
    return count
