"""Run kernels, which release the GIL, on a pool of threads."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

_MIN_PARALLEL_STEPS = 100_000


def available_threads() -> int:
    """Return the number of processors that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def map_in_background(
    task: Callable[[T], R], items: Iterable[T], threads: int
) -> Iterator[Iterator[R]]:
    """Yield an iterator of `task(item)`, whose results are computed while the block runs.

    No thread outlives the block, so forking stays safe. With one thread, a task runs only when its
    result is taken.
    """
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
    """Cut `range(count)` into slices of at most `step` items."""
    return [slice(first, min(first + step, count)) for first in range(0, count, step)]


def threads_for(threads: int, steps: int) -> int:
    """Return `threads`, or 1 for work so small that starting threads would cost as much."""
    return threads if steps > _MIN_PARALLEL_STEPS else 1
