"""Rank the groups of accounts that act together, and the accomplices of known fraudsters."""

from typing import NamedTuple

import numpy as np

from bicore_db.analysis.similarity import one_or_several
from bicore_db.engine import stored_rings
from bicore_db.engine.rings import FoundRing, best_rings, read_graph, suspects_of
from bicore_db.graph import Graph, engine_of
from bicore_db.io import query_vertex, read_ids
from bicore_db.results import Members, Subgraph
from bicore_db.types import VertexId, VertexIds
from bicore_db.util.arguments import require_top, top_slice
from bicore_db.util.rows import SIDES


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
        What stands out: how dense it is, whether it pushes its items' weights up or down, when it
        acted, and whether it did so in bursts.
    weak : bool
        Whether the graph has so many groups of this size that one could score as high by chance.
    members : Members
        Its `upper` and `lower` IDs, the most involved first: by most edges in the ring, and then by
        fewest outside it.
    id : int or None
        The ID of the stored ring that it continues, if there is one. `Graph.dismiss` takes it.
    dismissed : bool
        Whether a verdict of `Graph.dismiss` covers it.
    """

    weak: bool = False
    members: Members
    id: int | None = None
    dismissed: bool = False


def rings(
    graph: Graph,
    *,
    upper: VertexId | None = None,
    lower: VertexId | None = None,
    top: int | None = 10,
) -> list[Ring]:
    """Find the groups that are least likely, given their members' degrees and the graph's weights.

    Upper vertices are taken to be the accounts, and no two rings share one. Where edges have given
    times, it also counts that the same accounts came to several items in bursts. This reads the
    whole graph into memory, and peels it three times at each of about log δ pairs.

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
    return list(map(_as_ring, found, engine.query(stored_rings.identify, found)))


def _as_ring(found: FoundRing, stored: tuple[int | None, bool]) -> Ring:
    ring = Ring(found.score, found.community, found.reason)
    ring.weak, ring.members = found.weak, found.members
    ring.id, ring.dismissed = stored
    return ring


def suspects(
    graph: Graph,
    *,
    upper: VertexId | VertexIds | None = None,
    lower: VertexId | VertexIds | None = None,
    top: int | None = 20,
) -> list[tuple[VertexId, float, list[VertexId]]]:
    """Rank the vertices that act like some known fraudsters, the *seeds*.

    A suspect is on the seeds' side, and agrees with a seed on some neighbour: both gave it a high
    weight, or both a low one. So those who accuse a seed's accomplices are not listed. The score is
    personalised PageRank along such agreements, divided by the suspect's degree. Only the seeds'
    neighbourhood is read.

    Parameters
    ----------
    graph : Graph
        The graph. If its weights are all equal, any shared neighbour is an agreement.
    upper, lower : ID, or collection of IDs
        The seeds. Give exactly one of the two.
    top : int or None, default 20
        The length of the ranking, or None for all.

    Returns
    -------
    list of (ID, float, list of ID)
        Each suspect, its score, and up to three neighbours on which it agrees with seeds, the most
        telling first. The most suspect comes first, with ties by ID. No seed is listed.

    Raises
    ------
    KeyError
        If the graph lacks one of the seeds.
    ValueError
        If there is no seed, or an argument is out of range.

    Examples
    --------
    >>> import bicore_db
    >>> from bicore_db import analysis
    >>> graph = bicore_db.connect()
    >>> _ = graph.load([("crook", "scam", 5), ("shill", "scam", 5), ("victim", "scam", 1)])
    >>> [(account, because) for account, _, because in analysis.suspects(graph, upper="crook")]
    [('shill', ['scam'])]
    """
    engine, (side, wanted) = engine_of(graph), one_or_several(upper, lower)
    seeds = wanted if isinstance(wanted, np.ndarray) else read_ids([wanted], SIDES[side])
    return engine.query(suspects_of, side, seeds, None if top is None else require_top(top))
