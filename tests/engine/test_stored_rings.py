"""Stored rings: their rows, their IDs and their events."""

import random
import subprocess
import sys
from datetime import datetime, timedelta

import pytest

import bicore_db
from bicore_db import BicoreError, analysis, scheduler
from bicore_db.engine import rings, stored_rings
from bicore_db.storage import ring_tables
from bicore_db.storage.ring_tables import StoredRing
from tests.engine.test_materialized import listed_type

START = datetime(2024, 3, 1)
HONEST = [(u, u, 3.0, START) for u in range(1000, 1600)]


def block(accounts, items=range(6), weight=5.0):
    return [(u, v, weight, START + timedelta(hours=u % 50)) for u in accounts for v in items]


def removal(rows):
    return [("remove", u, v) for u, v, *_ in rows]


def events(graph):
    return graph.sql("SELECT ring, event, accounts FROM ring_events ORDER BY id").fetchall()


def accounts(graph):
    query = "SELECT ring, list(vertex ORDER BY vertex) FROM ring_members WHERE side = 'upper'"
    return dict(graph.sql(query + " GROUP BY ring").fetchall())


@pytest.fixture
def shop(tmp_path):
    with bicore_db.connect(tmp_path / "shop.duckdb", strict_ids=False) as graph:
        graph.load(HONEST + block(range(8)))
        graph.materialize("rings")
        yield graph


def test_the_views_hold_what_the_call_returns(shop):
    shop.apply(block(range(20, 25), range(20, 25), 1.0))
    shop.refresh()
    found = analysis.rings(shop)
    rows = shop.sql("FROM rings ORDER BY rank").fetchall()
    assert [row[1:5] for row in rows] == [
        (rank, ring.score, ring.weak, ring.reason) for rank, ring in enumerate(found, 1)
    ]
    by_id = {row[0]: row[5:] for row in rows}
    assert by_id == {
        1: (8, 6, 48, 5.0, START, START + timedelta(hours=7), 2),
        2: (5, 5, 25, 1.0, START + timedelta(hours=20), START + timedelta(hours=24), 2),
    }
    members = shop.sql("SELECT side, vertex FROM ring_members WHERE ring = 1").fetchall()
    assert members == [("upper", u) for u in range(8)] + [("lower", v) for v in range(6)]
    assert [column.name for column in shop.tables.ring_events.primary_key] == ["id"]
    assert shop.materialize("rings", top=1) == 1


def test_a_ring_that_comes_back_has_its_id_which_outlasts_a_change_of_type(shop):
    shop.apply(removal(block(range(8))))
    shop.refresh()
    shop.apply(block(range(8)))
    shop.refresh()
    shop.insert("guest", 1000)
    shop.rebuild()
    shop.refresh()
    assert listed_type(shop, "ring_members", "vertex") == "VARCHAR"
    assert accounts(shop) == {1: list("01234567")}
    shop.apply(removal(block(range(8))))
    shop.apply(block(range(20, 27)))
    shop.refresh()
    assert [event[:2] for event in events(shop)] == [
        *[(1, "appeared"), (1, "ended")] * 2,
        (2, "appeared"),
    ]


def test_only_rings_that_are_not_weak_raise_events(shop):
    rng = random.Random(0)
    noise = {(100 + rng.randrange(150), 100 + rng.randrange(150)): 3.0 for _ in range(1500)}
    shop.apply([(*edge, weight) for edge, weight in noise.items()])
    shop.refresh()
    assert shop.sql("FROM rings WHERE weak").fetchall()
    shop.apply(removal(noise))
    shop.refresh()
    assert events(shop) == [(1, "appeared", 8)]


def test_by_default_every_ring_that_is_not_weak_is_stored(shop):
    for first in range(10, 130, 10):
        shop.apply(block(range(first, first + 8), range(first, first + 6)))
    shop.refresh()
    assert [event for _, event, _ in events(shop)] == ["appeared"] * 13


@pytest.mark.parametrize(
    ("stored", "found", "inherited"),
    [
        ({7: "abcd"}, ["cdwxyz"], {0: 7}),
        ({7: "abcd"}, ["dxyz"], {}),
        ({7: "abcdefgh"}, ["abc", "defgh"], {1: 7}),  # a split
        ({7: "abc", 8: "defgh"}, ["abcdefgh"], {0: 8}),  # a merger
    ],
)
def test_a_ring_continues_the_one_that_shares_most_of_its_accounts(stored, found, inherited):
    stored = {ring: StoredRing(set(members), True) for ring, members in stored.items()}
    assert stored_rings._inherit_ids(list(map(set, found)), stored) == inherited


def test_a_refresh_with_no_change_computes_nothing(shop, monkeypatch):
    monkeypatch.delattr(rings, "find_rings")
    assert shop.refresh() == 0 and scheduler.refresh(shop)["id"] is None
    assert events(shop) == [(1, "appeared", 8)]


def test_a_users_table_with_a_views_name_is_left_alone(shop):
    shop.sql("DROP VIEW bicore.ring_members; CREATE TABLE bicore.ring_members (mine INTEGER)")
    with pytest.raises(BicoreError, match="of yours named ring_members"):
        shop.materialize("rings")


@pytest.mark.slow
def test_a_kill_after_the_events_are_written_leaves_neither_them_nor_the_rows(shop, tmp_path):
    shop.apply(block([8]))
    shop.close()
    code = f"""import os, sys, bicore_db, {ring_tables.__name__} as tables
add_events = tables.add_events
tables.add_events = lambda *arguments: (add_events(*arguments), os._exit(9))
bicore_db.connect(sys.argv[1]).refresh()"""
    assert subprocess.run([sys.executable, "-c", code, tmp_path / "shop.duckdb"]).returncode == 9
    with bicore_db.connect(tmp_path / "shop.duckdb") as graph:
        assert (accounts(graph), len(events(graph))) == ({1: [*range(8)]}, 1)
        assert (graph.refresh(), graph.refresh()) == (1, 0)
        assert events(graph) == [(1, "appeared", 8), (1, "grew", 9)]


@pytest.mark.slow
def test_a_ring_planted_in_steps_into_real_ratings_appears_grows_and_ends(data, tmp_path):
    path, planted = tmp_path / "films.duckdb", range(9000, 9024)
    with bicore_db.connect(path) as graph:
        graph.load(data / "movielens" / "ratings.csv")
        graph.materialize("rings")
        before = len(events(graph))
        query = "SELECT lower FROM edges GROUP BY lower HAVING count(*) = 3 ORDER BY 1 LIMIT 12"
        films = [film for (film,) in graph.sql(query).fetchall()]
    for step in (planted[:12], planted[12:18], planted[18:]):
        with bicore_db.connect(path) as graph:
            graph.apply(block(step, films, 0.5))
        scheduler.refresh(path)
    with bicore_db.connect(path) as graph:
        ring = events(graph)[before][0]
        assert accounts(graph)[ring] == list(planted)
        ((reason,),) = graph.sql("SELECT reason FROM rings WHERE ring = ?", [ring]).fetchall()
        assert "pushes weights down: 0.5 on average" in reason and "within 23 hours" in reason
        graph.apply(removal(block(planted, films)))
        graph.refresh()
        assert events(graph)[before:] == [
            (ring, "appeared", 12),
            (ring, "grew", 18),
            (ring, "grew", 24),
            (ring, "ended", 24),
        ]
