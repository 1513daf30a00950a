"""Peel the levels on a Dask cluster. Sorting, core numbers and storage stay in this process."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from bicore_db.errors import ArgumentError, ClusterError, import_optional
from bicore_db.index import peel
from bicore_db.index.build import StoreLevel
from bicore_db.index.lists import NeighborLists

if TYPE_CHECKING:
    from distributed import Client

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


def peel_levels(
    executor: object,
    lists: NeighborLists,
    upper: np.ndarray,
    sizes: np.ndarray,
    store: StoreLevel,
    report: Callable[[], None],
) -> None:
    """Send the lists to each worker once, and `store` each level's offsets as they come back.

    `sizes` has the number of vertices in each level, and `report` is called after each `store`.
    Large levels go first, so the small ones fill the gaps. Dask runs a dead worker's levels again.
    If the lists died with the last worker that had them, they are sent anew.
    """
    client = _client_of(executor)
    import distributed  # If it is missing, `_client_of` has already said what to install.

    waiting = set(range(1, len(sizes)))
    arrays = [lists.start, lists.stop, lists.neighbor[: lists.stop.max(initial=0)], upper]
    problem: BaseException | None = None
    for _ in range(_ATTEMPTS):
        if not waiting:
            break
        level_of = {}
        try:
            shared = client.scatter(arrays, broadcast=True, hash=False)
            for level in sorted(waiting):
                size = int(sizes[level])
                level_of[client.submit(_peel_level, *shared, level, size, priority=size)] = level
            for future in distributed.as_completed(list(level_of), loop=client.loop):
                store(level_of[future], future.result())
                waiting.remove(level_of.pop(future))
                future.release()
                report()
        except Exception as error:
            problem = error
        finally:
            for future in level_of:
                future.release()
    if waiting:
        raise ClusterError(
            f"the cluster left {len(waiting)} levels unpeeled: {problem!r}",
            remedy="check that it has workers, with this version of bicore_db and memory for the "
            "whole adjacency",
        ) from problem


def _peel_level(
    start: np.ndarray,
    stop: np.ndarray,
    neighbor: np.ndarray,
    upper: np.ndarray,
    level: int,
    size: int,
) -> list[np.ndarray]:
    return peel.level_offsets(NeighborLists(start, stop, neighbor), upper, level, size)
