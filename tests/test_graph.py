"""The public object: its arguments, IDs, results and errors."""

import inspect
from datetime import datetime

import numpy as np
import pytest

import bicore_db
from bicore_db import BicoreError, analysis, scheduler
from bicore_db.engine import queries
from bicore_db.util.rows import Vertex
from tests import oracle

SQUARE = [(1, "a", 4.0), (1, "b", 5.0), (2, "a", 3.0), (2, "b", -2.0), (3, "a", 0.0)]


@pytest.fixture
def graph():
    with bicore_db.connect() as graph:
        graph.load(SQUARE)
        yield graph


def test_the_public_names_are_pinned():
    def public(kind):
        return {name for name in dir(kind) if not name.startswith("_")}

    assert set(bicore_db.__all__) == {
        *["BicoreError", "Graph", "Spool", "Subgraph", "Update", "add_jobs", "connect", "k_core"]
    }
    assert all(getattr(bicore_db, name) for name in bicore_db.__all__)
    assert " ".join(scheduler.__all__) == "compact drain expire refresh snapshot sync verify"
    assert " ".join(analysis.__all__) == (
        "Ring biclique bitruss compare evaluate high_average index_sizes jaccard plot_community "
        "plot_cores quality recommend recommend_all rings significant_communities similar "
        "similar_all suspects team"
    )
    arguments = {
        name: " ".join(list(inspect.signature(member).parameters)[1:])
        for name in public(bicore_db.Graph)
        if callable(member := getattr(bicore_db.Graph, name))
    }
    assert arguments == {
        "apply": "changes method late columns",
        "batch": "",
        "close": "",
        "community": "upper lower alpha beta method",
        "core": "alpha beta",
        "dismiss": "ring undo",
        "insert": "upper lower weight time",
        "load": "source upper lower weight time duplicates replace allow_empty "
        "random_walk executor memory dialect",
        "offset": "upper lower alpha beta",
        "rebuild": "executor memory",
        "refresh": "full",
        "materialize": "kind top dislike_below trend min_shared executor",
        "dematerialize": "kind",
        "remove": "upper lower",
        "select": "since until where",
        "significance": "alpha beta",
        "significant_community": "upper lower alpha beta size min_size method",
        "sql": "query params",
        "stats": "",
        "sync": "source duplicates method allow_empty columns",
        "track": "alpha beta",
        "untrack": "alpha beta",
        "verify": "memory",
    }
    assert public(bicore_db.Graph) - arguments.keys() == {
        "degeneracy",
        "engine",
        "tables",
        "version",
    }
    assert (
        " ".join(inspect.signature(bicore_db.connect).parameters)
        == "target name read_only threads timeout strict_ids"
    )
    with bicore_db.connect() as graph:
        update, found = graph.insert(1, 2), graph.core(1, 1)
        assert (
            " ".join(sorted(public(update)))
            == "entered ignored inserted left method removed reweighted skipped too_light"
        )
        assert " ".join(sorted(public(found))) == (
            "alpha beta closest edges lower significance to_arrow to_networkx to_pandas to_scipy "
            "upper"
        )
        assert " ".join(graph.stats()) == "edges upper lower degeneracy offsets version"
        columns = {
            "edges": "upper lower weight time",
            "vertices": "side vertex core_number alpha_offsets beta_offsets",
            "i_delta": "part level side vertex neighbor weight neighbor_offset",
            "trending": "rank lower score",
            "recommendations": "upper rank lower score version",
            "similar_upper": "vertex rank other score version",
            "similar_lower": "vertex rank other score version",
            "rings": "ring rank score weak reason accounts items edges mean_weight "
            "first_time last_time version",
            "ring_members": "ring side vertex",
            "dismissed_rings": "ring time",
            "ring_events": "id time version ring event accounts",
            "core(1, 1)": "upper lower weight",
            "community('upper', 1, 1, 1)": "upper lower weight",
            "significant_community('upper', 1, 1, 1)": "upper lower weight",
            "significance(1, 1)": "side vertex significance community",
        }
        assert {
            name: " ".join(graph.sql(f"FROM bicore.{name}").columns) for name in columns
        } == columns


@pytest.mark.parametrize(
    ("policy", "weight", "day"),
    [
        ("last", 2, 2),
        ("first", 3, 1),
        ("latest", 7, 3),
        ("max", 7, 3),
        ("min", 2, 2),
        ("sum", 12, 3),
        ("mean", 4, 3),
        ("count", 3, 3),
    ],
)
@pytest.mark.parametrize("call", ["load", "sync"])
def test_repeated_edges_merge_by_the_policy(call, policy, weight, day):
    rows = [(1, 1, w, datetime(2020, 1, d)) for w, d in [(3.0, 1), (7.0, 3), (2.0, 2)]]
    with bicore_db.connect() as graph:
        getattr(graph, call)(rows, duplicates=policy)
        assert graph.sql("FROM edges").fetchall() == [(1, 1, weight, datetime(2020, 1, day))]


@pytest.mark.parametrize(
    ("call", "built_in", "message"),
    [
        (lambda g: g.community(upper=9, alpha=1, beta=1), KeyError, "no upper vertex 9"),
        (lambda g: g.community(upper="a", alpha=1, beta=1), KeyError, "lower='a'"),
        (lambda g: g.offset(lower="A", alpha=1), KeyError, "did you mean 'a'"),
        (lambda g: g.community(alpha=1, beta=1), TypeError, "exactly one"),
        (lambda g: g.community(upper=1, lower="a", alpha=1, beta=1), ValueError, "exactly one"),
        (lambda g: g.offset(upper=1), ValueError, "exactly one of alpha"),
        (lambda g: g.core(0, 1), ValueError, "alpha must be a whole"),
        (lambda g: g.core(1, 1.5), ValueError, "beta must be a whole"),
        (lambda g: g.core(True, 1), ValueError, "alpha must be a whole"),
        (lambda g: g.core("2", 1), TypeError, "alpha must be a whole"),
        (lambda g: g.core(float("inf"), 1), ValueError, "alpha must be a whole"),
        (lambda g: g.community(upper=1, alpha=1, beta=1, method="x"), ValueError, "online"),
        (lambda g: g.load(SQUARE), ValueError, "replace=True"),
        (lambda g: g.load(SQUARE, replace=True, delimiter=";"), TypeError, "sep"),
        (
            lambda g: g.load(SQUARE * 2, replace=True, duplicates="error"),
            ValueError,
            "row 6.*row 1",
        ),
        (
            lambda g: g.load([(1, 1, 1e308)] * 2, replace=True, duplicates="sum"),
            ValueError,
            "infinite",
        ),
        (lambda g: g.apply([("insert", 7, "z", 1), ("move", 1, "a", 1)]), ValueError, "row 2"),
        (lambda g: g.apply([("remove", 1, "a"), ("insert", None, "a", 1)]), ValueError, "row 2"),
        (lambda g: g.apply([("add", 77, "a", 1e308)] * 2), ValueError, "row 2.*infinite"),
        (lambda g: g.insert(1, "a", float("nan")), ValueError, "weight"),
        (lambda g: g.sync([]), ValueError, "allow_empty"),
        (lambda g: g.load(iter([]), replace=True), ValueError, "allow_empty"),
        (lambda g: g.load([(1, None)], replace=True, missing="skip"), ValueError, "allow_empty"),
    ],
)
@pytest.mark.slow
def test_bad_input_is_explained_and_changes_nothing(graph, call, built_in, message):
    before = graph.stats(), oracle.stored_edges(graph)
    with pytest.raises(built_in, match=message) as caught:
        call(graph)
    assert isinstance(caught.value, BicoreError)
    assert (graph.stats(), oracle.stored_edges(graph)) == before
    assert oracle.as_dict(graph.core(1, 1)) == before[1]


def test_an_empty_graph_and_huge_pairs_are_fine(graph):
    assert not graph.core(10**30, 10**30)
    assert not graph.significant_community(upper=1, alpha=1, beta=10**30, method="forest")
    assert graph.offset(upper=1, alpha=10**30) == 0
    assert graph.load([], replace=True).edges == 0
    assert (graph.degeneracy, len(graph.core(1, 1)), graph.verify().ok) == (0, 0, True)
    assert graph.significance(1, 1).fetchall() == []
    graph.rebuild()
    assert graph.insert(1, 2).inserted == 1


def test_a_vertex_outside_the_core_is_told_what_would_work(graph):
    found = graph.significant_community(upper=3, alpha=2, beta=2)
    assert not found
    assert found.significance is None
    assert "alpha ≤ 1 at this beta" in repr(found)


@pytest.mark.parametrize("seed", range(6))
def test_the_largest_pairs_are_those_that_cannot_grow(seed):
    edges = oracle.random_graph(seed)
    cores = {
        (a, b): oracle.vertices(oracle.core(edges, a, b))
        for a in range(1, 24)
        for b in range(1, 24)
    }
    with bicore_db.connect() as graph:
        graph.load(oracle.as_rows(edges))
        for x in oracle.vertices(edges):
            pairs = [
                (a, b)
                for a, b in cores
                if x in cores[a, b] and x not in cores[a + 1, b] | cores[a, b + 1]
            ]
            assert (
                graph._engine.query(
                    queries.vertex_offsets, Vertex(int(x[0] == "lower"), x[1])
                ).largest_pairs()
                == pairs
            )


def test_look_ups_take_numbers_and_their_text_alike():
    with bicore_db.connect() as graph:
        graph.load([(505, "7"), (505, "007")])
        for name in ({"upper": "505"}, {"upper": np.int32(505)}, {"lower": 7}, {"lower": "007"}):
            assert len(graph.community(**name, alpha=1, beta=1)) == 2
        with pytest.raises(KeyError):
            graph.offset(upper="0505", alpha=1)


def test_a_text_id_turns_an_integer_side_to_text():
    graph = bicore_db.connect(strict_ids=False)
    graph.load(SQUARE)
    assert graph.remove("nobody", "a").ignored == 1
    assert graph.insert("3", "b").inserted == 1
    assert graph.core(2, 2).upper.tolist() == [1, 2, 3]
    assert graph.insert("x'); DROP TABLE edges;--", 5).entered(alpha=1, beta=1).lower.tolist() == [
        "5"
    ]
    assert graph.core(2, 2).upper.tolist() == ["1", "2", "3"]
    assert graph.remove(1, "a").removed == 1
    assert ("x'); DROP TABLE edges;--", "5") in oracle.stored_edges(graph)
    assert graph.verify().ok


def test_a_subgraph_converts_and_outlives_changes(graph):
    found = graph.significant_community(upper=1, alpha=2, beta=2, method="forest")
    graph.apply([("insert", 1, "a", 9), ("remove", 2, "b")])
    rows = sorted(SQUARE[:4])
    assert sorted(found.to_pandas().itertuples(index=False, name=None)) == rows
    assert sorted(tuple(row.values()) for row in found.to_arrow().to_pylist()) == rows
    assert found.to_scipy().toarray().tolist() == [[4, 5], [3, -2]]
    assert repr(found) == "<Subgraph: 2 upper × 2 lower, 4 edges, significance -2>"
    with pytest.raises(ValueError, match="read-only"):
        found.edges.weight[0] = 0
    graph.load(found.to_networkx(), replace=True)
    assert sorted(oracle.as_rows(oracle.stored_edges(graph))) == rows


def test_a_notebook_shows_ids_as_text():
    with bicore_db.connect() as graph:
        graph.insert("<script>", "\x1b[2J")
        assert "<td>&lt;script&gt;</td><td>\\x1b[2J</td>" in graph.core(1, 1)._repr_html_()
