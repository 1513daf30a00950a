"""Peel the levels on a Dask cluster. Sorting, core numbers and storage stay in this process."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bicore_db.errors import ArgumentError, ClusterError, import_optional
from bicore_db.index import peel
from bicore_db.index.lists import NeighborLists

_ATTEMPTS = 3


def client_of(executor: Any) -> Any:
    """The Dask client, given itself, its `get_executor()` or its cluster."""
    client = getattr(executor, "_client", executor)
    client = client.get_client() if hasattr(client, "get_client") else client
    if not isinstance(client, import_optional("distributed", "executor=").Client):
        raise ArgumentError(
            f"executor must be a distributed.Client, not {type(executor).__name__}; "
            "on one machine, leave it out and set threads in connect()"
        )
    return client


def peel_levels(
    executor: Any,
    lists: NeighborLists,
    upper: np.ndarray,
    sizes: np.ndarray,
    keep: Callable[[int, list[np.ndarray]], None],
    report: Callable[[], None],
) -> None:
    """Send the lists to each worker once, and `keep` each level's offsets as they come back.

    Large levels go first, so the small ones fill the gaps. Dask runs a dead worker's levels again.
    If the lists died with the last worker that had them, they are sent anew.
    """
    client, waiting = client_of(executor), set(range(1, len(sizes)))
    import distributed  # only now: `client_of` says what to install

    arrays = [lists.start, lists.stop, lists.neighbor[: lists.stop.max(initial=0)], upper]
    problem: BaseException | None = None
    for _ in range(_ATTEMPTS):
        if not waiting:
            break
        levels = {}
        try:
            shared = client.scatter(arrays, broadcast=True, hash=False)
            for level in sorted(waiting):
                size = int(sizes[level])
                levels[client.submit(_level, *shared, level, size, priority=size)] = level
            for future in distributed.as_completed(list(levels), loop=client.loop):
                keep(levels[future], future.result())
                waiting.remove(levels.pop(future))
                future.release()
                report()
        except Exception as error:
            problem = error
        finally:
            for future in levels:
                future.release()
    if waiting:
        raise ClusterError(
            f"the cluster left {len(waiting)} levels unpeeled: {problem!r}. Check that it has "
            "workers, with this version of bicore_db and memory for the whole adjacency"
        ) from problem


def _level(
    start: np.ndarray,
    stop: np.ndarray,
    neighbor: np.ndarray,
    upper: np.ndarray,
    level: int,
    size: int,
) -> list[np.ndarray]:
    return peel.level(NeighborLists(start, stop, neighbor), upper, level, size)
