"""Change files and folders in ways that survive a power cut."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from bicore_db.errors import StorageError, translate_errors


def flush(path: Path) -> None:
    """Force a file's content, or a folder's entries, to disk. Windows cannot flush a folder."""
    if os.name == "nt" and path.is_dir():
        return
    descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def replacing(
    target: Path,
    draft: Path | None = None,
    rename: Callable[[Path, Path], object] = Path.replace,
) -> Iterator[Path]:
    """Yield the path of a draft, which becomes `target` in one step if the block ends well.

    The block creates the draft, as a file or a folder. By default it has a random hidden name with
    the target's suffix. Its content reaches the disk before the rename, and the rename right after.
    If anything fails, the draft is removed and the target stays as it was.
    """
    draft = draft or target.with_name(f".{os.urandom(8).hex()}{target.suffix}")
    try:
        yield draft
        flush(draft)
        rename(draft, target)
        flush(target.parent)
    finally:
        if draft.is_dir():
            shutil.rmtree(draft, ignore_errors=True)
        else:
            draft.unlink(missing_ok=True)


def make_folder(path: Path) -> None:
    """Create a folder and its missing parents, and flush each new entry."""
    if not path.is_dir():
        make_folder(path.parent)
        path.mkdir(exist_ok=True)
        flush(path.parent)


def list_folder(folder: Path) -> list[str]:
    """Return the names in a folder, or none if it does not exist."""
    try:
        return os.listdir(folder)
    except FileNotFoundError:
        return []


def storage_errors(action: str) -> AbstractContextManager[None]:
    """Within the block, turn an OSError into a StorageError that says "cannot <action>"."""
    return translate_errors(OSError, lambda error: StorageError(f"cannot {action}: {error}"))
