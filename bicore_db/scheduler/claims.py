"""Drain a spool, so that each file is applied once, wherever the process is killed.

A round holds the write transaction, and so is alone. It

1. moves files into a new folder with a random name, a *claim*, and flushes that to the disk;
2. applies them, and commits the claim's name to `_consumed` with their effect;
3. deletes them.

A later round that finds files in a claim applies them if its name is not stored, and deletes them
if it is. A name is forgotten once its claim is seen to be empty, so a spool keeps one row. Since
files are never known by their own names, a producer may use a name again.
"""

import os
import secrets
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from io import BytesIO
from itertools import count, groupby
from pathlib import Path

from bicore_db import io
from bicore_db.errors import InputError
from bicore_db.io import is_compressed
from bicore_db.scheduler import rounds, unattended
from bicore_db.scheduler.history import Run
from bicore_db.scheduler.spool import (
    CLAIMED,
    REASON,
    REJECTED,
    claimed_files,
    claims_in,
    files_in,
    is_sent,
)
from bicore_db.scheduler.waiting import Marked, mark_of, ready
from bicore_db.util import disk, memory
from bicore_db.util.rows import Rows

ROUND_FILES = 5_000
# A million sent changes. Past some thousands, a round costs about one build, whatever its size.
ROUND_BYTES = 64 << 20  # a file is never split, so a round may be one file larger
_BYTES_A_ROW, _BYTES_A_VERTEX = 150, 300  # about what `apply` needs if all are new


def drain(run: Run, spool: Path, settle: float) -> None:
    """Take the files that are there now, so that steady producers cannot hold the run for ever."""
    disk.make_folder(spool)
    _remember(run, spool)
    waiting = ready(run, spool, settle)
    while (waiting or claimed_files(spool)) and not run.stopping():
        with run.writing():
            claim = _unapplied(run, spool) or _claim(spool, waiting)
            for folder in (claim, claim.parent, spool):
                disk.flush(folder)
            _apply(run, claim, spool / REJECTED)
            run.access.tables.add_claim(claim.name)
        _empty(claim)


def _remember(run: Run, spool: Path) -> None:
    known = run.access.tables.spools()
    if str(spool) not in known:
        with run.access.writing_tables() as tables:
            tables.add_spool(str(spool), [f for f in known if not os.path.isdir(f)])


def _unapplied(run: Run, spool: Path) -> Path | None:
    """Tidy up after earlier rounds. Gives the claim that one left unapplied, if any."""
    consumed, found = run.access.tables.applied_claims(), None
    for claim in claims_in(spool):
        if claim.name in consumed:
            _empty(claim)
            disk.flush(claim)
            run.access.tables.forget_claim(claim.name)
        elif files_in(claim):
            found = claim
        else:
            with suppress(OSError):
                claim.rmdir()
    return found


def _claim(spool: Path, waiting: deque[Marked]) -> Path:
    claim, files, size = spool / CLAIMED / secrets.token_hex(16), 0, 0
    claim.mkdir(parents=True)
    while waiting and files < ROUND_FILES and size < ROUND_BYTES:
        path, mark = waiting.popleft()
        if (now := mark_of(path)) == mark:
            path.rename(claim / path.name)
            files, size = files + 1, size + mark[1]
        elif now:  # it has not gone to another runner, but grown, and the rest must wait for it
            waiting.clear()
    return claim


def _apply(run: Run, claim: Path, rejected: Path) -> None:
    paths, read = tuple(files_in(claim)), lru_cache(1)(_read)
    faults: dict[Path, Exception] = {}

    def checked(paths: Sequence[Path]) -> Rows:
        unattended.check(run.graph, parts := read(paths), spooled=True)
        return rounds.joined(list(parts.values()))

    with rounds.quietly():
        if _fault(read, paths):
            faults = {path: fault for path in paths if (fault := _fault(read, (path,)))}
        faults.update(rounds.apply(run, tuple(p for p in paths if p not in faults), checked))
    for path, fault in faults.items():
        reason = str(fault).replace(f"{claim}{os.sep}", "") or repr(fault)
        reason = reason if path.name in reason else f"{path.name}, {reason}"
        _set_aside(path, reason, rejected)
        run.reject(1, reason)


def _fault(read: Callable[..., object], paths: Sequence[Path]) -> Exception | None:
    try:
        read(paths)
    except MemoryError:
        raise
    except Exception as error:  # whatever a file does to the reader, the stream goes on
        return error
    return None


def _read(paths: Sequence[Path]) -> dict[str, Rows]:
    """By the name of a part's first file. What the memory cannot apply is refused as bad input."""
    parts: dict[str, Rows] = {}
    needed = 0

    def reserve(rows: int) -> None:
        memory.check_available(
            needed + rows * _BYTES_A_ROW, "applying it", "split it into smaller files"
        )

    for sent, group in groupby(paths, is_sent):
        files = list(group)
        if sent and len(files) > 1:  # they have one form, and read far faster as one
            with suppress(ValueError, OSError):
                data = b"".join(path.read_bytes().rstrip() + b"\n" for path in files)
                parts[files[0].name] = io.read(BytesIO(data), changes=True)
                continue
        for path in files:
            try:
                rows = parts[path.name] = io.read(path, changes=True, count=reserve)
                vertices = len(rows.upper.ids) + len(rows.lower.ids)
                needed += len(rows.weight) * _BYTES_A_ROW + vertices * _BYTES_A_VERTEX
                reserve(0)
            except MemoryError as error:
                if len(paths) == 1 and not _may_be_large(path):  # then the file is not to blame
                    raise
                raise InputError(f"{path.name}: {str(error) or 'memory ran out'}") from None
    return parts


def _may_be_large(path: Path) -> bool:
    with open(path, "rb") as file:
        return is_compressed(file.read(16)) or path.stat().st_size > 1 << 20


def _set_aside(path: Path, reason: str, rejected: Path) -> None:
    """It is on the disk before the commit, after which whatever is in the claim is deleted."""
    disk.make_folder(rejected)
    stem = os.fsdecode(os.fsencode(path.name)[:240])  # leave room for the endings
    names = (rejected / (f"{stem}.{n}" if n else stem) for n in count())
    target = next(name for name in names if not name.exists())
    Path(f"{target}{REASON}").write_text(reason + "\n", "utf-8", "backslashreplace")
    path.rename(target)
    disk.flush(rejected)


def _empty(claim: Path) -> None:
    for path in files_in(claim):
        path.unlink(missing_ok=True)
