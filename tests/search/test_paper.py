"""The paper's worked example, and each place where the paper is wrong or silent."""

import pytest

import bicore_db
from tests import oracle

METHODS = ["peel", "expand", "binary", "forest"]


def loaded(edges):
    graph = bicore_db.connect()
    graph.load(oracle.as_rows(edges))
    return graph


def block(uppers, lowers, weight=1.0):
    return {(u, v): weight for u in uppers for v in lowers}


@pytest.fixture(scope="module")
def example():
    """Figure 2's graph as the text describes it, with weights that give the text's answers."""
    edges = block([1], range(1, 1000)) | block(range(1, 1000), [1])
    edges |= block([2, 3], [2, 3]) | block([2], [4]) | block([4], [2])
    return loaded({(u, v): 5.0 * u - v for u, v in edges})


@pytest.mark.parametrize("method", METHODS)
def test_the_worked_example(example, method):
    assert example.stats()["edges"] == 2003
    assert example.degeneracy == 3
    assert oracle.as_dict(example.core(3, 3)).keys() == block([1, 2, 3], [1, 2, 3]).keys()
    assert example.offset(upper=1, alpha=999) == 1
    assert example.offset(lower=1, alpha=1) == 999
    assert len(example.community(upper=3, alpha=2, beta=2)) == 13
    found = example.significant_community(upper=3, alpha=2, beta=2, method=method)
    assert oracle.as_dict(found).keys() == block([3, 4], [1, 2]).keys()


def test_beta_below_alpha_below_the_degeneracy_needs_the_beta_part():
    graph = loaded(block([1, 2, 3], [1, 2, 3]) | block([1], [9]))
    assert graph.degeneracy == 3
    assert len(graph.community(lower=9, alpha=3, beta=1)) == 10


@pytest.mark.parametrize("method", METHODS)
def test_peel_stops_when_the_lightest_edge_takes_the_vertex_itself(method):
    graph = loaded(block([1, 2], [1, 2], 5.0) | {(3, 1): 1.0, (3, 2): 4.0})
    found = graph.significant_community(upper=3, alpha=2, beta=2, method=method)
    assert (len(found), found.significance) == (6, 1.0)


def test_expand_checks_once_more_when_the_edges_run_out():
    path = [(1, 1), (2, 1), (1, 2), (3, 2), (2, 3), (3, 3)]  # a cycle, closed by its last edge
    graph = loaded({edge: 9.0 - i for i, edge in enumerate(path)})
    assert len(graph.significant_community(upper=1, alpha=2, beta=2, method="expand")) == 6


def test_expand_adds_equal_weights_together():
    graph = loaded(block([1, 2], [1, 2], 5.0) | block([3], [1, 2], 5.0) | block([4], [1, 2], 1.0))
    assert len(graph.significant_community(upper=1, alpha=2, beta=2, method="expand")) == 6


@pytest.fixture(params=["region", "local"])
def change(request):
    def apply(edges, *changes):
        graph = loaded(edges)
        for warm_up in ("remove", "insert"):  # local repair's first pass over a level is a peel
            graph.apply([(warm_up, *edge) for edge in edges], method=request.param)
        graph.apply(changes, method=request.param)
        assert oracle.stored_index(graph) == oracle.index(oracle.stored_edges(graph))
        return graph

    return apply


def test_an_insertion_can_raise_an_offset_by_more_than_one(change):
    graph = change(block(range(1, 6), [1]) | block([9], [9]), ("insert", 9, 1))
    assert graph.offset(upper=9, alpha=1) == 6


def test_an_insertion_brings_in_vertices_that_had_no_community(change):
    graph = change({(1, 1): 1, (1, 2): 1, (2, 1): 1}, ("insert", 2, 2))
    assert (graph.degeneracy, len(graph.core(2, 2))) == (2, 4)


def test_on_removal_the_higher_core_still_counts_as_support(change):
    graph = change(block(range(1, 6), [1, 2]) | block([1, 2, 3], [3]), ("remove", 3, 3))
    assert graph.offset(lower=3, alpha=2) == 2


def test_a_removal_can_lower_the_degeneracy(change):
    assert change(block([1, 2, 3], [1, 2, 3]), ("remove", 1, 1)).degeneracy == 2
