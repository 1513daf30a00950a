"""Q_o, Q_v and SCS-Baseline, which all read the whole graph's lists.

They share Q_opt's sweep, so a ratio of times shows the algorithms: unlike it, they cannot tell
where in a list the core ends.
"""

import numpy as np

from bicore_db.index import peel
from bicore_db.index.build import Index
from bicore_db.index.lists import descending_order
from bicore_db.search.level import EXCLUDED, ComponentFinder, LocalGraph
from bicore_db.search.significant import required_degrees
from bicore_db.util.jit import leaf_kernel


class BicoreLevel:
    """One level of the bicore index I_v of Liu et al.: vertices by falling offset, and no edges."""

    floor = 0  # any change makes it stale

    def __init__(self, index: Index, slot: int) -> None:
        offsets = index.levels.offsets[index.levels.part(slot)]
        ranks = descending_order(offsets)
        self.slot, self._vertices, self._rising = slot, index.levels.order[ranks], -offsets[ranks]
        self._sweep = _barred(index)
        self.nbytes = 8 * (len(ranks) + len(self._sweep.number) + index.adjacency.edges)

    def community(self, vertex: int, offset: int) -> LocalGraph | None:
        """Q_v: look up the core's vertices."""
        core = self._vertices[: self._rising.searchsorted(np.int32(-offset), "right")]
        return _component(self._sweep, core, vertex)


def online(index: Index, vertex: int, alpha: int, beta: int) -> LocalGraph | None:
    """Q_o, of Ding et al.: peel the whole graph."""
    core = peel.core(index.adjacency.lists, required_degrees(index.adjacency.upper, alpha, beta))
    return _component(_barred(index), np.flatnonzero(core).astype(np.uint32), vertex)


def whole_component(index: Index, vertex: int) -> LocalGraph | None:
    """Where SCS-Baseline expands."""
    return _component(_barred(index), index.levels.order[: index.levels.size[1]], vertex)


def _barred(index: Index) -> ComponentFinder:
    return ComponentFinder.of(index.adjacency, barred=True)


def _component(sweep: ComponentFinder, among: np.ndarray, vertex: int) -> LocalGraph | None:
    try:
        _mark(sweep.number, among, 0)
        return None if sweep.number[vertex] else sweep.piece(among, len(sweep.number), vertex)
    finally:
        _mark(sweep.number, among, EXCLUDED)


@leaf_kernel
def _mark(number: np.ndarray, among: np.ndarray, value: int) -> None:
    for x in among:
        number[x] = value
