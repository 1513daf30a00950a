"""Gather more rows than fit in memory: shelve each checked batch, and have DuckDB number the IDs.

The codes are those that `ids.encode` gives: by the ID where IDs are dense integers, and else by
first appearance.
"""

import os
import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from bicore_db.errors import StorageError, TooLargeError
from bicore_db.io.collect import Collector
from bicore_db.io.ids import FEW_ROWS, as_column, dense_span, encode_dense
from bicore_db.io.table import BATCH_ROWS
from bicore_db.util import arrow, progress
from bicore_db.util.rows import SIDES, IdColumn
from bicore_db.util.scratch import GraphSize
from bicore_db.util.workers import available_threads

_A_THREAD = 2 * 10**8  # the memory that DuckDB needs to sort and join on disk
_numbering = threading.Lock()  # one process writes to a file, and one thread to its folder


def clear_spill_files(file: str) -> None:
    """Remove what DuckDB had spilled when a load was killed."""
    if _numbering.acquire(blocking=False):
        try:
            shutil.rmtree(_folder(file), ignore_errors=True)
        finally:
            _numbering.release()


def _folder(file: Any) -> str:
    return f"{os.path.realpath(file)}.bicore-scratch"


@dataclass
class Spiller(Collector):
    """It is a plain collector until its `scratch` has a budget."""

    def __post_init__(self) -> None:
        self._shelf, self._bytes = np.zeros(0, np.uint8), 0
        self._rows_held = self._batches = self._shelved = 0

    def _make_room(self) -> None:
        for part in self.parts["upper"][self._batches :]:
            self._rows_held, self._batches = self._rows_held + len(part), self._batches + 1
        if self._rows_held > FEW_ROWS:
            self.scratch.plan(GraphSize(self._rows_held, letters=self.text_bytes))
        if self.scratch.budget:
            for parts in self.parts.values():
                parts[self._shelved :] = map(self._shelve, parts[self._shelved :])
            self._shelved = self._batches

    def _shelve(self, part: Any) -> Any:
        """Many parts share a file, as each file takes a descriptor."""
        if part is None:
            return None
        if not isinstance(part, np.ndarray):
            text = as_column(part, True)
            ends = np.frombuffer(text.buffers()[1], np.int64)[text.offset :][: len(text) + 1]
            letters = np.frombuffer(text.buffers()[2], np.uint8)[ends[0] : ends[-1]]
            return arrow.texts(self._shelve(ends - ends[0]), self._shelve(letters))
        size = part.nbytes + -part.nbytes % 8
        if size > len(self._shelf):
            self._shelf = self.scratch.zeros(max(size, self._bytes // 8), np.uint8)
        copy, self._shelf = self._shelf[: part.nbytes].view(part.dtype), self._shelf[size:]
        copy[:] = part
        self._bytes += size
        return copy

    def _columns(self, count: int) -> list[IdColumn]:
        if not self.scratch.budget or count <= FEW_ROWS:
            return super()._columns(count)
        progress.report("Numbering vertices")
        sides = [self._numbered(self.parts.pop(side), count) for side in SIDES]
        self._shelf = np.zeros(0, np.uint8)
        parts = [part for _, ids in sides for part in ids]
        texts = [part for part in parts if not isinstance(part, np.ndarray)]
        letters = sum(part.nbytes - 8 * len(part) for part in texts)
        self.scratch.plan(GraphSize(count, sum(map(len, parts)), sum(map(len, texts)), letters))
        return [IdColumn(codes, self._gathered(ids)) for codes, ids in sides]

    def _gathered(self, parts: list[Any]) -> np.ndarray:
        if isinstance(parts[0], np.ndarray):
            return np.concatenate(parts, out=self.scratch.zeros(sum(map(len, parts)), np.int64))
        return np.concatenate(list(map(arrow.as_numpy, parts)))

    def _numbered(self, parts: list[Any], count: int) -> tuple[np.ndarray, list[Any]]:
        """The codes, and the distinct IDs in parts."""
        import pyarrow as pa

        codes, span = self.scratch.zeros(count, np.uint32), dense_span(parts, count)
        memory = max((self.scratch.budget or 0) // 2, _A_THREAD)
        if span and 16 * (span[1] - span[0]) < memory:
            return codes, [self.scratch.moved(encode_dense(parts, *span, codes).ids)]
        text, batches, done = not all(isinstance(p, np.ndarray) for p in parts), [], 0
        while parts:
            ids = parts.pop(0)
            if isinstance(ids, np.ndarray) and (text or ids.dtype != np.int64):
                ids = self._shelve(as_column(ids, True) if text else ids.astype(np.int64))
            at = self._shelve(np.arange(done, done := done + len(ids), dtype=np.uint32))
            batches.append(pa.table([arrow.column(at), as_column(ids, text)], ["place", "id"]))
        threads = available_threads() if self.threads else 1
        with _numberer(_folder(self.scratch.file), memory, threads) as connection:
            connection.register("given", arrow.TableStream.of(pa.concat_tables(batches)))
            connection.execute(
                f"CREATE TABLE ids AS SELECT id FROM given GROUP BY id "
                f"ORDER BY {'id' if span else 'min(place)'}"
            )
            done, query = 0, "SELECT ids.rowid FROM given JOIN ids USING (id) ORDER BY place"
            for part in _parts(connection, query):
                codes[done : (done := done + len(part))] = arrow.as_numpy(part)
            found = _parts(connection, "FROM ids")
            return codes, [self._shelve(part if text else arrow.as_numpy(part)) for part in found]


@contextmanager
def _numberer(folder: str, memory: int, threads: int) -> Iterator[Any]:
    """A DuckDB of its own, free of the user's settings."""
    import duckdb

    config: Any = {
        "memory_limit": f"{memory}B",
        "threads": min(memory // _A_THREAD, threads),
        "temp_directory": folder,
        "disabled_optimizers": "join_order,build_side_probe_side",  # it cannot count our rows
    }
    try:
        with _numbering, duckdb.connect(config=config) as root:
            yield root.cursor()  # which draws no progress bar
    except (duckdb.Error, RuntimeError, OSError) as error:
        if "interrupt" in str(error).lower():
            raise KeyboardInterrupt from None
        if "out of memory" in str(error).lower() and "offload" not in str(error):
            raise TooLargeError(
                f"the IDs are too many to number; raise memory=. {error}"
            ) from error
        raise StorageError(f"cannot number the IDs on disk in {folder}: {error}") from error


def _parts(connection: Any, query: str) -> Iterator[Any]:
    with connection.sql(query).to_arrow_reader(BATCH_ROWS) as reader:
        for batch in reader:
            yield batch.column(0)
