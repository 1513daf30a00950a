"""Opening files: locks, formats and names."""

import gzip
import subprocess
import sys
from pathlib import Path

import duckdb
import pytest

import bicore_db
from bicore_db import BicoreError, analysis, scheduler
from bicore_db.storage import schema
from bicore_db.util.file_lock import log_of
from tests import oracle

pytestmark = pytest.mark.real_migrations

HOLD = "import duckdb, sys; held = duckdb.connect(sys.argv[1]); print(flush=True); input()"


def test_reading_a_missing_path_creates_nothing(tmp_path):
    with pytest.raises(FileNotFoundError, match="no such database"):
        bicore_db.connect(tmp_path / "g.duckdb", read_only=True)
    with pytest.raises(FileNotFoundError, match="no such folder"):
        bicore_db.connect(tmp_path / "none" / "g.duckdb")
    with pytest.raises(ValueError, match="no URL"):
        bicore_db.connect(f"duckdb:///{tmp_path}/g.duckdb")
    with pytest.raises(ValueError, match="path is empty"):
        bicore_db.connect("")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["edges.csv", "edges.duckdb", "edges.txt", "edges"])
def test_a_file_that_is_no_database_is_refused_and_untouched(name, tmp_path):
    (tmp_path / name).write_text("1,2\n")
    with pytest.raises(BicoreError, match="no DuckDB database"):
        bicore_db.connect(tmp_path / name)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["1,2\n"]


@pytest.mark.parametrize("library", ["duckdb", "bicore_db"])
def test_a_busy_file_names_its_holder_and_is_waited_for(tmp_path, library):
    command = [sys.executable, "-c", HOLD.replace("duckdb", library), tmp_path / "g.duckdb"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(TimeoutError, match=f"PID {holder.pid}"):
            bicore_db.connect(tmp_path / "g.duckdb", timeout=0.1)
        holder.stdin.write(b"\n")
        holder.stdin.flush()
        with bicore_db.connect(tmp_path / "g.duckdb") as graph:
            assert graph.insert(1, 2).inserted == 1


def test_read_only_and_closed_graphs_refuse(tmp_path):
    with bicore_db.connect(tmp_path / "g.duckdb") as writer:
        writer.insert(1, 2)
        with bicore_db.connect(tmp_path / "g.duckdb", read_only=True) as reader:
            assert reader.core(1, 1)
            with pytest.raises(BicoreError, match="read-only"):
                reader.insert(2, 2)
    with pytest.raises(BicoreError, match="closed"):
        reader.core(1, 1)
    with pytest.raises(BicoreError, match="its graphs are 'bicore'"):
        bicore_db.connect(tmp_path / "g.duckdb", name="other", read_only=True)


def test_relations_of_a_read_only_graph_change_nothing_beside_a_writer(tmp_path):
    path = tmp_path / "g.duckdb"
    with bicore_db.connect(path) as writer, bicore_db.connect(path, read_only=True) as reader:
        writer.sql("CREATE SEQUENCE ids; CREATE TABLE notes AS SELECT 1 AS id")
        for write in (
            lambda: reader.sql("SELECT nextval('ids')").fetchall(),
            lambda: reader.sql("SELECT nextval('ids'), ?", [1]).fetchall(),
            lambda: reader.sql("FROM notes").filter("id > 0").insert_into("notes"),
            lambda: reader.sql("FROM notes").to_table("more"),
            lambda: reader.significance(1, 1).to_table("more"),
        ):
            with pytest.raises(duckdb.Error, match="read-only"):
                write()
        assert len(reader.sql("FROM notes").union(reader.sql("FROM notes"))) == 2
        writer.sql("UPDATE notes SET id = 2; CHECKPOINT")  # No transaction was left to block it.
        assert writer.sql("SELECT nextval('ids'), count(*) FROM notes").fetchall() == [(1, 1)]


def test_a_question_mark_is_refused_in_a_folder_and_works_in_a_files_name(tmp_path):
    (tmp_path / "why?").mkdir()
    with pytest.raises(BicoreError, match="question mark"):
        bicore_db.connect(tmp_path / "why?" / "g.duckdb")
    with bicore_db.connect(path := tmp_path / "why?.duckdb") as graph:
        graph.insert(1, 2)
        assert log_of(path).exists()
        with pytest.raises(BicoreError, match="question mark"):
            scheduler.snapshot(graph, tmp_path / "why?" / "g.duckdb")
        scheduler.compact(graph)
        assert oracle.stored_edges(graph) == {(1, 2): 1}
    assert set(tmp_path.rglob("*")) == {tmp_path / "why?", path}


def test_a_load_keeps_a_checkpoint_threshold_of_zero(tmp_path):
    with bicore_db.connect(tmp_path / "g.duckdb") as graph:
        graph.sql("SET checkpoint_threshold = '0B'")
        assert graph.load([(1, 2)]).edges == 1
        assert graph.sql("SELECT current_setting('checkpoint_threshold')").fetchall() == [
            ("0 bytes",)
        ]


def test_our_connections_work_in_utc_and_leave_the_users_alone(tmp_path):
    zone = "SELECT current_setting('TimeZone')"
    with duckdb.connect(path := tmp_path / "g.duckdb") as own:
        own.execute("SET GLOBAL TimeZone = 'Asia/Tokyo'; RESET SESSION TimeZone")
        with bicore_db.connect(path) as graph:
            assert graph.sql(zone).fetchall() == [("UTC",)]
            with graph.batch():
                assert graph.sql(zone).fetchall() == [("UTC",)]
            with graph.engine.connect() as link:
                assert link.exec_driver_sql(zone).all() == [("UTC",)]
        assert bicore_db.connect(own).sql(zone).fetchall() == own.sql(zone).fetchall() != [("UTC",)]


@pytest.mark.parametrize("name", ["bicore", 'a "b".c', "SELECT", "it's", "{schema}", "x--y\nz"])
@pytest.mark.parametrize("file", ["bicore.duckdb", "my 'odd\" {file}.v2.db"])
@pytest.mark.slow
def test_any_name_of_graph_and_file_works(name, file, tmp_path):
    with bicore_db.connect(tmp_path / file, name=name) as graph:
        graph.load([(1, 1), (1, 2)])
    with bicore_db.connect(tmp_path / file, name=name, strict_ids=False) as graph:
        graph.insert("a", 1)
        graph.track(1, 1)
        assert len(graph.sql("FROM significant_community('upper', 'a', 1, 1)")) == 3
        assert graph.verify().ok


def test_a_schema_that_is_not_ours_or_is_newer_is_refused():
    connection = duckdb.connect()
    connection.execute("CREATE SCHEMA Bicore; CREATE TABLE Bicore.edges (mine INTEGER)")
    with pytest.raises(BicoreError, match="holds no bicore_db graph"):
        bicore_db.connect(connection)
    bicore_db.connect(connection, name="new").close()
    connection.execute("INSERT INTO new._bicore_migrations (format) VALUES (99)")
    with pytest.raises(BicoreError, match="format 99"):
        bicore_db.connect(connection, name="new")


def test_a_migration_commits_with_its_ledger_row_or_not_at_all(tmp_path, monkeypatch):
    extra = tmp_path / "9999_extra.sql"
    extra.write_text("CREATE TABLE {schema}.extra (a INTEGER); SELECT error('stopped');")
    with bicore_db.connect(tmp_path / "g.duckdb") as graph:
        graph.insert(1, 2)
    monkeypatch.setattr(schema, "MIGRATIONS", [*schema.MIGRATIONS, extra])
    with pytest.raises(BicoreError, match="stopped"):
        bicore_db.connect(tmp_path / "g.duckdb")
    extra.write_text("CREATE TABLE {schema}.extra (a INTEGER);")
    with bicore_db.connect(tmp_path / "g.duckdb") as graph:
        ledger = graph.sql("SELECT name FROM _bicore_migrations ORDER BY format ASC").fetchall()
        assert ledger == [(path.stem,) for path in schema.MIGRATIONS]
        assert graph.core(1, 1)


@pytest.mark.parametrize("released", sorted(Path(__file__).parent.glob("format-*.duckdb.gz")))
@pytest.mark.slow
def test_a_released_database_opens_whole(released, tmp_path):
    """Each file is never rewritten. It holds `random_graph(1)` twice: by number, and by text."""
    path = tmp_path / "g.duckdb"
    path.write_bytes(gzip.decompress(released.read_bytes()))
    edges, before = oracle.random_graph(1), path.read_bytes()
    with duckdb.connect(path, read_only=True) as own:
        for graph in (bicore_db.connect(own), bicore_db.connect(path, read_only=True)):
            assert oracle.as_dict(graph.core(1, 1)) == edges
            assert graph.sql("FROM bicore.community('upper', ?, 1, 1)", [min(edges)[0]]).fetchall()
            graph.close()
    assert path.read_bytes() == before
    with bicore_db.connect(path, name="texts") as graph:
        assert oracle.as_dict(graph.core(1, 1)) == {(f"u{u}", v): w for (u, v), w in edges.items()}
    with bicore_db.connect(path) as graph:
        assert oracle.stored_edges(graph) == edges
        assert oracle.stored_index(graph) == oracle.index(edges)
        assert sorted(graph.sql("FROM bicore.significance(2, 2)").fetchall()) == sorted(
            graph.significance(2, 2).fetchall()
        )
        for table in ("inbox", "job_runs", "events", "notes"):
            assert len(graph.sql(f"FROM {table}")) > 0
        if released.name >= "format-5":
            similar = sorted(graph.sql("SELECT * EXCLUDE version FROM similar_lower").fetchall())
            assert similar == sorted(analysis.similar_all(graph).fetchall()) != []
        assert scheduler.drain(graph)["inserted"] == 1
        assert graph.refresh() == (5 if released.name >= "format-5" else 1)
        assert graph.verify().ok
        assert oracle.stored_edges(graph) == edges | {(77, 77): 2.5}
        if released.name >= "format-9":
            assert not graph.insert(88, 88, time="2023-12-31").inserted  # It was removed later.
    if released.name >= "format-9":
        with bicore_db.connect(path, name="cases") as graph:
            graph.insert(500, 0)
            graph.refresh()
            assert graph.sql("SELECT ring FROM dismissed_rings").fetchall() == [(1,)]
            assert analysis.rings(graph)[0].dismissed
