"""Rows that name the same edge, in a load and in a sync."""

import random
from collections import defaultdict
from datetime import datetime
from decimal import Decimal

import pytest

import bicore_db
from bicore_db.index import duplicates
from tests.oracle import stored_edges


def table(weight_name, *rows):
    names = ("user", "item", weight_name, "time")
    return {
        name: list(column) for name, column in zip(names, zip(*rows, strict=True), strict=False)
    }


@pytest.mark.parametrize("min_weight", [None, -2, 0, 1, 3])
@pytest.mark.parametrize("seed", range(3))
def test_quantities_are_summed_and_then_weighed(seed, min_weight, monkeypatch):
    monkeypatch.setattr(duplicates, "_ROWS_AT_ONCE", 7)
    rng, by_edge = random.Random(seed), defaultdict(list)
    rows = [(rng.randrange(9), f"v{rng.randrange(5)}", rng.randint(-2, 3)) for _ in range(70)]
    for u, v, quantity in rows:
        by_edge[u, v].append(quantity)
    least = -99 if min_weight is None else min_weight
    expected = {edge: sum(all_) for edge, all_ in by_edge.items() if 0 != sum(all_) >= least}
    too_light = sum(len(all_) for all_ in by_edge.values() if sum(all_) < least)
    with bicore_db.connect() as graph:
        loaded = graph.load(table("quantity", *rows), min_weight=min_weight)
        assert stored_edges(graph) == expected and graph.verify().ok
        assert (loaded.merged, loaded.too_light) == ("sum", too_light)
        assert loaded.edges + loaded.duplicates + loaded.cancelled + loaded.too_light == len(rows)
        assert (loaded.upper, loaded.lower) == (graph.stats()["upper"], graph.stats()["lower"])
        graph.load([(u, v, 1) for u, v, _ in rows], replace=True)
        update = graph.sync(table("quantity", *rows), min_weight=min_weight)
        assert (stored_edges(graph), update.too_light) == (expected, too_light)


def test_of_other_weights_the_latest_row_counts_and_zero_is_an_edge():
    new, old = datetime(2024, 6, 1), datetime(2020, 1, 1)
    with bicore_db.connect() as graph:
        rows = table("rating", (1, 7, 2, new), (1, 7, 5, old), (2, 7, 4, old), (2, 7, 0, old))
        assert graph.load(rows).merged == "latest"
        assert stored_edges(graph) == {(1, 7): 2, (2, 7): 0}
        assert graph.load(rows, time=False, replace=True).merged == "last"
        assert stored_edges(graph) == {(1, 7): 5, (2, 7): 0}
        with pytest.raises(ValueError, match="the source has no times"):
            graph.sync([(1, 1, 2)], duplicates="latest")


def test_min_weight_applies_to_single_ratings():
    with bicore_db.connect() as graph:
        loaded = graph.load(table("rating", (1, 7, 5), (2, 7, 1), (2, 8, 4)), min_weight=4)
        assert (stored_edges(graph), loaded.too_light) == ({(1, 7): 5, (2, 8): 4}, 1)


def test_a_source_whose_rows_all_cancel_is_empty():
    with bicore_db.connect() as graph:
        graph.load([(1, 7)])
        returned = table("quantity", (1, 7, 2), (1, 7, -2))
        for change in (graph.sync, lambda rows: graph.load(rows, replace=True)):
            with pytest.raises(ValueError, match="allow_empty=True"):
                change(returned)
        assert stored_edges(graph) == {(1, 7): 1}


def test_a_total_of_zero_is_no_edge_but_an_inserted_weight_of_zero_is():
    with bicore_db.connect() as graph:
        graph.load([(1, 7, 3), (2, 7, 3), (3, 7, 3)])
        assert graph.apply(table("quantity", (1, 7, 0)), op="insert").removed == 1
        assert graph.apply([("add", 2, 7, -3), ("add", 4, 7, 0)]).removed == 1
        graph.insert(3, 7, 0)
        assert stored_edges(graph) == {(3, 7): 0}


def test_min_weight_applies_to_the_total_of_adds():
    with bicore_db.connect() as graph:
        graph.load([(1, 7, 100), (2, 7, 3)])
        adds = [(1, 7, -1), (2, 7, -2), (3, 7, 1), (3, 7, 1), (4, 7, 1)]
        update = graph.apply([("add", *row) for row in adds], min_weight=2)
        assert stored_edges(graph) == {(1, 7): 99, (3, 7): 2}
        assert (update.removed, update.too_light) == (1, 1)
        assert graph.apply([(1, 7, 1)], min_weight=2).too_light == 1


@pytest.mark.parametrize("seed", range(3))
def test_amounts_add_up_as_on_paper(seed):
    rng = random.Random(seed)
    for _ in range(2000):
        places = rng.randrange(7)
        a, b = (
            Decimal(rng.randint(-(limit := 10 ** rng.randint(1, 12)), limit)).scaleb(-places)
            for _ in "ab"
        )
        assert duplicates.add_amounts(float(a), float(b)) == float(a + b)
        x, y = rng.random(), rng.random() / 10
        assert duplicates.add_amounts(x, y) == pytest.approx(x + y, rel=2e-15)
        assert duplicates.add_amounts(x + y - x, -y) == 0 or y < 0.01
    assert duplicates.add_amounts(3 * 1.1, -3.3) == 0
    assert duplicates.add_amounts(2.0**52 + 1, -(2.0**52)) == 1


@pytest.mark.parametrize(("kept", "is_refused"), [(2, True), (1499, True), (1500, False)])
def test_a_sync_that_would_remove_most_of_a_large_graph_is_refused(kept, is_refused):
    rows = [(n // 10, n % 10) for n in range(3000)]
    with bicore_db.connect() as graph:
        graph.load(rows)
        if is_refused:
            with pytest.raises(ValueError, match=r"remove [\d,]+ of 3,000 .*allow_empty=True"):
                graph.sync(rows[:kept])
            assert graph.stats()["edges"] == 3000
        assert graph.sync(rows[:kept], allow_empty=is_refused).removed == 3000 - kept
