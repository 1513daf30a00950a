"""Rank the groups of accounts that act together."""

from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from bicore_db.analysis.checks import first, given
from bicore_db.graph import Graph
from bicore_db.results import Subgraph
from bicore_db.rows import Edges
from bicore_db.search.basic import all_edges
from bicore_db.search.rings import groups
from bicore_db.search.vertex import named, reach


class Ring(NamedTuple):
    score: float
    community: Subgraph
    reason: str


def rings(
    graph: Graph, *, upper: Any = None, lower: Any = None, top: int | None = 10
) -> list[Ring]:
    """The most suspicious groups, best first."""
    best, vertex = first(top), None if upper is None and lower is None else named(upper, lower)
    with given(graph, Graph)._current() as state:
        if vertex:
            reach(state, vertex)
        index = state.resident()
        edges, sizes = all_edges(index), index.levels.size[: index.levels.degeneracy() + 1].copy()
        names = index.names.take(index.levels.order[: index.levels.size[1]])
    found = groups(edges, names.side == 0, sizes)
    if vertex:
        found = (one for one in found if names.number(*vertex) in one[2 + vertex.side])
    out = []
    for one in islice(found, best.stop):
        inside = np.isin(edges.upper, one.upper) & np.isin(edges.lower, one.lower)
        ids = names.ids
        own = Edges(ids[0][edges.upper[inside]], ids[1][edges.lower[inside]], edges.weight[inside])
        reason = f"It has {inside.sum():,} edges where its degrees predict {one.expected:,.1f}."
        out.append(
            Ring(float(one.score), Subgraph(own, ids[0][one.upper], ids[1][one.lower]), reason)
        )
    return out
