"""A copy of one (α,β)-core that follows changes, so that no query after one starts from nothing.

The significant community of q is what a search from q reaches over the edges whose weight and
ends' σ are at least σ(q).
"""

import copy

import numpy as np

from bicore_db.index.id_map import IdMap, with_capacity
from bicore_db.index.lists import NeighborLists
from bicore_db.maintenance import significance
from bicore_db.maintenance.change_set import Delta
from bicore_db.maintenance.significance import Core, heavier_end
from bicore_db.search.forest import Forest
from bicore_db.search.level import EXCLUDED, ComponentFinder, LocalGraph
from bicore_db.search.ordering import heaviest_first, incidence
from bicore_db.search.significant import peel_order, required_degrees
from bicore_db.util.arguments import Pair
from bicore_db.util.jit import kernel, leaf_kernel
from bicore_db.util.rows import Edges

LEAST_BUDGET = 20_000  # steps for a repair
_PEEL = 8  # steps that a peel takes an edge


class DynamicCore:
    """A vertex that leaves keeps its number, and has no edges."""

    def __init__(self, pair: Pair, names: IdMap, keys: np.ndarray, edges: Edges) -> None:
        self.pair, self.names, self.keys = pair, names, keys
        self._number = np.zeros(int(keys.max(initial=0)) + 1, np.uint32)  # by key, plus 1
        self._number[keys] = np.arange(1, len(keys) + 1)
        self._lay_out(edges)

    def _lay_out(self, edges: Edges) -> None:
        """List the edges, and peel."""
        count, upper = self.names.count, self.names.side[: self.names.count] == 0
        edges = heaviest_first(edges)
        lists = incidence(edges, count)
        sigma, order = peel_order(edges, lists, required_degrees(upper, *self.pair))
        tick = np.ones(count, np.int64)
        tick[order] = np.arange(1, len(order) + 1)
        start, stop = lists.start[:count].copy(), lists.start[1 : count + 1]
        weight = edges.weight.take(lists.edge)
        self._core = Core(start, stop, stop.copy(), upper, sigma, tick, lists.neighbor, weight)
        self.edges, self._used, self._clock = len(edges.weight), len(weight), count + 1

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (*self._core, self._number)) + 40 * len(self.keys)

    def is_wasteful(self) -> bool:
        """Whether lists that moved, and vertices that left, take most of the memory."""
        return self._used > 8 * self.edges + 4096

    def copied(self) -> "DynamicCore":
        other = copy.copy(self)
        other.names = self.names.take(np.arange(self.names.count))
        other.keys, other._number = self.keys.copy(), self._number.copy()
        other._core = Core(*map(np.copy, self._core))
        return other

    def follow(self, delta: Delta) -> bool:
        """Gives whether some vertex's significant community may have changed."""
        self._add(delta)
        crossed, upper, lower = (
            self._number[keys] - 1 for keys in (delta.crossed, *delta.edges[:2])
        )
        touched, gone = _clear(self._core, crossed)
        self.edges -= gone
        edges, done, before = Edges(upper, lower, delta.edges.weight), 0, np.empty(len(upper))
        while True:
            done, self._used = _set(self._core, edges, done, self._used, before)
            if done == len(upper):
                break
            neighbor, weight = (with_capacity(array, len(array) + 1) for array in self._core[-2:])
            self._core = self._core._replace(neighbor=neighbor, weight=weight)
        self.edges += int(np.isnan(before).sum() - np.isnan(edges.weight).sum())
        if not len(crossed) and not self._counts(edges, before):
            return False
        touched = np.unique(np.concatenate((touched, upper, lower)))
        budget = max(_PEEL * self.edges, LEAST_BUDGET)
        self._clock = significance.repair(self._core, touched, *self.pair, self._clock, budget)
        if not self._clock:
            members, _, edges = self.piece()
            self._lay_out(Edges(members[edges.upper], members[edges.lower], edges.weight))
        return True

    def _counts(self, edges: Edges, before: np.ndarray) -> bool:
        """An edge lighter than every σ is in no significant community, and holds up none."""
        heaviest = np.fmax(edges.weight, before)[edges.weight != before]
        heaviest, sigma = np.fmax.reduce(heaviest, initial=-np.inf), self._core.sigma
        return heaviest >= sigma[edges.upper[0]] or heaviest >= sigma[sigma > -np.inf].min()

    def _add(self, delta: Delta) -> None:
        """Go by names: a vertex that lost all its edges may come back under another key."""
        if not len(delta.crossed):
            return
        self._number = with_capacity(self._number, int(delta.crossed.max()) + 1)
        for side in (0, 1):
            own = delta.names.side == side
            keys, ids, first = delta.crossed[own], delta.names.ids[side][own], self.names.count
            numbers = self.names.numbers(side, ids)
            if (new := numbers < 0).any():
                self.names.add(side, ids[new], keep_text=True)
                count, core = self.names.count, self._core
                numbers[new], self.keys = np.arange(first, count), with_capacity(self.keys, count)
                self._core = core = Core._make(
                    [*(with_capacity(a, count) for a in core[:-2]), *core[-2:]]
                )
                core.sigma[first:], core.tick[first:], core.upper[first:] = -np.inf, 1, side == 0
            self.keys[numbers], self._number[keys] = keys, numbers + 1

    def holds(self, vertex: int) -> bool:
        return vertex >= 0 and self._core.stop[vertex] > self._core.start[vertex]

    def piece(self, vertex: int = -1, significant: bool = False) -> LocalGraph:
        """A vertex's community, or its significant one; or else the whole core."""
        core, cut = self._core, np.empty_like(self._core.stop)
        sweep = ComponentFinder(
            NeighborLists(core.start, cut, core.neighbor), core.upper, core.weight, self.edges
        )
        least = core.sigma[vertex] if significant else -np.inf
        among = _mark(core, vertex, least, cut, sweep.number)
        return sweep.piece(among, EXCLUDED, vertex)

    def forest(self) -> Forest:
        piece = self.piece()
        names, keys = self.names.take(piece.members), self.keys[piece.members]
        return Forest(self.pair, names, keys, piece, self._core.sigma[piece.members])


@kernel
def _mark(core: Core, vertex: int, least: float, cut: np.ndarray, number: np.ndarray) -> np.ndarray:
    """The vertices for a sweep to search among. Their lists are cut, and their other neighbours
    barred. If the answer is a fair part of the core, it is cheaper to do so for all, in order."""
    among, head, tail = np.empty(len(cut) + 1, np.uint32), 0, 0
    if vertex >= 0:
        among[0], number[vertex], tail = vertex, 1, 1
    while head < tail <= len(cut) // 32:
        x = among[head]
        head, cut[x] = head + 1, heavier_end(core, x, least, True)
        for y in core.neighbor[core.start[x] : cut[x]]:
            if not number[y]:
                among[tail], number[y] = y, 1 if core.sigma[y] >= least else EXCLUDED
                tail += number[y] == 1
    number[among[:tail]] = 0
    if vertex < 0 or head < tail:
        tail = 0
        for x in range(len(cut)):
            if core.sigma[x] >= least and core.stop[x] > core.start[x]:
                among[tail], cut[x] = x, heavier_end(core, x, least, True)
                tail += 1
            else:
                number[x] = EXCLUDED
    return among[:tail]


@kernel
def _clear(core: Core, vertices: np.ndarray) -> tuple[np.ndarray, int]:
    """Take all their edges. Gives them with their neighbours, and how many edges went."""
    touched = [x for x in vertices]
    for x in vertices:
        for y in core.neighbor[core.start[x] : core.stop[x]]:
            _take(core, y, x)
            touched.append(y)
        core.stop[x] = core.start[x]
    return np.array(touched), len(touched) - len(vertices)


@leaf_kernel
def _take(core: Core, x: int, y: int) -> float:
    """Take `y` from the list of `x`. Gives the weight, or NaN if it was not there."""
    for j in range(np.int64(core.start[x]), np.int64(core.stop[x])):
        if core.neighbor[j] == y:
            weight = core.weight[j]
            core.stop[x] -= 1
            for i in range(j, np.int64(core.stop[x])):
                core.neighbor[i], core.weight[i] = core.neighbor[i + 1], core.weight[i + 1]
            return weight
    return np.nan


@leaf_kernel
def _set(core: Core, edges: Edges, done: int, used: int, before: np.ndarray) -> tuple[int, int]:
    """Set edges from `done` on, noting their weights `before`, for as long as there is room."""
    start, stop, room, neighbor, weight = core.start, core.stop, core.room, core[6], core[7]
    for e in range(done, len(before)):
        u, v = edges.upper[e], edges.lower[e]
        for x in (u, v):
            if stop[x] == room[x]:  # move the list to the end, with room to spare
                length = np.int64(stop[x]) - start[x]
                if used + length + length // 4 + 2 > len(neighbor):
                    return e, used
                for i in range(length):
                    neighbor[used + i], weight[used + i] = (
                        neighbor[start[x] + i],
                        weight[start[x] + i],
                    )
                start[x], stop[x] = used, used + length
                room[x] = used = used + length + length // 4 + 2
        for x, y in ((u, v), (v, u)):
            before[e] = _take(core, x, y)
            if not np.isnan(edges.weight[e]):
                at = heavier_end(core, x, edges.weight[e], True)
                for i in range(np.int64(stop[x]), at, -1):
                    neighbor[i], weight[i] = neighbor[i - 1], weight[i - 1]
                neighbor[at], weight[at] = y, edges.weight[e]
                stop[x] += 1
    return len(before), used
