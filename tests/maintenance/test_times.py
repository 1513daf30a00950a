"""`insert` sets an edge's time, and `add` leaves it the later of the two."""

import random
from contextlib import nullcontext
from datetime import datetime

import pytest

import bicore_db
from bicore_db import scheduler


@pytest.mark.parametrize("seed", range(3))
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
