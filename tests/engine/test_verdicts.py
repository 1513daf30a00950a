"""Dismissed rings: what silences them, and what makes them alert again."""

import gzip
import random
import subprocess
import sys
from pathlib import Path

import duckdb
import pytest

import bicore_db
from bicore_db import analysis, scheduler
from bicore_db.errors import ArgumentError, StorageError
from bicore_db.storage import ring_tables
from tests.engine.test_stored_rings import HONEST, accounts, block, events, removal

APPEARED = [(1, "appeared", 8)]


def column(graph, view):
    return [ring for (ring,) in graph.sql(f"SELECT ring FROM {view} ORDER BY 1").fetchall()]


def state(graph):
    assert column(graph, "rings") == sorted(accounts(graph))
    return column(graph, "rings"), column(graph, "dismissed_rings"), events(graph)


def change(graph, rows):
    graph.apply(rows, late="apply")
    graph.refresh()


@pytest.fixture
def path(tmp_path):
    with bicore_db.connect(tmp_path / "shop.duckdb") as graph:
        graph.load(HONEST + block(range(8)))
        graph.materialize("rings")
    return tmp_path / "shop.duckdb"


@pytest.fixture
def shop(path):
    with bicore_db.connect(path) as graph:
        yield graph


def test_a_verdict_outlasts_a_restart_a_load_and_the_rings_return(path):
    with bicore_db.connect(path) as graph:
        graph.dismiss(ring=1)
        assert state(graph) == ([], [1], APPEARED)
    with bicore_db.connect(path, strict_ids=False) as graph:
        for rows in (block(range(10)), [], [*block(range(1, 9)), ("guest", 1000, 1, None)]):
            graph.load(HONEST + rows, replace=True)
            graph.refresh()
            assert state(graph) == ([], [1], APPEARED)
        graph.dematerialize("rings")
        graph.materialize("rings")
        assert state(graph) == ([], [1], APPEARED)
        assert [(ring.id, ring.dismissed) for ring in analysis.rings(graph)] == [(1, True)]


def test_it_alerts_again_once_most_accounts_are_new_however_slowly_they_came(shop):
    shop.dismiss(1)
    for account in range(8, 16, 2):
        change(shop, block([account, account + 1]))
    assert state(shop) == ([], [1], APPEARED)
    change(shop, block([16]))
    assert state(shop) == ([1], [], [*APPEARED, (1, "appeared", 17)])
    shop.dismiss(1)
    change(shop, block([17]))
    assert state(shop) == ([], [1], [*APPEARED, (1, "appeared", 17)])


def test_undo_restores_the_rows_and_neither_call_changes_anything_twice(shop):
    def rows(*views):
        return [shop.sql(f"FROM {view}").fetchall() for view in views]

    before = rows("rings", "ring_members", "ring_events", "dismissed_rings")
    shop.dismiss(1)
    verdict = rows("dismissed_rings")
    shop.dismiss(1)
    assert rows("dismissed_rings") == verdict
    for _ in range(2):
        shop.dismiss(1, undo=True)
        assert rows("rings", "ring_members", "ring_events", "dismissed_rings") == before
    change(shop, block([8]))
    assert events(shop) == [*APPEARED, (1, "grew", 9)]


def test_a_ring_that_has_ended_can_be_dismissed(shop):
    change(shop, removal(block(range(8))))
    shop.dismiss(1)
    change(shop, block(range(8)))
    assert state(shop) == ([], [1], [*APPEARED, (1, "ended", 8)])


def test_both_halves_of_a_dismissed_ring_are_silent(shop):
    change(shop, block(range(8, 14)))
    shop.dismiss(1)
    change(
        shop, removal(block(range(7))) + [("insert", *row) for row in block(range(7), range(9, 15))]
    )
    assert len(analysis.rings(shop)) == 2
    assert state(shop) == ([], [1], [*APPEARED, (1, "grew", 14)])


@pytest.mark.parametrize("seed", range(3))
def test_a_random_history_shows_the_rings_that_are_mostly_new(shop, seed):
    """The one ring is a range of accounts that drifts, grows and shrinks."""
    rng, first, members, verdicts = random.Random(seed), 0, set(range(8)), {}
    for _ in range(15):
        (ring,) = analysis.rings(shop)
        if rng.random() < 0.3:
            shop.dismiss(ring.id)
            verdicts[ring.id] = verdicts.get(ring.id, set()) | members
        before, first = events(shop), max(first + rng.randint(-3, 4), 0)
        members = set(range(first, first + rng.randint(7, 14)))
        shop.sync(HONEST + block(sorted(members)))
        shop.refresh()
        alike = [
            old
            for old in verdicts.values()
            if 2 * len(old & members) >= min(map(len, (old, members)))
        ]
        is_silent = 2 * len(members & set().union(*alike)) >= len(members)
        assert list(accounts(shop).values()) == ([] if is_silent else [sorted(members)])
        assert not is_silent or {event for _, event, _ in events(shop)[len(before) :]} <= {"ended"}


def test_bad_input_is_named_and_changes_nothing(path):
    with bicore_db.connect(path) as graph:
        for ring, message in (
            (2, "no stored ring 2"),
            (10**30, "no stored"),
            ("1", "whole number"),
        ):
            with pytest.raises(ArgumentError, match=message):
                graph.dismiss(ring)
        with pytest.raises(ZeroDivisionError), graph.batch():
            graph.dismiss(1)
            raise ZeroDivisionError
        assert state(graph) == ([1], [], APPEARED)
    with bicore_db.connect(path, read_only=True) as graph, pytest.raises(StorageError):
        graph.dismiss(1)
    with bicore_db.connect() as graph, pytest.raises(ArgumentError, match="materialize"):
        graph.dismiss(1)


def test_a_copy_of_the_graph_has_the_verdict_and_no_removed_id(tmp_path):
    names, copy = [f"secret{u}" for u in range(8)], tmp_path / "copy.duckdb"
    ring = [(name, v) for name in names for v in range(6)]
    with bicore_db.connect(tmp_path / "shop.duckdb") as graph:
        graph.load([(f"u{u}", u) for u in range(1000, 1600)] + ring)
        graph.materialize("rings")
        scheduler.snapshot(graph, copy, graph_only=True)
        graph.dismiss(1)
        scheduler.snapshot(graph, copy, graph_only=True)
        with bicore_db.connect(copy, read_only=True) as published:
            assert state(published) == ([], [1], APPEARED)
        graph.apply(removal(ring[:6]))
        scheduler.snapshot(graph, copy, graph_only=True)
    with duckdb.connect(copy) as connection:
        tables = connection.sql("SELECT table_name FROM duckdb_tables()").fetchall()
        text = str([connection.sql(f"FROM bicore.{table}").fetchall() for (table,) in tables])
    assert "secret1" in text and "secret0" not in text


@pytest.fixture
def released(tmp_path):
    """A file of format 5, in which the accounts 0 to 7 are the stored ring 4."""
    packed = Path(__file__).parents[1] / "storage" / "format-5.duckdb.gz"
    (tmp_path / "old.duckdb").write_bytes(gzip.decompress(packed.read_bytes()))
    with duckdb.connect(tmp_path / "old.duckdb") as connection:
        connection.execute(
            """INSERT INTO bicore._rings (ring, rank, has_appeared) VALUES (4, 1, true);
            INSERT INTO bicore._ring_members SELECT 4, 'upper', range FROM range(8);
            UPDATE bicore._last_ring SET id = 4"""
        )
    return tmp_path / "old.duckdb"


def test_an_old_files_rings_keep_their_ids_and_raise_no_event(released):
    with bicore_db.connect(released, read_only=True) as graph:
        assert analysis.rings(graph) == []
    with bicore_db.connect(released) as graph:
        graph.load(HONEST + block(range(8)), replace=True)
        graph.refresh()
        assert state(graph) == ([4], [], [])


def test_a_users_table_with_the_views_name_survives_the_upgrade(released):
    with duckdb.connect(released) as connection:
        connection.execute("CREATE TABLE bicore.dismissed_rings AS SELECT 'mine' AS note")
    with bicore_db.connect(released) as graph:
        graph.dismiss(4)
        assert column(graph, "rings") == []
        assert graph.sql("FROM dismissed_rings").fetchall() == [("mine",)]


@pytest.mark.slow
@pytest.mark.parametrize("committed", [False, True])
def test_a_kill_leaves_the_whole_verdict_or_none_of_it(path, committed):
    code = f"""import os, sys, bicore_db, {ring_tables.__name__} as tables
write = tables.set_dismissed
if not {committed}:
    tables.set_dismissed = lambda *arguments: (write(*arguments), os._exit(9))
graph = bicore_db.connect(sys.argv[1])
graph.dismiss(1)
os._exit(9)"""
    assert subprocess.run([sys.executable, "-c", code, path]).returncode == 9
    with bicore_db.connect(path) as graph:
        assert state(graph) == (([], [1], APPEARED) if committed else ([1], [], APPEARED))
        graph.dismiss(1)
        change(graph, block([8]))
        assert state(graph) == ([], [1], APPEARED)
