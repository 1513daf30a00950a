"""Run rows of tasks on whichever scheduler Dask would use, and leave their results there.

A result is a `Delayed`. On a cluster it stands for a future, which the scheduler computes again
from its sources if its worker dies. So a step must give the same each time, and change no argument.
"""

import sys
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager
from typing import Any

from bicore_db.base import memory
from bicore_db.errors import ClusterError, reworded


def stage(step: Callable[..., Any], *arguments: Iterable[Any]) -> list[Any]:
    """As `map`. An argument may be a result, or a list of them."""
    import dask

    return list(dask.persist(*map(dask.delayed(step), *arguments)))


def split_stage(step: Callable[..., Any], width: int, *arguments: Iterable[Any]) -> list[list[Any]]:
    """For a step that gives `width` results, each of which travels alone: result → call."""
    import dask

    calls = map(dask.delayed(step, nout=width), *arguments)
    results = dask.persist(*(result for call in calls for result in call))
    return [list(results[at::width]) for at in range(width)]


def fetched(results: Iterable[Any]) -> list[Any]:
    import dask

    with _reworded():
        return list(dask.compute(*results))


def _reworded() -> AbstractContextManager[None]:
    distributed = sys.modules.get("distributed")
    failures = (distributed.KilledWorker, distributed.comm.CommClosedError) if distributed else ()
    return reworded(
        (CancelledError, *failures),
        lambda error: ClusterError(
            f"the cluster could not finish: {error} Check that it is up, with this version of "
            "bicore_db; if workers run out of memory, give them more or make partitions smaller"
        ),
    )


def client() -> Any:
    """The `distributed.Client` in use, or None under a local scheduler."""
    from dask.base import get_scheduler

    return getattr(get_scheduler(), "__self__", None)


def worker_memory() -> int:
    """Bytes that one worker may take."""
    workers = cluster.scheduler_info()["workers"].values() if (cluster := client()) else ()
    free = fetched(stage(lambda _: memory.available(), [0]))
    return min(free + [worker["memory_limit"] for worker in workers if worker["memory_limit"]])
