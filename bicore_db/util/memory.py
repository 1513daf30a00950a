"""Refuse work that cannot fit in memory, before it starts."""

import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager
from pathlib import Path

from bicore_db.errors import TooLargeError, translate_errors

# What a load needs beyond its source's rows. docs/performance.md has the measured peaks.
_BYTES_PER_EDGE = 42
_BYTES_PER_VERTEX = 56
_ALWAYS_FITS = 2**26  # bytes; for less than this, asking the system is not worth its time
_ROOT = Path("/")
# The file of a cgroup's limit, by controller. Version 2 names no controller, and version 1 does.
_CGROUP_LIMITS = {"": "memory.max", "memory": "memory.limit_in_bytes"}


def available() -> int:
    """Return the bytes left under the limits of the machine, the container and the process."""
    import psutil  # It is slow to import, and small work never asks.

    limits = [psutil.virtual_memory().available]
    if sys.platform == "linux":
        used = psutil.Process().memory_info()
        for name, taken in (("RLIMIT_AS", used.vms), ("RLIMIT_DATA", used.data)):
            if (limit := _soft_limit(name)) is not None:
                limits.append(limit - taken)
        limits += _left_in_cgroups(used.rss)
    return min(limits)


def can_map_files() -> bool:
    """Return whether mapped files can stand in for memory. A cap on address space counts them."""
    return sys.platform != "linux" or _soft_limit("RLIMIT_AS") is None


def spare_address_space() -> None:
    """Under a cap on address space, keep Arrow's allocator from reserving 1 GiB at once."""
    if not can_map_files():
        os.environ.setdefault("MIMALLOC_ARENA_RESERVE", "64MiB")


def _soft_limit(name: str) -> int | None:
    import resource  # Windows lacks it.

    limit, _ = resource.getrlimit(getattr(resource, name))
    # "No limit" is -1 up to Python 3.14, and 2**64 - 1 since.
    return limit if 0 <= limit < 2**63 else None


def _left_in_cgroups(own_bytes: int) -> Iterator[int]:
    """Yield the bytes left under each limit of the process's cgroup, and of those above it."""
    memberships = (line.split(":", 2) for line in _read(_ROOT / "proc/self/cgroup").splitlines())
    paths = {name: path for _, names, path in memberships for name in names.split(",")}
    for controller, limit_file in _CGROUP_LIMITS.items():
        # A container may see its own group at the top, so that the deeper folders do not exist.
        own_group = Path(paths.get(controller, "").lstrip("/"))
        for group in (own_group, *own_group.parents):
            folder = _ROOT / "sys/fs/cgroup" / controller / group
            stats = dict(line.split() for line in _read(folder / "memory.stat").splitlines())
            # Other processes in the group share the limit. Cached files give way when it is near.
            used = max(own_bytes, int(stats.get("anon") or stats.get("total_rss") or 0))
            for limit in (_read(folder / limit_file), stats.get("hierarchical_memory_limit", "")):
                if limit.isdigit():
                    yield int(limit) - used


def _read(file: Path) -> str:
    """Return the text of a system file, or none if it is absent or may not be read."""
    try:
        return file.read_text(errors="surrogateescape").strip()
    except OSError:
        return ""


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
            remedy="a load or a rebuild needs less with memory=",
        ),
    )
