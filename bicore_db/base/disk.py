"""Make changes to files survive a power cut, and their errors ours."""

import os
from contextlib import AbstractContextManager
from pathlib import Path

from bicore_db.errors import StorageError, reworded


def flush(path: Path) -> None:
    """Put a file's content, or a folder's names, on the disk. Windows does this for no folder."""
    if os.name == "nt" and path.is_dir():
        return
    descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def make_folder(path: Path) -> None:
    if not path.is_dir():
        make_folder(path.parent)
        path.mkdir(exist_ok=True)
        flush(path.parent)


def names_in(folder: Path) -> list[str]:
    try:
        return os.listdir(folder)
    except FileNotFoundError:
        return []


def trying_to(action: str) -> AbstractContextManager[None]:
    return reworded(OSError, lambda error: StorageError(f"cannot {action}: {error}"))
