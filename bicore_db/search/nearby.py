"""Find the vertices closest to a weighted set, at a cost that depends only on the set's lists.

A vertex's *closeness* to a set on the other side is the cosine between its neighbours and that set.
Sums are of integers, and ties go by ID, so nothing depends on how the vertices are numbered.
"""

from typing import NamedTuple, Protocol

import numpy as np

from bicore_db.index.graph import Index
from bicore_db.index.lists import NOT_FOUND, NeighborLists, locate_edges, lower_bound
from bicore_db.util.jit import leaf_kernel
from bicore_db.util.rows import upper_first

ENTRIES_PER_RESULT = 1000  # How much of the lists to read, for each vertex that is wanted.
CANDIDATES_PER_RESULT = 4  # How many vertices to look up in the lists that were not read.
_FIXED_POINT_ONE = 2**30  # The integer that stands for a score of 1 in a sum.


class GraphView(Protocol):
    """A graph that is read a few vertices at a time. They go by key, and share one side."""

    @property
    def key_bound(self) -> int:
        """A number that is above every key."""

    def keys(self, side: int, ids: np.ndarray) -> np.ndarray:
        """Return the key for each of these IDs, or -1 where the graph has no such vertex."""

    def degrees(self, side: int, keys: np.ndarray, slot: int = 0, floor: int = 0) -> np.ndarray:
        """Return their degrees, or 0 where the offset in `slot` is below `floor`."""

    def ids(self, side: int, keys: np.ndarray) -> np.ndarray: ...

    def lists(self, side: int, keys: np.ndarray) -> NeighborLists:
        """Return their sorted lists, numbered in the order of `keys`."""

    def weights(self, upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
        """Return the weights of some edges that the graph has."""


class IndexView(NamedTuple):
    """A `GraphView` of a whole graph in memory."""

    graph: Index

    @property
    def key_bound(self) -> int:
        return self.graph.id_map.count

    def keys(self, side: int, ids: np.ndarray) -> np.ndarray:
        keys = self.graph.id_map.numbers(side, ids)
        known = np.flatnonzero(keys >= 0)
        keys[known[self.degrees(side, keys[known]) == 0]] = -1  # These have lost their last edge.
        return keys

    def degrees(self, side: int, keys: np.ndarray, slot: int = 0, floor: int = 0) -> np.ndarray:
        start, stop, _ = self.lists(side, keys)
        degrees = (stop - start).astype(np.int64)
        return degrees * (self.graph.levels.offset(slot, keys) >= floor) if floor else degrees

    def ids(self, side: int, keys: np.ndarray) -> np.ndarray:
        return self.graph.id_map.ids[side].take(keys)

    def lists(self, side: int, keys: np.ndarray) -> NeighborLists:
        start, stop, neighbor = self.graph.adjacency.lists
        return NeighborLists(start.take(keys), stop.take(keys), neighbor)

    def weights(self, upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
        adjacency = self.graph.adjacency
        return adjacency.weight[locate_edges(adjacency.lists, upper, lower, 1)]


class Scored(NamedTuple):
    """Some vertices of one side, each with a score."""

    side: int
    keys: np.ndarray  # uint32
    degrees: np.ndarray  # int64
    scores: np.ndarray  # float64

    def take(self, which: np.ndarray) -> "Scored":
        return Scored(self.side, self.keys[which], self.degrees[which], self.scores[which])

    def isin(self, others: "Scored") -> np.ndarray:
        """Return a mask of the vertices that are among the others."""
        keys = np.sort(np.append(others.keys, np.uint32(NOT_FOUND)))
        return keys[keys.searchsorted(self.keys)] == self.keys

    def without(self, others: "Scored") -> "Scored":
        return self.take(~self.isin(others))

    def concatenate(self, others: "Scored") -> "Scored":
        return Scored(self.side, *map(np.concatenate, zip(self[1:], others[1:], strict=True)))


def edges_of(view: GraphView, side: int, key: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a vertex's neighbours, and the weights of its edges to them."""
    start, stop, neighbor = view.lists(side, np.array([key], np.uint32))
    neighbors = neighbor[start[0] : stop[0]]
    ends = upper_first(side, np.full(len(neighbors), key, np.uint32), neighbors)
    return neighbors, view.weights(*ends)


def query_and_neighbors(
    view: GraphView, side: int, key: int, slot: int = 0, floor: int = 0
) -> tuple[Scored, Scored]:
    """Return a vertex with an infinite score, and its neighbours inside a core by rising key."""
    query = np.array([key], np.uint32)
    first, stop, neighbor = view.lists(side, query)
    keys = neighbor[first[0] : stop[0]]
    neighbors = _cosines(view, 1 - side, keys, np.full(len(keys), _FIXED_POINT_ONE), slot, floor)
    return Scored(side, query, np.array([len(keys)]), np.array([np.inf])), neighbors


def score_closeness(
    view: GraphView, seeds: Scored, count: int, slot: int = 0, floor: int = 0
) -> Scored:
    """Score vertices of a core by their closeness to the `seeds`, which are weighted by score.

    The result includes the `count` closest. The seeds' shortest lists are read, up to a budget and
    at least one. A hub says little about who is close, so its list is only searched for the best
    candidates that the other seeds gave.
    """
    seeds = seeds._replace(scores=np.ceil(seeds.scores * _FIXED_POINT_ONE).astype(np.int64))
    read = seeds
    budget = ENTRIES_PER_RESULT * count
    if seeds.degrees.sum() > budget:
        fitting = np.sort(seeds.degrees).cumsum().searchsorted(budget, "right")
        read = seeds.take(_positions_of_highest(view, seeds, -seeds.degrees, max(int(fitting), 1)))
    keys, sums = sum_by_neighbor(view, view.lists(read.side, read.keys), read.scores)
    scored = _cosines(view, 1 - seeds.side, keys, sums, slot, floor)
    if len(read.keys) == len(seeds.keys):
        return scored
    scored = top_scores(view, scored, CANDIDATES_PER_RESULT * count)
    candidate, seed = find_in_lists(view.lists(scored.side, scored.keys), seeds.keys)
    sums = np.zeros(len(scored.keys), np.int64)
    np.add.at(sums, candidate, seeds.scores[seed])
    return scored._replace(scores=sums / _FIXED_POINT_ONE / np.sqrt(scored.degrees))


def _cosines(
    view: GraphView, side: int, keys: np.ndarray, sums: np.ndarray, slot: int, floor: int
) -> Scored:
    degrees = view.degrees(side, keys, slot, floor)
    if floor:
        keys, sums, degrees = (values[degrees > 0] for values in (keys, sums, degrees))
    return Scored(side, keys, degrees, sums / _FIXED_POINT_ONE / np.sqrt(degrees))


def top_scores(view: GraphView, scored: Scored, count: int) -> Scored:
    """Return the vertices with the `count` highest scores, in no order."""
    return scored.take(_positions_of_highest(view, scored, scored.scores, count))


def _positions_of_highest(
    view: GraphView, scored: Scored, values: np.ndarray, count: int
) -> np.ndarray:
    if not 0 < count < len(values):
        return np.arange(min(count, len(values)))
    least = np.partition(values, -count)[-count]
    above, tied = np.flatnonzero(values > least), np.flatnonzero(values == least)
    missing = count - len(above)
    if len(tied) > missing:
        tied = tied[view.ids(scored.side, scored.keys[tied]).argpartition(missing)[:missing]]
    return np.concatenate((above, tied))


def sort_by_score(view: GraphView, scored: Scored) -> tuple[Scored, np.ndarray]:
    """Sort by falling score and then by ID. Also return the IDs."""
    ids = view.ids(scored.side, scored.keys)
    order = np.lexsort((ids, -scored.scores))
    return scored.take(order), ids[order]


def sum_by_neighbor(
    view: GraphView, lists: NeighborLists, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct vertices in some lists, and the total weight of each one's lists."""
    entries = min(int((lists.stop - lists.start).sum()), view.key_bound)
    table = np.zeros(1 << (2 * entries).bit_length(), np.uint32)
    keys, sums = np.empty(entries, np.uint32), np.empty(entries, np.int64)
    count = _sum_in_table(lists, weights, table, keys, sums)
    return keys[:count], sums[:count]


@leaf_kernel
def _sum_in_table(
    lists: NeighborLists, weights: np.ndarray, table: np.ndarray, keys: np.ndarray, sums: np.ndarray
) -> int:
    """`table` hashes a key to its position plus 1. An array by key would grow with the graph."""
    count, mask = 0, len(table) - 1
    for i in range(len(weights)):
        for j in range(lists.start[i], lists.stop[i]):
            key = lists.neighbor[j]
            at = key * 2654435761 >> 20 & mask
            while table[at] and keys[table[at] - 1] != key:
                at = at + 1 & mask
            if not table[at]:
                keys[count], sums[count] = key, 0
                count += 1
                table[at] = count
            sums[table[at] - 1] += weights[i]
    return count


def find_in_lists(lists: NeighborLists, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find distinct keys in some lists. Return each match's list, and its position in `keys`."""
    order = keys.argsort()
    matches = np.empty((2, np.minimum(lists.stop - lists.start, len(keys)).sum()), np.uint32)
    count = _intersect(lists, keys[order], matches)
    return matches[0, :count], order[matches[1, :count]].astype(np.uint32)


@leaf_kernel
def _intersect(lists: NeighborLists, keys: np.ndarray, matches: np.ndarray) -> int:
    """Skip ahead in both by turns, so a list costs about the shorter of itself and the keys."""
    count = 0
    for i in range(len(lists.start)):
        j, stop, k = np.int64(lists.start[i]), np.int64(lists.stop[i]), np.int64(0)
        while j < stop and k < len(keys):
            if lists.neighbor[j] < keys[k]:
                j = _gallop(lists.neighbor, j, stop, keys[k])
            elif lists.neighbor[j] > keys[k]:
                k = _gallop(keys, k, len(keys), lists.neighbor[j])
            else:
                matches[0, count], matches[1, count] = i, k
                count, j, k = count + 1, j + 1, k + 1
    return count


@leaf_kernel
def _gallop(values: np.ndarray, at: int, stop: int, wanted: int) -> int:
    """Return the first position after `at` whose value is at least `wanted`, or else `stop`."""
    step = 1
    while at + step < stop and values[at + step] < wanted:
        at, step = at + step, 2 * step
    return lower_bound(values, at + 1, min(at + step, stop), wanted)
