"""Rank the vertices of one side by the cosine of their sets of neighbours.

For one query, `cosines` reads the lists of the query's neighbours. To do that for every row would
take quadratic time if some *hub* is a neighbour of nearly everyone. So `SimilarRows` sets up to 64
hubs apart, and gives each row a bit mask of its hubs. The result is still exact:

- A row that shares an ordinary neighbour with the query gets its shared hubs from the two masks.
- Rows that share only hubs, and have the same mask, rank by degree and then by ID. So a hub's list
  keeps only the first few rows of each mask.
- That list is sorted by degree, and is read only as far as a row could still reach the top.
"""

from typing import NamedTuple

import numpy as np

from bicore_db.index.lists import NeighborLists
from bicore_db.search import nearby
from bicore_db.search.matrix import (
    SCORE_UNITS,
    Matrix,
    Rankings,
    block_size,
    candidate,
    keep_best,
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


def mean_cosines(view: GraphView, side: int, keys: np.ndarray) -> Scored:
    """Score the other vertices of `side` by the mean of their cosines to these distinct ones."""
    lists = view.lists(side, keys)
    if len(keys) == 1:
        scored = cosines(view, side, lists.neighbor[lists.start[0] : lists.stop[0]])
    else:
        # Sums are of integers, so that their order does not matter. This scale cannot overflow.
        root_degrees = np.sqrt(lists.stop - lists.start)
        scale = 2.0**60 / np.ceil(root_degrees).sum()
        neighbors, weights = nearby.sum_by_neighbor(view, lists, (scale / root_degrees).astype(int))
        scored = _weighted_cosines(view, side, neighbors, weights, 1 / scale / len(keys))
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

    if len(hubs):
        stop, neighbor = stop.copy(), neighbor.copy()
        kept = _first_of_each_mask(hub_mask, degrees[:row_count], top + 1)  # One may be the query.
        for hub, bit in zip(hubs, hub_bits, strict=True):
            members = kept[hub_mask[kept] & bit != 0]
            stop[hub] = start[hub] + len(members)
            neighbor[start[hub] : stop[hub]] = members
    inverse_norm = 1 / np.sqrt(degrees[:row_count])
    return CosineIndex(NeighborLists(start, stop, neighbor), inverse_norm, hub_mask, is_hub)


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
    """A `Ranker` of each row's most similar rows."""

    def __init__(self, matrix: Matrix, top: int) -> None:
        self._top = min(top, len(matrix.row_ids))
        self._index = cosine_index(matrix, self._top)
        self.block_size = block_size(self._top, 512)

    def __call__(self, rows: np.ndarray) -> Rankings:
        best = np.zeros((len(rows), self._top), np.int64)
        _rank_rows(self._index, rows, cosine_workspace(len(self._index.hub_mask)), best)
        return Rankings.from_candidates(rows, best)


@leaf_kernel
def _rank_rows(
    index: CosineIndex, rows: np.ndarray, work: CosineWorkspace, best: np.ndarray
) -> None:
    for i in range(len(rows)):
        for rank in range(most_similar(index, rows[i], best.shape[1], work)):
            best[i, rank] = work.candidates[rank]


@leaf_kernel
def most_similar(index: CosineIndex, query: int, top: int, work: CosineWorkspace) -> int:
    """Put the `top` rows most like the query first in `work.candidates`, and return how many."""
    (start, stop, neighbor), inverse_norm, hub_mask, is_hub = index
    shared, touched, candidates = work
    query_mask, scale = hub_mask[query], SCORE_UNITS * inverse_norm[query]
    shared[query], touched[0] = 1, query  # Marked as seen, it never becomes a candidate.
    touched_count = np.uint64(1)
    for column in neighbor[start[query] : stop[query]]:
        prefetch(neighbor, start[column])
    for column in neighbor[start[query] : stop[query]]:
        if not is_hub[column]:
            for row in neighbor[start[column] : stop[column]]:
                touched[touched_count] = row
                touched_count += np.uint64(shared[row] == 0)
                shared[row] += 1
    count = np.int64(0)
    for row in touched[1:touched_count]:
        hubs = popcount(query_mask & hub_mask[row]) if query_mask else 0
        candidates[count] = candidate((shared[row] + hubs) * inverse_norm[row] * scale, row)
        count += 1
    count = keep_best(candidates, count, top)

    unread_hubs = popcount(query_mask)  # A row that is still unseen shares at most these.
    for column in neighbor[start[query] : stop[query]]:
        if is_hub[column]:
            to_beat = candidates[top - 1] if count == top else 0
            kept = count
            for row in neighbor[start[column] : stop[column]]:
                if candidate(unread_hubs * inverse_norm[row] * scale, np.uint32(0)) <= to_beat:
                    break
                if not shared[row]:
                    shared[row], touched[touched_count] = 1, row
                    touched_count += np.uint64(1)
                    hubs = popcount(query_mask & hub_mask[row])
                    candidates[count] = candidate(hubs * inverse_norm[row] * scale, row)
                    count += candidates[count] > to_beat
            if count > kept:
                count = keep_best(candidates, count, top)
            unread_hubs -= 1
    for row in touched[:touched_count]:
        shared[row] = 0
    return count
