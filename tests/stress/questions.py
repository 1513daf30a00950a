"""The queries of the stress tests. Each comes with the oracle's test of its answer."""

from collections.abc import Callable
from typing import NamedTuple

import pytest

from bicore_db import analysis
from bicore_db.errors import raise_if_interrupt
from tests import oracle

PAIRS = [(1, 1), (2, 2), (3, 2), (2, 4)]
METHODS = ["auto", "auto", "peel", "expand", "forest"]


class Question(NamedTuple):
    text: str
    is_sql: bool
    ask: Callable  # It takes a graph.
    is_right: Callable  # It takes the answer and some edges.


def random_question(rng, uppers, lowers):
    side = rng.choice(["upper", "lower"])
    vertex = side, rng.choice(uppers if side == "upper" else lowers)
    pair, method = rng.choice(PAIRS), rng.choice(METHODS)
    kind = rng.choice([core, rows, community, significant, closest, offset, similar, recommend])
    ask, is_right = kind(vertex, pair, method)
    if kind not in (core, rows):
        ask, is_right = _unless_unknown(vertex, ask, is_right)
    text = f"{kind.__name__} of {vertex} at {pair} by {method}"
    return Question(text, kind is rows, ask, is_right)


def _unless_unknown(vertex, ask, is_right):
    """The answer about a vertex that has no edges is None."""

    def ask_or_none(graph):
        try:
            return ask(graph)
        except KeyError as error:
            assert "the graph has no" in str(error)
            return None

    def is_right_or_none(found, edges):
        if vertex not in oracle.vertices(edges):
            return found is None
        return found is not None and is_right(found, edges)

    return ask_or_none, is_right_or_none


def _arguments(vertex, pair):
    return {vertex[0]: vertex[1], "alpha": pair[0], "beta": pair[1]}


def core(vertex, pair, method):
    return (
        lambda graph: oracle.as_dict(graph.core(*pair)),
        lambda found, edges: found == oracle.core(edges, *pair),
    )


def rows(vertex, pair, method):
    def ask(graph):
        try:
            return graph.sql(f"SELECT upper, lower, weight FROM bicore.core{pair}").fetchall()
        except RuntimeError as error:  # This is how DuckDB's own calls report Ctrl-C.
            raise_if_interrupt(error)
            raise

    return (
        ask,
        lambda found, edges: sorted(found) == sorted(oracle.as_rows(oracle.core(edges, *pair))),
    )


def community(vertex, pair, method):
    return (
        lambda graph: oracle.as_dict(graph.community(**_arguments(vertex, pair))),
        lambda found, edges: found == oracle.community(edges, vertex, *pair),
    )


def significant(vertex, pair, method):
    arguments = _arguments(vertex, pair) | {"method": method}
    return (
        lambda graph: oracle.as_dict(graph.significant_community(**arguments)),
        lambda found, edges: found == oracle.significant_community(edges, vertex, *pair),
    )


def closest(vertex, pair, method):
    """Closeness is a heuristic, but the answer must be its members' significant community."""

    def ask(graph):
        found = graph.significant_community(**{vertex[0]: vertex[1]}, size=5)
        return oracle.as_dict(found), (found.alpha, found.beta)

    def is_right(answer, edges):
        found, chosen_pair = answer
        members = oracle.vertices(found)
        among = {edge: w for edge, w in edges.items() if oracle.vertices([edge]) <= members}
        return found and found == oracle.significant_community(among, vertex, *chosen_pair)

    return ask, is_right


def offset(vertex, pair, method):
    return (
        lambda graph: graph.offset(**{vertex[0]: vertex[1]}, alpha=pair[0]),
        lambda found, edges: found == oracle.offsets(edges, "alpha", pair[0]).get(vertex, 0),
    )


def similar(vertex, pair, method):
    side, vertex_id = vertex
    return (
        lambda graph: analysis.similar(graph, **{side: vertex_id}, top=None),
        lambda found, edges: found == oracle.dense_ranking(edges, side, [vertex_id]),
    )


def recommend(vertex, pair, method):
    side, vertex_id = vertex

    def is_right(found, edges):
        scores, _, _ = oracle.ridge_mix(oracle.from_side(edges, side), vertex_id)
        return found == pytest.approx(scores, abs=1e-8)

    return (
        lambda graph: dict(analysis.recommend(graph, **{side: vertex_id}, top=None).items),
        is_right,
    )
