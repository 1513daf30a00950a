"""Each way of writing rows stores exactly what the arrays hold."""

import random
from datetime import datetime

import duckdb
import pytest

import bicore_db
from benchmarks import shapes
from bicore_db.engine import to_tables
from tests import oracle

IDS = ["it's", 'a"b', "a,b", "[x]", "NULL", "{schema}", "$1", "\\", "x\0y", "a\nb", "é😀", "A", "a"]
WEIGHTS = [0.1, -2.5, 5e-324, 1.7976931348623157e308, 1 / 3, 2.0**53 + 2]
TIMES = [datetime(1, 1, 1), datetime(1969, 12, 31, 23, 59, 59, 999_999), datetime(9999, 12, 31)]


def setting(graph, name):
    with graph.batch():  # so on the connection that writes
        return graph.sql("SELECT current_setting(?)", [name]).fetchall()[0][0]


def churn(graph, count):
    for n in range(count):
        graph.insert(n, n % 3)


@pytest.mark.parametrize(
    "upper_ids", [IDS, range(-(2**63), -(2**63) + 13)], ids=["text", "integer"]
)
def test_the_log_and_its_fold_keep_every_value(upper_ids):
    rows = [(u, 2**63 - 1 - n, WEIGHTS[n % 6], TIMES[n % 3]) for n, u in enumerate(upper_ids)]
    with bicore_db.connect() as graph:
        for row in rows:
            graph.insert(*row)
        for _ in range(2):
            assert sorted(graph.sql("FROM edges").fetchall()) == sorted(rows)
            assert graph.verify().ok
            with graph._engine.transaction() as transaction:
                transaction.fold()


def test_plans_outlast_changes_to_the_catalog(tmp_path):
    with bicore_db.connect(tmp_path / "g.duckdb", strict_ids=False) as graph:
        churn(graph, 6)
        graph.rebuild()
        with pytest.raises(KeyError), graph.batch():
            graph.insert("undone", 1)
            graph.sql("FROM edges")
            raise KeyError
        graph.insert(6, 0)
        graph.insert(7, "text")
        graph.insert(8, 2)
        graph._engine.database.release()
        graph.insert(9, 0)
        right = {(n, "text" if n == 7 else str(n % 3)): 1.0 for n in range(10)}
        assert oracle.stored_edges(graph) == right
        assert graph.verify().ok


def test_a_borrowed_connection_gets_no_plans():
    connection = duckdb.connect()
    churn(bicore_db.connect(connection), 6)
    assert not connection.sql("FROM duckdb_prepared_statements()").fetchall()


def test_a_side_whose_rows_mostly_changed_is_written_whole(loaded, edges, monkeypatch):
    monkeypatch.setattr(to_tables, "ROW_GROUP", 1)
    graph, rng = loaded(edges), random.Random(0)
    gone = rng.sample(sorted(edges), len(edges) * 3 // 4)
    with graph._engine.transaction() as transaction:
        graph.remove(*gone[0])
        graph.sql("FROM edges")
        graph.apply([("remove", *edge) for edge in gone])
        transaction.fold()
    assert transaction.replaced_a_table
    assert oracle.stored_edges(graph) == {e: w for e, w in edges.items() if e not in gone}
    assert graph.verify().ok


@pytest.mark.slow
def test_replaced_tables_give_their_room_back(tmp_path):
    path, sizes = tmp_path / "g.duckdb", []
    with bicore_db.connect(path) as graph:
        threshold = setting(graph, "checkpoint_threshold")
        graph.load(shapes.make("github"))
        for _ in range(6):
            graph.rebuild()
            sizes.append(sum(file.stat().st_size for file in tmp_path.iterdir()))
        assert max(sizes) < 9e6  # twice a fresh file
        assert setting(graph, "checkpoint_threshold") == threshold
        graph.sql("SET lock_configuration = true")
        graph.rebuild()
        churn(graph, 6)
        assert graph.verify().ok
