"""Work out what a list of changes, or a sync with a source, does to each edge. Change nothing."""

from typing import NamedTuple

import numpy as np

from bicore_db.errors import InputError, Place
from bicore_db.index.duplicates import Merged, add_amounts, kept_rows, merge_rows
from bicore_db.index.graph import Index
from bicore_db.index.id_map import ABSENT
from bicore_db.index.lists import NOT_FOUND, locate_edges, pack_pairs
from bicore_db.maintenance.removals import BY_SUM, Removals, digests
from bicore_db.util import moments, workers
from bicore_db.util.jit import kernel
from bicore_db.util.moments import CHANGED, GIVEN, LOADED
from bicore_db.util.rows import ADD, INSERT, NO_TIME, REMOVE, Edges, Rows

_INSERTED, _REMOVED, _REWEIGHTED, _IGNORED, _TOO_LIGHT = range(5)  # the items of `Effect.counts`


class Effect(NamedTuple):
    """The distinct edges that are touched, and how each ends up."""

    edges: Edges  # by vertex numbers, with the weight NaN if the edge ends up absent
    moment: np.ndarray
    position: np.ndarray  # the position in the adjacency, or NOT_FOUND if the edge was absent
    new_ids: list[np.ndarray]  # by side: the IDs that take the next vertex numbers, upper first
    removals: dict[int, int]  # those to remember, as `Removals` holds them
    counts: list[int]  # how many rows inserted, removed, reweighted, were ignored or too light


class _Changes(NamedTuple):
    """One item for each change. `_replay` turns the last three into its edge's state after it."""

    pair: np.ndarray  # Changes of the same edge have the same number here.
    position: np.ndarray
    op: np.ndarray
    weight: np.ndarray
    moment: np.ndarray
    removed: np.ndarray  # the moment of the edge's latest removal, or NO_TIME


def _locate_rows(
    index: Index, rows: Rows, threads: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[np.ndarray]]:
    """Return each row's upper vertex, lower vertex and position, and then `Effect.new_ids`.

    An unknown ID that is only ever removed is not new. It gets a number that no vertex has.
    """
    ends, new_ids = [], []
    count = index.id_map.count
    for side, (codes, ids) in enumerate((rows.upper, rows.lower)):
        vertices = index.id_map.numbers(side, ids)
        is_new = vertices == ABSENT
        if rows.op is not None and is_new.any():
            is_new &= np.bincount(codes[rows.op != REMOVE], minlength=len(is_new)) > 0
        new_ids.append(ids[is_new])
        vertices[is_new] = np.arange(count, count + len(new_ids[side]))
        count += len(new_ids[side])
        ends.append(vertices.astype(np.uint32)[codes])
    upper, lower = ends
    threads = workers.threads_for(threads, len(upper))
    return upper, lower, locate_edges(index.adjacency.lists, upper, lower, threads), new_ids


def effect_of_changes(
    index: Index, removals: Removals, rows: Rows, skip_late: bool, threads: int
) -> Effect:
    """Return the effect of making the changes in order. Each counts as what it does at its turn."""
    upper, lower, position, new_ids = _locate_rows(index, rows, threads)
    op = np.full(len(upper), INSERT, np.int8) if rows.op is None else rows.op
    if rows.is_quantity:  # A total of 0 is no edge.
        op = np.where((op == INSERT) & (rows.weight == 0), np.int8(REMOVE), op)
    if rows.time is None:
        moment = np.full(len(op), moments.now(CHANGED))
    else:
        moment = moments.from_times(rows.time, CHANGED)
    pair = pack_pairs(rows.upper.codes, rows.lower.codes)
    removed = removals.of_rows(rows, moment)
    changes = _Changes(pair, position, op, np.array(rows.weight), moment, removed)
    counts = np.zeros(5, np.int64)
    touched, newly_removed = _replay(
        changes,
        pair.argsort(kind="stable"),
        index.adjacency.weight,
        index.adjacency.moment,
        -np.inf if rows.min_weight is None else float(rows.min_weight),
        skip_late,
        counts,
    )
    if np.isinf(changes.weight).any():
        place = Place(unit="row", number=int(np.isinf(changes.weight).argmax()) + 1)
        raise InputError("adding this weight makes it infinite", place=place)
    remembered = {}
    if len(newly_removed):
        when = changes.removed[newly_removed].tolist()
        remembered = dict(zip(digests(rows, newly_removed), when, strict=True))
    edges = Edges(upper, lower, changes.weight).take(touched)
    return Effect(edges, moment[touched], position[touched], new_ids, remembered, counts.tolist())


@kernel
def _replay(
    changes: _Changes,
    order: np.ndarray,
    stored_weight: np.ndarray,
    stored_moment: np.ndarray,
    least: float,
    skip_late: bool,
    counts: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Follow each edge through its changes, which `order` lists together and in their sequence.

    Return the last row of each edge that was changed, and of each that has a removal to remember.
    """
    touched, newly_removed = np.empty_like(order), np.empty_like(order)
    touched_count = removed_count = 0
    weight, moment, removed = np.nan, NO_TIME, NO_TIME  # The weight is NaN while there is no edge.
    is_first, is_touched, is_newly_removed = True, False, False
    for i in range(len(order)):
        row = order[i]
        is_last = i + 1 == len(order) or changes.pair[order[i + 1]] != changes.pair[row]
        position, op, when = changes.position[row], changes.op[row], changes.moment[row]
        if is_first:
            weight, moment, removed = np.nan, NO_TIME, NO_TIME
            if position != NOT_FOUND:
                weight, moment = stored_weight[position], stored_moment[position]
            is_touched = is_newly_removed = False
        removed = max(removed, changes.removed[row])
        existed = not np.isnan(weight)
        is_late = when & 3 == GIVEN and (
            when < removed or (existed and moment & 3 == GIVEN and when < moment)
        )

        if op == INSERT and changes.weight[row] < least:
            counts[_TOO_LIGHT] += 1
        elif op != ADD and is_late and skip_late:
            counts[_IGNORED] += 1
        else:
            is_light = False
            if op == ADD:
                if existed and moment & 3 != LOADED:
                    when = max(when, moment)
                elif removed & 3 == BY_SUM:  # The total goes on, and so does its time.
                    when = max(when, removed - BY_SUM + GIVEN)
                weight = add_amounts(weight if existed else 0.0, changes.weight[row])
                is_light = is_last and weight < least
                if weight == 0 or is_light:
                    weight = np.nan
            else:
                weight = changes.weight[row] if op == INSERT else np.nan
            moment, is_touched = when, True
            if not np.isnan(weight):
                counts[_REWEIGHTED if existed else _INSERTED] += 1
            else:
                counts[_REMOVED if existed else _TOO_LIGHT if is_light else _IGNORED] += 1
                removal = when - GIVEN + BY_SUM if op == ADD else when
                if when & 3 == GIVEN and removal > removed:
                    removed, is_newly_removed = removal, True

        changes.weight[row], changes.moment[row], changes.removed[row] = weight, moment, removed
        if is_last:
            touched[touched_count] = newly_removed[removed_count] = row
            touched_count += is_touched and (position != NOT_FOUND or not np.isnan(weight))
            removed_count += is_newly_removed
        is_first = is_last
    return touched[:touched_count], newly_removed[:removed_count]


def effect_of_sync(index: Index, rows: Rows, rule: str, threads: int) -> Effect:
    """Return the effect of making the graph equal to `rows`, whose repeats `rule` merges."""
    adjacency = index.adjacency
    lists = adjacency.lists
    rows, too_light, _ = kept_rows(rows, rule)
    # Rows are grouped by their edge's position. New edges get groups after the last position.
    upper, lower, group, new_ids = _locate_rows(index, rows, threads)
    new_rows = np.flatnonzero(group == NOT_FOUND)
    new_pairs, which = np.unique(pack_pairs(upper[new_rows], lower[new_rows]), return_inverse=True)
    group[new_rows] = adjacency.used + which
    del upper, lower  # Free them before the merge allocates its arrays.
    merged = merge_rows(rows, group, adjacency.used + len(new_pairs), rule)

    uppers = np.flatnonzero(adjacency.upper[: index.id_map.count])
    out = np.empty((adjacency.edges, 2), np.uint32)
    old_upper, old_position = _differing_edges(
        uppers, lists.start, lists.stop, adjacency.weight, adjacency.moment, merged, out
    ).T
    groups = np.r_[old_position, adjacency.used + np.arange(len(new_pairs))]
    is_removed = merged.rows[groups] == 0
    removed = int(is_removed.sum())
    edges = Edges(
        np.r_[old_upper, new_pairs >> 32].astype(np.uint32),
        np.r_[lists.neighbor[old_position], new_pairs & 0xFFFFFFFF].astype(np.uint32),
        np.where(is_removed, np.nan, merged.weight[groups]),
    )
    position = np.r_[old_position, np.full(len(new_pairs), NOT_FOUND)].astype(np.uint32)
    counts = [len(new_pairs), removed, len(old_position) - removed, 0, too_light]
    return Effect(edges, merged.moment[groups], position, new_ids, {}, counts)


@kernel
def _differing_edges(
    uppers: np.ndarray,
    start: np.ndarray,
    stop: np.ndarray,
    old_weight: np.ndarray,
    old_moment: np.ndarray,
    new: Merged,
    out: np.ndarray,
) -> np.ndarray:
    """Return rows (upper vertex, position) for the edges that `new` lacks or gives other values."""
    count = 0
    for x in uppers:
        for j in range(start[x], stop[x]):
            is_retimed = new.moment[j] & 3 == GIVEN and new.moment[j] != old_moment[j]
            if new.rows[j] == 0 or new.weight[j] != old_weight[j] or is_retimed:
                out[count, 0], out[count, 1] = x, j
                count += 1
    return out[:count]
