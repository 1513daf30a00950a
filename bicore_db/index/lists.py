"""Build and search adjacency lists, and permute the arrays that go with them.

`from_edges` groups the edges by vertex with a counting sort. `renumber` then sorts every list
without comparing: it visits the vertices in their new order, and appends each to the lists of its
neighbours. In both, two threads fill the lists of the two sides at once. An edge's *position* is
its index in `NeighborLists.neighbor`.

Large arrays are allocated by NumPy and passed in, because NumPy asks the system for huge pages and
a kernel does not.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bicore_db.util import workers
from bicore_db.util.jit import kernel, leaf_kernel, prefetch
from bicore_db.util.scratch import IN_MEMORY, Scratch

NOT_FOUND = 2**32 - 1  # the position of an edge that is absent
_BUFFERED_EDGES = 4096


class NeighborLists(NamedTuple):
    """The neighbours of vertex `x` are `neighbor[start[x]:stop[x]]`."""

    start: np.ndarray  # uint32
    stop: np.ndarray  # uint32
    neighbor: np.ndarray  # uint32; may have gaps between the lists, and spare capacity after them


def from_edges(
    upper: np.ndarray,
    lower: np.ndarray,
    count: int,
    threads: int,
    repeats: bool = False,
    scratch: Scratch = IN_MEMORY,
) -> NeighborLists:
    """Return unsorted lists for `count` vertices. A repeated pair is listed once unless `repeats`.

    The two sides share no vertex number.
    """
    ends = (upper, lower)
    edges = len(upper)
    start = np.zeros(count, np.uint32)
    neighbor = scratch.empty(2 * edges, np.uint32)
    lists = NeighborLists(start, np.zeros(count, np.uint32), neighbor)

    def fill(side: int) -> None:
        cursor = np.zeros(count, np.uint32)  # It holds the degrees first, to save an array.
        vertices = _lay_out_side(
            ends[side], side * edges, cursor, start, np.empty(count, np.uint32)
        )
        for first, window in _windows(scratch, neighbor, side * edges, (side + 1) * edges):
            _scatter(ends[side], ends[1 - side], vertices, start, cursor, first, window)
        _finish_lists(lists, vertices, cursor, repeats)

    workers.parallel_map(fill, (0, 1), workers.threads_for(threads, edges))
    return lists


def _windows(
    scratch: Scratch, neighbor: np.ndarray, start: int, stop: int
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield (first position, window) to cover `neighbor[start:stop]`. In memory there is one."""
    for part in scratch.windows(stop - start, 2 * neighbor.itemsize):  # Both sides hold one.
        with scratch.window(part, neighbor[start:stop]) as (window,):
            yield start + part.start, window


@kernel
def _lay_out_side(
    ends: np.ndarray, first: int, degree: np.ndarray, start: np.ndarray, vertices: np.ndarray
) -> np.ndarray:
    """Set `start` for one side's lists, from position `first` on. Return that side's vertices."""
    for x in ends:
        degree[x] += 1
    count = 0
    for x in range(len(degree)):
        if degree[x]:
            vertices[count] = x
            start[x] = first
            count += 1
            first += degree[x]
    return vertices[:count]


@kernel
def _scatter(
    source: np.ndarray,
    target: np.ndarray,
    vertices: np.ndarray,
    start: np.ndarray,
    cursor: np.ndarray,
    first: int,
    window: np.ndarray,
) -> None:
    """Append each edge's target to its source's list, if that position is in the window."""
    for x in vertices:
        cursor[x] = start[x]
    for e in range(len(source)):
        if e + 32 < len(source):
            prefetch(cursor, source[e + 32])
            prefetch(window, cursor[source[e + 16]] - first)
        # A position before the window wraps around, so one comparison checks both bounds.
        position = np.uint64(cursor[source[e]] - first)
        cursor[source[e]] += 1
        if position < np.uint64(len(window)):
            window[position] = target[e]


@kernel
def _finish_lists(
    lists: NeighborLists, vertices: np.ndarray, cursor: np.ndarray, repeats: bool
) -> None:
    """Set `stop` for one side's lists, and drop repeated neighbours unless `repeats`.

    `cursor` is unused at the other side's vertices, so there it records the last list that held
    each, as that list's vertex plus 1.
    """
    start, stop, neighbor = lists
    last = np.int64(cursor[vertices[-1]]) - 1 if len(vertices) else 0
    for x in vertices:
        kept = start[x]
        for j in range(start[x], cursor[x]):
            prefetch(cursor, neighbor[min(j + 24, last)])
            y = neighbor[j]
            neighbor[kept] = y
            kept += (cursor[y] != x + 1) | repeats
            cursor[y] = x + 1
        stop[x] = kept


def capacity_for(entries: int) -> int:
    """Return a length for `neighbor` that lets the lists grow by half."""
    return min(entries + entries // 2 + 64, NOT_FOUND)


def renumber(
    lists: NeighborLists,
    upper: np.ndarray,
    order: np.ndarray,
    threads: int,
    scratch: Scratch = IN_MEMORY,
) -> NeighborLists:
    """Return sorted lists of the subgraph on `order`, in which vertex `order[r]` is numbered `r`.

    `upper` is indexed by the new numbers. The upper vertices' lists come first.
    """
    uppers = np.flatnonzero(upper).astype(np.uint32)
    lowers = np.flatnonzero(~upper).astype(np.uint32)
    start = gather(lists.stop - lists.start, order)
    middle, total = lengths_to_starts(upper, start)
    neighbor = scratch.empty(total, np.uint32, capacity_for(total))
    result = NeighborLists(start, start.copy(), neighbor)

    def fill(side: int) -> None:
        owners, visitors = (lowers, uppers) if side else (uppers, lowers)
        span = (middle, total) if side else (0, middle)
        cursor = np.full(len(lists.start), NOT_FOUND, np.uint32)
        for first, window in _windows(scratch, neighbor, *span):
            out = result._replace(neighbor=window)
            _transpose(lists, visitors, owners, order, cursor, first, out)

    workers.parallel_map(fill, (1, 0), workers.threads_for(threads, total))
    return result


@leaf_kernel
def lengths_to_starts(upper: np.ndarray, start: np.ndarray) -> tuple[int, int]:
    """Replace the lists' lengths in `start` by their starts, with the upper vertices' lists first.

    Return where the upper lists end, and where the lower ones do.
    """
    middle = 0
    for r in range(len(start)):
        middle += start[r] * upper[r]
    next_upper, next_lower = 0, middle
    for r in range(len(start)):
        length = start[r]
        start[r] = next_upper if upper[r] else next_lower
        next_upper += length * upper[r]
        next_lower += length * (not upper[r])
    return middle, next_lower


@kernel
def _transpose(
    lists: NeighborLists,
    visitors: np.ndarray,
    owners: np.ndarray,
    order: np.ndarray,
    cursor: np.ndarray,
    first: int,
    out: NeighborLists,
) -> None:
    """Fill the lists of the `owners` by appending each of the `visitors` to its neighbours' lists.

    Both are new numbers, of opposite sides. `cursor` is indexed by old numbers, and is NOT_FOUND
    outside the subgraph. `out.neighbor` is the window that starts at position `first`.
    """
    start, stop, neighbor = lists
    for r in owners:
        cursor[order[r]] = out.start[r]
    # The edges go through a small buffer, so that each pass over it has many loads in flight.
    source = np.empty(_BUFFERED_EDGES, np.uint32)
    target = np.empty(_BUFFERED_EDGES, np.uint32)
    visited = j = end = r = 0
    while visited < len(visitors) or j < end:
        count = 0
        while count < _BUFFERED_EDGES and (visited < len(visitors) or j < end):
            if j == end:
                prefetch(neighbor, start[order[visitors[min(visited + 8, len(visitors) - 1)]]])
                r = visitors[visited]
                visited += 1
                j, end = start[order[r]], stop[order[r]]
            while j < end and count < _BUFFERED_EDGES:
                source[count], target[count] = r, neighbor[j]
                count += 1
                j += 1
        for i in range(count):  # Replace each target by its next position in the window.
            prefetch(cursor, target[min(i + 24, count - 1)])
            position = cursor[target[i]]
            cursor[target[i]] = position + (position != NOT_FOUND)
            target[i] = position - first
        for i in range(count):
            prefetch(out.neighbor, target[min(i + 24, count - 1)])
            if target[i] < len(out.neighbor):
                out.neighbor[target[i]] = source[i]
    for r in owners:
        out.stop[r] = cursor[order[r]]


def locate_edges(
    lists: NeighborLists, upper: np.ndarray, lower: np.ndarray, threads: int
) -> np.ndarray:
    """Return each edge's position in its upper end's sorted list, or `NOT_FOUND`."""
    positions = np.empty(len(upper), np.uint32)
    threads = workers.threads_for(threads, len(upper))
    parts = workers.slices(len(upper), len(upper) // threads + 1)
    workers.parallel_map(
        lambda part: _locate(lists, upper[part], lower[part], positions[part]), parts, threads
    )
    return positions


@kernel
def _locate(
    lists: NeighborLists, upper: np.ndarray, lower: np.ndarray, positions: np.ndarray
) -> None:
    start, stop, neighbor = lists
    for e in range(len(upper)):
        if e + 16 < len(upper):
            prefetch(start, upper[e + 16])
            prefetch(stop, upper[e + 16])
            x = upper[e + 8]
            if x < len(start):
                prefetch(neighbor, (start[x] + stop[x]) >> 1)
        if upper[e] >= len(start):
            positions[e] = NOT_FOUND
            continue
        j = lower_bound(neighbor, np.int64(start[upper[e]]), np.int64(stop[upper[e]]), lower[e])
        positions[e] = j if j < stop[upper[e]] and neighbor[j] == lower[e] else NOT_FOUND


@leaf_kernel
def lower_bound(values: np.ndarray, start: int, stop: int, wanted: int) -> int:
    """Return the first index in the sorted `values[start:stop]` with at least `wanted`, or `stop`.

    The search multiplies by each comparison, because a branch on it could not be predicted.
    """
    length = stop - start
    while length > 1:
        half = length >> 1
        start += half * (values[start + half] < wanted)
        length -= half
    return start + (length > 0 and values[start] < wanted)


@leaf_kernel
def end_below(lists: NeighborLists, x: int, bound: int) -> int:
    """Return where the neighbours below `bound` end in the sorted list of `x`."""
    start, stop = int(np.int64(lists.start[x])), int(np.int64(lists.stop[x]))
    all_below = start == stop or lists.neighbor[stop - 1] < bound  # This is the common case.
    return stop if all_below else lower_bound(lists.neighbor, start, stop, bound)


def gather(values: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Return `values[indices]`, without the 64-bit copy of the indices that NumPy would make."""
    return _gather(values, indices, np.empty(len(indices), values.dtype))


@kernel
def _gather(values: np.ndarray, indices: np.ndarray, out: np.ndarray) -> np.ndarray:
    for i in range(len(indices)):
        out[i] = values[indices[i]]
    return out


def presence_mask(vertices: np.ndarray, count: int) -> np.ndarray:
    """Return a mask of length `count` that is True at these vertices."""
    seen = np.zeros(count, np.bool_)
    for part in workers.slices(len(vertices), 1 << 16):  # NumPy copies what it indexes by.
        seen[vertices[part].astype(np.intp)] = True
    return seen


def descending_order(values: np.ndarray) -> np.ndarray:
    """Return the stable order of small whole numbers, largest first, by a counting sort."""
    order = np.empty(len(values), np.uint32)
    counts = np.bincount(values)
    _fill_buckets(values, len(values) - np.cumsum(counts), order)
    return order


@kernel
def _fill_buckets(values: np.ndarray, cursor: np.ndarray, order: np.ndarray) -> None:
    for i in range(len(values)):
        order[cursor[values[i]]] = i
        cursor[values[i]] += 1


def distinct_vertices(vertices: np.ndarray, count: int) -> np.ndarray:
    """Return the distinct vertices in rising order. All are below `count`."""
    if len(vertices) < count // 100:  # A small change must not cost a pass over all vertices.
        return np.array(sorted(set(vertices.tolist())), np.int64)
    seen = np.zeros(count, np.bool_)
    seen[vertices] = True
    return np.flatnonzero(seen)


def pack_pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return each pair of vertices as one int64, which sorts by the first and then the second."""
    return first.astype(np.int64) << 32 | second


def inverse_permutation(order: np.ndarray) -> np.ndarray:
    return _invert(order, np.empty(len(order), np.uint32))


@kernel
def _invert(order: np.ndarray, rank: np.ndarray) -> np.ndarray:
    for r in range(len(order)):
        rank[order[r]] = r
    return rank
