"""Timed changes: the graph follows their times, and not the order in which they arrive."""

import random
from contextlib import nullcontext
from datetime import datetime, timedelta
from decimal import Decimal

import pytest

import bicore_db
from bicore_db import scheduler
from tests import oracle


def day(number):
    return datetime(2024, 1, 1) + timedelta(days=number)


def timed_edges(graph):
    return {(u, v): (w, time) for u, v, w, time in graph.sql("FROM edges").fetchall()}


def after_shuffling(changes, path, rng):
    """Apply changes in a random order, with random batches, restarts, rebuilds and compactions."""
    waiting = rng.sample(changes, len(changes))
    while waiting:
        with bicore_db.connect(path) as graph:
            for _ in range(rng.randint(1, 3)):
                with rng.choice([graph.batch, nullcontext])():
                    for size in rng.choices([1, 4, 15], k=2):
                        graph.apply(waiting[:size])
                        del waiting[:size]
                    if rng.random() < 0.15:
                        graph.rebuild()
        if rng.random() < 0.3:
            scheduler.compact(path)
    with bicore_db.connect(path) as graph:
        assert graph.verify().ok
        return timed_edges(graph)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_any_order_of_timed_inserts_and_removals_gives_the_same_graph(seed, tmp_path):
    rng, expected, changes = random.Random(seed), {}, []
    name = [int, "user {}".format][seed % 2]
    for number in range(120):
        op, edge = rng.choice(["insert", "remove"]), (name(rng.randrange(6)), rng.randrange(5))
        changes.append((op, *edge, weight := rng.random(), time := day(400 * (number - 60))))
        expected.pop(edge, None)
        if op == "insert":
            expected[edge] = weight, time
    assert after_shuffling(changes, tmp_path / "g.duckdb", rng) == expected


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_any_order_of_purchases_and_refunds_in_cents_gives_the_graph_of_a_load(seed, tmp_path):
    rng, rows, totals = random.Random(seed), [], {}
    for number in range(40):
        edge = rng.randrange(5), rng.randrange(4)
        first, second = (Decimal(rng.randrange(1, 10 ** rng.randint(1, 8))) / 100 for _ in "ab")
        for cents in rng.choice([[first], [first, -first], [first, second, -first - second]]):
            rows.append((*edge, float(cents), day(number)))
            totals[edge] = totals.get(edge, [0])[0] + cents, day(number)
    expected = {edge: (float(total), time) for edge, (total, time) in totals.items() if total}
    assert 0 < len(expected) < len(totals)
    assert after_shuffling([("add", *row) for row in rows], tmp_path / "g.duckdb", rng) == expected
    with bicore_db.connect() as graph:
        columns = zip(("user", "item", "amount", "time"), zip(*rows, strict=True), strict=True)
        graph.load({name: list(column) for name, column in columns})
        assert timed_edges(graph) == expected


@pytest.mark.parametrize("size", [1, 5, 40, 120])
@pytest.mark.parametrize("late", ["ignore", "apply"])
def test_changes_of_every_kind_are_counted_however_they_are_batched(size, late, loaded):
    rng, expected, removals, ignored = random.Random(size), {}, {}, 0
    ops = rng.choices(["insert", "add", "remove"], k=120)
    changes = [(op, rng.randrange(3), rng.randrange(3), 1.0, day(rng.randrange(30))) for op in ops]
    for op, u, v, weight, time in changes:
        old_weight, old_time = expected.get((u, v), (0, time))
        if op == "add":
            expected[u, v] = old_weight + weight, max(time, old_time)
        elif late == "ignore" and time < max(old_time, removals.get((u, v), time)):
            ignored += 1
        elif op == "insert":
            expected[u, v] = weight, time
        else:
            ignored += expected.pop((u, v), None) is None
            removals[u, v] = max(time, removals.get((u, v), time))
    graph = loaded({})
    with graph.batch():
        updates = [graph.apply(changes[at : at + size], late=late) for at in range(0, 120, size)]
    assert (timed_edges(graph), sum(update.ignored for update in updates)) == (expected, ignored)


def test_only_times_that_were_given_are_compared(loaded):
    graph = loaded({(1, 1): 1})
    graph.insert(2, 2)
    graph.insert(3, 3, 1, "2999-01-01")
    graph.insert(4, 4, 1, "2999-01-01")
    graph.remove(4, 4)
    graph.rebuild()
    update = graph.apply([(1, 1, 5, day(0)), (2, 2, 5, day(0)), (3, 3, 5, None), (4, 4, 5, day(0))])
    assert update.ignored == 0
    assert oracle.stored_edges(graph) == {(n, n): 5 for n in (1, 2, 3, 4)}


def test_a_late_add_does_not_expire_a_live_edge():
    graph = bicore_db.connect()
    graph.insert(1, 1)
    graph.sql("INSERT INTO inbox VALUES ('add', 1, 1, 1, '2001-01-01')")
    scheduler.drain(graph)
    assert scheduler.expire(graph, "30d")["removed"] == 0


def test_a_removal_is_remembered_without_its_ids_until_a_load(tmp_path):
    removal = [("remove", "ann@example.com", "tea", 1, day(5))]
    with bicore_db.connect(tmp_path / "g.duckdb") as graph:
        graph.sql("SET force_compression = 'uncompressed'")
        graph.insert("bo@example.com", "tea")
        assert graph.apply(removal).ignored == 1
        version = graph.version
        graph.apply(removal)
        assert graph.version == version
        assert graph.insert("ann@example.com", "tea", 1, day(4)).ignored == 1
    content = (tmp_path / "g.duckdb").read_bytes()
    assert b"bo@example.com" in content and b"ann@example.com" not in content
    with bicore_db.connect(tmp_path / "g.duckdb") as graph:
        graph.load([("bo", "jam")], replace=True)
        assert graph.insert("ann@example.com", "tea", 1, day(4)).inserted == 1


def test_a_removal_that_was_rolled_back_is_forgotten(loaded):
    graph = loaded({(1, 1): 1})
    with pytest.raises(ZeroDivisionError), graph.batch():
        graph.apply([("remove", 2, 2, 1, day(5))])
        _ = 1 / 0
    assert graph.insert(2, 2, 1, day(4)).inserted == 1
