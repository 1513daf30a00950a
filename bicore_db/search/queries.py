"""Answer a query from the cache, building the level or forest that it lacks.

The caller holds the state's lock and has checked the state.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from bicore_db.arguments import slot_of
from bicore_db.index.names import Names
from bicore_db.jit import leaf
from bicore_db.results import Members, Subgraph, at_pair
from bicore_db.rows import Edges, is_text
from bicore_db.search import closest, nearby, significant
from bicore_db.search.forest import Forest, needs
from bicore_db.search.level import Level, Piece, rows_in_memory
from bicore_db.search.ordering import heaviest_first
from bicore_db.search.vertex import Vertex, reach
from bicore_db.state import State
from bicore_db.storage import read
from bicore_db.storage.stored import Stored


def level(state: State, alpha: int, beta: int) -> tuple[Level, int]:
    """A level that holds the (α,β)-core, and that core's number of vertices.

    The first query takes only its own core's rows. One that needs more takes the whole level.
    """
    slot, floor = slot_of(alpha, beta)
    found = state.cache.get(slot)
    if found is None or found.floor > floor:
        lowest = floor if found is None else (slot + 1) // 2
        if state.index:
            rows = rows_in_memory(state.index, slot, lowest)
        else:
            with state.reading():
                rows = read.core(state.database, slot, lowest)
        found = Level(slot, lowest, rows, state.threads)
        state.cache.put(slot, found)
    return found, found.size(floor)


def forest(state: State, alpha: int, beta: int) -> Forest:
    found = state.cache.get((alpha, beta))
    if found is None:
        found = Forest(level(state, alpha, beta)[0], alpha, beta)
        state.cache.put((alpha, beta), found)
    return found


def subgraph(names: Names, piece: Piece, edges: Edges | None = None) -> Subgraph:
    """A piece, or some of its edges, by ID."""
    upper, lower = names.take(piece.members).ids
    if edges is None:
        edges, is_upper, is_lower = piece.edges, piece.upper, ~piece.upper
    else:
        is_upper, is_lower = np.zeros((2, len(upper)), np.bool_)
        is_upper[edges.upper] = is_lower[edges.lower] = True
    by_id = Edges(_named(upper, edges.upper), _named(lower, edges.lower), edges.weight)
    return Subgraph(by_id, upper.compress(is_upper), lower.compress(is_lower))


def _named(ids: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """`ids[ends]`, without NumPy's copy of the ends as 64-bit numbers."""
    if is_text(ids):
        return ids[ends]
    out = np.empty(len(ends), np.int64)
    _take(ids, ends, out)
    return out


@leaf
def _take(ids: np.ndarray, ends: np.ndarray, out: np.ndarray) -> None:
    for e in range(len(ends)):
        out[e] = ids[ends[e]]


def outside(state: State, names: Names, vertex: Vertex, alpha: int, beta: int) -> Subgraph:
    """The empty answer for a known vertex. An unknown one raises."""
    upper, lower = (ids[:0].copy() for ids in names.ids)
    advice = reach(state, vertex).advice(vertex, alpha, beta)
    return Subgraph(Edges(upper, lower, np.zeros(0)), upper, lower, advice)


def core(state: State, alpha: int, beta: int) -> Subgraph:
    found, size = level(state, alpha, beta)
    return subgraph(found.names, found.piece(size))


def community(state: State, vertex: Vertex, alpha: int, beta: int) -> Subgraph:
    found, size = level(state, alpha, beta)
    if 0 <= (x := found.names.number(*vertex)) < size:
        return subgraph(found.names, found.piece(size, x))
    return outside(state, found.names, vertex, alpha, beta)


def significant_community(
    state: State, vertex: Vertex, alpha: int, beta: int, method: str
) -> Subgraph:
    if method == "auto":
        repeat = (alpha, beta) in state.cache.entries or state.cache.asked_before((alpha, beta))
        method = "forest" if repeat else "peel"
    if method == "forest":
        trees = forest(state, alpha, beta)
        if 0 <= (x := trees.names.number(*vertex)) < trees.size:
            return trees.subgraph(trees.community[x])
        return outside(state, trees.names, vertex, alpha, beta)
    found, size = level(state, alpha, beta)
    if not 0 <= (x := found.names.number(*vertex)) < size:
        return outside(state, found.names, vertex, alpha, beta)
    piece = found.piece(size, x)
    edges, need = heaviest_first(piece.edges), needs(piece.upper, alpha, beta)
    if method == "expand":
        edges = significant.expand(edges, need, piece.upper, alpha, beta)
    else:
        edges = (significant.peel if method == "peel" else significant.binary)(edges, need)
    return subgraph(found.names, piece, edges)


@contextmanager
def around(state: State, vertex: Vertex) -> Iterator[tuple[nearby.View, int]]:
    """A view of the graph, and the vertex's key. An unknown vertex raises.

    One question is asked of the tables. At the next, more will follow, so read the whole graph.
    """
    if state.index or state.cache.asked_before("nearby"):
        index = state.resident()
        key, (start, stop, _) = index.names.number(*vertex), index.adjacency.lists
        if key >= 0 and stop[key] > start[key]:
            yield nearby.InMemory(index), key
            return
    with state.reading():
        reach(state, vertex)
        yield Stored(state.database), read.key(state.database, *vertex)


def between(ids: list[np.ndarray], edges: Edges, advice: str = "") -> Subgraph:
    """Edges whose ends are places in each side's IDs, which are its members' order too."""
    members = (ids[s][np.bincount(edges[s], minlength=len(ids[s])) > 0] for s in (0, 1))
    by_id = Edges(ids[0][edges.upper], ids[1][edges.lower], edges.weight)
    return Subgraph(by_id, next(members), next(members), advice)


def closest_community(
    state: State, vertex: Vertex, size: int, pair: tuple[int, int] | None
) -> Subgraph:
    with around(state, vertex) as (view, key):
        keys = np.array([key], np.uint32)
        if pair and not view.degrees(vertex.side, keys, *slot_of(*pair))[0]:
            nothing = Edges(keys[:0], keys[:0], np.zeros(0))
            ids = [view.ids(side, keys[:0]) for side in (0, 1)]
            found = between(ids, nothing, reach(state, vertex).advice(vertex, *pair))
        else:
            ids, edges, pair, depth = closest.search(view, vertex.side, key, size, pair)
            advice = (
                f"{vertex} is in no ({pair[0]},{pair[1]})-core among its closest {size:,}; "
                f"try alpha = beta ≤ {depth}, a larger size, or no pair"
            )
            found = between(ids, edges, "" if len(edges.weight) else advice)
    found.closest = Members(*found._members)
    return at_pair(found, *pair)
