"""What the paper measures its own searches against: Q_o, Q_v and SCS-Baseline.

All read the whole graph's lists. They share Q_opt's shortcuts and its way of naming the answer, so
a ratio of times shows the algorithms. The caller holds the state's lock and has checked the state.
"""

import numpy as np

from bicore_db.arguments import slot_of
from bicore_db.index.adjacency import Adjacency
from bicore_db.index.levels import Levels
from bicore_db.index.lists import Lists, falling
from bicore_db.jit import kernel, leaf, prefetch
from bicore_db.results import Subgraph
from bicore_db.rows import Edges
from bicore_db.search import basic, significant
from bicore_db.search.forest import needs
from bicore_db.search.level import Piece
from bicore_db.search.ordering import heaviest_first
from bicore_db.search.queries import outside, subgraph
from bicore_db.search.vertex import Vertex, reach
from bicore_db.state import State

_WAITING, _REACHED = 1, 2  # during a search; a vertex that it must not enter has 0


class BicoreLevel:
    """One level of the bicore index I_v of Liu et al.: vertices by falling offset, and no edges."""

    floor = 0  # any change makes it stale

    def __init__(self, levels: Levels, slot: int) -> None:
        offsets = levels.offsets[levels.part(slot)]
        ranks = falling(offsets)
        self.slot, self._vertices, self._rising = slot, levels.order[ranks], -offsets[ranks]
        self.number = np.zeros(levels.size[0], np.uint32)  # room for `component`
        self.nbytes = 8 * len(ranks) + self.number.nbytes

    def core(self, offset: int) -> np.ndarray:
        return self._vertices[: self._rising.searchsorted(np.int32(-offset), "right")]


def community(state: State, vertex: Vertex, alpha: int, beta: int, method: str) -> Subgraph:
    """`online` peels the whole graph. `bicore` looks up the core's vertices, but not its edges."""
    index = state.resident()
    if (x := index.names.number(*vertex)) < 0:
        return outside(state, index.names, vertex, alpha, beta)
    if method == "basic":
        reach(state, vertex)  # a vertex that has lost its edges raises before the long build
        return basic.community(state, vertex, alpha, beta)
    if method == "online":
        core, number = _core(index.adjacency.lists, index.adjacency.upper, alpha, beta), None
    else:
        slot, floor = slot_of(alpha, beta)
        if (level := state.cache.get(("bicore", slot))) is None:
            level = BicoreLevel(index.levels, slot)
            state.cache.put(("bicore", slot), level)
        core, number = level.core(floor), level.number
    piece = component(index.adjacency, core, x, number)
    if not len(piece.members):
        return outside(state, index.names, vertex, alpha, beta)
    return subgraph(index.names, piece)


def significant_community(state: State, vertex: Vertex, alpha: int, beta: int) -> Subgraph:
    """SCS-Baseline: Expand, in the vertex's component of the whole graph."""
    index = state.resident()
    x, (start, stop, _) = index.names.number(*vertex), index.adjacency.lists
    if x >= 0 and stop[x] > start[x]:
        piece = component(index.adjacency, index.levels.order[: index.levels.size[1]], x)
        need = needs(piece.upper, alpha, beta)
        edges = significant.expand(heaviest_first(piece.edges), need, piece.upper, alpha, beta)
        if len(edges.weight):
            return subgraph(index.names, piece, edges)
    return outside(state, index.names, vertex, alpha, beta)


def component(
    adjacency: Adjacency, among: np.ndarray, vertex: int, number: np.ndarray | None = None
) -> Piece:
    """A vertex's component among some vertices, with it as vertex 0. Empty if it is not one.

    `number` is a zero for each vertex, and is left so.
    """
    lists, upper = adjacency.lists, adjacency.upper
    number = np.zeros(len(upper), np.uint32) if number is None else number
    try:
        members, most = _reach(lists, upper, among, vertex, number)
        edges = Edges(np.empty(most, np.uint32), np.empty(most, np.uint32), np.empty(most))
        count = _collect(lists, upper, adjacency.weight, number, members, edges)
    finally:
        number[among] = 0
    return Piece(members, upper[members], Edges(*(column[:count] for column in edges)))


@kernel
def _core(lists: Lists, upper: np.ndarray, alpha: int, beta: int) -> np.ndarray:
    """The vertices of the (α,β)-core, by the online peel of Ding et al."""
    start, stop, neighbor = lists
    slack, queue = np.empty(len(start), np.int32), np.empty(len(start) + 1, np.uint32)
    head = tail = size = 0
    for x in range(len(start)):
        slack[x] = np.int64(stop[x]) - start[x] - (alpha if upper[x] else beta)
        queue[tail] = x
        tail += slack[x] < 0
    while head < tail:
        gone = queue[head]
        head += 1
        prefetch(neighbor, start[queue[min(head + 4, tail - 1)]])
        for j in range(np.uint64(start[gone]), np.uint64(stop[gone])):
            slack[neighbor[j]] -= 1
            if slack[neighbor[j]] == -1:
                queue[tail] = neighbor[j]
                tail += 1
    for x in range(len(start)):
        queue[size] = x
        size += slack[x] >= 0
    return queue[:size]


@kernel
def _reach(
    lists: Lists, upper: np.ndarray, among: np.ndarray, vertex: int, number: np.ndarray
) -> tuple[np.ndarray, int]:
    """Find the members as Q_opt does, numbered from 1. Gives them, and room for their edges."""
    start, stop, neighbor = lists
    for x in among:
        number[x] = _WAITING
    queue, tail = np.empty(len(among) + 1, np.uint32), 0
    if number[vertex]:
        queue[0], number[vertex] = vertex, _REACHED
        tail = _spread(lists, number, queue, 1, len(among) // 32)
    if tail > len(among) // 32:  # sweep twice, and search on from what the second sweep adds
        for _ in range(2):
            tail = 0
            for x in among:
                if number[x] == _WAITING:
                    for j in range(np.uint64(start[x]), np.uint64(stop[x])):
                        if number[neighbor[j]] == _REACHED:
                            queue[tail], number[x] = x, _REACHED
                            tail += 1
                            break
        _spread(lists, number, queue, tail, len(among))
        queue[0], tail = vertex, 1
        for x in among:
            queue[tail] = x
            tail += (number[x] == _REACHED) & (x != vertex)
    most = 1
    for i in range(tail):
        number[queue[i]] = i + 1
        most += upper[queue[i]] * np.int64(stop[queue[i]] - start[queue[i]])
    return queue[:tail], most


@leaf
def _spread(lists: Lists, number: np.ndarray, queue: np.ndarray, tail: int, enough: int) -> int:
    """Search breadth first from the queue, until it is empty or has had more than `enough`."""
    head = 0
    while head < tail <= enough:
        for y in lists.neighbor[lists.start[queue[head]] : lists.stop[queue[head]]]:
            if number[y] == _WAITING:
                queue[tail], number[y] = y, _REACHED
                tail += 1
        head += 1
    return tail


@kernel
def _collect(
    lists: Lists,
    upper: np.ndarray,
    weight: np.ndarray,
    number: np.ndarray,
    members: np.ndarray,
    out: Edges,
) -> int:
    """Read each upper member's whole list: unlike Q_opt, this cannot tell where the core ends."""
    count = np.uint64(0)
    for i, x in enumerate(members):
        if upper[x]:
            for j in range(np.uint64(lists.start[x]), np.uint64(lists.stop[x])):
                y = number[lists.neighbor[j]]
                out.upper[count], out.lower[count], out.weight[count] = i, y - 1, weight[j]
                count += np.uint64(y != 0)
    return int(count)
