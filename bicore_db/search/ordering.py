"""Sort edges by weight, and list each vertex's edges in that order."""

from typing import NamedTuple

import numpy as np

from bicore_db.util.jit import kernel
from bicore_db.util.rows import Edges

_BITS = 11


class Incidence(NamedTuple):
    """Vertex `x` has the entries `start[x]:start[x + 1]`, heaviest edge first."""

    start: np.ndarray  # uint32
    neighbor: np.ndarray  # uint32
    edge: np.ndarray  # uint32: the edge's place in the order


def heaviest_first(edges: Edges) -> Edges:
    order = argsort_descending(edges.weight)
    return Edges(*(column.take(order) for column in edges))


def argsort_descending(weight: np.ndarray) -> np.ndarray:
    """A stable radix sort. It skips the bits that all weights share, so ratings take two passes."""
    order, spare = np.arange(len(weight)), np.empty(len(weight), np.int64)
    keys = (weight + 0.0).view(np.int64)  # adding zero makes -0.0 equal 0.0
    return _radix(keys, order, spare)


@kernel
def _radix(keys: np.ndarray, order: np.ndarray, spare: np.ndarray) -> np.ndarray:
    varying = 0
    for i in range(len(keys)):
        keys[i] ^= 0 if keys[i] < 0 else 2**63 - 1  # now they rise, unsigned, as weights fall
        varying |= keys[i] ^ keys[0]
    at, shift, mask = np.empty(2**_BITS + 1, np.int64), 0, 2**_BITS - 1
    while shift < 64:
        if not varying >> shift & 1:
            shift += 1
            continue
        at[:] = 0
        for key in keys:
            at[(key >> shift & mask) + 1] += 1
        for digit in range(mask):
            at[digit + 1] += at[digit]
        for i in order:
            digit = keys[i] >> shift & mask
            spare[at[digit]] = i
            at[digit] += 1
        order, spare, shift = spare, order, shift + _BITS
    return order


def incidence(edges: Edges, vertices: int) -> Incidence:
    entries = 2 * len(edges.upper)
    out = Incidence(
        np.zeros(vertices + 2, np.uint32),
        np.empty(entries, np.uint32),
        np.empty(entries, np.uint32),
    )
    _list_edges(edges.upper, edges.lower, out)
    return out


@kernel
def _list_edges(upper: np.ndarray, lower: np.ndarray, out: Incidence) -> None:
    at = out.start[1:]
    for e in range(len(upper)):
        at[upper[e] + 1] += 1
        at[lower[e] + 1] += 1
    for x in range(1, len(at)):
        at[x] += at[x - 1]
    for e in range(len(upper)):
        for x, y in ((upper[e], lower[e]), (lower[e], upper[e])):
            out.neighbor[at[x]], out.edge[at[x]] = y, e
            at[x] += 1
