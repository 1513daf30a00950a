"""The change log: SQL and cold queries are exact through it, and other processes catch up by it."""

import random
import subprocess
import sys
import threading
from contextlib import nullcontext, suppress

import duckdb
import pytest

import bicore_db
from bicore_db import scheduler
from bicore_db.engine import change_log, from_tables, update
from bicore_db.storage import read
from tests import oracle

PAIRS = [(1, 1), (1, 3), (2, 2), (3, 2), (3, 4), (5, 1)]
NAMES = [(int, int), ("u{}".format, int), (int, 'it\'s [{}], "x"\\'.format)]


def change_at_random(graph, edges, rng, names, growing):
    """Make one commit, or roll one back, and do the same to the oracle's edges."""
    after = dict(edges)
    with suppress(ZeroDivisionError), rng.choice([graph.batch, nullcontext])() as batch:
        for _ in range(rng.choice([1, 3]) if batch else 1):
            changes = []
            for _ in range(rng.choice([1, 1, 8])):
                if after and rng.random() < (0.25 if growing else 0.75):
                    changes.append(("remove", *(edge := rng.choice(sorted(after)))))
                    del after[edge]
                else:
                    edge = names[0](rng.randrange(9)), names[1](rng.randrange(7))
                    after[edge] = rng.choice([0.1, 1 / 3, -2.0, 5.0])
                    changes.append(("insert", *edge, after[edge]))
            graph.apply(changes)
            if batch and rng.random() < 0.5:
                assert oracle.stored_edges(graph) == after
        if batch and rng.random() < 0.2:
            _ = 1 / 0
        edges.clear()
        edges |= after


def rows(client, query, *values):
    return {(u, v): w for u, v, w, *_ in client.sql(query, params=values or None).fetchall()}


def check_the_index(client, edges, names):
    if names != (int, int):  # One column holds both sides' IDs.
        edges = {(str(u), str(v)): w for (u, v), w in edges.items()}
    assert oracle.stored_index(client) == oracle.index(edges)


def check_a_plain_client(client, edges, rng, names):
    assert rows(client, "FROM bicore.edges") == edges
    assert len(client.sql("FROM bicore.edges").fetchall()) == len(edges)
    check_the_index(client, edges, names)
    first_level = "SELECT count(*) FROM bicore.i_delta WHERE part = 'alpha' AND level = 2"
    assert client.sql(first_level).fetchall() == [(2 * len(oracle.core(edges, 2, 2)),)]
    pair, vertex = rng.choice(PAIRS), ("upper", names[0](rng.randrange(9)))
    core = client.sql("FROM bicore.core(?, ?)", params=pair).fetchall()
    assert sorted(core) == sorted((*edge, w) for edge, w in oracle.core(edges, *pair).items())
    query = "FROM bicore.community(?, ?, ?, ?)"
    if vertex in oracle.vertices(edges):
        assert rows(client, query, *vertex, *pair) == oracle.community(edges, vertex, *pair)
    else:
        with pytest.raises(duckdb.Error, match="has no upper vertex"):
            rows(client, query, *vertex, *pair)


def check_a_cold_graph(cold, edges, rng):
    pair = rng.choice(PAIRS)
    assert oracle.as_dict(cold.core(*pair)) == oracle.core(edges, *pair)
    assert cold.stats()["edges"] == len(edges) and cold.verify().ok
    assert cold.stats()["upper"] + cold.stats()["lower"] == len(oracle.vertices(edges))
    if edges:
        upper = rng.choice(sorted(edges))[0]
        from_the_tables, from_memory = (cold.significant_community(upper=upper) for _ in "ab")
        assert oracle.as_dict(from_the_tables) == oracle.as_dict(from_memory)


@pytest.mark.parametrize("limit", [0, 600, 10**9], ids=["always", "sometimes", "never"])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_every_reader_is_exact_after_each_commit(seed, limit, tmp_path, monkeypatch):
    monkeypatch.setattr(change_log, "_MIN_LIMIT", limit)
    monkeypatch.setattr(change_log, "_MAX_LIMIT", limit)
    monkeypatch.setattr(read, "_FEW_KEYS", 3)  # Keys then reach DuckDB in both ways.
    rng, edges, path, sizes = random.Random(seed), {}, tmp_path / "g.duckdb", set()
    for turn in range(4):
        with bicore_db.connect(path) as graph, duckdb.connect(path) as client:
            client.execute("SET search_path = 'bicore'")
            for step in range(6):
                change_at_random(graph, edges, rng, NAMES[seed], growing=turn != 2)
                sizes.add(client.sql("SELECT log_size > 0 FROM _header").fetchall()[0][0])
                if step % 2:
                    check_a_plain_client(client, edges, rng, NAMES[seed])
            graph.track(2, 2)
            for vertex in sorted(oracle.vertices(edges), key=str)[:1]:
                found = rows(client, "FROM bicore.significant_community(?, ?, 2, 2)", *vertex)
                assert found == oracle.significant_community(edges, vertex, 2, 2)
        with bicore_db.connect(path, read_only=True) as cold:
            check_a_cold_graph(cold, edges, rng)
    assert (limit > 0) in sizes


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_writers_that_take_turns_catch_up_from_the_log(seed, monkeypatch):
    monkeypatch.setattr(change_log, "_MIN_LIMIT", 10**9 if seed < 3 else 1500)
    reads, read_index = [], from_tables.read_index
    monkeypatch.setattr(from_tables, "read_index", lambda *a: reads.append(1) or read_index(*a))
    rng, edges, own = random.Random(seed), {}, duckdb.connect()
    graphs = [bicore_db.connect(own), bicore_db.connect(own.cursor())]
    for turn in range(24):
        graph = graphs[turn % 2]
        for _ in range(rng.randint(1, 3)):
            change_at_random(graph, edges, rng, NAMES[seed % 3], growing=turn % 12 < 7)
        assert oracle.as_dict(graph.core(2, 2)) == oracle.core(edges, 2, 2)
        check_the_index(graph, edges, NAMES[seed % 3])
        assert oracle.stored_edges(graph) == edges
    assert len(reads) < 20  # A rollback, a fold, or a side that turns to text needs a new read.


def test_a_process_that_is_behind_reads_only_the_log(tmp_path, monkeypatch):
    with bicore_db.connect(tmp_path / "g.duckdb") as behind:
        behind.load([(1, "tea", 1, "2024-01-01"), (2, "tea", 1, "2024-01-01")])
        with duckdb.connect(tmp_path / "g.duckdb") as own, bicore_db.connect(own) as other:
            other.insert(3, "jam", 2, "2024-06-01")
            other.apply([("remove", 1, "tea", 1, "2024-06-01")])
        monkeypatch.delattr(from_tables, "read_index")
        late = [(3, "jam", 9, "2024-03-01"), (1, "tea", 9, "2024-03-01"), (2, "jam", 9, None)]
        assert behind.apply(late).ignored == 2
        assert oracle.stored_edges(behind) == {(2, "tea"): 1, (3, "jam"): 2, (2, "jam"): 9}


RIVAL_WRITES = {
    "insert": lambda rival: rival.insert(3, 3),
    "rebuild": lambda rival: rival.rebuild(),
    "load": lambda rival: rival.load([(3, 3)], replace=True),
}


@pytest.mark.parametrize("write", RIVAL_WRITES)
def test_a_rival_who_arrives_during_a_change_comes_after_it(write, tmp_path, monkeypatch):
    def arrive():
        with duckdb.connect(tmp_path / "g.duckdb") as own, bicore_db.connect(own) as rival:
            RIVAL_WRITES[write](rival)

    def let_the_rival_in(*arguments):
        monkeypatch.undo()
        thread.start()
        thread.join(0.5)
        return update.effect_of_changes(*arguments)

    thread = threading.Thread(target=arrive)
    with bicore_db.connect(tmp_path / "g.duckdb") as graph:
        graph.load([(1, 1), (1, 2)])
        graph.apply([("remove", 1, 1), ("insert", 4, 4)])
        monkeypatch.setattr(update, "effect_of_changes", let_the_rival_in)
        graph.insert(2, 4)
        thread.join()
        before = {(1, 2), (4, 4), (2, 4)}
        after = {"insert": before | {(3, 3)}, "rebuild": before, "load": {(3, 3)}}
        assert set(oracle.stored_edges(graph)) == after[write]
        assert graph.verify().differences == ()


@pytest.mark.parametrize("write", RIVAL_WRITES)
def test_a_transaction_that_began_before_a_commit_cannot_write_after_it(write, tmp_path):
    with bicore_db.connect(tmp_path / "g.duckdb") as graph:
        graph.load([(1, 1)])
        with duckdb.connect(tmp_path / "g.duckdb") as own:
            own.execute("BEGIN").sql("FROM bicore.edges").fetchall()
            graph.insert(2, 2)  # It knows of no rival, and so claims nothing.
            with pytest.raises(TimeoutError, match="another transaction"):
                RIVAL_WRITES[write](bicore_db.connect(own))
        assert set(oracle.stored_edges(graph)) == {(1, 1), (2, 2)}


@pytest.mark.parametrize("task", ["snapshot", "compact"])
def test_a_copy_holds_nothing_that_was_removed(task, tmp_path):
    with bicore_db.connect(tmp_path / "g.duckdb") as graph:
        graph.load([("ann", 1), ("gone before", 1)])
        graph.insert("gone after", 1)
        graph.apply(
            [("remove", name, 1, 1, "2024-01-01") for name in ("gone before", "gone after")]
        )
        copy = tmp_path / ("copy.duckdb" if task == "snapshot" else "g.duckdb")
        scheduler.snapshot(graph, copy) if task == "snapshot" else scheduler.compact(graph)
    with duckdb.connect(copy, read_only=True) as client:
        tables = client.sql("SELECT table_name FROM duckdb_tables()").fetchall()
        content = str([client.sql(f"FROM bicore.{name}").fetchall() for (name,) in tables])
    assert "ann" in content and "gone" not in content


KILLED = """
import os, sys, bicore_db
from bicore_db.engine import change_log, to_tables, transaction
from bicore_db.storage import log

def die_after(function):
    return lambda *arguments: (function(*arguments), os.kill(os.getpid(), 9))

graph = bicore_db.connect(sys.argv[1])
graph.apply([("remove", 1, 1), ("insert", 3, 1)])
change_log._MIN_LIMIT = 0
exec(f"{sys.argv[2]} = die_after({sys.argv[2]})")
graph.apply([("remove", 2, 2), ("insert", 3, 2)])
"""
COMMITTED = "transaction.Transaction.publish"


@pytest.mark.parametrize(
    "step", ["to_tables.rewrite_edges", "to_tables.rewrite_vertices", "log.reset", COMMITTED]
)
@pytest.mark.slow
def test_a_kill_during_a_fold_leaves_the_last_commit(step, tmp_path):
    with bicore_db.connect(tmp_path / "g.duckdb") as graph:
        graph.load([(1, 1), (1, 2), (2, 1), (2, 2)])
    command = [sys.executable, "-c", KILLED, tmp_path / "g.duckdb", step]
    assert subprocess.run(command, check=False).returncode == -9
    edges = dict.fromkeys([(1, 2), (2, 1), (3, 1), (3, 2) if step == COMMITTED else (2, 2)], 1)
    with duckdb.connect(tmp_path / "g.duckdb", read_only=True) as client:
        client.execute("SET search_path = 'bicore'")
        check_a_plain_client(client, edges, random.Random(0), NAMES[0])


@pytest.mark.slow
def test_the_file_levels_off_under_a_steady_stream(tmp_path, monkeypatch):
    monkeypatch.setattr(change_log, "_MIN_LIMIT", 20_000)
    rng, sizes = random.Random(0), []
    with bicore_db.connect(tmp_path / "g.duckdb") as graph:
        for turn in range(120):
            ops = rng.choices(["insert", "remove"], k=500)
            graph.apply([(op, rng.randrange(1000), rng.randrange(20), rng.random()) for op in ops])
            if turn % 5 == 0:
                graph.sql("CHECKPOINT")
                sizes.append((tmp_path / "g.duckdb").stat().st_size)
    assert max(sizes[12:]) <= 1.25 * max(sizes[:12])
