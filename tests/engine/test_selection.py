"""`Graph.select`."""

import random
import signal
from datetime import UTC, date, datetime, timedelta, timezone

import duckdb
import numpy as np
import pytest

import bicore_db
from bicore_db import BicoreError, analysis
from tests import oracle
from tests.engine.test_borrowed import ODD_SETTINGS

DAYS = [(1, "a", 5.0, "2024-01-30"), (1, "b", -1.0, "2024-01-31"), (2, "b", 2.0, "2024-02-01")]


def rows_of(graph):
    return sorted(graph.sql("FROM bicore.edges").fetchall())


@pytest.fixture
def graph():
    with bicore_db.connect() as graph:
        graph.load(DAYS)
        yield graph


@pytest.mark.slow
def test_it_equals_loading_the_filtered_rows(edges, loaded):
    rng = random.Random(len(edges))
    rows = [(*edge, w, datetime(2024, 1, rng.randint(1, 9))) for edge, w in edges.items()]
    since, until, least = datetime(2024, 1, 3), datetime(2024, 1, 8), rng.choice([-1, 0, 1])
    kept = [row for row in rows if since <= row[3] < until and row[2] >= least]
    graph = loaded({})
    graph.load(rows)
    with graph.select(since, until, f"weight >= {least}") as selected:
        assert (rows_of(graph), rows_of(selected)) == (sorted(rows), sorted(kept))
        graph.load(kept, replace=True)
        assert oracle.stored_index(selected) == oracle.stored_index(graph)


@pytest.mark.parametrize(
    "since",
    [
        "2024-01-31",
        "31.01.2024",
        "Jan 31, 2024",
        "20240131",
        "1706659200",
        1706659200_000,
        date(2024, 1, 31),
        np.datetime64("2024-01-31"),
        "2024-01-31T09:00+09:00",
        datetime(2024, 1, 31, 9, tzinfo=timezone(timedelta(hours=9))),
    ],
    ids=str,
)
def test_times_are_written_as_in_files(graph, since):
    assert rows_of(graph.select(since=since, until="2024-02-01")) == rows_of(graph)[1:2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"since": "last week"}, "since must be one time, not 'last week'"),
        ({"until": "1/2/2024"}, "until must be one time"),
        ({"until": ""}, "must be one time"),
        ({"where": "true; DELETE FROM bicore._edges"}, "one SQL expression"),
        ({"where": "false) OR (true"}, "one SQL expression"),
        ({"where": "true UNION SELECT 1"}, "one SQL expression"),
        ({"where": "true, true"}, "one SQL expression"),
        ({"where": "(WITH d AS (DELETE FROM _edges RETURNING 1) SELECT true)"}, "not valid"),
        ({"where": "stars > 3"}, "stars"),
        ({"where": "lower::INTEGER > 3"}, "convert"),
        ({"where": ""}, "one SQL expression"),
        ({"where": 5}, "not text"),
    ],
)
@pytest.mark.slow
def test_bad_input_is_named_and_changes_nothing(graph, options, message):
    with pytest.raises(BicoreError, match=message):
        graph.select(**options)
    assert len(rows_of(graph)) == 3


def test_edges_that_were_loaded_without_a_time_lie_in_no_span(loaded):
    graph = loaded({(1, 1): 1, (1, 2): -1})
    with pytest.raises(ValueError, match="the graph has no times"):
        graph.select(since="2024-01-01")
    with pytest.raises(ValueError, match="the graph has no times"):
        graph.select(where="weight < 0").select(until="2999-01-01")
    graph.sync([(1, 1, 1), (1, 2, -1), (1, 3, 1)])
    graph.insert(2, 2, time="2020-01-01")
    graph.insert(3, 3)  # This happens now.
    for _ in range(2):
        assert set(oracle.stored_edges(graph.select(since="2024-01-01"))) == {(3, 3)}
        assert set(oracle.stored_edges(graph.select(until="2999-01-01"))) == {(2, 2), (3, 3)}
        graph.rebuild()


@pytest.mark.parametrize("zone", ["America/Los_Angeles", "Asia/Tokyo"])
def test_now_means_the_same_in_every_zone_and_the_zone_stays(zone):
    own = duckdb.connect().execute(f"SET TimeZone = '{zone}'")
    graph = bicore_db.connect(own)
    graph.load([(hours, 7, 1, datetime.now(UTC) - timedelta(hours=hours)) for hours in (1, 3)])
    assert oracle.stored_edges(graph.select(where="time > now() - INTERVAL 2 HOUR")) == {(1, 7): 1}
    assert own.sql("SELECT current_setting('TimeZone')").fetchall() == [(zone,)]


@pytest.mark.parametrize("threads", [1, 2])
def test_a_failure_that_is_not_the_conditions_keeps_its_kind(graph, threads):
    def press_ctrl_c(weight: float) -> bool:
        signal.raise_signal(signal.SIGINT)
        return True

    own = duckdb.connect(config={"threads": threads})
    own.create_function("press_ctrl_c", press_ctrl_c, side_effects=True)
    with bicore_db.connect(own) as borrowing, pytest.raises(KeyboardInterrupt):
        borrowing.load(DAYS)
        borrowing.select(where="press_ctrl_c(weight)")
    graph.sql("SET memory_limit = '20MB'; SET temp_directory = ''")
    with pytest.raises(MemoryError):
        graph.select(where="upper IN (SELECT DISTINCT i * 7 FROM range(20000000) t(i))")


def test_it_works_beside_an_open_result(graph):
    with graph.sql("FROM range(3000000)").to_arrow_reader(1000) as reader:
        reader.read_next_batch()
        assert graph.select(since="2024-01-31").stats()["edges"] == 2


def test_an_empty_selection_is_an_empty_graph(graph):
    empty = graph.select(since="2030-01-01")
    assert (empty.stats()["edges"], analysis.rings(empty), len(empty.core(1, 1))) == (0, [], 0)
    assert empty.select(since="2030-01-01").insert(1, 2).inserted == 1


def test_it_sees_the_users_tables_the_open_batch_and_text_that_looks_like_numbers():
    own = duckdb.connect().execute(ODD_SETTINGS)
    own.execute("CREATE TABLE vip AS SELECT '7' AS id")
    graph = bicore_db.connect(own)
    graph.load([("7", "a"), ("x", "a"), ("y", "a")])
    with graph.batch():
        graph.insert("7", "A")
        selected = graph.select(where="upper IN (FROM vip) -- the best")
    assert oracle.stored_edges(selected) == {("7", "a"): 1, ("7", "A"): 1}
