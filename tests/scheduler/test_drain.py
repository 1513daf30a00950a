import os
import random
import shutil
import subprocess
import threading
from datetime import datetime

import duckdb
import pytest

import bicore_db
from bicore_db import BicoreError
from bicore_db.scheduler import drain, history, spool_drain
from tests.oracle import stored_edges
from tests.scheduler.processes import edges_in, python


def write_file(spool, name, text):
    (spool.path / name).write_text(text)


@pytest.mark.slow
def test_sending_imports_nothing_heavy(spool):
    code = """if True:
        import sys, bicore_db
        bicore_db.Spool(sys.argv[1]).send([("add", n, f"item {n}", 1.0) for n in range(2500)])
        print(*{"duckdb", "numba", "pyarrow", "apscheduler"}.intersection(sys.modules), end="")
    """
    assert subprocess.check_output(python(code, spool.path)) == b""
    (sent,) = spool.path.iterdir()
    assert len(sent.read_text().splitlines()) == 2500


def test_a_bad_change_is_refused_at_once_and_nothing_is_sent(spool):
    with pytest.raises(BicoreError, match="row 1501: the weight"):
        spool.send([("add", 1, 2, 1.0)] * 1500 + [("add", 1, 2, float("inf"))])
    assert spool.send([]) is None
    assert not list(spool.path.iterdir())


def test_ids_weights_and_times_survive_the_spool(graph, spool):
    pandas = pytest.importorskip("pandas")
    at = datetime(2024, 1, 31, 1, 2, 3, 456789)
    spool.send([("insert", "007", 2**62, 0.1 + 0.2, at), ("insert", 'a,"b"\nñ', 1, -1e-300)])
    spool.send(pandas.DataFrame({"upper": ["remove"], "lower": [1], "weight": [4]}))
    drain(graph, spool.path)
    assert stored_edges(graph) == {
        ("007", 2**62): 0.1 + 0.2,
        ('a,"b"\nñ', 1): -1e-300,
        ("remove", 1): 4,
    }
    assert graph.sql("SELECT time FROM edges WHERE upper = '007'").fetchall() == [(at,)]


@pytest.mark.parametrize("route", ["spool", "inbox"])
def test_changes_are_applied_once_and_in_order(graph, spool, route):
    rng, expected = random.Random(1), {}
    for _ in range(3):
        for _ in range(20):
            changes = [
                (rng.choice(["insert", "add", "remove"]), rng.randrange(6), rng.randrange(6), w)
                for w in range(1, rng.randrange(2, 9))
            ]
            for op, u, v, w in changes:
                before = expected.pop((u, v), 0)
                if op != "remove":
                    expected[u, v] = w + before if op == "add" else w
            if route == "spool":
                spool.send(changes)
            else:
                graph.sql(
                    f"INSERT INTO inbox (op, upper, lower, weight) VALUES {str(changes)[1:-1]}"
                )
        version = graph.version
        drain(graph, spool.path)
        assert stored_edges(graph) == expected
        assert graph.version == version + 1
    assert drain(graph, spool.path)["id"] is None
    assert stored_edges(graph) == expected
    assert graph.verify().ok


def test_files_go_by_name_and_a_name_may_be_used_again(graph, spool):
    write_file(spool, "part-10.csv", "op,upper,lower,weight\nadd,1,2,1\n")
    write_file(spool, "part-9.jsonl", '{"upper": 1, "lower": 2, "weight": 10}\n')
    drain(graph, spool.path, settle=0.05)
    write_file(spool, "part-10.csv", "op,upper,lower,weight\nadd,1,2,1\n")
    drain(graph, spool.path, settle=0.05)
    assert stored_edges(graph) == {(1, 2): 12}


def test_a_backlog_is_drained_in_rounds_and_its_record_stays_small(graph, spool, monkeypatch):
    monkeypatch.setattr(spool_drain, "ROUND_BYTES", 8000)
    padding = " " * (spool_drain.ROUND_BYTES // 8)
    for n in range(9):
        write_file(
            spool, f"{n}.jsonl", f'{{"op": "add", "upper": 1, "lower": 2, "weight": 1}}{padding}\n'
        )
    assert drain(graph, spool.path, settle=0)["version"] == 2
    for _ in range(4):
        spool.send([("add", 1, 2, 1.0)])
        drain(graph, spool.path)
    assert stored_edges(graph) == {(1, 2): 13}
    assert len(graph.sql("FROM bicore._consumed").fetchall()) == 1
    assert len(list(spool.path.rglob("*"))) <= 3


def test_a_file_that_is_being_written_is_left_alone(graph, spool):
    write_file(spool, "next.csv.tmp", "upper,lower\n8,8\n")
    write_file(spool, ".hidden.csv", "upper,lower\n9,9\n")
    with open(spool.path / "slow.csv", "w") as file:
        file.write("upper,lower,weight\n1,2,3")
        file.flush()
        spool.send([(5, 5, 1.0)])
        drain(graph, spool.path, settle=0)
        assert stored_edges(graph) == {(5, 5): 1}
        file.write("4\n")
    drain(graph, spool.path, settle=0)
    assert stored_edges(graph) == {(5, 5): 1, (1, 2): 34}
    assert {"next.csv.tmp", ".hidden.csv"} < set(os.listdir(spool.path))


def scheduled_run(graph):
    return history.Run(graph, "drain", scheduled=True)


def test_a_job_passes_over_a_file_that_has_not_settled(graph, spool):
    write_file(spool, "young.csv", "upper,lower\n1,2\n")
    write_file(spool, "old.csv", "upper,lower\n3,4\n")
    os.utime(spool.path / "old.csv", (0, 0))
    drain(scheduled_run(graph), spool.path, settle=3600)
    assert stored_edges(graph) == {(3, 4): 1}


def test_no_file_overtakes_one_that_is_open(graph, spool, caplog):
    write_file(spool, "part-0.csv", "op,upper,lower\ninsert,7,7\n")
    with open(spool.path / "part-1.csv", "w") as file:
        print("op,upper,lower\ninsert,1,2", file=file, flush=True)
        write_file(spool, "part-2.csv", "op,upper,lower\nremove,1,2\n")
        drain(graph, spool.path, settle=0)
        assert "part-1.csv is still being written, and holds back 1 " in caplog.text
        assert stored_edges(graph) == {(7, 7): 1}
    drain(graph, spool.path, settle=0)
    assert stored_edges(graph) == {(7, 7): 1}


def test_no_file_overtakes_one_that_grows_during_the_drain(graph, spool):
    write_file(spool, "part-1.csv", "op,upper,lower\ninsert,1,2\n")
    write_file(spool, "part-2.csv", "op,upper,lower\nremove,1,2\n")

    def grow():  # A run asks whether to stop once it has chosen its files.
        write_file(spool, "part-1.csv", "op,upper,lower\ninsert,1,2\ninsert,7,7\n")

    run = scheduled_run(graph)
    run.should_stop = grow
    drain(run, spool.path, settle=0)
    drain(graph, spool.path, settle=0)
    assert stored_edges(graph) == {(7, 7): 1}


def test_a_job_says_once_that_files_have_long_been_held_back(graph, spool, caplog):
    with open(spool.path / "part-1.csv", "w"):
        write_file(spool, "part-2.csv", "upper,lower\n1,2\n")
        os.utime(spool.path / "part-2.csv", (0, 0))
        for _ in range(3):
            drain(scheduled_run(graph), spool.path, settle=0)
    assert caplog.text.count("part-1.csv is still being written") == 1
    assert not stored_edges(graph)


def test_newcomers_with_earlier_names_hold_no_file_back_for_ever(graph, spool):
    write_file(spool, "z.csv", "upper,lower\n1,2\n")
    os.utime(spool.path / "z.csv", (0, 0))
    write_file(spool, "b.csv", "upper,lower\n3,4\n")
    assert drain(scheduled_run(graph), spool.path, settle=3600)["inserted"] == 0
    os.utime(spool.path / "b.csv", (0, 0))
    write_file(spool, "c.csv", "upper,lower\n5,6\n")
    drain(scheduled_run(graph), spool.path, settle=3600)
    assert stored_edges(graph) == {(1, 2): 1, (3, 4): 1}


def test_a_spool_that_holds_the_database_is_refused(database):
    with pytest.raises(BicoreError, match="holds the database"):
        drain(database, database.parent, settle=0)
    assert not list(database.parent.iterdir())
    with (
        duckdb.connect(database) as connection,
        pytest.raises(BicoreError, match="holds the database"),
    ):
        drain(bicore_db.connect(connection), database.parent, settle=0)
    assert os.listdir(database.parent) == [database.name]


def test_a_kill_after_the_commit_repeats_nothing_even_if_the_spool_moves(graph, spool, tmp_path):
    kept = shutil.copy(spool.send([("add", 1, 2, 1.0)]), tmp_path)
    drain(graph, spool.path)
    (claim,) = (spool.path / ".claimed").iterdir()
    shutil.move(kept, claim)  # It is as if the file had not been deleted yet.
    moved = spool.path.rename(tmp_path / "elsewhere")
    drain(graph, moved)
    assert stored_edges(graph) == {(1, 2): 1}
    assert history.summary(graph)["backlog"]["spool_files"] == 0


def test_a_kill_before_the_commit_loses_nothing_and_keeps_the_order(graph, spool):
    claim = spool.path / ".claimed" / "interrupted"
    claim.mkdir(parents=True)
    shutil.move(spool.send([("insert", 1, 2, 10.0)]), claim)
    spool.send([("add", 1, 2, 1.0)])
    drain(graph, spool.path)
    assert stored_edges(graph) == {(1, 2): 11}


def test_a_bad_file_is_set_aside_whole_and_can_be_replayed(graph, spool):
    bad = "op,upper,lower,weight\nadd,7,7,1\nadd,7,8,heavy\n"
    write_file(spool, "1.csv", "op,upper,lower,weight\nadd,1,1,1e308\n")
    write_file(spool, "2.csv", bad)
    write_file(spool, "3.csv", "op,upper,lower,weight\nadd,9,9,1\nadd,1,1,1e308\n")
    (spool.path / "4.bin").write_bytes(bytes(range(256)))
    write_file(spool, "5.csv", "op,upper,lower,weight\nadd,2,2,1\n")
    write_file(spool, "6.csv", "")
    run = drain(graph, spool.path, settle=0)
    assert (run["outcome"], run["inserted"], run["rejected"]) == ("ok", 2, 3)
    assert stored_edges(graph) == {(1, 1): 1e308, (2, 2): 1}
    aside = spool.path / "rejected"
    assert (aside / "2.csv").read_text() == bad
    assert (aside / "2.csv.reason").read_text().startswith("2.csv, line 3: the weight 'heavy'")
    assert "infinite" in (aside / "3.csv.reason").read_text()

    write_file(spool, "2.csv", "op,upper,lower\nexplode,1,1\n")
    drain(graph, spool.path, settle=0)
    assert (aside / "2.csv").read_text() == bad
    assert history.summary(graph)["rejected"]["spool_files"] == 4
    (aside / "2.csv").write_text(bad.replace("heavy", "2"))
    for path in aside.glob("2.csv*"):
        shutil.move(path, spool.path)
    drain(graph, spool.path, settle=0)
    assert stored_edges(graph) == {(1, 1): 1e308, (2, 2): 1, (7, 7): 1, (7, 8): 2}


def test_a_bad_inbox_row_is_set_aside_and_can_be_replayed(database):
    bicore_db.connect(database).close()
    with duckdb.connect(database) as plain:
        plain.execute("""INSERT INTO bicore.inbox (upper, lower) VALUES (5, '007');
            INSERT INTO bicore.inbox VALUES
            ('add', 1, 2, 1e308, NULL), ('upsert', 3, 4, 5, '2024-01-31'), (NULL, 1, 1, 1, NULL),
            ('add', NULL, 1, 1, NULL), ('add', 1, NULL, 1, NULL), ('insert', 1, 1, 'nan', NULL),
            ('add', 1, 2, 1e308, NULL), ('add', 1, 1, 1, 'infinity'), ('add', 1, 1, NULL, NULL),
            (' Remove', 8, 8, NULL, NULL)""")
    assert drain(database)["rejected"] == 8
    assert edges_in(database) == {(1, "2"): 1e308, (5, "007"): 1}
    with duckdb.connect(database) as plain:
        reasons = plain.sql("SELECT reason FROM bicore.inbox_rejected").fetchall()
        words = ["op", "op", "upper", "lower", "weight", "infinite", "time", "weight"]
        assert all(word in reason for word, (reason,) in zip(words, reasons, strict=True))
        assert plain.sql("FROM bicore.inbox").fetchall() == []
        plain.execute("""INSERT INTO bicore.inbox SELECT 'insert', upper, lower, weight, time
            FROM bicore.inbox_rejected WHERE op = 'upsert'""")
    drain(database)
    assert edges_in(database)[3, "4"] == 5


@pytest.mark.slow
def test_threads_that_write_the_inbox_and_drain_it_lose_nothing(graph, database, spool):
    def work():
        with bicore_db.connect(database, timeout=600) as writer:
            for _ in range(8):
                writer.sql("INSERT INTO inbox (op, upper, lower) VALUES ('add', 1, 2)")
                spool.send([("add", 3, 4, 1.0)])
                drain(writer, spool.path)

    threads = [threading.Thread(target=work) for _ in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    drain(graph, spool.path)
    assert stored_edges(graph) == {(1, 2): 24, (3, 4): 24}


def test_a_drain_refuses_a_transaction_that_could_still_be_undone(graph, spool):
    sent = spool.send([(1, 2, 1.0)])
    with graph.batch(), pytest.raises(BicoreError, match="outside any transaction"):
        drain(graph, spool.path)
    connection = duckdb.connect()
    borrowed = bicore_db.connect(connection)
    connection.begin()
    with pytest.raises(BicoreError, match="outside any transaction"):
        drain(borrowed, spool.path)
    assert sent.exists()


def test_an_idle_drain_writes_nothing(database, spool):
    drain(database, spool.path)
    before = database.read_bytes()
    drain(database, spool.path)
    assert database.read_bytes() == before


def test_a_sent_file_that_was_damaged_takes_no_neighbour_with_it(graph, spool):
    sent = [spool.send([("add", n, m, 1.0) for m in range(400)]) for n in range(5)]
    sent[1].write_bytes(sent[1].read_bytes()[:-9])
    sent[3].write_text("upper,lower\n3,0\n")
    assert drain(graph, spool.path)["rejected"] == 1
    assert set(stored_edges(graph)) == {(n, m) for n in (0, 2, 4) for m in range(400)} | {(3, 0)}
    assert "line 400" in (spool.path / "rejected" / f"{sent[1].name}.reason").read_text()
