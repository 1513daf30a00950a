"""Build and search adjacency lists, and permute the arrays that go with them.

`from_edges` groups the edges by vertex with a counting sort. `renumber` then sorts every list
without comparing: it visits the vertices in their new order, and appends each to the lists of its
neighbours. An edge's *position* is its index in `NeighborLists.neighbor`.

Large arrays are allocated by NumPy and passed in, because NumPy asks the system for huge pages and
a kernel does not.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from bicore_db.util import workers
from bicore_db.util.jit import kernel, leaf_kernel, prefetch
from bicore_db.util.scratch import IN_MEMORY, Scratch

NOT_FOUND = 2**32 - 1  # the position of an edge that is absent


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
    ends, threads = (upper, lower), workers.threads_for(threads, len(upper))
    degree = np.zeros(count, np.uint32)
    workers.parallel_map(partial(count_ends, degree), ends, threads)
    stop = degree.cumsum(dtype=np.uint32)
    lists = NeighborLists(stop - degree, stop, scratch.empty(2 * len(upper), np.uint32))
    del degree

    def fill(first: int, window: np.ndarray, side: int) -> None:
        _scatter(ends[side], ends[1 - side], lists.start.copy(), first, window)

    def drop_repeats(vertices: slice) -> None:
        some = NeighborLists(lists.start[vertices], stop[vertices], lists.neighbor)
        _drop_repeats(some, np.full(count, NOT_FOUND, np.uint32))

    _fill_lists(fill, lists.neighbor, threads, scratch)
    if not repeats:
        middle = stop.searchsorted(np.uint32(len(upper)))
        workers.parallel_map(drop_repeats, (slice(middle), slice(middle, None)), threads)
    return lists


def _fill_lists(
    fill: Callable[[int, np.ndarray, int], None], array: np.ndarray, threads: int, scratch: Scratch
) -> None:
    """Call `fill(first position, window, side)` for both sides, in each window of the array.

    In memory there is one window. The sides write to different lists, so each can have a thread.
    """
    threads = workers.threads_for(threads, len(array) // 2)
    for part in scratch.windows(len(array), array.itemsize):
        with scratch.window(part, array) as windows:
            workers.parallel_map(partial(fill, part.start, windows[0]), (0, 1), threads)


@kernel
def count_ends(degree: np.ndarray, ends: np.ndarray) -> None:
    """Add 1 to a vertex's `degree` for each time that it is among the `ends`."""
    for e in range(len(ends)):
        degree[ends[e]] += 1


@kernel
def _scatter(
    source: np.ndarray, target: np.ndarray, cursor: np.ndarray, first: int, window: np.ndarray
) -> None:
    """Append each edge's target to its source's list, if that position is in the window."""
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
def _drop_repeats(lists: NeighborLists, last_seen_by: np.ndarray) -> None:
    start, stop, neighbor = lists
    for x in range(len(start)):
        kept = start[x]
        for j in range(start[x], stop[x]):
            prefetch(last_seen_by, neighbor[min(j + 24, len(neighbor) - 1)])
            y = neighbor[kept] = neighbor[j]
            kept += last_seen_by[y] != x
            last_seen_by[y] = x
        stop[x] = kept


def entries_of(start: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the number of the range, and the position, of each entry of some ranges."""
    lengths = (stop - start).astype(np.int64)
    positions = np.arange(lengths.sum()) + (stop - lengths.cumsum()).repeat(lengths)
    return np.arange(len(lengths)).repeat(lengths), positions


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
    start = gather(lists.stop - lists.start, order)
    total = lengths_to_starts(upper, start)
    result = NeighborLists(
        start, start.copy(), scratch.empty(total, np.uint32, capacity_for(total))
    )

    def fill(first: int, window: np.ndarray, side: int) -> None:
        cursor = np.full(len(lists.start), NOT_FOUND, np.uint32)
        _transpose(lists, order, upper == side, cursor, first, result._replace(neighbor=window))

    _fill_lists(fill, result.neighbor[:total], threads, scratch)
    return result


@leaf_kernel
def lengths_to_starts(upper: np.ndarray, start: np.ndarray) -> int:
    """Turn the lists' lengths into their starts, with the upper lists first. Return their sum."""
    total = 0
    for wanted in (True, False):
        for r in range(len(start)):
            if upper[r] == wanted:
                start[r], total = total, total + start[r]
    return total


@kernel
def _transpose(
    lists: NeighborLists,
    order: np.ndarray,
    is_visitor: np.ndarray,
    cursor: np.ndarray,
    first: int,
    out: NeighborLists,
) -> None:
    """Fill one side's lists, by appending each *visitor* from the other side to its neighbours'.

    `cursor` is indexed by old numbers, and is NOT_FOUND outside the subgraph. `out.neighbor` is the
    window that starts at position `first`.
    """
    start, stop, neighbor = lists
    for r in range(len(order)):
        if not is_visitor[r]:
            cursor[order[r]] = out.start[r]
    for r in range(len(order)):
        if is_visitor[r]:
            # Prefetch in two steps, because a list's cursors can only be found once it has arrived.
            prefetch(neighbor, start[order[min(r + 16, len(order) - 1)]])
            upcoming = order[min(r + 6, len(order) - 1)]
            for j in range(np.uint64(start[upcoming]), np.uint64(stop[upcoming])):
                prefetch(cursor, neighbor[j])
            for j in range(np.uint64(start[order[r]]), np.uint64(stop[order[r]])):
                position = cursor[neighbor[j]]
                cursor[neighbor[j]] = position + (position != NOT_FOUND)
                if np.uint64(position - first) < np.uint64(len(out.neighbor)):
                    prefetch(out.neighbor, position - first)
                    out.neighbor[position - first] = r
    for r in range(len(order)):
        if not is_visitor[r]:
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
    return stop if all_below else lower_bound(lists.neighbor, start, stop, np.uint32(bound))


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
    """Return the stable order of whole numbers, largest first. NumPy sorts small ones by radix."""
    largest = values.max(initial=0)
    keys = (largest - values).astype(np.min_scalar_type(largest))
    return keys.argsort(kind="stable").astype(np.uint32)


def distinct_vertices(vertices: np.ndarray, count: int) -> np.ndarray:
    """Return the distinct vertices in rising order. All are below `count`."""
    if len(vertices) < count // 100:  # A small change must not cost a pass over all vertices.
        return np.array(sorted(set(vertices.tolist())), np.int64)
    return np.flatnonzero(presence_mask(vertices, count))


def pack_pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return each pair of vertices as one int64, which sorts by the first and then the second."""
    return first.astype(np.int64) << 32 | second


def inverse_permutation(order: np.ndarray) -> np.ndarray:
    rank = np.empty(len(order), np.uint32)
    rank[order] = np.arange(len(order), dtype=np.uint32)
    return rank
