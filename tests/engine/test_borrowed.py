"""A connection shared with the user: their results, their transactions and their settings."""

from datetime import datetime

import duckdb
import pytest
import sqlalchemy as sa

import bicore_db
from bicore_db import BicoreError, analysis, scheduler
from tests import oracle

ODD_SETTINGS = """
SET default_order = 'desc'; SET default_null_order = 'nulls_first';
SET default_collation = 'nocase.noaccent'; SET TimeZone = 'Asia/Kathmandu';
SET arrow_large_buffer_size = true; SET arrow_output_version = '1.5';
SET arrow_output_list_view = true; SET produce_arrow_string_view = true;
SET arrow_lossless_conversion = true; SET integer_division = true;
SET preserve_insertion_order = false; SET ieee_floating_point_ops = false
"""
ROWS = "SELECT range AS upper, range % 7 AS lower FROM range(5000)"
ONE_BAD = "SELECT if(range = 5, NULL, range) AS upper, 1 AS lower FROM range(2000000)"


def reopened(path):
    with bicore_db.connect(path) as graph:
        assert graph.verify().ok
        return oracle.stored_edges(graph)


@pytest.mark.parametrize("borrowed", [True, False])
@pytest.mark.parametrize("as_reader", [True, False])
def test_a_bad_row_leaves_no_result_open(tmp_path, borrowed, as_reader):
    own = duckdb.connect(path := tmp_path / "g.duckdb")
    graph = bicore_db.connect(own if borrowed else path)
    with pytest.raises(BicoreError, match="row 6") as caught, graph.batch():
        graph.insert(1, 1)
        rows = graph.sql(ONE_BAD)
        graph.apply(rows.to_arrow_reader(1000) if as_reader else rows)
    graph.insert(2, 2)
    own.execute("CREATE TABLE mine AS SELECT 1")
    del caught  # until now it has kept the frames alive
    graph.close(), own.close()
    assert reopened(path) == {(2, 2): 1}
    assert duckdb.connect(path).execute("FROM mine").fetchall() == [(1,)]


def test_a_rollback_that_an_open_result_blocks_is_told_until_it_is_done(tmp_path):
    own = duckdb.connect(path := tmp_path / "g.duckdb")
    graph = bicore_db.connect(own)
    with pytest.raises(BicoreError, match="run ROLLBACK"), graph.batch():
        graph.insert(1, 1)
        reader = graph.sql(ONE_BAD).to_arrow_reader(10)
        raise ValueError
    reader.close()
    with pytest.raises(BicoreError, match="run ROLLBACK"):
        graph.insert(2, 2)
    own.rollback()
    graph.insert(3, 3)
    own.close()
    assert reopened(path) == {(3, 3): 1}


def test_a_graph_of_its_own_gets_over_a_blocked_rollback(tmp_path):
    with bicore_db.connect(path := tmp_path / "g.duckdb") as graph:
        with pytest.raises(BicoreError, match="open result"), graph.batch():
            graph.insert(1, 1)
            reader = graph.sql(ONE_BAD).to_arrow_reader(10)
        reader.close()
        graph.insert(2, 2)
    assert reopened(path) == {(2, 2): 1}


@pytest.mark.parametrize("ending", ["ROLLBACK", "COMMIT; BEGIN", "SELECT error('x')"])
def test_a_batch_whose_transaction_was_ended_under_it_fails(ending):
    graph = bicore_db.connect(own := duckdb.connect())
    with pytest.raises(BicoreError), graph.batch():
        graph.track(1, 1)
        try:
            own.execute(ending)
        except duckdb.InvalidInputException:
            pass
        else:
            graph.insert(1, 1)
    assert oracle.stored_edges(graph) == {} and graph.verify().ok


def test_sql_cannot_end_a_batch():
    with bicore_db.connect() as graph:
        with pytest.raises(BicoreError, match="inside a batch"), graph.batch():
            graph.insert(1, 1)
            graph.sql("SELECT 1; COMMIT")
        assert oracle.stored_edges(graph) == {}


@pytest.mark.parametrize("call", ["load", "sync", "apply"])
def test_a_result_on_the_same_connection_is_read_whole(call):
    engine = sa.create_engine("duckdb:///:memory:")
    with bicore_db.connect(engine) as graph:
        with engine.connect() as link:
            getattr(graph, call)(link.execute(sa.text(ROWS)))
        assert graph.stats()["edges"] == 5000
    with bicore_db.connect(own := duckdb.connect()) as graph:
        getattr(graph, call)(iter(own.execute(ROWS).fetchone, None))
        assert graph.stats()["edges"] == 5000


def test_the_inbox_keeps_its_order_under_any_settings(monkeypatch):
    monkeypatch.setattr("bicore_db.scheduler.inbox.ROUND_ROWS", 2)
    graph = bicore_db.connect(own := duckdb.connect().execute(ODD_SETTINGS))
    for row in [("insert", 1), ("remove", 1), ("insert", 5), ("add", 1), ("add", 1)]:
        own.execute("INSERT INTO bicore.inbox (op, upper, lower, weight) VALUES (?, 1, 1, ?)", row)
    for _ in range(2):
        scheduler.drain(graph)
        assert oracle.stored_edges(graph) == {(1, 1): 7}


def test_ids_stay_apart_under_any_settings():
    own = duckdb.connect().execute(ODD_SETTINGS)
    edges = {("ann", "a"): 1, ("Ann", "b"): 2, ("änn", "c"): 3, ("bo", "b"): 2, ("bo", "a"): 1}
    edges |= {("ANN", "A"): 4}
    with bicore_db.connect(own) as graph:
        graph.load([(*edge, w, datetime(2020, 1, 1)) for edge, w in edges.items()])
        graph.track(1, 1)
    graph = bicore_db.connect(own)
    assert graph.verify().ok
    for name in ("ann", "Ann", "änn", "ANN"):
        for call in ("community", "significant_community"):
            right = getattr(oracle, call)(edges, ("upper", name), 1, 1)
            rows = graph.sql(f"FROM bicore.{call}('upper', ?, 1, 1)", [name]).fetchall()
            assert sorted(rows) == sorted(oracle.as_rows(right))
    with pytest.raises(KeyError):
        graph.offset(upper="aNN", alpha=1)
    assert [item for item, _ in analysis.recommend(graph, upper="ann", alpha=1, beta=1).items] == [
        "b"
    ]
    graph.apply([("add", "Ann", "b", 1, datetime(2019, 1, 1)), ("remove", "ann", "a")])
    assert set(own.execute("SELECT time FROM bicore.edges").fetchall()) == {(datetime(2020, 1, 1),)}
    assert len(oracle.stored_edges(graph)) == 5 and graph.verify().ok
