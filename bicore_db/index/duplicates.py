"""Merge the rows that name the same edge, by the rule that `duplicates=` chooses."""

from typing import NamedTuple

import numpy as np

from bicore_db.errors import InputError, Message, Option, Place
from bicore_db.index.lists import gather, pack_pairs, presence_mask
from bicore_db.util import moments, workers
from bicore_db.util.jit import kernel, prefetch
from bicore_db.util.rows import NO_TIME, IdColumn, Rows
from bicore_db.util.scratch import IN_MEMORY, Scratch

# The rules before "sum" choose one row, and the others combine the rows.
_RULES = ("last", "first", "latest", "max", "min", "sum", "mean", "count", "error")
_LAST, _FIRST, _LATEST, _MAX, _MIN, _SUM, _MEAN, _COUNT, _ERROR = range(len(_RULES))
KEPT, TOO_LIGHT, CANCELLED = range(3)  # what becomes of a row
_ROWS_AT_ONCE = 1 << 20
_EXACT_DIGITS = 13


class Merged(NamedTuple):
    """One item for each group of rows."""

    rows: np.ndarray  # uint32: how many rows it has; if none, the other fields are undefined
    weight: np.ndarray  # float64
    moment: np.ndarray  # int64, as `util.moments` defines it


def rule_for(rows: Rows, duplicates: str) -> str:
    """Return the rule that `duplicates` stands for with these rows."""
    if duplicates == "auto":
        return "sum" if rows.is_quantity else "last" if rows.time is None else "latest"
    if duplicates == "latest" and rows.time is None and len(rows.weight):
        raise InputError(
            "the source has no times, so none of its rows is the latest",
            remedy=Message(
                "name their column with {}, or keep the last row with {}",
                Option("time"),
                Option("duplicates", "last"),
            ),
        )
    return duplicates


def fates(rows: Rows, rule: str, scratch: Scratch = IN_MEMORY) -> np.ndarray | None:
    """Return whether each row is KEPT, TOO_LIGHT or CANCELLED, or None if all are kept.

    A sum or a quantity that comes to 0 is no edge, so its rows are cancelled. `min_weight` applies
    to a sum, and under any other rule to single rows.
    """
    least = -np.inf if rows.min_weight is None else rows.min_weight
    may_cancel = rule == "sum" or rows.is_quantity
    if not may_cancel and rows.min_weight is None:
        return None
    parts = workers.slices(len(rows.weight), _ROWS_AT_ONCE)
    fate = scratch.zeros(len(rows.weight), np.int8)
    if rule != "sum":
        for part in parts:
            fate[part] = rows.weight[part] < least
    if may_cancel:
        group, groups = _groups_at_risk(rows, least, fate, scratch)
        merged = merge_rows(rows, group, groups, rule, scratch=scratch)
        for part in parts:
            at_risk = np.flatnonzero(group[part] < groups)
            weight = merged.weight[group[part][at_risk]]
            is_light = (weight < least) & (rule == "sum")
            fate[part][at_risk] = np.select([is_light, weight == 0], [TOO_LIGHT, CANCELLED], KEPT)
    return fate if fate.any() else None


def _groups_at_risk(
    rows: Rows, least: float, fate: np.ndarray, scratch: Scratch
) -> tuple[np.ndarray, int]:
    """Group the rows of the edges that could come to 0 or be too light, which are usually few.

    Return each row's group, and a bound on the groups. All other rows get that bound.
    """
    parts = workers.slices(len(rows.weight), _ROWS_AT_ONCE)

    def pairs(part: slice) -> np.ndarray:
        return pack_pairs(rows.upper.codes[part], rows.lower.codes[part])

    at_risk, count = scratch.empty(len(rows.weight) + 1, np.int64), 0
    for part in parts:
        found = pairs(part)[(rows.weight[part] <= 0) | (rows.weight[part] < least)]
        at_risk[count : count + len(found)] = found
        count += len(found)
    at_risk[count] = -1
    at_risk[:count].sort()
    group = scratch.empty(len(rows.weight), np.uint32)
    for part in parts:
        wanted = pairs(part)
        at = at_risk[:count].searchsorted(wanted)
        group[part] = np.where((at_risk[at] == wanted) & (fate[part] == KEPT), at, count)
    return group, count


def kept_rows(rows: Rows, rule: str, scratch: Scratch = IN_MEMORY) -> tuple[Rows, int, int]:
    """Return the rows that become edges, and how many others were too light, and cancelled."""
    fate = fates(rows, rule, scratch)
    if fate is None:
        return rows, 0, 0
    parts = workers.slices(len(fate), _ROWS_AT_ONCE)
    counts = np.sum([np.bincount(fate[part], minlength=3) for part in parts], axis=0).tolist()

    def kept(column: np.ndarray) -> np.ndarray:
        out, filled = scratch.empty(counts[KEPT], column.dtype), 0
        for part in parts:
            values = column[part][fate[part] == KEPT]
            out[filled : filled + len(values)] = values
            filled += len(values)
        return out

    rows = rows._replace(
        upper=used_ids(kept(rows.upper.codes), rows.upper.ids, scratch),
        lower=used_ids(kept(rows.lower.codes), rows.lower.ids, scratch),
        weight=kept(rows.weight),
        time=None if rows.time is None else kept(rows.time),
    )
    return rows, counts[TOO_LIGHT], counts[CANCELLED]


def used_ids(codes: np.ndarray, ids: np.ndarray, scratch: Scratch) -> IdColumn:
    """Return a column without the IDs that no code names. The codes are renumbered in place."""
    is_used = presence_mask(codes, len(ids))
    new_code = np.cumsum(is_used, dtype=np.uint32) - np.uint32(1)
    for part in workers.slices(len(codes), 1 << 16):
        codes[part] = gather(new_code, codes[part])
    return IdColumn(codes, scratch.spill(ids[is_used]))


def merge_rows(
    rows: Rows,
    group: np.ndarray,
    groups: int,
    rule: str,
    threads: int = 1,
    capacity: int = 0,
    scratch: Scratch = IN_MEMORY,
) -> Merged:
    """Merge the rows into `groups` groups, where row `i` belongs to `group[i]` if that is one.

    A group gets the chosen row's time, or the latest time if the rule combines rows. `capacity` is
    for the weights and moments, as in `Scratch.empty`. Each thread merges one window of the groups.
    """
    time = np.zeros(0, np.int64) if rows.time is None else rows.time.view(np.int64)
    # numba would compile the kernel again for a strided or read-only array.
    weight, time = (np.require(column, None, ["C", "W"]) for column in (rows.weight, time))
    out = Merged(
        scratch.zeros(groups, np.uint32),
        scratch.empty(groups, np.float64, capacity),
        scratch.empty(groups, np.int64, capacity),
    )

    def merge_window(window: slice) -> int:
        with scratch.window(window, *out) as columns:
            part = Merged(*columns)
            accepted = _merge(group, weight, time, _RULES.index(rule), window.start, part)
            if rule == "mean":
                np.divide(part.weight, part.rows, out=part.weight, where=part.rows > 1)
        return accepted

    threads = workers.threads_for(threads, len(group))
    windows = scratch.windows(groups, 20, threads)  # bytes for each group
    accepted = min(workers.parallel_map(merge_window, windows, threads), default=len(group))
    if accepted < len(group):
        raise _refusal(rows, group, accepted, rule)
    if rows.time is None:
        out.moment[:groups] = moments.now(moments.LOADED)
    elif rows.time.dtype.kind == "M":
        for part in workers.slices(groups, _ROWS_AT_ONCE):
            out.moment[part] = moments.from_times(out.moment[part], moments.LOADED)
    return out


def _refusal(rows: Rows, group: np.ndarray, row: int, rule: str) -> InputError:
    upper, lower = (side.ids.item(side.codes[row]) for side in (rows.upper, rows.lower))
    edge, place = f"the edge ({upper!r}, {lower!r})", Place(unit="row", number=row + 1)
    if rule == "error":
        return InputError(
            f"{edge} repeats row {np.argmax(group == group[row]) + 1}",
            place=place,
            remedy=Message("leave out {} to merge repeats", Option("duplicates", "error")),
        )
    return InputError(
        f"{edge} has weights whose sum is infinite", place=place, remedy="scale them down"
    )


@kernel
def add_amounts(a: float, b: float) -> float:
    """Add as on paper, so that 0.1 + 0.2 − 0.3 is 0 and a sum does not depend on its order.

    A float holds most decimals only nearly. If both numbers are decimals within `_EXACT_DIGITS`
    digits, we add those decimals. Otherwise we only take what is left of a cancellation for 0.
    """
    total = a + b
    if a == np.rint(a) and b == np.rint(b):
        return total
    largest = max(abs(a), abs(b))
    places = _EXACT_DIGITS - 1 - np.floor(np.log10(largest))
    if 0 < places <= 22:  # Higher powers of ten are not exact.
        scale = 10.0**places
        x, y = a * scale, b * scale
        if abs(x - np.rint(x)) <= 1e-15 * abs(x) and abs(y - np.rint(y)) <= 1e-15 * abs(y):
            return (np.rint(x) + np.rint(y)) / scale
    return 0.0 if abs(total) < 10.0**-_EXACT_DIGITS * largest else total


@kernel
def _merge(
    group: np.ndarray, weight: np.ndarray, time: np.ndarray, rule: int, first: int, out: Merged
) -> int:
    """Fill `out` with the groups from `first` on. Return the first refused row, or the length."""
    for e in range(len(group)):
        upcoming = min(max(group[min(e + 32, len(group) - 1)] - first, 0), len(out.rows))
        prefetch(out.rows, upcoming)
        prefetch(out.weight, upcoming)
        at = group[e] - first
        if not 0 <= at < len(out.rows):
            continue
        row_weight = 1.0 if rule == _COUNT else weight[e]
        out.rows[at] += 1
        if (
            out.rows[at] == 1
            or rule == _LAST
            or (rule == _LATEST and (time[e] == NO_TIME or time[e] >= out.moment[at]))
            or (rule == _MAX and row_weight > out.weight[at])
            or (rule == _MIN and row_weight < out.weight[at])
        ):
            out.weight[at] = row_weight
            if len(time):
                out.moment[at] = time[e]
        elif rule >= _SUM:
            out.weight[at] = add_amounts(out.weight[at], row_weight)
            if rule == _ERROR or np.isinf(out.weight[at]):
                return e
            if len(time):
                out.moment[at] = max(out.moment[at], time[e])
    return len(group)
