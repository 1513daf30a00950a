"""Merge the rows that name the same edge, by the policy that `duplicates=` chooses."""

import logging
from typing import NamedTuple, get_args

import numpy as np

from bicore_db.errors import InputError, Place
from bicore_db.types import Duplicates
from bicore_db.util import workers
from bicore_db.util.jit import kernel, leaf_kernel, prefetch
from bicore_db.util.rows import NO_TIME, Rows
from bicore_db.util.scratch import IN_MEMORY, Scratch

log = logging.getLogger("bicore_db")

POLICIES = get_args(Duplicates)
# Positions in POLICIES. Those before _SUM choose one row, and the others combine the rows.
_LAST, _FIRST, _LATEST, _MAX, _MIN, _SUM, _MEAN, _COUNT, _ERROR = range(9)


class Merged(NamedTuple):
    """One item for each group of rows."""

    rows: np.ndarray  # uint32: how many rows it has; if none, the other fields are undefined
    weight: np.ndarray  # float64
    time: np.ndarray  # int64 microseconds; empty if the rows have no times


def merge_rows(
    rows: Rows,
    group: np.ndarray,
    groups: int,
    policy: str,
    threads: int = 1,
    capacity: int = 0,
    scratch: Scratch = IN_MEMORY,
) -> Merged:
    """Merge the rows into `groups` groups, where row `i` belongs to `group[i]`.

    A group gets the chosen row's time, or the latest time if the policy combines rows. `capacity`
    is for the array of weights, as in `Scratch.empty`. Each thread merges one window of the groups.
    """
    has_times = rows.time is not None and len(rows.time) > 0
    if policy == "latest" and len(group) and not has_times:
        raise InputError(
            "the source has no times, so none of its rows is the latest",
            remedy="name their column with time=, or keep the last row with duplicates='last'",
        )
    time = np.zeros(0, np.int64) if rows.time is None else rows.time.view(np.int64)
    # numba would compile the kernel again for a strided or read-only array.
    weight, time = (np.require(column, None, ["C", "W"]) for column in (rows.weight, time))
    out = Merged(
        scratch.zeros(groups, np.uint32),
        scratch.empty(groups, np.float64, capacity),
        scratch.empty(groups if has_times else 0, np.int64),
    )

    def merge_window(window: slice) -> int:
        with scratch.window(window, *out) as columns:
            part = Merged(*columns)
            accepted = _merge(group, weight, time, POLICIES.index(policy), window.start, part)
            if policy == "mean":
                np.divide(part.weight, part.rows, out=part.weight, where=part.rows > 1)
        return accepted

    threads = workers.threads_for(threads, len(group))
    windows = scratch.windows(groups, 20 if has_times else 12, threads)  # bytes for each group
    accepted = min(workers.parallel_map(merge_window, windows, threads), default=len(group))
    if accepted < len(group):
        raise _refusal(rows, group, accepted, policy)
    if policy == "last" and has_times and np.count_nonzero(out.rows) < len(group):
        _warn_of_newer_row(rows, group, time, out.time)
    return out


def _warn_of_newer_row(rows: Rows, group: np.ndarray, time: np.ndarray, kept: np.ndarray) -> None:
    """Warn if an edge's last row is not its latest, as in an export that has the newest first."""
    for part in workers.slices(len(group), 1 << 20):
        kept_time = kept[group[part]]
        is_newer = (time[part] > kept_time) & (kept_time != NO_TIME)
        if is_newer.any():
            log.warning(
                "%s keeps its last row, though an earlier row has a later time; "
                "duplicates='latest' goes by the times",
                _edge_name(rows, part.start + int(is_newer.argmax())),
            )
            return


def _edge_name(rows: Rows, row: int) -> str:
    upper, lower = (side.ids.item(side.codes[row]) for side in (rows.upper, rows.lower))
    return f"the edge ({upper!r}, {lower!r})"


def _refusal(rows: Rows, group: np.ndarray, row: int, policy: str) -> InputError:
    edge = _edge_name(rows, row)
    place = Place(unit="row", number=row + 1)
    if policy == "error":
        others = ", ".join(other for other in POLICIES if other != "error")
        return InputError(
            f"{edge} repeats row {np.argmax(group == group[row]) + 1}",
            place=place,
            remedy=f"merge repeats with duplicates= one of {others}",
        )
    return InputError(
        f"{edge} has weights whose sum is infinite", place=place, remedy="scale them down"
    )


@leaf_kernel
def is_older(time: int, other: int) -> bool:
    """Compare two times in microseconds. A row without a time is as recent as can be."""
    return time != NO_TIME and (other == NO_TIME or time < other)


@kernel
def _merge(
    group: np.ndarray, weight: np.ndarray, time: np.ndarray, policy: int, first: int, out: Merged
) -> int:
    """Fill `out` with the groups from `first` on. Return the first refused row, or the length."""
    for e in range(len(group)):
        upcoming = min(max(group[min(e + 32, len(group) - 1)] - first, 0), len(out.rows))
        prefetch(out.rows, upcoming)
        prefetch(out.weight, upcoming)
        at = group[e] - first
        if not 0 <= at < len(out.rows):
            continue
        row_weight = 1.0 if policy == _COUNT else weight[e]
        out.rows[at] += 1
        if (
            out.rows[at] == 1
            or policy == _LAST
            or (policy == _LATEST and not is_older(time[e], out.time[at]))
            or (policy == _MAX and row_weight > out.weight[at])
            or (policy == _MIN and row_weight < out.weight[at])
        ):
            out.weight[at] = row_weight
            if len(time):
                out.time[at] = time[e]
        elif policy >= _SUM:
            out.weight[at] += row_weight
            if policy == _ERROR or np.isinf(out.weight[at]):
                return e
            if len(time):
                out.time[at] = max(out.time[at], time[e])
    return len(group)
