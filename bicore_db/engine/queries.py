"""The queries of `Graph`. Each takes a `Snapshot`, and builds in its cache whatever that lacks.

A `Level` and a `Forest` answer fastest, but any write in their core drops them. A pair that is
asked again after such a write gets an `IncrementalCore`, which is repaired rather than rebuilt.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from bicore_db.engine import from_tables
from bicore_db.engine.cache import IncrementalCore
from bicore_db.engine.snapshot import Snapshot
from bicore_db.errors import Message, Option, UnknownVertexError
from bicore_db.index.id_map import IdMap
from bicore_db.maintenance.dynamic_core import DynamicCore
from bicore_db.results import Subgraph, empty_subgraph, with_pair
from bicore_db.search import closest, subgraphs
from bicore_db.search.cores import CoreRows, Level
from bicore_db.search.forest import Forest
from bicore_db.search.nearby import GraphView, IndexView
from bicore_db.search.offsets import VertexOffsets
from bicore_db.storage import read
from bicore_db.storage.connection import Connection
from bicore_db.types import SignificantMethod
from bicore_db.util.arguments import Pair, slot_of
from bicore_db.util.context import contextmanager
from bicore_db.util.rows import SIDES, Vertex


def core(snapshot: Snapshot, pair: Pair) -> Subgraph:
    with _core_search(snapshot, pair) as search:
        return with_pair(subgraphs.from_local_graph(search.id_map, search.whole_core(pair)), pair)


def community(snapshot: Snapshot, vertex: Vertex, pair: Pair) -> Subgraph:
    with _core_search(snapshot, pair) as search:
        found = search.community(vertex, pair)
    return with_pair(found or outside_core(snapshot, search.id_map, vertex, pair), pair)


def significant_community(
    snapshot: Snapshot, vertex: Vertex, pair: Pair, method: SignificantMethod
) -> Subgraph:
    """Under "auto", peel for a pair's first question, and build its forest for the second."""
    may_use_forest = method in ("auto", "forest")
    search: Forest | Level | DynamicCore | None = None
    if may_use_forest and (search := snapshot.cache.get(Forest, pair)):
        found = search.significant_community(vertex, pair, method)
    else:
        build_forest = method == "forest" or (method == "auto" and snapshot.cache.was_asked(pair))
        with _core_search(snapshot, pair, prefer_incremental=may_use_forest) as search:
            if build_forest and isinstance(search, Level):
                search = _new_forest(snapshot, search, pair)
            found = search.significant_community(vertex, pair, method)
    return with_pair(found or outside_core(snapshot, search.id_map, vertex, pair), pair)


def forest(snapshot: Snapshot, pair: Pair) -> Forest:
    if cached := snapshot.cache.get(Forest, pair):
        return cached
    with _core_search(snapshot, pair, prefer_incremental=True) as search:
        return _new_forest(snapshot, search, pair) if isinstance(search, Level) else search.forest()


def closest_community(
    snapshot: Snapshot, vertex: Vertex, size: int, min_size: int, pair: Pair | None
) -> Subgraph:
    with neighborhood_view(snapshot) as view:
        key = key_of(snapshot, view, vertex)
        keys = np.array([key], np.uint32)
        if pair is None or view.degrees(vertex.side, keys, *slot_of(*pair))[0]:
            return closest.search(view, vertex, key, size, min_size, pair)
        no_ids = [view.ids(side, keys[:0]) for side in (0, 1)]
    advice = vertex_offsets(snapshot, vertex).advice(vertex, *pair)
    return with_pair(empty_subgraph(no_ids, advice), pair, ranked=True)


def vertex_offsets(snapshot: Snapshot, vertex: Vertex) -> VertexOffsets:
    """Look up a vertex's offsets. An unknown vertex raises."""
    with snapshot.index_if_resident() as index:
        if index and (key := index.number(vertex)) >= 0:
            _, alpha_offsets, beta_offsets = index.levels.offset_lists(np.array([key]))
            return VertexOffsets(alpha_offsets.tolist(), beta_offsets.tolist())
    with snapshot.tables() as connection:
        stored = _stored_vertex(connection, vertex)
    return VertexOffsets(stored.alpha_offsets, stored.beta_offsets)


def statistics(snapshot: Snapshot) -> dict[str, int]:
    with snapshot.tables() as connection:
        return read.statistics(connection) | {"version": snapshot.version.number}


def degeneracy(snapshot: Snapshot) -> int:
    with snapshot.index_if_resident() as index:
        return index.levels.degeneracy() if index else statistics(snapshot)["degeneracy"]


def outside_core(snapshot: Snapshot, id_map: IdMap, vertex: Vertex, pair: Pair) -> Subgraph:
    """Return the empty answer that says which pairs would work. An unknown vertex raises."""
    return empty_subgraph(id_map.ids, vertex_offsets(snapshot, vertex).advice(vertex, *pair))


@contextmanager
def neighborhood_view(snapshot: Snapshot) -> Iterator[GraphView]:
    """Yield a view for exploring the neighbourhood of a few vertices.

    The first such question is answered from the tables. A second suggests that more will follow, so
    it reads the whole graph, unless a writer has that or it does not fit in memory.
    """
    read_whole = snapshot.cache.was_asked(neighborhood_view) and not snapshot.state.pending_stamp
    snapshot.cache.note_question(neighborhood_view)
    with snapshot.index_if_resident() as index:
        if index:
            yield IndexView(index)
            return
    with snapshot.tables() as connection:
        if not read_whole or not from_tables.fits_in_memory(connection):
            yield from_tables.TableView(connection)
            return
    with snapshot.whole_index() as index:
        yield IndexView(index)


def key_of(snapshot: Snapshot, view: GraphView, vertex: Vertex) -> int:
    """Return a vertex's key. An unknown vertex raises."""
    if isinstance(view, from_tables.TableView):
        return _stored_vertex(view.connection, vertex).key
    if isinstance(view, IndexView) and (key := view.graph.number(vertex)) >= 0:
        return key
    with snapshot.tables() as connection:
        return _stored_vertex(connection, vertex).key


def _stored_vertex(connection: Connection, vertex: Vertex) -> read.StoredVertex:
    if stored := read.vertex(connection, vertex):
        return stored
    guesses: list[object] = list(map(repr, read.similar_ids(connection, vertex)))
    if read.vertex(connection, Vertex(1 - vertex.side, vertex.id)):
        guesses.insert(0, Option(SIDES[1 - vertex.side], vertex.id))
    remedy = Message(f"did you mean {' or '.join('{}' for _ in guesses)}?", *guesses)
    raise UnknownVertexError(
        f"the graph has no {SIDES[vertex.side]} vertex {vertex.id!r}",
        remedy=remedy if guesses else "the vertices view lists those it has",
    )


# Choosing and building what answers a query at a pair


def _core_search(
    snapshot: Snapshot, pair: Pair, prefer_incremental: bool = False
) -> AbstractContextManager[Level | DynamicCore]:
    """If the cache has both kinds, a level finds a component faster, but knows no significance."""
    cache, (slot, floor) = snapshot.cache, slot_of(*pair)
    cached_level = cache.get(Level, slot)
    level = cached_level if cached_level and cached_level.floor <= floor else None
    written_since_asked = cache.note_question(pair)
    if (IncrementalCore, pair) in cache.entries:
        use_incremental = prefer_incremental or not level
    else:
        use_incremental = written_since_asked and not level
    # An incremental core may move past our version, and a pinned snapshot must not expire.
    if use_incremental and not snapshot.pinned_on:
        return dynamic_core(snapshot, incremental_core(snapshot, pair))
    if level is None:
        # A level's first query reads only its own core. One that needs more reads the whole level.
        floor = min(pair) if cached_level else floor
        rows = _core_rows(snapshot, slot, floor)
        level = cache.put(slot, Level(slot, floor, rows, snapshot.threads))
    return nullcontext(level)


def _core_rows(snapshot: Snapshot, slot: int, floor: int) -> CoreRows:
    with snapshot.index_if_resident() as index:
        if index:
            return CoreRows.from_index(index, slot, floor)
    with snapshot.tables() as connection:
        return from_tables.read_core(connection, slot, floor)


def _new_forest(snapshot: Snapshot, level: Level, pair: Pair) -> Forest:
    return snapshot.cache.put(pair, Forest(pair, level.id_map, level.keys, level.whole_core(pair)))


def incremental_core(snapshot: Snapshot, pair: Pair) -> IncrementalCore:
    """A new one enters the cache before it is built, so that it misses no commit meanwhile."""
    cached = snapshot.cache.get(IncrementalCore, pair)
    return cached or snapshot.cache.put(pair, IncrementalCore(pair, snapshot.version.number))


@contextmanager
def dynamic_core(snapshot: Snapshot, incremental: IncrementalCore) -> Iterator[DynamicCore]:
    """Hold an incremental core still at the snapshot's version."""

    def read_rows() -> CoreRows:
        return _core_rows(snapshot, incremental.slot, incremental.floor)

    size_before = incremental.nbytes
    try:
        with incremental.at_version(snapshot.version.number, read_rows) as core:
            yield core
    finally:
        if incremental.nbytes > size_before:
            snapshot.cache.trim()
