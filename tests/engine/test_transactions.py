"""Transactions, threads and caches: arrays in memory never disagree with the tables."""

import threading
from concurrent.futures import ThreadPoolExecutor

import duckdb
import pytest

import bicore_db
from bicore_db import BicoreError
from bicore_db.engine import cache
from bicore_db.search.forest import Forest
from bicore_db.util import progress
from tests import oracle

SQUARE = {(1, 1): 1.0, (1, 2): 2.0, (2, 1): 3.0, (2, 2): 4.0}


def square(target=":memory:", **options):
    graph = bicore_db.connect(target, **options)
    graph.load(oracle.as_rows(SQUARE))
    return graph


def test_a_batch_is_one_version_and_sees_its_own_changes():
    graph = square()
    version = graph.version
    with graph.batch():
        assert graph.remove(1, 1).left(alpha=2, beta=2).upper.tolist() == [1, 2]
        assert not graph.core(2, 2)
        assert len(graph.sql("FROM edges")) == 3
        graph.insert(1, 1, 7)
        with pytest.raises(BicoreError):
            graph.insert(1, None)
    assert graph.version == version + 1
    assert oracle.stored_edges(graph) == SQUARE | {(1, 1): 7.0}
    assert graph.remove(8, 8).ignored == 1
    assert graph.version == version + 1


@pytest.mark.parametrize("failure", [KeyboardInterrupt, ValueError])
def test_an_exception_undoes_a_batch(failure):
    graph = square(strict_ids=False)
    version = graph.version
    with pytest.raises(failure), graph.batch():
        graph.remove(1, 1)
        graph.insert("text", 1)
        assert not graph.core(2, 2)
        raise failure
    assert graph.version == version
    assert oracle.as_dict(graph.core(2, 2)) == oracle.stored_edges(graph) == SQUARE


def interrupt(stage, done, total):
    if stage == "Writing edges":
        raise KeyboardInterrupt


def test_half_a_change_is_never_committed(monkeypatch):
    connection = duckdb.connect()
    graph = square(connection)
    monkeypatch.setattr(progress, "listeners", [interrupt])
    with (
        pytest.raises(BicoreError, match="half way"),
        graph.batch(),
        pytest.raises(KeyboardInterrupt),
    ):
        graph.load([(5, 5)], replace=True)
    connection.execute("BEGIN")
    with pytest.raises(KeyboardInterrupt):
        graph.load([(5, 5)], replace=True)
    with pytest.raises(duckdb.Error, match="aborted"):
        connection.execute("SELECT 1")
    connection.execute("ROLLBACK")
    assert oracle.as_dict(graph.core(1, 1)) == oracle.stored_edges(graph) == SQUARE


def test_an_update_joins_the_users_transaction(tmp_path):
    connection = duckdb.connect(tmp_path / "g.duckdb")
    graph, other = square(connection), bicore_db.connect(tmp_path / "g.duckdb", timeout=0.1)
    connection.execute("BEGIN; CREATE TABLE mine AS SELECT 1")
    graph.remove(1, 1)
    with pytest.raises(BicoreError):
        graph.sync([])
    assert (len(graph.core(2, 2)), len(other.core(2, 2))) == (0, 4)
    with pytest.raises(TimeoutError, match="another transaction"):
        other.insert(5, 5)
    assert connection.execute("FROM mine").fetchall() == [(1,)]
    connection.execute("ROLLBACK")
    other.insert(1, 1, 9)  # takes the version number that was rolled back
    assert (
        oracle.as_dict(graph.core(2, 2)) == oracle.as_dict(other.core(2, 2)) == SQUARE | {(1, 1): 9}
    )
    connection.execute("BEGIN")
    graph.remove(2, 2)
    assert other.core(2, 2)
    connection.execute("COMMIT")
    assert not other.core(2, 2)
    graph.close()
    assert connection.execute("SELECT current_schema()").fetchall() == [("main",)]


def test_two_graphs_on_one_file_see_and_wait_for_each_other(tmp_path):
    graphs = square(tmp_path / "g.duckdb"), bicore_db.connect(tmp_path / "g.duckdb")

    def count(graph):
        for _ in range(15):
            graph.apply([("add", 1, 1, 1), ("insert", 3, 3, 1), ("remove", 3, 3)])

    assert all(graph.core(2, 2) for graph in graphs)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(count, graphs))
    assert [oracle.as_dict(graph.core(2, 2))[1, 1] for graph in graphs] == [31, 31]


def test_threads_see_the_state_before_or_after_an_update():
    graph, done = square(), threading.Event()
    block = [(u, v) for u in (1, 2, 3) for v in (3, 4)]

    def watch():
        seen = set()
        while not done.is_set() or not seen:
            seen.add(len(graph.significant_community(upper=1, alpha=2, beta=2)))
            seen.add(len(graph.sql("FROM bicore.core(2, 2)").fetchall()))
        return seen

    with ThreadPoolExecutor(2) as pool:
        watchers = [pool.submit(watch) for _ in range(2)]
        try:
            for _ in range(10):
                graph.apply([("insert", u, v, 1) for u, v in block])
                with graph.batch():
                    for edge in block:
                        graph.remove(*edge)
        finally:
            done.set()
    assert all(watcher.result() <= {4, 10} for watcher in watchers)


def test_a_change_drops_only_the_caches_it_makes_stale():
    graph = square()
    graph.core(1, 1)
    graph.significant_community(upper=1, alpha=2, beta=2, method="forest")
    entries = graph._engine.state.latest.cache.entries
    forest = entries[Forest, (2, 2)]
    graph.insert(1, 9)
    assert entries[Forest, (2, 2)] is forest
    assert len(graph.core(1, 1)) == 5
    assert graph.insert(1, 1, 3.5).reweighted == 1
    assert graph.significant_community(upper=1, alpha=2, beta=2).significance == 2


def test_the_cache_keeps_to_its_bound(monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 700)
    graph = square()
    for pair in [(1, 1), (2, 1), (1, 2), (2, 2)]:
        assert len(graph.significance(*pair)) == 4
    assert (
        0 < sum(entry.nbytes for entry in graph._engine.state.latest.cache.entries.values()) <= 700
    )


def test_a_cold_query_does_not_read_the_whole_graph(tmp_path):
    with square(tmp_path / "g.duckdb") as graph:
        graph.apply([(1, v) for v in range(10, 99)])
    with bicore_db.connect(tmp_path / "g.duckdb") as graph:
        assert len(graph.significant_community(upper=1, alpha=2, beta=2)) == 4
        assert graph._engine.state.arrays is None
        assert [
            level.id_map.count for level in graph._engine.state.latest.cache.entries.values()
        ] == [4]
