"""Choose the files of a spool that are *ready*: those that are complete and overtake no other."""

import os
import time
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import psutil

from bicore_db.scheduler.history import Run, log
from bicore_db.scheduler.spool import files_in, is_sent
from bicore_db.util import disk

_SECONDS_BEFORE_WARNING = 10  # for which a scheduled drain holds files back in silence
_SECONDS_BETWEEN_WARNINGS = 60

# These outlast a drain, and have an entry for each spool. The times are from `time.monotonic`.
_first_seen: dict[Path, dict[Path, float]] = {}  # of the files that were not ready
_next_warning: dict[Path, float] = {}


class FileState(NamedTuple):
    """Enough of a file's status to tell that it was changed or replaced."""

    modified_ns: int
    size: int
    inode: int

    def age(self) -> float:
        return abs(time.time() - self.modified_ns / 1e9)


def state_of(path: Path) -> FileState | None:
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return FileState(status.st_mtime_ns, status.st_size, status.st_ino)


def ready_files(run: Run, spool: Path, settle: float) -> deque[tuple[Path, FileState]]:
    """Return the files to apply, in order.

    A complete file waits for the unfinished ones that were ahead of it when it was first seen. If
    it waited for newcomers too, a steady stream of random names would hold it back for ever.
    """
    states = {path: state for path in _list_without_gaps(spool) if (state := state_of(path))}
    unfinished = _unfinished_files(states, settle, wait=not run.scheduled)
    now, previous = time.monotonic(), _first_seen.get(spool, {})
    seen = {path: previous.get(path, now) for path in states}
    ready, held, blocker = {}, [], None  # The blocker is the unfinished file that was seen first.
    for path, state in states.items():
        if path in unfinished:
            blocker = min(blocker or path, path, key=seen.__getitem__)
        elif blocker and seen[blocker] <= seen[path]:
            held.append(state)
        else:
            ready[path] = state
    _first_seen[spool] = {path: since for path, since in seen.items() if path not in ready}

    is_overdue = any(state.age() > settle + _SECONDS_BEFORE_WARNING for state in held)
    if held and (not run.scheduled or (is_overdue and now >= _next_warning.get(spool, now))):
        _next_warning[spool] = now + _SECONDS_BETWEEN_WARNINGS
        log.warning(
            f"{run.job}: {blocker} is still being written, and holds back {len(held):,} "
            "of the files behind it; have its writer close it, or move it away"
        )
    return deque(ready.items())


def _list_without_gaps(spool: Path) -> Iterator[Path]:
    """Yield the spool's files in order, up to the first that arrives meanwhile.

    A listing can miss a file that arrives during it, and yet show that file's successor. A second
    listing then shows both. Sent files and other files stop separately, so neither kind starves.
    """
    first_listing = set(disk.list_folder(spool))
    stopped_kinds = set()
    for path in files_in(spool):
        if path.name not in first_listing:
            stopped_kinds.add(is_sent(path))
        elif is_sent(path) not in stopped_kinds:
            yield path


def _unfinished_files(states: dict[Path, FileState], settle: float, wait: bool) -> set[Path]:
    """Return the files that are open for writing, or have changed in the last `settle` seconds.

    A sent file is always complete. With `wait`, first sleep until the youngest could have settled.
    """
    ages = {path: state.age() for path, state in states.items() if not is_sent(path)}
    if not ages:
        return set()
    if wait:
        time.sleep(max(settle - min(ages.values()), 0))
    open_for_writing = {
        file.path
        for process in psutil.process_iter(["open_files"])
        for file in process.info["open_files"] or ()  # Other users' processes show none.
        if getattr(file, "mode", "w") != "r"  # Only Linux reports the mode.
    }
    return {
        path
        for path, age in ages.items()
        if (age < settle and not wait)
        or os.path.realpath(path) in open_for_writing
        or state_of(path) not in (states[path], None)
    }
