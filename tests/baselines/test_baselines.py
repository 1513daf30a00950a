import json
import random

import numpy as np
import pytest

import bicore_db
from bicore_db.baselines.basic_index import BasicIndex
from bicore_db.errors import TooLargeError, UnknownVertexError
from tests import oracle

METHODS = ["online", "bicore", "basic"]


def check(graph, edges, vertex, alpha, beta):
    query = {vertex[0]: vertex[1], "alpha": alpha, "beta": beta}
    for method in METHODS:
        found = graph.community(**query, method=method)
        assert oracle.as_dict(found) == oracle.community(edges, vertex, alpha, beta), method
        assert found or repr(found) == repr(graph.community(**query))
    found = graph.significant_community(**query, method="baseline")
    assert oracle.as_dict(found) == oracle.significant_community(edges, vertex, alpha, beta)
    assert found or repr(found) == repr(graph.significant_community(**query))


@pytest.mark.parametrize("seed", range(16))
def test_each_baseline_equals_the_oracle_and_gives_the_main_paths_advice(seed):
    edges, rng = oracle.random_graph(seed), random.Random(seed)
    with bicore_db.connect() as graph:
        graph.load(oracle.as_rows(edges))
        for alpha in (1, 2, 3, 5, 9, 10**12):
            for beta in (1, 2, 3, 5, 9, 10**12):
                check(graph, edges, rng.choice(sorted(oracle.vertices(edges))), alpha, beta)


@pytest.mark.parametrize("seed", range(4))
def test_baselines_follow_updates_to_a_reopened_graph(seed, tmp_path):
    edges, rng = oracle.random_graph(seed), random.Random(seed)
    with bicore_db.connect(tmp_path / "g.duckdb") as graph:
        graph.load(oracle.as_rows(edges))
    with bicore_db.connect(tmp_path / "g.duckdb") as graph:
        for step in range(15):
            for vertex in rng.sample(sorted(oracle.vertices(edges)), 2):
                check(graph, edges, vertex, rng.randint(1, 3), rng.randint(1, 3))
            edge = rng.choice(sorted(edges)) if step % 3 else (rng.randrange(40), rng.randrange(9))
            if step % 3 == 1:
                graph.remove(*edge)
                del edges[edge]
            else:
                edges[edge] = rng.random()
                graph.insert(*edge, edges[edge])


@pytest.mark.parametrize("part", [0, 1])
@pytest.mark.parametrize("seed", range(6))
def test_both_basic_indexes_hold_every_core(seed, part):
    edges = oracle.random_graph(seed)
    with bicore_db.connect() as graph:
        graph.load(oracle.as_rows(edges))
        levels = BasicIndex(graph._engine.state.arrays.index, part, 1).levels
    for tau in range(1, len(levels) + 2):
        expected = oracle.offsets(edges, ("alpha", "beta")[part], tau)
        assert bool(expected) == (tau <= len(levels))
        for (side, one), offset in expected.items():
            level = levels[tau - 1]
            assert level.size(1) == len(expected)
            assert level.size(offset + 1) <= level.id_map.number(side == "lower", one)
            assert level.id_map.number(side == "lower", one) < level.size(offset)


@pytest.mark.parametrize("name", ["never", "gone"])
def test_an_unknown_vertex_raises(name):
    with bicore_db.connect() as graph:
        graph.load([("ann", "jam"), ("gone", "jam")])
        graph.remove("gone", "jam")
        for method in METHODS:
            with pytest.raises(UnknownVertexError):
                graph.community(upper=name, alpha=1, beta=1, method=method)
        with pytest.raises(UnknownVertexError):
            graph.significant_community(upper=name, alpha=1, beta=1, method="baseline")


def test_a_basic_index_that_cannot_fit_is_refused():
    leaves, hub = np.arange(1, 400_001), np.zeros(400_000, np.int64)
    with bicore_db.connect() as graph:
        graph.load((np.r_[hub, leaves], np.r_[leaves, hub]))
        with pytest.raises(TooLargeError, match=r"I_bs.*GB.*'index'"):
            graph.community(upper=0, alpha=1, beta=1, method="basic")
        assert len(graph.community(upper=0, alpha=1, beta=1, method="bicore")) == len(leaves)


def test_baselines_give_the_known_answers_on_a_real_graph(data):
    answers = json.loads((data / "answers.json").read_text())
    name = min(answers, key=lambda name: answers[name]["edges"])
    with bicore_db.connect() as graph:
        graph.load(str(data / name))
        for known in answers[name]["queries"]:
            query = {key: known[key] for key in ("upper", "lower", "alpha", "beta") if key in known}
            for method in METHODS:
                assert len(graph.community(**query, method=method)) == known["community"]["edges"]
            found = graph.significant_community(**query, method="baseline")
            assert len(found) == known["significant"]["edges"]


def test_baselines_cover_a_long_path_and_keep_to_a_small_component():
    rng = random.Random(0)
    ids = rng.sample(range(100), 100)
    path = [(ids[i], ids[i + step]) for i in range(99) for step in (0, 1)]
    rng.shuffle(path)
    edges = dict.fromkeys([*path, (200, 200), (201, 200)], 1.0)
    with bicore_db.connect() as graph:
        graph.load(oracle.as_rows(edges))
        for vertex in (("upper", ids[0]), ("lower", ids[50]), ("upper", 200)):
            check(graph, edges, vertex, 1, 1)
