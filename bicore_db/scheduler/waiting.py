"""Choose the files of a spool that a drain may take: those that are whole, and overtake none."""

import math
import os
import time
from collections import deque
from collections.abc import Iterator
from pathlib import Path

import psutil

from bicore_db.scheduler.history import Run, log
from bicore_db.scheduler.spool import files_in, is_sent
from bicore_db.util import disk

LASTING = 10  # seconds that a file is held back before a scheduled drain says so
REMINDER = 60  # seconds before it says so again

Mark = tuple[int, int, int]  # a file's time of change in nanoseconds, its size and its inode
Marked = tuple[Path, Mark]

_left: dict[Path, dict[Path | Marked, float]] = {}  # by spool: since when each file has waited
_said: dict[Path, float] = {}  # by spool: when it was last said that files are held back


def mark_of(path: Path) -> Mark | None:
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return status.st_mtime_ns, status.st_size, status.st_ino


def ready(run: Run, spool: Path, settle: float) -> deque[Marked]:
    """The files to take, in order.

    A whole file waits for the unfinished ones that were ahead of it when it was first seen. If it
    waited for newcomers too, a steady stream of random names would hold it for ever.
    """
    marks = {path: mark for path in _without_gaps(spool) if (mark := mark_of(path))}
    unfinished = _unfinished(marks, settle, wait=not run.scheduled)
    now, earlier = time.monotonic(), _left.get(spool, {})
    left = _left[spool] = {}
    oldest, blocker = math.inf, spool  # of the unfinished files so far
    found: deque[Marked] = deque()
    held = []
    for path, mark in marks.items():
        if path in unfinished:
            left[path] = earlier.get(path, now)
            oldest, blocker = min((oldest, blocker), (left[path], path))
        elif oldest <= (since := earlier.get((path, mark), now)):
            left[path, mark] = since
            held.append(_age(mark) - settle)
        else:
            found.append((path, mark))
    due = max(held, default=0) > LASTING and now > _said.get(spool, -math.inf) + REMINDER
    if held and (due or not run.scheduled):
        _said[spool] = now
        log.warning(
            f"{run.row['job']}: {blocker} is still being written, and holds back {len(held):,} "
            "of the files behind it; have its writer close it, or move it away"
        )
    return found


def _age(mark: Mark) -> float:
    return abs(time.time() - mark[0] / 1e9)


def _unfinished(marks: dict[Path, Mark], settle: float, wait: bool) -> set[Path]:
    """A file that `send` did not write must have been still for `settle`, and be open nowhere."""
    if not (ages := {path: _age(mark) for path, mark in marks.items() if not is_sent(path)}):
        return set()
    if wait:
        time.sleep(max(settle - min(ages.values()), 0))
    written = _open_for_writing()
    return {
        path
        for path, age in ages.items()
        if (age < settle and not wait)
        or os.path.realpath(path) in written
        or mark_of(path) not in (marks[path], None)
    }


def _without_gaps(spool: Path) -> Iterator[Path]:
    """A listing can miss a file that arrives meanwhile, and show its successor. The next cannot.

    So stop at the first newcomer: of sent files and of others apart, lest one kind starve.
    """
    seen, stopped = set(disk.list_folder(spool)), set()
    for path in files_in(spool):
        if path.name not in seen:
            stopped.add(is_sent(path))
        elif is_sent(path) not in stopped:
            yield path


def _open_for_writing() -> set[str]:
    """As far as the system shows it: on this machine, and by this user."""
    found = (process.info["open_files"] or () for process in psutil.process_iter(["open_files"]))
    return {file.path for files in found for file in files if getattr(file, "mode", "w") != "r"}
