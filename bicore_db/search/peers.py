"""Recommend by writing a user's edges as a mix of their closest peers' edges.

The mix is a ridge regression, solved for this user alone, so nothing is trained. It is what EASE
(Steck, WWW 2019) does for all users at once. Unlike a vote of neighbours, it gives little to a peer
who only repeats another, and sets one peer against another to cancel what the user does not share.
"""

from typing import NamedTuple

import numpy as np

from bicore_db.search import nearby
from bicore_db.search.nearby import Scored, View
from bicore_db.util.jit import leaf_kernel
from bicore_db.util.rows import Edges

PEERS = 500
PENALTY = 2  # on a peer of the usual likeness, in mean squared lengths of a row
_TOLERANCE, _MOST_STEPS = 1e-24, 200  # of conjugate gradients, on the squared residual


class Mix(NamedTuple):
    peers: Scored  # the user first; scores are cosines to the user
    items: Scored  # all that they have; scores are predicted edges, and NaN for the user's own
    edges: Edges  # by places in the two: `upper` among the peers, `lower` among the items


def mix(view: View, side: int, key: int) -> Mix:
    user, own = nearby.start(view, side, key)
    peers = nearby.alike(view, own._replace(scores=np.ones(len(own.keys))), PEERS).without(user)
    peers, _ = nearby.in_order(view, nearby.best(view, peers, PEERS).joined(user))
    start, _, neighbor = view.lists(side, peers.keys)
    bounds = np.r_[0, peers.degrees.cumsum()]
    row = np.repeat(np.arange(len(start), dtype=np.uint32), peers.degrees)
    keys = neighbor[np.repeat(start - bounds[:-1], peers.degrees) + np.arange(len(row))]
    weight = view.weights(*(peers.keys[row], keys)[:: -1 if side else 1])
    items, column = _numbered(keys)

    # An edge counts from ½ to 1 by its weight's rank, which makes stars, counts and prices alike.
    _, rank = _numbered(weight)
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
        peers._replace(scores=cosine.round(9)),  # so that the order of a sum breaks no tie
        Scored(1 - side, items, np.bincount(column), scores.round(9)),
        Edges(row, column, weight),
    )


def _numbered(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique` with its inverse, which is faster this way where values repeat often."""
    distinct = np.sort(values)
    distinct = distinct[np.r_[True, distinct[1:] != distinct[:-1]]]
    return distinct, distinct.searchsorted(values).astype(np.uint32)


class _Matrix(NamedTuple):
    """Row `i` has the entries `bounds[i]:bounds[i + 1]`."""

    bounds: np.ndarray  # int64
    column: np.ndarray  # uint32
    value: np.ndarray  # float64


def _predicted(rows: _Matrix, shared: np.ndarray, penalty: np.ndarray, width: int) -> np.ndarray:
    """Xᵀc, where (XXᵀ + penalty) c = shared. Conjugate gradients never form XXᵀ."""
    total, mixed, image = np.zeros(width), np.empty(width), np.empty(len(shared))
    residual = way = shared
    left = first = residual @ residual
    for _ in range(_MOST_STEPS):
        _there_and_back(rows, way, mixed, image)
        image += penalty * way
        step = left / (way @ image)
        total += step * mixed
        residual = residual - step * image
        before, left = left, residual @ residual
        if left <= _TOLERANCE * first:
            break
        way = residual + left / before * way
    return total


@leaf_kernel
def _there_and_back(
    rows: _Matrix, shares: np.ndarray, mixed: np.ndarray, image: np.ndarray
) -> None:
    """`mixed` = Xᵀ · `shares`, and `image` = X · `mixed`."""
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
