"""Rank the groups of accounts that act together, and say why. `search.rings` scores them."""

from typing import NamedTuple

from bicore_db.engine.rings import FoundRing, best_rings, read_graph
from bicore_db.graph import Graph, engine_of
from bicore_db.io import query_vertex
from bicore_db.results import Subgraph
from bicore_db.types import VertexId
from bicore_db.util.arguments import top_slice


class _Fields(NamedTuple):
    score: float
    community: Subgraph
    reason: str


class Ring(_Fields):
    """A group of accounts and items that act together. It unpacks as its first three attributes.

    Attributes
    ----------
    score : float
        The log-likelihood ratio against chance, per member.
    community : Subgraph
        Every edge between its members.
    reason : str
        What stands out: how dense it is, whether it pushes its items' weights up or down, and when
        it acted.
    weak : bool
        Whether the graph has so many groups of this size that one could score as high by chance.
    """

    weak: bool = False


def rings(
    graph: Graph,
    *,
    upper: VertexId | None = None,
    lower: VertexId | None = None,
    top: int | None = 10,
) -> list[Ring]:
    """Find the groups that are least likely, given their members' degrees and the graph's weights.

    Upper vertices are taken to be the accounts, and no two rings share one. This reads the whole
    graph into memory, and peels it three times at each of about log δ pairs.

    Parameters
    ----------
    graph : Graph
        The graph.
    upper, lower : int or str, optional
        The ID of a vertex, to get only the rings that hold it.
    top : int or None, default 10
        How many rings to return, or None for all.

    Returns
    -------
    list of Ring
        By falling score, with ties by ID.

    Raises
    ------
    KeyError
        If the graph has no such vertex.
    MemoryError
        If the graph does not fit in memory.

    Examples
    --------
    >>> import bicore_db
    >>> from bicore_db import analysis
    >>> graph = bicore_db.connect()
    >>> _ = graph.load([(u, v) for u in range(400) for v in (range(5) if u < 5 else [u])])
    >>> analysis.rings(graph)[0].reason
    'It has 25 edges where its degrees predict 1.5.'
    """
    best, engine = top_slice(top), engine_of(graph)
    vertex = None if upper is None and lower is None else query_vertex(upper, lower)
    found = best_rings(engine.query(read_graph, vertex), engine.threads, best, vertex)
    return list(map(_as_ring, found))


def _as_ring(found: FoundRing) -> Ring:
    ring = Ring(found.score, found.community, found.reason)
    ring.weak = found.weak
    return ring
