"""Where a build keeps its arrays: all in memory, or within a budget and the rest on disk.

On disk, arrays by edge are mapped files beside the database. They have no names, so even a kill
leaves none behind. Arrays by vertex stay in memory, as they are written at random. What memory they
leave *spare* holds a *window* of a file while that is written at random, in a pass over all edges.
"""

import errno
import logging
import mmap
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bicore_db.errors import StorageError, TooLargeError
from bicore_db.util import memory, workers
from bicore_db.util.disk import storage_errors

log = logging.getLogger("bicore_db")

_A_VERTEX = 40  # bytes in memory at the peak, when both the old lists and the sorted ones exist
_LEAST_SPARE = _LEAST_POOL = 10**8
_POOL_SHARE = 8  # the graph's DuckDB gets one part in so many


class GraphSize(NamedTuple):
    rows: int
    vertices: int = 0  # 0 while the rows are still coming
    texts: int = 0  # how many IDs are text
    letters: int = 0  # and their bytes

    def in_memory(self) -> int:
        """A text is an object, two pointers to it, and for a time two more copies."""
        return _A_VERTEX * self.vertices + 88 * self.texts + 3 * self.letters

    def on_disk(self) -> int:
        """The files at their most, and the new tables."""
        return 80 * self.rows + 32 * self.vertices + 3 * self.letters


class Scratch:
    """Without a `budget`, it takes one only if it has a `file` and the work would be refused."""

    def __init__(
        self, file: str | None = None, budget: int | None = None, limit: float = float("inf")
    ) -> None:
        self.file, self.budget, self._limit = file, budget, limit  # the limit is DuckDB's
        self.spare, self.size = sys.maxsize, GraphSize(0)
        self._free = memory.available() if file else 0

    @cached_property
    def folder(self) -> str:
        return os.path.dirname(os.path.realpath(self.file or ""))

    @cached_property
    def _free_disk(self) -> int:
        with storage_errors(f"find the free space in {self.folder}"):
            return shutil.disk_usage(self.folder)[2]

    @property
    def pool(self) -> int:
        """What DuckDB may hold of the tables, and one statement of their rows."""
        return max(self.budget // _POOL_SHARE, _LEAST_POOL) if self.budget else sys.maxsize

    def plan(self, size: GraphSize) -> None:
        """Turn to the disk if need be, and refuse what would not fit even so."""
        self.size = size
        work = f"indexing {size.rows:,} edges{'' if size.vertices else ' or more'}"
        if not self.budget:
            try:
                return memory.check_load(size.rows, size.vertices, self._limit, size.letters)
            except TooLargeError:
                if not self.file or not memory.may_map():
                    raise
            self.budget = int(min(self._free * 3 // 4, self._limit))
            log.warning(
                "%s does not fit in memory, so it keeps to %s and puts the rest in %s; "
                "memory= sets how much",
                *(work, memory.format_size(self.budget), self.folder),
            )
        if size.on_disk() > self._free_disk:
            raise StorageError(
                f"{work} needs about {memory.format_size(size.on_disk())} of disk, and {self.folder} has "
                f"{memory.format_size(self._free_disk)} free; make room, or put the database elsewhere"
            )
        held = size.in_memory() + _LEAST_SPARE
        least = held + max(held // (_POOL_SHARE - 1) + 1, _LEAST_POOL)
        if size.vertices and least > min(self.budget, self._free):
            has = "is allowed" if least > self.budget else "has free"
            raise TooLargeError(
                f"{work} keeps their {size.vertices:,} vertices in memory, and {has} only "
                f"{memory.format_size(self.budget if least > self.budget else self._free)}; the least "
                f'that would do is memory="{-(-least // 10**6)}MB", or else filter the edges'
            )
        left = min(self.budget, self._free) - self.pool - size.in_memory()
        self.spare = max(min(left, self.budget // 4), _LEAST_SPARE)

    def zeros(self, count: int, dtype: Any) -> np.ndarray:
        """An array that is written in order, or by windows."""
        size = int(count) * np.dtype(dtype).itemsize
        if not self.budget or not size or np.dtype(dtype).hasobject:
            return np.zeros(count, dtype)
        with (
            storage_errors(f"put {memory.format_size(size)} of scratch in {self.folder}"),
            tempfile.TemporaryFile(dir=self.folder) as file,
        ):
            _reserve(file, size)
            try:
                return np.frombuffer(mmap.mmap(file.fileno(), size), dtype)
            except OSError as error:
                if error.errno == errno.ENOMEM:
                    raise MemoryError("Mapped files count against `ulimit -v`; lift it") from error
                raise

    def empty(self, count: int, dtype: Any, room: int = 0) -> np.ndarray:
        """As `zeros`. Only in memory, where it is free until used, it has `room` for more."""
        return self.zeros(count, dtype) if self.budget else np.empty(max(count, room), dtype)

    def moved(self, array: np.ndarray) -> np.ndarray:
        if not self.budget or array.dtype.hasobject:
            return array
        copy = self.zeros(len(array), array.dtype)
        copy[:] = array
        return copy

    def windows(self, count: int, width: int, threads: int = 1) -> list[slice]:
        """Parts of `count` items of `width` bytes, for so many threads to hold one each."""
        return workers.slices(count, min(count, self.spare // width) // threads + 1)

    @contextmanager
    def window(self, part: slice, *arrays: np.ndarray) -> Iterator[Sequence[np.ndarray]]:
        """That part of each new array, to write at random."""
        views = [array[part] for array in arrays]
        held = [np.zeros(len(view), view.dtype) for view in views] if self.budget else views
        yield held
        while self.budget and views:
            views.pop()[:] = held.pop()


def _reserve(file: Any, size: int) -> None:
    """Take the blocks now: to write to a mapped hole on a full disk kills the process."""
    if hasattr(os, "posix_fallocate"):
        return os.posix_fallocate(file.fileno(), 0, size)
    for part in workers.slices(size, 1 << 20):
        file.write(bytes(part.stop - part.start))
    file.flush()


IN_MEMORY = Scratch()
