"""Allocate the arrays of a build: all in memory, or within a memory budget and the rest on disk.

Under a budget, the arrays with an item for each edge are mapped files beside the database. These
have no names, so even a killed process leaves none behind. Arrays with an item for each vertex stay
in memory, because they are written in random order. The memory that they leave is called *spare*.

A file that must be written in random order is filled one *window* at a time. A window is a part of
the file that fits the spare memory, and each takes one pass over all the edges.
"""

import logging
import math
import mmap
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bicore_db.errors import Message, Option, StorageError, TooLargeError
from bicore_db.util import memory, workers
from bicore_db.util.disk import storage_errors
from bicore_db.util.memory import format_size

if TYPE_CHECKING:
    from numpy.typing import DTypeLike

log = logging.getLogger("bicore_db")

_BYTES_PER_VERTEX = 40  # at the peak, when both the unsorted lists and the sorted ones exist
_BYTES_PER_TEXT_ID = 88  # a str object and two pointers to it
_MIN_SPARE = 10**8
_MIN_POOL = 10**8
_POOL_DIVISOR = 8  # DuckDB gets an eighth of the budget.


class GraphSize(NamedTuple):
    rows: int
    vertices: int = 0  # 0 while the rows are still being read
    texts: int = 0  # how many IDs are text
    letters: int = 0  # the bytes of those IDs

    def in_memory(self) -> int:
        """Return the bytes that stay in memory under any budget. Text is briefly held 3 times."""
        return (
            _BYTES_PER_VERTEX * self.vertices + _BYTES_PER_TEXT_ID * self.texts + 3 * self.letters
        )

    def on_disk(self) -> int:
        """Return the bytes of the mapped files at their peak, and of the new tables."""
        return 96 * self.rows + 32 * self.vertices + 3 * self.letters


class Scratch:
    """The allocator of one build.

    `file` is the database's path, `budget` the bytes of memory to keep to, and `limit` DuckDB's
    memory limit. Without a budget, `plan` sets one if there is a file and the build would not fit.
    """

    def __init__(
        self, file: str | None = None, budget: int | None = None, limit: float = float("inf")
    ) -> None:
        self.file = file
        self.budget = budget
        self.spare = sys.maxsize
        self.size = GraphSize(0)
        self._duckdb_limit = limit

    @cached_property
    def folder(self) -> str:
        return os.path.dirname(os.path.realpath(self.file or ""))

    @cached_property
    def _free_memory(self) -> int:
        return memory.available()

    @cached_property
    def _free_disk(self) -> int:
        with storage_errors(f"find the free space in {self.folder}"):
            _total, _used, free = shutil.disk_usage(self.folder)
        return free

    @property
    def pool(self) -> int:
        """The bytes that DuckDB may use for the tables, and for the rows of one statement."""
        return max(self.budget // _POOL_DIVISOR, _MIN_POOL) if self.budget else sys.maxsize

    def plan(self, size: GraphSize) -> None:
        """Switch to the disk if a graph of this size needs it. Raise if it cannot fit even so."""
        self.size = size
        work = memory.describe_load(size.rows, size.vertices)
        if not self.budget:
            try:
                memory.check_load(size.rows, size.vertices, self._duckdb_limit, size.letters)
                return
            except TooLargeError:
                if not self.file or not memory.can_map_files():
                    raise
            self.budget = int(min(self._free_memory * 3 // 4, self._duckdb_limit))
            notice = "{} does not fit in memory, so it keeps to {} and uses {}; {} sets how much"
            kept_to = format_size(self.budget)
            log.warning(Message(notice, work, kept_to, self.folder, Option("memory")))
        if size.on_disk() > self._free_disk:
            raise StorageError(
                f"{work} needs about {format_size(size.on_disk())} of disk, "
                f"and {self.folder} has {format_size(self._free_disk)} free",
                remedy="make room, or put the database elsewhere",
            )
        usable = min(self.budget, self._free_memory)
        for_arrays = size.in_memory() + _MIN_SPARE
        needed = for_arrays + max(for_arrays // (_POOL_DIVISOR - 1) + 1, _MIN_POOL)
        if size.vertices and needed > usable:
            least = Option("memory", f"{math.ceil(needed / 1e6)}MB")
            shortage = "is allowed" if needed > self.budget else "has free"
            raise TooLargeError(
                f"{work} keeps their {size.vertices:,} vertices in memory, "
                f"and {shortage} only {format_size(usable)}",
                remedy=Message("the least that would do is {}, or else filter the edges", least),
            )
        left = usable - self.pool - size.in_memory()
        self.spare = max(min(left, self.budget // 4), _MIN_SPARE)

    def zeros(self, count: int, dtype: "DTypeLike") -> np.ndarray:
        """Return an array of zeros. It may be on disk, so write it in order or by windows."""
        size = int(count) * np.dtype(dtype).itemsize
        if not self.budget or not size or np.dtype(dtype).hasobject:
            return np.zeros(count, dtype)
        with (
            storage_errors(f"put {format_size(size)} of scratch in {self.folder}"),
            tempfile.TemporaryFile(dir=self.folder) as file,
        ):
            # Writing to a mapped hole on a full disk kills the process, so take the blocks now.
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
            else:
                file.writelines(bytes(1 << 20) for _ in range(0, size, 1 << 20))
                file.flush()
            return np.frombuffer(mmap.mmap(file.fileno(), size), dtype)

    def empty(self, count: int, dtype: "DTypeLike", capacity: int = 0) -> np.ndarray:
        """Return an array like that of `zeros`, but with any content.

        In memory, where pages cost nothing until they are used, it has at least `capacity` items.
        """
        return self.zeros(count, dtype) if self.budget else np.empty(max(count, capacity), dtype)

    def spill(self, array: np.ndarray) -> np.ndarray:
        """Return a copy on disk if there is a budget, and otherwise the array itself."""
        if not self.budget or array.dtype.hasobject:
            return array
        copy = self.zeros(len(array), array.dtype)
        copy[:] = array
        return copy

    def windows(self, count: int, item_bytes: int, threads: int = 1) -> list[slice]:
        """Cut `count` items into windows, so that the spare memory holds one for each thread."""
        return workers.slices(count, min(count, self.spare // item_bytes) // threads + 1)

    @contextmanager
    def window(self, part: slice, *arrays: np.ndarray) -> Iterator[Sequence[np.ndarray]]:
        """Yield that part of each new array, in memory, for the block to write in any order."""
        views = [array[part] for array in arrays]
        if not self.budget:
            yield views
            return
        buffers = [np.zeros(len(view), view.dtype) for view in views]
        yield buffers
        while buffers:  # Popping frees each buffer, although the caller still has the list.
            views.pop()[:] = buffers.pop()


IN_MEMORY = Scratch()
