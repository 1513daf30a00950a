"""Text among integer IDs, and `strict_ids`."""

import io

import pytest

import bicore_db
from bicore_db import BicoreError, scheduler
from bicore_db.scheduler.pipe import apply_stream
from tests.oracle import stored_edges

MIXED = [(3, 1, 1.0), ("guest", 1, 2.0), (4, 1, 1.0)]
WAYS = {
    "apply": lambda graph: graph.apply(MIXED),
    "sync": lambda graph: graph.sync(MIXED),
    "load": lambda graph: graph.load(MIXED, replace=True),
}


@pytest.mark.parametrize("way", WAYS)
def test_it_is_refused_and_the_remedy_works(way, tmp_path):
    with bicore_db.connect(tmp_path / "g.duckdb") as graph:
        graph.load([(1, 1)])
        with pytest.raises(BicoreError, match=r"row 2: the upper ID 'guest' .* strict_ids=False"):
            WAYS[way](graph)
        assert list(stored_edges(graph)) == [(1, 1)]
    with bicore_db.connect(tmp_path / "g.duckdb", strict_ids=False) as graph:
        WAYS[way](graph)
        graph.insert("visitor", 1)
        graph.rebuild()
        assert {("guest", 1), ("3", 1), ("visitor", 1)} <= set(stored_edges(graph))


@pytest.mark.parametrize("way", WAYS)
def test_a_new_graph_takes_what_it_is_given(way, caplog):
    with bicore_db.connect() as graph:
        WAYS[way](graph)
        assert set(stored_edges(graph)) == {("3", 1), ("guest", 1), ("4", 1)}
    assert "WARNING" not in caplog.text


def test_a_replacement_with_no_integer_at_all_is_a_new_graph():
    with bicore_db.connect() as graph:
        graph.load([(1, 1)])
        graph.load([("ann", 1), ("bo", 2)], replace=True)
        assert set(stored_edges(graph)) == {("ann", 1), ("bo", 2)}


def test_text_that_changes_no_type_is_accepted():
    with bicore_db.connect() as graph:
        graph.load([(1, "tea"), (1, "jam"), (1, "7")])
        graph.apply([("insert", "2", "bun"), ("remove", "guest", "tea")])
        assert (2, "bun") in stored_edges(graph)


@pytest.mark.parametrize("stream", ["inbox", "spool", "pipe"])
def test_a_stream_sets_the_row_aside_and_goes_on(stream, tmp_path):
    path = tmp_path / "g.duckdb"
    with bicore_db.connect(path) as graph:
        graph.load([(3, 1)])
        if stream == "pipe":
            (tmp_path / "lines").write_text("upper,lower,weight\n3,1,1\nguest,1,2\n4,1,1\n")
            with io.BufferedReader(io.FileIO(tmp_path / "lines")) as lines:
                assert list(apply_stream(path, lines, strict_ids=True))
        else:
            if stream == "spool":
                bicore_db.Spool(tmp_path / "in").send(MIXED)
            for upper, lower, weight in MIXED * (stream == "inbox"):
                values = [str(upper), lower, weight]
                graph.sql("INSERT INTO inbox (upper, lower, weight) VALUES (?, ?, ?)", values)
            assert scheduler.drain(graph, tmp_path / "in")["rejected"] == 1
        assert stored_edges(graph) == {(3, 1): 1, (4, 1): 1}
        ((*row, reason, _),) = graph.sql("FROM inbox_rejected").fetchall()
        assert row == ["insert", "guest", "1", 2, None] and "not an integer" in reason
