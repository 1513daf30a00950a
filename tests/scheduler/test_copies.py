import gzip
import os
import shutil
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import duckdb
import numpy as np
import pytest

import bicore_db
from bicore_db import BicoreError
from bicore_db.scheduler import compact, drain, snapshot, sync
from bicore_db.storage import copies, graph_copy
from tests.oracle import ROOT, stored_edges
from tests.scheduler.processes import edges_in, holding, line_with, python, rows_in, started, until

pytestmark = pytest.mark.real_migrations

USERS_TABLES = """
    CREATE SEQUENCE numbers;
    CREATE TABLE people (id INT PRIMARY KEY DEFAULT nextval('numbers'), name TEXT,
        twice AS (2 * id));
    INSERT INTO people (name) VALUES ('ann'), ('bo');
    CREATE SCHEMA sales;
    CREATE TABLE orders (person INT REFERENCES people (id));
    INSERT INTO orders VALUES (2);
    CREATE VIEW sales.buyers AS SELECT name FROM people JOIN orders ON person = id;
    CREATE MACRO next(x) AS x + 1;
"""
BALLAST = "CREATE TABLE ballast AS SELECT hash(range) AS noise FROM range(1_000_000)"


def create_graph(database, *statements):
    with bicore_db.connect(database) as graph:
        graph.load([(1, 2, 3.0)])
        for statement in statements:
            graph.sql(statement)


def released(number, path):
    with gzip.open(ROOT / "tests" / "storage" / f"format-{number}.duckdb.gz") as packed:
        path.write_bytes(packed.read())
    return path


@pytest.mark.slow
def test_compact_shrinks_the_file_and_keeps_everything_in_it(database):
    create_graph(database, BALLAST, "CHECKPOINT", USERS_TABLES, "CHECKPOINT", "DROP TABLE ballast")
    with bicore_db.connect(database, name="second") as other:
        other.load([("a", "b", 1.0)])
    database.chmod(0o640)
    before = database.stat().st_size
    with bicore_db.connect(database) as graph:
        graph.track(1, 1)
        graph.sql("INSERT INTO inbox (upper, lower) SELECT 9 - range, 1 FROM range(5)")
        version = graph.version
        assert compact(graph)["version"] == version + 1
        graph.insert(4, 5)
        assert stored_edges(graph) == {(1, 2): 3, (4, 5): 1}
        assert graph.verify().ok
    assert database.stat().st_size < before - 4_000_000  # The ballast took 8 MB.
    assert database.stat().st_mode & 0o777 == 0o640
    assert os.listdir(database.parent) == [database.name]
    with duckdb.connect(database) as plain:
        plain.execute("INSERT INTO people (name) VALUES ('cy')")
        assert plain.sql("SELECT next(max(twice)) FROM people").fetchall() == [(7,)]
        assert plain.sql("FROM sales.buyers").fetchall() == [("bo",)]
        assert plain.sql("SELECT upper FROM second.edges").fetchall() == [("a",)]
        assert [u for (u,) in plain.sql("SELECT upper FROM bicore.inbox").fetchall()] == [*"98765"]
        with pytest.raises(duckdb.ConstraintException):
            plain.execute("INSERT INTO orders VALUES (99)")


@pytest.mark.parametrize("task", ["snapshot", "compact"])
@pytest.mark.slow
def test_a_table_that_refers_to_itself_is_copied_in_order(database, tmp_path, task):
    create_graph(
        database,
        """CREATE SCHEMA firm; CREATE SCHEMA firm.north;
        CREATE TABLE firm.north.plain AS SELECT 7 AS rowid;
        CREATE TABLE teams (id INT PRIMARY KEY);
        CREATE TABLE "Staff" (id INT PRIMARY KEY, team INT REFERENCES teams, rowid INT,
            boss INT REFERENCES staff (id), coach INT, twice AS (2 * id), UNIQUE (team, id),
            FOREIGN KEY (team, coach) REFERENCES staff (team, id));
        CREATE TABLE desks (owner INT REFERENCES staff (id));
        INSERT INTO teams VALUES (1);
        INSERT INTO staff (id, team) VALUES (9, 1), (5, 1), (7, NULL);
        INSERT INTO staff (id, team, boss, coach) VALUES (3, 1, 9, 5), (8, 1, 7, NULL);
        INSERT INTO staff (id, team, boss, coach) VALUES (1, 1, 9, 8);
        INSERT INTO staff (id, boss) VALUES (2, 1), (4, NULL);
        INSERT INTO desks VALUES (2)""",
    )
    tables = ["FROM staff", "FROM desks", "FROM firm.north.plain"]
    before = [rows_in(database, table) for table in tables]
    copy = tmp_path / "copy.duckdb" if task == "snapshot" else database
    snapshot(database, copy, graph_only=False) if task == "snapshot" else compact(database)
    assert [rows_in(copy, table) for table in tables] == before
    with duckdb.connect(copy) as plain, pytest.raises(duckdb.ConstraintException):
        plain.execute("INSERT INTO staff (id, boss) VALUES (6, 99)")


def test_compact_refuses_to_strand_another_connection_of_this_process(database):
    create_graph(database)
    with duckdb.connect(database) as mine, bicore_db.connect(database, timeout=0.1) as graph:
        with pytest.raises(BicoreError, match="another connection in this process"):
            compact(graph)
        mine.execute("CREATE TABLE later AS SELECT 1")
    assert rows_in(database, "FROM later") == [(1,)]
    with pytest.raises(BicoreError, match="by the file's path"):
        compact(bicore_db.connect())


@pytest.mark.slow
def test_a_writer_that_waited_during_compact_loses_nothing(database):
    create_graph(database, BALLAST)
    code = """if True:
        import sys, bicore_db
        connect = bicore_db.connect
        print("ready", flush=True)
        for _ in sys.stdin:
            with connect(sys.argv[1], timeout=600) as graph:
                graph.sql("INSERT INTO inbox (upper, lower) VALUES (1, 1)")
            print("written", flush=True)
    """
    with started(code, database, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        line_with("ready", writer.stdout)
        for _ in range(3):
            with bicore_db.connect(database, timeout=600) as graph:
                print(file=writer.stdin, flush=True)
                compact(graph)
            line_with("written", writer.stdout)
    assert rows_in(database, "SELECT count(*) FROM inbox") == [(3,)]


@pytest.mark.slow
def test_a_thread_that_waited_during_compact_loses_nothing(database):
    create_graph(database, BALLAST)
    with ThreadPoolExecutor() as pool:
        compacting = pool.submit(compact, database)
        until(lambda: list(database.parent.glob(".*.tmp")) or compacting.done())
        with bicore_db.connect(database, timeout=600) as graph:
            graph.insert(4, 5)
        assert compacting.result()["outcome"] == "ok"
    assert edges_in(database) == {(1, 2): 3, (4, 5): 1}


@pytest.mark.slow
def test_a_snapshot_is_read_beside_the_writer_and_replaced_under_its_reader(graph, tmp_path):
    copy = tmp_path / "it's published" / "copy.duckdb"
    graph.load([(1, 2, 3.0)])
    snapshot(graph, copy)
    with bicore_db.connect(copy, read_only=True) as old:
        graph.insert(4, 5)
        snapshot(graph, copy)
        assert stored_edges(old) == {(1, 2): 3}
    assert edges_in(copy) == {(1, 2): 3, (4, 5): 1}
    assert os.listdir(copy.parent) == [copy.name]


def test_a_snapshot_never_replaces_the_database(graph, database, tmp_path):
    (tmp_path / "link").symlink_to(database)
    with pytest.raises(BicoreError, match="the database itself"):
        snapshot(graph, tmp_path / "link")


@pytest.mark.parametrize("name", ["a.csv", "jobs.toml", "empty", "plain.duckdb", "other.duckdb"])
def test_a_snapshot_replaces_no_other_file(graph, tmp_path, name):
    (tmp_path / "a.csv").write_text("upper,lower\n1,2\n")
    (tmp_path / "jobs.toml").write_text('database = "shop.duckdb"')
    (tmp_path / "empty").touch()
    duckdb.connect(tmp_path / "plain.duckdb").close()
    create_graph(tmp_path / "other.duckdb")
    before = (tmp_path / name).read_bytes()
    with pytest.raises(BicoreError, match=f"{name}: it is no copy of this graph"):
        snapshot(graph, tmp_path / name)
    assert (tmp_path / name).read_bytes() == before


def test_a_snapshot_replaces_neither_the_log_nor_its_original(database, tmp_path):
    create_graph(database)
    snapshot(database, tmp_path / "copy.duckdb")
    with bicore_db.connect(database) as graph:
        graph.insert(4, 5)
        with pytest.raises(BicoreError, match="the database itself"):
            snapshot(graph, f"{database}.wal")
    with pytest.raises(BicoreError, match="name the database first"):
        snapshot(tmp_path / "copy.duckdb", database)
    assert edges_in(database) == {(1, 2): 3, (4, 5): 1}


@pytest.mark.parametrize("read_only", [False, True])
@pytest.mark.slow
def test_a_refused_snapshot_drops_no_lock_of_this_process(graph, tmp_path, read_only):
    create_graph(other := tmp_path / "other.duckdb")
    os.link(other, tmp_path / "link")
    with duckdb.connect(other, read_only=read_only):
        for path in (other, tmp_path / "link"):
            with pytest.raises(BicoreError, match="will not replace"):
                snapshot(graph, path)
        code = python("import duckdb, sys; duckdb.connect(sys.argv[1])", other)
        assert b"Could not set lock" in subprocess.run(code, capture_output=True).stderr


@pytest.mark.slow
def test_a_snapshot_is_replaced_under_other_processes_that_read_but_not_write(tmp_path):
    database = released(3, tmp_path / "a.duckdb")
    copy = shutil.copy(database, tmp_path / "copy.duckdb")
    with holding(copy), pytest.raises(BicoreError, match=r"read-only.*PID"):
        snapshot(database, copy)
    with holding(copy, read_only=True):
        assert snapshot(database, copy, graph_only=False)["outcome"] == "ok"


@pytest.fixture(params=["compact", "snapshot"])
def make_copy(request, database):
    """Return a function that runs the task, and returns the file that it wrote."""

    def run():
        if request.param == "compact":
            compact(database)
            return database
        snapshot(database, database.with_name("copy.duckdb"), graph_only=False)
        return database.with_name("copy.duckdb")

    return run


@pytest.mark.slow
def test_a_copy_keeps_triggers_and_fires_none(database, make_copy):
    create_graph(
        database,
        USERS_TABLES,
        """CREATE TRIGGER feed AFTER INSERT ON orders REFERENCING NEW TABLE AS fresh
            FOR EACH STATEMENT INSERT INTO bicore.inbox (upper, lower) SELECT person, 7 FROM fresh;
        CREATE TABLE sales.orders (n INT);
        CREATE TRIGGER named AFTER DELETE ON orders
            FOR EACH STATEMENT INSERT INTO shop.sales.orders VALUES (1);
        CREATE INDEX by_name ON people (name);
        COMMENT ON COLUMN people.name IS 'as signed';
        USE sales;
        CREATE TRIGGER feed AFTER INSERT ON orders FOR EACH STATEMENT DELETE FROM main.people""",
    )
    query = "SELECT schema_name, sql FROM duckdb_triggers() ORDER BY ALL"
    before, copy = rows_in(database, query), make_copy()
    assert rows_in(copy, query) == before and len(before) == 3
    with duckdb.connect(copy) as plain:
        plain.execute("INSERT INTO orders VALUES (1)")
        assert plain.sql("SELECT upper, lower FROM bicore.inbox").fetchall() == [("1", "7")]


@pytest.mark.parametrize(
    "entry",
    [
        "TRIGGER t AFTER INSERT ON bicore._edges FOR EACH STATEMENT DELETE FROM a",
        "TRIGGER t AFTER DELETE ON a FOR EACH STATEMENT INSERT INTO b SELECT 1 FROM bicore.edges",
        "INDEX i ON bicore._upper (id)",
    ],
)
@pytest.mark.slow
def test_compact_keeps_what_the_user_put_on_the_graphs_own_tables(database, entry):
    create_graph(database, "CREATE TABLE a (x INT); CREATE TABLE b (x INT)", f"CREATE {entry}")
    compact(database)
    query = "SELECT sql FROM duckdb_triggers() UNION SELECT sql FROM duckdb_indexes()"
    assert len(rows_in(database, query)) == 1


@pytest.mark.slow
def test_a_copy_keeps_the_storage_version_and_the_block_size(database, make_copy):
    duckdb.connect().execute(
        f"ATTACH '{database}' (STORAGE_VERSION 'v1.2.0', BLOCK_SIZE 16384)"
    ).close()
    create_graph(database)
    query = """SELECT tags['storage_version'], block_size FROM duckdb_databases()
        JOIN pragma_database_size() USING (database_name)"""
    assert rows_in(make_copy(), query) == [("v1.2.0+", 16384)]


@pytest.mark.slow
def test_what_cannot_be_copied_keeps_the_original(database, make_copy):
    create_graph(database, "CREATE TABLE a (x INT); CREATE TABLE b (x INT)")
    inode = (target := make_copy()).stat().st_ino
    with duckdb.connect(database) as connection:
        connection.create_function("mine", lambda: 1, [], "INTEGER")
        connection.execute(
            "CREATE TRIGGER t AFTER INSERT ON a FOR EACH STATEMENT INSERT INTO b SELECT mine()"
        )
    with pytest.raises(BicoreError, match=r"the trigger main\.t .*mine.*no file was replaced"):
        make_copy()
    assert target.stat().st_ino == inode and not list(database.parent.glob(".*"))


def test_a_copy_whose_catalog_differs_is_not_put_in_place(database, make_copy):
    """The trigger's text does not say which `a` it is on."""
    create_graph(
        database,
        """CREATE SCHEMA up; CREATE SCHEMA up.down;
        CREATE TABLE a (x INT); CREATE TABLE b (x INT); CREATE TABLE up.down.a (x INT);
        USE shop.up.down;
        CREATE TRIGGER t AFTER INSERT ON a FOR EACH STATEMENT DELETE FROM main.b""",
    )
    with pytest.raises(BicoreError, match=r"the trigger down\.t \(it differs"):
        make_copy()
    assert rows_in(database, "SELECT schema_name FROM duckdb_triggers()") == [("down",)]
    assert os.listdir(database.parent) == [database.name]


def test_an_encrypted_database_is_not_published_in_the_clear(database, tmp_path):
    with duckdb.connect(config={"force_mbedtls_unsafe": "true"}) as connection:
        connection.execute(f"ATTACH '{database}' (ENCRYPTION_KEY 'open sesame'); USE shop")
        with pytest.raises(BicoreError, match="is encrypted"):
            snapshot(bicore_db.connect(connection), tmp_path / "copy.duckdb")
    assert os.listdir(tmp_path) == [database.name]


AS_ON_WINDOWS = """if True:
    import os, subprocess, sys, psutil, bicore_db.scheduler
    _, database, moment, writer = sys.argv

    def hook(event, arguments):
        renaming = event == "os.rename" and str(arguments[1]) == database
        if renaming and database in [file.path for file in psutil.Process().open_files()]:
            raise PermissionError("the file is in use")
        if event == moment and not str(arguments[0]).endswith(".old"):
            subprocess.run([sys.executable, "-c", writer, database], check=True)

    sys.addaudithook(hook)
    bicore_db.scheduler.compact(database)
"""


@pytest.mark.parametrize("ending", ["c.close()", "os._exit(0)"])
@pytest.mark.parametrize("moment", ["never", "os.link", "os.rename"])
@pytest.mark.slow
def test_where_an_open_file_cannot_be_replaced_a_write_in_between_is_kept(database, moment, ending):
    create_graph(database)
    writer = f"""import duckdb, os, sys; c = duckdb.connect(sys.argv[1]); \
        c.execute("INSERT INTO bicore.inbox (upper, lower) VALUES (1, 1)"); {ending}"""
    inode, wrote = database.stat().st_ino, moment != "never"
    result = subprocess.run(python(AS_ON_WINDOWS, database, moment, writer), capture_output=True)
    assert (b"compact it again" in result.stderr, result.returncode) == (wrote, wrote), (
        result.stderr
    )
    assert (database.stat().st_ino == inode) == wrote
    assert rows_in(database, "SELECT count(*) FROM inbox") == [(wrote,)]
    assert not list(database.parent.glob(".*"))


@pytest.mark.parametrize("graph_only", [None, True])
def test_a_graph_in_memory_can_be_saved(tmp_path, graph_only):
    with bicore_db.connect(duckdb.connect().execute("ATTACH ':memory:' AS m; USE m")) as graph:
        graph.load((np.arange(3), np.arange(3)))
        snapshot(graph, tmp_path / "saved.duckdb", graph_only=graph_only)
    assert len(edges_in(tmp_path / "saved.duckdb")) == 3


@pytest.fixture(params=["compact", "snapshot"])
def copying(request, database):
    """Code that copies the database, and the file that it replaces."""
    create_graph(database, BALLAST)
    target = database if request.param == "compact" else database.with_name("copy.duckdb")
    snapshot(database, database.with_name("copy.duckdb"), graph_only=False)
    arguments = [str(path) for path in dict.fromkeys([database, target])]
    options = {"graph_only": False} if request.param == "snapshot" else {}
    return f"import bicore_db.scheduler as s; s.{request.param}(*{arguments}, **{options})", target


def assert_whole(database):
    assert edges_in(database) == {(1, 2): 3}
    assert rows_in(database, "SELECT count(noise) FROM ballast") == [(1_000_000,)]


@pytest.mark.slow
def test_a_full_disk_leaves_the_old_file_whole(database, copying):
    pytest.importorskip("resource")
    code, target = copying
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4 << 20, 4 << 20)); "
    before = target.stat().st_ino
    result = subprocess.run(python(limit + code), capture_output=True, text=True)
    assert "StorageError" in result.stderr and "File too large" in result.stderr
    assert target.stat().st_ino == before
    assert not list(database.parent.glob(".*"))
    assert_whole(target)
    assert_whole(database)


@pytest.mark.slow
def test_a_kill_leaves_the_old_file_whole(database, copying):
    code, target = copying
    with started(f"while True: {code}") as process:
        until(lambda: list(database.parent.glob(".*.tmp")) or process.poll())
        assert process.poll() is None
    assert_whole(target)
    exec(code)
    assert_whole(target)
    assert not list(database.parent.glob(".*"))


@pytest.mark.slow
def test_a_graph_only_snapshot_has_the_whole_graph_and_nothing_else(database):
    create_graph(database, USERS_TABLES, "CREATE TABLE bicore.secrets AS SELECT 1")
    copy = database.with_name("copy.duckdb")
    with bicore_db.connect(database, name="it's {x}") as graph:
        graph.load([("ann", 1), ("bo", 1), ("bo", 2)])
        graph.track(1, 1)
        graph.materialize("recommendations")
        views = sorted(set(graph.tables) - {"job_runs"})
        expected = [sorted(graph.sql(f"FROM {view}").fetchall()) for view in views]
        snapshot(graph, copy, graph_only=False)
        assert snapshot(graph, copy, graph_only=True)["note"]
    with bicore_db.connect(copy, name="it's {x}") as graph:
        assert [sorted(graph.sql(f"FROM {view}").fetchall()) for view in views] == expected
        assert len(graph.sql("FROM significant_community('upper', 'ann', 1, 1)")) == 3
        schemas = "SELECT DISTINCT schema_name FROM duckdb_tables() UNION SELECT schema_name FROM "
        assert graph.sql(schemas + "duckdb_views() WHERE NOT internal").fetchall() == [
            ("it's {x}",)
        ]
        graph.sql("INSERT INTO inbox (upper, lower) VALUES ('di', 1)")
        assert drain(graph)["inserted"] == 1 and graph.verify().ok
    with duckdb.connect(copy, read_only=True) as plain:
        listed = "SELECT data_type FROM duckdb_columns() WHERE [table_name, column_name] = ?"
        assert plain.execute(listed, [["i_delta", "vertex"]]).fetchall() == [("VARCHAR",)]
    snapshot(database, copy.with_name("other.duckdb"), graph_only=True)
    secrets = "FROM duckdb_tables() WHERE table_name IN ('secrets', 'people')"
    assert rows_in(copy.with_name("other.duckdb"), secrets) == []


@pytest.mark.slow
def test_a_graph_only_snapshot_is_written_only_after_a_change_to_what_it_copies(graph, tmp_path):
    def is_written():
        return snapshot(graph, tmp_path / "copy.duckdb", graph_only=True)["id"] is not None

    graph.load([(1, 1), (2, 1), (2, 2), (3, 3)])
    assert is_written()
    graph.sql("CREATE TABLE mine AS SELECT 1")
    graph.sql("INSERT INTO inbox (upper, lower) VALUES (5, 5)")
    graph.remove(8, 8)
    assert not is_written()
    for change in (
        lambda: graph.materialize("recommendations"),
        lambda: graph.insert(3, 2),
        graph.refresh,
        lambda: snapshot(graph, tmp_path / "copy.duckdb", graph_only=False),
        (tmp_path / "copy.duckdb").unlink,
    ):
        change()
        assert is_written()
    assert not is_written()


@pytest.mark.parametrize("graph_only", [False, True])
def test_a_snapshot_waits_for_a_transaction_that_lists_the_tables(
    graph, database, graph_only, monkeypatch
):
    graph.insert(1, 2)
    other, filling = duckdb.connect(database), copies._filling

    @contextmanager
    def filling_beside_a_listing(*arguments):
        with filling(*arguments):
            other.execute("BEGIN; SHOW ALL TABLES").fetchall()
            yield
            threading.Timer(0.2, other.rollback).start()

    monkeypatch.setattr(copies, "_filling", filling_beside_a_listing)
    snapshot(graph, copy := database.with_name("copy.duckdb"), graph_only=graph_only)
    assert edges_in(copy) == {(1, 2): 1}


@pytest.mark.parametrize(
    "statement",
    [
        "CREATE TABLE mine (a INT)",
        "CREATE VIEW mine AS SELECT 1",
        "CREATE MACRO mine() AS 1",
        "CREATE TYPE mine AS ENUM ('a')",
        "CREATE SEQUENCE mine",
        "CREATE SCHEMA mine",
        "CREATE TABLE bicore._mine (a INT)",
        "CREATE MACRO bicore.mine() AS 1",
        "CREATE OR REPLACE VIEW bicore.events AS SELECT 'mine' AS id",
        "ALTER TABLE bicore.inbox ADD COLUMN mine TEXT",
        "COMMENT ON VIEW bicore.edges IS 'mine'",
        "COMMENT ON COLUMN bicore.inbox.op IS 'mine'",
    ],
)
def test_a_snapshot_asks_before_it_copies_anything_of_the_users(graph, tmp_path, statement):
    graph.sql(statement)
    with pytest.raises(ValueError, match=r"graph_only=True.*graph_only=False"):
        snapshot(graph, tmp_path / "copy.duckdb", graph_only=None)
    assert not list(tmp_path.glob("*copy*"))


@pytest.mark.parametrize("number", [3, 4, 5])
@pytest.mark.slow
def test_a_released_database_holds_nothing_of_the_users_but_what_they_added(database, number):
    copy = released(number, database.with_name("copy.duckdb"))
    with bicore_db.connect(released(number, database), name="BICORE") as graph:
        graph.sql("DROP TABLE notes")
        with pytest.raises(ValueError, match=r"such as the table texts\."):
            snapshot(graph, copy, graph_only=None)
        graph.sql("DROP SCHEMA texts CASCADE")
        assert snapshot(graph, copy, graph_only=None)["note"]
        assert rows_in(copy, "FROM inbox") == graph.sql("FROM inbox").fetchall() != []
        assert snapshot(graph, released(number, copy), graph_only=True)["note"]
    assert edges_in(copy) == edges_in(database)
    assert snapshot(copy, database.with_name("third.duckdb"), graph_only=None)["note"]


@pytest.mark.slow
def test_no_secret_is_in_the_bytes_of_a_graph_only_copy(graph, tmp_path):
    places = ["table", "file", "name", "folder", "query", "rejected"]
    places += ["waiting", "comment", "column", "removed"]
    secret = {place: f"hunter2{place}" for place in places}
    graph.sql("SET force_compression = 'uncompressed'")  # This holds for the copies too.
    graph.load([(user, item) for user in ("ann", "bo", secret["removed"]) for item in (1, 2)])
    graph.insert("hunter2public", 1)
    graph.track(1, 1)
    for kind in ("recommendations", "similar_upper", "rings"):
        graph.materialize(kind)
    graph.sql(f"""CREATE TABLE staff AS SELECT '{secret["table"]}' AS password;
        COMMENT ON VIEW bicore.edges IS '{secret["comment"]}';
        ALTER TABLE bicore._tracked ADD COLUMN mine TEXT DEFAULT '{secret["column"]}';
        INSERT INTO inbox (op, upper, lower) VALUES ('login', 'ann', '{secret["rejected"]}')""")
    assert drain(graph)["rejected"] == 1
    spool = bicore_db.Spool(tmp_path / secret["folder"])
    spool.send([("remove", secret["removed"], item) for item in (1, 2)])
    (spool.path / f"{secret['name']}.csv").write_text(f"op,upper,lower\n{secret['file']},1,2\n")
    assert drain(graph, spool.path, watch=[(1, 1)], settle=0)["rejected"] == 1
    with suppress(BicoreError):
        sync(graph, query=f"FROM staff WHERE password = '{secret['query']}' AND AND")
    graph.sql("INSERT INTO inbox (upper, lower) VALUES (?, 1)", [secret["waiting"]])

    def found_in_copy(graph_only):
        snapshot(graph, copy := tmp_path / "copy.duckdb", graph_only=graph_only)
        assert b"hunter2public" in copy.read_bytes()  # Compression hides no text.
        return [place for place in places if secret[place].encode() in copy.read_bytes()]

    assert found_in_copy(graph_only=False) == places
    assert found_in_copy(graph_only=True) == []
    stale = "SELECT upper, lower FROM significant_community('upper', 'bo', 1, 1, stale := true)"
    assert sorted(rows_in(tmp_path / "copy.duckdb", stale)) == sorted(stored_edges(graph))


def test_each_table_of_the_format_is_copied_or_known_to_be_private(graph):
    """A new table stays empty in a graph-only copy, which is safe but may not be what it needs."""
    tables = {name for (name,) in graph.sql("SELECT table_name FROM duckdb_tables()").fetchall()}
    private = {"inbox", "inbox_rejected", "_consumed", "_spools", "_removals", "_claims"}
    assert tables - private == set(graph_copy._COPIED)


@pytest.mark.parametrize("graph_only", [False, True])
@pytest.mark.slow
def test_a_snapshots_macros_never_answer_from_the_original(database, graph_only):
    create_graph(database)
    snapshot(database, old := database.with_name("old.duckdb"), graph_only=graph_only)
    with bicore_db.connect(database) as graph:
        graph.insert(4, 5)
        graph.sql(f"ATTACH '{old}' (READ_ONLY)")
        for call in ("core(1, 1)", "community('upper', 1, 1, 1)"):
            with pytest.raises(duckdb.Error, match="USE that database"):
                graph.sql(f"FROM old.bicore.{call}").fetchall()
        assert len(graph.sql("FROM bicore.core(1, 1)")) == 2
        assert len(graph.sql("USE old; FROM bicore.core(1, 1)")) == 1


def test_a_moved_snapshot_does_not_replace_its_newer_original(database, tmp_path):
    create_graph(database)
    snapshot(database, tmp_path / "copy.duckdb")
    with bicore_db.connect(database) as graph:
        graph.insert(4, 5)
    with pytest.raises(BicoreError, match="later changes"):
        snapshot((tmp_path / "copy.duckdb").rename(tmp_path / "moved.duckdb"), database)
    assert len(edges_in(database)) == 2


@pytest.mark.slow
def test_a_copy_keeps_defaults_that_name_a_sequence_with_its_catalog(database, make_copy):
    create_graph(
        database,
        """CREATE SEQUENCE ids; CREATE MACRO next_id() AS nextval('shop.ids');
        CREATE TABLE orders (id INT PRIMARY KEY DEFAULT nextval('shop.main.ids'),
            other INT DEFAULT next_id(), note TEXT DEFAULT ':-(', paid BOOL DEFAULT true);
        COMMENT ON COLUMN orders.id IS 'counts up';
        CREATE TABLE lines (id INT REFERENCES orders (id));
        INSERT INTO orders DEFAULT VALUES""",
    )
    with duckdb.connect() as plain:
        plain.execute(f"ATTACH '{make_copy()}' AS shop; USE shop")
        plain.execute("INSERT INTO orders DEFAULT VALUES")
        assert plain.sql("FROM orders").fetchall() == [(1, 2, ":-(", True), (3, 4, ":-(", True)]


@pytest.mark.slow
def test_copies_are_right_under_the_users_settings(database):
    with duckdb.connect(database) as own, bicore_db.connect(own) as graph:
        graph.load([("ann", 1)])
        own.execute("""INSERT INTO bicore.inbox (weight) FROM range(1_000_000); CHECKPOINT;
            SET threads = 4; SET preserve_insertion_order = false;
            SET enable_view_dependencies = true; SET enable_macro_dependencies = true""")
        snapshot(graph, whole := database.with_name("whole.duckdb"))
        snapshot(graph, alone := database.with_name("alone.duckdb"), graph_only=True)
        assert own.sql("SELECT current_setting('preserve_insertion_order')").fetchall() == [
            (False,)
        ]
    assert rows_in(whole, "SELECT count(*) FROM inbox WHERE weight = rowid") == [(1_000_000,)]
    for copy in (whole, alone):
        with bicore_db.connect(copy) as graph:
            assert graph.load([(1, 1)], replace=True).edges == 1
