"""The peel that gives core numbers and offsets.

This is the offset computation of the paper's Algorithm 3, with one departure: a level starts from
the (τ,τ)-core and not the (τ,1)-core, because I_δ keeps nothing outside it.
"""

from typing import NamedTuple

import numpy as np

from bicore_db.index.lists import Lists
from bicore_db.jit import kernel, leaf, prefetch

_FAR = 1 << 30  # above every degree


class Peeled(NamedTuple):
    """What one peel found out."""

    offsets: np.ndarray  # int32, by vertex; 0 outside the (τ,τ)-core
    order: np.ndarray  # uint32: the vertices as they went


def prefix(lists: Lists, size: int) -> Lists:
    """Cut sorted lists down to the subgraph of the first `size` vertices."""
    stop = lists.stop[:size].copy()
    if size < len(lists.start):
        _cut(lists, stop)
    return Lists(lists.start[:size], stop, lists.neighbor)


@kernel
def _cut(lists: Lists, cut: np.ndarray) -> None:
    start, stop, neighbor = lists
    for x in range(len(cut)):
        if x + 8 < len(cut):
            prefetch(neighbor, stop[x + 8] - 1)
        at = np.int64(start[x])
        length = stop[x] - at
        if length and neighbor[at + length - 1] >= len(cut):
            while length > 0:
                half = (length + 1) >> 1
                at += half * (neighbor[at + half - 1] < len(cut))
                length -= half
            cut[x] = at


def level(lists: Lists, upper: np.ndarray, tau: int, size: int) -> list[np.ndarray]:
    """Both parts' offsets at one level, whose core is the first `size` vertices."""
    core = prefix(lists, size)
    return [offsets(core, upper, slot) for slot in (2 * tau - 1, 2 * tau)]


def offsets(lists: Lists, upper: np.ndarray, slot: int) -> np.ndarray:
    """One slot's offsets in a subgraph, in time linear in its size."""
    return _run(lists, upper, slot, (lists.stop - lists.start).view(np.int32), slot > 0).offsets


def peel(lists: Lists, upper: np.ndarray, slot: int, degree: np.ndarray) -> Peeled:
    """The offsets and the whole peel order.

    `degree` is used up. It may count neighbours outside the subgraph, which then never go.
    """
    return _run(lists, upper, slot, degree, False)


def _run(lists: Lists, upper: np.ndarray, slot: int, degree: np.ndarray, hurry: bool) -> Peeled:
    size = len(lists.start)
    fixed = upper[:size] == (slot % 2 == 1) if slot else np.zeros(size, np.bool_)
    out = Peeled(np.full(size, -1, np.int32), np.empty(size + 1, np.uint32))
    _peel(lists, fixed, (slot + 1) // 2, degree, np.empty(size + 1, np.uint32), hurry, out)
    return Peeled(out.offsets, out.order[:size])


@kernel
def _peel(
    lists: Lists,
    fixed: np.ndarray,
    tau: int,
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
    k = max(tau - 1, 0)  # the shell being peeled; the first is what lies outside the level
    head = tail = alive = 0
    for x in range(len(start)):
        queue[tail] = live[alive] = x
        tail += degree[x] <= k
        alive += (degree[x] > k) & ~fixed[x]
    fixed_left = len(start) - tail - alive
    while True:
        offset = k if k >= tau else 0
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


@leaf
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
