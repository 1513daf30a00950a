"""Local repair of a slot, whose cost follows what changes and not the size of the graph.

Beside each offset is a *cell*, which holds a proof that the offset is right. After a change, only
vertices whose proof broke are visited. docs/repair.md follows one insertion step by step.

A cell has a *key* and two counters. The key is `offset << 32 | tick`, where the *tick* orders the
vertices of one offset. The keys give an order in which the peel could have removed the vertices,
and may tie. A vertex outside the level has key 0. The slot's *clock* is its highest tick.

    counter   counts neighbours with   free vertex    fixed vertex   proves the offset
    support   offset ≥ its own         ≥ its offset   ≥ τ            is not too high
    later     key ≥ its own            ≤ its offset   < τ            is not too low

A repair has three phases:

1. `_apply_batch` counts the changed edges into and out of the counters.
2. `_lower_offsets` mends `support`, which removals break. Such a vertex *falls* to the end of the
   highest offset that its neighbours still support. That breaks no `later`.
3. `_raise_offsets` mends `later`, which insertions break. It replays the peel in key order, over
   the broken vertices only. Each is *lifted* out of the order, to a key after all others, and
   *settles* at the earliest key at which its `later` holds. That breaks no `support`. A vertex with
   no lifted neighbour goes straight to that key, if its offset rises.

In a dense graph, a lift breaks hundreds of neighbours at higher offsets, and most are mended again
before their turn. So they are *deferred* to a plain list, which is cheaper than the heap of events.

A lifted vertex *wakes* at the key where it may be able to settle. To find that key without another
scan of its list, it keeps a *record* of the keys that its neighbours had ahead of it, and its
`later` counts only its lifted neighbours. The records lie end to end in the *arena*:

    wake key | number of keys | how many are ahead | how many are unsorted | the keys

A neighbour that was not ahead is recorded with the key of a lifted one. The unsorted keys come
first. The others follow with the smallest last, so a record is sorted only as far as needed: the
first few keys by scans, and any more by making the unsorted ones a min-heap.

Work is counted in *steps*, each about one list entry scanned. A slot that uses up its *budget* of
steps is given up, and peeled again by the caller. Falls may exceed the budget by the cost of that
peel, as even a whole shell usually falls in less. Vertices are named by rank in this file.
"""

from typing import NamedTuple

import numpy as np

from bicore_db.index.levels import Levels
from bicore_db.index.lists import NeighborLists
from bicore_db.maintenance.batch import NEW, OLD, SLOT, VERTEX, Batch
from bicore_db.search.ordering import sift_down
from bicore_db.util.jit import leaf_kernel, prefetch

BUDGETS_TO_MAKE_CELLS = 3  # At most. Such a peel cannot stop early, and its cells must be stored.
_TICK_MASK = 0xFFFFFFFF
_LIFTED = 1 << 62  # the key of a lifted vertex, whose `support` then says where its record starts
_WAKE_KEY, _KEY_COUNT, _AHEAD, _UNSORTED, _KEYS = range(5)  # the fields of a record
# The items of `Workspace.counters`: the steps left, the least deferred key, and arrays' lengths.
_BUDGET, _NEAREST, _EVENT_COUNT, _DEFERRED_COUNT, _FALLING_COUNT, _LOG_COUNT = range(6)
_SCANS_BEFORE_HEAP = 8  # Making a heap costs about as much as this many scans for the least key.
_STEPS_PER_VISIT = 24  # the cost of visiting a vertex, beyond the entries of its list


class Workspace(NamedTuple):
    """One thread's arrays. A slot that overflows one of them counts as over its budget."""

    neighbors: np.ndarray  # uint32: the neighbours last gathered
    keys: np.ndarray  # int64: their keys
    events: np.ndarray  # int64 rows (key, vertex): a min-heap of the vertices to lift or wake
    deferred: np.ndarray  # uint32: broken vertices that have no event yet
    falling: np.ndarray  # uint32: a queue of the vertices whose support broke
    arena: np.ndarray  # int64: the lifted vertices' records
    log: np.ndarray  # int32 rows, as `batch` defines them
    counters: np.ndarray  # int64


class _Slot(NamedTuple):
    number: int
    tau: int
    bound: int  # No vertex of the level has this vertex number or a higher one.
    cells: np.ndarray  # by rank; exactly as long as the level
    offsets: np.ndarray  # by rank
    order: np.ndarray  # as in `Levels`
    rank: np.ndarray
    upper: np.ndarray  # as in `Adjacency`, and so by vertex number
    lists: NeighborLists


def allocate_workspace(max_degree: int, size: int) -> Workspace:
    return Workspace(
        neighbors=np.empty(max_degree + 1, np.uint32),
        keys=np.empty(max_degree + 1, np.int64),
        events=np.empty((size, 2), np.int64),
        deferred=np.empty(size, np.uint32),
        falling=np.empty(size, np.uint32),
        arena=np.empty(8 * size, np.int64),
        log=np.empty((size, 4), np.int32),
        counters=np.zeros(_LOG_COUNT + 1, np.int64),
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
    reserve: int,
    pause_after: int,
    work: Workspace,
) -> tuple[int, int]:
    """Repair slots in turn, until `pause_after` steps are spent or the log is half full.

    `budget` and the output `spent` are steps by slot. The slots share `reserve` steps beyond their
    budgets. One that needs more is left with its clock at 0, which marks it for a new peel.
    Return how many slots were handled, and the length of the log.
    """
    work.counters[_LOG_COUNT] = done = 0
    while done < len(slots) and pause_after > 0 and 2 * work.counters[_LOG_COUNT] < len(work.log):
        number = slots[done]
        tau = (number + 1) // 2
        first = levels.base[number]
        cells = levels.cells[first : first + levels.size[tau]]
        offsets = levels.offsets[first:]
        slot = _Slot(
            number, tau, levels.bound[tau], cells, offsets, levels.order, levels.rank, upper, lists
        )
        allowed, extra_for_falls = budget[number] + reserve, BUDGETS_TO_MAKE_CELLS * budget[number]
        work.counters[_BUDGET] = allowed + extra_for_falls
        work.counters[_EVENT_COUNT] = work.counters[_FALLING_COUNT] = 0
        work.counters[_DEFERRED_COUNT], work.counters[_NEAREST] = 0, _LIFTED

        _apply_batch(slot, batch, work)
        clock = _lower_offsets(slot, levels.clock[number], work)
        unused = max(work.counters[_BUDGET] - allowed, 0)
        work.counters[_BUDGET] -= unused
        clock = _raise_offsets(slot, clock, work)

        # A new peel also restarts the ticks, long before they could overflow into the offsets.
        levels.clock[number] = clock if work.counters[_BUDGET] >= 0 and clock < 2**31 else 0
        spent[number] = allowed + extra_for_falls - unused - work.counters[_BUDGET]
        reserve = max(reserve - max(spent[number] - budget[number], 0), 0)
        pause_after -= spent[number]
        done += 1
    return done, work.counters[_LOG_COUNT]


@leaf_kernel
def _apply_batch(slot: _Slot, batch: Batch, work: Workspace) -> None:
    """Count the edges in or out, let vertices enter and leave the level, and queue the broken."""
    cells = slot.cells
    first_key = slot.tau << 32
    for e in range(len(batch.upper)):
        u, v = slot.rank[batch.upper[e]], slot.rank[batch.lower[e]]
        # An entering vertex still has key 0. Its edges are counted when it moves in, below.
        if max(u, v) < len(cells) and min(cells[u].key, cells[v].key) >= first_key:
            sign = -1 if e < batch.removed else 1
            for x, z in ((u, v), (v, u)):
                cells[x].later += sign * (cells[z].key >= cells[x].key)
                cells[x].support += sign * (cells[z].key >> 32 >= cells[x].key >> 32)
                _queue_if_broken(slot, x, work)
    for i in range(len(batch.core_changes)):
        was_inside = batch.core_changes[i, 1] >= slot.tau
        is_inside = batch.core_changes[i, 2] >= slot.tau
        if was_inside != is_inside and work.counters[_BUDGET] >= 0:
            x = slot.rank[batch.core_changes[i, 0]]
            _move(slot, x, first_key if is_inside else 0, _gather_neighbors(slot, x, work), work)
            _queue_if_broken(slot, x, work)


@leaf_kernel
def _lower_offsets(slot: _Slot, clock: int, work: Workspace) -> int:
    """Let each vertex that lacks support fall, which may queue others. Return the new clock."""
    head = 0
    while head < work.counters[_FALLING_COUNT] and work.counters[_BUDGET] >= 0:
        x = work.falling[head]
        head += 1
        offset = slot.cells[x].key >> 32
        fixed = _is_fixed(slot, x)
        if offset < slot.tau or slot.cells[x].support >= (slot.tau if fixed else offset):
            continue  # It has left the level, or has been mended since it was queued.
        count = _gather_neighbors(slot, x, work)
        keys = work.keys[:count]
        # Search for the highest supported offset. Most falls are short, so start at the top with
        # growing strides, and bisect once a stride would pass the middle.
        low, high = slot.tau, offset - 1
        stride = 0
        while low < high:
            probe = max(high - stride, (low + high + 1) // 2)
            support = 0
            for i in range(count):
                support += keys[i] >= probe << 32
            if support >= (slot.tau if fixed else probe):
                low = probe
            else:
                high = probe - 1
                stride = 2 * stride + 1
        clock += 1
        _move(slot, x, low << 32 | clock, count, work)
    return clock


@leaf_kernel
def _raise_offsets(slot: _Slot, clock: int, work: Workspace) -> int:
    """Take the events in key order, and lift or settle their vertices. Return the new clock.

    An event that no longer applies is skipped here, which is cheaper than removing it earlier.
    """
    # So many lifted at once mean that a whole shell is on the move, which a peel does faster.
    arena = work.arena[: max(work.counters[_BUDGET] // 8, 0)]
    arena_used = lifted_count = 0
    while work.counters[_BUDGET] >= 0 and _has_event(slot, work):
        now, x = _pop_event(work)
        cell = slot.cells[x]
        if cell.key != now and cell.key != _LIFTED:
            continue
        _prefetch_list(slot, np.uint32(work.events[0, 1]))  # This is probably the next vertex.
        fixed = _is_fixed(slot, x)
        if cell.key == _LIFTED:
            if arena[cell.support + _WAKE_KEY] != now:
                continue
            if _earliest_key(slot, arena[cell.support :], cell.later, fixed, now) > now:
                _schedule_wake(slot, x, fixed, now + 1, True, work)
                continue
            _move(slot, x, now, _gather_neighbors(slot, x, work), work)
            clock = max(clock, now & _TICK_MASK)
            lifted_count -= 1
            arena_used *= lifted_count > 0  # The arena is free again once no vertex is lifted.
        elif now >= slot.tau << 32 and _has_too_many_later(slot, x):
            count = _gather_neighbors(slot, x, work)
            if arena_used + _KEYS + count >= len(arena):
                work.counters[_BUDGET] = -1
                break
            record = arena[arena_used:]
            lifted_neighbors = _fill_record(record, now, work.keys[:count])
            if not lifted_neighbors:
                key = _earliest_key(slot, record, np.int32(0), fixed, now + 1)
                if key >> 32 > now >> 32:
                    _move(slot, x, key, count, work)
                    clock = max(clock, key & _TICK_MASK)
                    continue
            _move(slot, x, _LIFTED, count, work)
            cell.support = arena_used
            arena_used = arena_used + _KEYS + count
            lifted_count += 1
            _schedule_wake(slot, x, fixed, now + 1, True, work)
    return clock


@leaf_kernel
def _fill_record(record: np.ndarray, now: int, keys: np.ndarray) -> int:
    """Record the neighbours' keys from `now` on. Return how many neighbours are lifted instead."""
    recorded = record[_KEYS:]
    later = lifted = 0
    for i in range(len(keys)):
        recorded[i] = keys[i] if keys[i] >= now else _LIFTED
        later += keys[i] >= now
        lifted += keys[i] == _LIFTED
    record[_KEY_COUNT] = record[_UNSORTED] = len(keys)
    record[_AHEAD] = later - lifted
    return lifted


@leaf_kernel
def _move(slot: _Slot, x: int, new_key: int, count: int, work: Workspace) -> None:
    """Give `x` a new key, correct its `count` gathered neighbours, and queue those that break."""
    cells, neighbors, keys = slot.cells, work.neighbors[:count], work.keys[:count]
    old_key = cells[x].key
    neighbors_fixed = slot.number > 0 and not _is_fixed(slot, x)
    later = support = 0
    for i in range(count):
        later += keys[i] >= new_key
        support += keys[i] >> 32 >= new_key >> 32
    cells[x].key, cells[x].later, cells[x].support = new_key, later, support

    # The move affects only the neighbours from its lower key to the end of its higher offset.
    low, high = min(old_key, new_key), max(old_key, new_key)
    sign = 1 if new_key > old_key else -1
    for i in range(count):
        if np.uint64(keys[i] - low - 1) >= np.uint64((high | _TICK_MASK) - low):  # one branch
            continue
        z = neighbors[i]
        cell = cells[z]
        cell.later += sign * (cell.key <= high)
        if cell.key == _LIFTED:
            if sign < 0:  # `x` has settled, so `z` may be able to settle sooner.
                _schedule_wake(slot, z, neighbors_fixed, new_key + 1, False, work)
            continue
        crossed_offset = cell.key >> 32 > low >> 32
        cell.support += sign * crossed_offset
        # Testing for equality queues a neighbour only at the moment when its counter breaks.
        if sign > 0:
            too_many = slot.tau if neighbors_fixed else (cell.key >> 32) + 1
            if cell.later == too_many and cell.key <= high:
                if new_key == _LIFTED and crossed_offset:
                    _defer(cell.key, z, work)
                else:
                    _push_event(cell.key, z, work)
        else:
            required = slot.tau if neighbors_fixed else cell.key >> 32
            if crossed_offset & (cell.support + 1 == required):
                _queue_fall(slot, z, work)

    if new_key != _LIFTED and slot.offsets[x] != new_key >> 32:
        row = _claim_row(_LOG_COUNT, len(work.log), work)
        if row >= 0:  # An offset changes only with its log row, so the log is always complete.
            work.log[row, SLOT], work.log[row, VERTEX] = slot.number, slot.order[x]
            work.log[row, OLD], work.log[row, NEW] = slot.offsets[x], new_key >> 32
            slot.offsets[x] = new_key >> 32


@leaf_kernel
def _gather_neighbors(slot: _Slot, x: int, work: Workspace) -> int:
    """Copy the neighbours of `x` below the bound, and their keys, to `work`. Return their count.

    Ranks and cells are rarely in the processor's cache. Separate loops that do nothing but load
    them have many loads in flight at once. Those outside the level stay in, with key 0, since
    dropping them would make each step wait for the one before.
    """
    neighbors, keys = work.neighbors, work.keys
    cells, rank, lists = slot.cells, slot.rank, slot.lists
    prefetch(slot.offsets, x)
    first = np.uint64(lists.start[slot.order[x]])
    stop = np.uint64(lists.stop[slot.order[x]])
    j = first
    while j < stop and lists.neighbor[j] < slot.bound:
        neighbors[j - first] = rank[lists.neighbor[j]]
        j += np.uint64(1)
    for i in range(j - first):
        keys[i] = cells[neighbors[i]].key if neighbors[i] < len(cells) else 0
    work.counters[_BUDGET] -= np.int64(j - first) + _STEPS_PER_VISIT
    return int(np.int64(j - first))


@leaf_kernel
def _queue_if_broken(slot: _Slot, x: int, work: Workspace) -> None:
    cell = slot.cells[x]
    if _has_too_many_later(slot, x):
        _push_event(cell.key, x, work)
    if cell.support < (slot.tau if _is_fixed(slot, x) else cell.key >> 32):
        _queue_fall(slot, x, work)


@leaf_kernel
def _has_too_many_later(slot: _Slot, x: int) -> bool:
    cell = slot.cells[x]
    return cell.later > (slot.tau - 1 if _is_fixed(slot, x) else cell.key >> 32)


@leaf_kernel
def _is_fixed(slot: _Slot, x: int) -> bool:
    return slot.number > 0 and slot.upper[slot.order[x]] == (slot.number % 2 == 1)


@leaf_kernel
def _prefetch_list(slot: _Slot, x: int) -> None:
    prefetch(slot.lists.neighbor, slot.lists.start[slot.order[x]])
    prefetch(slot.lists.stop, slot.order[x])
    prefetch(slot.upper, slot.order[x])


@leaf_kernel
def _schedule_wake(
    slot: _Slot, x: int, fixed: bool, soonest: int, replace: bool, work: Workspace
) -> None:
    """Set the key, from `soonest` on, at which the lifted `x` wakes.

    Unless `replace`, a pending wake that is too early stands, since it is checked when it is due.
    """
    field = slot.cells[x].support + _WAKE_KEY
    cell = slot.cells[x]
    key = _earliest_key(slot, work.arena[cell.support :], cell.later, fixed, soonest)
    if replace or not soonest <= work.arena[field] <= key:
        work.arena[field] = key
        if key != _LIFTED:
            _push_event(key, x, work)


@leaf_kernel
def _earliest_key(slot: _Slot, record: np.ndarray, lifted: int, fixed: bool, soonest: int) -> int:
    """Return the first key from `soonest` on at which the `later` of a record's vertex would hold.

    This takes its `lifted` neighbours to stay lifted. If there is no such key, return _LIFTED.
    """
    ahead = record[_AHEAD]
    later = lifted + ahead
    to_pass = later - (slot.tau - 1 if fixed else soonest >> 32)  # neighbours too many
    if to_pass <= 0:
        return soonest
    if fixed:
        return max(soonest, _nth_smallest(record, to_pass) + 1) if to_pass <= ahead else _LIFTED
    # A free vertex may pass fewer neighbours and take a higher offset instead. After passing n, it
    # needs offset `later - n`. Find the largest n whose neighbours all lie at or below that offset.
    low, high = 0, min(to_pass, ahead)
    while low < high:
        middle = (low + high + 1) // 2
        if _nth_smallest(record, middle) >> 32 <= later - middle:
            low = middle
        else:
            high = middle - 1
    return max(soonest, (later - low) << 32, _nth_smallest(record, low) + 1 if low else 0)


@leaf_kernel
def _nth_smallest(record: np.ndarray, n: int) -> int:
    """Return a record's n-th smallest key, counted from 1. Continue its sort as far as that."""
    keys = record[_KEYS:]
    for done in range(record[_KEY_COUNT] - record[_UNSORTED], n):
        last = record[_UNSORTED] = record[_UNSORTED] - 1
        if done < _SCANS_BEFORE_HEAP:
            least = _position_of_least(keys[: last + 1])
            keys[least], keys[last] = keys[last], keys[least]
            continue
        if done == _SCANS_BEFORE_HEAP:
            for node in range(last // 2, -1, -1):
                sift_down(keys, node, last + 1, keys[node])
        moved, keys[last] = keys[last], keys[0]
        sift_down(keys, 0, last, moved)
    return keys[record[_KEY_COUNT] - n]


@leaf_kernel
def _position_of_least(keys: np.ndarray) -> int:
    """The first loop compiles to vector instructions, as it does not track the position."""
    least = _LIFTED
    for i in range(len(keys)):
        least = min(least, keys[i])
    for i in range(len(keys)):
        if keys[i] == least:
            break
    return i


@leaf_kernel
def _claim_row(counter: int, capacity: int, work: Workspace) -> int:
    """Return the next free row of a workspace array. If there is none, end the budget with -1."""
    if work.counters[counter] == capacity:
        work.counters[_BUDGET] = -1
        return -1
    work.counters[counter] += 1
    return work.counters[counter] - 1


@leaf_kernel
def _queue_fall(slot: _Slot, x: int, work: Workspace) -> None:
    _prefetch_list(slot, x)
    row = _claim_row(_FALLING_COUNT, len(work.falling), work)
    if row >= 0:
        work.falling[row] = x


@leaf_kernel
def _defer(key: int, x: int, work: Workspace) -> None:
    row = _claim_row(_DEFERRED_COUNT, len(work.deferred), work)
    if row >= 0:
        work.deferred[row] = x
        work.counters[_NEAREST] = min(work.counters[_NEAREST], key)


@leaf_kernel
def _has_event(slot: _Slot, work: Workspace) -> bool:
    """First give events to the deferred vertices whose offset is due, and drop the mended ones."""
    counters = work.counters
    while counters[_DEFERRED_COUNT] and (
        not counters[_EVENT_COUNT] or counters[_NEAREST] <= work.events[0, 0]
    ):
        waiting, due = work.deferred[: counters[_DEFERRED_COUNT]], counters[_NEAREST] | _TICK_MASK
        counters[_DEFERRED_COUNT], counters[_NEAREST] = 0, _LIFTED
        counters[_BUDGET] -= len(waiting)
        for x in waiting:
            if _has_too_many_later(slot, x):
                if slot.cells[x].key <= due:
                    _push_event(slot.cells[x].key, x, work)
                else:
                    _defer(slot.cells[x].key, x, work)
    return counters[_EVENT_COUNT] > 0


@leaf_kernel
def _push_event(key: int, x: int, work: Workspace) -> None:
    events = work.events
    work.counters[_BUDGET] -= _STEPS_PER_VISIT
    node = _claim_row(_EVENT_COUNT, len(work.events), work)
    while node > 0 and events[(node - 1) // 2, 0] > key:
        parent = (node - 1) // 2
        events[node, 0], events[node, 1] = events[parent, 0], events[parent, 1]
        node = parent
    if node >= 0:
        events[node, 0], events[node, 1] = key, x


@leaf_kernel
def _pop_event(work: Workspace) -> tuple[int, np.uint32]:
    """Remove the event with the smallest key, and return it as (key, vertex)."""
    events = work.events
    node = 0
    last = work.counters[_EVENT_COUNT] = work.counters[_EVENT_COUNT] - 1
    smallest = events[0, 0], np.uint32(events[0, 1])
    while 2 * node + 1 < last:
        child = 2 * node + 1
        child += events[child + 1, 0] < events[child, 0]
        if events[child, 0] >= events[last, 0]:
            break
        events[node, 0], events[node, 1] = events[child, 0], events[child, 1]
        node = child
    events[node, 0], events[node, 1] = events[last, 0], events[last, 1]
    return smallest
