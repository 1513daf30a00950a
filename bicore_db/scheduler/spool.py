"""A folder in which any process leaves changes, with no lock and no DuckDB."""

import json
import os
import re
import secrets
import threading
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bicore_db import io
from bicore_db.errors import ArgumentError, InputError
from bicore_db.io import FEW_ROWS, name_order
from bicore_db.util import disk
from bicore_db.util.rows import OPS, Rows

_SENT = re.compile(r"\d{20}-[0-9a-f]{12}\.jsonl")
CLAIMED, REJECTED, REASON = ".claimed", "rejected", ".reason"
_NO_CHANGES = (".tmp", ".part", ".partial", ".filepart", ".crdownload", "~", REASON)


class Spool:
    """A folder of changes that wait for the task `drain`. It is created if it is missing.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     print(Spool(folder).send([("add", "ann", 7, 2.5)]).read_text(), end="")
    {"op": "add", "upper": "ann", "lower": 7, "weight": 2.5}
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().absolute()
        with disk.storage_errors(f"create the spool {self.path}"):
            disk.make_folder(self.path)

    def __repr__(self) -> str:
        return f"Spool({str(self.path)!r})"

    def send(self, changes: Any) -> Path | None:
        """Write what `Graph.apply` takes as one file, and give its path, or None if it is empty.

        The file is on the disk when this returns, and is applied whole, after every file that this
        process sent before. One bad change raises, and nothing is sent.
        """
        text = "".join(line for rows in _checked(changes) for line in _lines(rows))
        if not text:
            return None
        token = secrets.token_hex(6)
        partial = self.path / f".{token}.tmp"
        with disk.storage_errors(f"write to the spool {self.path}"):
            try:
                partial.write_bytes(text.encode())
                disk.flush(partial)
                sent = partial.rename(self.path / f"{_Clock.tick():020}-{token}.jsonl")
            finally:
                partial.unlink(missing_ok=True)
            disk.flush(self.path)
        return sent


class _Clock:
    """Nanoseconds that rise, even if the system's clock is coarse or is set back."""

    last = 0
    lock = threading.Lock()

    @classmethod
    def tick(cls) -> int:
        with cls.lock:
            cls.last = now = max(time.time_ns(), cls.last + 1)
        return now


if hasattr(os, "register_at_fork"):  # another thread may have held it
    os.register_at_fork(after_in_child=lambda: setattr(_Clock, "lock", threading.Lock()))


def _checked(changes: Any) -> Iterator[Rows]:
    """Plain rows go through the reader a few at a time, which it does without importing Arrow."""
    if not isinstance(changes, list | Iterator) or hasattr(changes, "keys"):
        yield io.read(changes, changes=True)
        return
    changes = list(changes)
    for first in range(0, len(changes), FEW_ROWS):
        try:
            yield io.read(changes[first : first + FEW_ROWS], changes=True)
        except InputError as error:
            raise renumbered(error, "row", first) from None


def renumbered(error: InputError, unit: str, before: int) -> InputError:
    """An error in a piece of a source, with its row or line counted from the source's start."""
    text = re.sub(rf"\b{unit} (\d+)", lambda n: f"{unit} {int(n[1]) + before}", str(error), count=1)
    return InputError(text)


def _lines(rows: Rows) -> Iterator[str]:
    count = len(rows.weight)
    ops = [0] * count if rows.op is None else rows.op.tolist()
    times = ["NaT"] * count if rows.time is None else np.datetime_as_string(rows.time).tolist()
    uppers, lowers = (column.ids[column.codes].tolist() for column in rows[:2])
    for op, u, v, w, at in zip(ops, uppers, lowers, rows.weight.tolist(), times, strict=True):
        change = {"op": OPS[op], "upper": u, "lower": v, "weight": w}
        yield json.dumps(change if at == "NaT" else change | {"time": at}) + "\n"


def is_sent(path: Path) -> bool:
    """Whether `send` wrote the file, which is then known to be whole."""
    return bool(_SENT.fullmatch(path.name))


def check_outside(spools: Iterable[Path], files: dict[Path, str]) -> None:
    """A drain would move or delete a file in its spool. `files` says what each file is."""
    folders = set(map(os.path.realpath, spools))
    for file, what in files.items():
        for folder in (os.path.realpath(file.parent), os.path.dirname(os.path.realpath(file))):
            if folder in folders:
                raise ArgumentError(
                    f"the spool {folder} holds {what}, {file.name}, which a drain would take for "
                    "changes; give the spool a folder of its own"
                )


def files_in(folder: Path) -> list[Path]:
    """A folder's files of changes by name, with `part-9` before `part-10`."""
    names = [n for n in disk.list_folder(folder) if n[0] != "." and not n.endswith(_NO_CHANGES)]
    paths = (folder / name for name in name_order(names))
    return [p for p in paths if is_sent(p) or p.is_file() or p.is_symlink()]


def claims_in(folder: Path) -> list[Path]:
    return [
        folder / CLAIMED / name for name in disk.list_folder(folder / CLAIMED) if name[0] != "."
    ]


def claimed_files(folder: Path) -> list[Path]:
    return [path for claim in claims_in(folder) for path in files_in(claim)]
