"""Find the groups that are far denser than their degrees predict, with no vertex and no pair.

A ring's edges stand out by their weight, or by how few other edges their ends have. So it is a node
of a forest under one of a few weightings, at a pair that it satisfies and its surroundings do not.
Every node of those forests is scored, and the best that share no account are the rings.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bicore_db.jit import kernel
from bicore_db.rows import Edges
from bicore_db.search.forest import Tree, merge_tree, slices
from bicore_db.search.ordering import heaviest_first


class Group(NamedTuple):
    score: float
    expected: float
    upper: np.ndarray
    lower: np.ndarray


def ladder(degeneracy: int) -> Iterator[int]:
    tau = 3
    while tau <= degeneracy:
        yield tau
        tau += max(1, tau // 2)


def weightings(edges: Edges, degree: np.ndarray) -> Iterator[np.ndarray]:
    own, fame = degree[edges.upper], degree[edges.lower]
    yield from (edges.weight, -fame, -fame * fame * own)


def groups(edges: Edges, upper: np.ndarray, sizes: np.ndarray) -> Iterator[Group]:
    total = len(edges.upper)
    degree = 1.0 * np.bincount(edges.upper, minlength=len(upper)) + np.bincount(
        edges.lower, minlength=len(upper)
    )
    found = []
    for weight in weightings(edges, degree):
        core = heaviest_first(edges._replace(weight=weight))
        for tau in ladder(len(sizes) - 1):
            size = sizes[tau]
            inside = np.maximum(core.upper, core.lower) < size
            core = Edges(*(column[inside] for column in core))
            _, tree = merge_tree(core, np.full(size, tau, np.int32))
            sums = _sums(tree, upper, degree)
            score, expected = _score(sums, total)
            nodes = _peaks(tree.parent, score)
            order, bounds = slices(tree.parent, tree.of_vertex)
            for node in nodes:
                found.append((score[node], expected[node], order[slice(*bounds[node])]))
    found.sort(key=lambda one: -one[0])
    taken = np.zeros(len(upper), bool)
    for score, expected, members in found:
        if not taken[members].any():
            taken[members] = upper[members]
            yield Group(score, expected, members[upper[members]], members[~upper[members]])


def _score(sums: np.ndarray, total: int) -> tuple[np.ndarray, np.ndarray]:
    seen, a, b, da, db = sums.T
    cells, due = a * b, da * db / total
    with np.errstate(all="ignore"):
        ratio = seen * np.log(seen / due) + np.where(
            seen < cells, (cells - seen) * np.log((cells - seen) / (cells - due)), 0
        )
    return np.where(seen > due, ratio / (a + b), 0), due


@kernel
def _sums(tree: Tree, upper: np.ndarray, degree: np.ndarray) -> np.ndarray:
    sums = np.zeros((len(tree.parent), 5))
    for node in tree.of_edge:
        sums[node, 0] += 1
    for x, node in enumerate(tree.of_vertex):
        sums[node, 2 - upper[x]] += 1
        sums[node, 4 - upper[x]] += degree[x]
    for node, parent in enumerate(tree.parent):
        if parent >= 0:
            for column in range(5):
                sums[parent, column] += sums[node, column]
    return sums


@kernel
def _peaks(parent: np.ndarray, score: np.ndarray) -> np.ndarray:
    below = np.zeros(len(parent))
    for node, up in enumerate(parent):
        if up >= 0:
            below[up] = max(below[up], below[node], score[node])
    return np.flatnonzero(score > below)
