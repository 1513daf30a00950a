"""A thread pool for kernels, which release the GIL."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")


def available_threads() -> int:
    """The processors that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def run(task: Callable[[T], R], items: Iterable[T], threads: int) -> list[R]:
    """Map `task` over `items`. No thread outlives the call, so forking stays safe."""
    items = list(items)
    if threads == 1 or len(items) < 2:
        return [task(item) for item in items]
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(task, items))
    finally:
        pool.shutdown(cancel_futures=True)


def worth(threads: int, steps: int) -> int:
    """One thread for work so small that starting more would cost as much."""
    return threads if steps > 100_000 else 1
