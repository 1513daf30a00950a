"""`similar` and `similar_all` against a dense cosine."""

import random

import pytest

import bicore_db
from bicore_db import analysis
from bicore_db.errors import TooLargeError
from bicore_db.search import similar as search
from bicore_db.search import subsets
from tests import oracle


def ids_on(edges, side):
    return sorted(vertex for on, vertex in oracle.vertices(edges) if on == side)


def dense_table(edges, side, top, min_shared=1):
    return [
        (vertex, rank, *entry)
        for vertex in ids_on(edges, side)
        for rank, entry in enumerate(
            oracle.dense_ranking(edges, side, [vertex], top, min_shared), 1
        )
    ]


@pytest.mark.parametrize("side", ["upper", "lower"])
@pytest.mark.slow
def test_one_vertex_a_set_and_everyone_equal_a_dense_cosine(edges, loaded, side):
    graph, ids = loaded(edges), ids_on(edges, side)
    for vertex in ids[::3]:
        found = analysis.similar(graph, **{side: vertex}, top=None)
        assert found == oracle.dense_ranking(edges, side, [vertex])
    members = ids[::4]
    found = analysis.similar(graph, **{side: members + members[:1]}, top=4)
    assert found == oracle.dense_ranking(edges, side, members, 4)
    assert analysis.similar_all(graph, side=side, top=3).fetchall() == dense_table(edges, side, 3)


@pytest.mark.parametrize("hub_pairs", [0, 1, 16])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_setting_hubs_apart_changes_no_answer(seed, hub_pairs, loaded, monkeypatch):
    monkeypatch.setattr(search, "HUB_PAIRS_PER_EDGE", hub_pairs)
    rng = random.Random(seed)
    chances = [1, 0.9, 0.5, 0.5] + [0.02] * 70
    edges = {(u, v): 1 for u in range(90) for v, p in enumerate(chances) if rng.random() < p}
    graph = loaded(edges)
    expected = dense_table(edges, "upper", 7)
    for top in (1, 2, 7):
        found = analysis.similar_all(graph, side="upper", top=top).fetchall()
        assert found == [row for row in expected if row[1] <= top]


@pytest.mark.parametrize("hub_pairs", [0, 16, 10**6])
@pytest.mark.parametrize("pairs_for_subsets", [0, 10**6])
@pytest.mark.parametrize("min_shared", [1, 2, 3])
@pytest.mark.slow
def test_short_rows_and_min_shared_equal_a_dense_cosine(
    hub_pairs, pairs_for_subsets, min_shared, loaded, monkeypatch
):
    monkeypatch.setattr(search, "HUB_PAIRS_PER_EDGE", hub_pairs)
    monkeypatch.setattr(subsets, "MIN_PAIRS_PER_EDGE", pairs_for_subsets)
    rng, chances = random.Random(min_shared), [1 / (1 + v) for v in range(20)]
    draws = [rng.choice([1, 2, 3, 3, 4, 6, 40]) for _ in range(120)]
    edges = {(u, v): 1 for u, k in enumerate(draws) for v in rng.choices(range(20), chances, k=k)}
    graph, expected = loaded(edges), dense_table(edges, "upper", None, min_shared)
    for top in (1, 4, 10**9):
        found = analysis.similar_all(graph, side="upper", top=top, min_shared=min_shared)
        assert found.fetchall() == [row for row in expected if row[1] <= top]
    for members in ([5], [6, 7, 8]):
        found = analysis.similar(graph, upper=members, top=5, min_shared=min_shared)
        assert found == oracle.dense_ranking(edges, "upper", members, 5, min_shared)


def test_long_rankings_are_whole_and_those_that_cannot_fit_are_refused(loaded):
    found = analysis.similar_all(loaded({(0, v): 1 for v in range(400)}), top=10**9)
    assert found.aggregate("count(DISTINCT (vertex, other))").fetchall() == [(159_600,)]
    with pytest.raises(TooLargeError, match=r"rows or more needs.*lower top="):
        analysis.similar_all(loaded({(0, v): 1 for v in range(150_000)}), top=10**9)


def test_a_hub_keeps_only_the_rows_that_can_reach_the_top(monkeypatch):
    indexes, build = [], search.cosine_index
    monkeypatch.setattr(search, "cosine_index", lambda *a: indexes.append(build(*a)) or indexes[-1])
    with bicore_db.connect() as graph:
        graph.load([(u, v) for u in range(5000) for v in (-1, u // 2)])
        table = analysis.similar_all(graph, side="upper", top=3)
        assert table.filter("vertex = 4001").project("other").fetchall() == [(4000,), (0,), (1,)]
    assert (indexes[0].lists.stop - indexes[0].lists.start).max() == 4


def test_filters_apply_before_top_and_the_tables_answer_alike(tmp_path, caplog):
    rows = [(u, f"v{v}") for u in range(8) for v in range(u + 1)]
    query = {"lower": ["v0", "v1", "typo"], "top": 2, "among": {"v2", "v3", "v6", "v7", "new"}}
    with bicore_db.connect(tmp_path / "g.duckdb") as graph:
        graph.load(rows)
        found = analysis.similar(graph, **query, exclude=["v2", 99])
    assert [vertex for vertex, _ in found] == ["v3", "v6"]
    assert "ignored: 1" in caplog.text
    with bicore_db.connect(tmp_path / "g.duckdb", read_only=True) as cold:
        assert analysis.similar(cold, **query, exclude="v2") == found


@pytest.mark.parametrize(
    ("query", "error", "message"),
    [
        ({"upper": 9}, KeyError, "no upper vertex 9"),
        ({"upper": ["01", "02"]}, KeyError, "mix-up of text and integer IDs"),
        ({"upper": 1, "among": ["x"]}, KeyError, "of those in among"),
        ({"upper": 1, "min_shared": 0}, ValueError, "min_shared must be"),
        ({"upper": []}, ValueError, "empty"),
        ({"upper": [1], "lower": ["a"]}, ValueError, "exactly one"),
        ({}, ValueError, "exactly one"),
        ({"upper": 1, "exclude": [(1, 2)]}, ValueError, "several columns"),
    ],
)
def test_a_wrong_query_is_explained(loaded, query, error, message):
    with pytest.raises(error, match=message):
        analysis.similar(loaded({(1, "a"): 1, (2, "a"): 1}), **query)


def test_an_empty_graph_and_a_huge_top_give_what_there_is(loaded):
    assert analysis.similar_all(loaded({})).fetchall() == []
    graph = loaded({(1, "a"): 1, (2, "a"): 1})
    assert analysis.similar_all(graph, side="upper", top=10**12).fetchall() == [
        (1, 1, 2, 1.0),
        (2, 1, 1, 1.0),
    ]
