"""The example service, with a real server on loopback."""

import pytest

import bicore_db
from benchmarks.service import client_of, request, serving
from bicore_db import analysis, scheduler
from tests.oracle import stored_edges
from tests.scheduler.processes import until

EDGES = [(1, 10), (2, 10), (2, 11), (3, 11), (3, 12)]


@pytest.mark.slow
def test_it_serves_what_it_was_sent_and_loses_no_event(tmp_path):
    with serving(tmp_path) as port, client_of(port) as client:
        assert request(client, "/recommendations/1")[0] == 404
        events = [{"user": user, "item": item} for user, item in EDGES]
        assert request(client, "/events", events)[0] == 202
        until(lambda: request(client, "/similar/10")[0] == 200)
        assert request(client, "/similar/10") == (200, [{"item": 11, "score": 0.5}])
        _, offers = request(client, "/recommendations/1?top=1")
        for bad in ({"user": "guest", "item": 1}, {"user": 1, "item": 1, "weight": "inf"}):
            assert request(client, "/events", [bad])[0] == 422
        assert request(client, "/events", [{"user": 9, "item": 9}] * 3)[0] == 202
    with bicore_db.connect(tmp_path / "graph.duckdb") as graph:
        scheduler.drain(graph, tmp_path / "incoming")
        assert stored_edges(graph) == dict.fromkeys(EDGES, 1) | {(9, 9): 3}
        assert [tuple(each.values()) for each in offers] == analysis.recommend(graph, upper=1).items


@pytest.mark.slow
def test_it_refuses_events_that_it_would_misread_under_any_time_zone(tmp_path, monkeypatch):
    monkeypatch.setenv("TZ", "UTC0")
    with serving(tmp_path) as port, client_of(port) as client:
        for wrong in ({"user": 2**64}, {"item": -(2**63) - 1}, {"quantity": 3}, {"time": "soon"}):
            assert request(client, "/events", [{"user": 1, "item": 1} | wrong])[0] == 422
        event = {"user": 1, "item": 1, "time": "2024-03-05T10:00:00+02:00"}
        assert request(client, "/events", [event])[0] == 202
    with bicore_db.connect(tmp_path / "graph.duckdb") as graph:
        scheduler.drain(graph, tmp_path / "incoming")
        stored = graph.sql("SELECT upper, lower, time::VARCHAR FROM edges").fetchall()
        assert stored == [(1, 1, "2024-03-05 08:00:00")]
