"""Rank the groups of accounts that act together."""

import math
from typing import Any, NamedTuple

import numpy as np

from bicore_db.graph import Graph, engine_of
from bicore_db.io import query_vertex
from bicore_db.results import Subgraph
from bicore_db.search.rings import find
from bicore_db.util.arguments import top_slice
from bicore_db.util.rows import Edges


class Ring(NamedTuple):
    score: float  # the log-likelihood ratio against chance, per member
    community: Subgraph  # every edge between its members
    reason: str


def rings(
    graph: Graph, *, upper: Any = None, lower: Any = None, top: int | None = 10
) -> list[Ring]:
    """The groups that their degrees and weights make least likely, best first; ties go by ID.

    No two share an account, which is an upper vertex. If a vertex is named, they are the rings that
    hold it. It reads the graph into memory, and builds three forests at each of about log δ pairs.

    >>> import bicore_db
    >>> with bicore_db.connect() as graph:
    ...     _ = graph.load([(u, v) for u in range(400) for v in (range(5) if u < 5 else [u])])
    ...     rings(graph)[0].reason
    'It has 25 edges where its degrees predict 1.5.'
    """
    best, vertex = (
        top_slice(top),
        None if upper is None and lower is None else query_vertex(upper, lower),
    )
    with engine_of(graph).current() as engine:
        if vertex:
            engine.reach(vertex)  # an unknown one raises
        index = engine.resident()
        edges, levels = index.edges(), index.levels
        names = index.names.take(levels.order[: levels.size[1]])
        sizes = levels.size[: levels.degeneracy() + 1].copy()
    upper_ids, lower_ids = names.ids
    found = find(edges, names.side == 0, sizes, upper_ids, engine.threads)
    wanted = np.arange(len(found.score))
    if vertex:
        wanted = np.intersect1d(wanted, found.of_edge[edges[vertex.side] == names.number(*vertex)])
    wanted = wanted[best]
    places = np.flatnonzero(np.isin(found.of_edge, wanted))
    places = places[found.of_edge[places].argsort(kind="stable")]
    parts, out = np.split(places, found.of_edge[places].searchsorted(wanted[1:])), []
    for ring, part in zip(wanted, parts, strict=False):
        upper, lower, weight = (column[part] for column in edges)
        by_id = Edges(upper_ids[upper], lower_ids[lower], weight)
        community = Subgraph(by_id, upper_ids[np.unique(upper)], lower_ids[np.unique(lower)])
        reason = _reason(len(part), found.expected[ring], found.extreme[ring], found.weak[ring])
        out.append(Ring(float(found.score[ring]), community, reason))
    return out


def _reason(edges: int, expected: float, extreme: float, weak: bool) -> str:
    figure = f"{expected:,.0f}" if expected >= 10 else f"{expected:.2g}"
    reason = f"It has {edges:,} edges where its degrees predict {figure}"
    if extreme < 0.2:
        reason += f", and its weights are typically in the most extreme {math.ceil(100 * extreme)}%"
    return reason + (", which chance could explain." if weak else ".")
