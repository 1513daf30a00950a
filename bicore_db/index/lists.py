"""Adjacency lists, built by counting sorts. The two sides fill their lists at the same time.

The loops here write at random places, so they prefetch what they will touch a few steps on.
Large arrays come from NumPy, which asks for huge pages, as a kernel does not.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bicore_db.util import workers
from bicore_db.util.jit import kernel, leaf_kernel, prefetch
from bicore_db.util.scratch import IN_MEMORY, Scratch

NOT_FOUND = 2**32 - 1


class NeighborLists(NamedTuple):
    """The neighbours of vertex `x` are `neighbor[start[x]:stop[x]]`."""

    start: np.ndarray  # uint32
    stop: np.ndarray  # uint32
    neighbor: np.ndarray  # uint32; may have gaps between the lists, and room after them


def from_edges(
    upper: np.ndarray,
    lower: np.ndarray,
    count: int,
    threads: int,
    repeats: bool = False,
    scratch: Scratch = IN_MEMORY,
) -> NeighborLists:
    """Unsorted lists of vertices `0..count`. A repeated pair is listed once, unless `repeats`."""
    ends, edges = (upper, lower), len(upper)
    start, neighbor = np.zeros(count, np.uint32), scratch.empty(2 * edges, np.uint32)
    lists = NeighborLists(start, np.zeros(count, np.uint32), neighbor)

    def fill(side: int) -> None:
        at = np.zeros(count, np.uint32)
        vertices = _count(ends[side], side * edges, at, start, np.empty(count, np.uint32))
        for first, out in _passes(scratch, neighbor, side * edges, (side + 1) * edges):
            _scatter(ends[side], ends[1 - side], vertices, start, at, first, out)
        _close(lists, vertices, at, repeats)

    workers.parallel_map(fill, (0, 1), workers.threads_for(threads, edges))
    return lists


def _passes(
    scratch: Scratch, neighbor: np.ndarray, start: int, stop: int
) -> Iterator[tuple[int, np.ndarray]]:
    """Each window of one side's lists, and its first place. In memory there is one."""
    for part in scratch.windows(stop - start, 2 * neighbor.itemsize):
        with scratch.window(part, neighbor[start:stop]) as (out,):
            yield start + part.start, out


@kernel
def _count(
    own: np.ndarray, first: int, degree: np.ndarray, start: np.ndarray, vertices: np.ndarray
) -> np.ndarray:
    """Lay one side's lists out from place `first`. Gives its `vertices`."""
    for x in own:
        degree[x] += 1
    count = 0
    for x in range(len(degree)):
        if degree[x]:
            vertices[count], start[x] = x, first
            count, first = count + 1, first + degree[x]
    return vertices[:count]


@kernel
def _scatter(
    own: np.ndarray,
    other: np.ndarray,
    vertices: np.ndarray,
    start: np.ndarray,
    at: np.ndarray,
    first: int,
    out: np.ndarray,
) -> None:
    for x in vertices:
        at[x] = start[x]
    for e in range(len(own)):
        if e + 32 < len(own):
            prefetch(at, own[e + 32])
            prefetch(out, at[own[e + 16]] - first)
        place = np.uint64(at[own[e]] - first)
        at[own[e]] += 1
        if place < np.uint64(len(out)):
            out[place] = other[e]


@kernel
def _close(lists: NeighborLists, vertices: np.ndarray, at: np.ndarray, repeats: bool) -> None:
    """The sides share no vertex, so `at` is free at the neighbours. It notes who saw them last."""
    start, stop, neighbor = lists
    last = np.int64(at[vertices[-1]]) - 1 if len(vertices) else 0
    for x in vertices:
        kept = start[x]
        for j in range(start[x], at[x]):
            prefetch(at, neighbor[min(j + 24, last)])
            y = neighbor[j]
            neighbor[kept] = y
            kept += (at[y] != x + 1) | repeats
            at[y] = x + 1
        stop[x] = kept


def renumber(
    lists: NeighborLists,
    upper: np.ndarray,
    order: np.ndarray,
    threads: int,
    scratch: Scratch = IN_MEMORY,
) -> NeighborLists:
    """Sorted lists of the subgraph on `order`, in which vertex `order[r]` is called `r`.

    `upper` tells the side by rank. The upper vertices' lists come first, and the array ends in
    room for a graph half as large again, which costs no memory until it is used.
    """
    sides = [np.flatnonzero(upper == side).astype(np.uint32) for side in (True, False)]
    start = gather(lists.stop - lists.start, order)
    middle, total = end_to_end(upper, start)
    room = min(total + total // 2 + 64, 2**32 - 1)
    result = NeighborLists(start, start.copy(), scratch.empty(total, np.uint32, room))

    def fill(side: bool) -> None:
        span, (own, other) = ((middle, total), sides) if side else ((0, middle), sides[::-1])
        at = np.full(len(lists.start), NOT_FOUND, np.uint32)
        for first, out in _passes(scratch, result.neighbor, *span):
            _transpose(lists, own, other, order, at, first, result._replace(neighbor=out))

    workers.parallel_map(fill, (True, False), workers.threads_for(threads, total))
    return result


@leaf_kernel
def end_to_end(upper: np.ndarray, start: np.ndarray) -> tuple[int, int]:
    """Turn the lists' lengths into their starts, upper ones first. Gives where each side ends."""
    middle = 0
    for r in range(len(start)):
        middle += start[r] * upper[r]
    uppers, lowers = 0, middle
    for r in range(len(start)):
        length, start[r] = start[r], uppers if upper[r] else lowers
        uppers, lowers = uppers + length * upper[r], lowers + length * (not upper[r])
    return middle, lowers


@kernel
def _transpose(
    lists: NeighborLists,
    own: np.ndarray,
    other: np.ndarray,
    order: np.ndarray,
    at: np.ndarray,
    first: int,
    result: NeighborLists,
) -> None:
    """Append each of one side's `own` ranks, in turn, to its neighbours' lists.

    `result.neighbor` is the window of those lists from place `first`.
    """
    start, stop, neighbor = lists
    for r in other:
        at[order[r]] = result.start[r]
    # Edges go through a small buffer, so that each pass over it has many loads in flight.
    source, target = np.empty(4096, np.uint32), np.empty(4096, np.uint32)
    done = j = end = r = 0
    while done < len(own) or j < end:
        held = 0
        while held < 4096 and (done < len(own) or j < end):
            if j == end:
                prefetch(neighbor, start[order[own[min(done + 8, len(own) - 1)]]])
                r, done = own[done], done + 1
                j, end = start[order[r]], stop[order[r]]
            while j < end and held < 4096:
                source[held], target[held] = r, neighbor[j]
                held, j = held + 1, j + 1
        for i in range(held):
            prefetch(at, target[min(i + 24, held - 1)])
            place = at[target[i]]
            at[target[i]] = place + (place != NOT_FOUND)
            target[i] = place - first
        for i in range(held):
            prefetch(result.neighbor, target[min(i + 24, held - 1)])
            if target[i] < len(result.neighbor):
                result.neighbor[target[i]] = source[i]
    for r in other:
        result.stop[r] = at[order[r]]


def locate_edges(
    lists: NeighborLists, upper: np.ndarray, lower: np.ndarray, threads: int
) -> np.ndarray:
    """Each edge's place in its upper end's sorted list, or `NOT_FOUND`."""
    places = np.empty(len(upper), np.uint32)
    threads = workers.threads_for(threads, len(upper))
    parts = workers.slices(len(upper), len(upper) // threads + 1)
    workers.parallel_map(
        lambda part: _locate(lists, upper[part], lower[part], places[part]), parts, threads
    )
    return places


@kernel
def _locate(lists: NeighborLists, upper: np.ndarray, lower: np.ndarray, places: np.ndarray) -> None:
    start, stop, neighbor = lists
    for e in range(len(upper)):
        if e + 16 < len(upper):
            prefetch(start, upper[e + 16])
            prefetch(stop, upper[e + 16])
            x = upper[e + 8]
            if x < len(start):
                prefetch(neighbor, (start[x] + stop[x]) >> 1)
        if upper[e] >= len(start):
            places[e] = NOT_FOUND
            continue
        at = lower_bound(neighbor, np.int64(start[upper[e]]), np.int64(stop[upper[e]]), lower[e])
        places[e] = at if at < stop[upper[e]] and neighbor[at] == lower[e] else NOT_FOUND


@leaf_kernel
def lower_bound(values: np.ndarray, at: int, stop: int, wanted: int) -> int:
    """The first place of the sorted `values[at:stop]` that has at least `wanted`, or `stop`."""
    length = stop - at
    while length > 1:
        half = length >> 1
        at += half * (values[at + half] < wanted)
        length -= half
    return at + (length > 0 and values[at] < wanted)


@leaf_kernel
def end_below(lists: NeighborLists, x: int, bound: int) -> int:
    """Where a sorted list's vertices below `bound` end. Often that is where the list does."""
    start, stop = int(np.int64(lists.start[x])), int(np.int64(lists.stop[x]))
    whole = start == stop or lists.neighbor[stop - 1] < bound
    return stop if whole else lower_bound(lists.neighbor, start, stop, bound)


def gather(values: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """`values[ends]`, without NumPy's copy of the ends as 64-bit numbers."""
    return _take(values, ends, np.empty(len(ends), values.dtype))


@kernel
def _take(values: np.ndarray, ends: np.ndarray, out: np.ndarray) -> np.ndarray:
    for e in range(len(ends)):
        out[e] = values[ends[e]]
    return out


@kernel
def presence_mask(ends: np.ndarray, count: int) -> np.ndarray:
    """Which of the vertices `0..count` are among these."""
    seen = np.zeros(count, np.bool_)
    for x in ends:
        seen[x] = True
    return seen


def descending_order(values: np.ndarray) -> np.ndarray:
    """The stable order of small whole numbers, largest first."""
    order = np.empty(len(values), np.uint32)
    counts = np.bincount(values)
    _place(values, len(values) - np.cumsum(counts), order)
    return order


@kernel
def _place(values: np.ndarray, at: np.ndarray, order: np.ndarray) -> None:
    for i in range(len(values)):
        order[at[values[i]]] = i
        at[values[i]] += 1


def distinct_vertices(vertices: np.ndarray, count: int) -> np.ndarray:
    """The vertices, each once and rising. All are below `count`."""
    if len(vertices) < count // 100:
        return np.array(sorted(set(vertices.tolist())), np.int64)
    seen = np.zeros(count, np.bool_)
    seen[vertices] = True
    return np.flatnonzero(seen)


def pack_pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Each pair of vertices as one number, which sorts by the first and then the second."""
    return first.astype(np.int64) << 32 | second


def inverse_permutation(order: np.ndarray) -> np.ndarray:
    return _invert(order, np.empty(len(order), np.uint32))


@kernel
def _invert(order: np.ndarray, rank: np.ndarray) -> np.ndarray:
    for r in range(len(order)):
        rank[order[r]] = r
    return rank
