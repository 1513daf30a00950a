"""Find every vertex's significant community at one pair, from one peel.

A vertex's significance σ is the weight at which the peel removes it, and an edge's σ is the least
of its weight and its ends' σ. Joining edges by falling σ, with equal values together, gives a
*merge tree*, in which a node is a connected component at some σ. A vertex's significant community
is the subtree of the node at which it first appears. Edges and vertices are laid out so that each
subtree is one slice.
"""

from typing import NamedTuple

import numpy as np

from bicore_db.index.id_map import IdMap
from bicore_db.results import Subgraph, read_only
from bicore_db.search.components import LocalGraph
from bicore_db.search.ordering import argsort_descending, heaviest_first
from bicore_db.search.significant import required_degrees, significances
from bicore_db.search.union_find import find_root, unite
from bicore_db.types import SignificantMethod
from bicore_db.util.arguments import Pair, slot_of
from bicore_db.util.jit import leaf_kernel
from bicore_db.util.rows import Edges, Vertex

_NO_KEY = 2**32


class MergeTree(NamedTuple):
    parent: np.ndarray  # by node, or -1 at a root; a parent comes after its children
    node_of_edge: np.ndarray  # the node that each edge joins
    node_of_vertex: np.ndarray  # the node at which each vertex first appears


class Forest:
    """The significant communities of one core. They are numbered from 1, by falling significance.

    `id_map`, `keys` and `sigma` go by the vertices' numbers in `core`. If `sigma` is not known, the
    core is peeled to find it.
    """

    def __init__(
        self,
        pair: Pair,
        id_map: IdMap,
        keys: np.ndarray,
        core: LocalGraph,
        sigma: np.ndarray | None = None,
    ) -> None:
        self.slot, self.floor = slot_of(*pair)
        self.id_map = id_map
        self.size = len(core.members)
        edges = core.edges
        if sigma is None:
            edges = heaviest_first(edges)
            sigma = significances(edges, required_degrees(core.upper, *pair))
        self.significance = sigma  # by vertex
        tree = merge_tree(edges, sigma)

        nodes = _community_nodes(tree, keys[: self.size], sigma)
        community_of_node = np.zeros(len(tree.parent), np.int64)
        community_of_node[nodes] = np.arange(1, len(nodes) + 1)
        self.community_of_vertex = community_of_node[tree.node_of_vertex]

        upper_ids, lower_ids = id_map.ids
        order, bounds = subtree_slices(tree.parent, tree.node_of_edge)
        self.edge_bounds = bounds[nodes]  # Row c - 1 has the first and the stop of community c.
        self.edges = read_only(
            Edges(upper_ids[edges.upper[order]], lower_ids[edges.lower[order]], edges.weight[order])
        )
        self._members = []  # by side: the IDs in subtree order, and each community's bounds in them
        for ids, on_side in zip(id_map.ids, (core.upper, ~core.upper), strict=True):
            vertices = np.flatnonzero(on_side)
            order, bounds = subtree_slices(tree.parent, tree.node_of_vertex[vertices])
            self._members.append((ids[vertices[order]], bounds[nodes]))
        self.nbytes = 24 * len(edges.weight) + 64 * id_map.count + 48 * len(nodes)

    def significant_community(
        self, vertex: Vertex, pair: Pair, method: SignificantMethod
    ) -> Subgraph | None:
        """Answer as a `CoreSearch` does, but in constant time and only at the forest's own pair."""
        number = self.id_map.number(*vertex)
        return self.subgraph(self.community_of_vertex[number]) if 0 <= number < self.size else None

    def subgraph(self, community: int) -> Subgraph:
        first, stop = self.edge_bounds[community - 1].tolist()
        upper, lower = (
            ids[slice(*bounds[community - 1].tolist())] for ids, bounds in self._members
        )
        return Subgraph(self.edges.take(slice(first, stop)), upper, lower)

    def ranking(self) -> np.ndarray:
        """Return the communities by falling significance, and then by falling size."""
        significance = np.empty(len(self.edge_bounds))
        significance[self.community_of_vertex - 1] = self.significance
        first, stop = self.edge_bounds.T
        return np.lexsort((first - stop, -significance)) + 1


def _community_nodes(tree: MergeTree, keys: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Return the nodes at which some vertex first appears, by falling significance.

    Ties go by the least key, so that the order does not depend on the order of the edges.
    """
    least_key = np.full(len(tree.parent), _NO_KEY)
    np.minimum.at(least_key, tree.node_of_vertex, keys.astype(np.int64))
    node_sigma = np.empty(len(tree.parent))
    node_sigma[tree.node_of_vertex] = sigma
    nodes = np.flatnonzero(least_key < _NO_KEY)
    return nodes[np.lexsort((least_key[nodes], -node_sigma[nodes]))]


def merge_tree(edges: Edges, vertex_sigma: np.ndarray) -> MergeTree:
    """Build the merge tree of a core whose vertices have these significances."""
    ends_sigma = np.minimum(vertex_sigma.take(edges.upper), vertex_sigma.take(edges.lower))
    edge_sigma = np.minimum(edges.weight, ends_sigma)
    lengths = len(edge_sigma), len(edge_sigma), len(vertex_sigma)
    tree = MergeTree(*(np.full(length, -1, np.int32) for length in lengths))
    sets, top = np.full((2, len(vertex_sigma)), -1, np.int32)
    closed = np.empty((len(vertex_sigma), 2), np.int32)
    node_count = _merge(edges, edge_sigma, argsort_descending(edge_sigma), tree, sets, top, closed)
    return tree._replace(parent=tree.parent[:node_count])


@leaf_kernel
def _merge(
    edges: Edges,
    sigma: np.ndarray,
    order: np.ndarray,
    tree: MergeTree,
    sets: np.ndarray,
    top: np.ndarray,  # by a set's root: the set's highest node
    closed: np.ndarray,  # nodes that await a parent, with a vertex of each
) -> int:
    """Fill the tree, and return its number of nodes."""
    first = nodes = 0
    while first < len(order):
        # Unite the ends of the edges that share one σ, and note the nodes that this closes.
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
        # Each set that these edges touched gets a new node, which adopts the closed ones.
        for e in order[first:stop]:
            a = find_root(sets, np.int64(edges.upper[e]))
            if top[a] < 0:
                top[a] = nodes
                nodes += 1
            tree.node_of_edge[e] = top[a]
            for end in (edges.upper[e], edges.lower[e]):
                if tree.node_of_vertex[end] < 0:
                    tree.node_of_vertex[end] = top[a]
        for i in range(waiting):
            tree.parent[closed[i, 0]] = top[find_root(sets, np.int64(closed[i, 1]))]
        first = stop
    return nodes


def subtree_slices(parent: np.ndarray, node_of: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Order items so that each subtree's lie together. Also return each node's bounds in that."""
    order, bounds = np.empty(len(node_of), np.int64), np.empty((len(parent), 2), np.int64)
    total = np.bincount(node_of, minlength=len(parent))
    _lay_out_subtrees(parent, node_of, total, np.empty_like(total), order, bounds)
    return order, bounds


@leaf_kernel
def _lay_out_subtrees(
    parent: np.ndarray,
    node_of: np.ndarray,
    total: np.ndarray,  # by node: first its own items, and then those in its subtree
    next_free: np.ndarray,
    order: np.ndarray,
    bounds: np.ndarray,
) -> None:
    for node in range(len(parent)):
        if parent[node] >= 0:
            total[parent[node]] += total[node]
    used = 0
    for node in range(len(parent) - 1, -1, -1):
        if parent[node] >= 0:
            next_free[node] = next_free[parent[node]]
            next_free[parent[node]] += total[node]
        else:
            next_free[node] = used
            used += total[node]
        bounds[node, 0], bounds[node, 1] = next_free[node], next_free[node] + total[node]
    for item in range(len(node_of)):
        order[next_free[node_of[item]]] = item
        next_free[node_of[item]] += 1
