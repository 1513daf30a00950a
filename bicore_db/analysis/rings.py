"""Rank the groups of accounts that act together, and say why. `search.rings` scores them."""

import math
from typing import NamedTuple

from bicore_db.engine import analyses
from bicore_db.graph import Graph, engine_of
from bicore_db.io import query_vertex
from bicore_db.results import Subgraph
from bicore_db.types import VertexId
from bicore_db.util.arguments import top_slice

_NOTABLE_P_VALUE = 0.2


class Ring(NamedTuple):
    """A group of accounts and items that chance is unlikely to have produced.

    Attributes
    ----------
    score : float
        The log-likelihood ratio against chance, per member.
    community : Subgraph
        Every edge between its members.
    reason : str
        A sentence that says what stands out.
    """

    score: float
    community: Subgraph
    reason: str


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
    best = top_slice(top)
    vertex = None if upper is None and lower is None else query_vertex(upper, lower)
    found = engine_of(graph).query(analyses.rings, vertex, best)
    return [Ring(ring.score, ring.community, _reason(ring)) for ring in found]


def _reason(ring: analyses.RingEvidence) -> str:
    expected = ring.expected_edges
    figure = f"{expected:,.0f}" if expected >= 10 else f"{expected:.2g}"
    reason = f"It has {len(ring.community):,} edges where its degrees predict {figure}"
    if ring.typical_p_value < _NOTABLE_P_VALUE:
        percent = math.ceil(100 * ring.typical_p_value)
        reason += f", and its weights are typically in the most extreme {percent}%"
    return reason + (", which chance could explain." if ring.weak else ".")
