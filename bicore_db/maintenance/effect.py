"""Work out what a list of changes, or a sync with a source, does to each edge. Change nothing."""

from collections.abc import Callable
from time import time_ns
from typing import NamedTuple

import numpy as np

from bicore_db.errors import InputError, Place
from bicore_db.index.build import Index
from bicore_db.index.duplicates import Merged, is_older, merge_rows
from bicore_db.index.id_map import ABSENT
from bicore_db.index.lists import NOT_FOUND, locate_edges, pack_pairs
from bicore_db.util import workers
from bicore_db.util.jit import kernel, leaf_kernel
from bicore_db.util.rows import ADD, INSERT, NO_TIME, REMOVE, Rows

_INSERTED, _REMOVED, _REWEIGHTED, _IGNORED = range(4)  # the items of `Effect.counts`
_NO_IDS = np.zeros(0, np.int64)
_ABSENT_TIME = NO_TIME + 1  # An absent edge has this time, which is before all others.


class Effect(NamedTuple):
    """The distinct edges that are touched, and how each ends up."""

    upper: np.ndarray  # uint32 vertex numbers
    lower: np.ndarray
    position: np.ndarray  # the position in the adjacency, or NOT_FOUND if the edge was absent
    weight: np.ndarray  # the new weight, or NaN if the edge ends up absent
    time: np.ndarray  # datetime64[us]
    only_added: (
        np.ndarray
    )  # bool: the edge was only added to, so it keeps its old time if that is later
    new_ids: list[np.ndarray]  # by side: the IDs that take the next vertex numbers, upper first
    counts: list[int]  # how many changes inserted, removed, reweighted, or were ignored


# Takes the upper and the lower vertices of stored edges, and returns their times in microseconds.
StoredTimes = Callable[[np.ndarray, np.ndarray], np.ndarray]


def now() -> np.datetime64:
    return np.datetime64(time_ns() // 1000, "us")


def _missing_as_now(times: np.ndarray) -> np.ndarray:
    return np.where(np.isnat(times), now(), times)


def _locate_rows(
    index: Index, rows: Rows, threads: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[np.ndarray]]:
    """Return each row's upper vertex, lower vertex and position, and then `Effect.new_ids`.

    An unknown ID that is only ever removed is not new. It gets a number that no vertex has.
    """
    columns = (rows.upper, rows.lower)
    threads = workers.threads_for(threads, len(rows.weight))
    numbers = workers.parallel_map(
        lambda side: index.id_map.numbers(side, columns[side].ids), (0, 1), threads
    )
    new_ids = []
    count = index.id_map.count
    for column, vertices in zip(columns, numbers, strict=True):
        is_new = vertices == ABSENT
        if rows.op is not None and is_new.any():
            is_new &= np.bincount(column.codes[rows.op != REMOVE], minlength=len(is_new)) > 0
        ids = column.ids[is_new]
        vertices[is_new] = np.arange(count, count + len(ids))
        count += len(ids)
        new_ids.append(ids)
    upper, lower = workers.parallel_map(
        lambda side: numbers[side].astype(np.uint32)[columns[side].codes], (0, 1), threads
    )
    return upper, lower, locate_edges(index.adjacency.lists, upper, lower, threads), new_ids


def effect_of_changes(
    index: Index, rows: Rows, threads: int, stored_times: StoredTimes | None = None
) -> Effect:
    """Return the effect of making the changes in order. Each counts as what it does at its turn.

    With `stored_times`, a change is ignored if it is older than its edge is at that turn.
    """
    if len(rows.weight) == 1 and (effect := _effect_of_one_change(index, rows)):
        return effect
    upper, lower, position, new_ids = _locate_rows(index, rows, threads)
    pairs = pack_pairs(upper, lower)
    order = pairs.argsort(kind="stable")
    op = np.full(len(pairs), INSERT, np.int8) if rows.op is None else rows.op
    weight = np.array(rows.weight)
    only_added = np.empty(len(pairs), np.bool_)
    counts = np.zeros(4, np.int64)
    if stored_times and rows.time is not None:
        edge_time, exists = np.full(len(pairs), _ABSENT_TIME), position != NOT_FOUND
        edge_time[exists] = stored_times(upper[exists], lower[exists])
        row_time = np.array(rows.time).view(np.int64)
        order = _without_late_rows(order, pairs, op, row_time, edge_time, now().astype(np.int64))
        counts[_IGNORED] = len(pairs) - len(order)
    last = _replay(order, pairs, position, index.adjacency.weight, op, weight, only_added, counts)
    if np.isinf(weight).any():
        place = Place(unit="row", number=int(np.isinf(weight).argmax()) + 1)
        raise InputError("adding this weight makes it infinite", place=place)
    time = np.full(len(pairs), now()) if rows.time is None else _missing_as_now(rows.time)
    carry_times(order, pairs, time.view(np.int64), only_added)
    return Effect(
        upper[last],
        lower[last],
        position[last],
        weight[last],
        time[last],
        only_added[last],
        new_ids,
        counts.tolist(),
    )


def _effect_of_one_change(index: Index, rows: Rows) -> Effect | None:
    """Return the effect of one plain insertion or removal between known vertices, or else None.

    The general code gives the same result, but makes a single change inside `Graph.batch` cost
    about a quarter more CPU time.
    """
    if rows.op is None or rows.time is not None:
        return None
    op = rows.op.item()
    if op == ADD:
        return None
    x = index.id_map.number(0, rows.upper.ids.item())
    y = index.id_map.number(1, rows.lower.ids.item())
    if ABSENT in (x, y):
        return None
    upper, lower = np.array([x], np.uint32), np.array([y], np.uint32)
    position = locate_edges(index.adjacency.lists, upper, lower, 1)
    exists = position.item() != NOT_FOUND
    counts = [0] * 4
    if op == INSERT:
        counts[_REWEIGHTED if exists else _INSERTED] = 1
        weight = np.array([rows.weight.item()])
    elif exists:
        counts[_REMOVED] = 1
        weight = np.array([np.nan])
    else:
        return None
    time, only_added = np.array([now()]), np.zeros(1, np.bool_)
    return Effect(upper, lower, position, weight, time, only_added, [_NO_IDS, _NO_IDS], counts)


@kernel
def _without_late_rows(
    order: np.ndarray,
    pairs: np.ndarray,
    op: np.ndarray,
    row_time: np.ndarray,
    edge_time: np.ndarray,
    present: int,
) -> np.ndarray:
    """Return `order` without the rows that are older than their edge. `edge_time` goes by row."""
    kept, count, current = np.empty_like(order), 0, _ABSENT_TIME
    for i, row in enumerate(order):
        if i == 0 or pairs[row] != pairs[order[i - 1]]:
            current = edge_time[row]
        if not is_older(row_time[row], current):
            time = present if row_time[row] == NO_TIME else row_time[row]
            if op[row] == REMOVE:
                current = _ABSENT_TIME
            else:
                current = max(current, time) if op[row] == ADD else time
            kept[count] = row
            count += 1
    return kept[:count]


@leaf_kernel
def carry_times(
    order: np.ndarray, pairs: np.ndarray, time: np.ndarray, only_added: np.ndarray
) -> None:
    """Fold each edge's earlier rows into the `time` and `only_added` of its later ones.

    `order` sorts the rows by edge, and keeps each edge's rows in their sequence.
    """
    for i in range(1, len(order)):
        row, previous = order[i], order[i - 1]
        if only_added[row] and pairs[row] == pairs[previous]:
            time[row] = max(time[row], time[previous])
            only_added[row] = only_added[previous]


@kernel
def _replay(
    order: np.ndarray,
    pairs: np.ndarray,
    position: np.ndarray,
    stored_weight: np.ndarray,
    op: np.ndarray,
    weight: np.ndarray,
    only_added: np.ndarray,
    counts: np.ndarray,
) -> np.ndarray:
    """Replace each row's `weight` by that of its edge after the row, or NaN if it is then absent.

    Fill `only_added` and `counts`. Return the last row of each edge that exists before or after.
    """
    last_rows = np.empty_like(order)
    kept = 0
    current = np.nan
    previous = -1
    for i in range(len(order)):
        row = order[i]
        if previous < 0 or pairs[row] != pairs[previous]:
            current = np.nan if position[row] == NOT_FOUND else stored_weight[position[row]]
        only_added[row] = op[row] == ADD and not np.isnan(current)
        if op[row] == REMOVE:
            counts[_IGNORED if np.isnan(current) else _REMOVED] += 1
            current = np.nan
        else:
            counts[_INSERTED if np.isnan(current) else _REWEIGHTED] += 1
            current = current + weight[row] if only_added[row] else weight[row]
        weight[row] = current
        previous = row
        if i + 1 == len(order) or pairs[order[i + 1]] != pairs[row]:
            last_rows[kept] = row
            kept += position[row] != NOT_FOUND or not np.isnan(current)
    return last_rows[:kept]


def effect_of_sync(
    index: Index, rows: Rows, duplicates: str, times: np.ndarray | None, threads: int
) -> Effect:
    """Return the effect of making the graph equal to `rows`.

    `times` are the stored times, parallel to the adjacency's weights, if the rows have times too.
    """
    adjacency = index.adjacency
    lists = adjacency.lists
    # Rows are grouped by their edge's position. New edges get groups after the last position.
    upper, lower, group, new_ids = _locate_rows(index, rows, threads)
    new_rows = np.flatnonzero(group == NOT_FOUND)
    new_pairs, which = np.unique(pack_pairs(upper[new_rows], lower[new_rows]), return_inverse=True)
    group[new_rows] = adjacency.used + which
    del upper, lower  # Free them before the merge allocates its arrays.
    merged = merge_rows(rows, group, adjacency.used + len(new_pairs), duplicates)

    uppers = np.flatnonzero(adjacency.upper[: index.id_map.count])
    old_time = np.zeros(0, np.int64) if times is None else times.view(np.int64)
    out = np.empty((adjacency.edges, 2), np.uint32)
    old_upper, old_position = _differing_edges(
        uppers, lists.start, lists.stop, adjacency.weight, old_time, merged, out
    ).T
    groups = np.r_[old_position, adjacency.used + np.arange(len(new_pairs))]
    is_removed = merged.rows[groups] == 0
    removed = int(is_removed.sum())
    if len(merged.time):
        time = _missing_as_now(merged.time[groups].view("M8[us]"))
    else:
        time = np.full(len(groups), now())
    return Effect(
        np.r_[old_upper, new_pairs >> 32].astype(np.uint32),
        np.r_[lists.neighbor[old_position], new_pairs & 0xFFFFFFFF].astype(np.uint32),
        np.r_[old_position, np.full(len(new_pairs), NOT_FOUND)].astype(np.uint32),
        np.where(is_removed, np.nan, merged.weight[groups]),
        time,
        np.zeros(len(groups), np.bool_),
        new_ids,
        [len(new_pairs), removed, len(old_position) - removed, 0],
    )


@kernel
def _differing_edges(
    uppers: np.ndarray,
    start: np.ndarray,
    stop: np.ndarray,
    old_weight: np.ndarray,
    old_time: np.ndarray,
    new: Merged,
    out: np.ndarray,
) -> np.ndarray:
    """Return rows (upper vertex, position) for the edges that `new` lacks or gives other values."""
    count = 0
    for x in uppers:
        for j in range(start[x], stop[x]):
            retimed = len(old_time) > 0 and new.time[j] != NO_TIME and new.time[j] != old_time[j]
            if new.rows[j] == 0 or new.weight[j] != old_weight[j] or retimed:
                out[count, 0], out[count, 1] = x, j
                count += 1
    return out[:count]
