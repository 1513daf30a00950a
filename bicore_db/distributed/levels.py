"""Peel the levels on a Dask cluster. Sorting, core numbers and storage stay in this process."""

from collections.abc import Callable

import numpy as np

from bicore_db.distributed.shared import map_with_shared
from bicore_db.index import peel
from bicore_db.index.lists import NeighborLists


def peel_levels(
    executor: object,
    lists: NeighborLists,
    upper: np.ndarray,
    sizes: np.ndarray,
    store: Callable[[int, list[np.ndarray]], None],
    report: Callable[[], None],
) -> None:
    """`store` each level's offsets as they come back, and then call `report`.

    The first levels are the largest, so the later ones fill the gaps.
    """
    lists = lists._replace(neighbor=lists.neighbor[: lists.stop.max(initial=0)])
    levels = range(1, len(sizes))

    def peel_level(graph: tuple[NeighborLists, np.ndarray], level: int) -> list[np.ndarray]:
        return peel.level_offsets(*graph, level, int(sizes[level]))

    def keep(position: int, offsets: list[np.ndarray]) -> None:
        store(levels[position], offsets)
        report()

    map_with_shared(executor, peel_level, (lists, upper), levels, keep, "levels unpeeled")
