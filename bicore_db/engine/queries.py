"""Answer a query from the cache, building the level or forest that it lacks.

The caller is inside `session.current()`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from bicore_db.base.arguments import Pair, slot_of
from bicore_db.base.rows import SIDES, Vertex
from bicore_db.engine import from_tables
from bicore_db.engine.session import Session
from bicore_db.errors import UnknownVertexError
from bicore_db.index.names import Names
from bicore_db.results import Subgraph, at_pair
from bicore_db.search import answers, closest, nearby, significant
from bicore_db.search.community import Level, rows_in_memory
from bicore_db.search.forest import Forest
from bicore_db.search.reach import Reach
from bicore_db.storage import read
from bicore_db.storage.database import Database


def level(session: Session, pair: Pair) -> tuple[Level, int]:
    """A level that holds the (α,β)-core, and that core's number of vertices.

    The first query takes only its own core's rows. One that needs more takes the whole level.
    """
    (slot, floor), cache = slot_of(*pair), session.version.cache
    found = cache.get(slot)
    if found is None or found.floor > floor:
        lowest = floor if found is None else (slot + 1) // 2
        if index := session.version.index:
            rows = rows_in_memory(index, slot, lowest)
        else:
            with session.reading() as database:
                rows = from_tables.core(database, slot, lowest)
        found = cache.put(slot, Level(slot, lowest, rows, session.threads))
    return found, found.size(floor)


def forest(session: Session, pair: Pair) -> Forest:
    return session.version.cache.made(pair, lambda: Forest(level(session, pair)[0], *pair))


def reach(session: Session, vertex: Vertex) -> Reach:
    """Look a vertex up, or raise with the closest matches."""
    with session.current():
        if (index := session.version.index) and (x := index.number(vertex)) >= 0:
            return Reach(*(index.levels.lists(np.array([x]), part)[1].tolist() for part in (0, 1)))
        with session.reading() as database:
            return Reach(*_stored(database, vertex)[1:])


def _stored(database: Database, vertex: Vertex) -> tuple[Any, ...]:
    if found := read.vertex(database, vertex):
        return found
    hints = list(map(repr, read.similar_ids(database, vertex)))
    if read.vertex(database, Vertex(1 - vertex.side, vertex.id)):
        hints.insert(0, f"{SIDES[1 - vertex.side]}={vertex.id!r}")
    hint = (
        f"did you mean {' or '.join(hints)}?" if hints else "the vertices view lists those it has"
    )
    raise UnknownVertexError(f"the graph has no {SIDES[vertex.side]} vertex {vertex.id!r}; {hint}")


def outside(session: Session, names: Names, vertex: Vertex, pair: Pair) -> Subgraph:
    """The empty answer for a known vertex. An unknown one raises."""
    return answers.nothing(names.ids, reach(session, vertex).advice(vertex, *pair))


def core(session: Session, pair: Pair) -> Subgraph:
    found, size = level(session, pair)
    return answers.of_piece(found.names, found.piece(size))


def community(session: Session, vertex: Vertex, pair: Pair, method: str | None = None) -> Subgraph:
    """The vertex's community, or by a `method` the significant community in that."""
    found, size = level(session, pair)
    if not 0 <= (x := found.names.number(*vertex)) < size:
        return outside(session, found.names, vertex, pair)
    piece = found.piece(size, x)
    edges = significant.search(piece, *pair, method) if method else None
    return answers.of_piece(found.names, piece, edges)


def significant_community(session: Session, vertex: Vertex, pair: Pair, method: str) -> Subgraph:
    if method == "auto":
        cache = session.version.cache
        method = "forest" if pair in cache.entries or cache.asked_before(pair) else "peel"
    if method != "forest":
        return community(session, vertex, pair, method)
    trees = forest(session, pair)
    if 0 <= (x := trees.names.number(*vertex)) < trees.size:
        return trees.subgraph(trees.community[x])
    return outside(session, trees.names, vertex, pair)


@contextmanager
def around(session: Session, vertex: Vertex) -> Iterator[tuple[nearby.View, int]]:
    """A view of the graph, and the vertex's key. An unknown vertex raises.

    One question is asked of the tables. At the next, more will follow, so read the whole graph.
    """
    with session.current():
        warm = session.version.index or session.version.cache.asked_before("nearby")
        if warm and (key := session.resident().number(vertex)) >= 0:
            yield nearby.InMemory(session.resident()), key
            return
        with session.reading() as database:
            yield from_tables.Stored(database), _stored(database, vertex)[0]


def closest_community(session: Session, vertex: Vertex, size: int, pair: Pair | None) -> Subgraph:
    with around(session, vertex) as (view, key):
        keys = np.array([key], np.uint32)
        if pair and not view.degrees(vertex.side, keys, *slot_of(*pair))[0]:
            like = [view.ids(side, keys[:0]) for side in (0, 1)]
            found = answers.nothing(like, reach(session, vertex).advice(vertex, *pair))
        else:
            found, pair = closest.search(view, vertex, key, size, pair)
    return at_pair(found, pair, ranked=True)
