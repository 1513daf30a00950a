"""Run stages of tasks on whichever scheduler Dask would use, and leave their results there.

A *stage* calls one function, its *step*, once for each item of its arguments. Each result is a
`Delayed`. On a cluster that stands for a future, which the scheduler computes again if its worker
dies. So a step must return the same each time, and must not change its arguments.
"""

from __future__ import annotations

import importlib
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from bicore_db.errors import ClusterError
from bicore_db.util import memory
from bicore_db.util.cluster import cluster_errors, current_client

if TYPE_CHECKING:
    from dask.delayed import Delayed


@cluster_errors()
def stage(
    step: Callable[..., object], *arguments: Iterable[object], pinned: bool = False
) -> list[Delayed]:
    """Map `step` over the arguments, as `map` does. An item may be a result, or a list of them.

    If `pinned`, the i-th call of every stage asks for the same worker. Otherwise Dask would move
    large arguments about to even out the workers' queues.
    """
    import dask

    return list(dask.persist(*_delayed_calls(dask.delayed(step), arguments, pinned)))


@cluster_errors()
def split_stage(
    step: Callable[..., object], width: int, *arguments: Iterable[object], pinned: bool = False
) -> list[list[Delayed]]:
    """Run a stage whose step returns `width` values, each of which can then travel on its own.

    Item `[k][i]` of the result is the k-th value of the i-th call.
    """
    import dask

    calls = _delayed_calls(dask.delayed(step, nout=width), arguments, pinned)
    results = dask.persist(*(result for call in calls for result in call))
    return [list(results[k::width]) for k in range(width)]


def _delayed_calls(
    step: Callable[..., Delayed], arguments: Iterable[Iterable[object]], pinned: bool
) -> list[Delayed]:
    import dask

    cluster = current_client() if pinned else None
    workers = sorted(cluster.nthreads()) if cluster else []
    calls = []
    for i, items in enumerate(zip(*arguments, strict=True)):
        placement = {}
        if workers:
            placement = {"workers": [workers[i % len(workers)]], "allow_other_workers": True}
        with dask.annotate(**placement):
            calls.append(step(*items))
    return calls


@cluster_errors()
def fetch(results: Iterable[object]) -> list[Any]:
    """Wait for the results, and return their values in this process."""
    import dask

    return list(dask.compute(*results))


@cluster_errors()
def check_installed(module: str) -> None:
    """Raise unless the scheduler and every worker can import `module`.

    A worker that cannot unpickle a task dies of it, and the scheduler then waits for another.
    """

    def is_missing() -> bool:  # A nested function is sent as code, so it runs without bicore_db.
        try:
            importlib.import_module(module)
        except ImportError:
            return True
        return False

    if cluster := current_client():
        answers = {"the scheduler": cluster.run_on_scheduler(is_missing)}
        answers |= cluster.run(is_missing, on_error="ignore")
        for node, missing in answers.items():
            if missing:
                raise ClusterError(
                    f"{node} cannot import {module}",
                    remedy="install this version of bicore_db for the scheduler and every worker",
                )


@cluster_errors()
def worker_memory() -> int:
    """Return the bytes that one worker may use."""
    cluster = current_client()
    workers = cluster.scheduler_info()["workers"].values() if cluster else ()
    free = fetch(stage(lambda _: memory.available(), [0]))
    return min(free + [worker["memory_limit"] for worker in workers if worker["memory_limit"]])
