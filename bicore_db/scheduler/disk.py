"""Make changes to files survive a power cut, and their errors ours."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bicore_db.errors import BicoreError, StorageError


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


@contextmanager
def trying_to(action: str) -> Iterator[None]:
    try:
        yield
    except BicoreError:
        raise
    except OSError as error:
        raise StorageError(f"cannot {action}: {error}") from error
