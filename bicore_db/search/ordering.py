"""Sort edges by weight, and list each vertex's edges in that order."""

from typing import NamedTuple

import numpy as np

from bicore_db.util.jit import kernel, leaf_kernel
from bicore_db.util.rows import Edges

_DIGIT_BITS = 11
CURSORS = 2**_DIGIT_BITS + 1


class Incidence(NamedTuple):
    """Vertex `x` has the entries `start[x]:start[x + 1]`, heaviest edge first."""

    start: np.ndarray  # uint32
    neighbor: np.ndarray  # uint32
    edge: np.ndarray  # uint32: the edge's position among the sorted edges


def heaviest_first(edges: Edges) -> Edges:
    order = argsort_descending(edges.weight)
    return Edges(*(column.take(order) for column in edges))


def argsort_descending(weight: np.ndarray) -> np.ndarray:
    """Sort stably by radix. Bits that all weights share are skipped, so ratings take two passes."""
    order, spare = np.arange(len(weight)), np.empty(len(weight), np.int64)
    keys = (weight + 0.0).view(np.int64)  # Adding zero turns -0.0 into 0.0.
    return radix_argsort(keys, order, spare, np.empty(CURSORS, np.int64))


@kernel
def radix_argsort(
    keys: np.ndarray, order: np.ndarray, spare: np.ndarray, cursor: np.ndarray
) -> np.ndarray:
    """Order int64 `keys` from the largest down. All four arrays are overwritten."""
    varying_bits = 0
    for i in range(len(keys)):
        # Flip bits so that the keys, read as unsigned, rise as the weights fall.
        keys[i] ^= 0 if keys[i] < 0 else 2**63 - 1
        varying_bits |= keys[i] ^ keys[0]
    shift, mask = 0, 2**_DIGIT_BITS - 1
    while shift < 64:
        if not varying_bits >> shift & 1:
            shift += 1
            continue
        for digit in range(CURSORS):
            cursor[digit] = 0
        for key in keys:
            cursor[(key >> shift & mask) + 1] += 1
        for digit in range(mask):
            cursor[digit + 1] += cursor[digit]
        for i in order:
            digit = keys[i] >> shift & mask
            spare[cursor[digit]] = i
            cursor[digit] += 1
        order, spare, shift = spare, order, shift + _DIGIT_BITS
    return order


@leaf_kernel
def sift_down(heap: np.ndarray, hole: int, size: int, value: int) -> None:
    """Put `value` into a min-heap of `size` items, at `hole` or as far below it as it belongs."""
    while 2 * hole + 1 < size:
        child = 2 * hole + 1
        child += heap[min(child + 1, size - 1)] < heap[child]
        if value <= heap[child]:
            break
        heap[hole], hole = heap[child], child
    heap[hole] = value


def incidence(edges: Edges, vertices: int) -> Incidence:
    """List each vertex's edges, keeping the order that the edges have."""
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
    """Sort by counting. Shifted by one, each cursor ends at the start of the next list."""
    cursor = out.start[1:]
    for e in range(len(upper)):
        cursor[upper[e] + 1] += 1
        cursor[lower[e] + 1] += 1
    for x in range(1, len(cursor)):
        cursor[x] += cursor[x - 1]
    for e in range(len(upper)):
        for x, y in ((upper[e], lower[e]), (lower[e], upper[e])):
            out.neighbor[cursor[x]], out.edge[cursor[x]] = y, e
            cursor[x] += 1
