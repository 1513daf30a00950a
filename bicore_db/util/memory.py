"""Refuse work that cannot fit in memory, before it starts."""

import sys
from contextlib import AbstractContextManager
from pathlib import Path

import psutil

from bicore_db.errors import TooLargeError, translate_errors

# What a load needs beyond its source's rows; docs/performance.md has the measured peaks.
_BYTES_AN_EDGE, _BYTES_A_VERTEX = 42, 56


def available() -> int:
    """Bytes that this process may still take, under the machine's, a container's and its cap."""
    limits = [psutil.virtual_memory().available]
    if sys.platform == "linux":
        process = psutil.Process()
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            cap = process.rlimit(kind)[0]
            limits += [cap - taken] if cap != psutil.RLIM_INFINITY else []
        container = Path("/sys/fs/cgroup/memory.max")
        if container.exists() and (text := container.read_text().strip()).isdigit():
            limits.append(int(text) - used.rss)
    return min(limits)


def may_map() -> bool:
    """A cap on the address space counts mapped files too, so they would not help."""
    return sys.platform != "linux" or psutil.Process().rlimit(psutil.RLIMIT_AS)[0] < 0


def format_size(size: float) -> str:
    return f"{max(size, 0) / 1e9:.2f} GB" if size >= 1e7 else f"{max(size, 0) / 1e6:.2f} MB"


def fits(needed: int) -> bool:
    return needed <= 2**26 or needed <= available()


def check_available(needed: int, work: str, remedy: str) -> None:
    if not fits(needed):
        raise TooLargeError(
            f"{work} needs about {format_size(needed)} more memory, and {format_size(available())} is free; "
            f"{remedy}"
        )


def bytes_to_load(rows: int, vertices: int, letters: int = 0) -> int:
    """Long IDs fill the memory with few rows: numbering them takes two copies of their text."""
    return max(rows * _BYTES_AN_EDGE + vertices * _BYTES_A_VERTEX, 2 * letters)


def check_load(
    rows: int, vertices: int = 0, memory_limit: float = float("inf"), letters: int = 0
) -> None:
    """DuckDB holds its own work to its `memory_limit`, and we hold a load's arrays to it too."""
    needed = bytes_to_load(rows, vertices, letters)
    work = f"indexing {rows:,} edges{'' if vertices else ' or more'}"
    if vertices and needed > memory_limit:
        raise TooLargeError(
            f"{work} needs about {format_size(needed)} of memory, and DuckDB's memory_limit is "
            f"{format_size(memory_limit)}; raise it with SET memory_limit, or filter the edges"
        )
    work = "numbering the IDs" if letters and needed == 2 * letters else work
    check_available(
        needed, work, "filter the edges; only a plain load into a file can use the disk instead"
    )


def translate_memory_errors() -> AbstractContextManager[None]:
    """For when an estimate was too low."""
    said = "memory ran out, and the graph is unchanged; a load or a rebuild needs less with memory="
    return translate_errors(MemoryError, lambda error: TooLargeError(f"{said} ({error})"))
