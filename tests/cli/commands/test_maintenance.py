"""The commands that look after a database. `run` is tested on the files in `jobs/`."""

import configparser
import json
import re
import shlex
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import duckdb
import pytest
from click.testing import CliRunner

import bicore_db
from bicore_db.cli import main
from tests.cli.databases import sql
from tests.scheduler.processes import PATIENCE, edges_in, holding, line_with, rows_in, runner

JOBS = Path(__file__).resolve().parents[3] / "jobs"
DENSE = [(u, v, 1.0) for u in range(3) for v in range(3)]


def run_once(path):
    return CliRunner().invoke(main, ["run", str(path), "--once"])


@pytest.mark.slow
def test_compact_and_snapshot_need_no_job_file(films):
    films("load films.duckdb ratings.csv --name second")
    assert "compact: went from" in films("compact films.duckdb").stderr
    snapshot = "snapshot films.duckdb out/copy.duckdb --name second"
    assert "--no-graph-only" in films(snapshot, code=1).stderr
    for _ in range(2):
        assert "published" in films(snapshot, "--no-graph-only").stderr
    assert edges_in("out/copy.duckdb") == edges_in("films.duckdb")
    (line,) = films("snapshot films.duckdb ratings.csv --graph-only", code=1).stderr.splitlines()
    assert "no copy of this graph" in line
    for command in ("compact flims.duckdb", "snapshot flims.duckdb copy.duckdb"):
        assert "no such database" in films(command, code=1).stderr
    assert list(Path().glob("*.duckdb*")) == [Path("films.duckdb")]


@pytest.mark.slow
def test_the_live_stream_publishes_what_was_sent(tmp_path):
    bicore_db.Spool(tmp_path / "incoming").send(DENSE)
    result = run_once(shutil.copy(JOBS / "live-stream.toml", tmp_path))
    assert (result.exit_code, result.stdout) == (0, "")
    assert "INFO drain: 9 inserted" in result.stderr
    published = tmp_path / "published" / "graph.duckdb"
    assert len(edges_in(published)) == 9
    assert rows_in(published, "SELECT event, count(*) FROM events GROUP BY ALL") == [("entered", 6)]


@pytest.mark.slow
def test_the_nightly_sync_follows_another_database(tmp_path):
    with closing(sqlite3.connect(tmp_path / "shop.db")) as shop:
        shop.executescript("""CREATE TABLE orders (customer, product, quantity);
            INSERT INTO orders VALUES ('ann', 1, 2), ('ann', 1, 3), ('bo', 2, 1)""")
    assert run_once(shutil.copy(JOBS / "nightly-sync.toml", tmp_path)).exit_code == 0
    assert edges_in(tmp_path / "published" / "graph.duckdb") == {("ann", 1): 5, ("bo", 2): 1}


@pytest.mark.slow
def test_the_sliding_window_sums_only_what_lies_inside_it(tmp_path):
    jobs, database = (
        Path(shutil.copy(JOBS / "sliding-window.toml", tmp_path)),
        tmp_path / "graph.duckdb",
    )

    def run_after(statement):
        with bicore_db.connect(database) as graph:
            graph.sql(statement)
        assert run_once(jobs).exit_code == 0
        return edges_in(tmp_path / "published" / "graph.duckdb")

    create = re.search("CREATE TABLE.*", jobs.read_text())[0]
    rows = [(*edge, 1) for edge in DENSE] + [(0, 0, 100, 29), (2, 2, -1, 29)]
    insert = f"""INSERT INTO purchases SELECT u, v, w, now() AT TIME ZONE 'UTC' - to_days(age)
        FROM (VALUES {str(rows)[1:-1]}) t(u, v, w, age)"""
    ones = {edge[:2]: 1 for edge in DENSE}
    assert run_after(f"{create}; {insert}") == dict([*ones.items()][:-1]) | {(0, 0): 101}
    assert run_after("UPDATE purchases SET time = time - INTERVAL 2 DAY") == ones
    assert run_after("UPDATE purchases SET time = time - INTERVAL 28 DAY") == {}
    events = rows_in(database, "SELECT event, count(*) FROM events GROUP BY ALL")
    assert dict(events) == {"entered": 6, "left": 6}


@pytest.mark.slow
def test_the_fraud_watch_publishes_each_alert_once(cli, tmp_path):
    jobs, spool = (
        Path(shutil.copy(JOBS / "fraud-watch.toml", tmp_path)),
        bicore_db.Spool("incoming"),
    )
    query = re.search("(?s)SELECT e.id.*?;", jobs.read_text())[0].replace("#", "")
    honest = "".join(f"{n},{n},3,2024-01-01\n" for n in range(100, 700))
    Path("history.csv").write_text("user,item,rating,time\n" + honest)
    for line in re.findall("bicore-db ((?:load|materialize).*)", jobs.read_text()):
        cli(line)

    def alerts_after(changes, last_seen):
        spool.send(changes)
        assert run_once(jobs).exit_code == 0
        with duckdb.connect("published/graph.duckdb", read_only=True) as published:
            return published.execute(query, {"last_seen": last_seen}).fetchall()

    def attack(accounts):
        return [(u, v, 5, "2024-02-01") for u in accounts for v in range(100, 106)]

    noise = [("guest", 100, 1, "2024-02-01"), (0, 100, 1, "2024-01-15")]
    ((*event, reason, members),) = alerts_after(attack(range(8)) + noise, 0)
    assert (event, members) == ([1, "appeared", 1, 8], [*range(8)])
    assert "pushes weights up: 5 on average, against 3" in reason
    assert [row[:4] for row in alerts_after(attack([8, 9]), 1)] == [(2, "grew", 1, 10)]
    assert alerts_after([(900, 900, 3, "2024-02-02")], 2) == []
    first_run = "SELECT inserted, ignored, rejected FROM job_runs ORDER BY id LIMIT 1"
    assert rows_in("graph.duckdb", first_run) == [(48, 1, 1)]


@pytest.mark.slow
def test_the_service_units_command_runs_until_sigterm(tmp_path):
    unit = configparser.ConfigParser()
    unit.read(JOBS / "bicore-db.service")
    program, command, path = shlex.split(unit["Service"]["ExecStart"])
    assert (Path(program).name, command) == ("bicore-db", "run")
    with runner(shutil.copy(JOBS / Path(path).name, tmp_path)) as process:
        line_with("snapshot: published", process.stderr)
        bicore_db.Spool(tmp_path / "incoming").send(DENSE)
        line_with("drain: 9 inserted", process.stderr)
        process.terminate()
        assert process.wait(PATIENCE) == 0
    assert len(edges_in(tmp_path / "graph.duckdb")) == 9


@pytest.mark.slow
def test_once_runs_the_rest_after_a_failure_and_exits_1(tmp_path):
    result = run_once(shutil.copy(JOBS / "nightly-sync.toml", tmp_path))
    assert result.exit_code == 1
    assert "ERROR sync failed" in result.stderr and "Traceback" not in result.stderr
    runs = rows_in(tmp_path / "graph.duckdb", "SELECT job, outcome FROM job_runs ORDER BY id")
    assert runs == [("sync", "failed"), ("verify", "ok"), ("compact", "ok"), ("snapshot", "ok")]


@pytest.mark.slow
def test_a_query_finds_its_files_beside_the_job_file_and_once_gives_up_on_a_lock(tmp_path):
    (tmp_path / "edges.csv").write_text("upper,lower\n1,2\n")
    (path := tmp_path / "jobs.toml").write_text("""database = "a.duckdb"
        timeout = 0
        job = [{task = "sync", query = "FROM 'edges.csv'", cron = "@daily"}]""")
    assert run_once(path).exit_code == 0
    assert edges_in(tmp_path / "a.duckdb") == {(1, 2): 1}
    with holding(tmp_path / "a.duckdb"):
        result = run_once(path)
    assert result.exit_code == 1 and "is held by" in result.stderr


@pytest.mark.slow
def test_the_log_of_jobs_spells_out_control_characters(cli):
    Path("spool").mkdir()
    Path("spool/a\x1b[2J.csv").write_text("op,upper,lower\nput,1,2\n")
    job = '{task = "drain", spool = "spool", settle = 0, every = "1s"}'
    Path("jobs.toml").write_text(f'database = "g.duckdb"\njob = [{job}]')
    printed = cli("run jobs.toml --once").stderr
    assert r"a\x1b[2J.csv" in printed and "\x1b" not in printed


def test_a_bad_job_file_fails_before_anything_runs(tmp_path):
    text = (JOBS / "live-stream.toml").read_text().replace("30 3 * * sun", "30 3 * * sonntag")
    (tmp_path / "jobs.toml").write_text(text)
    result = CliRunner().invoke(main, ["run", str(tmp_path / "jobs.toml")])
    assert result.exit_code == 1
    assert "job 5" in result.stderr and "sonntag" in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["jobs.toml"]


def test_stats_shows_the_backlog_and_the_last_runs(films):
    Path("jobs.toml").write_text(
        'database = "films.duckdb"\n[[job]]\ntask = "verify"\nevery = "1h"'
    )
    films("run jobs.toml --once")
    with bicore_db.connect("films.duckdb") as opened:
        opened.sql("INSERT INTO inbox (upper, lower) VALUES (4, 10)")
    lines = [line.split() for line in films("stats films.duckdb").stdout.splitlines()]
    assert ["backlog_inbox_rows", "1"] in lines
    assert (lines[-1][0], lines[-1][3]) == ("verify", "ok")


def test_track_lists_refreshes_and_drops_pairs(films):
    def pairs(flags=""):
        return films(f"track films.duckdb --format csv {flags}").stdout.split()[1:]

    assert pairs() == []
    assert pairs("--alpha 2 --beta 2") == ["2,2,True"]
    assert len(sql("FROM bicore.significant_community('upper', 1, 2, 2)")) == 4
    films("apply films.duckdb --query 'SELECT 9 AS upper, 10 AS lower'")
    assert pairs() == ["2,2,False"]
    assert pairs("--refresh") == ["2,2,True"]
    assert pairs("--alpha 2 --beta 2 --untrack") == []
    films("track absent.duckdb --alpha 2 --beta 2", code=1)
    assert not Path("absent.duckdb").exists()


def test_verify_names_a_difference_and_repairs_it(films):
    assert "equals a fresh build" in films("verify films.duckdb").stdout
    sql("UPDATE bicore._upper SET alpha_offsets = [9, 9] WHERE id = 1")
    assert "upper 1: alpha_offsets[1] is 9" in films("verify films.duckdb", code=1).stdout
    assert not json.loads(films("verify films.duckdb --format json", code=1).stdout)["ok"]
    assert "rebuilt" in films("verify films.duckdb --repair").stderr
    assert json.loads(films("verify films.duckdb --format json").stdout)["ok"]
