"""Local repair, whose cost follows what changes and not the size of the graph.

In a slot, each vertex has a cell. Its `key`, offset << 32 | tick, is its place in a valid peel
order, in which ties are allowed. Two counters prove the offset right:

    counter   counts neighbours with   free vertex     fixed vertex   proves
    support   offset ≥ its own         ≥ its offset    ≥ τ            not too high
    later     key ≥ its own            ≤ its offset    < τ            not too low

Removals break `support`, and such a vertex *falls* to the end of the offset that its neighbours
still support. That breaks no `later`. Insertions break `later`, and the peel is then replayed
in key order over the broken vertices only: each is *lifted* out of the order, and *settles* at
the earliest key at which its `later` holds. That breaks no `support`.

A lifted vertex keeps the keys that its neighbours had ahead of it, and sorts them only as far as
needed. Its `later` counts its lifted neighbours. The two give its waking without another scan.
Vertices are named by rank here. docs/repair.md follows one insertion.
"""

from typing import NamedTuple

import numpy as np

from bicore_db.index.levels import Levels
from bicore_db.index.lists import NeighborLists
from bicore_db.maintenance.batch import Batch
from bicore_db.util.jit import leaf_kernel, prefetch

_LIFTED = 1 << 62  # the key of a lifted vertex, whose `support` is then its place in the arena
_WAKE, _AHEAD, _UNSORTED, _KEYS = range(4)  # a record in the arena
_BUDGET, _EVENTS, _FALLING, _LOGGED = range(4)  # the tally
_MOVE_COST = 24  # in list entries scanned


class Scratch(NamedTuple):
    """One thread's work space. A slot that overflows it is over its budget."""

    near: np.ndarray  # uint32: the neighbours last gathered
    keys: np.ndarray  # int64: their keys
    events: np.ndarray  # int64 rows (key, vertex): a heap of vertices to lift or wake
    falling: np.ndarray  # uint32: a queue of vertices whose support broke
    arena: np.ndarray  # int64: the lifted vertices' records
    log: np.ndarray  # int32 rows; see `batch`
    tally: np.ndarray  # int64: the budget left, and the lengths of events, falling and log


class _Slot(NamedTuple):
    number: int
    tau: int
    bound: int
    cells: np.ndarray
    offsets: np.ndarray
    order: np.ndarray
    rank: np.ndarray
    upper: np.ndarray
    lists: NeighborLists


def scratch(degree: int, size: int) -> Scratch:
    return Scratch(
        np.empty(degree + 1, np.uint32),
        np.empty(degree + 1, np.int64),
        np.empty((size, 2), np.int64),
        np.empty(size, np.uint32),
        np.empty(8 * size, np.int64),
        np.empty((size, 4), np.int32),
        np.zeros(4, np.int64),
    )


@leaf_kernel
def repair(
    lists: NeighborLists,
    upper: np.ndarray,
    levels: Levels,
    batch: Batch,
    slots: np.ndarray,
    budget: np.ndarray,
    spent: np.ndarray,
    spare: int,
    pause: int,
    work: Scratch,
) -> tuple[int, int]:
    """Repair slots in turn, until `pause` steps are spent or the log is half full.

    The slots share `spare` steps beyond their budgets. One that needs more is left with its clock
    at 0, for a new peel. Gives how many slots were done, and the length of the log.
    """
    work.tally[_LOGGED] = done = 0
    while done < len(slots) and pause > 0 and 2 * work.tally[_LOGGED] < len(work.log):
        number = slots[done]
        tau, first = (number + 1) // 2, levels.base[number]
        cells, offsets = levels.cells[first : first + levels.size[tau]], levels.offsets[first:]
        slot = _Slot(
            number, tau, levels.bound[tau], cells, offsets, levels.order, levels.rank, upper, lists
        )
        work.tally[_BUDGET] = allowed = budget[number] + spare
        work.tally[_EVENTS] = work.tally[_FALLING] = 0
        _take_in(slot, batch, work)
        clock = _rise(slot, _fall(slot, levels.clock[number], work), work)
        levels.clock[number] = clock if work.tally[_BUDGET] >= 0 and clock < 2**31 else 0
        spent[number] = allowed - work.tally[_BUDGET]
        spare = max(spare - max(spent[number] - budget[number], 0), 0)
        pause -= spent[number]
        done += 1
    return done, work.tally[_LOGGED]


@leaf_kernel
def _take_in(slot: _Slot, batch: Batch, work: Scratch) -> None:
    """Count the edges in or out, let vertices enter and leave, and note whose proof broke."""
    cells, floor = slot.cells, slot.tau << 32
    for e in range(len(batch.upper)):
        a, b = slot.rank[batch.upper[e]], slot.rank[batch.lower[e]]
        if max(a, b) < len(cells) and min(cells[a].key, cells[b].key) >= floor:
            sign = -1 if e < batch.removed else 1
            for x, z in ((a, b), (b, a)):
                cells[x].later += sign * (cells[z].key >= cells[x].key)
                cells[x].support += sign * (cells[z].key >> 32 >= cells[x].key >> 32)
                _check(slot, x, work)
    for i in range(len(batch.moved)):
        was, is_in = batch.moved[i, 1] >= slot.tau, batch.moved[i, 2] >= slot.tau
        if was != is_in and work.tally[_BUDGET] >= 0:
            x = slot.rank[batch.moved[i, 0]]
            _move(slot, x, floor if is_in else 0, _gather(slot, x, work), work)
            _check(slot, x, work)


@leaf_kernel
def _check(slot: _Slot, x: int, work: Scratch) -> None:
    cell, fixed = slot.cells[x], _is_fixed(slot, x)
    if cell.later > (slot.tau - 1 if fixed else cell.key >> 32):
        _schedule(cell.key, x, work)
    if cell.support < (slot.tau if fixed else cell.key >> 32):
        _let_fall(slot, x, work)


@leaf_kernel
def _is_fixed(slot: _Slot, x: int) -> bool:
    return slot.number > 0 and slot.upper[slot.order[x]] == (slot.number % 2 == 1)


@leaf_kernel
def _fetch_list(slot: _Slot, x: int) -> None:
    prefetch(slot.lists.neighbor, slot.lists.start[slot.order[x]])
    prefetch(slot.lists.stop, slot.order[x])
    prefetch(slot.upper, slot.order[x])


@leaf_kernel
def _gather(slot: _Slot, x: int, work: Scratch) -> int:
    """Collect the neighbours in the level, and their keys.

    Cells are rarely in the processor's cache. A loop that does nothing but load them has many
    loads in flight at once.
    """
    near, keys, cells, rank = work.near, work.keys, slot.cells, slot.rank
    lists = slot.lists
    prefetch(slot.offsets, x)
    first, count = np.uint64(lists.start[slot.order[x]]), np.uint64(0)
    j, stop = first, np.uint64(lists.stop[slot.order[x]])
    while j < stop and lists.neighbor[j] < slot.bound:
        near[j - first] = rank[lists.neighbor[j]]
        j += np.uint64(1)
    for i in range(j - first):
        z = near[count] = near[i]
        count += np.uint64(z < len(cells))
    for i in range(count):
        keys[i] = cells[near[i]].key
    work.tally[_BUDGET] -= np.int64(j - first) + _MOVE_COST
    return int(np.int64(count))


@leaf_kernel
def _move(slot: _Slot, x: int, new: int, count: int, work: Scratch) -> None:
    """Give `x` a new key, correct the gathered neighbours' counters, and note whose broke."""
    cells, near, keys = slot.cells, work.near[:count], work.keys[:count]
    old, fixed = cells[x].key, slot.number > 0 and not _is_fixed(slot, x)  # of the neighbours
    later = support = 0
    for i in range(count):
        later += keys[i] >= new
        support += keys[i] >> 32 >= new >> 32
    cells[x].key, cells[x].later, cells[x].support = new, later, support
    low, high, kept = min(old, new), max(old, new), 0
    for i in range(count):
        near[kept] = near[i]
        kept += (low < keys[i]) & (keys[i] <= high | 0xFFFFFFFF)
    step = 1 if new > old else -1
    for z in near[:kept]:
        cell = cells[z]
        cell.later += step * (cell.key <= high)
        if cell.key == _LIFTED:
            if step < 0:
                _wake(slot, z, fixed, new + 1, False, work)
            continue
        crossed = cell.key >> 32 > low >> 32
        cell.support += step * crossed
        if step > 0:
            if cell.later == (slot.tau if fixed else (cell.key >> 32) + 1) and cell.key <= high:
                _schedule(cell.key, z, work)
        elif crossed & (cell.support + 1 == (slot.tau if fixed else cell.key >> 32)):
            _let_fall(slot, z, work)
    if new != _LIFTED and slot.offsets[x] != new >> 32:
        row = _claim(_LOGGED, len(work.log), work)
        if row >= 0:
            work.log[row, 0], work.log[row, 1] = slot.number, slot.order[x]
            work.log[row, 2], work.log[row, 3] = slot.offsets[x], new >> 32
            slot.offsets[x] = new >> 32


@leaf_kernel
def _fall(slot: _Slot, clock: int, work: Scratch) -> int:
    head = 0
    while head < work.tally[_FALLING] and work.tally[_BUDGET] >= 0:
        x = work.falling[head]
        head += 1
        offset, fixed = slot.cells[x].key >> 32, _is_fixed(slot, x)
        if offset < slot.tau or slot.cells[x].support >= (slot.tau if fixed else offset):
            continue
        count = _gather(slot, x, work)
        keys = work.keys[:count]
        low, high, stride = slot.tau, offset - 1, 0
        while low < high:  # gallop down to the highest offset that has its support
            probe, support = max(high - stride, (low + high + 1) // 2), 0
            for i in range(count):
                support += keys[i] >= probe << 32
            if support >= (slot.tau if fixed else probe):
                low = probe
            else:
                high, stride = probe - 1, 2 * stride + 1
        clock += 1
        _move(slot, x, low << 32 | clock, count, work)
    return clock


@leaf_kernel
def _rise(slot: _Slot, clock: int, work: Scratch) -> int:
    arena, used, lifted = work.arena, 0, 0
    while work.tally[_EVENTS] and work.tally[_BUDGET] >= 0:
        now, x = _next_event(work)
        cell = slot.cells[x]
        if cell.key != now and cell.key != _LIFTED:
            continue
        _fetch_list(slot, work.events[0, 1])
        fixed = _is_fixed(slot, x)
        if cell.key == _LIFTED:
            if arena[cell.support + _WAKE] != now:
                continue
            if _earliest(slot, x, fixed, now, arena) > now:
                _wake(slot, x, fixed, now + 1, True, work)
                continue
            _move(slot, x, now, _gather(slot, x, work), work)
            clock, lifted = max(clock, now & 0xFFFFFFFF), lifted - 1
            used *= lifted > 0
        elif now >= slot.tau << 32 and cell.later > (slot.tau - 1 if fixed else now >> 32):
            count = _gather(slot, x, work)
            if used + _KEYS + count >= len(arena):
                work.tally[_BUDGET] = -1
                break
            record, ahead = arena[used:], 0
            for key in work.keys[:count]:
                record[_KEYS + ahead] = key
                ahead += (key >= now) & (key != _LIFTED)
            record[_AHEAD] = record[_UNSORTED] = ahead
            for i in range(ahead // 2 - 1, -1, -1):
                _sift(record[_KEYS:], ahead, i)
            _move(slot, x, _LIFTED, count, work)
            cell.support, used, lifted = used, used + _KEYS + ahead, lifted + 1
            _wake(slot, x, fixed, now + 1, True, work)
    return clock


@leaf_kernel
def _wake(slot: _Slot, x: int, fixed: bool, soonest: int, anew: bool, work: Scratch) -> None:
    """Schedule a lifted vertex. A waking that is too early may stand: it is checked when due."""
    place = slot.cells[x].support + _WAKE
    key = _earliest(slot, x, fixed, soonest, work.arena)
    if anew or not soonest <= work.arena[place] <= key:
        work.arena[place] = key
        if key != _LIFTED:
            _schedule(key, x, work)


@leaf_kernel
def _earliest(slot: _Slot, x: int, fixed: bool, soonest: int, arena: np.ndarray) -> int:
    """The first key at which `later` would hold, if the lifted neighbours stayed lifted."""
    record = arena[slot.cells[x].support :]
    ahead = record[_AHEAD]
    later = slot.cells[x].later + ahead
    to_pass = later - (slot.tau - 1 if fixed else soonest >> 32)
    if to_pass <= 0:
        return soonest
    if fixed:
        return max(soonest, _smallest(record, to_pass) + 1) if to_pass <= ahead else _LIFTED
    low, high = 0, min(to_pass, ahead)  # a free vertex may pass fewer, at a higher offset
    while low < high:
        middle = (low + high + 1) // 2
        if _smallest(record, middle) >> 32 <= later - middle:
            low = middle
        else:
            high = middle - 1
    return max(soonest, (later - low) << 32, _smallest(record, low) + 1 if low else 0)


@leaf_kernel
def _smallest(record: np.ndarray, nth: int) -> int:
    """Heapsort a record's keys, from the back, as far as the `nth` smallest."""
    keys = record[_KEYS:]
    while record[_AHEAD] - record[_UNSORTED] < nth:
        last = record[_UNSORTED] = record[_UNSORTED] - 1
        keys[0], keys[last] = keys[last], keys[0]
        _sift(keys, last, 0)
    return keys[record[_AHEAD] - nth]


@leaf_kernel
def _sift(heap: np.ndarray, size: int, at: int) -> None:
    key = heap[at]
    while 2 * at + 1 < size:
        child = 2 * at + 1
        child += heap[min(child + 1, size - 1)] < heap[child]
        if heap[child] >= key:
            break
        heap[at], at = heap[child], child
    heap[at] = key


@leaf_kernel
def _claim(counter: int, room: int, work: Scratch) -> int:
    """The next row of an array in the scratch, or -1 and an end to the budget."""
    if work.tally[counter] == room:
        work.tally[_BUDGET] = -1
        return -1
    work.tally[counter] += 1
    return work.tally[counter] - 1


@leaf_kernel
def _let_fall(slot: _Slot, x: int, work: Scratch) -> None:
    _fetch_list(slot, x)
    row = _claim(_FALLING, len(work.falling), work)
    if row >= 0:
        work.falling[row] = x


@leaf_kernel
def _schedule(key: int, x: int, work: Scratch) -> None:
    events, at = work.events, _claim(_EVENTS, len(work.events), work)
    while at > 0 and events[(at - 1) // 2, 0] > key:
        parent = (at - 1) // 2
        events[at, 0], events[at, 1], at = events[parent, 0], events[parent, 1], parent
    if at >= 0:
        events[at, 0], events[at, 1] = key, x


@leaf_kernel
def _next_event(work: Scratch) -> tuple[int, int]:
    events, at = work.events, 0
    size = work.tally[_EVENTS] = work.tally[_EVENTS] - 1
    first = events[0, 0], events[0, 1]
    while 2 * at + 1 < size:
        child = 2 * at + 1
        child += events[child + 1, 0] < events[child, 0]
        if events[child, 0] >= events[size, 0]:
            break
        events[at, 0], events[at, 1], at = events[child, 0], events[child, 1], child
    events[at, 0], events[at, 1] = events[size, 0], events[size, 1]
    return first
