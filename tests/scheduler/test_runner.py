import signal
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from queue import Queue

import duckdb
import pytest
from apscheduler.events import EVENT_JOB_EXECUTED
from apscheduler.schedulers.background import BackgroundScheduler

import bicore_db
from bicore_db.engine import rings
from bicore_db.scheduler import jobfile
from bicore_db.scheduler.runner import Runner, run_file
from tests.scheduler.processes import (
    PATIENCE,
    edges_in,
    holding,
    line_with,
    rows_in,
    runner,
    until,
)

DRAIN = '[[job]]\ntask = "drain"\nspool = "incoming"\nevery = "100ms"\n'
FAILING = '[[job]]\ntask = "sync"\nquery = "FROM nowhere"\nevery = "200ms"\n'


def job_file(database, text):
    path = database.with_name("jobs.toml")
    path.write_text(f'database = "{database.name}"\n{text}')
    return path


@pytest.mark.slow
def test_the_arrays_stay_warm_even_if_someone_else_writes(database, spool):
    file = jobfile.read(job_file(database, DRAIN))
    job_runner = Runner(file, should_stop=lambda: False, scheduled=True)
    indexes = []
    for n in range(3):
        if n == 2:
            with duckdb.connect(database) as own, bicore_db.connect(own) as other:
                other.insert(1, 2, 10.0)
        spool.send([("add", 1, 2, 1.0)])
        assert job_runner.run(file.jobs[0])
        indexes.append(job_runner.graph._engine.state.arrays.index)
        with holding(database):
            assert indexes[-1] is not None
    assert indexes[0] is indexes[1] is indexes[2]
    assert edges_in(database) == {(1, 2): 11}


@pytest.mark.slow
def test_jobs_on_the_users_scheduler_survive_failures_and_never_overlap(database, spool):
    path = job_file(database, DRAIN + FAILING + '[[job]]\ntask = "verify"\nevery = "200ms"')
    bicore_db.connect(database).close()
    scheduler = BackgroundScheduler()
    assert [job.name for job in bicore_db.add_jobs(scheduler, path)] == ["drain", "sync", "verify"]
    scheduler.start()
    try:
        for _ in range(4):
            sent = spool.send([("add", 1, 2, 1.0)])
            until(lambda sent=sent: not sent.exists())
        with bicore_db.connect(database, timeout=PATIENCE) as graph:
            until(lambda: len(graph.sql("FROM job_runs WHERE error IS NOT NULL").fetchall()) > 1)
    finally:
        scheduler.shutdown()
    assert edges_in(database) == {(1, 2): 4}
    runs = rows_in(database, "SELECT started, finished FROM job_runs ORDER BY started")
    assert all(earlier[1] <= later[0] for earlier, later in pairwise(runs))


@pytest.mark.parametrize(
    "query",
    [
        "FROM 'e.csv'",
        "select e.* from e.csv -- é",
        "FROM read_csv('./e.csv', header = true) WHERE 'e.csv' = 'e' || '.csv'",
        "FROM read_csv(['e' || '.csv'])",
        "WITH t AS (FROM '*.csv') FROM t WHERE upper IN (SELECT upper FROM \\\"e.csv\\\")",
        "FROM main.json SEMI JOIN 'e.csv' USING (upper)",
    ],
)
def test_a_query_reads_the_files_beside_the_job_file(tmp_path, monkeypatch, query):
    (folder := tmp_path / "it's [1], here").mkdir()
    (folder / "e.csv").write_text("upper,lower\n1,2\n")
    (tmp_path / "e.csv").write_text("upper,lower\n8,9\n")
    monkeypatch.chdir(tmp_path)
    with bicore_db.connect(database := folder / "a.duckdb") as graph:
        graph.sql("CREATE TABLE json AS SELECT 1 AS upper, 2 AS lower")
    path = job_file(database, f'job = [{{task = "sync", query = "{query}", every = "1w"}}]')
    scheduler, outcomes = BackgroundScheduler(), Queue()
    scheduler.add_listener(lambda event: outcomes.put(event.retval), EVENT_JOB_EXECUTED)
    scheduler.start()
    try:
        for succeeds in (True, False):
            bicore_db.add_jobs(scheduler, path)
            assert outcomes.get(timeout=PATIENCE) == succeeds
            (folder / "e.csv").unlink(missing_ok=True)
    finally:
        scheduler.shutdown()
    assert edges_in(database) == {(1, 2): 1}


@pytest.mark.slow
def test_the_runner_waits_out_a_busy_file_and_stops_on_sigterm(database, spool):
    path = job_file(database, "timeout = 0.1\n" + DRAIN)
    spool.send([(1, 2, 3.0)])
    with holding(database), runner(path) as waiting:
        assert "PID" in line_with("is waiting", waiting.stderr)
        waiting.terminate()
        assert waiting.wait(PATIENCE) == 0
    with holding(database) as release, runner(path) as process:
        line_with("is waiting", process.stderr)
        release()
        line_with("drain: 1 inserted", process.stderr)
        assert rows_in(database, "SELECT outcome FROM job_runs") == [("ok",)]
        process.send_signal(signal.SIGINT)
        assert process.wait(PATIENCE) == 0
        assert process.stderr.read().endswith("INFO stopped\n")


@pytest.mark.slow
def test_two_runners_on_one_database_do_no_harm(database, spool):
    path = job_file(database, DRAIN + '[[job]]\ntask = "compact"\nevery = "2s"')
    with runner(path) as first, runner(path) as second:
        for process in (first, second):
            line_with("compact: went", process.stderr)
        for n in range(1, 9):
            spool.send([("insert", n, n, 5.0)])
            sent = spool.send([("add", n, n, 1.0), ("add", 0, 0, 1.0)])
            until(lambda sent=sent: not sent.exists())
        for process in (first, second):
            process.terminate()
            assert "ERROR" not in process.stderr.read()
            assert process.wait(PATIENCE) == 0
    assert edges_in(database) == {(0, 0): 8} | {(n, n): 6 for n in range(1, 9)}
    with bicore_db.connect(database) as graph:
        assert graph.verify().ok


def test_a_drain_runs_while_a_refresh_computes(database, spool, monkeypatch):
    file = jobfile.read(job_file(database, DRAIN + '[[job]]\ntask = "refresh"\nevery = "1h"'))
    job_runner, (drain, refresh) = Runner(file, lambda: False, scheduled=True), file.jobs
    with bicore_db.connect(database) as graph:
        graph.materialize("rings")
        graph.insert(1, 1)
    spool.send([(2, 2, 1.0)])
    find_rings, drained = rings.find_rings, []

    def drain_and_find(*arguments):
        drained.append(pool.submit(job_runner.run, drain).result(PATIENCE))
        return find_rings(*arguments)

    monkeypatch.setattr(rings, "find_rings", drain_and_find)
    with ThreadPoolExecutor(1) as pool:
        assert job_runner.run(refresh) and drained == [True]
    assert not job_runner.graph._engine.database.is_open
    assert rows_in(database, "SELECT task FROM job_runs ORDER BY id") == [("drain",), ("refresh",)]


def test_jobs_can_be_added_before_their_database_exists_and_do_not_create_it(database, caplog):
    path = job_file(database, 'job = [{task = "verify", every = "1d"}]')
    (job,) = bicore_db.add_jobs(BackgroundScheduler(), path)
    assert not job.func(*job.args) and "no such database" in caplog.text
    assert not database.exists()


@pytest.fixture
def view_beside_a_job_file(tmp_path, monkeypatch):
    (folder := tmp_path / "Smith, Jo").mkdir()
    (folder / "e.csv").write_text("upper,lower\n1,2\n")
    monkeypatch.chdir(folder)
    with bicore_db.connect(database := folder / "a.duckdb") as graph:
        graph.sql("CREATE VIEW orders AS FROM 'e.csv'")
    monkeypatch.chdir(tmp_path)
    return job_file(database, 'job = [{task = "sync", query = "FROM orders", every = "1w"}]')


def test_the_runner_reads_a_views_file_beside_the_job_file(view_beside_a_job_file, tmp_path):
    (tmp_path / "e.csv").write_text("upper,lower\n8,9\n")
    assert run_file(view_beside_a_job_file, once=True)
    assert edges_in(view_beside_a_job_file.with_name("a.duckdb")) == {(1, 2): 1}
    assert tmp_path.samefile(".")


def test_added_jobs_find_a_views_file_and_leave_no_setting_behind(view_beside_a_job_file):
    with bicore_db.connect(view_beside_a_job_file.with_name("a.duckdb")) as graph:
        file = jobfile.read(view_beside_a_job_file)
        assert Runner(file, should_stop=lambda: False, scheduled=True).run(file.jobs[0])
        assert graph.sql("SELECT upper, lower FROM edges").fetchall() == [(1, 2)]
        assert graph.sql("SELECT current_setting('file_search_path')").fetchall() == [("",)]


def test_a_query_at_a_duckdb_url_reads_beside_the_job_file(view_beside_a_job_file):
    database = view_beside_a_job_file.with_name("a.duckdb")
    job = "url = 'duckdb:///:memory:'\nquery = \"FROM 'e.csv'\"\nevery = '1w'"
    assert run_file(job_file(database, f"[[job]]\ntask = 'sync'\n{job}"), once=True)
    assert edges_in(database) == {(1, 2): 1}


def test_the_log_and_the_history_spell_out_control_characters(database, spool, caplog):
    (spool.path / "a\x1b[2J\n.csv").write_text("op,upper,lower\nput,1,2\n")
    failing = FAILING.replace("nowhere", '\\"\\u001b[2J\\"').replace(
        "task", 'name = "\\u001b"\ntask'
    )
    assert not run_file(job_file(database, f"{DRAIN}settle = 0\n{failing}"), once=True)
    (reason,) = (spool.path / "rejected").glob("*.reason")
    stored = rows_in(database, "SELECT coalesce(note, error) FROM job_runs")
    texts = [*caplog.messages, reason.read_text().strip(), *(text for (text,) in stored)]
    assert len(texts) == 5 and all(text.isprintable() and "\\x1b" in text for text in texts)
