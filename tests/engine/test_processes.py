"""Forks, and the file's lock. Each script runs in a process of its own."""

import os
import shutil
import subprocess
import sys

import duckdb
import pytest

import bicore_db
from bicore_db import BicoreError
from tests import oracle

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
START = """
import multiprocessing, os, sys, duckdb, bicore_db
graph = bicore_db.connect("g.duckdb")
graph.insert(1, 1)

def tried(action):
    try:
        return action()
    except (bicore_db.BicoreError, duckdb.Error) as error:
        return type(error).__name__

def in_child(action):
    if not os.fork():
        print(tried(action), flush=True)
        sys.exit()
    os.wait()
"""
KILLED = "\nsys.stdout.flush(); os._exit(0)"


@pytest.fixture
def run(tmp_path):
    """Gives the words that a script prints before its process is killed, and the edges left."""

    def run(script, start=START):
        command = [sys.executable, "-c", start + script + KILLED]
        said = subprocess.run(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True, timeout=200)
        with bicore_db.connect(tmp_path / "g.duckdb") as graph:
            assert graph.verify().ok
            return said.stdout.split(), sorted(oracle.stored_edges(graph))

    return run


@pytest.mark.slow
def test_a_forked_child_cannot_write(run):
    said, edges = run("""
in_child(lambda: graph.insert(7, 7))
in_child(lambda: bicore_db.connect("g.duckdb").insert(7, 7))
in_child(lambda: graph.sql("DELETE FROM bicore._edges"))
in_child(lambda: graph.sql("FROM bicore._edges").insert_into("bicore._edges"))
in_child(lambda: bicore_db.connect("g.duckdb", read_only=True).sql("CHECKPOINT"))
graph.insert(2, 2)""")
    assert said == [*["StorageError"] * 3, "TransactionException", "StorageError"]
    assert edges == [(1, 1), (2, 2)]


@pytest.mark.slow
def test_a_child_that_closes_the_graph_or_exits_leaves_the_parents_log(run):
    assert run("in_child(graph.close); in_child(int); graph.insert(2, 2)")[1] == [(1, 1), (2, 2)]


@pytest.mark.slow
def test_a_child_forked_inside_a_batch_does_not_commit_it(run):
    said, edges = run("""
def change():
    with graph.batch():
        graph.insert(3, 3)
        if os.fork():
            os.wait()
            raise bicore_db.BicoreError
print(tried(change))""")
    assert (said, edges) == (["StorageError", "BicoreError"], [(1, 1)])


@pytest.mark.parametrize("holder", ["bicore_db", "duckdb"])
@pytest.mark.slow
def test_pool_workers_write_only_if_the_parent_had_closed_the_file(run, holder):
    script = f"""
def insert(n):
    with bicore_db.connect("g.duckdb") as graph:
        return graph.insert(n, n).inserted

def work(n):
    try:
        return insert(n)
    except bicore_db.BicoreError as error:
        return "spawn" in str(error)

held = {holder}.connect("g.duckdb")
for numbers in ([1, 2], [3, 4]):
    with multiprocessing.get_context("fork").Pool(2) as pool:
        print(*pool.map(work, numbers))
    held.close()"""
    said, edges = run(script, "import multiprocessing, os, sys, duckdb, bicore_db")
    assert (said, edges) == (["True", "True", "1", "1"], [(3, 3), (4, 4)])


@pytest.mark.slow
def test_a_child_reads_until_the_parent_writes(run):
    late = "import os, time; os.register_at_fork(after_in_child=lambda: time.sleep(0.3))"
    script = """
in_child(lambda: len(graph.core(1, 1)))
in_child(lambda: len(bicore_db.connect("g.duckdb", read_only=True).sql("FROM edges")))
wait, go = os.pipe()
if not os.fork():
    os.read(wait, 1)
    print(tried(lambda: len(graph.core(1, 1))), flush=True)
    sys.exit()
graph.insert(2, 2)
os.write(go, b"!")
os.wait()"""
    assert run(script, late + START)[0] == ["1", "1", "StorageError"]


def is_locked(path):
    probe = [sys.executable, "-c", "import duckdb, sys; duckdb.connect(sys.argv[1])", path]
    return b"lock" in subprocess.run(probe, capture_output=True).stderr


def test_the_database_is_never_opened_as_a_source(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "edges.csv").write_text("user,film\n1,2\n3,4\n")
    with bicore_db.connect("g.duckdb") as graph:
        graph.insert(9, 9)
        assert graph.sync("*").inserted == 2
        os.link("g.duckdb", "other.csv")
        for name in ("g.duckdb", "g.duckdb.wal", "other.csv"):
            with pytest.raises(BicoreError, match="database that is open"):
                graph.load(name, replace=True)
            with pytest.raises(BicoreError):
                bicore_db.k_core(name, alpha=1, beta=1)
        assert is_locked("g.duckdb")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has locks that outlast a close")
@pytest.mark.parametrize("way", ["path", "read-only", "borrowed"])
def test_the_lock_outlasts_a_copy_of_the_file_and_ends_with_its_last_connection(tmp_path, way):
    bicore_db.connect(path := tmp_path / "g.duckdb").close()
    with duckdb.connect(path, read_only=way == "read-only") as own:
        with bicore_db.connect(own if way == "borrowed" else path, read_only=way == "read-only"):
            shutil.copy(path, tmp_path / "copy.duckdb")
            assert is_locked(path)
        assert is_locked(path)
    assert not is_locked(path)


@pytest.mark.slow
def test_a_forked_child_does_not_keep_the_file_locked(run):
    said, edges = run("""
with multiprocessing.get_context("fork").Pool(1) as pool:
    pool.apply(int)
    graph.close()
    print(bicore_db.connect("g.duckdb", timeout=0).insert(2, 2).inserted)""")
    assert (said, edges) == (["1"], [(1, 1), (2, 2)])
