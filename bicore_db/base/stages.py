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


def stage(step: Callable[..., Any], *arguments: Iterable[Any], seated: bool = False) -> list[Any]:
    """As `map`. An argument may be a result, or a list of them.

    If `seated`, the i-th call of each stage asks for the same worker. Else Dask would move large
    arguments to even out the workers' queues.
    """
    import dask

    return list(dask.persist(*_calls(dask.delayed(step), arguments, seated)))


def split_stage(
    step: Callable[..., Any], width: int, *arguments: Iterable[Any], seated: bool = False
) -> list[list[Any]]:
    """For a step that gives `width` results, each of which travels alone: result → call."""
    import dask

    calls = _calls(dask.delayed(step, nout=width), arguments, seated)
    results = dask.persist(*(result for call in calls for result in call))
    return [list(results[at::width]) for at in range(width)]


def _calls(step: Any, arguments: Iterable[Iterable[Any]], seated: bool) -> list[Any]:
    import dask

    seats = sorted(client().nthreads()) if seated and client() else []
    calls: list[Any] = []
    for at, given in enumerate(zip(*arguments, strict=True)):
        wish = {"workers": [seats[at % len(seats)]], "allow_other_workers": True} if seats else {}
        with dask.annotate(**wish):
            calls.append(step(*given))
    return calls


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
