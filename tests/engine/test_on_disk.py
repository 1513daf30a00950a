import errno
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
import weakref
from contextlib import contextmanager

import duckdb
import numpy as np
import pandas as pd
import pytest

import bicore_db
from bicore_db.util import arrow, memory, progress
from bicore_db.util.scratch import Scratch
from tests.oracle import as_dict

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits and /proc")
OLD = [(1, 2, 3.0)]
IDS = {
    "dense": lambda n: n - 50,
    "far apart": lambda n: n * 2_654_435_761 % 2**40,
    "dense, but wide": lambda n: n * 300,
    "text": lambda n: [f"é{one}" for one in n],
}


def frame(seed, rows=6000, upper="dense", lower="dense"):
    """Skewed degrees, repeated pairs, and a hub."""
    rng = np.random.default_rng(seed)
    ends = [(rng.random(rows) ** 3 * rows / part).astype(np.int64) for part in (4, 9)]
    return pd.DataFrame(
        {
            "upper": IDS[upper](ends[0]),
            "lower": IDS[lower](ends[1]),
            "weight": rng.random(rows),
            "time": rng.integers(10**9, 2 * 10**9, rows).astype("datetime64[s]"),
        }
    )


def tables(graph, edges="*"):
    queries = "FROM _upper", "FROM _lower", f"SELECT {edges} FROM _edges"
    return [graph.sql(query).fetchall() for query in queries]


def plain(source, edges="*", **options):
    with bicore_db.connect() as graph:
        return graph.load(source, **options), tables(graph, edges)


def setting(graph):
    return graph.sql("SELECT current_setting('memory_limit')").fetchall()[0][0]


def is_as_it_was(graph, folder):
    assert graph.sql("SELECT upper, lower, weight FROM edges").fetchall() == OLD
    assert {file.name for file in folder.iterdir()} <= {"g.duckdb", "g.duckdb.wal"}
    return graph.verify().ok


@contextmanager
def at_stage(stage, action):
    progress.listeners.append(lambda now, *_: now == stage and action())
    try:
        yield
    finally:
        progress.listeners.pop()


@pytest.fixture
def graph(tmp_path):
    with bicore_db.connect(tmp_path / "g.duckdb", threads=2) as graph:
        graph.load(OLD)
        yield graph


@pytest.fixture
def cramped(monkeypatch):
    """Windows and statements of a few hundred rows, so that small graphs take many of each."""
    plan, sizes = Scratch.plan, []

    def smaller(self, size):
        plan(self, size)
        if self.budget:
            self.spare = 2000
            sizes.append(size)

    monkeypatch.setattr(Scratch, "plan", smaller)
    monkeypatch.setattr("bicore_db.engine.to_tables.ROW_GROUP", 8)
    yield
    assert sizes


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_a_load_on_disk_equals_a_plain_one_row_for_row(graph, cramped, seed):
    rows = frame(seed, 6000, list(IDS)[seed], list(IDS)[seed - 1])
    expected = plain(rows)
    assert (graph.load(rows, memory="300MB", replace=True), tables(graph)) == expected
    assert graph.verify(memory="300MB").ok
    graph.rebuild(memory="300MB")
    assert tables(graph) == expected[1]


@pytest.mark.parametrize("duplicates", ["first", "max", "min", "sum", "mean", "count"])
def test_repeats_merge_as_in_memory(graph, cramped, duplicates):
    loaded, expected = plain(frame(5), duplicates=duplicates)
    graph.load(frame(5), duplicates=duplicates, memory="300MB", replace=True)
    assert loaded.duplicates and tables(graph) == expected


def test_the_first_repeat_is_named(graph, cramped, tmp_path):
    with pytest.raises(ValueError, match="repeats row") as expected:
        plain(frame(5), duplicates="error")
    with pytest.raises(ValueError, match=re.escape(str(expected.value))):
        graph.load(frame(5), duplicates="error", memory="300MB", replace=True)
    assert is_as_it_was(graph, tmp_path)


def test_files_whose_ids_widen_and_turn_to_text(graph, cramped, tmp_path):
    for number, kind in enumerate(("dense", "far apart", "text", "dense")):
        lower = "far apart" if number else "dense"
        frame(number, 2000, kind, lower).iloc[:, :2].to_csv(tmp_path / f"{number}.csv", index=False)
    graph.load([], replace=True)
    graph.load(tmp_path / "*.csv", memory="300MB")
    assert tables(graph, "* EXCLUDE time") == plain(tmp_path / "*.csv", "* EXCLUDE time")[1]


@pytest.mark.slow
def test_more_rows_than_a_batch_a_statement_or_a_thread_takes(graph):
    rows = frame(6, 700_000, "far apart").iloc[:, :3]
    with bicore_db.connect() as expected:
        expected.load(rows)
        graph.load(rows, memory="250MB", replace=True)
        for query in ("FROM _upper", "FROM _lower", "SELECT * EXCLUDE time FROM _edges"):
            assert graph.sql(query).to_arrow_table() == expected.sql(query).to_arrow_table()


def test_rows_that_are_written_are_let_go_before_the_commit(graph, monkeypatch):
    column, given, held = arrow.column, [], []

    def noted(values):
        if isinstance(values, np.ndarray) and values.base is None:
            given.append(weakref.ref(values))
        return column(values)

    monkeypatch.setattr(arrow, "column", noted)
    with at_stage("Writing the index", lambda: held.extend(one() is not None for one in given)):
        graph.load(frame(6), memory="1GB", replace=True)
    assert len(held) > 4 and sum(held) <= 2  # the last part of the edges is still at hand, twice


@pytest.mark.parametrize("rows", [[], [("a", 1, 2.0)], [(n, "b", 1.0) for n in range(2000)]])
def test_the_smallest_graphs(graph, rows):
    graph.load(rows, memory="1GiB", replace=True)
    graph.rebuild(memory="1GiB")
    assert graph.verify(memory="1GiB").ok
    assert sorted(graph.sql("SELECT upper, lower, weight FROM edges").fetchall()) == rows


def test_queries_updates_and_tracked_pairs_work_afterwards(graph):
    graph.track(3, 3)
    graph.load(frame(7), memory="300MB", replace=True)
    with bicore_db.connect() as expected:
        expected.load(frame(7))
        right = expected.significant_community(upper=-50, alpha=3, beta=3)
    tracked = graph.sql("FROM significant_community('upper', -50, 3, 3)")
    assert len(tracked) == len(right) > 0
    assert as_dict(graph.significant_community(upper=-50, alpha=3, beta=3)) == as_dict(right)
    graph.insert(10**6, -50)
    assert graph.verify().ok


def test_verify_on_disk_finds_damage(graph, cramped):
    graph.load(frame(8), replace=True)
    graph.sql("UPDATE _lower SET alpha_offsets = [99] WHERE core_number = 1")
    assert graph.verify(memory="300MB").differences == graph.verify().differences != ()


@pytest.mark.parametrize("free_after", [0, 2, 3])
def test_a_load_that_would_be_refused_takes_the_disk_and_says_so(
    graph, monkeypatch, caplog, free_after
):
    """Memory runs short at the first batch, in the middle of the source, or after it."""
    parts = [frame(n, 2000, "text") for n in range(3)]
    expected, check, calls = plain(pd.concat(parts)), memory.check_load, []

    def short(*arguments):
        calls.append(arguments)
        if len(calls) > free_after:
            memory.check_available(2**60, "", "")
        check(*arguments)

    import pyarrow as pa

    source = pa.concat_tables(map(pa.Table.from_pandas, parts)).to_reader()
    monkeypatch.setattr(memory, "check_load", short)
    assert (graph.load(source, replace=True), tables(graph)) == expected
    assert caplog.text.count("does not fit in memory, so it keeps to") == 1


def test_the_least_memory_that_would_do_does(graph, tmp_path):
    rows = frame(9, 100_000, "text")
    for call in (lambda **how: graph.load(rows, replace=True, **how), graph.rebuild, graph.verify):
        with pytest.raises(MemoryError, match="vertices in memory") as refusal:
            call(memory="1MB")
        least = int(re.search(r"memory='(\d+)MB'", str(refusal.value))[1])
        with pytest.raises(MemoryError):
            call(memory=f"{least - 1}MB")
        call(memory=f"{least}MB")
    assert graph.stats()["edges"] > 50_000


@pytest.mark.parametrize("size", [8, 8.5e9, "8", "lots", "-1GB", "0GB", "", True, "8 GB; --"])
@pytest.mark.slow
def test_memory_needs_a_unit(graph, size):
    with pytest.raises(ValueError, match='such as "8GB"'):
        graph.rebuild(memory=size)


def test_what_cannot_use_the_disk_says_so(graph):
    with bicore_db.connect() as in_memory, pytest.raises(ValueError, match="has no file"):
        in_memory.load(OLD, memory="1GB")
    with pytest.raises(ValueError, match="random walk needs the whole graph"):
        graph.load(OLD, memory="1GB", random_walk=True, replace=True)


def test_what_needs_the_whole_graph_gives_its_estimate(graph, monkeypatch):
    graph.load(frame(10), memory="300MB", replace=True)
    monkeypatch.setattr(memory, "fits", lambda needed: needed < 200_000)
    with pytest.raises(MemoryError, match=r"whole graph in memory.* needs about 0\.\d\d MB"):
        graph.insert(1, 2)
    with pytest.raises(MemoryError, match=r"a core of [\d,]+ edges needs about"):
        graph.core(1, 1)
    assert len(deepest := graph.core(graph.degeneracy, graph.degeneracy))
    for _ in range(3):
        assert graph.significant_community(upper=deepest.upper[0], size=5)


def test_too_little_disk_is_refused_before_the_rest_is_read(graph, tmp_path, monkeypatch):
    frame(0).to_csv(tmp_path / "1.csv", index=False)
    (tmp_path / "2.csv").write_text("never, read\n")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: (10**6, 10**6, 1000))
    with pytest.raises(OSError, match=r"6,000 edges or more needs about 0\.\d+ MB of disk"):
        graph.load(tmp_path / "*.csv", memory="1GB", replace=True)


@linux
def test_a_disk_that_fills_up_at_any_file_leaves_the_graph(graph, tmp_path, monkeypatch):
    reserve, left, failures = os.posix_fallocate, [], 0

    def filling(*arguments):
        if not left:
            raise OSError(errno.ENOSPC, "No space left on device")
        left.pop()
        reserve(*arguments)

    monkeypatch.setattr(os, "posix_fallocate", filling)
    while True:
        left[:] = range(failures)
        try:
            graph.load(frame(1), memory="1GB", replace=True)
            break
        except bicore_db.BicoreError as error:
            assert f"of scratch in {tmp_path}: [Errno 28]" in str(error)
        failures += 1
        assert is_as_it_was(graph, tmp_path)
    assert failures > 10


@pytest.mark.parametrize("stage", ["Numbering vertices", "Peeling levels", "Writing the index"])
def test_ctrl_c_leaves_the_graph_and_duckdbs_limit(graph, tmp_path, stage):
    before = setting(graph)
    with (
        at_stage(stage, lambda: signal.raise_signal(signal.SIGINT)),
        pytest.raises(KeyboardInterrupt),
    ):
        graph.load(frame(2, upper="text"), memory="1GB", replace=True)
    assert is_as_it_was(graph, tmp_path) and setting(graph) == before


KILLED = """
import os, sys, numpy as np, bicore_db
from bicore_db.util import progress

def die(now, *_):
    if now == sys.argv[2]:
        os.kill(os.getpid(), 9)

progress.listeners.append(die)
ends = np.arange(int(sys.argv[3]))
bicore_db.connect(sys.argv[1]).load((ends << 20, ends % 9), memory="400MB", replace=True)
"""


@linux
@pytest.mark.parametrize(("stage", "rows"), [("Sorting edges", 5000), ("Writing the index", 5000)])
@pytest.mark.slow
def test_a_kill_leaves_the_graph_and_no_scratch(graph, tmp_path, stage, rows):
    graph.close()
    command = [sys.executable, "-c", KILLED, tmp_path / "g.duckdb", stage, str(rows)]
    assert subprocess.run(command, check=False).returncode == -9
    assert {file.suffix for file in tmp_path.iterdir()} <= {".duckdb", ".wal"}
    with bicore_db.connect(tmp_path / "g.duckdb") as again:
        assert again.stats()["edges"] == 1
        again.load(OLD, replace=True)
        assert is_as_it_was(again, tmp_path)


@pytest.mark.parametrize("limit", ["3GB", "777MiB", "-1", "110MB"])
def test_a_users_connection_keeps_its_limit_and_can_be_the_source(tmp_path, limit):
    with (
        duckdb.connect(tmp_path / "g.duckdb") as connection,
        bicore_db.connect(connection) as graph,
    ):
        connection.execute(f"SET memory_limit = '{limit}'")
        before, during = setting(graph), []
        with at_stage("Writing edges", lambda: during.append(setting(connection.cursor()))):
            for _ in range(3):
                source = connection.sql("SELECT range, 1 FROM range(5000)").to_arrow_reader(99)
                assert graph.load(source, memory="1GB", replace=True).edges == 5000
        assert set(during) == {before if limit == "110MB" else "119.2 MiB"}
        assert setting(graph) == before


def test_the_limit_comes_back_when_two_jobs_overlap(graph):
    before, inside, done = setting(graph), threading.Event(), threading.Event()
    other = threading.Thread(target=graph.verify, kwargs={"memory": "2GB"})

    def overlap():
        if threading.current_thread() is other:
            inside.set()
            done.wait(60)
        else:
            other.start()
            inside.wait(60)

    with at_stage("Peeling levels", overlap):
        graph.verify(memory="1GB")
        during = setting(graph)
        done.set()
        other.join()
    assert during != before == setting(graph)
