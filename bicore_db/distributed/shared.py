"""Run tasks on a Dask cluster that all read one large object, which each worker gets once."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from bicore_db.errors import ArgumentError, ClusterError, Message, Option, import_optional

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

_ATTEMPTS = 3


def map_with_shared(
    executor: object,
    task: Callable[[Shared, Item], Result],
    shared: Shared,
    items: Sequence[Item],
    keep: Callable[[int, Result], None],
    unfinished: str,
) -> None:
    """Run `task(shared, item)` for each item, and `keep` its position and result as they arrive.

    Dask runs a dead worker's tasks again. If `shared` died with the last worker that had it, it is
    sent anew. `unfinished` describes the items in the error that follows if that does not help.
    """
    distributed = import_optional("distributed", "work on a cluster")
    if not isinstance(executor, distributed.Client):
        kind = type(executor).__name__
        raise ArgumentError(
            Message("{} must be a distributed.Client, not {}", Option("executor"), kind),
            remedy="on one machine, leave it out and set threads in connect()",
        )
    waiting = set(range(len(items)))
    for attempt in range(1, _ATTEMPTS + 1):
        position_of = {}
        try:
            # A task makes an adaptive cluster start a worker, and `scatter` does not. We wait for
            # the first worker as Dask does, but for a lost one only until `scatter` times out.
            demand = executor.submit(int, pure=False)
            if attempt == 1:
                demand.result()
            (sent,) = executor.scatter([shared], broadcast=True, hash=False)
            for i in sorted(waiting):
                position_of[executor.submit(task, sent, items[i], priority=-i)] = i
            for future in distributed.as_completed(list(position_of), loop=executor.loop):
                keep(position_of[future], future.result())
                waiting.remove(position_of.pop(future))
                future.release()
            return
        except Exception as error:
            if attempt == _ATTEMPTS:
                raise ClusterError(
                    f"the cluster left {len(waiting)} {unfinished}: {error!r}",
                    remedy="check that it has workers, with this version of bicore_db and memory "
                    "for the whole adjacency",
                ) from error
        finally:
            for future in position_of:
                future.release()
