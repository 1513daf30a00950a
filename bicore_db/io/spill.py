"""Gather more rows than fit in memory: move each batch to disk, and have DuckDB number the IDs.

The codes are the same as in memory: in the IDs' order where those are dense integers, and else in
the order of their first rows.
"""

from __future__ import annotations

import os
import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from bicore_db.errors import StorageError, TooLargeError, raise_if_interrupt
from bicore_db.io.row_store import (
    FEW_ROWS,
    Part,
    RowStore,
    RunTasks,
    are_integers,
    as_arrow,
    dense_range,
    number_dense,
    text_buffers,
)
from bicore_db.io.table import BATCH_ROWS
from bicore_db.util import arrow, progress
from bicore_db.util.locks import acquired
from bicore_db.util.rows import SIDES, IdColumn
from bicore_db.util.scratch import GraphSize, Scratch
from bicore_db.util.workers import available_threads

if TYPE_CHECKING:
    import duckdb
    import pyarrow as pa

_BYTES_PER_THREAD = 2 * 10**8  # DuckDB needs this much memory to sort and join on disk.
# Only one process writes to a database, and this lets only one of its threads use the folder.
_folder_lock = threading.Lock()


def clear_spill_files(file: str) -> None:
    """Remove what DuckDB had spilled beside a database when a load was killed."""
    with acquired(_folder_lock, 0) as is_held:
        if is_held:
            shutil.rmtree(_spill_folder(file), ignore_errors=True)


def _spill_folder(file: str) -> str:
    return f"{os.path.realpath(file)}.bicore-scratch"


class SpillingStore(RowStore):
    """A store that keeps its rows in memory until its scratch has a budget, and then on disk."""

    def __init__(self, scratch: Scratch, threads: bool) -> None:
        super().__init__(scratch)
        self._threads = threads
        self._free_space = np.zeros(0, np.uint8)  # the unused end of the newest file
        self._spilled_bytes = 0
        self._spilled_batches = 0

    def make_room(self) -> None:
        if self.row_count > FEW_ROWS:
            self.scratch.plan(GraphSize(self.row_count, letters=self.text_bytes))
        if self.scratch.budget:
            for parts in self.parts.values():
                parts[self._spilled_batches :] = map(self._spill, parts[self._spilled_batches :])
            self._spilled_batches = len(self.parts["upper"])

    def _spill(self, part: Part) -> Part:
        """Return a copy in a mapped file. Many parts share a file, as each takes a descriptor."""
        if part is None:
            return None
        if not isinstance(part, np.ndarray):
            offsets, data = text_buffers(as_arrow(part, as_text=True))
            return arrow.text_column_from_buffers(self._spill(offsets), self._spill(data))
        size = part.nbytes + -part.nbytes % 8  # The next part stays aligned.
        if size > len(self._free_space):
            self._free_space = self.scratch.zeros(max(size, self._spilled_bytes // 8), np.uint8)
        copy = self._free_space[: part.nbytes].view(part.dtype)
        copy[:] = part
        self._free_space = self._free_space[size:]
        self._spilled_bytes += size
        return copy

    def number_ids(self, run: RunTasks) -> list[IdColumn]:
        if not self.scratch.budget or self.row_count <= FEW_ROWS:
            return super().number_ids(run)
        progress.report("Numbering vertices")
        sides = [self._number_side(self.parts.pop(side)) for side in SIDES]
        self._free_space = np.zeros(0, np.uint8)
        parts = [part for _, ids in sides for part in ids]
        texts = [part for part in parts if not isinstance(part, np.ndarray)]
        text_bytes = sum(part.nbytes - 8 * len(part) for part in texts)  # without their offsets
        size = GraphSize(self.row_count, sum(map(len, parts)), sum(map(len, texts)), text_bytes)
        self.scratch.plan(size)
        return [IdColumn(codes, self._join_ids(ids)) for codes, ids in sides]

    def _join_ids(self, parts: list[Part]) -> np.ndarray:
        if are_integers(parts):
            return np.concatenate(parts, out=self.scratch.zeros(sum(map(len, parts)), np.int64))
        return np.concatenate(list(map(arrow.as_numpy, parts)))

    def _number_side(self, parts: list[Part]) -> tuple[np.ndarray, list[Part]]:
        """Return each row's code, and the distinct IDs in parts."""
        codes = self.scratch.zeros(self.row_count, np.uint32)
        memory = max((self.scratch.budget or 0) // 2, _BYTES_PER_THREAD)
        id_range = dense_range(parts, self.row_count)
        if id_range and 16 * (id_range[1] - id_range[0]) < memory:
            return codes, [self.scratch.spill(number_dense(parts, id_range, codes).ids)]
        as_text = not are_integers(parts)
        rows = self._positions_and_ids(parts, as_text)
        threads = available_threads() if self._threads else 1
        with _private_duckdb(_spill_folder(self.scratch.file or ""), memory, threads) as connection:
            connection.register("source_rows", arrow.TableStream.from_table(rows))
            order = "id" if id_range else "min(position)"
            connection.execute(
                f"CREATE TABLE ids AS SELECT id FROM source_rows GROUP BY id ORDER BY {order}"
            )
            query = "SELECT ids.rowid FROM source_rows JOIN ids USING (id) ORDER BY position"
            start = 0
            for part in _result_parts(connection, query):
                codes[start : start + len(part)] = arrow.as_numpy(part)
                start += len(part)
            ids = _result_parts(connection, "FROM ids")
            return codes, [self._spill(part if as_text else arrow.as_numpy(part)) for part in ids]

    def _positions_and_ids(self, parts: list[Part], as_text: bool) -> pa.Table:
        """Return a table on disk of each row's position and ID. It empties `parts`."""
        import pyarrow as pa

        tables, start = [], 0
        while parts:
            ids = parts.pop(0)
            if isinstance(ids, np.ndarray) and (as_text or ids.dtype != np.int64):
                ids = self._spill(as_arrow(ids, as_text) if as_text else ids.astype(np.int64))
            positions = self._spill(np.arange(start, start + len(ids), dtype=np.uint32))
            start += len(ids)
            columns = [arrow.column(positions), as_arrow(ids, as_text)]
            tables.append(pa.table(columns, ["position", "id"]))
        return pa.concat_tables(tables)


@contextmanager
def _private_duckdb(folder: str, memory: int, threads: int) -> Iterator[duckdb.DuckDBPyConnection]:
    """Yield a connection to a new DuckDB, which the user's settings do not affect."""
    import duckdb

    config: dict[str, str | bool | int | float | list[str]] = {
        "memory_limit": f"{memory}B",
        "threads": min(memory // _BYTES_PER_THREAD, threads),
        "temp_directory": folder,
        # DuckDB cannot count the rows of an Arrow stream, so it would choose the wrong join side.
        "disabled_optimizers": "join_order,build_side_probe_side",
    }
    try:
        with _folder_lock, duckdb.connect(config=config) as connection:
            yield connection.cursor()  # A cursor draws no progress bar.
    except (duckdb.Error, RuntimeError, OSError) as error:
        raise_if_interrupt(error)
        if "out of memory" in str(error).lower() and "offload" not in str(error):
            raise TooLargeError(
                "the IDs are too many to number", remedy=f"raise memory=. {error}"
            ) from error
        raise StorageError(f"cannot number the IDs on disk in {folder}: {error}") from error


def _result_parts(connection: duckdb.DuckDBPyConnection, query: str) -> Iterator[pa.Array]:
    """Yield the one column of a query's result in parts."""
    with connection.sql(query).to_arrow_reader(BATCH_ROWS) as reader:
        for batch in reader:
            yield batch.column(0)
