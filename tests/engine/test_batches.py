"""Who is inside a batch, and what an exception undoes."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import duckdb
import pytest
import sqlalchemy as sa

import bicore_db
from bicore_db import BicoreError
from tests import oracle


@pytest.fixture(params=["path", "borrowed"])
def graph(request, tmp_path):
    path = tmp_path / "g.duckdb"
    with bicore_db.connect(path if request.param == "path" else duckdb.connect(path)) as graph:
        graph.insert(1, 1)
        yield graph


def test_another_task_neither_joins_nor_sees_a_batch(graph):
    async def fails():
        with suppress(ZeroDivisionError), graph.batch():
            graph.insert(2, 2)
            await asyncio.sleep(0)
            raise ZeroDivisionError

    async def other():
        assert oracle.as_dict(graph.core(1, 1)) == {(1, 1): 1}
        with pytest.raises(TimeoutError, match="another asyncio task"):
            graph.insert(3, 3)
        await asyncio.sleep(0)
        graph.insert(4, 4)

    async def both():
        await asyncio.gather(fails(), other())

    asyncio.run(both())
    assert sorted(oracle.stored_edges(graph)) == [(1, 1), (4, 4)]


def test_the_tasks_that_a_batch_starts_are_part_of_it(graph):
    async def insert(n):
        graph.insert(n, n)

    async def main():
        with graph.batch():
            await asyncio.gather(insert(2), insert(3))

    version = graph.version
    asyncio.run(main())
    assert (len(oracle.stored_edges(graph)), graph.version) == (3, version + 1)


def test_a_thread_that_a_batch_awaits_is_refused_and_does_not_hang():
    async def main(graph):
        with graph.batch(), pytest.raises(TimeoutError, match="started inside a batch"):
            await asyncio.to_thread(graph.insert, 1, 1)

    asyncio.run(main(bicore_db.connect(timeout=0.05)))


@pytest.mark.slow
def test_two_graphs_on_one_connection_take_turns():
    own = duckdb.connect()
    first, second = (bicore_db.connect(own, name=name) for name in ("a", "bicore"))
    with ThreadPoolExecutor(1) as pool:
        with suppress(ZeroDivisionError), first.batch():
            waiting = pool.submit(second.insert, 1, 1)
            with suppress(TimeoutError):
                waiting.result(1)
            raise ZeroDivisionError
        assert waiting.result().inserted == 1
    assert oracle.stored_edges(second) == {(1, 1): 1}


@pytest.mark.parametrize(
    "write",
    [
        lambda graph: graph.insert(3, 3),
        lambda graph: graph.load([(3, 3)], replace=True),
        lambda graph: graph.sql("INSERT INTO bicore.inbox (upper, lower) VALUES (3, 3)"),
    ],
)
def test_what_an_inner_batch_wrote_before_it_failed_is_never_committed(graph, write):
    with pytest.raises(BicoreError, match="inner batch"), graph.batch():
        graph.insert(2, 2)
        with suppress(ZeroDivisionError), graph.batch():
            write(graph)
            raise ZeroDivisionError
    assert oracle.stored_edges(graph) == oracle.as_dict(graph.core(1, 1)) == {(1, 1): 1}
    assert not graph.sql("FROM bicore.inbox").fetchall()


def test_an_inner_batch_that_fails_before_it_writes_spoils_nothing(graph):
    with graph.batch():
        graph.insert(2, 2)
        with pytest.raises(ValueError, match="row 2"), graph.batch():
            assert len(graph.sql("FROM bicore.edges")) == 2
            graph.load([(5, 5), (5, 5)], replace=True, duplicates="error")
        graph.insert(3, 3)
    assert oracle.stored_edges(graph) == oracle.as_dict(graph.core(1, 1))
    assert len(graph.core(1, 1)) == 3


def test_a_tracked_pair_is_stale_after_a_change_later_in_its_batch(graph):
    with graph.batch():
        graph.insert(2, 2)
        graph.track(1, 1)
        graph.insert(3, 3)
    assert graph.refresh() == 1
    assert len(graph.sql("FROM bicore.significance(1, 1)")) == 6


@pytest.mark.parametrize("borrowed", [False, True])
def test_a_read_only_graph_beside_a_writer_cannot_write(graph, tmp_path, borrowed):
    path = tmp_path / "g.duckdb"
    reader = bicore_db.connect(duckdb.connect(path) if borrowed else path, read_only=True)
    for query in (
        "DELETE FROM bicore._edges",
        "SELECT 1; COMMIT; DROP SCHEMA bicore CASCADE",
        "WITH gone AS (DELETE FROM bicore._edges RETURNING *) FROM gone",
    ):
        with pytest.raises(BicoreError, match=r"read-only|only reads"):
            reader.sql(query)
    with pytest.raises(sa.exc.DBAPIError, match="read-only"), reader.engine.begin() as link:
        link.execute(sa.text("DELETE FROM bicore._edges"))
    reader.sql("CREATE TEMP TABLE mine AS SELECT 1 AS upper")
    joined = reader.sql("FROM mine JOIN bicore.edges USING (upper)")
    graph.insert(1, 2)
    assert len(joined) == 2


@pytest.mark.real_migrations
@pytest.mark.slow
def test_threads_may_create_one_database_at_once(tmp_path):
    def create(job):
        start.wait()
        with bicore_db.connect(tmp_path / f"{job // 4}.duckdb") as graph:
            graph.insert(job, job)

    start = threading.Barrier(4)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(create, range(20)))
    for n in range(5):
        with bicore_db.connect(tmp_path / f"{n}.duckdb") as graph:
            assert graph.stats()["edges"] == 4
