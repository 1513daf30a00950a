"""Rank the vertices of one side by the cosine of their sets of neighbours.

For one query, `cosines` reads the lists of the query's neighbours. To do that for every row would
take quadratic time if some *hub* is a neighbour of nearly everyone. So `SimilarRows` sets up to 64
hubs apart, and gives each row a bit mask of its hubs. The result is still exact:

- A row that shares an ordinary neighbour with the query gets its shared hubs from the two masks.
- Rows that share only hubs, and have the same mask, rank by degree and then by ID. So a hub's list
  keeps only the first few rows of each mask.
- That list is sorted by degree, and is read only as far as a row could still reach the top.

That does not help where every column's list is long. Rows of low degree then find each other
through `subsets`, and read only the other rows in their columns' lists.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from bicore_db.index.lists import NeighborLists, entries_of
from bicore_db.search import nearby, subsets
from bicore_db.search.matrix import (
    SCORE_UNITS,
    Matrix,
    Rankings,
    candidate,
    collect,
    heap_of_best,
    offer,
    sort_heap,
)
from bicore_db.search.nearby import GraphView, Scored
from bicore_db.util.jit import leaf_kernel, popcount, prefetch

# A hub's pairs of rows, its degree squared, are more than this many times the graph's edges.
HUB_PAIRS_PER_EDGE = 16
_MAX_HUBS = 64


def cosines(view: GraphView, side: int, neighbors: np.ndarray) -> Scored:
    """Score the vertices of `side` by their cosine to one that would have these neighbours."""
    weights = np.ones(len(neighbors), np.int64)
    return _weighted_cosines(view, side, neighbors, weights, 1 / np.sqrt(len(neighbors)))


def mean_cosines(view: GraphView, side: int, keys: np.ndarray, min_shared: int) -> Scored:
    """Score the other vertices of `side` by the mean of their cosines to these distinct ones.

    A vertex must share `min_shared` neighbours with them, taken together.
    """
    lists = view.lists(side, keys)
    if len(keys) == 1:
        neighbors = lists.neighbor[lists.start[0] : lists.stop[0]]
        scored = cosines(view, side, neighbors)
    else:
        # Sums are of integers, so that their order does not matter. This scale cannot overflow.
        root_degrees = np.sqrt(lists.stop - lists.start)
        scale = 2.0**60 / np.ceil(root_degrees).sum()
        neighbors, weights = nearby.sum_by_neighbor(view, lists, (scale / root_degrees).astype(int))
        scored = _weighted_cosines(view, side, neighbors, weights, 1 / scale / len(keys))
    if min_shared > 1:  # The same lists give the same vertices in the same order.
        ones = np.ones(len(neighbors), np.int64)
        _, shared = nearby.sum_by_neighbor(view, view.lists(1 - side, neighbors), ones)
        scored = scored.take(shared >= min_shared)
    return scored.take(~np.isin(scored.keys, keys) & (scored.scores > 0))


def _weighted_cosines(
    view: GraphView, side: int, neighbors: np.ndarray, weights: np.ndarray, unit: float
) -> Scored:
    """The arithmetic is that of `most_similar`, step for step, so that both rank alike."""
    keys, shared = nearby.sum_by_neighbor(view, view.lists(1 - side, neighbors), weights)
    degrees = view.degrees(side, keys)
    units = np.rint(shared * (1 / np.sqrt(degrees)) * (SCORE_UNITS * unit))
    return Scored(side, keys, degrees, units / SCORE_UNITS)


class CosineIndex(NamedTuple):
    """What `most_similar` reads."""

    lists: NeighborLists  # the matrix's, but with each hub's list pruned and sorted by degree
    inverse_norm: np.ndarray  # by row: 1 / √degree
    hub_mask: np.ndarray  # uint64, by row: a bit for each hub that it has
    is_hub: np.ndarray  # bool, by vertex of the lists
    is_short: np.ndarray  # bool, by row: it is in `subsets`, and comes first in its columns' lists
    after_short: np.ndarray  # by vertex of the lists: where the other rows begin
    subsets: subsets.Subsets


def cosine_index(matrix: Matrix, top: int) -> CosineIndex:
    """Prepare to find each row's `top` most similar rows."""
    row_count, degrees = len(matrix.row_ids), matrix.degrees()
    start, stop, neighbor = matrix.lists
    hubs = row_count + np.flatnonzero(
        degrees[row_count:] ** 2 > HUB_PAIRS_PER_EDGE * len(matrix.weight)
    )
    hubs = hubs[np.argsort(-degrees[hubs])[:_MAX_HUBS]]
    is_hub, hub_mask = np.zeros(len(degrees), np.bool_), np.zeros(row_count, np.uint64)
    is_hub[hubs] = True
    hub_bits = np.uint64(1) << np.arange(len(hubs), dtype=np.uint64)
    for hub, bit in zip(hubs, hub_bits, strict=True):
        hub_mask[neighbor[start[hub] : stop[hub]]] |= bit

    is_short, after_short = subsets.short_rows(matrix), start
    if len(hubs) or is_short.any():
        stop, neighbor = stop.copy(), neighbor.copy()
        kept = _first_of_each_mask(hub_mask, degrees[:row_count], top + 1)  # One may be the query.
        for hub, bit in zip(hubs, hub_bits, strict=True):
            members = kept[hub_mask[kept] & bit != 0]
            stop[hub] = start[hub] + len(members)
            neighbor[start[hub] : stop[hub]] = members
    if is_short.any():
        column, entry = entries_of(start[row_count:], stop[row_count:])
        rows, after_short = neighbor[entry], start.copy()
        neighbor[entry] = rows[np.argsort(2 * column - is_short[rows], kind="stable")]
        np.add.at(after_short, row_count + column[is_short[rows]], np.uint32(1))
    lists, inverse_norm = NeighborLists(start, stop, neighbor), 1 / np.sqrt(degrees[:row_count])
    groups = subsets.group_by_subset(matrix, is_short, top + 1)
    return CosineIndex(lists, inverse_norm, hub_mask, is_hub, is_short, after_short, groups)


def _first_of_each_mask(hub_mask: np.ndarray, degrees: np.ndarray, count: int) -> np.ndarray:
    """Return the `count` rows of least degree and ID for each mask but 0, sorted by degree."""
    rows = np.flatnonzero(hub_mask)
    rows = rows[np.lexsort((degrees[rows], hub_mask[rows]))]
    masks = hub_mask[rows]
    rows = rows[np.arange(len(rows)) - masks.searchsorted(masks) < count]
    return rows[degrees[rows].argsort()]


class CosineWorkspace(NamedTuple):
    """One thread's arrays for `most_similar`."""

    shared: np.ndarray  # int32, by row: the neighbours that it shares with the query; else 0
    touched: np.ndarray  # uint32: the rows whose `shared` is not 0
    candidates: np.ndarray  # int64


def cosine_workspace(row_count: int) -> CosineWorkspace:
    return CosineWorkspace(
        np.zeros(row_count, np.int32),
        np.empty(row_count + 1, np.uint32),
        np.empty(row_count + 1, np.int64),
    )


class SimilarRows:
    """A `Ranker` of each row's most similar rows, among those that share `min_shared` columns."""

    block_size = 512

    def __init__(self, matrix: Matrix, top: int, min_shared: int) -> None:
        self.top, self._min_shared = min(top, len(matrix.row_ids)), min_shared
        self._index = cosine_index(matrix, self.top)

    def __call__(self, rows: np.ndarray) -> Rankings:
        work = cosine_workspace(len(self._index.hub_mask))
        return collect(partial(_rank_rows, self._index, self._min_shared, work), rows, self.top)


@leaf_kernel
def _rank_rows(
    index: CosineIndex,
    min_shared: int,
    work: CosineWorkspace,
    rows: np.ndarray,
    top: int,
    counts: np.ndarray,
    best: np.ndarray,
) -> int:
    filled = 0
    for i in range(len(rows)):
        if filled + top > len(best):
            return i
        counts[i] = most_similar(index, rows[i], top, min_shared, work)
        for rank in range(counts[i]):
            best[filled + rank] = work.candidates[rank]
        filled += counts[i]
    return len(rows)


@leaf_kernel
def most_similar(
    index: CosineIndex, query: int, top: int, min_shared: int, work: CosineWorkspace
) -> int:
    """Put the `top` rows most like the query first in `work.candidates`, and return how many."""
    (start, stop, neighbor), inverse_norm, hub_mask, is_hub, is_short, after_short, _ = index
    shared, touched, candidates = work
    columns = neighbor[start[query] : stop[query]]
    first = after_short if is_short[query] else start
    query_mask, scale = hub_mask[query], SCORE_UNITS * inverse_norm[query]
    shared[query], touched[0] = 1, query  # Marked as seen, it never becomes a candidate.
    touched_count, entries = np.uint64(1), np.int64(0)
    for column in columns:
        prefetch(neighbor, first[column])
        entries += 0 if is_hub[column] else np.int64(stop[column] - first[column])
    is_dense = entries > 4 * len(shared)  # Then it costs less to look for the touched rows later.
    for column in columns:
        if is_hub[column]:
            continue
        if is_dense:
            for j in range(np.uint64(first[column]), np.uint64(stop[column])):
                shared[neighbor[j]] += 1
        else:
            for row in neighbor[first[column] : stop[column]]:
                touched[touched_count] = row
                touched_count += np.uint64(shared[row] == 0)
                shared[row] += 1
    for other in range(len(shared) if is_dense else 0):
        touched[touched_count] = other
        touched_count += np.uint64((shared[other] > 0) & (other != query))
    count = np.int64(0)
    for row in touched[1:touched_count]:
        common = shared[row] + (popcount(query_mask & hub_mask[row]) if query_mask else 0)
        candidates[count] = candidate(common * inverse_norm[row] * scale, row)
        count += common >= min_shared
    count = heap_of_best(candidates, count, top)

    # The larger sets come first, so a row is first met in the group of all that it shares. If it
    # was cut from there, it cannot reach the top, and its lower score in another does no harm.
    groups, members, size = index.subsets
    for group in groups.neighbor[groups.start[query] : groups.stop[query]]:
        for row in members.neighbor[members.start[group] : members.stop[group]]:
            packed = candidate(size[group] * inverse_norm[row] * scale, row)
            if size[group] < min_shared or (count == top and packed <= candidates[0]):
                break
            if not shared[row]:
                shared[row], touched[touched_count] = 1, row
                touched_count += np.uint64(1)
                count = offer(candidates, count, top, packed)

    unread_hubs = popcount(query_mask)  # A row that is still unseen shares at most these.
    for column in columns:
        if is_hub[column] and unread_hubs >= min_shared:
            for row in neighbor[first[column] : stop[column]]:
                at_most = candidate(unread_hubs * inverse_norm[row] * scale, np.uint32(0))
                if count == top and at_most <= candidates[0]:
                    break
                hubs = popcount(query_mask & hub_mask[row])
                if not shared[row] and hubs >= min_shared:
                    shared[row], touched[touched_count] = 1, row
                    touched_count += np.uint64(1)
                    packed = candidate(hubs * inverse_norm[row] * scale, row)
                    count = offer(candidates, count, top, packed)
            unread_hubs -= 1
    for row in touched[:touched_count]:
        shared[row] = 0
    sort_heap(candidates, count)
    return count
