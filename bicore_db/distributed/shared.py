"""Run tasks on a Dask cluster that all read one large object, which each worker gets once."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

from bicore_db.errors import ArgumentError, ClusterError, import_optional

if TYPE_CHECKING:
    from distributed import Client

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

_ATTEMPTS = 3


def _client_of(executor: object) -> "Client":
    """Return the Dask client, given the client itself, its `get_executor()` or its cluster."""
    client = getattr(executor, "_client", executor)
    if hasattr(client, "get_client"):
        client = client.get_client()
    if not isinstance(client, import_optional("distributed", "executor=").Client):
        raise ArgumentError(
            f"executor must be a distributed.Client, not {type(executor).__name__}",
            remedy="on one machine, leave it out and set threads in connect()",
        )
    return client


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
    client = _client_of(executor)
    import distributed  # If it is missing, `_client_of` has already said what to install.

    waiting = set(range(len(items)))
    problem: BaseException | None = None
    for _ in range(_ATTEMPTS):
        if not waiting:
            break
        position_of = {}
        try:
            (sent,) = client.scatter([shared], broadcast=True, hash=False)
            for position in sorted(waiting):
                position_of[client.submit(task, sent, items[position], priority=-position)] = (
                    position
                )
            for future in distributed.as_completed(list(position_of), loop=client.loop):
                keep(position_of[future], future.result())
                waiting.remove(position_of.pop(future))
                future.release()
        except Exception as error:
            problem = error
        finally:
            for future in position_of:
                future.release()
    if waiting:
        raise ClusterError(
            f"the cluster left {len(waiting)} {unfinished}: {problem!r}",
            remedy="check that it has workers, with this version of bicore_db and memory for the "
            "whole adjacency",
        ) from problem
