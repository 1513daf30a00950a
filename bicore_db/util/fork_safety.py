"""The database files that this process holds, and those that it has inherited by a fork.

DuckDB's lock is a POSIX lock. Closing any other descriptor of the file drops it, and a forked child
has the parent's open database without it.
"""

import os
import threading
import time
import weakref
from contextlib import suppress
from typing import Any

from bicore_db.errors import InputError, StorageError

Identity = tuple[int, int]  # a device and an inode

open_files: weakref.WeakKeyDictionary[Any, str] = weakref.WeakKeyDictionary()  # by their holders
_at_fork: dict[Identity, tuple[int, os.stat_result, int]] = {}  # a descriptor, its state, the time
_forking = threading.local()


def file_identity(path: Any) -> Identity | None:
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


def is_open_database(path: Any) -> bool:
    """Whether it is an open graph's database or log, under any name."""
    ours = {file_identity(file + end) for file in list(open_files.values()) for end in ("", ".wal")}
    return file_identity(path) in ours - {None}


def check_source(path: Any) -> None:
    if is_open_database(path):
        raise InputError(
            f"{path} belongs to a database that is open, and is no file of edges; "
            'to read a table of it, pass graph.sql("FROM …") or --query'
        )


def is_inherited(path: Any) -> bool:
    found = file_identity(path) if _at_fork and path else None
    return found in _at_fork and file_identity(_at_fork[found][0]) == found


def check_unchanged(path: str) -> None:
    """An inherited database does not see what its owner has written since, and might misread it."""
    forked = _at_fork[file_identity(path) or (0, 0)][2]
    for file in (path, path + ".wal"):
        with suppress(FileNotFoundError):
            now = os.stat(file)
            then = _at_fork.get((now.st_dev, now.st_ino))
            if _state(now) != _state(then[1]) if then else now.st_mtime_ns > forked - 10**8:
                raise fork_error(path, "has changed since")


def fork_error(path: Any, why: str = "only the parent may write to it") -> StorageError:
    return StorageError(
        f"{path} was open when this process was forked, and {why}. Close it before the fork, "
        "or start workers by 'spawn'; a Spool takes changes from any process"
    )


def _state(status: os.stat_result) -> tuple[int, int]:
    return status.st_mtime_ns, status.st_size


def _before_fork() -> None:
    """In the parent, which may write again before the child first runs."""
    _forking.found, now = {}, time.time_ns()
    with suppress(OSError):
        for descriptor in map(int, os.listdir("/dev/fd")):
            with suppress(OSError):
                status = os.fstat(descriptor)
                _forking.found[status.st_dev, status.st_ino] = descriptor, status, now


def _in_child() -> None:
    _at_fork.update(_forking.found | _at_fork)
    for holder in list(open_files):
        holder.disown()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
