"""Every vertex's significant community at one (α,β), from one peel.

A vertex's σ is the weight at which the peel takes it, and an edge's σ is the least of its weight
and its ends' σ. Joining edges by falling σ, equal values together, gives a merge tree. A vertex's
significant community is the subtree of the node at which it first appears. Edges and vertices are
laid out so that each subtree is one slice.
"""

from typing import NamedTuple

import numpy as np

from bicore_db.index.id_map import IdMap
from bicore_db.results import Subgraph, frozen
from bicore_db.search.level import Level, LocalGraph
from bicore_db.search.ordering import argsort_descending, heaviest_first
from bicore_db.search.significant import required_degrees, significances
from bicore_db.search.union_find import find_root, unite
from bicore_db.util.arguments import Pair, slot_of
from bicore_db.util.jit import kernel, leaf_kernel
from bicore_db.util.rows import Edges


class Tree(NamedTuple):
    parent: np.ndarray  # by node; -1 at a root. A parent comes after its children.
    of_edge: np.ndarray  # the node that each edge joins
    of_vertex: np.ndarray  # the node at which each vertex first appears


class Forest:
    """Communities count from 1, by falling significance."""

    def __init__(
        self, pair: Pair, names: IdMap, keys: np.ndarray, core: LocalGraph, sigma: np.ndarray | None
    ) -> None:
        """`names`, `keys` and any known `sigma` go by the numbers in the core."""
        (self.slot, self.floor), self.names = slot_of(*pair), names
        self.size = size = len(core.members)
        _, upper, edges = core
        if sigma is None:
            edges = heaviest_first(edges)
            sigma = significances(edges, required_degrees(upper, *pair))
        self.significance, tree = sigma, merge_tree(edges, sigma)
        parent, nodes = tree.parent, len(tree.parent)

        # Ties in significance go by the least key, so the numbers do not depend on edge order.
        least_key, node_sigma = np.full(nodes, 2**32), np.empty(nodes)
        np.minimum.at(least_key, tree.of_vertex, keys[:size].astype(np.int64))
        node_sigma[tree.of_vertex] = self.significance
        homes = np.flatnonzero(least_key < 2**32)
        homes = homes[np.lexsort((least_key[homes], -node_sigma[homes]))]
        number = np.zeros(nodes, np.int64)
        number[homes] = np.arange(1, len(homes) + 1)
        self.community = number[tree.of_vertex]

        order, bounds = slices(parent, tree.of_edge)
        self.edge_bounds = bounds[homes]  # row c - 1 has community c's first and stop
        ids = names.ids
        self.edges = frozen(
            Edges(ids[0][edges.upper[order]], ids[1][edges.lower[order]], edges.weight[order])
        )
        self._members = []
        for side, vertices in enumerate((np.flatnonzero(upper), np.flatnonzero(~upper))):
            order, bounds = slices(parent, tree.of_vertex[vertices])
            self._members.append((ids[side][vertices[order]], bounds[homes]))
        self.nbytes = 24 * len(edges.weight) + 64 * names.count + 48 * len(homes)

    @classmethod
    def of(cls, level: Level, pair: Pair) -> "Forest":
        return cls(pair, level.names, level.keys, level.piece(level.size(max(pair))), None)

    def subgraph(self, community: int) -> Subgraph:
        first, stop = self.edge_bounds[community - 1].tolist()
        upper, lower = (
            ids[slice(*bounds[community - 1].tolist())] for ids, bounds in self._members
        )
        return Subgraph(Edges(*(column[first:stop] for column in self.edges)), upper, lower)


def merge_tree(edges: Edges, significance: np.ndarray) -> Tree:
    """The tree of a core whose vertices have this σ."""
    sigma = np.empty(len(edges.weight))
    _edge_sigma(edges, significance, sigma)
    order = argsort_descending(sigma)
    tree = Tree(*(np.full(n, -1, np.int32) for n in (len(order), len(order), len(significance))))
    return tree._replace(parent=tree.parent[: _merge(edges, sigma, order, tree)])


@leaf_kernel
def _edge_sigma(edges: Edges, of_vertex: np.ndarray, out: np.ndarray) -> None:
    for e in range(len(out)):
        out[e] = min(edges.weight[e], of_vertex[edges.upper[e]], of_vertex[edges.lower[e]])


@kernel
def _merge(edges: Edges, sigma: np.ndarray, order: np.ndarray, tree: Tree) -> int:
    """Fill the tree, and give its number of nodes."""
    count = len(tree.of_vertex)
    sets = np.full(count, -1, np.int32)
    top = np.full(count, -1, np.int32)  # by leader: its set's highest node
    closed = np.empty((count, 2), np.int32)  # nodes that await a parent, and a vertex of each
    first = nodes = 0
    while first < len(order):
        stop = first
        waiting = 0
        while stop < len(order) and sigma[order[stop]] == sigma[order[first]]:
            a = find_root(sets, np.int64(edges.upper[order[stop]]))
            b = find_root(sets, np.int64(edges.lower[order[stop]]))
            for x in (a, b):
                if top[x] >= 0:
                    closed[waiting, 0], closed[waiting, 1], top[x] = top[x], x, -1
                    waiting += 1
            if a != b:
                unite(sets, a, b)
            stop += 1
        for e in order[first:stop]:
            a = find_root(sets, np.int64(edges.upper[e]))
            if top[a] < 0:
                top[a] = nodes
                nodes += 1
            tree.of_edge[e] = top[a]
            for end in (edges.upper[e], edges.lower[e]):
                if tree.of_vertex[end] < 0:
                    tree.of_vertex[end] = top[a]
        for i in range(waiting):
            tree.parent[closed[i, 0]] = top[find_root(sets, np.int64(closed[i, 1]))]
        first = stop
    return nodes


@kernel
def slices(parent: np.ndarray, node_of: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An order that keeps each subtree's items together, and each node's first and stop in it."""
    total, at = np.zeros(len(parent), np.int64), np.empty(len(parent), np.int64)
    for node in node_of:
        total[node] += 1
    for node in range(len(parent)):
        if parent[node] >= 0:
            total[parent[node]] += total[node]
    bounds, used = np.empty((len(parent), 2), np.int64), 0
    for node in range(len(parent) - 1, -1, -1):
        if parent[node] >= 0:
            at[node] = at[parent[node]]
            at[parent[node]] += total[node]
        else:
            at[node] = used
            used += total[node]
        bounds[node, 0], bounds[node, 1] = at[node], at[node] + total[node]
    order = np.empty(len(node_of), np.int64)
    for item in range(len(node_of)):
        order[at[node_of[item]]] = item
        at[node_of[item]] += 1
    return order, bounds
