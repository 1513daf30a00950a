"""Recommend by writing a user's edges as a mix of their closest peers' edges.

The mix is a ridge regression, solved for this user alone, so nothing is trained. It is what EASE
(Steck, WWW 2019) does for all users at once. Unlike a vote of neighbours, it gives little to a peer
who only repeats another, and sets one peer against another to cancel what the user does not share.
"""

from typing import NamedTuple

import numpy as np

from bicore_db.search import nearby
from bicore_db.search.nearby import GraphView, Scored
from bicore_db.util.jit import leaf_kernel
from bicore_db.util.rows import Edges, upper_first

PEERS = 500
PENALTY = 2  # For a peer of average similarity, in units of a row's mean squared length.
_TOLERANCE = 1e-24  # Conjugate gradients stop once the squared residual has shrunk by this factor.
_MAX_STEPS = 200


class Mix(NamedTuple):
    peers: Scored  # the user first; scores are cosines to the user
    items: Scored  # all that they have; scores are predicted edges, and NaN for the user's own
    edges: Edges  # by positions in the two: `upper` among the peers, `lower` among the items


def mix(view: GraphView, side: int, key: int) -> Mix:
    user, rated = nearby.query_and_neighbors(view, side, key)
    peers = nearby.score_closeness(
        view, rated._replace(scores=np.ones(len(rated.keys))), PEERS
    ).without(user)
    peers, _ = nearby.sort_by_score(view, nearby.top_scores(view, peers, PEERS).concatenate(user))
    start, _, neighbor = view.lists(side, peers.keys)
    bounds = np.r_[0, peers.degrees.cumsum()]
    row = np.repeat(np.arange(len(start), dtype=np.uint32), peers.degrees)
    keys = neighbor[np.repeat(start - bounds[:-1], peers.degrees) + np.arange(len(row))]
    weight = view.weights(*upper_first(side, peers.keys[row], keys))
    items, column = _unique_with_inverse(keys)

    # An edge counts from ½ to 1 by its weight's rank, which makes stars, counts and prices alike.
    _, rank = _unique_with_inverse(weight)
    ties = np.bincount(rank)
    value = (0.5 + (ties.cumsum() - ties / 2) / (2 * len(rank)))[rank]
    wanted = np.zeros(len(items))
    wanted[column[: bounds[1]]] = value[: bounds[1]]
    squares, shared = (np.add.reduceat(value * by, bounds[:-1]) for by in (value, wanted[column]))
    cosine = shared / np.sqrt(squares * squares[0])
    scores = np.zeros(len(items))
    if len(cosine) > 1:
        penalty = PENALTY * squares[1:].mean() * np.sqrt(cosine[1:].mean() / cosine[1:])
        scores = _predicted(_Matrix(bounds[1:], column, value), shared[1:], penalty, len(items))
    scores[wanted > 0] = np.nan
    return Mix(
        peers._replace(scores=cosine.round(9)),  # The order of a sum must not break a tie.
        Scored(1 - side, items, np.bincount(column), scores.round(9)),
        Edges(row, column, weight),
    )


def _unique_with_inverse(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Do what `np.unique` does with `return_inverse`, but faster where values repeat often."""
    distinct = np.sort(values)
    distinct = distinct[np.r_[True, distinct[1:] != distinct[:-1]]]
    return distinct, distinct.searchsorted(values).astype(np.uint32)


class _Matrix(NamedTuple):
    """Row `i` has the entries `bounds[i]:bounds[i + 1]`."""

    bounds: np.ndarray  # int64
    column: np.ndarray  # uint32
    value: np.ndarray  # float64


def _predicted(rows: _Matrix, shared: np.ndarray, penalty: np.ndarray, width: int) -> np.ndarray:
    """Return Xᵀc, where (XXᵀ + penalty) c = shared. Conjugate gradients never form XXᵀ."""
    total, mixed, image = np.zeros(width), np.empty(width), np.empty(len(shared))
    residual = direction = shared
    residual_norm = initial_norm = residual @ residual
    for _ in range(_MAX_STEPS):
        _gram_product(rows, direction, mixed, image)
        image += penalty * direction
        step = residual_norm / (direction @ image)
        total += step * mixed
        residual = residual - step * image
        previous_norm, residual_norm = residual_norm, residual @ residual
        if residual_norm <= _TOLERANCE * initial_norm:
            break
        direction = residual + residual_norm / previous_norm * direction
    return total


@leaf_kernel
def _gram_product(rows: _Matrix, shares: np.ndarray, mixed: np.ndarray, image: np.ndarray) -> None:
    """Set `mixed` = Xᵀ · `shares`, and `image` = X · `mixed`."""
    bounds, column, value = rows
    for item in range(len(mixed)):
        mixed[item] = 0
    for i in range(len(shares)):
        for j in range(np.uint64(bounds[i]), np.uint64(bounds[i + 1])):
            mixed[column[j]] += shares[i] * value[j]
    for i in range(len(shares)):
        total = 0.0
        for j in range(np.uint64(bounds[i]), np.uint64(bounds[i + 1])):
            total += mixed[column[j]] * value[j]
        image[i] = total
