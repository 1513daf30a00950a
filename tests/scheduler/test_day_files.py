"""A spool takes a shop's raw files with the reader's options, which leave sent files alone."""

from datetime import datetime

import duckdb
import pytest

import bicore_db
from bicore_db import BicoreError
from bicore_db.scheduler import drain, sync
from bicore_db.scheduler.runner import run_file
from tests.oracle import stored_edges
from tests.scheduler.processes import rows_in

DAY = "customer,product,quantity,day\n1,7,100,05/03/2024\n,7,1,05/03/2024\n2,7,5,05/03/2024\n"
RETURNS = "customer,product,quantity,day\n1,7,-1,06/03/2024\n2,7,-5,06/03/2024\n"


def test_a_job_file_gives_a_drain_and_a_sync_the_readers_options(database, spool, tmp_path):
    (spool.path / "1.csv").write_text(RETURNS)
    (tmp_path / "day.csv").write_text(DAY)
    options = 'missing = "skip", time_format = "%d/%m/%Y", every = "1h"'
    (tmp_path / "jobs.toml").write_text(f"""database = "{database.name}"
        job = [
            {{task = "sync", source = "day.csv", {options}}},
            {{task = "drain", spool = "incoming", settle = 0, op = "add", {options}}},
        ]""")
    assert run_file(tmp_path / "jobs.toml", once=True)
    assert rows_in(database, "FROM edges") == [(1, 7, 99, datetime(2024, 3, 6))]
    runs = rows_in(database, "SELECT inserted, removed, skipped FROM job_runs ORDER BY id")
    assert runs == [(2, 0, 1), (0, 1, 0)]


def test_a_sync_is_told_that_the_day_comes_first(graph, tmp_path):
    (path := tmp_path / "day.csv").write_text("user,item,date\n1,7,05/03/2024\n")
    with pytest.raises(BicoreError, match="time_format="):
        sync(graph, path)
    sync(graph, path, time_format="%d/%m/%Y")
    assert graph.sql("SELECT time FROM edges").fetchall() == [(datetime(2024, 3, 5),)]


def test_quantities_with_no_op_are_refused_with_advice_that_works(graph, spool, tmp_path):
    for path in (spool.path / "1.csv", tmp_path / "1.csv"):
        path.write_text("customer,product,quantity\n1,7,2\n")
    assert "op='add'" in drain(graph, spool.path, settle=0)["note"]
    with pytest.raises(BicoreError, match="op='add'"):
        spool.send(tmp_path / "1.csv")
    (spool.path / "rejected" / "1.csv").rename(spool.path / "1.csv")
    spool.send(tmp_path / "1.csv", op="add")
    drain(graph, spool.path, settle=0, op="add")
    assert stored_edges(graph) == {(1, 7): 4}


def test_the_rows_left_out_of_several_files_are_all_counted(graph, spool):
    for day in range(3):
        (spool.path / f"{day}.csv").write_text(f"user,item,rating\n{day},1,5\n,1,5\n{day},2,1\n")
    run = drain(graph, spool.path, settle=0, missing="skip", min_weight=2)
    assert (run["inserted"], run["skipped"], run["too_light"]) == (3, 3, 3)
    assert graph.sql("SELECT skipped, too_light FROM job_runs").fetchall() == [(3, 3)]


def test_a_total_of_zero_is_no_edge_and_a_rating_of_zero_is_one(graph, spool, tmp_path):
    graph.load([(1, 1), (2, 2), (3, 3)])
    (tmp_path / "sent.csv").write_text("user,item,quantity\n1,1,0\n")
    spool.send(tmp_path / "sent.csv", op="insert")
    (spool.path / "a.csv").write_text("user,item,quantity\n2,2,0\n")
    (spool.path / "b.csv").write_text("user,item,rating\n3,3,0\n")
    drain(graph, spool.path, settle=0, op="insert")
    assert stored_edges(graph) == {(3, 3): 0}


@pytest.mark.parametrize("files", [1, 2])
def test_what_was_sent_means_the_same_whatever_the_options(graph, spool, files):
    ids = ["17850.0", "007", "NULL", " a ", "9.78E+12", "'@ann", "#1"]
    for _ in range(files):
        spool.send([("insert", upper, "1.0", 0.5, "2024-03-05") for upper in ids])
    options = {"op": "add", "upper": "lower", "lower": "upper", "weight": False, "skip": 1}
    drain(graph, spool.path, **options, time_format="%d/%m/%Y", encoding="utf-16", layout="lists")
    spool.send([("insert", "light", "1.0", 0.5, "2024-03-05")])
    drain(graph, spool.path, min_weight=1)
    expected = {(upper, "1.0", 0.5, datetime(2024, 3, 5)) for upper in [*ids, "light"]}
    assert set(graph.sql("FROM edges").fetchall()) == expected


def test_options_that_would_do_nothing_are_refused(graph, spool):
    with pytest.raises(BicoreError, match="op= is for a spool's files"):
        drain(graph, op="add")
    with pytest.raises(BicoreError, match="send takes no min_weight"):
        spool.send([(1, 1)], min_weight=1)
    spool.send([(1, 1)])
    with pytest.raises(BicoreError, match="op must be one of"):
        drain(graph, spool.path, op="put")
    assert not stored_edges(graph)


@pytest.mark.slow
@pytest.mark.parametrize("day_by_day", [False, True])
def test_a_shops_day_files_give_the_graph_of_one_load(graph, spool, data, day_by_day):
    days = sorted((data / "retail").glob("*.csv"))
    options = {"upper": "CustomerID", "lower": "StockCode", "weight": "Quantity", "missing": "skip"}
    for day in days:
        (spool.path / day.name).write_bytes(day.read_bytes())
        if day_by_day or day == days[-1]:
            assert drain(graph, spool.path, settle=0, op="add", **options)["rejected"] == 0
    query = """SELECT CustomerID::BIGINT, StockCode, sum(Quantity) FROM read_csv(?)
        WHERE CustomerID IS NOT NULL GROUP BY ALL HAVING sum(Quantity) != 0"""
    sums = duckdb.connect().execute(query, [list(map(str, days))]).fetchall()
    assert stored_edges(graph) == {(upper, lower): weight for upper, lower, weight in sums}
    with bicore_db.connect() as loaded:
        assert loaded.load(days, **options).skipped == sum(
            skipped for (skipped,) in graph.sql("SELECT skipped FROM job_runs").fetchall()
        )
        assert stored_edges(loaded) == stored_edges(graph)
