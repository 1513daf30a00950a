"""Sorted, weighted adjacency lists that take insertions and removals in place.

A list that outgrows its room moves to the end of the array, with room to spare. When the array
is full, all lists are packed into a new one, so a change costs its ends' degrees on average.
"""

import numpy as np

from bicore_db.index.id_map import with_capacity
from bicore_db.index.lists import (
    NeighborLists,
    end_to_end,
    from_edges,
    locate_edges,
    pack_pairs,
    renumber,
)
from bicore_db.util.jit import kernel, leaf_kernel
from bicore_db.util.rows import Edges


class Adjacency:
    def __init__(self, lists: NeighborLists, upper: np.ndarray, weight: np.ndarray) -> None:
        self.lists = lists
        self.upper = upper  # bool, by vertex
        self.weight = weight  # beside `lists.neighbor`, in upper vertices' lists only
        self.room = lists.stop.copy()  # where each list's room ends
        self.used = int(lists.stop.max(initial=0))
        self.edges = self.used // 2
        self.widest = int((lists.stop - lists.start).max(initial=0))  # no degree is above this

    @classmethod
    def of(cls, edges: Edges, upper: np.ndarray, threads: int) -> "Adjacency":
        """From distinct edges between vertices `0..len(upper)`."""
        lists = from_edges(edges.upper, edges.lower, len(upper), threads)
        lists = renumber(lists, upper, np.arange(len(upper), dtype=np.uint32), threads)
        weight = np.empty(len(lists.neighbor))
        weight[locate_edges(lists, edges.upper, edges.lower, threads)] = edges.weight
        return cls(lists, upper, weight)

    def grow(self, side: int, count: int, before: int) -> None:
        """Add the vertices `before..count`, with no edges."""
        start, stop, neighbor = self.lists
        self.lists = NeighborLists(
            with_capacity(start, count), with_capacity(stop, count), neighbor
        )
        self.room, self.upper = with_capacity(self.room, count), with_capacity(self.upper, count)
        self.upper[before:count] = side == 0

    def remove(self, edges: Edges) -> None:
        """Take out distinct edges that are present."""
        _remove(self.lists, self.weight, self.upper, *_by_vertex(edges)[:2])
        self.edges -= len(edges.upper)

    def insert(self, edges: Edges) -> None:
        """Put in distinct edges that are absent."""
        own, other, weight = _by_vertex(edges)
        needed = _demand(self.lists, self.room, own)
        if self.used + needed > len(self.weight):
            self._pack(own)
        state = (self.lists, self.weight, self.upper, self.room)
        self.used, widest = _insert(*state, self.used, own, other, weight)
        self.edges, self.widest = self.edges + len(edges.upper), max(self.widest, widest)

    def _pack(self, own: np.ndarray) -> None:
        """Close the gaps, leaving each vertex room for as often as it is in `own`."""
        start, stop, _ = self.lists
        sizes = stop - start + np.bincount(own, minlength=len(start)).astype(np.uint32)
        first = sizes.copy()
        self.used, self.room = end_to_end(self.upper, first)[1], first + sizes
        length = min(self.used + self.used // 2 + 64, 2**32 - 1)
        packed = NeighborLists(first, first + (stop - start), np.empty(length, np.uint32))
        weight = np.empty(length)
        _copy(self.lists, self.weight, self.upper, packed, weight)
        self.lists, self.weight = packed, weight

    def among(self, vertices: np.ndarray, rank: np.ndarray, number: np.ndarray) -> Edges:
        """The edges between `vertices`. Vertex `x` is called `number[rank[x]]`, or is outside."""
        ends = vertices[self.upper[vertices]]
        most = int((self.lists.stop[ends] - self.lists.start[ends]).sum()) + 1
        out = Edges(np.empty(most, np.uint32), np.empty(most, np.uint32), np.empty(most))
        count = _among(self.lists, self.weight, ends, rank, number, out)
        return Edges(*(column[:count] for column in out))


def _by_vertex(edges: Edges) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each edge once from either end, sorted by that end and then the other."""
    own = np.concatenate((edges.upper, edges.lower))
    other = np.concatenate((edges.lower, edges.upper))
    order = pack_pairs(own, other).argsort()
    return own[order], other[order], edges.weight.take(order, mode="wrap")


@leaf_kernel
def _remove(
    lists: NeighborLists, weight: np.ndarray, upper: np.ndarray, own: np.ndarray, other: np.ndarray
) -> None:
    start, stop, neighbor = lists
    e = 0
    while e < len(own):
        x = own[e]
        kept = start[x]
        for j in range(start[x], stop[x]):
            if e < len(own) and own[e] == x and other[e] == neighbor[j]:
                e += 1
                continue
            neighbor[kept] = neighbor[j]
            if upper[x]:
                weight[kept] = weight[j]
            kept += 1
        stop[x] = kept


@leaf_kernel
def _run_length(own: np.ndarray, e: int) -> int:
    end = e
    while end < len(own) and own[end] == own[e]:
        end += 1
    return end - e


@leaf_kernel
def _roomy(length: int) -> int:
    return length + length // 4 + 1


@leaf_kernel
def _demand(lists: NeighborLists, room: np.ndarray, own: np.ndarray) -> int:
    """How much the lists that must move will take."""
    e = total = 0
    while e < len(own):
        x, more = own[e], _run_length(own, e)
        if lists.stop[x] + more > room[x]:
            total += _roomy(np.int64(lists.stop[x]) - lists.start[x] + more)
        e += more
    return total


@leaf_kernel
def _insert(
    lists: NeighborLists,
    weight: np.ndarray,
    upper: np.ndarray,
    room: np.ndarray,
    used: int,
    own: np.ndarray,
    other: np.ndarray,
    given: np.ndarray,
) -> tuple[int, int]:
    """Merge each vertex's new neighbours in from the back, in place or into a new home."""
    start, stop, neighbor = lists
    e = widest = 0
    while e < len(own):
        x, more = own[e], _run_length(own, e)
        first, old = np.int64(start[x]), np.int64(stop[x]) - 1
        length = old + 1 - first + more
        if stop[x] + more > room[x]:
            start[x] = used
            used += _roomy(length)
            room[x] = used
        stop[x] = start[x] + length
        new = e + more - 1
        for j in range(np.int64(stop[x]) - 1, np.int64(start[x]) - 1, -1):
            fresh = new >= e and (old < first or other[new] > neighbor[old])
            neighbor[j] = other[new] if fresh else neighbor[old]
            if upper[x]:
                weight[j] = given[new] if fresh else weight[old]
            new -= fresh
            old -= not fresh
        e, widest = e + more, max(widest, length)
    return used, widest


@leaf_kernel
def _copy(
    old: NeighborLists, weight: np.ndarray, upper: np.ndarray, new: NeighborLists, out: np.ndarray
) -> None:
    for x in range(len(old.start)):
        source, target = np.uint64(old.start[x]), np.uint64(new.start[x])
        for i in range(np.uint64(old.stop[x]) - source):
            new.neighbor[target + i] = old.neighbor[source + i]
            if upper[x]:
                out[target + i] = weight[source + i]


@kernel
def _among(
    lists: NeighborLists,
    weight: np.ndarray,
    ends: np.ndarray,
    rank: np.ndarray,
    number: np.ndarray,
    out: Edges,
) -> int:
    count = 0
    for x in ends:
        for j in range(lists.start[x], lists.stop[x]):
            r = rank[lists.neighbor[j]]
            if r < len(number):
                out.upper[count], out.lower[count] = number[rank[x]], number[r]
                out.weight[count] = weight[j]
                count += number[r] >= 0
    return count
