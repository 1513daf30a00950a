"""A copy of one (α,β)-core that takes changes, and keeps each vertex's significance σ right.

The significant community of a vertex q is what a search from q reaches over the edges whose weight,
and whose ends' σ, are all at least σ(q). So no query after a change has to peel the core again.
"""

import numpy as np

from bicore_db.index.id_map import with_capacity
from bicore_db.index.lists import NeighborLists
from bicore_db.maintenance import significance
from bicore_db.maintenance.change_set import CoreChange
from bicore_db.maintenance.significance import WeightedCore, heavier_end
from bicore_db.results import Subgraph
from bicore_db.search import subgraphs
from bicore_db.search.components import ALL_VERTICES, EXCLUDED, ComponentFinder, LocalGraph
from bicore_db.search.cores import CoreRows, CoreSearch
from bicore_db.search.forest import Forest
from bicore_db.search.ordering import heaviest_first, incidence
from bicore_db.search.significant import peel_order, required_degrees
from bicore_db.types import SignificantMethod
from bicore_db.util.arguments import Pair
from bicore_db.util.jit import kernel, leaf_kernel
from bicore_db.util.rows import Edges, Vertex

MIN_REPAIR_BUDGET = 20_000  # in steps
_PEEL_STEPS_PER_EDGE = 8
_SEARCHES_PER_FOREST = 12  # A forest costs about as much as this many searches of the whole core.
_SEARCH_OVERHEAD = 5_000  # A search's fixed cost equals that of finding this many edges.


class DynamicCore(CoreSearch):
    """A vertex that leaves the core keeps its number here, and has no edges."""

    def __init__(self, pair: Pair, rows: CoreRows) -> None:
        self.pair, self.id_map, self.keys = pair, rows.id_map, rows.keys
        self.cached_forest: Forest | None = None
        self._search_cost = 0  # of the searches since the last change that mattered
        self._number_plus_one = np.zeros(int(self.keys.max(initial=0)) + 1, np.uint32)  # by key
        self._number_plus_one[self.keys] = np.arange(1, len(self.keys) + 1)
        self._peel(rows.edges)

    def _peel(self, edges: Edges) -> None:
        """Build the lists afresh, and find every σ."""
        count = self.id_map.count
        upper = self.id_map.side[:count] == 0
        edges = heaviest_first(edges)
        lists = incidence(edges, count)
        sigma, order = peel_order(edges, lists, required_degrees(upper, *self.pair))
        tick = np.ones(count, np.int64)
        tick[order] = np.arange(1, len(order) + 1)
        start, stop = lists.start[:count].copy(), lists.start[1 : count + 1]
        weight = edges.weight.take(lists.edge)
        self._core = WeightedCore(
            start, stop, stop.copy(), upper, sigma, tick, lists.neighbor, weight
        )
        self.edge_count = len(edges.weight)
        self._entries_used = len(weight)
        self._clock = count + 1

    @property
    def nbytes(self) -> int:
        arrays = sum(array.nbytes for array in (*self._core, self._number_plus_one))
        forest = self.cached_forest
        return arrays + 40 * len(self.keys) + (forest.nbytes if forest else 0)

    def is_wasteful(self) -> bool:
        """Whether most of its memory is the gaps left by moved lists and by vertices that left."""
        return self._entries_used > 8 * self.edge_count + 4096

    def apply(self, change: CoreChange) -> bool:
        """Take a change, and return whether some significant community may have changed."""
        self._add_vertices(change)
        crossed, upper, lower = (
            self._number_plus_one[keys] - 1
            for keys in (change.crossed, change.edges.upper, change.edges.lower)
        )
        touched, removed_count = _remove_all_edges(self._core, crossed)
        self.edge_count -= removed_count
        edges = Edges(upper, lower, change.edges.weight)
        old_weight = self._set_edges(edges)
        if not len(crossed) and not self._can_matter(edges, old_weight):
            return False
        self.cached_forest = None
        self._search_cost = 0
        touched = np.unique(np.concatenate((touched, upper, lower)))
        budget = max(_PEEL_STEPS_PER_EDGE * self.edge_count, MIN_REPAIR_BUDGET)
        self._clock = significance.repair(self._core, touched, *self.pair, self._clock, budget)
        if not self._clock:  # The repair ran out of its budget.
            members, _, edges = self.whole_core(self.pair)
            self._peel(Edges(members[edges.upper], members[edges.lower], edges.weight))
        return True

    def _add_vertices(self, change: CoreChange) -> None:
        """Match by ID, since a vertex that lost all its edges may come back under another key."""
        if not len(change.crossed):
            return
        self._number_plus_one = with_capacity(self._number_plus_one, int(change.crossed.max()) + 1)
        for side in (0, 1):
            on_side = change.id_map.side == side
            keys, ids = change.crossed[on_side], change.id_map.ids[side][on_side]
            numbers = self.id_map.numbers(side, ids)
            is_new = numbers < 0
            if is_new.any():
                first = self.id_map.count
                numbers[is_new] = np.arange(first, first + is_new.sum())
                self.id_map.place(side, numbers[is_new], ids[is_new])
                self._grow(side, first)
            self.keys[numbers] = keys
            self._number_plus_one[keys] = numbers + 1

    def _grow(self, side: int, first: int) -> None:
        """Make room for the vertices from `first` on, which have no edges yet."""
        count = self.id_map.count
        *by_vertex, neighbor, weight = self._core
        core = WeightedCore._make(
            [*(with_capacity(array, count) for array in by_vertex), neighbor, weight]
        )
        core.sigma[first:] = -np.inf
        core.tick[first:] = 1
        core.upper[first:] = side == 0
        self._core = core
        self.keys = with_capacity(self.keys, count)

    def _set_edges(self, edges: Edges) -> np.ndarray:
        """Set each edge's weight, or remove it for NaN. Return the old weights in the same form."""
        old_weight = np.empty(len(edges.weight))
        done = 0
        while True:
            core, used = self._core, self._entries_used
            done, self._entries_used = _set_weights(core, edges, done, used, old_weight)
            if done == len(old_weight):
                break
            longer = len(core.neighbor) + 1
            self._core = core._replace(
                neighbor=with_capacity(core.neighbor, longer),
                weight=with_capacity(core.weight, longer),
            )
        self.edge_count += int(np.isnan(old_weight).sum() - np.isnan(edges.weight).sum())
        return old_weight

    def _can_matter(self, edges: Edges, old_weight: np.ndarray) -> bool:
        """An edge that is lighter than every σ is in no significant community and supports none."""
        changed = np.fmax(edges.weight, old_weight)[edges.weight != old_weight]
        heaviest = np.fmax.reduce(changed, initial=-np.inf)
        sigma = self._core.sigma
        # The first test only saves the scan that the second needs.
        return heaviest >= sigma[edges.upper[0]] or heaviest >= sigma[sigma > -np.inf].min()

    def component(self, number: int, pair: Pair) -> LocalGraph | None:
        return self._search(number, -np.inf) if self._has_edges(number) else None

    def whole_core(self, pair: Pair) -> LocalGraph:
        return self._search(ALL_VERTICES, -np.inf)

    def significant_community(
        self, vertex: Vertex, pair: Pair, method: SignificantMethod
    ) -> Subgraph | None:
        """Under "auto", search by σ until searches since the last change have cost a forest."""
        if method == "forest" or (method == "auto" and self.cached_forest):
            return self.forest().significant_community(vertex, pair, method)
        if method != "auto":
            return super().significant_community(vertex, pair, method)
        number = self.id_map.number(*vertex)
        if number < 0 or not self._has_edges(number):
            return None
        community = self._search(number, self._core.sigma[number])
        self._search_cost += len(community.edges.weight) + _SEARCH_OVERHEAD
        if self._search_cost > _SEARCHES_PER_FOREST * (self.edge_count + _SEARCH_OVERHEAD):
            self._search_cost = 0
            self.forest()
        return subgraphs.from_local_graph(self.id_map, community)

    def forest(self) -> Forest:
        if self.cached_forest is None:
            core = self.whole_core(self.pair)
            id_map, keys = self.id_map.take(core.members), self.keys[core.members]
            sigma = self._core.sigma[core.members]
            self.cached_forest = Forest(self.pair, id_map, keys, core, sigma)
        return self.cached_forest

    def _has_edges(self, number: int) -> bool:
        return self._core.stop[number] > self._core.start[number]

    def _search(self, number: int, threshold: float) -> LocalGraph:
        """Find a component among the edges and vertices whose weight and σ reach `threshold`."""
        core = self._core
        cut = np.empty_like(core.stop)
        lists = NeighborLists(core.start, cut, core.neighbor)
        finder = ComponentFinder(lists, core.upper, core.weight, self.edge_count)
        among = _restrict(core, number, threshold, cut, finder.marks)
        return finder.find(among, EXCLUDED, number)


@kernel
def _restrict(
    core: WeightedCore, vertex: int, threshold: float, cut: np.ndarray, marks: np.ndarray
) -> np.ndarray:
    """Return the vertices to search among, set where their lists are `cut`, and exclude the rest.

    It starts as a search from `vertex`. If that reaches a fair part of the core, it is cheaper to
    go through all the vertices in order.
    """
    among, head, tail = np.empty(len(cut) + 1, np.uint32), 0, 0
    if vertex >= 0:
        among[0], marks[vertex], tail = vertex, 1, 1
    while head < tail <= len(cut) // 32:
        x = among[head]
        head, cut[x] = head + 1, heavier_end(core, x, threshold, True)
        for y in core.neighbor[core.start[x] : cut[x]]:
            if not marks[y]:
                among[tail], marks[y] = y, 1 if core.sigma[y] >= threshold else EXCLUDED
                tail += marks[y] == 1
    marks[among[:tail]] = 0
    if vertex < 0 or head < tail:
        tail = 0
        for x in range(len(cut)):
            if core.sigma[x] >= threshold and core.stop[x] > core.start[x]:
                among[tail], cut[x] = x, heavier_end(core, x, threshold, True)
                tail += 1
            else:
                marks[x] = EXCLUDED
    return among[:tail]


@kernel
def _remove_all_edges(core: WeightedCore, vertices: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the vertices together with their former neighbours, and the number of edges."""
    touched = [x for x in vertices]
    for x in vertices:
        for y in core.neighbor[core.start[x] : core.stop[x]]:
            _remove_neighbor(core, y, x)
            touched.append(y)
        core.stop[x] = core.start[x]
    return np.array(touched), len(touched) - len(vertices)


@leaf_kernel
def _remove_neighbor(core: WeightedCore, x: int, y: int) -> float:
    """Remove `y` from the list of `x`. Return the weight, or NaN if it was not there."""
    for j in range(np.int64(core.start[x]), np.int64(core.stop[x])):
        if core.neighbor[j] == y:
            weight = core.weight[j]
            core.stop[x] -= 1
            for i in range(j, np.int64(core.stop[x])):
                core.neighbor[i], core.weight[i] = core.neighbor[i + 1], core.weight[i + 1]
            return weight
    return np.nan


@leaf_kernel
def _set_weights(
    core: WeightedCore, edges: Edges, done: int, used: int, old_weight: np.ndarray
) -> tuple[int, int]:
    """Set the edges from `done` on, while there is room. Return the new `done` and `used`."""
    start, stop, room, _, _, _, neighbor, weight = core
    for e in range(done, len(old_weight)):
        u, v = edges.upper[e], edges.lower[e]
        for x in (u, v):
            if stop[x] == room[x]:  # Move the full list to the end, with room to spare.
                length = np.int64(stop[x]) - start[x]
                if used + length + length // 4 + 2 > len(neighbor):
                    return e, used
                for i in range(length):
                    neighbor[used + i] = neighbor[start[x] + i]
                    weight[used + i] = weight[start[x] + i]
                start[x], stop[x] = used, used + length
                room[x] = used = used + length + length // 4 + 2
        for x, y in ((u, v), (v, u)):
            old_weight[e] = _remove_neighbor(core, x, y)
            if not np.isnan(edges.weight[e]):
                at = heavier_end(core, x, edges.weight[e], True)
                for i in range(np.int64(stop[x]), at, -1):
                    neighbor[i], weight[i] = neighbor[i - 1], weight[i - 1]
                neighbor[at], weight[at] = y, edges.weight[e]
                stop[x] += 1
    return len(old_weight), used
