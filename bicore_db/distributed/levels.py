"""Peel the levels on a Dask cluster. Sorting, core numbers and storage stay in this process."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bicore_db.distributed.shared import map_with_shared
from bicore_db.index import peel
from bicore_db.index.build import StoreLevel
from bicore_db.index.lists import NeighborLists


@dataclass
class _Graph:
    lists: NeighborLists
    upper: np.ndarray
    sizes: np.ndarray  # the number of vertices in each level


def peel_levels(
    executor: object,
    lists: NeighborLists,
    upper: np.ndarray,
    sizes: np.ndarray,
    store: StoreLevel,
    report: Callable[[], None],
) -> None:
    """`store` each level's offsets as they come back, and then call `report`.

    The first levels are the largest, so the later ones fill the gaps.
    """
    lists = lists._replace(neighbor=lists.neighbor[: lists.stop.max(initial=0)])
    levels = range(1, len(sizes))

    def keep(position: int, offsets: list[np.ndarray]) -> None:
        store(levels[position], offsets)
        report()

    graph = _Graph(lists, upper, sizes)
    map_with_shared(executor, _peel_level, graph, levels, keep, "levels unpeeled")


def _peel_level(graph: _Graph, level: int) -> list[np.ndarray]:
    return peel.level_offsets(graph.lists, graph.upper, level, int(graph.sizes[level]))
