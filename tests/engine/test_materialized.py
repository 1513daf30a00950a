"""Stored rankings, and their refresh."""

import gzip
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import duckdb
import pytest
import sqlalchemy as sa

import bicore_db
from bicore_db import BicoreError, analysis, scheduler
from bicore_db.engine import materialized
from bicore_db.graph import engine_of
from bicore_db.storage import result_tables
from bicore_db.util import progress
from tests import oracle
from tests.engine.test_borrowed import ODD_SETTINGS

KINDS = {"recommendations": (0, 1), "similar_upper": (0, 0), "similar_lower": (1, 1)}
SHOP = [(u, v, 1 + (u + v) % 3) for u in range(1, 7) for v in range(10, 10 + 2 * u)]


def fresh(graph, kind, top=10):
    if kind == "recommendations":
        return analysis.recommend_all(graph, top=top).fetchall()
    return analysis.similar_all(graph, side=kind.removeprefix("similar_"), top=top).fetchall()


def stored(graph, kind="recommendations", columns="* EXCLUDE version"):
    return sorted(graph.sql(f"SELECT {columns} FROM bicore.{kind}").fetchall())


def current(graph):
    results = engine_of(graph).query(materialized.stored_results)
    return [result.kind for result, is_current in results if is_current]


def listed_type(graph, view, column):
    query = "SELECT data_type FROM duckdb_columns() WHERE table_name = ? AND column_name = ?"
    return graph.sql(query, [view, column]).fetchall()[0][0]


def edges_by_vertex(edges, side):
    return {x[side]: {e: w for e, w in edges.items() if e[side] == x[side]} for x in edges}


@pytest.fixture
def shop(tmp_path):
    with bicore_db.connect(tmp_path / "shop.duckdb", strict_ids=False) as graph:
        graph.load(SHOP)
        graph.materialize("recommendations")
        yield graph


@pytest.mark.parametrize("name", [int, lambda n: "aA"[n % 2] + str(n // 2)], ids=["int", "text"])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_a_partial_refresh_recomputes_exactly_the_changed_vertices(seed, name, tmp_path):
    rng, path = random.Random(seed), tmp_path / "g.duckdb"

    def random_edge():
        return name(rng.randrange(30)), name(rng.randrange(30))

    def connect():
        return bicore_db.connect(duckdb.connect(path).execute(ODD_SETTINGS))

    edges = {random_edge(): rng.randint(1, 5) for _ in range(60)}
    graph = connect()
    graph.load(oracle.as_rows(edges))
    for kind in KINDS:
        assert graph.materialize(kind, top=3) == len(fresh(graph, kind, 3))
    for step in range(6):
        before, old = dict(edges), {kind: stored(graph, kind, "*") for kind in KINDS}
        for edge in rng.sample(sorted(edges), 5):
            del edges[edge]
        edges |= {random_edge(): rng.randint(1, 5) for _ in range(4)} | {
            rng.choice([*edges]): 9 + step
        }
        if step % 3 == 0:
            graph.load(oracle.as_rows(edges), replace=True)
        else:
            graph.sync(oracle.as_rows(edges))
        if step % 2:
            graph.close()
            graph = connect()
        assert (graph.refresh(full=False), graph.refresh(full=False)) == (3, 0)
        assert current(graph) == []
        for kind, (side, ranked_side) in KINDS.items():
            then, now = edges_by_vertex(before, side), edges_by_vertex(edges, side)
            present = edges_by_vertex(edges, ranked_side)
            redone = {x for x in then | now if then.get(x) != now.get(x)}
            redone |= {row[0] for row in old[kind] if row[2] not in present}
            expected = [row for row in old[kind] if row[0] not in redone]
            assert expected and redone
            expected += [(*row, graph.version) for row in fresh(graph, kind, 3) if row[0] in redone]
            assert stored(graph, kind, "*") == sorted(expected)
    assert graph.refresh() == 3
    assert all(stored(graph, kind) == fresh(graph, kind, 3) for kind in KINDS)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_after_a_refresh_the_stored_rows_equal_a_fresh_calls(seed, tmp_path):
    rng, path = random.Random(seed), tmp_path / "g.duckdb"

    def random_edges(count):
        return {
            (rng.randrange(25), f"v{rng.randrange(25)}"): rng.randint(1, 5) for _ in range(count)
        }

    def rings(graph):
        query = "SELECT score, reason FROM rings ORDER BY rank"
        return graph.sql(query).fetchall()

    edges = random_edges(150)
    with bicore_db.connect(path) as graph:
        graph.load(oracle.as_rows(edges))
        for kind in (*KINDS, "rings"):
            graph.materialize(kind, top=3)
    for _ in range(8):
        with bicore_db.connect(path) as graph:
            edges = dict(rng.sample(sorted(edges.items()), len(edges) - 2)) | random_edges(2)
            graph.sync(oracle.as_rows(edges))
            if rng.random() < 0.5:
                graph.refresh(full=False)
            if rng.random() < 0.3:
                graph.rebuild()
            if rng.random() < 0.3:
                graph.materialize(rng.choice([*KINDS, "rings"]), top=3)
            graph.refresh()
            assert all(stored(graph, kind) == fresh(graph, kind, 3) for kind in KINDS)
            assert rings(graph) == [ring[::2] for ring in analysis.rings(graph, top=3)] != []
            assert len(current(graph)) == 4 and graph.refresh() == 0


def test_a_user_who_did_nothing_is_offered_what_a_peer_has_just_bought():
    with bicore_db.connect() as graph:
        graph.load([("ann", "jam"), ("bo", "jam"), ("bo", "tea"), ("cy", "tea")])
        graph.materialize("recommendations")
        graph.apply([("insert", "bo", "rye"), ("remove", "bo", "tea")])
        graph.refresh()
        assert stored(graph, columns="upper, lower") == [("ann", "rye")]


def test_swapping_two_weights_counts_as_a_change(shop):
    shop.apply([(1, 10, 1), (1, 11, 3)])
    shop.refresh(full=False)
    assert shop.sql("SELECT DISTINCT upper FROM recommendations WHERE version = 2").fetchall() == [
        (1,)
    ]


def test_any_client_reads_the_rows_and_upkeep_leaves_them_alone(shop, tmp_path):
    rows = stored(shop, columns="*")
    shop.rebuild()
    scheduler.compact(shop)
    assert shop.verify().ok and shop.refresh() == 1
    assert current(shop) == ["recommendations"]
    with shop.engine.connect() as connection:
        assert sorted(connection.execute(sa.select(shop.tables.recommendations))) == rows
    shop.remove(6, 21)
    shop.close()
    with duckdb.connect(tmp_path / "shop.duckdb", read_only=True) as plain:
        assert stored(plain, columns="*") == rows


def test_the_columns_follow_the_types_of_the_ids(shop):
    shop.insert("guest", 10)
    assert stored(shop)[0][0] == 1
    shop.refresh()
    assert listed_type(shop, "recommendations", "upper") == "VARCHAR"
    assert stored(shop) == fresh(shop, "recommendations") and stored(shop)[0][0] == "1"
    shop.load([(u, f"v{v}") for u, v, _ in SHOP], replace=True)
    shop.refresh()
    assert stored(shop) == fresh(shop, "recommendations") and stored(shop)[0][:3] == (1, 1, "v12")
    shop.load([], replace=True)
    shop.refresh()
    assert stored(shop) == []


def test_options_are_kept_and_dematerialize_ends_it(shop):
    shop.materialize("recommendations", top=2, dislike_below=2)
    shop.insert(7, 10)
    shop.refresh()
    assert stored(shop) == analysis.recommend_all(shop, top=2, dislike_below=2).fetchall()
    for kind in ("recommendations", "similar_lower"):
        shop.dematerialize(kind)
    shop.insert(8, 10)
    assert (shop.refresh(), stored(shop)) == (0, [])


def test_inside_a_batch_it_sees_the_changes_so_far_and_is_undone_with_them(shop):
    rows = stored(shop, columns="*")
    with pytest.raises(KeyError), shop.batch():
        for user in (7, 8):
            shop.insert(user, 10, 3)
            assert shop.refresh() == 1
            assert stored(shop)[-1][0] == user
        raise KeyError
    assert (shop.refresh(), stored(shop, columns="*")) == (0, rows)


@pytest.mark.parametrize("refresh", [bicore_db.Graph.refresh, scheduler.refresh])
def test_other_threads_write_while_it_computes(shop, refresh, monkeypatch):
    meanwhile = [lambda: shop.insert(8, 10, 3), lambda: shop.materialize("recommendations", top=1)]

    def listen(stage, *_):
        while stage == "Recommending" and meanwhile:
            pool.submit(meanwhile.pop(0)).result(timeout=60)

    shop.insert(7, 10, 3)
    monkeypatch.setattr(progress, "listeners", [listen])
    with ThreadPoolExecutor(2) as pool:
        refresh(shop)
    assert stored(shop) == fresh(shop, "recommendations", top=1) and stored(shop)[-1][0] == 8


@pytest.mark.parametrize("full", [False, True])
def test_an_error_while_storing_leaves_the_earlier_rows(shop, full, monkeypatch):
    def store_and_fail(*arguments):
        store(*arguments)
        raise OSError("the disk is full")

    rows, store = stored(shop, columns="*"), result_tables.store
    shop.remove(1, 10)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="full"):
        patch.setattr(result_tables, "store", store_and_fail)
        shop.refresh(full=full)
    assert stored(shop, columns="*") == rows
    assert shop.refresh() == 1 and stored(shop, columns="*") != rows


KILLED = """
import os, sys, bicore_db
from bicore_db.storage import result_tables
store = result_tables.store
result_tables.store = lambda *arguments: (store(*arguments), os.kill(os.getpid(), 9))
graph = bicore_db.connect(sys.argv[1])
graph.insert(7, 10, 3)
graph.refresh()
"""


@pytest.mark.slow
def test_a_kill_leaves_the_rows_whole_and_the_next_process_catches_up(shop, tmp_path):
    rows, path = stored(shop, columns="*"), tmp_path / "shop.duckdb"
    shop.close()
    assert subprocess.run([sys.executable, "-c", KILLED, path]).returncode == -9
    with bicore_db.connect(path, read_only=True) as graph:
        assert stored(graph, columns="*") == rows
    assert scheduler.refresh(path, full=True)["note"] == "refreshed recommendations"
    with bicore_db.connect(path) as graph:
        assert stored(graph, columns="*") == [(*row, 2) for row in fresh(graph, "recommendations")]


def released(number, tmp_path):
    packed = Path(__file__).parents[1] / "storage" / f"format-{number}.duckdb.gz"
    (tmp_path / "g.duckdb").write_bytes(gzip.decompress(packed.read_bytes()))
    return tmp_path / "g.duckdb"


def test_an_older_format_is_read_as_it_is_and_migrated_when_needed(tmp_path):
    path = released(4, tmp_path)
    with bicore_db.connect(path, read_only=True) as graph:
        assert "edges" in graph.tables and "recommendations" not in graph.tables
        expected = fresh(graph, "similar_lower")
    with duckdb.connect(path) as connection:
        graph = bicore_db.connect(connection.execute("BEGIN"))  # This does not migrate it.
        graph.dematerialize("similar_lower")
        graph.refresh()
        graph.materialize("similar_lower")
        assert stored(graph, "similar_lower") == expected != []


def test_rankings_that_an_older_release_may_have_refreshed_in_part_are_not_current(tmp_path):
    path = released(5, tmp_path)
    with duckdb.connect(path) as connection:
        connection.execute("UPDATE bicore._similar_lower SET score = 0")
    with bicore_db.connect(path, read_only=True) as graph:
        assert current(graph) == []
    with bicore_db.connect(path) as graph:
        assert KINDS.keys().isdisjoint(current(graph))
        graph.refresh()
        assert stored(graph, "similar_lower") == fresh(graph, "similar_lower") != []
        assert len(current(graph)) == 4


def test_a_users_table_with_a_views_name_survives_the_migration(tmp_path):
    path = released(4, tmp_path)
    with duckdb.connect(path) as connection:
        connection.execute("CREATE TABLE bicore.recommendations AS SELECT 'mine' AS note")
    with bicore_db.connect(path) as graph:
        with pytest.raises(BicoreError, match="of yours named recommendations; rename it"):
            graph.materialize("recommendations")
        graph.sql("ALTER TABLE bicore.recommendations RENAME TO mine")
        assert graph.materialize("recommendations") == len(stored(graph)) > 0
        assert graph.sql("FROM mine").fetchall() == [("mine",)]


def test_wrong_calls_are_explained(shop, tmp_path):
    with pytest.raises(ValueError, match="kind must be one of recommendations"):
        shop.materialize("similar")
    with pytest.raises(ValueError, match="has no dislikes"):
        shop.materialize("similar_lower", dislike_below=1)
    reader = bicore_db.connect(tmp_path / "shop.duckdb", read_only=True)
    with reader, pytest.raises(OSError, match="read-only"):
        reader.materialize("similar_lower")
