import os
import subprocess
from concurrent.futures import ThreadPoolExecutor

import duckdb
import numpy as np
import pytest

import bicore_db
from bicore_db import BicoreError
from bicore_db.scheduler import compact, snapshot
from tests.oracle import stored_edges
from tests.scheduler.processes import edges_in, line_with, python, rows_in, started, until

USERS_TABLES = """
    CREATE SEQUENCE numbers;
    CREATE TABLE people (id INT PRIMARY KEY DEFAULT nextval('numbers'), name TEXT,
        twice AS (2 * id));
    INSERT INTO people (name) VALUES ('ann'), ('bo');
    CREATE SCHEMA sales;
    CREATE TABLE orders (person INT REFERENCES people (id));
    INSERT INTO orders VALUES (2);
    CREATE VIEW sales.buyers AS SELECT name FROM people JOIN orders ON person = id;
    CREATE MACRO next(x) AS x + 1;
"""
BALLAST = "CREATE TABLE ballast AS SELECT hash(range) AS noise FROM range(1_000_000)"


def loaded(database, *statements):
    with bicore_db.connect(database) as graph:
        graph.load([(1, 2, 3.0)])
        for statement in statements:
            graph.sql(statement)


def test_compact_shrinks_the_file_and_keeps_everything_in_it(database):
    loaded(database, BALLAST, "CHECKPOINT", USERS_TABLES, "CHECKPOINT", "DROP TABLE ballast")
    with bicore_db.connect(database, name="second") as other:
        other.load([("a", "b", 1.0)])
    database.chmod(0o640)
    before = database.stat().st_size
    with bicore_db.connect(database) as graph:
        graph.track(1, 1)
        graph.sql("INSERT INTO inbox (upper, lower) SELECT 9 - range, 1 FROM range(5)")
        compact(graph)
        graph.insert(4, 5)
        assert stored_edges(graph) == {(1, 2): 3, (4, 5): 1}
        assert graph.verify().ok
    assert database.stat().st_size < before / 2
    assert database.stat().st_mode & 0o777 == 0o640
    assert os.listdir(database.parent) == [database.name]
    with duckdb.connect(database) as plain:
        plain.execute("INSERT INTO people (name) VALUES ('cy')")
        assert plain.sql("SELECT next(max(twice)) FROM people").fetchall() == [(7,)]
        assert plain.sql("FROM sales.buyers").fetchall() == [("bo",)]
        assert plain.sql("SELECT upper FROM second.edges").fetchall() == [("a",)]
        assert [u for (u,) in plain.sql("SELECT upper FROM bicore.inbox").fetchall()] == [*"98765"]
        with pytest.raises(duckdb.ConstraintException):
            plain.execute("INSERT INTO orders VALUES (99)")


def test_compact_refuses_to_strand_another_connection_of_this_process(database):
    loaded(database)
    with duckdb.connect(database) as mine, bicore_db.connect(database, timeout=0.1) as graph:
        with pytest.raises(BicoreError, match="another connection in this process"):
            compact(graph)
        mine.execute("CREATE TABLE later AS SELECT 1")
    assert rows_in(database, "FROM later") == [(1,)]
    with pytest.raises(BicoreError, match="by the file's path"):
        compact(bicore_db.connect())


def test_a_writer_that_waited_during_compact_loses_nothing(database):
    loaded(database, BALLAST)
    code = """if True:
        import sys, bicore_db
        connect = bicore_db.connect
        print("ready", flush=True)
        for _ in sys.stdin:
            with connect(sys.argv[1], timeout=600) as graph:
                graph.sql("INSERT INTO inbox (upper, lower) VALUES (1, 1)")
            print("written", flush=True)
    """
    with started(code, database, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        line_with("ready", writer.stdout)
        for _ in range(3):
            with bicore_db.connect(database, timeout=600) as graph:
                print(file=writer.stdin, flush=True)
                compact(graph)
            line_with("written", writer.stdout)
    assert rows_in(database, "SELECT count(*) FROM inbox") == [(3,)]


def test_a_thread_that_waited_during_compact_loses_nothing(database):
    loaded(database, BALLAST)
    with ThreadPoolExecutor() as pool:
        compacting = pool.submit(compact, database)
        until(lambda: list(database.parent.glob(".*.tmp")) or compacting.done())
        with bicore_db.connect(database, timeout=600) as graph:
            graph.insert(4, 5)
        assert compacting.result()["outcome"] == "ok"
    assert edges_in(database) == {(1, 2): 3, (4, 5): 1}


def test_a_snapshot_is_read_beside_the_writer_and_replaced_under_its_reader(graph, tmp_path):
    copy = tmp_path / "it's published" / "copy.duckdb"
    graph.load([(1, 2, 3.0)])
    snapshot(graph, copy)
    with bicore_db.connect(copy, read_only=True) as old:
        graph.insert(4, 5)
        snapshot(graph, copy)
        assert stored_edges(old) == {(1, 2): 3}
    assert edges_in(copy) == {(1, 2): 3, (4, 5): 1}
    assert os.listdir(copy.parent) == [copy.name]


def test_a_snapshot_never_replaces_the_database(graph, database, tmp_path):
    (tmp_path / "link").symlink_to(database)
    with pytest.raises(BicoreError, match="the database itself"):
        snapshot(graph, tmp_path / "link")


def test_a_graph_in_memory_can_be_saved(tmp_path):
    with bicore_db.connect(duckdb.connect()) as graph:
        graph.load((np.arange(3), np.arange(3)))
        snapshot(graph, tmp_path / "saved.duckdb")
    assert len(edges_in(tmp_path / "saved.duckdb")) == 3


@pytest.fixture(params=["compact", "snapshot"])
def copying(request, database):
    """Code that copies the database, and the file that it replaces."""
    loaded(database, BALLAST)
    target = database if request.param == "compact" else database.with_name("copy.duckdb")
    snapshot(database, database.with_name("copy.duckdb"))
    arguments = [str(path) for path in dict.fromkeys([database, target])]
    return f"import bicore_db.scheduler as s; s.{request.param}(*{arguments})", target


def assert_whole(database):
    assert edges_in(database) == {(1, 2): 3}
    assert rows_in(database, "SELECT count(noise) FROM ballast") == [(1_000_000,)]


def test_a_full_disk_leaves_the_old_file_whole(database, copying):
    pytest.importorskip("resource")
    code, target = copying
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4 << 20, 4 << 20)); "
    before = target.stat().st_ino
    done = subprocess.run(python(limit + code), capture_output=True, text=True)
    assert "StorageError" in done.stderr and "File too large" in done.stderr
    assert target.stat().st_ino == before
    assert not list(database.parent.glob(".*"))
    assert_whole(target)
    assert_whole(database)


def test_a_kill_leaves_the_old_file_whole(database, copying):
    code, target = copying
    with started(f"while True: {code}") as process:
        until(lambda: list(database.parent.glob(".*.tmp")) or process.poll())
        assert process.poll() is None
    assert_whole(target)
    exec(code)
    assert_whole(target)
    assert not list(database.parent.glob(".*"))
