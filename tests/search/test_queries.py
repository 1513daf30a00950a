import json
import random

import pytest

import bicore_db
from tests import oracle

METHODS = ["auto", "peel", "expand", "binary", "forest", "baseline"]
QUERY = ("upper", "lower", "alpha", "beta")


@pytest.mark.parametrize("seed", range(24))
def test_every_query_equals_the_oracle_warm_and_cold(seed, tmp_path):
    edges, rng = oracle.random_graph(seed), random.Random(seed)
    graph = bicore_db.connect(tmp_path / "g.duckdb")
    graph.load(oracle.as_rows(edges))
    if seed % 3 == 0:
        graph.close()
        graph = bicore_db.connect(tmp_path / "g.duckdb", read_only=True)
    pairs = [(a, b) for a in (1, 2, 3, 4, 7) for b in (1, 2, 3, 4, 7)]
    for alpha, beta in rng.sample(pairs, len(pairs)):
        assert oracle.as_dict(graph.core(alpha, beta)) == oracle.core(edges, alpha, beta)
        for vertex in rng.sample(sorted(oracle.vertices(edges)), 2):
            query = {vertex[0]: vertex[1], "alpha": alpha, "beta": beta}
            assert oracle.as_dict(graph.community(**query)) == oracle.community(
                edges, vertex, alpha, beta
            )
            expected = oracle.significant_community(edges, vertex, alpha, beta)
            for method in METHODS:
                found = graph.significant_community(**query, method=method)
                assert oracle.as_dict(found) == expected, (query, method)
    graph.close()


def sizes(found):
    return {"edges": len(found), "upper": len(found.upper), "lower": len(found.lower)}


def check_answer(graph, known, methods):
    query = {key: value for key, value in known.items() if key in QUERY}
    for method in methods:
        found = graph.significant_community(**query, method=method)
        figures = {"significance": found.significance, "weight_sum": found.edges.weight.sum()}
        assert sizes(found) | figures == pytest.approx(known["significant"]), (query, method)
    assert sizes(graph.community(**query)) == known["community"]
    assert sizes(graph.core(known["alpha"], known["beta"])) == known["core"]


@pytest.mark.parametrize("number", range(4))
@pytest.mark.slow
def test_real_graphs_give_the_known_answers(number, data, tmp_path):
    name, known = list(json.loads((data / "answers.json").read_text()).items())[number]
    with bicore_db.connect(tmp_path / "g.duckdb") as graph:
        loaded = graph.load(str(data / name))
        assert loaded.duplicates == known["rows"] - known["edges"]
        for figure in ("edges", "upper", "lower", "degeneracy"):
            assert graph.stats()[figure] == getattr(loaded, figure) == known[figure]
        for query in known["queries"]:
            check_answer(graph, query, METHODS)
        for method in ("online", "bicore", "basic"):
            for query in known["queries"]:
                asked = {key: value for key, value in query.items() if key in QUERY}
                assert sizes(graph.community(**asked, method=method)) == query["community"]
    for query in known["queries"]:
        for method in METHODS:
            with bicore_db.connect(tmp_path / "g.duckdb", read_only=True) as graph:
                check_answer(graph, query, [method, method])
