"""Recommend by writing a user's edges as a mix of those of their *peers*, the most similar users.

The mix is a ridge regression that is solved for this user alone, so nothing is trained. It is what
EASE (Steck, WWW 2019) does for all users at once. Unlike a vote of neighbours, it gives little to a
peer who only repeats another, and sets one peer against another to cancel what the user lacks.

With the peers' rows as X and the user's as u, the coefficients c solve (XXᵀ + Λ) c = Xu, where the
diagonal Λ penalises the less similar peers more. The items' scores are Xᵀc, times their trends.

An edge's *value* in X or u goes from ½ to 1 by its weight's rank among the user's and the peers'
edges, which makes stars, counts and prices alike. A *dislike* goes from -1 to -½ instead.

One kernel serves a single user, on a matrix of just that user and the peers, and all users, on the
whole graph. It does the same arithmetic in the same order on both, so the scores are identical.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from bicore_db.index.lists import NeighborLists, entries_of, pack_pairs
from bicore_db.search import nearby, similar
from bicore_db.search.matrix import (
    SCORE_UNITS,
    Matrix,
    Rankings,
    candidate,
    collect,
    heap_of_best,
    number_of,
    score_of,
    sort_heap,
)
from bicore_db.search.nearby import GraphView, Scored
from bicore_db.search.ordering import CURSORS, radix_argsort
from bicore_db.search.similar import CosineIndex, CosineWorkspace, most_similar
from bicore_db.util.jit import kernel, leaf_kernel, prefetch
from bicore_db.util.rows import Edges, upper_first

PEERS = 500
# Of those, one who has more edges than this for each item in common is passed over. Such an
# account, often a bot, says little about the user and would be most of the work.
MAX_EDGES_PER_SHARED = 1000
PENALTY = 2  # For a peer of average similarity, in units of a row's mean squared length.
_FEW_EDGES, _MANY_EDGES = 1000, 40_000
_MAX_STEPS = 200
_EDGES_PER_COLUMN_IF_DENSE = 4
_MAX_REASONS = 3


class _Ratings(NamedTuple):
    """A matrix's rows, with each weight replaced by its *level*: its rank among distinct ones."""

    lists: NeighborLists
    level: np.ndarray  # uint32, beside the rows' lists
    level_count: int
    first_liked_level: int  # Edges at lower levels are dislikes.
    row_levels: NeighborLists  # each row's distinct levels, which are few for ratings or counts
    row_level_edges: np.ndarray  # uint32, beside those: how many of the row's edges have the level
    columns: tuple[int, int]  # the first column's number in the lists, and how many there are

    @classmethod
    def of(
        cls, lists: NeighborLists, weight: np.ndarray, dislike_below: float, rows: int, columns: int
    ) -> "_Ratings":
        """The lists of the `rows` lie end to end, and the columns are numbered after the rows."""
        weights, level = _unique_with_inverse(weight)
        row = np.arange(rows + 1, dtype=np.int64) << 32
        pairs = np.sort(row[:-1].repeat((lists.stop - lists.start)[:rows]) | level)
        firsts = np.flatnonzero(np.diff(pairs, prepend=-1, append=-1))
        pairs, counts = pairs[firsts[:-1]], np.diff(firsts).astype(np.uint32)
        bounds = pairs.searchsorted(row).astype(np.uint32)
        row_levels = NeighborLists(bounds[:-1], bounds[1:], pairs.astype(np.uint32))
        first_liked = int(weights.searchsorted(dislike_below))
        return cls(lists, level, len(weights), first_liked, row_levels, counts, (rows, columns))


class _Workspace(NamedTuple):
    """One thread's arrays. The user's and the peers' items get *local* numbers, from 0."""

    level_value: np.ndarray  # int64, by level: first its number of edges, then its value; else 0
    levels: np.ndarray  # int64: the levels that occur
    local_number: np.ndarray  # uint32, by vertex of the lists: the local number plus 1; else 0
    items: np.ndarray  # uint32, by local number: the vertex of the lists
    entry_item: np.ndarray  # uint32: X, as the local number of each entry, row after row
    entry_value: np.ndarray  # float32
    cosine: np.ndarray  # float64, by peer: the cosine of its values to the user's
    bounds: np.ndarray  # uint64, by row: its first entry, and then the end of the last row

    @classmethod
    def of(cls, ratings: _Ratings, max_entries: int) -> "_Workspace":
        return cls(
            np.zeros(ratings.level_count, np.int64),
            np.empty(max_entries + 1, np.int64),
            np.zeros(sum(ratings.columns), np.uint32),
            np.empty(max_entries + 1, np.uint32),
            np.empty(max_entries, np.uint32),
            np.empty(max_entries, np.float32),
            np.empty(PEERS),
            np.zeros(PEERS + 2, np.uint64),
        )


class Mix(NamedTuple):
    """One user's result."""

    row_ids: np.ndarray  # the user's, or a placeholder for a visitor, and then the peers'
    item_ids: np.ndarray  # by column, sorted
    item_keys: np.ndarray  # by column
    entries: Edges  # all their edges as (row, column, weight), the user's first
    dislike_below: float
    item_scores: np.ndarray  # by column; 0 for the user's own items
    peer_cosines: np.ndarray  # by row, from row 1 on


def mix(
    view: GraphView,
    side: int,
    user: int | None,
    items: np.ndarray,
    weights: np.ndarray,
    dislike_threshold: Callable[[np.ndarray], float],
) -> Mix:
    """Score the items for a user of `side` who has these edges. A visitor's key is None.

    `dislike_threshold` is given the weights at hand, and returns the least that is a like.
    """
    others = similar.cosines(view, side, items)
    peers = nearby.top_scores(view, others.take(others.keys != user), PEERS)
    peers, peer_ids = nearby.sort_by_score(view, peers)
    chosen = _is_peer(len(items), peers.degrees, peers.scores)
    peers, peer_ids = peers.take(chosen), peer_ids[chosen]
    entries, item_ids, item_keys = _local_entries(view, peers, items, weights)
    user_id = peer_ids[:1] if user is None else view.ids(side, np.array([user], np.uint32))
    row_ids = np.concatenate((user_id, peer_ids))

    dislike_below = dislike_threshold(entries.weight)
    ratings = _Ratings.of(
        *_sorted_rows(entries, len(row_ids)), dislike_below, len(row_ids), len(item_ids)
    )
    work = _Workspace.of(ratings, len(entries.weight))
    local_scores = _score_items(ratings, np.arange(len(row_ids), dtype=np.uint32), work)
    scores = np.zeros(len(item_ids))
    scores[work.items[: len(local_scores)] - len(row_ids)] = np.rint(local_scores) / SCORE_UNITS
    cosines = work.cosine[: len(peer_ids)].round(9)
    return Mix(row_ids, item_ids, item_keys, entries, dislike_below, scores, cosines)


def with_trends(scores: np.ndarray, trends: np.ndarray) -> np.ndarray:
    """Multiply scores by trends as `_rank_rows` does. Rounding up keeps each above 0."""
    return np.ceil(np.rint(scores * SCORE_UNITS) * trends) / SCORE_UNITS


def _is_peer(user_degree: int, degree: np.ndarray | int, cosine: np.ndarray | float) -> np.ndarray:
    """Whether each of the most similar rows is short enough for what it shares with the user."""
    return degree <= MAX_EDGES_PER_SHARED * np.rint(cosine * np.sqrt(user_degree * degree))


_is_one_peer = leaf_kernel(_is_peer)


def _local_entries(
    view: GraphView, peers: Scored, items: np.ndarray, weights: np.ndarray
) -> tuple[Edges, np.ndarray, np.ndarray]:
    """Return everyone's edges as (row, column, weight), and the columns' IDs and keys."""
    start, stop, neighbor = view.lists(peers.side, peers.keys)
    peer, entry = entries_of(start, stop)
    peer_items = neighbor[entry]
    peer_weights = view.weights(*upper_first(peers.side, peers.keys[peer], peer_items))

    item_keys, by_key = _unique_with_inverse(np.concatenate((items, peer_items)))
    item_ids = view.ids(1 - peers.side, item_keys)
    by_id = item_ids.argsort()
    row = np.concatenate((np.zeros(len(items), np.uint32), peer.astype(np.uint32) + np.uint32(1)))
    column = by_id.argsort().astype(np.uint32)[by_key]
    entries = Edges(row, column, np.concatenate((weights, peer_weights)))
    return entries, item_ids[by_id], item_keys[by_id]


def _sorted_rows(entries: Edges, row_count: int) -> tuple[NeighborLists, np.ndarray]:
    """Return each row's columns in order, as a `Matrix` has them, and the weights beside them."""
    row, column, weight = entries
    order = pack_pairs(row, column).argsort()
    bounds = row.searchsorted(np.arange(row_count + 1, dtype=np.uint32)).astype(np.uint32)
    lists = NeighborLists(bounds[:-1], bounds[1:], column[order] + np.uint32(row_count))
    return lists, weight[order]


def jaccard_vote(
    likes: Edges, user: int, row_count: int, column_count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Score items the paper's way, from edges given as (row, column, weight).

    Return each row's Jaccard similarity to the user, and each column's sum of those of its rows.
    """
    row, column, _ = likes
    user_has = np.bincount(column[row == user], minlength=column_count)
    degree = np.bincount(row, minlength=row_count)
    shared = np.bincount(row, user_has[column], row_count)
    similarity = shared / np.maximum(degree + degree[user] - shared, 1)
    # Rounding keeps the order of the edges from breaking a tie.
    return similarity, np.bincount(column, similarity[row], column_count).round(9)


def reasons(likes: Edges, user: int, columns: np.ndarray, column_count: int) -> list[np.ndarray]:
    """For each of these columns, return the user's own columns that go with it most, best first.

    That is the cosine of the two columns among the rows at hand, times the user's edge's value.
    """
    row, column, weight = likes
    own_columns, own_weights = column[row == user], weight[row == user]
    sorted_weights = np.sort(own_weights)
    ranks = sorted_weights.searchsorted(own_weights) + sorted_weights.searchsorted(
        own_weights, "right"
    )
    strength = np.zeros(column_count)
    strength[own_columns] = 2 * len(own_weights) + ranks
    strength /= np.sqrt(np.maximum(np.bincount(column, minlength=column_count), 1))
    is_shared = strength[column] > 0
    shared_row, shared_column = row[is_shared], column[is_shared]

    def reason(offered: int) -> np.ndarray:
        together = shared_column[np.isin(shared_row, row[column == offered], kind="table")]
        candidates, counts = np.unique(together, return_counts=True)
        return candidates[np.argsort(-counts * strength[candidates], kind="stable")[:_MAX_REASONS]]

    return list(map(reason, columns.tolist()))


def _unique_with_inverse(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Do what `np.unique` does with `return_inverse`, but faster where values repeat often."""
    distinct = np.sort(values)
    distinct = np.concatenate((distinct[:1], distinct[1:][distinct[1:] != distinct[:-1]]))
    return distinct, distinct.searchsorted(values).astype(np.uint32)


class RecommendedColumns:
    """A `Ranker` of each row's best columns.

    `allowed` is a mask of the columns that may be offered, and `excluded` has for each row a list
    of further columns that may not.
    """

    block_size = 128

    def __init__(
        self,
        matrix: Matrix,
        top: int,
        dislike_below: float,
        allowed: np.ndarray,
        excluded: NeighborLists,
    ) -> None:
        self.top = min(top, len(matrix.column_ids))
        self._index = similar.cosine_index(matrix, PEERS)
        shape = len(matrix.row_ids), len(matrix.column_ids)
        self._ratings = _Ratings.of(self._index.lists, matrix.weight, dislike_below, *shape)
        self._factors = allowed * (1.0 if matrix.trends is None else matrix.trends)
        self._excluded = excluded
        self._max_entries = int(
            np.sort(matrix.degrees()[: len(matrix.row_ids)])[-PEERS - 1 :].sum()
        )

    def __call__(self, rows: np.ndarray) -> Rankings:
        cosine_work = similar.cosine_workspace(len(self._index.hub_mask))
        work = _Workspace.of(self._ratings, self._max_entries)
        filters = self._factors, self._excluded
        rank = partial(_rank_rows, self._index, self._ratings, *filters, cosine_work, work)
        return collect(rank, rows, self.top)


@kernel
def _rank_rows(
    index: CosineIndex,
    ratings: _Ratings,
    factors: np.ndarray,
    excluded: NeighborLists,
    cosine_work: CosineWorkspace,
    work: _Workspace,
    users: np.ndarray,
    top: int,
    counts: np.ndarray,
    best: np.ndarray,
) -> int:
    """`factors` has each column's trend, or 0 if it may not be offered."""
    row_count, (start, stop, _), filled = len(index.hub_mask), index.lists, 0
    rows, is_excluded = np.empty(PEERS + 1, np.uint32), np.zeros(len(factors), np.bool_)
    for i, user in enumerate(users):
        if filled + top > len(best):
            return i
        found = most_similar(index, user, np.int64(PEERS), np.int64(1), cosine_work)
        rows[0], used, own = user, 1, np.int64(stop[user] - start[user])
        for packed in cosine_work.candidates[:found]:
            row = rows[used] = number_of(packed)
            used += _is_one_peer(own, np.int64(stop[row] - start[row]), score_of(packed))
        scores = _score_items(ratings, rows[:used], work)

        excluded_columns = excluded.neighbor[excluded.start[user] : excluded.stop[user]]
        for column in excluded_columns:
            is_excluded[column] = True
        candidates, count = np.empty(len(scores) + 1, np.int64), np.int64(0)
        for item, score in enumerate(scores):
            column = np.uint32(work.items[item] - row_count)
            candidates[count] = candidate(np.ceil(np.rint(max(score, 0)) * factors[column]), column)
            count += (score > 0.5) & (factors[column] > 0) & ~is_excluded[column]
        counts[i] = heap_of_best(candidates, count, top)
        sort_heap(candidates, counts[i])
        for rank in range(counts[i]):
            best[filled + rank] = candidates[rank]
        filled += counts[i]
        for column in excluded_columns:
            is_excluded[column] = False
    return len(users)


@kernel
def _score_items(ratings: _Ratings, rows: np.ndarray, work: _Workspace) -> np.ndarray:
    """Return the items' scores by local number, in billionths, for `rows`: a user and the peers."""
    for row in rows:  # In a large graph, the rows lie far apart.
        prefetch(ratings.level, ratings.lists.start[row])
        prefetch(ratings.lists.neighbor, ratings.lists.start[row])
        prefetch(ratings.row_levels.neighbor, ratings.row_levels.start[row])
        prefetch(ratings.row_level_edges, ratings.row_levels.start[row])
        prefetch(ratings.lists.stop, row)
    level_count, edge_count = _set_level_values(ratings, rows, work)
    bounds = work.bounds[: len(rows) + 1]
    if edge_count >= _EDGES_PER_COLUMN_IF_DENSE * ratings.columns[1]:
        item_count = _copy_dense(ratings, rows, work, bounds)
    else:
        item_count = _copy_rows(ratings, rows, work, bounds)
    (start, stop, row_level), squares = ratings.row_levels, np.zeros(len(rows))
    for i, row in enumerate(rows):
        for at in range(np.uint64(start[row]), np.uint64(stop[row])):
            square = np.float64(np.float32(work.level_value[row_level[at]])) ** 2
            squares[i] += square * ratings.row_level_edges[at]
    for level in work.levels[:level_count]:
        work.level_value[level] = 0

    item, value = work.entry_item, work.entry_value
    user_row, scores = np.zeros(item_count), np.zeros(item_count)
    for own in range(bounds[1]):
        user_row[item[own]] = value[own]
    for peer, coefficient in enumerate(_solve_ridge(work, bounds, squares, user_row, scores)):
        # A peer with a negative coefficient must not turn a dislike into a recommendation.
        if coefficient < 0 and ratings.first_liked_level:
            for j in range(bounds[peer + 1], bounds[peer + 2]):
                scores[item[j]] -= coefficient * min(value[j], 0.0)
    unit = SCORE_UNITS / (4 * edge_count)
    for i in range(item_count):
        scores[i] *= 0.0 if user_row[i] else unit
    return scores


@kernel
def _set_level_values(ratings: _Ratings, rows: np.ndarray, work: _Workspace) -> tuple[int, int]:
    """Give each level in these rows its value. Return the numbers of levels and of edges.

    Four times the edges stand for 1. So values are whole, and exact in float32 for 4 million edges.
    """
    (start, stop, row_level), value, levels = ratings.row_levels, work.level_value, work.levels
    level_count = edge_count = 0
    for row in rows:
        for j in range(np.uint64(start[row]), np.uint64(stop[row])):
            level = row_level[j]
            if not value[level]:
                levels[level_count] = level
                level_count += 1
            value[level] += ratings.row_level_edges[j]
            edge_count += ratings.row_level_edges[j]
    keys, order = np.empty(level_count, np.int64), np.empty(level_count, np.int64)
    for position in range(level_count):
        keys[position], order[position] = levels[position], position
    spare, cursor = np.empty(level_count, np.int64), np.empty(CURSORS, np.int64)
    heavier = 0
    for position in radix_argsort(keys, order, spare, cursor):
        level = levels[position]
        ties = value[level]
        value[level] = 4 * edge_count - 2 * heavier - ties
        if level < ratings.first_liked_level:
            value[level] -= 6 * edge_count
        heavier += ties
    return level_count, edge_count


@leaf_kernel
def _copy_rows(ratings: _Ratings, rows: np.ndarray, work: _Workspace, bounds: np.ndarray) -> int:
    """Copy rows to the workspace, fill in their bounds there, and return the number of items.

    With local numbers, the solver's vectors stay in the processor's cache however large the graph.
    """
    (start, stop, neighbor), level = ratings.lists, ratings.level
    level_value, _, local_number, items, entry_item, entry_value, _, _ = work
    entry, item_count = np.uint64(0), np.uint32(0)
    for i in range(len(rows)):
        for j in range(np.uint64(start[rows[i]]), np.uint64(stop[rows[i]])):
            vertex = items[item_count] = neighbor[j]
            known = local_number[vertex]
            item_count = np.uint32(item_count + np.uint32(known == 0))
            number = local_number[vertex] = known if known else item_count
            entry_item[entry], entry_value[entry] = number - np.uint32(1), level_value[level[j]]
            entry += np.uint64(1)
        bounds[i + 1] = entry
    for vertex in items[:item_count]:
        local_number[vertex] = 0
    return int(np.int64(item_count))


@leaf_kernel
def _copy_dense(ratings: _Ratings, rows: np.ndarray, work: _Workspace, bounds: np.ndarray) -> int:
    """Do the same where the columns are few, so that all can be items. That changes no sum."""
    (start, stop, neighbor), level = ratings.lists, ratings.level
    level_value, _, _, items, entry_item, entry_value, _, _ = work
    first_column, column_count = ratings.columns
    for i in range(len(rows)):
        entry, first = bounds[i], np.uint64(start[rows[i]])
        length = np.uint64(stop[rows[i]]) - first
        for j in range(length):
            entry_item[entry + j] = neighbor[first + j] - np.uint32(first_column)
        for j in range(length):
            entry_value[entry + j] = level_value[level[first + j]]
        bounds[i + 1] = entry + length
    for column in range(column_count):
        items[column] = first_column + column
    return column_count


@kernel
def _solve_ridge(
    work: _Workspace,
    bounds: np.ndarray,
    squares: np.ndarray,
    user_row: np.ndarray,
    scores: np.ndarray,
) -> np.ndarray:
    """Return c, and add Xᵀc to `scores`, by conjugate gradients with a diagonal preconditioner.

    `squares` has each row's squared length, the user's first.
    """
    peer_count = len(bounds) - 2
    coefficients, residual = np.zeros(peer_count), np.zeros(peer_count)
    direction, image = np.zeros(peer_count), np.zeros(peer_count)
    penalty, preconditioner = np.zeros(peer_count), np.zeros(peer_count)
    if not _set_up_ridge(work, bounds, squares, user_row, residual, penalty, preconditioner):
        return coefficients
    # The squared residual must shrink by this factor. The roughest loses no recall, and smaller
    # problems cost so little that they are solved more precisely.
    tolerance = 1e-24 if bounds[-1] <= _FEW_EDGES else 1e-6 if bounds[-1] <= _MANY_EDGES else 4e-3
    mixed = np.zeros(len(user_row))
    previous_norm, good_enough = np.inf, 0.0
    for steps in range(_MAX_STEPS):
        residual_norm = 0.0
        for peer in range(peer_count):
            residual_norm += residual[peer] ** 2 * preconditioner[peer]
        if not steps:
            good_enough = tolerance * residual_norm
        if residual_norm <= good_enough:
            break
        for peer in range(peer_count):
            direction[peer] *= residual_norm / previous_norm
            direction[peer] += residual[peer] * preconditioner[peer]
        _gram_product(work, bounds, direction, mixed, image)
        curvature = 0.0
        for peer in range(peer_count):
            image[peer] += penalty[peer] * direction[peer]
            curvature += image[peer] * direction[peer]
        step = residual_norm / curvature
        for peer in range(peer_count):
            coefficients[peer] += step * direction[peer]
            residual[peer] -= step * image[peer]
        for item in range(len(scores)):
            scores[item] += step * mixed[item]
        previous_norm = residual_norm
    return coefficients


@leaf_kernel
def _set_up_ridge(
    work: _Workspace,
    bounds: np.ndarray,
    squares: np.ndarray,
    user_row: np.ndarray,
    right_side: np.ndarray,
    penalty: np.ndarray,
    preconditioner: np.ndarray,
) -> bool:
    """Fill in Xu, Λ, the inverse diagonal and the cosines. Return whether any peer takes part.

    One who disagrees with the user more than they agree takes none, as its preconditioner stays 0.
    """
    agreeing, square_sum, cosine_sum = 0, 0.0, 0.0
    for peer in range(len(penalty)):
        square = squares[peer + 1]
        right_side[peer] = _row_product(work, bounds[peer + 1], bounds[peer + 2], user_row)
        work.cosine[peer] = right_side[peer] / np.sqrt(square * squares[0])
        if work.cosine[peer] > 0:
            preconditioner[peer] = square
            agreeing += 1
            square_sum += square
            cosine_sum += work.cosine[peer]
    for peer in range(len(penalty)):
        if work.cosine[peer] > 0:
            dissimilarity = np.sqrt(cosine_sum / agreeing / work.cosine[peer])
            penalty[peer] = PENALTY * square_sum / agreeing * dissimilarity
            preconditioner[peer] = 1 / (preconditioner[peer] + penalty[peer])
    return agreeing > 0


@leaf_kernel
def _gram_product(
    work: _Workspace, bounds: np.ndarray, vector: np.ndarray, mixed: np.ndarray, image: np.ndarray
) -> None:
    """Set `mixed` to Xᵀ · `vector`, and `image` to X · `mixed`, without ever forming XXᵀ."""
    item, value = work.entry_item, work.entry_value
    for i in range(len(mixed)):
        mixed[i] = 0
    for peer in range(len(vector)):
        share = vector[peer]
        for j in range(bounds[peer + 1], bounds[peer + 2]):
            mixed[item[j]] += share * value[j]
    for peer in range(len(vector)):
        image[peer] = _row_product(work, bounds[peer + 1], bounds[peer + 2], mixed)


@leaf_kernel
def _row_product(work: _Workspace, j: np.uint64, stop: np.uint64, vector: np.ndarray) -> float:
    """Keep four sums, since the processor can add to one while it finishes adding to the others."""
    item, value = work.entry_item, work.entry_value
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    first = second = third = fourth = 0.0
    while j + three < stop:
        first += vector[item[j]] * value[j]
        second += vector[item[j + one]] * value[j + one]
        third += vector[item[j + two]] * value[j + two]
        fourth += vector[item[j + three]] * value[j + three]
        j += four
    for rest in range(j, stop):
        first += vector[item[rest]] * value[rest]
    return first + second + third + fourth
