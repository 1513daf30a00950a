import operator
import os
import signal
import time

import pytest

import bicore_db
from benchmarks import shapes
from bicore_db import analysis
from bicore_db.distributed.shared import map_with_shared
from bicore_db.errors import ClusterError
from bicore_db.util import progress

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")


@pytest.fixture
def client():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        # On a busy machine, the cluster would give up on a worker that restarts slowly.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "10 minutes"}),
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        cluster.get_client() as client,
    ):
        yield client


@pytest.mark.slow
@pytest.mark.parametrize("killed", [0, 1, 2])
def test_a_cluster_builds_the_same_index_while_workers_die(client, killed, monkeypatch):
    victims, peeled = list(client.run(os.getpid).values())[:killed], []

    def listen(stage, done, total):
        if stage == "Peeling levels":
            peeled.append(done)
            while done == 2 and victims:
                os.kill(victims.pop(), signal.SIGKILL)

    monkeypatch.setattr(progress, "listeners", [listen])
    with bicore_db.connect() as graph:
        graph.load(shapes.make("ratings", 0.05), executor=client)
        assert peeled == list(range(1, graph.degeneracy + 1))
        assert not victims
        assert graph.verify().ok
        graph.rebuild(executor=client)
        assert graph.verify().ok


def test_an_executor_that_is_no_dask_client_is_refused():
    with bicore_db.connect() as graph:
        with pytest.raises(bicore_db.BicoreError, match=r"distributed\.Client"):
            graph.load([(1, 2)], executor="tcp://scheduler")
        assert graph.stats()["edges"] == 0


@pytest.mark.slow
def test_a_cluster_ranks_everyone_as_threads_do(client):
    with bicore_db.connect() as graph:
        graph.load(shapes.make("github", 0.02))
        for rank in (analysis.recommend_all, analysis.similar_all):
            assert rank(graph, executor=client).fetchall() == rank(graph).fetchall() != []
        assert graph.materialize("similar_upper", executor=client) == graph.materialize(
            "similar_upper"
        )


@pytest.mark.slow
def test_an_adaptive_cluster_with_no_worker_starts_one():
    options = dict(processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None)
    with bicore_db.connect() as graph, distributed.LocalCluster(n_workers=0, **options) as cluster:
        graph.load([(1, 10), (1, 11), (2, 10), (2, 11), (2, 12)])
        cluster.adapt(minimum=0, maximum=1, interval="200ms")
        with distributed.Client(cluster, timeout=3) as client:
            ranked = analysis.recommend_all(graph, executor=client).fetchall()
        assert ranked == analysis.recommend_all(graph).fetchall() != []


@pytest.mark.slow
def test_a_cluster_that_loses_its_workers_for_good_is_an_error():
    options = dict(processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None)
    with (
        distributed.LocalCluster(n_workers=1, **options) as cluster,
        distributed.Client(cluster, timeout=3) as client,
    ):

        def lose_the_worker(*_):
            cluster.scale(0)
            while client.nthreads():
                time.sleep(0.05)

        with pytest.raises(ClusterError, match="check that it has workers"):
            map_with_shared(client, operator.add, 1, range(5), lose_the_worker, "sums undone")
