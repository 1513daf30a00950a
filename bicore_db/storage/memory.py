"""Refuse work that cannot fit in memory, before it starts."""

import sys
from pathlib import Path

import psutil

from bicore_db.errors import TooLargeError

# What a load needs beyond its source's rows; docs/performance.md has the measured peaks.
_BYTES_AN_EDGE, _BYTES_A_VERTEX = 36, 56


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


def check_load(rows: int, vertices: int) -> None:
    needed = rows * _BYTES_AN_EDGE + vertices * _BYTES_A_VERTEX
    check(needed, f"indexing {rows:,} edges", "filter the edges, or use a larger machine")
