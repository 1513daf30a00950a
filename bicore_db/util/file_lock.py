"""Keep DuckDB's lock on a database file, whatever else this process does with that file.

DuckDB takes a POSIX lock, which belongs to the process. Closing any descriptor of the file drops
it, as `shutil.copy` does, and another process could then write beside ours. Linux also has *open
file description* locks, which last until their own descriptor is closed, and which exclude POSIX
locks. We put one on DuckDB's descriptor, so that it ends exactly when DuckDB closes the file.
"""

import os
import struct
import sys
from contextlib import suppress
from pathlib import Path

if sys.platform != "win32":
    import fcntl

Identity = tuple[int, int]  # a file's device and inode
_Path = str | os.PathLike[str]

_FLOCK = struct.Struct("hhqqi4x")  # C's `struct flock`: type, whence, start, length and process
_TAIL = 2**62  # Our lock runs from this byte on, far past the file's end. DuckDB's covers all.


def file_identity(path: _Path | int) -> Identity | None:
    """Return what identifies the file at a path or a descriptor, or None if there is no file."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


def log_of(database: _Path) -> Path:
    """Return the path of a write-ahead log. DuckDB puts its suffix before the first `?`."""
    head, mark, tail = os.fspath(database).partition("?")
    return Path(f"{head}.wal{mark}{tail}")


def open_descriptors() -> dict[int, os.stat_result]:
    """Return this process's open files, or none on a system that does not list them."""
    found = {}
    with suppress(OSError):
        for descriptor in map(int, os.listdir("/dev/fd")):
            with suppress(OSError):
                found[descriptor] = os.fstat(descriptor)
    return found


def descriptors_of(path: _Path) -> dict[int, bool]:
    """Return this process's descriptors of a file, and whether each can write."""
    identity, found = file_identity(path), {}
    for descriptor, status in open_descriptors().items():
        if (status.st_dev, status.st_ino) == identity:
            with suppress(OSError):  # Another thread may have closed it.
                mode = fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE
                found[descriptor] = mode != os.O_RDONLY
    return found


def secure(path: _Path) -> None:
    """Make the lock last on a database that this process has open. Only Linux can."""
    if sys.platform != "linux":
        return
    descriptors = descriptors_of(path)
    writes = any(descriptors.values())
    unlock, lock = (
        _FLOCK.pack(kind, os.SEEK_SET, _TAIL, 0, 0)
        for kind in (fcntl.F_UNLCK, fcntl.F_WRLCK if writes else fcntl.F_RDLCK)
    )
    for descriptor in descriptors:
        with suppress(OSError):  # Not every descriptor, or every file system, can take it.
            # The two kinds of lock conflict even within a process, so DuckDB's gives up the tail.
            fcntl.fcntl(descriptor, fcntl.F_SETLK, unlock)
            fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, lock)


def leave_to_parent() -> None:
    """In a forked child, reopen each secured file, or its lock would last as long as the child."""
    if sys.platform == "linux":
        for descriptor in open_descriptors():
            with suppress(OSError):
                if f" {_TAIL} EOF" in Path(f"/proc/self/fdinfo/{descriptor}").read_text():
                    with open(f"/proc/self/fd/{descriptor}", "rb") as reopened:
                        os.dup2(reopened.fileno(), descriptor, inheritable=False)
