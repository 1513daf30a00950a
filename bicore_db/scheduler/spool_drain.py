"""Drain a spool, so that each file is applied once and in order, wherever the process is killed.

The files are applied in rounds. A round holds the write transaction, so no two rounds overlap. It

1. moves files into a new folder with a random name, a *claim*, and flushes that to the disk;
2. applies them, and commits the claim's name to the table `_consumed` together with their effect;
3. deletes them.

A later round that finds files in a claim applies them if its name is not stored, and deletes them
if it is. A name is forgotten once its claim is seen to be empty, so a spool keeps one row. Since
files are never known by their own names, a producer may use a name again.
"""

import itertools
import os
import secrets
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from io import BytesIO
from pathlib import Path

from bicore_db import io
from bicore_db.errors import InputError, Place
from bicore_db.results import printable
from bicore_db.scheduler import rounds
from bicore_db.scheduler.history import Run
from bicore_db.scheduler.spool import (
    CLAIMED,
    REASON_SUFFIX,
    REJECTED,
    claimed_files,
    claims_in,
    files_in,
    is_sent,
)
from bicore_db.scheduler.spool_files import FileState, ready_files, state_of
from bicore_db.types import Late
from bicore_db.util import disk, memory
from bicore_db.util.rows import Rows

ROUND_FILES = 5_000
# This is about a million sent changes. Beyond some thousands, a round costs about one build of the
# index, whatever its size. A file is never split, so a round may be one file larger.
ROUND_BYTES = 64 << 20

# `Graph.apply` needs about this much memory if every edge and vertex is new.
_BYTES_PER_ROW = 150
_BYTES_PER_VERTEX = 300


def drain(run: Run, spool: Path, settle: float, late: Late, options: io.Options) -> None:
    """Apply only the files that are there now, so that steady producers cannot prolong the run."""
    disk.make_folder(spool)
    known = run.tables.spools()
    if str(spool) not in known:  # By these paths `history.summary` finds the backlog.
        with run.engine.transaction():
            run.tables.add_spool(str(spool), forget=[f for f in known if not os.path.isdir(f)])
    ready = ready_files(run, spool, settle)
    while (ready or claimed_files(spool)) and not run.should_stop():
        with run.transaction():
            claim = _recover_claim(run, spool) or _new_claim(spool, ready)
            for folder in (claim, claim.parent, spool):
                disk.flush(folder)
            # The options are for other programs' files, and must not change what was sent.
            for were_sent, paths in itertools.groupby(files_in(claim), is_sent):
                errors = _apply_files(
                    run, list(paths), late, io.Options() if were_sent else options
                )
                for path, error in errors.items():
                    _set_aside(run, path, error, spool / REJECTED)
            run.tables.add_claim(claim.name)
        _delete_files(claim)


def _recover_claim(run: Run, spool: Path) -> Path | None:
    """Tidy up after earlier rounds, and return the claim that one left unapplied, if any."""
    applied = run.tables.applied_claims()
    unapplied = None
    for claim in claims_in(spool):
        if claim.name in applied:
            _delete_files(claim)
            disk.flush(claim)
            run.tables.forget_claim(claim.name)
        elif files_in(claim):
            unapplied = claim
        else:
            with suppress(OSError):
                claim.rmdir()
    return unapplied


def _new_claim(spool: Path, ready: deque[tuple[Path, FileState]]) -> Path:
    """Move one round's files from the front of `ready` into a new claim, and return that."""
    claim = spool / CLAIMED / secrets.token_hex(16)
    claim.mkdir(parents=True)
    file_count = byte_count = 0
    while ready and file_count < ROUND_FILES and byte_count < ROUND_BYTES:
        path, state = ready.popleft()
        current = state_of(path)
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


def _apply_files(
    run: Run, paths: list[Path], late: Late, options: io.Options
) -> dict[Path, InputError]:
    """Apply the good files, and return why each of the others was refused."""
    unreadable: dict[Path, InputError] = {}  # Bisection would be slow to find many of these.

    def read(paths: Sequence[Path]) -> Rows:
        if len(paths) > 1 and is_sent(paths[0]):  # These share a format, and read faster as one.
            with suppress(ValueError, OSError):
                data = b"".join(path.read_bytes().rstrip() + b"\n" for path in paths)
                return io.read(BytesIO(data), changes=True)
        parts, bytes_needed = [], 0
        for path in paths:
            try:
                if path not in unreadable:
                    parts.append(_read_file(path, options))
                    bytes_needed += _bytes_to_apply(parts[-1])
            except InputError as error:
                unreadable[path] = error
            if not memory.fits(bytes_needed):
                raise InputError("applying it needs more memory than is free", remedy="split it")
        return rounds.concatenate(parts or [io.read([], changes=True)])

    with io.without_column_notices():
        refused = rounds.apply_good_pieces(run, paths, read, late)
    return dict(sorted((refused | unreadable).items()))


def _read_file(path: Path, options: io.Options) -> Rows:
    def check_memory(row_count: int) -> None:
        memory.check_available(row_count * _BYTES_PER_ROW, "applying it", "split it")

    try:
        return io.read(path, options, changes=True, count=check_memory)
    except InputError:
        raise
    except Exception as error:  # Whatever a file does to the reader, the stream must go on.
        raise InputError(str(error) or repr(error)) from error


def _bytes_to_apply(rows: Rows) -> int:
    vertex_count = len(rows.upper.ids) + len(rows.lower.ids)
    return len(rows.weight) * _BYTES_PER_ROW + vertex_count * _BYTES_PER_VERTEX


def _set_aside(run: Run, path: Path, error: InputError, rejected: Path) -> None:
    """Move a bad file to `rejected` under a free name, beside a file with the reason.

    The move must reach the disk before the commit, after which all in the claim is deleted.
    """
    place = error.place or Place()
    source = place.source.removeprefix(f"{path.parent}{os.sep}")  # A claim means nothing to a user.
    reason = error.at(place._replace(source=source or path.name))
    disk.make_folder(rejected)
    name = os.fsdecode(os.fsencode(path.name)[:240])  # The suffixes must fit in 255 bytes too.
    targets = (rejected / (f"{name}.{n}" if n else name) for n in itertools.count())
    target = next(target for target in targets if not os.path.lexists(target))
    Path(f"{target}{REASON_SUFFIX}").write_text(printable(reason) + "\n", "utf-8")
    path.rename(target)
    disk.flush(rejected)
    run.add_rejected(1, reason)
