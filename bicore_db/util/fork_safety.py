"""Track the database files that this process has open, and those that it inherited by a fork.

A forked child has the parent's open database but not its lock, so it may only read, and only while
the file is unchanged.
"""

import os
import threading
import time
import weakref
from contextlib import suppress
from typing import NamedTuple, Protocol

from bicore_db.errors import InputError, Message, Option, StorageError
from bicore_db.util import file_lock
from bicore_db.util.file_lock import Identity, file_identity, log_of

_Path = str | os.PathLike[str]

# File times come from a coarse clock, so a write after the fork may seem to be a little before it.
_CLOCK_SLACK_NS = 10**8


class _Holder(Protocol):
    def disown(self) -> None:
        """Give up an inherited database without writing to it."""


class _FileAtFork(NamedTuple):
    descriptor: int
    status: os.stat_result
    fork_time_ns: int


open_files: weakref.WeakKeyDictionary[_Holder, str] = weakref.WeakKeyDictionary()
_inherited: dict[Identity, _FileAtFork] = {}
_forking = threading.local()  # Its `files` carry the parent's open files over to the child.


def is_open_database(path: _Path) -> bool:
    """Return whether `path` is an open graph's database or write-ahead log, under any name."""
    databases = list(open_files.values())
    identities = {file_identity(file) for each in databases for file in (each, log_of(each))}
    return file_identity(path) in identities - {None}


def check_source(path: _Path) -> None:
    if is_open_database(path):
        raise InputError(
            f"{path} belongs to a database that is open, and is no file of edges",
            remedy=Message('to read a table, pass graph.sql("FROM …") or {}', Option("query")),
        )


def is_inherited(path: _Path | None) -> bool:
    """Return whether the file was open when this process was forked, and is still open."""
    identity = file_identity(path) if _inherited and path else None
    return identity in _inherited and file_identity(_inherited[identity].descriptor) == identity


def check_unchanged(path: str) -> None:
    """Raise if an inherited database was written since the fork, as a child might misread it."""
    fork_time_ns = _inherited[file_identity(path) or (0, 0)].fork_time_ns
    for file in (path, log_of(path)):
        with suppress(FileNotFoundError):
            now = os.stat(file)
            if at_fork := _inherited.get((now.st_dev, now.st_ino)):
                then = at_fork.status
                changed = (now.st_mtime_ns, now.st_size) != (then.st_mtime_ns, then.st_size)
            else:
                changed = now.st_mtime_ns > fork_time_ns - _CLOCK_SLACK_NS
            if changed:
                raise fork_error(path, "has changed since")


def fork_error(path: _Path | None, why: str = "only the parent may write to it") -> StorageError:
    return StorageError(
        f"{path} was open when this process was forked, and {why}",
        remedy="close it before the fork, or start workers by 'spawn'; "
        "a Spool takes changes from any process",
    )


def _before_fork() -> None:
    """Note the open files in the parent, which may write again before the child first runs."""
    now = time.time_ns()
    _forking.files = {
        (status.st_dev, status.st_ino): _FileAtFork(descriptor, status, now)
        for descriptor, status in file_lock.open_descriptors().items()
    }


def _after_fork_in_child() -> None:
    # A file that was inherited through several forks keeps its state at the first of them.
    _inherited.update(_forking.files | _inherited)
    for holder in list(open_files):
        holder.disown()
    file_lock.leave_to_parent()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_after_fork_in_child)
