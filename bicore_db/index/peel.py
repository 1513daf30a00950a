"""The peel that gives core numbers and offsets.

This is the offset computation of the paper's Algorithm 3, with one departure: a level starts from
the (τ,τ)-core and not the (τ,1)-core, because I_δ keeps nothing outside it.
"""

from typing import NamedTuple

import numpy as np

from bicore_db.index.lists import NeighborLists, end_below
from bicore_db.util.jit import kernel, leaf_kernel, prefetch

_FAR = 1 << 30  # above every degree


class Peeled(NamedTuple):
    """What one peel found out."""

    offsets: np.ndarray  # int32, by vertex; 0 outside the (τ,τ)-core
    order: np.ndarray  # uint32: the vertices as they went


def prefix(lists: NeighborLists, size: int) -> NeighborLists:
    """Cut sorted lists down to the subgraph of the first `size` vertices."""
    stop = lists.stop[:size].copy()
    if size < len(lists.start):
        _cut(lists, stop)
    return NeighborLists(lists.start[:size], stop, lists.neighbor)


@kernel
def _cut(lists: NeighborLists, cut: np.ndarray) -> None:
    for x in range(len(cut)):
        prefetch(lists.neighbor, lists.stop[min(x + 8, len(cut) - 1)] - 1)
        cut[x] = end_below(lists, x, len(cut))


def level(lists: NeighborLists, upper: np.ndarray, tau: int, size: int) -> list[np.ndarray]:
    """Both parts' offsets at one level, whose core is the first `size` vertices."""
    core = prefix(lists, size)
    if tau == 1:
        parts = np.empty((2, size), np.int32)
        return list(_first_level(core, upper, core.stop - core.start, parts))
    return [offsets(core, upper, slot) for slot in (2 * tau - 1, 2 * tau)]


@kernel
def _first_level(
    lists: NeighborLists, upper: np.ndarray, degree: np.ndarray, parts: np.ndarray
) -> np.ndarray:
    """The largest level needs no peel: a vertex that needs one neighbour goes with its last.

    So a free vertex's offset is its degree, and a fixed one's is its neighbours' highest.
    """
    start, stop, neighbor = lists
    for x in range(len(start)):
        highest = np.uint32(0)
        for j in range(np.uint64(start[x]), np.uint64(stop[x])):
            prefetch(degree, neighbor[min(int(np.int64(j)) + 32, len(neighbor) - 1)])
            highest = max(highest, degree[neighbor[j]])
        parts[0, x], parts[1, x] = (highest, degree[x]) if upper[x] else (degree[x], highest)
    return parts


def offsets(
    lists: NeighborLists, upper: np.ndarray, slot: int, least: int | None = None
) -> np.ndarray:
    """One slot's offsets in a subgraph, in linear time. Those below `least`, or else τ, are 0."""
    return peel(lists, upper, slot, (lists.stop - lists.start).view(np.int32), True, least).offsets


def peel(
    lists: NeighborLists,
    upper: np.ndarray,
    slot: int,
    degree: np.ndarray,
    hurry: bool = False,
    least: int | None = None,
) -> Peeled:
    """The offsets and, unless in a `hurry`, the whole peel order.

    `degree` is used up. It may count neighbours outside the subgraph, which then never go.
    """
    size, tau = len(lists.start), (slot + 1) // 2
    fixed = upper[:size] == (slot % 2 == 1) if slot else np.zeros(size, np.bool_)
    out = Peeled(np.full(size, -1, np.int32), np.empty(size + 1, np.uint32))
    live = np.empty(size + 1, np.uint32)
    _peel(lists, fixed, tau, least or tau, degree, live, hurry and slot > 0, out)
    return Peeled(out.offsets, out.order[:size])


@kernel
def core(lists: NeighborLists, need: np.ndarray) -> np.ndarray:
    """Which vertices are left once each has the degree that it needs: one core, and no offsets."""
    start, stop, neighbor = lists
    slack, queue = np.empty(len(start), np.int32), np.empty(len(start) + 1, np.uint32)
    head = tail = 0
    for x in range(len(start)):
        slack[x], queue[tail] = np.int64(stop[x]) - start[x] - need[x], x
        tail += (slack[x] < 0) & (stop[x] > start[x])
    while head < tail:
        gone = queue[head]
        head += 1
        prefetch(neighbor, start[queue[min(head + 4, tail - 1)]])
        for j in range(np.uint64(start[gone]), np.uint64(stop[gone])):
            slack[neighbor[j]] -= 1
            if slack[neighbor[j]] == -1:
                queue[tail] = neighbor[j]
                tail += 1
    return slack >= 0


@kernel
def _peel(
    lists: NeighborLists,
    fixed: np.ndarray,
    tau: int,
    least: int,
    degree: np.ndarray,
    live: np.ndarray,
    hurry: bool,
    out: Peeled,
) -> None:
    """Remove a shell at a time, first in first out, over a shrinking list of free vertices.

    In a `hurry`, stop once either side has too few vertices left to hold up the other. The last
    shell of a dense level has half its edges, and most of them are then never read.
    """
    start, stop, neighbor = lists
    offsets, queue = out
    k = max(least - 1, 0)  # the shell being peeled; the first is what lies outside the level
    head = tail = alive = 0
    for x in range(len(start)):
        queue[tail] = live[alive] = x
        tail += degree[x] <= (tau - 1 if fixed[x] else k)
        alive += (degree[x] > k) & ~fixed[x]
    fixed_left = len(start) - tail - alive
    while True:
        offset = k if k >= least else 0
        while head < tail:
            if hurry and (fixed_left <= k or len(start) - tail - fixed_left < tau):
                for x in range(len(start)):
                    offsets[x] = offset if offsets[x] < 0 else offsets[x]
                return
            if head + 12 < tail:
                ahead = queue[head + 12]
                prefetch(start, ahead)
                prefetch(stop, ahead)
                prefetch(offsets, ahead)
                prefetch(fixed, ahead)
            if head + 4 < tail:
                first = np.int64(start[queue[head + 4]])
                prefetch(neighbor, first)
                for j in range(first + 15, min(stop[queue[head + 4]], first + 256), 16):
                    prefetch(neighbor, j)
            x = queue[head]
            head += 1
            offsets[x] = offset
            before = tail
            limit = np.int32(k if fixed[x] or tau == 0 else tau - 1)
            for j in range(np.uint64(start[x]), np.uint64(stop[x])):
                y = neighbor[j]
                left = np.int32(degree[y] - 1)
                degree[y] = left
                if left == limit:
                    queue[tail] = y
                    tail += 1
            fixed_left -= (tail - before) * (not fixed[x])
        if alive == 0:
            return
        k, alive, tail = _next_shell(degree, live, alive, k, queue, tail)


@leaf_kernel
def _next_shell(
    degree: np.ndarray, live: np.ndarray, alive: int, done: int, queue: np.ndarray, tail: int
) -> tuple[int, int, int]:
    """Drop the dead from `live`, and queue the lowest shell above `done` that has a vertex."""
    k, head = done + 1, tail
    while True:
        kept, least = 0, _FAR
        for i in range(alive):
            x = live[i]
            left = degree[x]
            queue[tail] = live[kept] = x
            tail += (left > done) & (left <= k)
            kept += left > k
            least = min(least, left if left > k else _FAR)
        alive = kept
        if tail > head or alive == 0:
            return k, alive, tail
        k = least
