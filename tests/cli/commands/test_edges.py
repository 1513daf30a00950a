"""The commands load, apply and sync."""

import json
import os
import socket
import sqlite3
from contextlib import closing
from pathlib import Path

import duckdb
import pytest

import bicore_db
from tests.cli.databases import sql, stored


def test_a_load_reports_columns_and_duplicates_on_standard_error(cli):
    Path("e.csv").write_text("who,what,rating\n1,a,2\n1,a,3\n2,a,1\n")
    result = cli("load films.duckdb e.csv --upper who --duplicates sum --format json")
    sizes = {"edges": 2, "upper": 2, "lower": 1, "degeneracy": 1, "duplicates": 1}
    assert json.loads(result.stdout) == sizes
    assert "upper = 'who', lower = 'what' (guessed)" in result.stderr
    assert "merged: 1, by sum" in result.stderr
    assert stored() == {(1, "a"): 5, (2, "a"): 1}


def test_memory_bounds_a_load_and_a_check(cli):
    Path("e.csv").write_text("1,a\n2,a\n")
    assert "--memory" in cli("load films.duckdb e.csv --memory 1MB", code=1).stderr
    cli("load films.duckdb e.csv --memory 1GB")
    assert stored() == {(1, "a"): 1, (2, "a"): 1}
    assert "the least that would do" in cli("verify films.duckdb --memory 1MB", code=1).stderr
    sql("UPDATE bicore._upper SET core_number = 5")
    cli("verify films.duckdb --repair --memory 1GB")


def test_every_flag_for_reading_reaches_the_reader(cli):
    Path("e.txt").write_bytes("a title\n1,250\tЮг\t7\tnever\n".encode("cp1251"))
    load = r"load films.duckdb e.txt --sep '\t' --skip 1 --no-header --encoding cp1251 --no-time"
    cli(f"{load} --upper 2 --lower 1 --weight 0 --decimal ,")
    assert stored() == {(7, "Юг"): 1.25}
    cli(f"{load} --upper 1 --lower 2 --no-weight --name 'My graph'")
    assert stored(name="My graph") == {("Юг", 7): 1}


def test_edges_are_replaced_only_when_asked(films):
    assert "pass --replace to" in films("load films.duckdb ratings.csv", code=1).stderr
    films("load films.duckdb ratings.csv --replace --random-walk")
    assert len(stored()) == 7 and all(0 < weight < 1 for weight in stored().values())


@pytest.mark.parametrize("command", ["load", "sync", "apply"])
@pytest.mark.parametrize("source", ["bad.csv", "absent.csv", "--query 'FROM absent'", "--query ("])
@pytest.mark.slow
def test_a_failure_leaves_files_schemas_and_edges_as_they_were(films, command, source):
    Path("bad.csv").write_text("user,film,rating\n8,10,5\n9,10,NaN\n")
    before = stored(), sorted(os.listdir()), sql("SELECT schema_name FROM duckdb_schemas()")
    replace = "--replace" if command == "load" else ""
    for database in ("new.duckdb", "films.duckdb --name other", f"films.duckdb {replace}"):
        assert films(f"{command} {database} {source}", code=1).stderr.count("Error: ") >= 1
    assert (
        stored(),
        sorted(os.listdir()),
        sql("SELECT schema_name FROM duckdb_schemas()"),
    ) == before


def test_a_failed_load_spares_what_is_not_ours(films):
    sql("CREATE SCHEMA theirs; CREATE TABLE theirs.t AS SELECT 1")
    for name in ("THEIRS", "main", "''"):
        films(f"load films.duckdb ratings.csv --name {name}", code=1)
    assert sql("FROM theirs.t") == [(1,)]
    duckdb.connect("empty.duckdb").close()
    films("load empty.duckdb absent.csv", code=1)
    films("load ratings.csv films.duckdb", code=1)
    assert Path("empty.duckdb").exists() and Path("ratings.csv").read_text().startswith("user")


def test_load_and_sync_read_another_database_or_their_own(cli):
    with closing(sqlite3.connect("shop.db")) as shop:
        shop.executescript(
            "CREATE TABLE orders (customer, product);"
            "INSERT INTO orders VALUES (1, 2), (1, 2), (3, 2)"
        )
    cli("load films.duckdb sqlite:///shop.db --table orders --duplicates count")
    assert stored() == {(1, 2): 2, (3, 2): 1}
    cli("sync films.duckdb sqlite:///shop.db --query", "SELECT * FROM orders WHERE customer = 3")
    assert stored() == {(3, 2): 1}
    sql("CREATE TABLE likes AS SELECT 'ann' AS upper, 5 AS lower, 2.5 AS weight")
    assert "--no-strict-ids" in cli("sync films.duckdb --query 'FROM likes'", code=1).stderr
    cli("sync films.duckdb --query 'FROM likes' --no-strict-ids")
    assert stored() == {("ann", 5): 2.5}
    cli(
        "load films.duckdb --replace --query 'SELECT upper, lower, weight * 2 AS weight FROM edges'"
    )
    assert stored() == {("ann", 5): 5}


@pytest.mark.slow
def test_a_query_on_the_graphs_own_file_may_be_long(films):
    films("sync films.duckdb --query 'SELECT i AS upper, i % 7 AS lower FROM range(300000) t(i)'")
    assert sql("SELECT count(*) FROM bicore.edges") == [(300_000,)]


def test_a_password_is_not_printed(cli):
    result = cli("load g.duckdb nosuchdialect://ann:s3cret@/shop --table t", code=1)
    assert "s3cret" not in result.output and "nosuchdialect" in result.output


@pytest.mark.parametrize("method", ["local", "region", "rebuild"])
def test_apply_and_sync_count_what_they_did(films, method):
    before = stored()
    Path("c.csv").write_text("op,upper,lower,weight\ninsert,4,10,2\nremove,1,10,\nadd,1,11,1\n")
    result = films(f"apply films.duckdb c.csv --method {method} --format csv")
    assert result.stdout == f"inserted,removed,reweighted,ignored,method\n1,1,1,0,{method}\n"
    counts = json.loads(
        films(f"sync films.duckdb ratings.csv --method {method} --format json").stdout
    )
    assert (counts["inserted"], counts["removed"], counts["reweighted"]) == (1, 1, 1)
    assert stored() == before


def test_a_pipe_is_applied_in_batches_up_to_a_bad_line(films):
    lines = "upper,lower,weight\n4,10,1\n4,11,1\n4,12,1\n5,10,x\n"
    apply = "apply films.duckdb - --batch-size 2 --batch-seconds 60 --method local --format csv"
    result = films(apply, input=lines, code=1)
    assert result.stdout.splitlines()[1:] == ["1,0,0,0,local,0", "2,0,0,0,local,0"]
    assert "line 5" in result.stderr and len(stored()) == 10
    films("apply films.duckdb - --output done.json", input='{"upper": 6, "lower": 10}\n')
    assert json.loads(Path("done.json").read_text())[0]["inserted"] == 1
    films("apply films.duckdb - --output done.json", input="")
    assert json.loads(Path("done.json").read_text()) == []


def test_an_empty_source_empties_the_graph_only_when_asked(films):
    Path("none.csv").write_text("user,film,rating\n")
    assert "pass --allow-empty" in films("sync films.duckdb none.csv", code=1).stderr
    films("sync films.duckdb none.csv --allow-empty")
    assert stored() == {}


@pytest.mark.slow
def test_a_cluster_builds_and_repairs_the_index(films):
    distributed = pytest.importorskip("distributed")
    settings = {"n_workers": 1, "processes": False, "dashboard_address": None}
    with distributed.LocalCluster(protocol="tcp", host="127.0.0.1", **settings) as cluster:
        flag = f"--scheduler {cluster.scheduler_address}"
        films(f"load other.duckdb ratings.csv {flag}")
        tasks = cluster.scheduler.n_tasks
        sql("UPDATE bicore._upper SET core_number = 9", "other.duckdb")
        films(f"verify other.duckdb --repair {flag}")
        assert 0 < tasks < cluster.scheduler.n_tasks
    assert stored("other.duckdb") == stored()


@pytest.mark.slow
def test_a_scheduler_that_does_not_answer_is_an_error(films):
    pytest.importorskip("distributed")
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        flags = f"--scheduler 127.0.0.1:{silent.getsockname()[1]} --timeout 0.2"
        assert "cannot reach" in films(f"load new.duckdb ratings.csv {flags}", code=1).stderr
    assert not Path("new.duckdb").exists()


def test_a_refusal_names_the_flag_that_settles_it_and_skipped_rows_are_counted(cli):
    Path("m.csv").write_text(",a,b,c\np1,1,0,3\np2,2,1,0\n,0,2,0\n")
    assert "--layout matrix" in cli("load films.duckdb m.csv", code=1).stderr
    assert "with --missing skip" in cli("load films.duckdb m.csv --layout matrix", code=1).stderr
    flags = "m.csv --layout matrix --missing skip --format json --min-weight"
    counts = json.loads(cli(f"load films.duckdb {flags} 2").stdout)
    assert [counts[name] for name in ("edges", "skipped", "too_light")] == [2, 1, 2]
    counts = json.loads(cli(f"sync films.duckdb {flags} 3").stdout)
    assert [counts[name] for name in ("removed", "skipped", "too_light")] == [1, 1, 3]
    assert stored() == {("p1", "c"): 3}


def test_a_load_says_what_became_of_repeated_and_returned_purchases(cli):
    Path("e.csv").write_text("customer,product,quantity\n1,7,2\n1,7,3\n2,7,4\n2,7,-4\n")
    result = cli("load films.duckdb e.csv --format json")
    assert "merged: 1, by sum" in result.stderr and "came to 0: 2" in result.stderr
    assert json.loads(result.stdout)["cancelled"] == 2 and stored() == {(1, 7): 5}


@pytest.mark.parametrize("source", ["day.csv", "-"])
def test_a_file_and_a_pipe_meet_the_librarys_guards(films, source):
    def apply(text, flags="", code=0):
        Path("day.csv").write_text(text)
        return films(f"apply films.duckdb {source} --format json {flags}", input=text, code=code)

    purchase = "user,film,quantity\n1,10,2\n"
    assert "--op add" in apply(purchase, code=1).stderr
    apply(purchase, "--op add")
    assert stored()[1, 10] == 7
    rating = "user,film,rating,date\n1,10,{0},0{0}/03/2024\n,10,1,01/03/2024\n"
    flags = "--time-format %d/%m/%Y --missing skip"
    apply(rating.format(5), flags)
    counts = json.loads(apply(rating.format(4), flags).stdout)
    assert (counts["ignored"], counts["skipped"], stored()[1, 10]) == (1, 1, 5)
    apply(rating.format(4), f"{flags} --late apply")
    assert sql("SELECT weight, month(time) FROM bicore.edges WHERE year(time) = 2024") == [(4, 3)]


def test_text_among_integer_ids_is_set_aside_by_a_pipe(films):
    lines = "user,film\nguest,10\n"
    result = films("apply films.duckdb - --format json", input=lines)
    assert json.loads(result.stdout)["rejected"] == 1 and len(stored()) == 7
    films("apply films.duckdb - --no-strict-ids", input=lines)
    assert ("guest", 10) in stored()


def test_a_truncated_export_removes_the_edges_only_when_asked(cli):
    lines = ["user,item\n", *(f"{user},{item}\n" for user in range(300) for item in range(10))]
    Path("all.csv").write_text("".join(lines))
    Path("cut.csv").write_text("".join(lines[:3]))
    cli("load films.duckdb all.csv")
    assert "--allow-empty" in cli("sync films.duckdb cut.csv", code=1).stderr
    assert len(stored()) == 3000
    cli("sync films.duckdb cut.csv --allow-empty")
    assert len(stored()) == 2


def test_an_empty_file_replaces_no_graph_and_an_empty_list_does(films):
    Path("empty.csv").touch()
    assert "--allow-empty" in films("load films.duckdb empty.csv --replace", code=1).stderr
    with bicore_db.connect("films.duckdb") as graph:
        assert graph.stats()["edges"] == 7
        assert graph.load([], replace=True).edges == 0
