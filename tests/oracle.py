"""Slow, obvious answers from the definitions. A graph is a dict {(upper, lower): weight}."""

import random
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[1]


def core(edges, alpha, beta):
    while True:
        upper, lower = Counter(u for u, _ in edges), Counter(v for _, v in edges)
        kept = {(u, v): w for (u, v), w in edges.items() if upper[u] >= alpha and lower[v] >= beta}
        if len(kept) == len(edges):
            return kept
        edges = kept


def vertices(edges):
    return {("upper", u) for u, _ in edges} | {("lower", v) for _, v in edges}


def component(edges, vertex):
    reached = {vertex}
    while True:
        incident = {
            (u, v): w
            for (u, v), w in edges.items()
            if ("upper", u) in reached or ("lower", v) in reached
        }
        if vertices(incident) <= reached:
            return incident
        reached |= vertices(incident)


def community(edges, vertex, alpha, beta):
    return component(core(edges, alpha, beta), vertex)


def significant_community(edges, vertex, alpha, beta):
    for least in sorted(set(edges.values()), reverse=True):
        heavy = {edge: w for edge, w in edges.items() if w >= least}
        if found := community(heavy, vertex, alpha, beta):
            return found
    return {}


def offsets(edges, part, level):
    """Return each vertex's α-offset or β-offset at this level, where it is not 0."""
    result, offset = {}, 1
    while edges := core(edges, *((level, offset) if part == "alpha" else (offset, level))):
        result |= dict.fromkeys(vertices(edges), offset)
        offset += 1
    return result


def index(edges):
    """Return the rows of the views `vertices` and `i_delta`."""
    lists, rows, level = {vertex: ([], []) for vertex in vertices(edges)}, [], 1
    while members := vertices(core(edges, level, level)):
        for part in ("alpha", "beta"):
            offset = offsets(edges, part, level)
            for vertex in members:
                lists[vertex][part == "beta"].append(offset[vertex])
            for (u, v), w in edges.items():
                for x, y in ((("upper", u), ("lower", v)), (("lower", v), ("upper", u))):
                    if x in members and offset.get(y, 0) >= level + (part == "beta"):
                        rows.append((part, level, *x, y[1], w, offset[y]))
        level += 1
    return sorted((*x, len(a), a, b) for x, (a, b) in lists.items()), sorted(rows)


def from_side(edges, side):
    """Return the edges with this side's vertex first in each."""
    return edges if side == "upper" else {(v, u): w for (u, v), w in edges.items()}


def ridge_mix(edges, user):
    """Return the items' and the peers' scores of a recommendation, and the edges that it uses."""
    own = {v for u, v in edges if u == user}
    degree, shared = Counter(u for u, _ in edges), Counter(u for u, v in edges if v in own)
    peers = sorted(u for u in shared if u != user and degree[u] <= 1000 * shared[u])
    edges = {(u, v): w for (u, v), w in edges.items() if u == user or u in peers}
    items, weights = sorted({v for _, v in edges}), np.array(list(edges.values()))
    if not peers:
        return {}, {}, edges
    rank = {edge: (np.mean(weights < w) + np.mean(weights <= w)) / 2 for edge, w in edges.items()}
    row, *rows = ([(1 + rank.get((u, v), -1)) / 2 for v in items] for u in (user, *peers))
    gram, shared = np.inner(rows, rows), np.inner(rows, row)
    cosine = shared / np.sqrt(gram.diagonal() * np.inner(row, row))
    penalty = 2 * gram.diagonal().mean() * np.sqrt(cosine.mean() / cosine)
    scores = zip(items, np.linalg.solve(gram + np.diag(penalty), shared) @ rows, strict=True)
    scores = {item: score for item, score in scores if item not in own and score > 0}
    return scores, dict(zip(peers, cosine, strict=True)), edges


def freshness(times, given):
    """Return the freshness of each of these times, or None if the given ones make no trend.

    Times are microseconds. That of an edge which was loaded without one is None.
    """
    given = sorted(given, reverse=True)
    first = min(2 + len(given) // 100, len(given)) - 1
    second = min(first + 1 + len(given) // 40, len(given) - 1)
    older = [i for i in range(max(second, 0), len(given)) if given[i] < given[first]]
    if not older:
        return None
    present = given[first]
    span = max((present - given[older[0]]) * (second - first) // (older[0] - first), 1)
    tick = 1
    while present // (2 * tick) - (present - span) // (2 * tick) >= 8:
        tick *= 2
    half_life = present // tick - (present - span) // tick

    def of(time):
        halvings, rest = divmod(max(present // tick - time // tick, 0) / half_life, 1)
        return 0.5**halvings * (1 - rest / 2)

    return [0 if time is None else of(time) for time in times]


def dense_ranking(edges, side, members, top=None, min_shared=1):
    """Rank the others of a side by their mean cosine to the members."""
    pairs = list(from_side(edges, side))
    rows, columns = (sorted(set(ids)) for ids in zip(*pairs, strict=True))
    matrix = np.zeros((len(rows), len(columns)))
    for row, column in pairs:
        matrix[rows.index(row), columns.index(column)] = 1
    shared = matrix @ matrix[list(map(rows.index, members))].max(axis=0)
    matrix /= np.linalg.norm(matrix, axis=1, keepdims=True)
    scores = (matrix[list(map(rows.index, members))] @ matrix.T).mean(axis=0).round(9)
    scores[shared < min_shared] = 0
    ranked = sorted(zip(rows, scores, strict=True), key=lambda entry: (-entry[1], entry[0]))
    others = [(row, score) for row, score in ranked if score > 0 and row not in members]
    return [(row, pytest.approx(score, abs=2e-9)) for row, score in others[:top]]


def stored_index(graph):
    """Return the rows that `index` predicts, read from a graph's views."""
    return tuple(
        sorted(graph.sql(f"FROM bicore.{view}").fetchall()) for view in ("vertices", "i_delta")
    )


def stored_edges(graph):
    return {(u, v): w for u, v, w, _ in graph.sql("FROM bicore.edges").fetchall()}


def as_dict(subgraph):
    """Return a Subgraph's edges, after checking that its other members agree with them."""
    edges = {(u, v): w for u, v, w in zip(*(c.tolist() for c in subgraph.edges), strict=True)}
    assert len(edges) == len(subgraph)
    assert subgraph.upper.tolist() == sorted({u for u, _ in edges})
    assert subgraph.lower.tolist() == sorted({v for _, v in edges})
    assert subgraph.significance == min(edges.values(), default=None)
    return edges


def as_rows(edges):
    return [(u, v, w) for (u, v), w in edges.items()]


def random_graph(seed):
    """Return a few blocks of any density, or stars, with tied, equal or distinct weights."""
    rng, edges = random.Random(seed), {}
    weight = [
        lambda: rng.randint(1, 4) / 2,
        lambda: rng.uniform(-5, 5),
        lambda: rng.choice([-1.0, -0.0, 0.0, 1e-300, 2.0]),
        lambda: 3.0,
    ][seed % 4]
    for block in range(rng.randint(1, 3)):
        uppers, lowers = rng.choice([(1, 9), (9, 1), (3, 11), (11, 3), (6, 7), (8, 8), (9, 6)])
        first, density = block * rng.choice([5, 12]), rng.uniform(0.3, 1)
        for u in range(first, first + uppers):
            for v in range(first, first + lowers):
                if rng.random() < density or not edges:
                    edges[u, v] = weight()
    return edges
