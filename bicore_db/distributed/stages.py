"""Run rows of tasks on whichever scheduler Dask would use, and leave their results there.

A result is a `Delayed`. On a cluster it stands for a future, which the scheduler computes again
from its sources if its worker dies. So a step must give the same each time, and change no argument.
"""

import importlib
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from bicore_db.errors import ClusterError, translate_errors
from bicore_db.util import memory


@contextmanager
def _guarded() -> Iterator[None]:
    """Raise a cluster's own failures as ours. What a task raises passes as it is."""
    lost: tuple[type[Exception], ...] = (CancelledError,)
    if distributed := sys.modules.get("distributed"):
        lost += distributed.KilledWorker, distributed.comm.CommClosedError
        lost += (distributed.client.ClosedClientError,)
    remedy = (
        "Check that it is up; if workers lack memory, give them more or make partitions smaller"
    )
    with translate_errors(
        lost, lambda error: ClusterError(f"the cluster failed: {error}\n{remedy}")
    ):
        yield


@_guarded()
def stage(step: Callable[..., Any], *arguments: Iterable[Any], seated: bool = False) -> list[Any]:
    """As `map`. An argument may be a result, or a list of them.

    If `seated`, the i-th call of each stage asks for the same worker. Else Dask would move large
    arguments to even out the workers' queues.
    """
    import dask

    return list(dask.persist(*_calls(dask.delayed(step), arguments, seated)))


@_guarded()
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


@_guarded()
def fetched(results: Iterable[Any]) -> list[Any]:
    import dask

    return list(dask.compute(*results))


def client() -> Any:
    """The `distributed.Client` in use, or None under a local scheduler."""
    from dask.base import get_scheduler

    return getattr(get_scheduler(), "__self__", None)


@_guarded()
def check_installed(module: str) -> None:
    """A worker that cannot unpickle a task dies of it, and the scheduler then waits for another."""

    def lacks() -> bool:  # which is sent as code
        try:
            return not importlib.import_module(module)
        except ImportError:
            return True

    if cluster := client():
        found = {"the scheduler": cluster.run_on_scheduler(lacks)}
        found |= cluster.run(lacks, on_error="ignore")
        if lacking := [place for place in found if found[place]]:
            raise ClusterError(
                f"{lacking[0]} cannot import {module}; install this version of bicore_db for the "
                "scheduler and every worker"
            )


@_guarded()
def worker_memory() -> int:
    """Bytes that one worker may take."""
    workers = cluster.scheduler_info()["workers"].values() if (cluster := client()) else ()
    free = fetched(stage(lambda _: memory.available(), [0]))
    return min(free + [worker["memory_limit"] for worker in workers if worker["memory_limit"]])
