"""Compute core numbers, offsets and single cores by peeling.

To *peel* is to remove the vertices that have too few neighbours, again and again, until none has.
`levels` defines the slots, and which vertices are fixed and free in each. The peel of a slot works
through k = τ, τ + 1, ... in turn. It removes each free vertex that has at most k neighbours left,
and each fixed vertex that has fewer than τ. The vertices removed at k are *shell* k, and have
offset k. The order in which all vertices are removed is the *peel order*.

    degree[x]   how many neighbours of x have not been removed
    queue       the peel order so far; `queue[head:tail]` are removed but not yet subtracted
    live        the free vertices that were left when the current shell began

A free vertex stays in `live` for no more shells than its degree, so a peel takes linear time.

This is the offset computation of the paper's Algorithm 3, with one departure: a level starts from
the (τ,τ)-core and not the (τ,1)-core, because the index I_δ keeps nothing outside it.
"""

import numpy as np

from bicore_db.index.lists import NeighborLists, end_below, from_edges, gather
from bicore_db.util.jit import kernel, prefetch
from bicore_db.util.workers import available_threads


def prefix_subgraph(lists: NeighborLists, size: int) -> NeighborLists:
    """Cut sorted lists down to the subgraph of the first `size` vertices, sharing `neighbor`."""
    stop = lists.stop[:size].copy()
    if size < len(lists.start):
        _cut_lists(lists, stop)
    return NeighborLists(lists.start[:size], stop, lists.neighbor)


@kernel
def _cut_lists(lists: NeighborLists, new_stop: np.ndarray) -> None:
    for x in range(len(new_stop)):
        prefetch(lists.neighbor, lists.stop[min(x + 8, len(new_stop) - 1)] - 1)
        new_stop[x] = end_below(lists, x, len(new_stop))


def level_offsets(lists: NeighborLists, upper: np.ndarray, tau: int, size: int) -> list[np.ndarray]:
    """Return the α-offsets and β-offsets of level τ, whose core is the first `size` vertices."""
    subgraph = prefix_subgraph(lists, size)
    if tau == 1:
        out = np.empty((2, size), np.int32)
        return list(_first_level_offsets(subgraph, upper, subgraph.stop - subgraph.start, out))
    return [offsets(subgraph, upper, slot) for slot in (2 * tau - 1, 2 * tau)]


@kernel
def _first_level_offsets(
    lists: NeighborLists, upper: np.ndarray, degree: np.ndarray, out: np.ndarray
) -> np.ndarray:
    """Compute level 1, the largest, in about a third of the time of its two peels.

    A fixed vertex needs only one neighbour there, so it stays as long as any neighbour does. Hence
    a free vertex's offset is its degree, and a fixed one's is the highest degree of its neighbours.
    """
    start, stop, neighbor = lists
    for x in range(len(start)):
        highest = np.uint32(0)
        for j in range(np.uint64(start[x]), np.uint64(stop[x])):
            prefetch(degree, neighbor[min(int(np.int64(j)) + 32, len(neighbor) - 1)])
            highest = max(highest, degree[neighbor[j]])
        out[0, x], out[1, x] = (highest, degree[x]) if upper[x] else (degree[x], highest)
    return out


def offsets(
    lists: NeighborLists, upper: np.ndarray, slot: int, least: int | None = None
) -> np.ndarray:
    """Return one slot's offsets in a subgraph. Those below `least`, by default τ, become 0."""
    degree = (lists.stop - lists.start).view(np.int32)
    return peel(lists, upper, slot, degree, stop_early=True, least=least)


def peel(
    lists: NeighborLists,
    upper: np.ndarray,
    slot: int,
    degree: np.ndarray,
    stop_early: bool = False,
    least: int | None = None,
    cells: np.ndarray | None = None,
) -> np.ndarray:
    """Return one slot's offsets. Fill any `cells` too, which rules out `stop_early`.

    `degree` is overwritten. It may count neighbours outside the subgraph, which are never removed.
    """
    size = len(lists.start)
    tau = (slot + 1) // 2
    upper_is_fixed = slot % 2 == 1
    fixed = upper[:size] == upper_is_fixed if slot else np.zeros(size, np.bool_)
    out = np.full(size, -1, np.int32)
    queue, live = np.empty((2, size + 1), np.uint32)
    _peel(lists, fixed, tau, least or tau, degree, queue, live, stop_early and slot > 0, out, cells)
    return out


@kernel
def _peel(
    lists: NeighborLists,
    fixed: np.ndarray,
    tau: int,
    least: int,
    degree: np.ndarray,
    queue: np.ndarray,
    live: np.ndarray,
    stop_early: bool,
    offsets: np.ndarray,
    cells: np.ndarray | None,
) -> None:
    """Remove one shell after another. An offset is -1 until its vertex is removed.

    With `stop_early`, finish as soon as one side has too few vertices left to hold up the other,
    since all the rest are then in the current shell. The last shell of a dense level has half its
    edges, and most of them are then never read.

    `cells` are those of `maintenance.local`. A vertex's tick is its position in the peel order, and
    its `later` is the degree that it has left at its turn. Its `support` leaves out the neighbours
    in earlier shells, which are marked by a negative degree. For `cells=None`, numba compiles a
    version without any of this.
    """
    start, stop, neighbor = lists
    k = max(least - 1, 0)  # The first shell is all that lies outside the level.
    head = tail = live_count = 0
    for x in range(len(start)):
        queue[tail] = live[live_count] = x
        tail += degree[x] <= (tau - 1 if fixed[x] else k)
        live_count += (degree[x] > k) & ~fixed[x]
    fixed_left = len(start) - tail - live_count
    while True:
        offset, shell_start = k if k >= least else 0, head
        while head < tail:
            if stop_early and (fixed_left <= k or len(start) - tail - fixed_left < tau):
                for x in range(len(start)):
                    offsets[x] = offset if offsets[x] < 0 else offsets[x]
                return
            # Prefetch in two steps, because a list can only be found once its start has arrived.
            if head + 12 < tail:
                upcoming = queue[head + 12]
                prefetch(start, upcoming)
                prefetch(stop, upcoming)
                prefetch(offsets, upcoming)
                prefetch(fixed, upcoming)
            if head + 4 < tail:
                first = np.int64(start[queue[head + 4]])
                prefetch(neighbor, first)
                for j in range(first + 15, min(stop[queue[head + 4]], first + 256), 16):
                    prefetch(neighbor, j)  # A cache line holds 16 neighbours.
            x = queue[head]
            offsets[x] = offset
            old_tail, support = tail, 0
            # All the neighbours are on the other side, so the same degree removes any of them.
            # Testing for equality queues each only once, with no need to mark the removed.
            too_few = np.int32(k if fixed[x] or tau == 0 else tau - 1)
            for j in range(np.uint64(start[x]), np.uint64(stop[x])):
                y = neighbor[j]
                remaining = np.int32(degree[y] - 1)
                degree[y] = remaining
                support += int(remaining >= 0)
                if remaining == too_few:
                    queue[tail] = y
                    tail += 1
            fixed_left -= (tail - old_tail) * (not fixed[x])
            if cells is not None:
                cells[x].key = offset << 32 | head if k >= least else 0
                cells[x].later, cells[x].support = degree[x], support
            head += 1
        if live_count == 0:
            return
        if cells is not None:
            for i in range(shell_start, tail):
                degree[queue[i]] = -1
        k += 1
        candidates, live_count = live_count, 0
        for i in range(candidates):
            x = live[i]
            if degree[x] > k:
                live[np.uint64(live_count)] = x
                live_count += 1
            elif degree[x] == k:  # One with less has been removed already.
                queue[tail] = x
                tail += 1


def core_mask(lists: NeighborLists, required: np.ndarray) -> np.ndarray:
    """Return a mask of the largest subgraph in which each vertex `x` has degree `required[x]`."""
    slack = np.empty(len(lists.start), np.int32)  # the degree minus the required degree
    _peel_to_core(lists, required, slack, np.empty(len(slack) + 1, np.uint32))
    return slack >= 0


@kernel
def _peel_to_core(
    lists: NeighborLists, required: np.ndarray, slack: np.ndarray, queue: np.ndarray
) -> None:
    start, stop, neighbor = lists
    head = tail = 0
    for x in range(len(start)):
        slack[x] = np.int64(stop[x]) - start[x] - required[x]
        queue[tail] = x
        tail += (slack[x] < 0) & (stop[x] > start[x])
    while head < tail:
        removed = queue[head]
        head += 1
        prefetch(neighbor, start[queue[min(head + 4, tail - 1)]])
        for j in range(np.uint64(start[removed]), np.uint64(stop[removed])):
            slack[neighbor[j]] -= 1
            if slack[neighbor[j]] == -1:
                queue[tail] = neighbor[j]
                tail += 1


def core_rows(
    upper: np.ndarray, lower: np.ndarray, required: np.ndarray, pairs: bool
) -> np.ndarray:
    """Return a mask of the rows that are left once each vertex `x` has degree `required[x]`.

    The two sides share no vertex number. With `pairs`, rows that repeat a pair count as one.

    Rounds of counting and filtering drop most rows cheaply, but a chain would take a round for each
    link. So the rounds stop once they gain little, and a peel finishes. They count rows, which is
    safe with `pairs` too, because the core by rows contains the core by pairs.
    """
    ends = np.stack([upper, lower])
    degree = np.empty(len(required), np.int32)
    size = len(upper)
    while True:
        old_size = size
        size = _filter_rows(ends[0, :size], ends[1, :size], required, degree)
        if size >= old_size * 7 // 8:  # Until then sizes fall geometrically, so the sum is linear.
            break
    lists = from_edges(
        ends[0, :size], ends[1, :size], len(required), available_threads(), repeats=not pairs
    )
    in_core = core_mask(lists, required)
    return gather(in_core, upper) & gather(in_core, lower)


@kernel
def _filter_rows(
    upper: np.ndarray, lower: np.ndarray, required: np.ndarray, degree: np.ndarray
) -> int:
    """Move the rows whose ends both have enough rows to the front, and return their count."""
    degree[:] = 0
    for ends in (upper, lower):
        for x in ends:
            degree[x] += 1
    has_enough = degree >= required
    kept = 0
    for e in range(len(upper)):
        x, y = upper[e], lower[e]
        upper[kept], lower[kept] = x, y
        kept += has_enough[x] & has_enough[y]
    return kept
