"""Text among integer IDs: the warning, and `strict_ids`."""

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


@pytest.mark.parametrize("before", [[], [(1, 1)]], ids=["empty", "loaded"])
@pytest.mark.parametrize("way", WAYS)
def test_it_is_a_warning_or_an_error_that_changes_nothing(way, before, caplog):
    with bicore_db.connect(strict_ids=True) as graph:
        graph.load(before)
        with pytest.raises(BicoreError, match="row 2: the upper ID 'guest' is not an integer"):
            WAYS[way](graph)
        assert list(stored_edges(graph)) == before
    with bicore_db.connect() as graph:
        graph.load(before)
        WAYS[way](graph)
        graph.insert("visitor", 1)
        graph.rebuild()
        assert ("guest", 1) in stored_edges(graph)
    assert caplog.text.count("turns all of that side's IDs into text") == 1


def test_text_that_changes_no_type_is_accepted():
    with bicore_db.connect(strict_ids=True) as graph:
        graph.load([(1, "tea"), (1, "jam"), (1, "7")])
        graph.apply([("insert", "2", "bun"), ("remove", "guest", "tea")])
        assert (2, "bun") in stored_edges(graph)


@pytest.mark.parametrize("before", [[], [(3, 1)]], ids=["empty", "loaded"])
@pytest.mark.parametrize("stream", ["inbox", "spool", "pipe"])
def test_a_stream_sets_the_row_aside_and_goes_on(stream, before, tmp_path):
    path = tmp_path / "g.duckdb"
    with bicore_db.connect(path, strict_ids=True) as graph:
        graph.load(before)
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
