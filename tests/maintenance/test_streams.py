"""Long streams on graphs too large for the oracle, checked against a fresh build."""

import os
import random
import signal
import subprocess
import sys
import time

import duckdb
import numpy as np
import pyarrow as pa
import pytest

import bicore_db
from benchmarks import shapes
from tests import oracle

pytestmark = pytest.mark.slow


def replay(graph, op, columns, sizes, method="auto"):
    """Apply the columns in batches of these sizes, and verify the index now and then."""
    first, total = 0, len(columns[0])
    for step, size in enumerate(sizes):
        upper, lower, weight = (column[first : first + size] for column in columns)
        changes = {"upper": upper, "lower": lower, "weight": weight, "op": [op] * len(upper)}
        graph.apply(pa.table(changes), method=method)
        first += size
        if step % 6 == 0 or first >= total:
            assert graph.verify().differences == ()
        if first >= total:
            return
    pytest.fail("the batches ran out")


def test_movielens_replays_from_empty_and_back(data):
    ratings = duckdb.read_csv(str(data / "movielens" / "ratings.csv")).order("timestamp")
    columns = list(ratings.fetchnumpy().values())[:3]
    sizes = [1, 1, 10, 100, 1000, 10_000, 1, 3] * 10
    with bicore_db.connect() as graph:
        replay(graph, "insert", columns, sizes)
        assert graph.stats()["edges"] == len(columns[0])
        order = np.random.default_rng(0).permutation(len(columns[0]))
        replay(graph, "remove", [column[order] for column in columns], sizes)
        assert graph.stats()["edges"] == graph.degeneracy == 0


@pytest.mark.parametrize("shape", ["github", "ratings"])
@pytest.mark.parametrize("method", ["local", "region"])
def test_each_method_holds_on_skewed_graphs(shape, method):
    columns = shapes.make(shape, 0.1 if shape == "github" else 0.01)
    sample = [column[:600] for column in columns]
    with bicore_db.connect() as graph:
        graph.load(columns)
        for op in ("remove", "insert"):
            replay(graph, op, sample, [1, 1, 1, 2, 5, 20, 1, 1, 150] * 4, method)


def test_the_numbers_of_removed_vertices_are_reclaimed():
    with bicore_db.connect() as graph:
        for step in range(12):
            graph.sync([(1000 * step + i, i % 7) for i in range(1000)])
        assert graph._engine.state.arrays.index.id_map.count < 8000
        assert graph.core(1, 1).upper.tolist() == list(range(11_000, 12_000))


def batch(number):
    """Return random changes, and an add to a counter edge that shows a lost or repeated batch."""
    rng = random.Random(number)
    edges = [(rng.randrange(12), rng.randrange(12)) for _ in range(rng.choice([1, 30]))]
    changes = [("add", *e, 1.0) if rng.random() < 0.5 else ("remove", *e) for e in edges]
    return [*changes, ("add", -1, -1, 1.0)]


def stream(path):
    with bicore_db.connect(path) as graph:
        number = int(oracle.stored_edges(graph).get((-1, -1), 0))
        while True:
            graph.apply(batch(number))
            number += 1
            print(number, flush=True)


def edges_after(count):
    edges = {}
    for op, u, v, *_ in (change for number in range(count) for change in batch(number)):
        if op == "add":
            edges[u, v] = edges.get((u, v), 0) + 1.0
        else:
            edges.pop((u, v), None)
    return edges


def start_stream(path, setup=""):
    program = f"from tests.maintenance.test_streams import stream; {setup}stream({str(path)!r})"
    return subprocess.Popen(
        [sys.executable, "-c", program],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        cwd=oracle.ROOT,
    )


def check_stream(path, output, unacknowledged):
    with bicore_db.connect(path) as graph:
        edges, acknowledged = oracle.stored_edges(graph), int(output.split()[-1])
        assert acknowledged <= edges[-1, -1] <= acknowledged + unacknowledged
        assert edges == edges_after(int(edges[-1, -1]))
        assert graph.verify().ok


def test_a_killed_stream_keeps_every_acknowledged_batch_and_no_part_of_another(tmp_path):
    rng = random.Random(0)
    for _ in range(int(os.environ.get("BICORE_TEST_KILLS", "4"))):
        with start_stream(tmp_path / "g.duckdb") as child:
            first = child.stdout.readline() + child.stdout.readline()
            time.sleep(rng.uniform(0, 0.3))
            child.send_signal(signal.SIGKILL)
            output = first + child.stdout.read()
        check_stream(tmp_path / "g.duckdb", output, 1)


def test_a_full_disk_loses_nothing_that_was_acknowledged(tmp_path):
    bicore_db.connect(tmp_path / "g.duckdb").close()
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000)); "
    output, errors = start_stream(tmp_path / "g.duckdb", limit).communicate()
    assert b"StorageError" in errors
    check_stream(tmp_path / "g.duckdb", output, 0)
