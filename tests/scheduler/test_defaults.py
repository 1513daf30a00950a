"""With no options, a stream or a job gives the right graph, and counts all that it leaves out."""

import random
from datetime import datetime

import pytest

import bicore_db
from bicore_db import BicoreError
from bicore_db.scheduler import drain, expire, refresh, sync
from bicore_db.scheduler.runner import run_file
from tests.oracle import stored_edges
from tests.scheduler.processes import edges_in, rows_in


@pytest.fixture(params=["spool", "files", "inbox"])
def send(request, graph, spool):
    """Return a function that leaves changes for the next drain, in one of the ways."""
    names = iter(range(10_000))

    def send(changes):
        if request.param == "spool":
            spool.send(changes)
        elif request.param == "files":
            lines = [",".join(str(cell or "") for cell in change) for change in changes]
            path = spool.path / f"{next(names)}.csv"
            path.write_text("\n".join(["op,upper,lower,weight,time", *lines]))
        else:
            for op, upper, lower, weight, time in changes:
                values = [op, str(upper), str(lower), weight, time]
                graph.sql("INSERT INTO inbox VALUES (?, ?, ?, ?, ?)", values)

    return send


def test_a_late_change_undoes_no_newer_one_and_is_counted(graph, spool, send):
    send([("insert", user, 7, 5, "2024-06-01") for user in (1, 2, 3)] + [("insert", 4, 7, 5, None)])
    drain(graph, spool.path, settle=0)
    ops = ["insert", "remove", "add", "insert"]
    send([(op, user, 7, 1, "2020-01-01") for user, op in enumerate(ops, 1)])
    assert drain(graph, spool.path, settle=0)["ignored"] == 2
    assert stored_edges(graph) == {(1, 7): 5, (2, 7): 5, (3, 7): 6, (4, 7): 1}
    assert graph.sql("SELECT sum(ignored) FROM job_runs").fetchall() == [(2,)]
    send([("insert", 1, 7, 1, "2020-01-01")])
    assert drain(graph, spool.path, settle=0, late="apply")["reweighted"] == 1


def test_any_order_and_rounds_of_timed_changes_give_one_graph(graph, spool, send):
    rng = random.Random(3)
    changes = [
        (rng.choice(["insert", "remove"]), rng.randint(1, 3), rng.randint(1, 3), day, when)
        for day in range(1, 29)
        for when in [f"2024-02-{day:02}"]
    ]
    latest = {(upper, lower): (op, weight) for op, upper, lower, weight, _ in changes}
    rng.shuffle(changes)
    for first in range(0, 28, 2):
        send(changes[first : first + 2])
        if rng.random() < 0.4:
            drain(graph, spool.path, settle=0)
    drain(graph, spool.path, settle=0)
    assert stored_edges(graph) == {edge: w for edge, (op, w) in latest.items() if op == "insert"}


def test_one_guest_is_set_aside_and_the_ids_stay_integers(graph, spool, send):
    graph.insert(1, 10)
    send([("insert", 2, 10, 1, None)])
    send(
        [("insert", "guest", 10, 1, None), ("insert", 3, 10, 1, None), ("add", 2**64, 10, 1, None)]
    )
    assert drain(graph, spool.path, settle=0)["rejected"] == 2
    assert set(stored_edges(graph)) == {(1, 10), (2, 10), (3, 10)}
    rejected = graph.sql("SELECT upper, time FROM inbox_rejected").fetchall()
    assert rejected == [("guest", None), (str(2**64), None)]


@pytest.mark.parametrize(("setting", "uppers"), [("", {1}), ("strict_ids = false", {"1", "guest"})])
def test_a_job_file_keeps_ids_strict_unless_told_otherwise(database, spool, setting, uppers):
    path = database.with_name("jobs.toml")
    job = 'job = [{task = "drain", spool = "incoming", every = "1s"}]'
    path.write_text(f'database = "{database.name}"\n{setting}\n{job}')
    for upper in (1, "guest"):
        spool.send([(upper, 10)])
        assert run_file(path, once=True)
    assert {upper for upper, _ in edges_in(database)} == uppers


@pytest.mark.parametrize(
    ("stored", "texts", "expected"),
    [
        ([], ["7.0", "8.00", "9"], {7, 8, 9}),
        ([], ["1.0", "1.1"], {"1.0", "1.1"}),
        ([7], ["7.0", "guest", "7.5"], {7}),
        (["1.1"], ["1.0"], {"1.0", "1.1"}),
    ],
)
def test_a_whole_float_in_the_inbox_is_an_integer_among_integers(graph, stored, texts, expected):
    graph.load([(upper, 1) for upper in stored])
    graph.sql("INSERT INTO inbox (upper, lower) SELECT unnest(?), 1", [texts])
    drain(graph)
    assert {upper for upper, _ in stored_edges(graph)} == expected


def test_a_sync_job_refuses_a_truncated_export(graph):
    rows = [(user, item) for user in range(300) for item in range(10)]
    graph.load(rows)
    with pytest.raises(BicoreError, match="allow_empty=True"):
        sync(graph, rows[:2])
    assert len(stored_edges(graph)) == 3000
    assert sync(graph, rows[:2], allow_empty=True)["removed"] == 2998


def test_expire_forgets_the_removals_that_are_older_than_its_window(graph):
    graph.apply([("remove", 1, 1, 1, "2024-01-10"), ("remove", 2, 2, 1, "2024-03-10")])
    late = [("insert", 1, 1, 1, "2024-01-01"), ("insert", 2, 2, 1, "2024-03-01")]
    expire(graph, min_weight=1)
    assert graph.apply(late).ignored == 2
    expire(graph, "30d", now=datetime(2024, 3, 15))
    assert graph.apply(late).ignored == 1
    assert set(stored_edges(graph)) == {(1, 1)}


def test_only_a_full_refresh_calls_a_result_current(database):
    with bicore_db.connect(database) as graph:
        graph.load([("ann", "jam"), ("bo", "jam"), ("bo", "tea"), ("cy", "tea")])
        graph.materialize("recommendations")
        graph.apply([("insert", "bo", "rye"), ("remove", "bo", "tea")])
    notes = [refresh(database, **options)["note"] for options in ({"full": False}, {}, {})]
    assert notes == ["refreshed recommendations in part", "refreshed recommendations", None]
    assert rows_in(database, "SELECT lower FROM recommendations WHERE upper = 'ann'") == [("rye",)]
