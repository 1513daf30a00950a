import json
import random
import sqlite3
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest

import bicore_db
from bicore_db import BicoreError
from bicore_db.scheduler import drain, expire, history, refresh, snapshot, sync, verify
from tests import oracle
from tests.oracle import stored_edges

SQUARE = [(u, v, 1.0) for u in (1, 2) for v in (1, 2)]


def test_sync_takes_a_query_a_url_or_a_file(graph, tmp_path):
    graph.sql("CREATE TABLE orders AS FROM (VALUES (1, 2, 3.0), (1, 2, 4.0)) t(who, what, n)")
    sync(graph, query="FROM orders", upper="who", lower="what", weight="n", duplicates="sum")
    assert stored_edges(graph) == {(1, 2): 7}
    with closing(sqlite3.connect(tmp_path / "other.db")) as other:
        other.executescript("CREATE TABLE t AS SELECT 5 AS upper, 6 AS lower, 2.5 AS weight")
    run = sync(graph, url=f"sqlite:///{tmp_path}/other.db", table="t")
    assert (run["inserted"], run["removed"], stored_edges(graph)) == (1, 1, {(5, 6): 2.5})
    (tmp_path / "edges.csv").write_text("upper,lower\n7,8\n")
    sync(graph, tmp_path / "edges.csv")
    with pytest.raises(BicoreError, match="allow_empty"):
        sync(graph, query="SELECT who, what FROM orders LIMIT 0")
    with pytest.raises(BicoreError, match="takes a source"):
        sync(graph, table="orders")
    assert stored_edges(graph) == {(7, 8): 1}


def test_expire_removes_only_what_lies_before_the_window(graph):
    now = datetime.now(UTC)
    ages = {"old": 31, "edge": 30, "new": 29}
    graph.load([(name, 1, 1.0, now - timedelta(days)) for name, days in ages.items()])
    graph.insert("undated", 1)
    assert expire(graph, "30d", now=now)["removed"] == 1
    assert {u for u, _ in stored_edges(graph)} == {"edge", "new", "undated"}
    assert expire(graph, timedelta(days=1))["removed"] == 2
    assert expire(graph, "1d")["id"] is None
    assert graph.verify().ok


def test_refresh_runs_only_when_a_tracked_pair_is_stale(graph):
    graph.load(SQUARE)
    graph.track(2, 2)
    assert refresh(graph)["id"] is None
    graph.apply([(3, 1, 1.0), (3, 2, 1.0)])
    assert refresh(graph)["note"] == "refreshed (2,2)"
    assert len(graph.sql("FROM bicore.significance(2, 2)").fetchall()) == 5


def test_verify_fails_on_a_wrong_index_unless_it_may_repair(graph):
    graph.load(SQUARE)
    graph.sql("UPDATE bicore._upper SET alpha_offsets = [9, 9]")
    with pytest.raises(BicoreError, match="the index is wrong"):
        verify(graph)
    assert verify(graph, repair=True)["note"].startswith("rebuilt")
    verify(graph)
    runs = graph.sql("SELECT outcome, error FROM job_runs ORDER BY id").fetchall()
    assert [outcome for outcome, _ in runs] == ["failed", "ok", "ok"]
    assert "alpha_offsets" in runs[0][1]


def test_a_mistyped_path_creates_no_database(database):
    with pytest.raises(FileNotFoundError):
        snapshot(database, database.with_name("backup.duckdb"))
    assert not list(database.parent.iterdir())


@pytest.mark.slow
def test_events_follow_the_watched_cores_through_every_task(graph, spool):
    rng, watch = random.Random(4), [(2, 2), (3, 1), (2, 4)]
    members = {pair: set() for pair in watch}
    last_id = 0
    kinds = set()

    def edges(count):
        return [
            (rng.randrange(8), rng.randrange(8), 1.0, datetime(2024, 1, rng.randint(1, 28)))
            for _ in range(count)
        ]

    for step in range(12):
        if step % 3 == 0:
            run = sync(graph, edges(20), watch=watch)
        elif step % 3 == 1:
            spool.send(edges(12))
            run = drain(graph, spool.path, watch=watch)
        else:
            run = expire(graph, "12d", now=datetime(2024, 1, 28), watch=watch)
        query = "FROM events WHERE id > ? ORDER BY id"
        for row in graph.sql(query, [last_id]).fetchall():
            last_id, _, run_id, version, alpha, beta, side, vertex, event = row
            assert (run_id, version) == (run["id"], graph.version)
            assert ((side, int(vertex)) in members[alpha, beta]) == (event == "left")
            members[alpha, beta] ^= {(side, int(vertex))}
            kinds.add((run["task"], event))
        for pair in watch:
            assert members[pair] == oracle.vertices(oracle.core(stored_edges(graph), *pair))
    assert kinds >= {("sync", "left"), ("drain", "entered"), ("expire", "left")}


def test_old_runs_and_events_are_trimmed_but_no_rare_failure(graph):
    graph.sql(f"""INSERT INTO bicore._job_runs (id, job, outcome)
        SELECT range, 'verify', if(range = 1, 'failed', 'ok')
        FROM range(1, {history.RUNS_KEPT + 50})""")
    graph.sql("INSERT INTO bicore._events (id, time) VALUES (41, '2001-01-01')")
    verify(graph)
    counts = graph.sql("SELECT outcome, count(*) FROM job_runs GROUP BY ALL").fetchall()
    assert dict(counts) == {"ok": history.RUNS_KEPT, "failed": 1}
    sync(graph, SQUARE, watch=[(2, 2)])
    assert graph.sql("SELECT id FROM events ORDER BY id").fetchall() == [(42,), (43,), (44,), (45,)]


def test_the_summary_shows_the_backlog_and_each_jobs_last_run(database, spool, caplog):
    caplog.set_level("INFO", "bicore_db")
    for count in (1, 2):
        spool.send([(count, n, 1.0) for n in range(count)])
        drain(database, spool.path)
    assert [r.getMessage()[:17] for r in caplog.records] == [f"drain: {n} inserted" for n in (1, 2)]
    verify(database)
    spool.send(SQUARE)
    with bicore_db.connect(database) as graph:
        graph.sql("INSERT INTO inbox (upper, lower) VALUES (1, 2), (3, 4)")
    with bicore_db.connect(database, read_only=True) as graph:
        summary = json.loads(json.dumps(history.summary(graph)))
    assert summary["backlog"] == {"inbox_rows": 2, "spool_files": 1}
    assert [(r["job"], r["inserted"]) for r in summary["last_runs"]] == [
        ("drain", 2),
        ("verify", 0),
    ]


def test_expire_removes_light_edges_with_or_without_a_window(graph):
    graph.load([(1, 1, 2.0, "2020-01-01"), (1, 2, 1.0, None), (2, 2, 3.0, None)])
    graph.apply([("add", 2, 2, -2.5)])
    assert expire(graph, min_weight=1)["removed"] == 1
    assert stored_edges(graph) == {(1, 1): 2, (1, 2): 1}
    assert expire(graph, "30d", min_weight=1.5)["removed"] == 2
    for options, message in (({}, "needs a limit"), ({"min_weight": "1"}, "finite number")):
        with pytest.raises(BicoreError, match=message):
            expire(graph, **options)
