"""Run the peels of a build: on threads, within a memory budget, or on a cluster."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import count

import numpy as np

from bicore_db.distributed.levels import peel_levels
from bicore_db.index.build import peel_level
from bicore_db.index.levels import Levels
from bicore_db.index.lists import NeighborLists
from bicore_db.types import Executor
from bicore_db.util import progress, workers
from bicore_db.util.scratch import IN_MEMORY, Scratch

_PEEL_BYTES_PER_VERTEX = 25


def threads_within(spare: int, levels: Levels, threads: int) -> int:
    """Return how many levels can be peeled at once, up to `threads`, in `spare` bytes."""
    # `Scratch.plan` has set aside enough for the largest level.
    needs = _PEEL_BYTES_PER_VERTEX * levels.size[2:].cumsum()
    return min(threads, 1 + int(np.count_nonzero(needs <= spare)))


@contextmanager
def peeling_levels(
    levels: Levels,
    lists: NeighborLists,
    upper: np.ndarray,
    threads: int,
    scratch: Scratch = IN_MEMORY,
    executor: Executor | None = None,
) -> Iterator[Callable[[], None]]:
    """Peel the levels while the block runs, and yield a function that waits for the last one.

    They are all peeled before the block starts if that is done on a cluster, which is more likely
    to fail, or under a budget, which has no memory to spare for the block.
    """
    degeneracy, finished = levels.degeneracy(), count(1)

    def report() -> None:
        progress.report("Peeling levels", next(finished), degeneracy)

    def wait() -> None:
        for _ in peeled:
            report()

    if executor is not None:
        peel_levels(executor, lists, upper, levels.size[: degeneracy + 1], levels.store, report)
    taus = range(1, degeneracy + 1) if executor is None else ()
    threads = threads_within(scratch.spare, levels, threads)
    threads = workers.threads_for(threads, degeneracy * len(lists.neighbor))
    with workers.map_in_background(
        partial(peel_level, levels, lists, upper), taus, threads
    ) as peeled:
        if scratch.budget:
            wait()
        yield wait
