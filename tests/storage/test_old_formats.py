"""What the later formats make of a released one's times, stored rows and copies."""

import gzip
from pathlib import Path

import duckdb
import pytest

import bicore_db
from bicore_db import analysis, scheduler
from tests import oracle

pytestmark = [pytest.mark.real_migrations, pytest.mark.slow]

EDGES = oracle.random_graph(1)
GIVEN, GIVEN_FINELY, CHANGED, *LOADED = sorted(EDGES)
DATE_THE_EDGES = """
    UPDATE bicore._edges e SET time = CASE [u.id, l.id]
        WHEN $given THEN TIMESTAMP '2999-01-01'
        WHEN $given_finely THEN TIMESTAMP '2020-01-01 00:00:00.5'
        WHEN $changed THEN created + INTERVAL 2 SECOND + INTERVAL 7 MICROSECOND
        ELSE created + INTERVAL 1 SECOND + INTERVAL 7 MICROSECOND END
    FROM bicore._upper u, bicore._lower l,
        (SELECT date_trunc('second', max(applied)) AS created FROM bicore._bicore_migrations)
    WHERE u.key = e.upper AND l.key = e.lower
"""


@pytest.fixture(params=[3, 4, 5])
def old(request, tmp_path):
    """A released database whose edges have times of every origin."""
    packed = Path(__file__).with_name(f"format-{request.param}.duckdb.gz").read_bytes()
    (path := tmp_path / "g.duckdb").write_bytes(gzip.decompress(packed))
    with duckdb.connect(path) as own:
        edges = {"given": GIVEN, "given_finely": GIVEN_FINELY, "changed": CHANGED}
        own.execute(DATE_THE_EDGES, {name: list(edge) for name, edge in edges.items()})
    return path


def with_times_of_their_own(graph):
    return set(oracle.stored_edges(graph.select(since="2000-01-01")))


def test_times_are_told_apart_read_only_and_ever_after(old):
    with bicore_db.connect(old, read_only=True) as graph:
        assert with_times_of_their_own(graph) == {GIVEN, GIVEN_FINELY, CHANGED}
        times = sorted(graph.sql("FROM edges").fetchall())
        ranking = analysis.recommend_all(graph).fetchall(), len(analysis.rings(graph))
    with bicore_db.connect(old) as graph:
        for _ in range(2):
            assert with_times_of_their_own(graph) == {GIVEN, GIVEN_FINELY, CHANGED}
            assert sorted(graph.sql("FROM edges").fetchall()) == times
            assert (analysis.recommend_all(graph).fetchall(), len(analysis.rings(graph))) == ranking
            graph.rebuild()
        graph.apply(
            [(*edge, 99, "2001-01-01") for edge in (GIVEN, GIVEN_FINELY, CHANGED, LOADED[0])]
        )
        assert oracle.stored_edges(graph) == EDGES | {CHANGED: 99, LOADED[0]: 99}


def test_a_graph_that_is_opened_inside_a_transaction_migrates_with_its_first_write(old):
    with duckdb.connect(old) as own:
        own.execute("BEGIN")
        graph = bicore_db.connect(own)
        for ending, edges in (("ROLLBACK", EDGES), ("COMMIT", EDGES | {(77, 77): 1})):
            graph.insert(77, 77)
            own.execute(ending).execute("BEGIN")
            assert oracle.as_dict(graph.core(1, 1)) == edges


@pytest.mark.parametrize("graph_only", [True, False])
def test_its_snapshot_is_replaced_by_a_new_one(old, graph_only):
    (copy := old.with_name("copy.duckdb")).write_bytes(old.read_bytes())
    with bicore_db.connect(old) as graph:
        graph.remove(*GIVEN)
        scheduler.snapshot(graph, copy, graph_only=graph_only)
    with bicore_db.connect(copy, read_only=True) as graph:
        assert with_times_of_their_own(graph) == {GIVEN_FINELY, CHANGED}
        assert graph.verify().ok


def test_a_spool_that_was_left_half_drained_is_drained_once(old):
    change = '{"op": "add", "upper": 77, "lower": 78, "weight": 1.0}\n'
    for number, folder in enumerate((".claimed/applied", ".claimed/unapplied", ".")):
        (place := old.parent / "spool" / folder).mkdir(parents=True, exist_ok=True)
        (place / f"{number:020}-{'a' * 12}.jsonl").write_text(change)
    with duckdb.connect(old) as own:
        own.execute("INSERT INTO bicore._consumed VALUES ('applied')")
    with bicore_db.connect(old) as graph:
        scheduler.drain(graph, old.parent / "spool")
        assert oracle.stored_edges(graph)[77, 78] == 2
