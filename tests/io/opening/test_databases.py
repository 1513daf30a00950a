"""SQLAlchemy results and URLs."""

import os
import traceback
import uuid

import pytest
import sqlalchemy as sa
from click.testing import CliRunner

import bicore_db
from bicore_db.cli import main
from bicore_db.errors import ArgumentError, BicoreError, InputError, MissingFileError
from bicore_db.io import query_url, read
from bicore_db.io.opening.tuples import CHUNK_ROWS
from tests.io.reading import edges

POSTGRES = os.environ.get("BICORE_TEST_POSTGRES", "")
needs_postgres = pytest.mark.skipif(not POSTGRES, reason="BICORE_TEST_POSTGRES is not set")
EDGES = [("007", 2**60, 4.5), ("50%", 1, 3.0)]


@pytest.fixture(params=["sqlite", pytest.param("postgresql", marks=needs_postgres)])
def database(request, tmp_path):
    """Provide a URL, its engine, and a table of EDGES with an awkward name."""
    url = f"sqlite:///{tmp_path}/shop.db" if request.param == "sqlite" else POSTGRES
    engine = sa.create_engine(url, poolclass=sa.NullPool)
    columns = map(sa.Column, ["user", "item", "rating"], [sa.Text, sa.BigInteger, sa.Numeric(3, 1)])
    table = sa.Table(f"Order {uuid.uuid4().hex}", sa.MetaData(), *columns)
    with engine.begin() as connection:
        table.create(connection)
        connection.execute(table.insert().values(EDGES))
    yield url, engine, table
    table.drop(engine)


def test_result_table_and_query_give_the_same_edges(database):
    url, engine, table = database
    with engine.connect() as connection:
        assert edges(connection.execute(sa.select(table))) == EDGES
        assert edges(connection.execute(sa.select(table).where(sa.false()))) == []
    with query_url(url, table=table.name) as source:
        assert edges(source) == EDGES
    with query_url(url, query=f"""SELECT * FROM "{table.name}" WHERE "user" LIKE '5%'""") as source:
        assert edges(source) == EDGES[1:]


@pytest.mark.slow
def test_load_and_sync_follow_the_table_from_python_and_the_command(database, tmp_path):
    url, engine, table = database
    path = tmp_path / "g.duckdb"

    def stored():
        with bicore_db.connect(path) as graph:
            return sorted(graph.sql("SELECT upper, lower, weight FROM edges").fetchall())

    def command(name):
        words = [name, str(path), url, "--table", table.name]
        assert CliRunner().invoke(main, words).exit_code == 0

    command("load")
    assert stored() == EDGES
    with engine.begin() as connection, bicore_db.connect(path) as graph:
        connection.execute(table.delete().where(table.c.item == 1))
        connection.execute(table.insert().values([("new", 7, 1.5)]))
        update = graph.sync(connection.execute(sa.select(table)))
        assert (update.inserted, update.removed, update.reweighted) == (1, 1, 0)
        connection.execute(table.update().values(rating=2))
    command("sync")
    assert stored() == [("007", 2**60, 2.0), ("new", 7, 2.0)]


def test_bad_row_in_a_later_chunk_is_named(database):
    last = CHUNK_ROWS + 5
    query = (
        f"WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {last}) "
        f"SELECT i AS u, nullif(i, {last}) AS v FROM n"
    )
    message = f"row {last}: the lower ID is missing"
    with pytest.raises(InputError, match=message), query_url(database[0], query=query) as source:
        read(source)


def test_failing_query_gives_the_cause(database):
    with pytest.raises(InputError, match="absent"), query_url(database[0], table="absent"):
        pass


def test_missing_database_file_is_not_created(tmp_path):
    with pytest.raises(MissingFileError), query_url(f"sqlite:///{tmp_path}/no.db", table="t"):
        pass
    assert not list(tmp_path.iterdir())


def test_exactly_one_of_query_and_table():
    with pytest.raises(ArgumentError, match="exactly one"), query_url("sqlite://"):
        pass


def failure(url, query="SELECT 1"):
    with pytest.raises(BicoreError) as caught, query_url(url, query=query):
        pass
    assert caught.value.__context__ is None
    return "".join(traceback.format_exception_only(caught.value))


@pytest.mark.parametrize(
    "url", ["sqlite://ann:hunter2@/", "nosuch://ann:hunter2@/x", "ann:hunter2", "x://a:b@hunter2@/"]
)
def test_password_stays_out_of_errors(url):
    assert "hunter2" not in failure(url)


@needs_postgres
def test_password_stays_out_of_the_servers_errors():
    url = sa.make_url(POSTGRES)
    url = url.set(password=url.password or "hunter2")
    message = failure(url.render_as_string(hide_password=False), f"SELECT '{url.password}'::int")
    assert "***" in message
    assert url.password not in message
