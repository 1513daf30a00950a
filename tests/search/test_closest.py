import random
from bisect import bisect_left
from itertools import product

import duckdb
import numpy as np
import pytest

import bicore_db
from bicore_db.search import nearby
from tests import oracle

ASKED = [{"size": 1}, {"size": 3}, {"size": 6}, {}, {"size": 4, "alpha": 2, "beta": 3}]
ASKED += [{"size": 10**12, "alpha": 3, "beta": 2}]


@pytest.fixture(params=[1000, 1], ids=["all lists read", "most lists are hubs"])
def budget(request, monkeypatch):
    monkeypatch.setattr(nearby, "ENTRIES_PER_RESULT", request.param)


def with_text_ids(edges, seed):
    upper, lower = [(int, int), ("u{}".format, int), (int, "v{}".format)][seed % 3]
    return {(upper(u), lower(v)): w for (u, v), w in edges.items()}


def answer(graph, vertex, asked):
    found = graph.significant_community(**{vertex[0]: vertex[1]}, **asked)
    return oracle.as_dict(found), found.alpha, found.beta, [ids.tolist() for ids in found.closest]


def check(graph, edges, vertex, asked):
    found, alpha, beta, (uppers, lowers) = answer(graph, vertex, asked)
    induced = {(u, v): w for (u, v), w in edges.items() if u in uppers and v in lowers}
    assert found == oracle.significant_community(induced, vertex, alpha, beta)
    assert max(len(uppers), len(lowers)) <= asked.get("size", 30)
    assert (alpha, beta) == (asked.get("alpha", alpha), asked.get("beta", beta))
    assert found or "alpha" in asked
    if found:
        assert (sorted(uppers), sorted(lowers)) == tuple(map(sorted, map(set, zip(*found))))  # noqa: B905
        assert (uppers, lowers)[vertex[0] == "lower"][0] == vertex[1]


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_it_is_the_significant_community_of_its_members_as_edges_come_and_go(seed, budget):
    rng, edges = random.Random(seed), oracle.random_graph(seed)
    with bicore_db.connect() as graph:
        graph.load(oracle.as_rows(edges))
        for _ in range(3):
            for vertex, asked in product(sorted(oracle.vertices(edges))[::3], ASKED):
                check(graph, edges, vertex, asked)
            gone = rng.sample(sorted(edges), len(edges) // 4)
            new = {(rng.randrange(25), rng.randrange(25)): rng.uniform(-2, 4) for _ in range(9)}
            graph.apply([("remove", *edge) for edge in gone] + oracle.as_rows(new))
            edges = {edge: w for edge, w in edges.items() if edge not in gone} | new


def test_with_room_for_all_it_is_the_papers_answer():
    rng = random.Random(0)
    edges = {pair: rng.randint(1, 5) for pair in product(range(9), range(8)) if rng.random() < 0.7}
    with bicore_db.connect() as graph:
        graph.load(oracle.as_rows(edges))
        for vertex, (alpha, beta) in product(oracle.vertices(edges), [(2, 2), (4, 3), (3, 5)]):
            found, *_ = answer(graph, vertex, {"size": 9, "alpha": alpha, "beta": beta})
            assert found == oracle.significant_community(edges, vertex, alpha, beta)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_it_depends_on_neither_row_order_nor_history_nor_being_in_memory(seed, budget, tmp_path):
    rng = random.Random(seed)
    edges = {
        (rng.randrange(60), int(40 * rng.random() ** 2)): rng.randint(1, 3) for _ in range(300)
    }
    edges, path = with_text_ids(edges, seed), tmp_path / "g.duckdb"
    rows = oracle.as_rows(edges)
    with bicore_db.connect(threads=1) as loaded, bicore_db.connect(path, threads=2) as grown:
        loaded.load(rows)
        rng.shuffle(rows)
        grown.load(rows[:50])
        grown.apply(rows[50:])
        for vertex in rng.sample(sorted(oracle.vertices(edges)), 3):
            for asked in ({"size": 5}, {"size": 8, "alpha": 2, "beta": 3}):
                with duckdb.connect(path) as own, bicore_db.connect(own) as cold:
                    expected = answer(cold, vertex, asked)
                    assert cold._engine.state.arrays is None
                assert answer(loaded, vertex, asked) == answer(grown, vertex, asked) == expected


def test_it_finds_the_vertexs_own_group_where_the_papers_answer_is_everyone():
    rng = random.Random(0)
    rows = [(u, u // 20 * 10 + v) for u in range(400) for v in rng.sample(range(10), 7)]
    rows += [(u, rng.randrange(200)) for u in range(400) for _ in range(6)]
    with bicore_db.connect() as graph:
        graph.load(rows)
        assert len(graph.significant_community(upper=45, alpha=5, beta=5).upper) == 400
        for vertex in ({"upper": 45}, {"lower": 25}):
            found = graph.significant_community(**vertex, size=20)
            assert set(found.upper) <= set(range(40, 60)) and len(found.upper) > 15
            assert sorted(found.closest.lower[:10]) == list(range(20, 30))


def test_a_hubs_list_is_not_read_for_a_vertex_that_has_others(monkeypatch):
    rows = [(u, "hub") for u in range(50_000)] + list(product(range(3), "ab"))
    read, summed = [], nearby.sum_by_neighbor
    monkeypatch.setattr(
        nearby,
        "sum_by_neighbor",
        lambda *a: read.append((a[1].stop - a[1].start).sum()) or summed(*a),
    )
    with bicore_db.connect() as graph:
        graph.load(rows)
        found = graph.significant_community(upper=1, size=5)
        assert (found.upper.tolist(), found.lower.tolist()) == ([0, 1, 2], ["a", "b", "hub"])
        assert max(read) < 20
        assert graph.significant_community(upper=777, size=3).closest.upper.tolist() == [777, 3, 4]
        assert "hub" in graph.significant_community(lower="hub", size=3).lower


@pytest.mark.parametrize("seed", range(5))
def test_closeness_is_the_cosine(seed):
    edges = oracle.random_graph(seed)
    with bicore_db.connect() as graph:
        graph.load(oracle.as_rows(edges))
        view = nearby.IndexView(graph._engine.state.arrays.index)
    lists = {u: {v for x, v in edges if x == u} for u, _ in edges}
    for user, own in lists.items():
        _, given = nearby.query_and_neighbors(view, 0, view.graph.id_map.number(0, user))
        found = nearby.score_closeness(view, given._replace(scores=np.ones(len(own))), 5)
        scores = dict(zip(view.ids(0, found.keys), found.scores, strict=True))
        assert scores == pytest.approx(
            {u: len(own & has) / len(has) ** 0.5 for u, has in lists.items() if own & has}
        )


def test_an_empty_answer_says_what_would_work_and_an_unknown_vertex_raises():
    with bicore_db.connect() as graph:
        graph.load([(u, (u + step) % 6) for u in range(6) for step in (0, 1)] + [(9, 9)])
        search = graph.significant_community
        assert "outside the (3,3)-core" in repr(search(upper=0, alpha=3, beta=3, size=3))
        assert "try alpha = beta ≤ 1, a larger size" in repr(
            search(upper=0, alpha=2, beta=2, size=3)
        )
        assert repr(search(upper=9)).endswith("1 edges, significance 1, alpha 1, beta 1>")
        graph.remove(9, 9)
        with pytest.raises(KeyError, match="no upper vertex 9"):
            search(upper=9, size=3)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"size": 0}, "size must be a whole number of at least 1"),
        ({"size": 2.5}, "size must be a whole number"),
        ({"size": 3, "alpha": 4, "beta": 2}, "size must be at least 4, not 3"),
        ({"size": 3, "alpha": 2}, "both alpha= and beta=, or neither"),
        ({"beta": 2}, "both alpha= and beta=, or neither"),
    ],
)
def test_bad_arguments(asked, message):
    with bicore_db.connect() as graph, pytest.raises(ValueError, match=message):
        graph.significant_community(upper=1, **asked)


def test_every_query_at_a_pair_tells_it():
    with bicore_db.connect() as graph:
        graph.load(list(product(range(3), range(3))))
        asked = {"upper": 0, "alpha": 2, "beta": 3}
        for found in (
            graph.core(2, 3),
            graph.community(**asked),
            graph.significant_community(**asked),
        ):
            assert (found.alpha, found.beta, found.closest) == (2, 3, None)


@pytest.mark.parametrize("seed", range(4))
def test_min_size_lowers_the_weight_only_as_far_as_it_must(seed, loaded):
    rng = random.Random(seed)
    edges = {
        (u, v): int(rng.paretovariate(0.7)) for u in range(25) for v in rng.sample(range(12), 8)
    }
    graph, grew = loaded(edges), 0
    for vertex, min_size in product(sorted(oracle.vertices(edges))[::6], (1, 8, 30)):
        query = {vertex[0]: vertex[1], "size": 30, "alpha": 2, "beta": 3}  # All are the closest.
        communities = [
            oracle.community({e: w for e, w in edges.items() if w >= least}, vertex, 2, 3)
            for least in sorted(set(edges.values()), reverse=True)
        ]
        sizes = [sum(side == vertex[0] for side, _ in oracle.vertices(c)) for c in communities]
        expected = communities[bisect_left(sizes, min(min_size, sizes[-1]))]
        assert oracle.as_dict(graph.significant_community(**query, min_size=min_size)) == expected
        grew += len(expected) > len(graph.significant_community(**query))
    assert grew


def test_min_size_lowers_a_chosen_pair_too_and_is_checked(loaded):
    graph = loaded(dict.fromkeys([*product(range(3), range(3)), *product(range(3, 9), [0])], 1))
    assert len(graph.significant_community(upper=0).upper) == 3
    found = graph.significant_community(upper=0, min_size=50)
    assert (len(found.upper), found.alpha, found.beta) == (9, 1, 1)
    with pytest.raises(ValueError, match="at least min_size"):
        graph.significant_community(upper=0, size=5, min_size=6)
    with pytest.raises(ValueError, match="give size="):
        graph.significant_community(upper=0, alpha=1, beta=1, min_size=2)
