"""What other clients see of a graph in the catalog: its name, its types and its macros."""

import gzip
import shutil
from pathlib import Path

import duckdb
import pytest

import bicore_db
from bicore_db import scheduler

pytestmark = pytest.mark.real_migrations


def test_only_ascii_letters_have_no_case_in_a_graphs_name():
    own = duckdb.connect()
    bicore_db.connect(own, name="Équipe").load([(1, 2)])
    names = "ÉQUIPE", "équipe", "Equipe"
    assert [bicore_db.connect(own, name=name).stats()["edges"] for name in names] == [1, 0, 0]


def test_the_catalog_follows_the_type_of_the_ids(tmp_path):
    query = "SELECT data_type FROM duckdb_columns() WHERE [table_name, column_name] = ?"
    for change, right in [
        (lambda: graph.load([("ann", 1)]), "VARCHAR"),
        (lambda: graph.load([(1, 1)], replace=True), "BIGINT"),
        (lambda: graph.insert("ann", 1), "VARCHAR"),
    ]:
        with bicore_db.connect(tmp_path / "g.duckdb", strict_ids=False) as graph:
            change()
        with duckdb.connect(tmp_path / "g.duckdb", read_only=True) as plain:
            for column in (["edges", "upper"], ["vertices", "vertex"], ["i_delta", "neighbor"]):
                assert plain.execute(query, [column]).fetchall() == [(right,)]


@pytest.mark.parametrize("setting", ["enable_view_dependencies", "enable_macro_dependencies"])
def test_a_graph_that_was_created_under_tracked_dependencies_can_be_loaded(setting):
    own = duckdb.connect().execute(f"SET {setting} = true")
    assert bicore_db.connect(own).load([(1, 2)]).edges == 1
    assert own.execute("SELECT current_setting(?)", [setting]).fetchall() == [(True,)]


def test_the_macros_of_an_attached_copy_never_answer_from_the_original(tmp_path):
    released = gzip.decompress((Path(__file__).parent / "format-5.duckdb.gz").read_bytes())
    for name in ("g", "old"):
        (tmp_path / f"{name}.duckdb").write_bytes(released)
    scheduler.snapshot(path := tmp_path / "g.duckdb", tmp_path / "new.duckdb", graph_only=False)
    shutil.copy(path, tmp_path / "cp.duckdb")
    for name, cause in [("old", "USE that"), ("new", "USE that"), ("cp", "copy of its file")]:
        with duckdb.connect(path, read_only=True) as plain:
            plain.execute(f"ATTACH '{tmp_path / name}.duckdb' AS other (READ_ONLY)")
            with pytest.raises(duckdb.Error, match=cause):
                plain.sql("FROM other.bicore.core(1, 1)").fetchall()
