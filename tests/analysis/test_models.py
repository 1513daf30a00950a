import math
import random
from collections import Counter
from fractions import Fraction
from itertools import combinations, product

import pytest

import bicore_db
from bicore_db import analysis
from tests import oracle


def some_vertices(edges, count=3):
    return random.Random(0).sample(sorted(oracle.vertices(edges)), count)


def slow_bitruss(edges, k):
    while True:
        kept = {
            (u, v): w
            for (u, v), w in edges.items()
            if k <= sum(x != u and y != v and (u, y) in edges and (x, v) in edges for x, y in edges)
        }
        if len(kept) == len(edges):
            return kept
        edges = kept


def maximal_bicliques(edges):
    uppers, lowers = ({edge[side] for edge in edges} for side in (0, 1))
    shared = set()
    for u in uppers:
        own = frozenset(v for v in lowers if (u, v) in edges)
        shared |= {own} | {own & other for other in shared if own & other}
    return [({u for u in uppers if all((u, v) in edges for v in vs)}, set(vs)) for vs in shared]


def slow_quality(edges, alpha, good):
    uppers, lowers = ({edge[side] for edge in edges} for side in (0, 1))
    liked = Counter(u for (u, _), w in edges.items() if w >= good)
    return {
        "upper": len(uppers),
        "lower": len(lowers),
        "edges": len(edges),
        "density": len(edges) / math.sqrt(len(uppers) * len(lowers)),
        "mean_weight": sum(edges.values()) / len(edges),
        "least_weight": min(edges.values()),
        "mean_degree": len(edges) / len(uppers),
        "dislike_share": sum(liked[u] < Fraction(6, 10) * alpha for u in uppers) / len(uppers),
    }


def slow_high_average(edges, good):
    def mean(v):
        weights = [w for (_, y), w in edges.items() if y == v]
        return sum(weights) / len(weights)

    return {(u, v): w for (u, v), w in edges.items() if mean(v) >= good}


def test_bitruss_equals_brute_force(edges, loaded):
    graph = loaded(edges)
    for k in (1, 2, 4, 7, 11, 16, 25, 10**30):
        truss = slow_bitruss(edges, k)
        for side, one in some_vertices(edges):
            found = analysis.bitruss(graph, **{side: one}, k=k)
            assert oracle.as_dict(found) == oracle.component(truss, (side, one))
            assert found or f"outside the {k}-bitruss" in repr(found)


def test_a_long_cascade_empties_the_bitruss(loaded):
    band = {(u, v): 1.0 for u in range(60) for v in range(u, u + 4)}
    graph = loaded(band)
    for k in range(1, 7):
        assert oracle.as_dict(analysis.bitruss(graph, upper=30, k=k)) == slow_bitruss(band, k)


def test_biclique_is_maximal_and_found_whenever_there_is_one(edges, loaded):
    graph, every = loaded(edges), maximal_bicliques(edges)
    for (side, one), uppers, lowers in product(some_vertices(edges), (1, 2, 3, 5), (1, 2, 4)):
        fitting = [
            (us, vs)
            for us, vs in every
            if len(us) >= uppers and len(vs) >= lowers and one in (us, vs)[side == "lower"]
        ]
        found = analysis.biclique(graph, **{side: one}, min_upper=uppers, min_lower=lowers)
        if fitting:
            assert (set(found.upper), set(found.lower)) in fitting
            assert oracle.as_dict(found) == {e: edges[e] for e in product(found.upper, found.lower)}
        else:
            assert not found
            assert f"no biclique of {uppers} upper × {lowers} lower" in repr(found)


def test_a_hopeless_biclique_search_says_that_its_budget_ran_out(loaded):
    rng = random.Random(0)
    graph = loaded({edge: 4.0 for edge in product(range(150), repeat=2) if rng.random() < 0.7})
    with pytest.raises(TimeoutError, match=r"budget of 0\.05 s ran out") as raised:
        analysis.biclique(graph, upper=0, min_upper=20, min_lower=20, budget=0.05)
    assert isinstance(raised.value, bicore_db.BicoreError)
    row = analysis.compare(graph, upper=0, alpha=20, beta=20, budget=0.05)[3]
    assert (row["model"], row["edges"]) == ("biclique", None)
    assert "ran out" in row["note"]


def test_high_average_equals_brute_force(edges, loaded):
    graph = loaded(edges)
    for good, (side, one) in product((-1, 0.25, 1.25, 3), some_vertices(edges)):
        found = analysis.high_average(graph, **{side: one}, good=good)
        assert oracle.as_dict(found) == oracle.component(
            slow_high_average(edges, good), (side, one)
        )


def test_quality_and_jaccard_equal_brute_force(edges, loaded):
    graph, pairs = loaded(edges), [(1, 1), (1, 4), (2, 2), (5, 1), (3, 4)]
    cores = [(graph.core(*pair), oracle.core(edges, *pair)) for pair in pairs]
    for (found, expected), alpha in product(cores, (1, 3, 5)):
        measured = analysis.quality(found, alpha=alpha, good=1.5)
        if expected:
            assert measured == pytest.approx(slow_quality(expected, alpha, 1.5))
        else:
            assert list(measured.values()) == [0] * 3 + [None] * 5
    for (one, ours), (other, theirs) in combinations(cores, 2):
        ours, theirs = oracle.vertices(ours), oracle.vertices(theirs)
        assert analysis.jaccard(one, other) == len(ours & theirs) / (len(ours | theirs) or 1)


def test_jaccard_sees_through_ids_that_turned_to_text():
    with bicore_db.connect(strict_ids=False) as graph:
        graph.load([(1, 1), (2, 1)])
        before = graph.core(1, 1)
        graph.insert("x", 1)
        assert analysis.jaccard(before, graph.core(1, 1)) == 3 / 4


def test_compare_measures_each_model(edges, loaded):
    vertex = min(oracle.vertices(oracle.core(edges, 2, 3) or edges))
    rows = analysis.compare(loaded(edges), **dict([vertex]), alpha=2, beta=3, good=1.25)
    ours = oracle.significant_community(edges, vertex, 2, 3)
    models = {
        "significant": ours,
        "core": oracle.community(edges, vertex, 2, 3),
        "bitruss": oracle.component(slow_bitruss(edges, 6), vertex),
        "high_average": oracle.component(slow_high_average(edges, 1.25), vertex),
    }
    complete = rows.pop(3)
    assert complete["edges"] == complete["upper"] * complete["lower"]
    assert complete["note"] or (complete["upper"] >= 3 and complete["lower"] >= 2)
    for row, (model, expected) in zip(rows, models.items(), strict=True):
        assert (row["model"], row["edges"]) == (model, len(expected))
        assert bool(row["note"]) != bool(expected)
        if expected and ours:
            a, b = oracle.vertices(expected), oracle.vertices(ours)
            known = slow_quality(expected, 2, 1.25) | {"jaccard": len(a & b) / len(a | b)}
            assert {name: row[name] for name in known} == pytest.approx(known)


def test_index_sizes_equal_the_rows_of_each_index(edges, loaded):
    graph = loaded(edges)
    graph.remove(*edges.popitem()[0])
    vertices, rows = oracle.index(edges)
    assert {name: size["entries"] for name, size in analysis.index_sizes(graph).items()} == {
        "bicore": sum(2 * core_number for _, _, core_number, _, _ in vertices),
        "delta": len(rows),
        "basic_alpha": sum(2 * len(oracle.core(edges, tau, 1)) for tau in range(1, 40)),
        "basic_beta": sum(2 * len(oracle.core(edges, 1, tau)) for tau in range(1, 40)),
    }


def test_an_empty_graph_has_empty_indexes():
    with bicore_db.connect() as graph:
        assert [size["bytes"] for size in analysis.index_sizes(graph).values()] == [0] * 4
        assert analysis.significant_communities(graph, alpha=1, beta=1) == []


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda g: analysis.quality(g), "takes a Subgraph, not a Graph"),
        (lambda g: analysis.bitruss(g.core(1, 1), upper=1, k=1), "takes a Graph"),
        (lambda g: analysis.bitruss(g, upper=1, k=0), "k must be"),
        (lambda g: analysis.bitruss(g, k=1), "exactly one"),
        (lambda g: analysis.bitruss(g, upper=9, k=1), "no upper vertex 9"),
        (lambda g: analysis.high_average(g, upper=1, good=math.nan), "good must be"),
        (lambda g: analysis.biclique(g, upper=1, min_upper=0, min_lower=1), "min_upper must"),
        (lambda g: analysis.compare(g, upper=1, alpha=1, beta=1, budget=0), "budget must"),
        (lambda g: analysis.recommend(g, upper=1, alpha=1, beta=1, top=0), "top must"),
        (lambda g: analysis.team(g, lower=7, alpha=1, beta=1), "no lower vertex 7"),
    ],
)
def test_bad_arguments_get_a_clear_error(call, message, loaded):
    with pytest.raises(bicore_db.BicoreError, match=message):
        call(loaded({(1, 2): 1}))
