"""Answer a query from the cache, building the level, forest or follower that it lacks.

A level and a forest are quickest, but any change in their core drops them. A pair that is asked
again after that gets a follower.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from bicore_db.engine import from_tables
from bicore_db.engine.cache import Cache
from bicore_db.engine.incremental_core import IncrementalCore
from bicore_db.engine.reader import Reader
from bicore_db.errors import UnknownVertexError
from bicore_db.index.id_map import IdMap
from bicore_db.results import Subgraph, with_pair
from bicore_db.search import answers, closest, nearby, significant
from bicore_db.search.forest import Forest
from bicore_db.search.level import Level, LocalGraph, rows_in_memory
from bicore_db.search.offsets import VertexOffsets
from bicore_db.storage import read
from bicore_db.storage.connection import Connection
from bicore_db.util.arguments import Pair, slot_of
from bicore_db.util.rows import SIDES, Edges, Vertex


def _rows(reader: Reader, slot: int, floor: int) -> tuple[IdMap, np.ndarray, np.ndarray, Edges]:
    if index := reader.index:
        return rows_in_memory(index, slot, floor)
    with reader.reading() as link:
        return from_tables.core(link, slot, floor)


def _cached_level(cache: Cache, pair: Pair) -> Level | None:
    slot, floor = slot_of(*pair)
    found = cache.get(slot)
    return found if found and found.floor <= floor else None


def level(reader: Reader, pair: Pair) -> Level:
    """A level that holds the (α,β)-core.

    The first query takes only its own core's rows. One that needs more takes the whole level.
    """
    with reader.current():
        (slot, floor), cache = slot_of(*pair), reader.cache
        if found := _cached_level(cache, pair):
            return found
        lowest = (slot + 1) // 2 if slot in cache.entries else floor
        return cache.put(slot, Level(slot, lowest, _rows(reader, slot, lowest), reader.threads))


def follower(reader: Reader, pair: Pair) -> IncrementalCore:
    """It is in the cache before it is built, so that it misses no commit meanwhile."""
    key, cache, transaction = (IncrementalCore, pair), reader.cache, reader.transaction
    if found := cache.get(key):
        return found
    shared = transaction and transaction.inherited and transaction.inherited.get(key)
    if transaction and transaction.updates and shared:
        found = shared.copied()
        found.feed(transaction.changes(), transaction.version.number)
    return cache.put(key, found or IncrementalCore(pair, reader.version.number))


@contextmanager
def following(reader: Reader, found: IncrementalCore) -> Iterator[Any]:
    """Its `DynamicCore`."""

    def build() -> tuple[Any, int]:
        from bicore_db.maintenance.dynamic_core import DynamicCore

        with reader.current():
            names, keys, _, edges = _rows(reader, found.slot, found.floor)
            number = reader.version.number
        return DynamicCore(found.pair, names, keys, edges), number

    size = found.nbytes
    try:
        with found.current(build) as core:
            yield core
    finally:
        if found.nbytes > size:
            reader.cache.trim()


def _follower_in_use(
    reader: Reader, cache: Cache, pair: Pair
) -> tuple[IncrementalCore | None, bool]:
    """A follower, if the pair's level went with a change; and whether it was asked before."""
    age = cache.ask(pair)
    moving = age is not None and age < cache.age and not _cached_level(cache, pair)
    wanted = (moving or (IncrementalCore, pair) in cache.entries) and not reader.pinned
    return follower(reader, pair) if wanted else None, age is not None


def forest(reader: Reader, pair: Pair) -> Forest:
    cache = reader.cache
    if found := cache.get(pair):
        return found
    if moving := _follower_in_use(reader, cache, pair)[0]:
        with following(reader, moving):
            return moving.planted()
    with reader.current():
        return reader.cache.made(pair, lambda: Forest.of(level(reader, pair), pair))


def reach(reader: Reader, vertex: Vertex) -> VertexOffsets:
    """Look a vertex up, or raise with the closest matches."""
    with reader.current():
        if (index := reader.index) and (x := index.number(vertex)) >= 0:
            return VertexOffsets(*(part.tolist() for part in index.levels.lists(np.array([x]))[1:]))
        with reader.reading() as link:
            return VertexOffsets(*_stored(link, vertex)[1:])


def _stored(link: Connection, vertex: Vertex) -> tuple[Any, ...]:
    if found := read.vertex(link, vertex):
        return found
    hints = list(map(repr, read.similar_ids(link, vertex)))
    if read.vertex(link, Vertex(1 - vertex.side, vertex.id)):
        hints.insert(0, f"{SIDES[1 - vertex.side]}={vertex.id!r}")
    hint = (
        f"did you mean {' or '.join(hints)}?" if hints else "the vertices view lists those it has"
    )
    raise UnknownVertexError(f"the graph has no {SIDES[vertex.side]} vertex {vertex.id!r}; {hint}")


def outside(
    reader: Reader, names: IdMap, vertex: Vertex, pair: Pair, again: Callable[[], Subgraph]
) -> Subgraph:
    """The empty answer for a known vertex. If it has entered the core meanwhile, ask `again`."""
    pinned = reader.pinned or reader.transaction
    with reader.current():
        found = reach(reader, vertex)
        if not pinned and found.offset(0, pair[0]) >= pair[1]:
            return again()
    return answers.nothing(names.ids, found.advice(vertex, *pair))


def _piece(reader: Reader, pair: Pair, vertex: Vertex | None) -> tuple[IdMap, LocalGraph | None]:
    """The vertex's community, if it has one; or else the core."""
    cache = reader.cache
    found, moving = _cached_level(cache, pair), _follower_in_use(reader, cache, pair)[0]
    if moving and not found:
        with following(reader, moving) as core:
            x = core.names.number(*vertex) if vertex else -1
            return core.names, core.piece(x) if not vertex or core.holds(x) else None
    found = found or level(reader, pair)
    size, x = found.size(max(pair)), found.names.number(*vertex) if vertex else -1
    return found.names, found.piece(size, x) if not vertex or 0 <= x < size else None


def core(reader: Reader, pair: Pair) -> Subgraph:
    names, piece = _piece(reader, pair, None)
    assert piece
    return answers.of_piece(names, piece)


def community(reader: Reader, vertex: Vertex, pair: Pair, method: str | None = None) -> Subgraph:
    """The vertex's community, or by a `method` the significant community in that."""
    names, piece = _piece(reader, pair, vertex)
    if not piece:
        return outside(
            reader, names, vertex, pair, partial(community, reader, vertex, pair, method)
        )
    edges = significant.search(piece, *pair, method) if method else None
    return answers.of_piece(names, piece, edges)


def significant_community(reader: Reader, vertex: Vertex, pair: Pair, method: str) -> Subgraph:
    trees = None
    if method == "auto" and not (trees := (cache := reader.cache).get(pair)):
        moving, asked = _follower_in_use(reader, cache, pair)
        method = "forest" if asked else "peel"
        if moving:
            with following(reader, moving) as live:
                if not (trees := moving.forest) and live.holds(x := live.names.number(*vertex)):
                    piece = live.piece(x, significant=True)
                    moving.searched(len(piece.edges.weight))
                    return answers.of_piece(live.names, piece)
            if not trees:
                return outside(
                    reader, live.names, vertex, pair, partial(_peeled, reader, vertex, pair)
                )
    if not trees and method != "forest":
        return community(reader, vertex, pair, method)
    trees = trees or forest(reader, pair)
    if 0 <= (x := trees.names.number(*vertex)) < trees.size:
        return trees.subgraph(trees.community[x])
    return outside(reader, trees.names, vertex, pair, partial(_peeled, reader, vertex, pair))


def _peeled(reader: Reader, vertex: Vertex, pair: Pair) -> Subgraph:
    return community(reader, vertex, pair, "peel")


@contextmanager
def around(reader: Reader, vertex: Vertex) -> Iterator[tuple[nearby.View, int]]:
    """A view of the graph, and the vertex's key. An unknown vertex raises.

    One question is asked of the tables. At the next, more will follow, so read the whole graph,
    unless a writer has it or it does not fit.
    """
    with reader.current():
        again = reader.cache.ask("nearby") is not None and not reader.versions.coming
        if again and not reader.index:
            with reader.reading() as link:
                again = from_tables.fits(link)
        if (reader.index or again) and (key := reader.resident().number(vertex)) >= 0:
            yield nearby.InMemory(reader.resident()), key
            return
        with reader.reading() as link:
            yield from_tables.Stored(link), _stored(link, vertex)[0]


def closest_community(reader: Reader, vertex: Vertex, size: int, pair: Pair | None) -> Subgraph:
    with around(reader, vertex) as (view, key):
        keys = np.array([key], np.uint32)
        if pair and not view.degrees(vertex.side, keys, *slot_of(*pair))[0]:
            like = [view.ids(side, keys[:0]) for side in (0, 1)]
            found = answers.nothing(like, reach(reader, vertex).advice(vertex, *pair))
        else:
            found, pair = closest.search(view, vertex, key, size, pair)
    return with_pair(found, pair, ranked=True)
