"""Turn vertex numbers into the `Subgraph` that a caller gets."""

import numpy as np

from bicore_db.index.id_map import IdMap
from bicore_db.index.lists import gather
from bicore_db.results import Subgraph
from bicore_db.search.level import LocalGraph
from bicore_db.util.rows import Edges, is_text


def of_piece(names: IdMap, piece: LocalGraph, edges: Edges | None = None) -> Subgraph:
    """A piece, or some of its edges."""
    ids = names.take(piece.members).ids
    return of_edges(ids, edges) if edges else _by_id(ids, piece.edges, piece.upper, ~piece.upper)


def of_edges(ids: list[np.ndarray], edges: Edges) -> Subgraph:
    """Edges whose ends are places in each side's IDs. The members keep that order."""
    is_upper, is_lower = (np.zeros(len(side), np.bool_) for side in ids)
    is_upper[edges.upper] = is_lower[edges.lower] = True
    return _by_id(ids, edges, is_upper, is_lower)


def nothing(like: list[np.ndarray] | Subgraph, advice: str) -> Subgraph:
    """An empty answer that says why, with IDs of the same types."""
    upper, lower = (ids[:0].copy() for ids in (like if isinstance(like, list) else like.edges[:2]))
    return Subgraph(Edges(upper, lower, np.zeros(0)), upper, lower, advice)


def _by_id(ids: list[np.ndarray], edges: Edges, upper: np.ndarray, lower: np.ndarray) -> Subgraph:
    ends = (ids[s][edges[s]] if is_text(ids[s]) else gather(ids[s], edges[s]) for s in (0, 1))
    by_id = Edges(next(ends), next(ends), edges.weight)
    return Subgraph(by_id, ids[0].compress(upper), ids[1].compress(lower))
