import random
import subprocess
import sys
from collections import Counter
from fractions import Fraction
from itertools import product

import pytest

import bicore_db
from bicore_db import analysis
from tests import oracle

PAIRS = [(1, 1), (2, 2), (3, 2), (2, 4)]
NO_DISLIKES = -100  # below every weight


def queries(edges):
    for vertex, (alpha, beta) in product(sorted(oracle.vertices(edges))[::5], PAIRS):
        found = oracle.significant_community(edges, vertex, alpha, beta)
        yield {vertex[0]: vertex[1], "alpha": alpha, "beta": beta}, vertex, found


def ranked(scores):
    order = sorted(scores, key=lambda one: (-scores[one], one))
    return [(one, pytest.approx(float(scores[one]))) for one in order]


@pytest.mark.slow
def test_recommend_equals_brute_force(edges, loaded):
    graph = loaded(edges)
    for query, (side, user), found in queries(edges):
        found, known = oracle.from_side(found, side), oracle.from_side(edges, side)
        likes = {u: {v for x, v in found if x == u} for u, _ in found}
        alike = {u: Fraction(len(v & likes[user]), len(v | likes[user])) for u, v in likes.items()}
        items = {
            v: sum(alike[u] for u in likes if v in likes[u])
            for _, v in found
            if (user, v) not in known
        }
        alike.pop(user, None)
        answer = analysis.recommend(graph, **query, top=None, dislike_below=NO_DISLIKES)
        assert (answer.items, answer.peers) == (ranked(items), ranked(alike))
        assert len(answer.community) == len(found)
    best = analysis.recommend(graph, **query, top=1, dislike_below=NO_DISLIKES)
    assert best[:2] == (answer.items[:1], answer.peers[:1])


def test_recommend_leaves_out_a_disliked_item_and_sees_an_open_batch(tmp_path):
    rows = [(u, v, 5) for u in "abc" for v in "wxyz" if (u, v) not in [("a", "y"), ("a", "z")]]
    with bicore_db.connect(tmp_path / "g.duckdb") as graph:
        graph.load(rows)
    with bicore_db.connect(tmp_path / "g.duckdb") as graph:
        assert analysis.recommend(graph, upper="a", alpha=2, beta=2).items == [("y", 1), ("z", 1)]
        with graph.batch():
            graph.insert("a", "y", 1)
            assert analysis.recommend(graph, upper="a", alpha=2, beta=2).items == [("z", 1)]


def test_recommend_with_no_pair_equals_a_dense_ridge(edges, loaded):
    graph = loaded(edges)
    for side, user in sorted(oracle.vertices(edges))[::2]:
        items, peers, used = oracle.ridge_mix(oracle.from_side(edges, side), user)
        answer = analysis.recommend(graph, **{side: user}, top=None, dislike_below=NO_DISLIKES)
        for found, expected in ((answer.items, items), (answer.peers, peers)):
            assert dict(found) == pytest.approx(expected, abs=1e-8)
            assert found == sorted(found, key=lambda row: (-row[1], row[0]))
        assert oracle.from_side(oracle.as_dict(answer.community), side) == used
        best = analysis.recommend(graph, **{side: user}, top=2, dislike_below=NO_DISLIKES)
        assert best[:2] == (answer.items[:2], answer.peers[:2])


def test_recommend_with_no_pair_is_the_same_cold_and_counts_a_new_edge(tmp_path):
    rng, path = random.Random(0), tmp_path / "g.duckdb"
    rows = [(f"u{u}", v, rng.randint(1, 5)) for u in range(700) for v in rng.sample(range(12), 5)]
    with bicore_db.connect(path) as graph, bicore_db.connect() as shuffled:
        graph.load(rows)
        shuffled.load(rng.sample(rows, len(rows)))
        for vertex in ({"upper": "u7"}, {"lower": 3}):
            with bicore_db.connect(path) as cold:
                expected = analysis.recommend(cold, **vertex, top=None)[:2]
            assert analysis.recommend(shuffled, **vertex, top=None)[:2] == expected
        assert len(analysis.recommend(graph, upper="u7", top=None).peers) == 500
        graph.apply([("new", 99, 1), ("other", 99, 1), ("other", 100, 1)])
        assert [item for item, _ in analysis.recommend(graph, upper="new").items] == [100]
        with pytest.raises(ValueError, match="both alpha= and beta="):
            analysis.recommend(graph, upper="new", alpha=2)


def test_a_team_keeps_to_its_size(loaded):
    graph = loaded({(person, project): 1 + person for person in range(9) for project in "ab"})
    assert len(analysis.team(graph, lower="a", alpha=2, beta=9)) == 9
    assert analysis.team(graph, lower="a", size=3) == [(2, 6), (1, 4)]


def test_team_equals_brute_force(edges, loaded):
    graph = loaded(edges)
    for query, (side, _), found in queries(edges):
        totals = Counter()
        for (_, person), weight in oracle.from_side(found, side).items():
            totals[person] += weight
        people = analysis.team(graph, **query)
        assert dict(people) == pytest.approx(totals)
        assert people == sorted(people, key=lambda row: (-row[1], row[0]))


def test_the_listing_has_each_significant_community_once_in_order(edges, loaded):
    graph = loaded(edges)
    for alpha, beta in PAIRS:
        expected = {
            frozenset(oracle.significant_community(edges, vertex, alpha, beta).items())
            for vertex in oracle.vertices(oracle.core(edges, alpha, beta))
        }
        listed = analysis.significant_communities(graph, alpha=alpha, beta=beta)
        assert Counter(frozenset(oracle.as_dict(one).items()) for one in listed) == Counter(
            expected
        )
        keys = [(one.significance, len(one)) for one in listed]
        assert keys == sorted(keys, reverse=True)


@pytest.mark.parametrize("seed", range(3))
def test_a_planted_ring_ranks_first(seed, loaded):
    rng = random.Random(seed)
    purchases = {
        (rng.randrange(1000), int(300 * rng.random() ** 2)): int(rng.paretovariate(1.2))
        for _ in range(20_000)
    }
    accounts, goods = rng.sample(range(1000), 10), rng.sample(range(300), 8)
    ring = {edge: rng.randint(30, 34) for edge in product(accounts, goods) if rng.random() < 0.95}
    assert sum(weight > 34 for weight in purchases.values()) > len(ring)  # weight alone misleads
    first, *rest = analysis.significant_communities(loaded(purchases | ring), alpha=5, beta=5)
    assert set(oracle.as_dict(first)) <= set(ring)
    assert len(first.upper) >= 5
    assert rest
    whole = [one for one in (first, *rest) if one.significance >= 30][-1]
    assert (set(whole.upper), set(whole.lower)) == (set(accounts), set(goods))


@pytest.mark.slow
def test_a_search_imports_no_analysis_and_analysis_no_matplotlib():
    script = """
import sys, bicore_db
graph = bicore_db.connect()
graph.load([(1, 2)])
graph.significant_community(upper=1, alpha=1, beta=1)
print([name for name in sys.modules if name.endswith(("db.analysis", "db.baselines"))])
import bicore_db.analysis
print("matplotlib" in sys.modules)
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert printed.stdout.split() == ["[]", "False"], printed.stderr
