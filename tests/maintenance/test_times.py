"""`insert` sets an edge's time, and `add` leaves it the later of the two."""

import random
from contextlib import nullcontext
from datetime import datetime, timedelta

import pytest

import bicore_db
from bicore_db import scheduler


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_times_follow_the_changes_however_they_are_grouped(seed):
    rng, graph, times = random.Random(seed), bicore_db.connect(), {}
    for _ in range(25):
        with rng.choice([graph.batch, nullcontext])():
            for _ in range(rng.randint(1, 4)):
                changes = []
                for op in rng.choices(["add", "insert", "remove"], [4, 1, 1], k=rng.randint(1, 4)):
                    edge = rng.randrange(2), rng.randrange(2)
                    time = datetime(rng.randint(1960, 2040), 1, 1)
                    changes.append((op, *edge, 1.0, time))
                    before = times.pop(edge, time)
                    if op != "remove":
                        times[edge] = max(time, before) if op == "add" else time
                graph.apply(changes)
        assert {(u, v): time for u, v, _, time in graph.sql("FROM edges").fetchall()} == times


def test_a_late_add_does_not_expire_a_live_edge():
    graph = bicore_db.connect()
    graph.insert(1, 1)
    graph.sql("INSERT INTO inbox VALUES ('add', 1, 1, 1, '2001-01-01')")
    scheduler.drain(graph)
    assert scheduler.expire(graph, "30d")["removed"] == 0


def day(number):
    return datetime(2024, 1, 1) + timedelta(days=number)


def timed_edges(graph):
    return {(u, v): (w, time) for u, v, w, time in graph.sql("FROM edges").fetchall()}


@pytest.mark.parametrize("seed", range(4))
def test_any_order_of_the_same_timed_inserts_gives_the_same_graph(seed, loaded):
    rng = random.Random(seed)
    rows = [(rng.randrange(5), rng.randrange(5), rng.random(), day(n)) for n in range(80)]
    expected = {(u, v): (w, time) for u, v, w, time in rows}
    rng.shuffle(rows)
    graph = loaded({})
    for first in range(0, len(rows), size := rng.choice([7, 30])):
        graph.apply(rows[first : first + size], late="ignore")
    assert timed_edges(graph) == expected
    assert graph.sync(rows, duplicates="latest").reweighted == 0
    graph.load(rows, duplicates="latest", replace=True)
    assert timed_edges(graph) == expected


@pytest.mark.parametrize("seed", range(4))
def test_late_changes_of_any_kind_are_skipped_and_counted_however_they_are_batched(seed, loaded):
    rng, expected, ignored = random.Random(seed), {}, 0
    ops = rng.choices(["insert", "add", "remove"], k=120)
    changes = [(op, rng.randrange(3), rng.randrange(3), 1.0, day(rng.randrange(9))) for op in ops]
    for op, u, v, weight, time in changes:
        old_weight, old_time = expected.get((u, v), (0, time))
        if time < old_time or (op == "remove" and (u, v) not in expected):
            ignored += 1
        elif op == "remove":
            del expected[u, v]
        else:
            expected[u, v] = weight + old_weight * (op == "add"), time
    graph, size = loaded({}), [1, 5, 40, 120][seed]
    with graph.batch():
        updates = [
            graph.apply(changes[first : first + size], late="ignore")
            for first in range(0, len(changes), size)
        ]
    assert (timed_edges(graph), sum(update.ignored for update in updates)) == (expected, ignored)


def test_a_change_without_a_time_is_never_late_and_latest_needs_times(loaded):
    graph = loaded({})
    graph.insert(1, 1, 5, "2999-01-01")
    assert graph.apply([(1, 1, 6, None), (1, 1, 7, day(0))], late="ignore").ignored == 1
    assert timed_edges(graph)[1, 1][0] == 6
    with pytest.raises(ValueError, match="the source has no times"):
        graph.sync([(1, 1, 2)], duplicates="latest")
