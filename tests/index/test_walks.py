import random

import numpy as np
import pytest

from bicore_db import io
from bicore_db.index.walks import ERROR, RESTART, with_walk_weights
from tests import oracle


def exact_weights(pairs):
    """Solve for every walk's long-run shares at once."""
    number = {vertex: i for i, vertex in enumerate(oracle.vertices(pairs))}
    ends = [(number["upper", u], number["lower", v]) for u, v in pairs]
    step = np.zeros((len(number), len(number)))
    for u, v in ends:
        step[u, v] = step[v, u] = 1
    step /= step.sum(axis=1, keepdims=True)
    shares = RESTART * np.linalg.inv(np.eye(len(number)) - (1 - RESTART) * step)
    return np.array([shares[end] for end in ends])


def skewed_pairs(count, side):
    rng = random.Random(0)
    return [(int(side * rng.random() ** 2), int(side * rng.random() ** 3)) for _ in range(count)]


def test_load_gives_weights_within_the_stated_bound(edges, loaded):
    stored = oracle.stored_edges(loaded(edges, random_walk=True))
    difference = exact_weights(edges) - [stored[edge] for edge in edges]
    assert np.abs(difference).max() <= ERROR


@pytest.mark.parametrize("error", [0.1, 1e-3, 1e-7])
def test_the_bound_holds_with_hubs_and_repeated_pairs(error):
    pairs = skewed_pairs(1500, 200)
    assert len(set(pairs)) < len(pairs)
    weight = with_walk_weights(io.read(pairs), 1, error).weight
    difference = exact_weights(pairs) - weight
    assert np.abs(difference).max() <= error
    assert weight.min() > 0


def test_weights_that_are_as_small_as_the_bound_are_still_close():
    rng = random.Random(0)
    pairs = [(u, v) for u in range(100) for v in range(1200) if rng.random() < 0.5]
    weight = with_walk_weights(io.read(pairs), 1).weight
    assert weight.max() < 2 * ERROR
    assert np.allclose(weight, exact_weights(pairs), rtol=0.05, atol=0)


def test_weights_depend_on_neither_row_order_nor_threads():
    pairs = skewed_pairs(60_000, 20_000)
    forward = with_walk_weights(io.read(pairs), 1).weight
    backward = with_walk_weights(io.read(pairs[::-1]), 2).weight
    assert np.array_equal(forward, backward[::-1])


def test_edges_that_are_alike_tie_exactly(loaded):
    ring = {(u, (u + step) % 30): 1 for u in range(30) for step in (0, 1)}
    assert len(set(oracle.stored_edges(loaded(ring, random_walk=True)).values())) == 1


def test_no_rows_get_no_weights():
    no_ids = np.zeros(0, np.int64)
    assert len(with_walk_weights(io.read((no_ids, no_ids)), 2).weight) == 0
