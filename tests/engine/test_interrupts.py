"""Wherever Ctrl-C comes, a change is whole or absent, and the graph goes on working."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import duckdb
import pytest

import bicore_db
from bicore_db.storage import settings
from bicore_db.storage.connection import translate_duckdb_errors
from tests import oracle
from tests.interrupts import interruptions

STEP = int(os.environ.get("BICORE_TEST_INTERRUPT_STEP", 97))  # A write has some 2,000 points.
BEFORE = {(u, v): 1.0 + u for u in range(3) for v in range(3)}
AFTER = BEFORE | {(0, 0): 2.0, (9, 0): 1.0}


def apply(graph):
    graph.apply([("add", 0, 0, 1), ("insert", 9, 0, 1)])


def batch(graph):
    with graph.batch():
        graph.apply([("add", 0, 0, 1)])
        graph.core(2, 2)
        graph.insert(9, 0)


def failed_batch(graph):
    with suppress(ZeroDivisionError), graph.batch():
        apply(graph)
        graph.stats()
        raise ZeroDivisionError


@pytest.mark.parametrize("borrowed", [False, True])
@pytest.mark.parametrize("write", [apply, batch, failed_batch])
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.slow
def test_an_interrupted_write_is_whole_or_absent(write, borrowed, tmp_path):
    path = tmp_path / "g.duckdb"
    graph = bicore_db.connect(duckdb.connect(path) if borrowed else path, timeout=1)
    witness = bicore_db.connect(path, timeout=1)
    graph.load(oracle.as_rows(BEFORE))
    write(graph)  # Kernels are compiled before any interruption.
    graph.sync(oracle.as_rows(BEFORE))
    with ThreadPoolExecutor(1) as pool:
        for _kept in interruptions(lambda: write(graph), STEP):
            edges = oracle.stored_edges(witness)
            assert edges in ([BEFORE] if write is failed_batch else [BEFORE, AFTER])
            assert oracle.as_dict(graph.core(1, 1)) == oracle.stored_edges(graph) == edges
            graph.insert(8, 8)
            assert (8, 8) in oracle.stored_edges(witness)
            pool.submit(witness.sync, oracle.as_rows(BEFORE)).result(30)
    assert graph.verify().ok


@pytest.mark.parametrize(
    "disguise",
    [
        RuntimeError("Query interrupted"),
        duckdb.InterruptException("INTERRUPT Error: Interrupted!"),
        duckdb.InvalidInputException("reading 'rows' as Arrow data failed: KeyboardInterrupt: "),
    ],
)
def test_duckdbs_reports_of_ctrl_c_become_keyboard_interrupt(disguise):
    with pytest.raises(KeyboardInterrupt), translate_duckdb_errors():
        raise disguise


def test_an_error_that_only_quotes_such_words_stays_an_error():
    with pytest.raises(bicore_db.BicoreError, match="convert"), translate_duckdb_errors():
        duckdb.connect().execute("SELECT 'Query interrupted: KeyboardInterrupt'::INT")


def test_ctrl_c_at_any_point_leaves_no_setting_lowered(tmp_path):
    def lower_it():
        with settings.memory_within(graph._engine.database, 10**8):
            pass

    with bicore_db.connect(tmp_path / "g.duckdb") as graph:
        query = "SELECT current_setting('memory_limit')"
        before = graph.sql(query).fetchall()
        for _kept in interruptions(lower_it):
            assert graph.sql(query).fetchall() == before
