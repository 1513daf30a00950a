"""A spool is a folder in which any process leaves changes, with no lock and no DuckDB.

This module has the producer's side and the folder's layout. `spool_drain` applies the files.
"""

import json
import os
import re
import secrets
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Unpack, cast

import numpy as np

from bicore_db import io
from bicore_db.errors import ArgumentError, InputError, Message, Option
from bicore_db.types import ChangeOptions, PathLike, Source
from bicore_db.util import disk
from bicore_db.util.rows import INSERT, OPS, REMOVE, Rows

CLAIMED = ".claimed"  # the subfolder for files that are being applied
REJECTED = "rejected"  # the subfolder for bad files
REASON_SUFFIX = ".reason"  # of the file that says why its neighbour was rejected

_SENT_NAME = re.compile(r"\d{20}-[0-9a-f]{12}\.jsonl")
_IGNORED_SUFFIXES = (".tmp", ".part", ".partial", ".filepart", ".crdownload", "~", REASON_SUFFIX)
_last_tick = 0


class Spool:
    """A folder of changes that wait for the task `bicore_db.scheduler.drain`.

    Any number of threads and processes can send to one spool, even while another process holds the
    database. A spool feeds one graph, and needs a folder of its own.

    Parameters
    ----------
    path : path
        The folder. It is created if it is missing.

    Attributes
    ----------
    path : pathlib.Path
        The folder's absolute path.

    Raises
    ------
    OSError
        If the folder cannot be created.

    Examples
    --------
    >>> import tempfile
    >>> import bicore_db
    >>> from bicore_db import scheduler
    >>> with tempfile.TemporaryDirectory() as folder, bicore_db.connect() as graph:
    ...     spool = bicore_db.Spool(folder)
    ...     _ = spool.send([("insert", "ann", "jam", 5), ("insert", "bo", "jam", 4)])
    ...     scheduler.drain(graph, spool.path)["inserted"]
    2
    """

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).expanduser().absolute()
        with disk.storage_errors(f"create the spool {self.path}"):
            disk.make_folder(self.path)

    def __repr__(self) -> str:
        return f"Spool({str(self.path)!r})"

    def send(self, changes: Source, **reading: Unpack[ChangeOptions]) -> Path | None:
        """Check some changes, and write them to the spool as one JSON Lines file.

        The file is on the disk when this returns. It will be applied whole, after every file that
        this process sent before. Sending a list of tuples imports no DuckDB, Arrow or numba.

        Parameters
        ----------
        changes : iterable of tuples, or any source with an `op` column
            The changes, as for `Graph.apply`.
        **reading
            `op`, and the columns and the form of the source, as for `Graph.apply`. There is no
            `min_weight`, since a sender cannot know an edge's sum.

        Returns
        -------
        pathlib.Path or None
            The new file, or None if there were no changes.

        Raises
        ------
        ValueError
            If any row is not a change. Nothing is sent then.
        OSError
            If the file cannot be written.

        Examples
        --------
        >>> import tempfile
        >>> import bicore_db
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     file = bicore_db.Spool(folder).send([("add", "ann", 7, 2.5)])
        ...     print(file.read_text(), end="")
        {"op": "add", "upper": "ann", "lower": 7, "weight": 2.5}
        """
        options = io.Options.of(reading)
        if options.min_weight is not None:
            raise ArgumentError(
                Message("send takes no {}", Option("min_weight")), remedy="expire does"
            )
        text = "".join(line for rows in _read(changes, options) for line in _json_lines(rows))
        if not text:
            return None
        token = secrets.token_hex(6)
        draft = self.path / f".{token}.tmp"
        with disk.storage_errors(f"write to the spool {self.path}"):
            try:
                draft.write_bytes(text.encode())
                disk.flush(draft)
                # The clock is read only now, or a slow write would give a late file an early name.
                sent = draft.rename(self.path / f"{_tick():020}-{token}.jsonl")
            finally:
                draft.unlink(missing_ok=True)
            disk.flush(self.path)
        return sent


def _tick() -> int:
    """Return nanoseconds that rise, even if the system's clock is coarse or is set back."""
    global _last_tick
    tick = _last_tick = max(time.time_ns(), _last_tick + 1)
    return tick


def _read(changes: Source, options: io.Options) -> Iterator[Rows]:
    """Yield the checked rows. Plain rows are read a few at a time, which needs no Arrow."""
    is_plain = isinstance(changes, list | Iterator) and not hasattr(changes, "keys")
    if not is_plain or options != io.Options():
        yield io.read(changes, options, changes=True)
        return
    rows = list(cast(Iterable[object], changes))
    for first in range(0, len(rows), io.FEW_ROWS):
        try:
            yield io.read(rows[first : first + io.FEW_ROWS], changes=True)
        except InputError as error:
            place = error.place
            if place and place.unit == "row":  # The reader counted from the start of the slice.
                raise error.at(place._replace(number=first + place.number)) from None
            raise


def explicit_ops(rows: Rows) -> np.ndarray:
    """Return ops that mean the same without the columns' names: a quantity set to 0 is removed."""
    ops = np.full(len(rows.weight), INSERT, np.int8) if rows.op is None else rows.op
    return np.where((ops == INSERT) & (rows.weight == 0), REMOVE, ops) if rows.is_quantity else ops


def _json_lines(rows: Rows) -> Iterator[str]:
    count = len(rows.weight)
    ops = explicit_ops(rows).tolist()
    times = ["NaT"] * count if rows.time is None else np.datetime_as_string(rows.time).tolist()
    uppers = rows.upper.ids[rows.upper.codes].tolist()
    lowers = rows.lower.ids[rows.lower.codes].tolist()
    weights = rows.weight.tolist()
    for op, upper, lower, weight, when in zip(ops, uppers, lowers, weights, times, strict=True):
        change = {"op": OPS[op], "upper": upper, "lower": lower, "weight": weight}
        if when != "NaT":
            change["time"] = when
        yield json.dumps(change) + "\n"


def is_sent(path: Path) -> bool:
    """Return whether `Spool.send` wrote the file, which is then known to be complete."""
    return bool(_SENT_NAME.fullmatch(path.name))


def check_outside(spools: Iterable[Path], files: dict[Path, str]) -> None:
    """Raise if a file lies in a spool, where a drain would move or delete it.

    `files` maps each path to what it is, such as "the database".
    """
    folders = {os.path.realpath(spool) for spool in spools}
    for file, description in files.items():
        # If the file is a link, then neither it nor its target may lie in a spool.
        for folder in (os.path.realpath(file.parent), os.path.dirname(os.path.realpath(file))):
            if folder in folders:
                raise ArgumentError(
                    f"the spool {folder} holds {description}, {file.name}, "
                    "which a drain would take for changes",
                    remedy="give the spool a folder of its own",
                )


def files_in(folder: Path) -> list[Path]:
    """Return a folder's files of changes in order of name, with `part-9` before `part-10`."""
    names = [
        name
        for name in disk.list_folder(folder)
        if not name.startswith(".") and not name.endswith(_IGNORED_SUFFIXES)
    ]
    paths = (folder / name for name in io.name_order(names))
    return [path for path in paths if is_sent(path) or path.is_file() or path.is_symlink()]


def claims_in(spool: Path) -> list[Path]:
    """Return a spool's claims. A claim is a folder with the files of one transaction."""
    folder = spool / CLAIMED
    return [folder / name for name in disk.list_folder(folder) if not name.startswith(".")]


def claimed_files(spool: Path) -> list[Path]:
    return [path for claim in claims_in(spool) for path in files_in(claim)]
