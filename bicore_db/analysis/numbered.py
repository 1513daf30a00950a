"""A Subgraph ⇄ vertex numbers, which kernels and `np.bincount` need."""

import numpy as np

from bicore_db.index.adjacency import Adjacency
from bicore_db.index.id_map import IdMap
from bicore_db.results import Subgraph
from bicore_db.search.answers import of_piece
from bicore_db.search.level import ComponentFinder
from bicore_db.util.rows import Edges, Vertex, is_text


def ids(found: Subgraph, side: int) -> np.ndarray:
    return found.lower if side else found.upper


def places(found: Subgraph, side: int) -> np.ndarray:
    """For each edge, its end's place in the sorted IDs of one side."""
    members, ends = ids(found, side), found.edges[side]
    if not is_text(members):
        return members.searchsorted(ends)
    place = {one: i for i, one in enumerate(members.tolist())}
    return np.fromiter(map(place.__getitem__, ends.tolist()), np.int64, len(ends))


def place(found: Subgraph, vertex: Vertex) -> int:
    """A vertex's place in the sorted IDs of its side, or -1."""
    members = ids(found, vertex.side)
    return IdMap(np.full(len(members), vertex.side, np.int8), [members, members]).number(*vertex)


def numbered(found: Subgraph) -> Edges:
    """The edges, with the upper vertices numbered from 0 and the lower ones after them."""
    ends = places(found, 0), places(found, 1) + len(found.upper)
    return Edges(ends[0].astype(np.uint32), ends[1].astype(np.uint32), found.edges.weight)


def component(found: Subgraph, edges: Edges, kept: np.ndarray, vertex: Vertex) -> Subgraph:
    """A member's component in the `kept` of a subgraph's `numbered` edges."""
    uppers, total = len(found.upper), len(found.upper) + len(found.lower)
    every = np.arange(total, dtype=np.uint32)
    adjacency = Adjacency.of(Edges(*(column[kept] for column in edges)), every < uppers, 1)
    piece = ComponentFinder.of(adjacency).piece(
        every, total, place(found, vertex) + vertex.side * uppers
    )
    names = IdMap.of([every[:uppers], every[uppers:]], [found.upper, found.lower], total)
    return of_piece(names, piece, piece.edges)
