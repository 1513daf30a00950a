"""Drain a spool, so that each file is applied once and in order, wherever the process is killed.

A drain first chooses the files that are ready: those that are complete and overtake no other. It
then applies them in rounds. A round holds the write transaction, so no two rounds overlap. It

1. moves files into a new folder with a random name, a *claim*, and flushes that to the disk;
2. applies them, and commits the claim's name to the table `_consumed` together with their effect;
3. deletes them.

A later round that finds files in a claim applies them if its name is not stored, and deletes them
if it is. A name is forgotten once its claim is seen to be empty, so a spool keeps one row. Since
files are never known by their own names, a producer may use a name again.
"""

import itertools
import math
import os
import secrets
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from io import BytesIO
from pathlib import Path
from typing import NamedTuple

import psutil

from bicore_db import io
from bicore_db.errors import InputError
from bicore_db.scheduler import rounds, unattended
from bicore_db.scheduler.history import Run, log
from bicore_db.scheduler.spool import (
    CLAIMED,
    REASON_SUFFIX,
    REJECTED,
    claimed_files,
    claims_in,
    files_in,
    is_sent,
)
from bicore_db.util import disk, memory
from bicore_db.util.rows import Rows

ROUND_FILES = 5_000
# This is about a million sent changes. Beyond some thousands, a round costs about one build of the
# index, whatever its size. A file is never split, so a round may be one file larger.
ROUND_BYTES = 64 << 20

# `Graph.apply` needs about this much memory if every edge and vertex is new.
_BYTES_PER_ROW = 150
_BYTES_PER_VERTEX = 300

_SECONDS_BEFORE_WARNING = 10  # for which a scheduled drain holds files back in silence
_SECONDS_BETWEEN_WARNINGS = 60


class _FileState(NamedTuple):
    """Enough of a file's status to tell that it was changed or replaced."""

    modified_ns: int
    size: int
    inode: int

    def age(self) -> float:
        return abs(time.time() - self.modified_ns / 1e9)


_SeenFile = tuple[Path, _FileState]

# These outlast a drain, and have an entry for each spool. The times are from `time.monotonic`.
# An unfinished file keeps changing, so it goes by its path alone. A complete one goes by its state
# too, since its name may be used again.
_waiting_since: dict[Path, dict[Path | _SeenFile, float]] = {}
_last_warning: dict[Path, float] = {}


def drain(run: Run, spool: Path, settle: float) -> None:
    """Apply only the files that are there now, so that steady producers cannot prolong the run."""
    disk.make_folder(spool)
    _register_spool(run, spool)
    ready = _ready_files(run, spool, settle)
    while (ready or claimed_files(spool)) and not run.should_stop():
        with run.transaction():
            claim = _recover_claim(run, spool) or _new_claim(spool, ready)
            for folder in (claim, claim.parent, spool):
                disk.flush(folder)
            _apply_claim(run, claim, spool / REJECTED)
            run.access.tables.add_claim(claim.name)
        _delete_files(claim)


def _register_spool(run: Run, spool: Path) -> None:
    """Store the spool's path, by which `history.summary` finds its backlog."""
    known = run.access.tables.spools()
    if str(spool) not in known:
        vanished = [folder for folder in known if not os.path.isdir(folder)]
        with run.access.writing_tables() as tables:
            tables.add_spool(str(spool), forget=vanished)


# Choosing the files


def _ready_files(run: Run, spool: Path, settle: float) -> deque[_SeenFile]:
    """Return the files to apply, in order.

    A complete file waits for the unfinished ones that were ahead of it when it was first seen. If
    it waited for newcomers too, a steady stream of random names would hold it back for ever.
    """
    states = {path: state for path in _list_without_gaps(spool) if (state := _state_of(path))}
    unfinished = _unfinished_files(states, settle, wait=not run.scheduled)
    now = time.monotonic()
    previous = _waiting_since.get(spool, {})
    waiting_since = _waiting_since[spool] = {}
    # Of the unfinished files so far, this is the one that has waited longest.
    blocker_since, blocker = math.inf, spool
    ready: deque[_SeenFile] = deque()
    delays = []  # the seconds for which each file that is held back has been ready
    for path, state in states.items():
        if path in unfinished:
            since = waiting_since[path] = previous.get(path, now)
            blocker_since, blocker = min((blocker_since, blocker), (since, path))
            continue
        since = previous.get((path, state), now)
        if blocker_since <= since:
            waiting_since[path, state] = since
            delays.append(state.age() - settle)
        else:
            ready.append((path, state))
    if delays:
        _warn_of_blocker(run, spool, blocker, delays)
    return ready


def _warn_of_blocker(run: Run, spool: Path, blocker: Path, delays: list[float]) -> None:
    now = time.monotonic()
    warned_lately = now <= _last_warning.get(spool, -math.inf) + _SECONDS_BETWEEN_WARNINGS
    if run.scheduled and (warned_lately or max(delays) <= _SECONDS_BEFORE_WARNING):
        return
    _last_warning[spool] = now
    log.warning(
        f"{run.job}: {blocker} is still being written, and holds back {len(delays):,} "
        "of the files behind it; have its writer close it, or move it away"
    )


def _list_without_gaps(spool: Path) -> Iterator[Path]:
    """Yield the spool's files in order, up to the first that arrives meanwhile.

    A listing can miss a file that arrives during it, and yet show that file's successor. A second
    listing then shows both. Sent files and other files stop separately, so neither kind starves.
    """
    first_listing = set(disk.list_folder(spool))
    stopped_kinds = set()
    for path in files_in(spool):
        kind = "sent" if is_sent(path) else "other"
        if path.name not in first_listing:
            stopped_kinds.add(kind)
        elif kind not in stopped_kinds:
            yield path


def _state_of(path: Path) -> _FileState | None:
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return _FileState(status.st_mtime_ns, status.st_size, status.st_ino)


def _unfinished_files(states: dict[Path, _FileState], settle: float, wait: bool) -> set[Path]:
    """Return the files that are open for writing, or have changed in the last `settle` seconds.

    A sent file is always complete. With `wait`, first sleep until the youngest could have settled.
    """
    ages = {path: state.age() for path, state in states.items() if not is_sent(path)}
    if not ages:
        return set()
    if wait:
        time.sleep(max(settle - min(ages.values()), 0))
    open_paths = _paths_open_for_writing()
    return {
        path
        for path, age in ages.items()
        if (age < settle and not wait)
        or os.path.realpath(path) in open_paths
        or _state_of(path) not in (states[path], None)
    }


def _paths_open_for_writing() -> set[str]:
    """Return those that the system shows: on this machine, and in this user's processes."""
    return {
        file.path
        for process in psutil.process_iter(["open_files"])
        for file in process.info["open_files"] or ()
        if getattr(file, "mode", "w") != "r"  # Only Linux reports the mode.
    }


# Claiming them


def _recover_claim(run: Run, spool: Path) -> Path | None:
    """Tidy up after earlier rounds, and return the claim that one left unapplied, if any."""
    applied = run.access.tables.applied_claims()
    unapplied = None
    for claim in claims_in(spool):
        if claim.name in applied:
            _delete_files(claim)
            disk.flush(claim)
            run.access.tables.forget_claim(claim.name)
        elif files_in(claim):
            unapplied = claim
        else:
            with suppress(OSError):
                claim.rmdir()
    return unapplied


def _new_claim(spool: Path, ready: deque[_SeenFile]) -> Path:
    """Move one round's files from the front of `ready` into a new claim, and return that."""
    claim = spool / CLAIMED / secrets.token_hex(16)
    claim.mkdir(parents=True)
    file_count = byte_count = 0
    while ready and file_count < ROUND_FILES and byte_count < ROUND_BYTES:
        path, state = ready.popleft()
        current = _state_of(path)
        if current == state:
            path.rename(claim / path.name)
            file_count += 1
            byte_count += state.size
        elif current is not None:
            # No other runner took the file. It has grown, so the rest must wait for it.
            ready.clear()
    return claim


def _delete_files(claim: Path) -> None:
    for path in files_in(claim):
        path.unlink(missing_ok=True)


# Applying them


def _apply_claim(run: Run, claim: Path, rejected: Path) -> None:
    """Apply the claim's good files, and move its bad ones to the folder `rejected`."""
    paths = tuple(files_in(claim))
    read = lru_cache(1)(_read_files)  # If every file is good, they are read only once.

    def read_checked(paths: Sequence[Path]) -> Rows:
        parts = read(paths)
        unattended.check(run.graph, parts, spooled=True)
        return rounds.concatenate(list(parts.values()))

    errors: dict[Path, Exception] = {}
    with io.without_column_notices():
        if _read_error(read, paths):
            errors = {path: error for path in paths if (error := _read_error(read, (path,)))}
        readable = tuple(path for path in paths if path not in errors)
        errors.update(rounds.apply_good_pieces(run, readable, read_checked))
    for path, error in errors.items():
        # Any library's error may quote the path, and the claim's folder means nothing to a user.
        reason = str(error).replace(f"{claim}{os.sep}", "") or repr(error)
        if path.name not in reason:
            reason = f"{path.name}, {reason}"
        _set_aside(path, reason, rejected)
        run.add_rejected(1, reason)


def _read_error(
    read: Callable[[tuple[Path, ...]], object], paths: tuple[Path, ...]
) -> Exception | None:
    try:
        read(paths)
    except MemoryError:
        raise
    except Exception as error:  # Whatever a file does to the reader, the stream must go on.
        return error
    return None


def _read_files(paths: Sequence[Path]) -> dict[str, Rows]:
    """Return the files' rows in parts, each under the name of its first file.

    A file that is too large to apply in the free memory is refused as bad input.
    """
    parts: dict[str, Rows] = {}
    bytes_needed = 0

    def check_memory(more_rows: int = 0) -> None:
        memory.check_available(
            bytes_needed + more_rows * _BYTES_PER_ROW, "applying it", "split it into smaller files"
        )

    for were_sent, group in itertools.groupby(paths, is_sent):
        files = list(group)
        if were_sent and len(files) > 1:  # Sent files share a format, and read far faster as one.
            with suppress(ValueError, OSError):
                data = b"".join(path.read_bytes().rstrip() + b"\n" for path in files)
                parts[files[0].name] = io.read(BytesIO(data), changes=True)
                continue
        for path in files:
            try:
                rows = parts[path.name] = io.read(path, changes=True, count=check_memory)
                vertex_count = len(rows.upper.ids) + len(rows.lower.ids)
                bytes_needed += len(rows.weight) * _BYTES_PER_ROW + vertex_count * _BYTES_PER_VERTEX
                check_memory()
            except MemoryError as error:
                if len(paths) == 1 and not _may_be_large(path):  # The file is not to blame.
                    raise
                raise InputError(str(error) or "memory ran out", place=path.name) from None
    return parts


def _may_be_large(path: Path) -> bool:
    with open(path, "rb") as file:
        return io.is_compressed(file.read(16)) or path.stat().st_size > 1 << 20


def _set_aside(path: Path, reason: str, rejected: Path) -> None:
    """Move a bad file to `rejected` under a free name, beside a file with the reason.

    The move must reach the disk before the commit, after which all in the claim is deleted.
    """
    disk.make_folder(rejected)
    name = os.fsdecode(os.fsencode(path.name)[:240])  # The suffixes must fit in 255 bytes too.
    target = rejected / name
    number = 0
    while target.exists():
        number += 1
        target = rejected / f"{name}.{number}"
    Path(f"{target}{REASON_SUFFIX}").write_text(reason + "\n", "utf-8", "backslashreplace")
    path.rename(target)
    disk.flush(rejected)
