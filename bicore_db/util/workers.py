"""A thread pool for kernels, which release the GIL."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")


def available_threads() -> int:
    """The processors that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def map_in_background(
    task: Callable[[T], R], items: Iterable[T], threads: int
) -> Iterator[Iterator[R]]:
    """Map `task` over `items` beside the block. No thread outlives it, so forking stays safe."""
    items = list(items)
    if threads == 1 or len(items) < 2:
        yield map(task, items)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        yield pool.map(task, items)
    finally:
        pool.shutdown(cancel_futures=True)


def parallel_map(task: Callable[[T], R], items: Iterable[T], threads: int) -> list[R]:
    with map_in_background(task, items, threads) as results:
        return list(results)


def slices(count: int, step: int) -> list[slice]:
    return [slice(first, min(first + step, count)) for first in range(0, count, step)]


def threads_for(threads: int, steps: int) -> int:
    """One thread for work so small that starting more would cost as much."""
    return threads if steps > 100_000 else 1
