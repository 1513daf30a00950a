"""Merge the rows that name the same edge."""

from typing import NamedTuple, get_args

import numpy as np

from bicore_db.errors import InputError
from bicore_db.types import Duplicates
from bicore_db.util import workers
from bicore_db.util.jit import kernel, prefetch
from bicore_db.util.rows import Rows
from bicore_db.util.scratch import IN_MEMORY, Scratch

POLICIES = get_args(Duplicates)
_LAST, _FIRST, _MAX, _MIN, _SUM, _MEAN, _COUNT, _ERROR = range(8)


class Merged(NamedTuple):
    """By group of rows."""

    rows: np.ndarray  # uint32: how many; where there are none, the other fields mean nothing
    weight: np.ndarray  # float64
    time: np.ndarray  # int64 microseconds; empty if the rows have no times


def merge(
    rows: Rows,
    group: np.ndarray,
    groups: int,
    policy: str,
    threads: int = 1,
    room: int = 0,
    scratch: Scratch = IN_MEMORY,
) -> Merged:
    """One weight and time a group: the chosen row's time, or the latest where rows are combined.

    The weights have `room` as in `Scratch.empty`. Each thread merges a window of the groups.
    """
    time = np.zeros(0, np.int64) if rows.time is None else rows.time.view(np.int64)
    given = [np.require(column, None, ["C", "W"]) for column in (rows.weight, time)]
    out = Merged(
        scratch.zeros(groups, np.uint32),
        scratch.empty(groups, np.float64, room),
        scratch.empty(groups * bool(len(time)), np.int64),
    )

    def fill(window: slice) -> int:
        with scratch.window(window, *out) as columns:
            part = Merged(*columns)
            bad = _merge(group, *given, POLICIES.index(policy), window.start, part)
            if policy == "mean":
                np.divide(part.weight, part.rows, out=part.weight, where=part.rows > 1)
        return bad

    threads = workers.threads_for(threads, len(group))
    windows = scratch.windows(groups, 20 if len(time) else 12, threads)
    if (bad := min(workers.parallel_map(fill, windows, threads), default=len(group))) < len(group):
        upper, lower = (side.ids[side.codes[bad : bad + 1]].tolist()[0] for side in rows[:2])
        edge = f"row {bad + 1}: the edge ({upper!r}, {lower!r})"
        if policy != "error":
            raise InputError(f"{edge} has weights whose sum is infinite; scale them down")
        raise InputError(
            f"{edge} repeats row {np.argmax(group == group[bad]) + 1}; "
            f"merge repeats with duplicates= one of {', '.join(POLICIES[:-1])}"
        )
    return out


@kernel
def _merge(
    group: np.ndarray, weight: np.ndarray, time: np.ndarray, policy: int, first: int, out: Merged
) -> int:
    """The groups from `first` on that `out` holds. Gives how many rows the policy could take."""
    for e in range(len(group)):
        ahead = min(max(group[min(e + 32, len(group) - 1)] - first, 0), len(out.rows))
        prefetch(out.rows, ahead)
        prefetch(out.weight, ahead)
        g = group[e] - first
        if not 0 <= g < len(out.rows):
            continue
        w = 1.0 if policy == _COUNT else weight[e]
        out.rows[g] += 1
        if (
            out.rows[g] == 1
            or policy == _LAST
            or (policy == _MAX and w > out.weight[g])
            or (policy == _MIN and w < out.weight[g])
        ):
            out.weight[g] = w
            if len(time):
                out.time[g] = time[e]
        elif policy >= _SUM:
            out.weight[g] += w
            if policy == _ERROR or np.isinf(out.weight[g]):
                return e
            if len(time):
                out.time[g] = max(out.time[g], time[e])
    return len(group)
