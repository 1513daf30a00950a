"""Refuse work that cannot fit in memory, before it starts."""

import functools
import os
import sys
from contextlib import AbstractContextManager

from bicore_db.errors import Message, Option, TooLargeError, translate_errors

# What a load needs beyond its source's rows. docs/performance.md has the measured peaks.
_BYTES_PER_EDGE = 50
_BYTES_PER_VERTEX = 56
_ALWAYS_FITS = 2**26  # bytes; for less than this, asking the system is not worth its time


def available() -> int:
    """Return the bytes that are free on the machine, in the container and under any `ulimit`."""
    import psutil  # It is slow to import, and small work never asks.

    used = psutil.Process().memory_info()
    free = [psutil.virtual_memory().available, _total() - used.rss]
    if sys.platform == "linux":
        free += _ulimit("AS") - used.vms, _ulimit("DATA") - used.data
    return min(free)


def _ulimit(name: str) -> int:
    import resource  # Windows lacks it.

    limit, _ = resource.getrlimit(getattr(resource, f"RLIMIT_{name}"))
    return sys.maxsize if limit == resource.RLIM_INFINITY else limit


@functools.cache
def _total() -> int:
    """DuckDB knows about containers, and its default limit is 80% of the memory that it finds."""
    import duckdb

    with duckdb.connect(config={"threads": 1}) as connection:
        query = "SELECT parse_formatted_bytes(current_setting('memory_limit'))"
        return connection.execute(query).fetchall()[0][0] * 5 // 4


def can_map_files() -> bool:
    """Return whether mapped files can stand in for memory. `ulimit -v` counts them in full."""
    return sys.platform != "linux" or _ulimit("AS") == sys.maxsize


def spare_address_space() -> None:
    """Under `ulimit -v`, keep Arrow's allocator from reserving 1 GiB of addresses at once."""
    if not can_map_files():
        os.environ.setdefault("MIMALLOC_ARENA_RESERVE", "64MiB")


def format_size(size: float) -> str:
    return f"{size / 1e9:.2f} GB" if size >= 1e7 else f"{max(size, 0) / 1e6:.2f} MB"


def fits(needed: int) -> bool:
    return needed <= _ALWAYS_FITS or needed <= available()


def check_available(needed: int, work: str, remedy: str) -> None:
    """Raise TooLargeError unless `needed` more bytes are free. `work` says what needs them."""
    if not fits(needed):
        raise TooLargeError(
            f"{work} needs about {format_size(needed)} more memory, "
            f"and {format_size(available())} is free",
            remedy=remedy,
        )


def bytes_to_load(rows: int, vertices: int, letters: int = 0) -> int:
    """Estimate the peak memory of a load whose text IDs have `letters` bytes in all.

    Long IDs can fill the memory with few rows, because numbering them takes two copies of the text.
    """
    return max(rows * _BYTES_PER_EDGE + vertices * _BYTES_PER_VERTEX, 2 * letters)


def describe_load(rows: int, vertices: int) -> str:
    """Name a load in a message. `vertices` is 0 while more rows may come."""
    return f"indexing {rows:,} edges" if vertices else f"indexing {rows:,} edges or more"


def check_load(
    rows: int, vertices: int = 0, memory_limit: float = float("inf"), letters: int = 0
) -> None:
    """Raise TooLargeError if a load would exceed the free memory or DuckDB's `memory_limit`."""
    needed = bytes_to_load(rows, vertices, letters)
    work = describe_load(rows, vertices)
    if vertices and needed > memory_limit:
        raise TooLargeError(
            f"{work} needs about {format_size(needed)} of memory, and DuckDB's memory_limit is "
            f"{format_size(memory_limit)}",
            remedy="raise it with SET memory_limit, or filter the edges",
        )
    if letters and needed == 2 * letters:
        work = "numbering the IDs"
    check_available(
        needed, work, "filter the edges; only a plain load into a file can use the disk instead"
    )


def translate_memory_errors() -> AbstractContextManager[None]:
    """Within the block, turn a MemoryError into a TooLargeError. An estimate may be too low."""
    return translate_errors(
        MemoryError,
        lambda error: TooLargeError(
            f"memory ran out, and the graph is unchanged ({error})",
            remedy=Message("a load or a rebuild needs less with {}", Option("memory")),
        ),
    )
