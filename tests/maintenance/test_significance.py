"""σ of a core that follows changes, on graphs too large for the oracle, against a fresh peel."""

import numpy as np
import pytest

import bicore_db
from bicore_db.maintenance import dynamic_core
from tests import oracle


def sigmas(graph, pair):
    return {
        (side, vertex): sigma for side, vertex, sigma, _ in graph.significance(*pair).fetchall()
    }


@pytest.mark.slow
@pytest.mark.parametrize("weights", [3, 10**9])
@pytest.mark.parametrize("pair", [(1, 2), (3, 3), (6, 4)])
def test_many_repairs_in_a_row_need_no_peel(pair, weights, monkeypatch):
    def random_edge():
        return *(int(300 * rng.random() ** 2) for _ in "uv"), int(rng.integers(weights))

    rng = np.random.default_rng(weights)
    graph, fresh = bicore_db.connect(), bicore_db.connect()
    graph.load([random_edge() for _ in range(2500)], duplicates="last")
    query = {"upper": 0, "alpha": pair[0], "beta": pair[1]}
    for _ in range(2):
        graph.insert(0, 0)
        graph.significant_community(**query)
    monkeypatch.setattr(dynamic_core, "peel_order", None)
    monkeypatch.setattr(dynamic_core, "MIN_REPAIR_BUDGET", 10**9)
    for _ in range(5):
        present = graph.sql("SELECT upper, lower FROM edges ORDER BY ALL").fetchall()
        for i in rng.choice(len(present), 12, replace=False):
            graph.apply(
                [("remove", *present[i]), random_edge(), (*present[i - 1], random_edge()[2])]
            )
            community = graph.significant_community(**query)
        fresh.load(graph.sql("FROM edges").fetchall(), replace=True)
        assert sigmas(graph, pair) == sigmas(fresh, pair)
        assert oracle.as_dict(community) == oracle.as_dict(fresh.significant_community(**query))
