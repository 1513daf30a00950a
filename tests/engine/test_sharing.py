"""`Graph` objects on one file share their arrays, and readers keep theirs beside a writer."""

import random
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import duckdb
import pytest

import bicore_db
from bicore_db import BicoreError, analysis
from bicore_db.engine import from_tables, replica
from bicore_db.index.graph import Index
from bicore_db.storage import read
from tests import oracle

SQUARE = {(u, v): 1.0 + u for u in range(3) for v in range(3)}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "g.duckdb"


@pytest.fixture
def graph(path):
    with bicore_db.connect(path, strict_ids=False) as graph:
        graph.load(oracle.as_rows(SQUARE))
        yield graph


@pytest.fixture
def on_another_thread():
    with ThreadPoolExecutor(1) as pool:
        yield lambda call, *arguments, **options: pool.submit(call, *arguments, **options).result()


def forbid_reading_the_tables(patch):
    for module, name in ((from_tables, "read_index"), (from_tables, "read_core"), (read, "vertex")):
        patch.delattr(module, name)


def content(index):
    """Return an index's edges and offsets by ID, which do not depend on its ranks."""
    ids, edges = index.ids_by_rank(), index.edges()
    bounds, alpha, beta = index.levels.offset_lists(index.levels.order[: ids.count])
    offsets = {
        (side, ids.ids[side][rank]): (*alpha[first:stop], *beta[first:stop])
        for rank, (side, first, stop) in enumerate(zip(ids.side, bounds, bounds[1:], strict=False))
    }
    return {(ids.ids[0][u], ids.ids[1][v]): w for u, v, w in zip(*edges, strict=True)}, offsets


def test_graphs_on_one_file_use_each_others_arrays(graph, path, monkeypatch):
    forbid_reading_the_tables(monkeypatch)
    with bicore_db.connect(path) as second, bicore_db.connect(path, read_only=True) as reader:
        second.insert(5, 0)
        graph.insert(5, 1)
        assert 5 in reader.core(2, 2).upper
        assert analysis.recommend(reader, upper=5).items[0][0] == 2


def test_each_keeps_its_own_rights_transaction_and_close(graph, path):
    second = bicore_db.connect(path, timeout=0.05)
    reader = bicore_db.connect(path, read_only=True)
    with pytest.raises(BicoreError, match="read-only"):
        reader.insert(9, 9)
    with pytest.raises(ZeroDivisionError), graph.batch():
        graph.remove(0, 0)
        assert (len(graph.core(1, 1)), len(second.core(1, 1))) == (8, 9)
        with pytest.raises(TimeoutError, match="another transaction"):
            second.insert(9, 9)
        _ = 1 / 0
    graph.close()
    second.insert(9, 9)
    assert oracle.as_dict(reader.core(1, 1)) == SQUARE | {(9, 9): 1}
    with pytest.raises(BicoreError, match="closed"):
        graph.core(1, 1)
    index = weakref.ref(second._engine.state.arrays.index)
    second.close()
    assert isinstance(index(), Index)
    reader.close()
    assert index() is None


def test_two_graphs_in_one_file_share_nothing(graph, path):
    with bicore_db.connect(path, name="other") as other:
        other.insert("a", "b")
        assert (len(other.core(1, 1)), len(graph.core(1, 1))) == (1, 9)


def test_queries_answer_from_memory_inside_anothers_batch(graph, on_another_thread, monkeypatch):
    def answers():
        return (
            oracle.as_dict(graph.significant_community(upper=0, size=9)),
            analysis.recommend(graph, basket=[0]).items,
            analysis.similar_all(graph).fetchall(),
            graph.offset(upper=0, alpha=3),
        )

    before = on_another_thread(answers)
    forbid_reading_the_tables(monkeypatch)
    monkeypatch.delattr(read.VertexLookup, "_join")
    with graph.batch():
        graph.remove(0, 2)
        assert on_another_thread(answers) == before
        after = answers()
    assert on_another_thread(answers) == after != before


def test_one_thread_alone_pays_for_no_replica(graph):
    for number in range(3):
        graph.significant_community(upper=0)
        graph.insert(number, 7)
    assert graph._engine.state.replica is None


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_the_replica_equals_the_index_after_any_writes(seed, graph, on_another_thread, monkeypatch):
    monkeypatch.setattr(replica, "_MIN_COPY_COST", 80_000)  # Some commits then outgrow it.
    rng, replayed = random.Random(seed), 0

    def change():
        ops = rng.choices(["insert", "add", "remove", "remove"], k=rng.choice([1, 3, 60]))
        rows = [(op, rng.randrange(3 + step), rng.randrange(12), rng.random()) for op in ops]
        graph.apply(rows, method=rng.choice(["auto", "local", "region", "rebuild"]))

    for step in range(30):
        on_another_thread(lambda: graph.degeneracy)
        if step == 10:  # The next writer reads a new index, which lacks the unused keys.
            with pytest.raises(ZeroDivisionError), graph.batch():
                graph.insert(99, 99)
                _ = 1 / 0
        if step == 20:
            graph.insert("guest", 0) if seed % 2 else graph.rebuild()
        with graph.batch():
            for _ in range(rng.choice([1, 1, 3, 10])):
                change()
        state = graph._engine.state
        if state.replica and rng.random() < 0.7:
            with state.replica.at_version(state.latest.number) as copy:
                assert content(copy) == content(state.arrays.index)
            replayed += 1
    assert replayed > 5


@pytest.mark.parametrize("timeout", [30, 0.01])
def test_close_waits_for_the_sql_of_another_thread(path, timeout):
    graph, running = bicore_db.connect(path, timeout=timeout), threading.Event()
    own = duckdb.connect(path)

    def slowly(number: int) -> int:
        running.set()
        time.sleep(0.3)
        return number

    def read():
        return graph.sql("SELECT slowly(7)").fetchall()

    own.create_function("slowly", slowly, side_effects=True)
    with ThreadPoolExecutor(1) as pool:
        result = pool.submit(read)
        assert running.wait(30)
        with pytest.raises(TimeoutError, match="still open") if timeout < 1 else nullcontext():
            graph.close()
        assert result.result() == [(7,)]
    with pytest.raises(BicoreError, match="the graph is closed"):
        graph.insert(1, 1)
