"""The vertices most like a weighted set of others, at a cost that follows their lists alone.

A vertex's closeness to a set on the other side is the cosine of its list to that set. Sums are of
whole numbers and ties go by ID, so nothing depends on how the vertices are numbered.
"""

from typing import NamedTuple, Protocol

import numpy as np

from bicore_db.index.build import Index
from bicore_db.index.lists import NOT_FOUND, NeighborLists, locate_edges, lower_bound
from bicore_db.util.jit import leaf_kernel

ENTRIES = 1000  # of lists, to read for each vertex that is wanted
SHORTLIST = 4  # vertices to look up in the unread lists, for each that is wanted
_FULL_PULL = 2**30  # that of a score of 1


class View(Protocol):
    """A graph, read a few vertices at a time. They go by their keys, and are on one `side`."""

    def degrees(self, side: int, keys: np.ndarray, slot: int = 0, floor: int = 0) -> np.ndarray:
        """Their degrees, or 0 where the offset in `slot` is below `floor`."""

    def ids(self, side: int, keys: np.ndarray) -> np.ndarray: ...

    def lists(self, side: int, keys: np.ndarray) -> NeighborLists:
        """Their sorted lists, numbered in the order of `keys`."""

    def weights(self, upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
        """The weights of some edges that the graph has."""


class InMemory(NamedTuple):
    """The `View` of arrays."""

    graph: Index

    def degrees(self, side: int, keys: np.ndarray, slot: int = 0, floor: int = 0) -> np.ndarray:
        start, stop, _ = self.lists(side, keys)
        degrees = (stop - start).astype(np.int64)
        return degrees * (self.graph.levels.offset(slot, keys) >= floor) if floor else degrees

    def ids(self, side: int, keys: np.ndarray) -> np.ndarray:
        return self.graph.names.ids[side].take(keys)

    def lists(self, side: int, keys: np.ndarray) -> NeighborLists:
        start, stop, neighbor = self.graph.adjacency.lists
        return NeighborLists(start.take(keys), stop.take(keys), neighbor)

    def weights(self, upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
        adjacency = self.graph.adjacency
        return adjacency.weight[locate_edges(adjacency.lists, upper, lower, 1)]


class Scored(NamedTuple):
    """Some vertices of one side."""

    side: int
    keys: np.ndarray  # uint32
    degrees: np.ndarray  # int64
    scores: np.ndarray  # float64

    def take(self, which: np.ndarray) -> "Scored":
        return Scored(self.side, self.keys[which], self.degrees[which], self.scores[which])

    def among(self, others: "Scored") -> np.ndarray:
        """Whether each is one of the others."""
        keys = np.sort(np.append(others.keys, np.uint32(NOT_FOUND)))
        return keys[keys.searchsorted(self.keys)] == self.keys

    def without(self, others: "Scored") -> "Scored":
        return self.take(~self.among(others))

    def joined(self, others: "Scored") -> "Scored":
        return Scored(self.side, *map(np.concatenate, zip(self[1:], others[1:], strict=True)))


def start(view: View, side: int, key: int, slot: int = 0, floor: int = 0) -> tuple[Scored, Scored]:
    """A vertex, which nothing is closer to, and its neighbours inside a core, by rising key."""
    query = np.array([key], np.uint32)
    first, stop, neighbor = view.lists(side, query)
    keys = neighbor[first[0] : stop[0]]
    own = _cosines(view, 1 - side, keys, np.full(len(keys), _FULL_PULL), slot, floor)
    return Scored(side, query, np.array([len(keys)]), np.array([np.inf])), own


def alike(view: View, given: Scored, count: int, slot: int = 0, floor: int = 0) -> Scored:
    """Vertices of a core, among them the `count` closest to the `given`, which pull by score.

    The shortest lists are read, up to a budget and at least one. A hub says little of who is
    close, so it counts only for the best of those that the others gave.
    """
    read = given = given._replace(scores=np.ceil(given.scores * _FULL_PULL).astype(np.int64))
    if given.degrees.sum() > (budget := ENTRIES * count):
        fitting = np.sort(given.degrees).cumsum().searchsorted(budget, "right")
        read = given.take(_highest(view, given, -given.degrees, max(int(fitting), 1)))
    keys, sums = _summed(view.lists(read.side, read.keys), read.scores)
    found = _cosines(view, 1 - given.side, keys, sums, slot, floor)
    if len(read.keys) == len(given.keys):
        return found
    found = best(view, found, SHORTLIST * count)
    place, at = between(view.lists(found.side, found.keys), given.keys)
    sums = np.zeros(len(found.keys), np.int64)
    np.add.at(sums, place, given.scores[at])
    return found._replace(scores=sums / _FULL_PULL / np.sqrt(found.degrees))


def _cosines(
    view: View, side: int, keys: np.ndarray, sums: np.ndarray, slot: int, floor: int
) -> Scored:
    degrees = view.degrees(side, keys, slot, floor)
    if floor:
        keys, sums, degrees = (values[degrees > 0] for values in (keys, sums, degrees))
    return Scored(side, keys, degrees, sums / _FULL_PULL / np.sqrt(degrees))


def best(view: View, found: Scored, count: int) -> Scored:
    """Those with the `count` highest scores, in no order."""
    return found.take(_highest(view, found, found.scores, count))


def _highest(view: View, found: Scored, values: np.ndarray, count: int) -> np.ndarray:
    if not 0 < count < len(values):
        return np.arange(min(count, len(values)))
    least = np.partition(values, -count)[-count]
    above, tied = np.flatnonzero(values > least), np.flatnonzero(values == least)
    if len(tied) > (room := count - len(above)):
        tied = tied[view.ids(found.side, found.keys[tied]).argpartition(room)[:room]]
    return np.concatenate((above, tied))


def in_order(view: View, found: Scored) -> tuple[Scored, np.ndarray]:
    """By falling score and then by ID, with the IDs."""
    ids = view.ids(found.side, found.keys)
    order = np.lexsort((ids, -found.scores))
    return found.take(order), ids[order]


def _summed(lists: NeighborLists, pull: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct vertices in some lists, and for each the sum of its lists' pulls."""
    entries = int((lists.stop - lists.start).sum())
    table = np.zeros(1 << (2 * entries).bit_length(), np.uint32)
    keys, sums = np.empty(entries, np.uint32), np.empty(entries, np.int64)
    count = _sum(lists, pull, table, keys, sums)
    return keys[:count], sums[:count]


@leaf_kernel
def _sum(
    lists: NeighborLists, pull: np.ndarray, table: np.ndarray, keys: np.ndarray, sums: np.ndarray
) -> int:
    """A hash table has each key's place, plus 1. An array by key would cost by the graph's size."""
    count, mask = 0, len(table) - 1
    for i in range(len(pull)):
        for j in range(lists.start[i], lists.stop[i]):
            key = lists.neighbor[j]
            at = key * 2654435761 >> 20 & mask
            while table[at] and keys[table[at] - 1] != key:
                at = at + 1 & mask
            if not table[at]:
                keys[count], sums[count] = key, 0
                count += 1
                table[at] = count
            sums[table[at] - 1] += pull[i]
    return count


def between(lists: NeighborLists, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where some lists have any of these distinct keys: the list's place, and the key's."""
    order = keys.argsort()
    found = np.empty((2, np.minimum(lists.stop - lists.start, len(keys)).sum()), np.uint32)
    count = _intersect(lists, keys[order], found)
    return found[0, :count], order[found[1, :count]].astype(np.uint32)


@leaf_kernel
def _intersect(lists: NeighborLists, keys: np.ndarray, found: np.ndarray) -> int:
    """Leapfrog, so that each list costs about the shorter of itself and the keys."""
    count = 0
    for i in range(len(lists.start)):
        j, stop, k = np.int64(lists.start[i]), np.int64(lists.stop[i]), np.int64(0)
        while j < stop and k < len(keys):
            if lists.neighbor[j] < keys[k]:
                j = _gallop(lists.neighbor, j, stop, keys[k])
            elif lists.neighbor[j] > keys[k]:
                k = _gallop(keys, k, len(keys), lists.neighbor[j])
            else:
                found[0, count], found[1, count] = i, k
                count, j, k = count + 1, j + 1, k + 1
    return count


@leaf_kernel
def _gallop(values: np.ndarray, at: int, stop: int, wanted: int) -> int:
    """The first place after `at` whose value is at least the `wanted`, or `stop`."""
    step = 1
    while at + step < stop and values[at + step] < wanted:
        at, step = at + step, 2 * step
    return lower_bound(values, at + 1, min(at + step, stop), wanted)
