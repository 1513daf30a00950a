"""Work out what a batch of changes, or a source to equal, does to each edge. Nothing is changed."""

import time as clock
from typing import Any, NamedTuple

import numpy as np

from bicore_db.errors import InputError
from bicore_db.index.build import Index
from bicore_db.index.duplicates import Merged, merge
from bicore_db.index.id_map import ABSENT
from bicore_db.index.lists import NOT_FOUND, locate_edges, pack_pairs
from bicore_db.util import workers
from bicore_db.util.jit import kernel, leaf_kernel
from bicore_db.util.rows import ADD, INSERT, REMOVE, Rows

_INSERTED, _REMOVED, _REWEIGHTED, _IGNORED = range(4)
_NO_TIME = -(2**63)


class Effect(NamedTuple):
    """The distinct edges that are touched."""

    upper: np.ndarray  # uint32 vertex numbers
    lower: np.ndarray
    place: np.ndarray  # in the adjacency, or NOWHERE if the edge was absent
    weight: np.ndarray  # the new weight, or NaN if the edge ends absent
    time: np.ndarray
    later: np.ndarray  # bool: it was only added to, so the time it had stays if that is later
    new_ids: list[Any]  # by side: IDs that take the next vertex numbers, upper first
    counts: list[int]  # inserted, removed, reweighted, ignored


def now() -> np.datetime64:
    return np.datetime64(clock.time_ns() // 1000, "us")


def dated(times: np.ndarray) -> np.ndarray:
    """A missing time is the present."""
    return np.where(np.isnat(times), now(), times)


def _resolve(
    index: Index, rows: Rows, threads: int
) -> tuple[list[np.ndarray], np.ndarray, list[np.ndarray]]:
    """Each row's two vertex numbers, and its place in the adjacency; and the new IDs.

    An unknown ID that is only ever removed is not new: it gets the number NOWHERE.
    """
    columns, threads = (rows.upper, rows.lower), workers.threads_for(threads, len(rows.weight))
    numbers = workers.parallel_map(
        lambda s: index.names.numbers(s, columns[s].ids), (0, 1), threads
    )
    new_ids, count = [], index.names.count
    for column, found in zip(columns, numbers, strict=True):
        new = found == ABSENT
        if rows.op is not None and new.any():
            new &= np.bincount(column.codes[rows.op != REMOVE], minlength=len(new)) > 0
        new_ids.append(column.ids[new])
        found[new] = np.arange(count, count + len(new_ids[-1]))
        count += len(new_ids[-1])
    ends = workers.parallel_map(
        lambda s: numbers[s].astype(np.uint32)[columns[s].codes], (0, 1), threads
    )
    return ends, locate_edges(index.adjacency.lists, ends[0], ends[1], threads), new_ids


def effect_of_changes(index: Index, rows: Rows, threads: int) -> Effect:
    """Take the changes in order. Each is counted by what it does at its turn."""
    if len(rows.weight) == 1 and (effect := _of_one(index, rows)):
        return effect
    (upper, lower), place, new_ids = _resolve(index, rows, threads)
    pairs = pack_pairs(upper, lower)
    op = np.full(len(pairs), INSERT, np.int8) if rows.op is None else rows.op
    weight, counts = np.array(rows.weight), np.zeros(4, np.int64)
    order, later = pairs.argsort(kind="stable"), np.empty(len(pairs), np.bool_)
    last = _replay(order, pairs, place, index.adjacency.weight, op, weight, later, counts)
    if np.isinf(weight).any():
        raise InputError(
            f"row {np.isinf(weight).argmax() + 1}: adding this weight makes it infinite"
        )
    time = np.full(len(pairs), now()) if rows.time is None else dated(rows.time)
    carry_times(order, pairs, time.view(np.int64), later)
    upper, lower, place = upper[last], lower[last], place[last]
    return Effect(
        upper, lower, place, weight[last], time[last], later[last], new_ids, counts.tolist()
    )


def _of_one(index: Index, rows: Rows) -> Effect | None:
    """A quicker way for one plain insertion or removal between known vertices."""
    if rows.op is None or (op := rows.op.item()) == ADD or rows.time is not None:
        return None
    ends = [index.names.number(side, column.ids.item()) for side, column in enumerate(rows[:2])]
    if ABSENT in ends:
        return None
    upper, lower = np.array(ends[:1], np.uint32), np.array(ends[1:], np.uint32)
    place, counts = locate_edges(index.adjacency.lists, upper, lower, 1), [0] * 4
    if (absent := place.item() == NOT_FOUND) and op == REMOVE:
        return None
    counts[_INSERTED if absent else _REMOVED if op == REMOVE else _REWEIGHTED] = 1
    weight, time = np.array([np.nan if op == REMOVE else rows.weight.item()]), np.array([now()])
    return Effect(upper, lower, place, weight, time, np.zeros(1, np.bool_), [(), ()], counts)


@leaf_kernel
def carry_times(order: np.ndarray, pairs: np.ndarray, time: np.ndarray, later: np.ndarray) -> None:
    """Make each row tell of its edge's earlier rows too. The `order` keeps an edge's together."""
    for i in range(1, len(order)):
        row, previous = order[i], order[i - 1]
        if later[row] and pairs[row] == pairs[previous]:
            time[row], later[row] = max(time[row], time[previous]), later[previous]


@kernel
def _replay(
    order: np.ndarray,
    pairs: np.ndarray,
    place: np.ndarray,
    stored: np.ndarray,
    op: np.ndarray,
    weight: np.ndarray,
    later: np.ndarray,
    counts: np.ndarray,
) -> np.ndarray:
    """Turn `weight` into the edge's weight after each row. Gives each touched edge's last row."""
    last, kept, now = np.empty_like(order), 0, np.nan
    previous = -1
    for i in range(len(order)):
        row = order[i]
        if previous < 0 or pairs[row] != pairs[previous]:
            now = np.nan if place[row] == NOT_FOUND else stored[place[row]]
        later[row] = op[row] == ADD and not np.isnan(now)
        if op[row] == REMOVE:
            counts[_IGNORED if np.isnan(now) else _REMOVED] += 1
            now = np.nan
        else:
            counts[_INSERTED if np.isnan(now) else _REWEIGHTED] += 1
            now = now + weight[row] if later[row] else weight[row]
        weight[row], previous = now, row
        if i + 1 == len(order) or pairs[order[i + 1]] != pairs[row]:
            last[kept] = row
            kept += place[row] != NOT_FOUND or not np.isnan(now)
    return last[:kept]


def effect_of_sync(
    index: Index, rows: Rows, duplicates: str, times: np.ndarray | None, threads: int
) -> Effect:
    """The difference to a source. `times` are the stored ones, beside the adjacency's weights."""
    adjacency, used = index.adjacency, index.adjacency.used
    (upper, lower), group, new_ids = _resolve(index, rows, threads)
    absent = np.flatnonzero(group == NOT_FOUND)
    pairs, which = np.unique(pack_pairs(upper[absent], lower[absent]), return_inverse=True)
    group[absent] = used + which
    del upper, lower
    count, weight, time = new = merge(rows, group, used + len(pairs), duplicates)

    uppers = np.flatnonzero(adjacency.upper[: index.names.count])
    stored = np.zeros(0, np.int64) if times is None else times.view(np.int64)
    old = np.empty((adjacency.edges, 2), np.uint32)
    old = _differing(uppers, *adjacency.lists[:2], adjacency.weight, stored, new, old)
    place = np.r_[old[:, 1], np.full(len(pairs), NOT_FOUND)].astype(np.uint32)
    groups = np.r_[old[:, 1], used + np.arange(len(pairs))]
    gone = count[groups] == 0
    return Effect(
        np.r_[old[:, 0], pairs >> 32].astype(np.uint32),
        np.r_[adjacency.lists.neighbor[old[:, 1]], pairs & 0xFFFFFFFF].astype(np.uint32),
        place,
        np.where(gone, np.nan, weight[groups]),
        dated(time[groups].view("M8[us]")) if len(time) else np.full(len(groups), now()),
        np.zeros(len(groups), np.bool_),
        new_ids,
        [len(pairs), int(gone.sum()), len(old) - int(gone.sum()), 0],
    )


@kernel
def _differing(
    uppers: np.ndarray,
    start: np.ndarray,
    stop: np.ndarray,
    old_weight: np.ndarray,
    old_time: np.ndarray,
    new: Merged,
    found: np.ndarray,
) -> np.ndarray:
    """Rows (upper, place) of the edges that the source lacks, or has with other values."""
    size = 0
    for x in uppers:
        for j in range(start[x], stop[x]):
            retimed = len(old_time) > 0 and new.time[j] != _NO_TIME and new.time[j] != old_time[j]
            if new.rows[j] == 0 or new.weight[j] != old_weight[j] or retimed:
                found[size, 0], found[size, 1] = x, j
                size += 1
    return found[:size]
