"""Refuse work that cannot fit in memory, before it starts."""

import sys
from contextlib import AbstractContextManager
from pathlib import Path

import psutil

from bicore_db.errors import TooLargeError, reworded

# What a load needs beyond its source's rows; docs/performance.md has the measured peaks.
_BYTES_AN_EDGE, _BYTES_A_VERTEX = 42, 56


def available() -> int:
    """Bytes that this process may still take, under the machine's, a container's and its cap."""
    limits = [psutil.virtual_memory().available]
    if sys.platform == "linux":
        process = psutil.Process()
        used, cap = process.memory_info(), process.rlimit(psutil.RLIMIT_AS)[0]
        limits += [cap - used.vms] if cap != psutil.RLIM_INFINITY else []
        container = Path("/sys/fs/cgroup/memory.max")
        if container.exists() and (text := container.read_text().strip()).isdigit():
            limits.append(int(text) - used.rss)
    return min(limits)


def check(needed: int, work: str, remedy: str) -> None:
    if needed > 2**26 and needed > (free := available()):
        raise TooLargeError(
            f"{work} needs about {needed / 1e9:.2f} GB more memory, and "
            f"{max(free, 0) / 1e9:.2f} GB is free; {remedy}"
        )


def check_load(rows: int, vertices: int = 0, memory_limit: float = float("inf")) -> None:
    """DuckDB holds its own work to its `memory_limit`, and we hold a load's arrays to it too."""
    needed, work = rows * _BYTES_AN_EDGE + vertices * _BYTES_A_VERTEX, f"indexing {rows:,} edges"
    if needed > memory_limit:
        raise TooLargeError(
            f"{work} needs about {needed / 1e9:.2f} GB of memory, and DuckDB's memory_limit is "
            f"{memory_limit / 1e9:.2f} GB; raise it with SET memory_limit, or filter the edges"
        )
    check(
        needed, work if vertices else f"{work} or more", "filter the edges, or use a larger machine"
    )


def guarded() -> AbstractContextManager[None]:
    """For when an estimate was too low."""
    said = "memory ran out, and the graph is unchanged"
    return reworded(MemoryError, lambda error: TooLargeError(f"{said}. {error}"))
