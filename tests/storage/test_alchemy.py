import datetime
import decimal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import duckdb
import pandas as pd
import pytest
import sqlalchemy as sa
from sqlalchemy import orm

import bicore_db
from bicore_db.errors import ArgumentError, StorageError

pytestmark = pytest.mark.filterwarnings("error")

EDGES = [(1, 10, 5.0), (1, 11, 4.0), (2, 10, 4.5), (2, 11, 5.0), (3, 10, 1.0), (3, 12, 2.0)]
FILMS = """CREATE TABLE films (id INTEGER PRIMARY KEY, title VARCHAR UNIQUE, CHECK (id > 0));
    INSERT INTO films VALUES (10, 'Heat'), (11, 'Up'), (12, 'Jaws');
    CREATE TABLE prizes (film INTEGER REFERENCES films (id))"""
ODD = 'My "odd". select'
WAYS = ["memory", "file", "bicore.duckdb", "odd", "connection", "engine", "engine in memory"]


@pytest.fixture(params=WAYS)
def opened(request, tmp_path):
    """A graph beside the user's tables, and its schema as SQL spells it."""
    way, path = request.param, tmp_path / "films.duckdb"
    with ExitStack() as stack:
        if way == "connection":
            target = stack.enter_context(duckdb.connect(path))
        elif way.startswith("engine"):
            target = sa.create_engine(f"duckdb:///{path if way == 'engine' else ':memory:'}")
            stack.callback(target.dispose)
        else:
            files = {"file": path, "odd": tmp_path / "a \"b' c.duckdb"}
            target = ":memory:" if way == "memory" else files.get(way, tmp_path / way)
        name = ODD if way == "odd" else "bicore"
        graph = stack.enter_context(bicore_db.connect(target, name=name, strict_ids=False))
        graph.load(EDGES)
        graph.sql(FILMS)
        yield graph, name


@pytest.mark.slow
def test_a_select_joins_views_and_macros_to_the_users_tables(opened):
    graph, _ = opened
    films = sa.Table("films", sa.MetaData(), autoload_with=graph.engine)
    liked = (
        sa.select(films.c.title)
        .join(graph.tables.edges, graph.tables["edges"].c.lower == films.c.id)
        .where(graph.tables.edges.c.upper == 3)
    )
    macro = getattr(sa.func, sa.quoted_name(graph.tables.edges.schema, False)).community
    found = macro("upper", 1, 2, 2).table_valued("upper", "lower", "weight")
    near = sa.select(films.c.title).distinct().join(found, found.c.lower == films.c.id)
    with graph.engine.connect() as connection:
        assert sorted(connection.scalars(liked)) == ["Heat", "Jaws"]
        assert sorted(connection.scalars(near)) == ["Heat", "Up"]


@pytest.mark.slow
def test_an_orm_session_reads_the_views_and_writes_its_own_tables(opened):
    graph, _ = opened

    class Base(orm.DeclarativeBase):
        pass

    class Edge(Base):
        __table__ = graph.tables.edges

    class Note(Base):
        __tablename__ = "vertices"  # the name of one of ours
        id: orm.Mapped[int] = orm.mapped_column(primary_key=True)
        text: orm.Mapped[str]

    Base.metadata.create_all(graph.engine)
    with orm.Session(graph.engine) as session:
        session.add_all([Note(id=1, text="fan"), Note(id=2, text="critic")])
        session.commit()
        session.get(Note, 1).text = "regular"
        session.commit()
        session.add(Note(id=3, text="never kept"))
        session.flush()
        session.rollback()
        joined = sa.select(Note.text, Edge.weight).join(Edge, Edge.upper == Note.id)
        found = session.execute(joined.where(Edge.lower == 10).order_by(Note.id.asc())).all()
        assert found == [("regular", 5.0), ("critic", 4.5)]
        assert session.get(Edge, (3, 12)).weight == 2.0


@pytest.mark.slow
def test_inspect_tells_of_schemas_tables_columns_and_constraints(opened):
    graph, name = opened
    inspector = sa.inspect(graph.engine)
    assert inspector.get_table_names() == ["films", "prizes"]
    assert {"edges", "vertices", "i_delta"} <= set(inspector.get_view_names(name))
    assert sum(inspector.has_table("i_delta", s) for s in inspector.get_schema_names()) == 1
    columns = inspector.get_columns("edges", name)
    assert [(column["name"], column["type"].python_type) for column in columns] == [
        ("upper", int),
        ("lower", int),
        ("weight", float),
        ("time", datetime.datetime),
    ]
    assert inspector.get_pk_constraint("films")["constrained_columns"] == ["id"]
    assert inspector.get_unique_constraints("films")[0]["column_names"] == ["title"]
    assert "id > 0" in inspector.get_check_constraints("films")[0]["sqltext"]
    with pytest.raises(sa.exc.NoSuchTableError):
        inspector.get_columns("absent")
    everything = sa.MetaData()
    everything.reflect(graph.engine)
    assert everything.tables["prizes"].c.film.references(everything.tables["films"].c.id)


@pytest.mark.slow
def test_pandas_reads_text_selects_and_tables(opened):
    graph, _ = opened
    schema = graph.tables.edges.schema
    assert len(pd.read_sql(f"FROM {schema}.core(2, 2)", graph.engine)) == 4
    assert pd.read_sql(sa.select(graph.tables.edges), graph.engine).weight.sum() == 21.5
    assert pd.read_sql("films", graph.engine).title.tolist() == ["Heat", "Up", "Jaws"]
    vertices = pd.read_sql_table("vertices", graph.engine, schema=schema)
    assert vertices.alpha_offsets.map(len).tolist() == vertices.core_number.tolist()


@pytest.mark.slow
def test_tables_follow_a_side_that_turns_to_text(opened):
    graph, _ = opened
    assert graph.tables.edges.c.upper.type.python_type is int
    graph.insert("007", 10, 3.0)
    edges = graph.tables.edges
    reflected = sa.Table("edges", sa.MetaData(), schema=edges.schema, autoload_with=graph.engine)
    for table in (edges, reflected):
        assert (table.c.upper.type.python_type, table.c.lower.type.python_type) == (str, int)
        with graph.engine.connect() as connection:
            assert connection.scalar(sa.select(table.c.weight).where(table.c.upper == "007")) == 3


def test_a_result_from_the_engine_is_a_source():
    with bicore_db.connect() as graph:
        graph.sql(FILMS)
        with graph.engine.connect() as connection:
            graph.load(connection.execute(sa.text("SELECT id AS upper, title AS lower FROM films")))
        assert graph.core(1, 1).lower.tolist() == ["Heat", "Jaws", "Up"]


def test_reflected_types_read_back_their_values():
    values = {
        "2.50::DECIMAL(5, 2)": decimal.Decimal("2.50"),
        "[[1], [2]]": [[1], [2]],
        "{a: [1]}": {"a": [1]},
        "'x'::ENUM('x')": "x",
        "'ab'::BLOB": b"ab",
        "DATE '2024-01-31'": datetime.date(2024, 1, 31),
        "1.5::FLOAT": 1.5,
        "true": True,
        "2::HUGEINT": 2,
    }
    with bicore_db.connect() as graph:
        columns = ", ".join(f"{value} AS c{number}" for number, value in enumerate(values))
        graph.sql(f"CREATE TABLE t AS SELECT {columns}")
        table = sa.Table("t", sa.MetaData(), autoload_with=graph.engine)
        with graph.engine.connect() as connection:
            assert list(connection.execute(sa.select(table)).one()) == list(values.values())


def test_threads_share_the_engine_and_see_the_views_without_a_schema():
    with bicore_db.connect() as graph, ThreadPoolExecutor(4) as pool:
        graph.load(EDGES)
        assert len(sa.Table("edges", sa.MetaData(), autoload_with=graph.engine).c) == 4
        sizes = pool.map(lambda _: len(pd.read_sql("FROM edges", graph.engine)), range(8))
        assert set(sizes) == {6}


def test_a_users_engine_is_given_back_and_outlives_the_graph(tmp_path):
    engine = sa.create_engine(f"duckdb:///{tmp_path / 'shop.duckdb'}")
    with bicore_db.connect(engine) as graph:
        graph.load(EDGES)
        assert graph.engine is engine
    assert engine.pool.checkedout() == 0
    with engine.connect() as connection:
        assert connection.scalar(sa.text("SELECT count(*) FROM bicore.edges")) == 6
        assert connection.scalar(sa.text("SELECT current_setting('search_path')")) == ""
    engine.dispose()


def test_closing_lets_go_of_the_file_though_a_connection_is_open(tmp_path):
    with bicore_db.connect(tmp_path / "g.duckdb") as graph:
        graph.load(EDGES)
        engine = graph.engine
        connection = engine.connect()
    with duckdb.connect(tmp_path / "g.duckdb", read_only=True) as other:
        assert len(other.sql("FROM bicore.edges").fetchall()) == 6
    connection.invalidate()
    with pytest.raises(StorageError, match="closed"):
        engine.connect()


def test_an_engine_that_cannot_hold_a_graph_is_refused(tmp_path):
    with pytest.raises(ArgumentError, match="on sqlite"):
        bicore_db.connect(sa.create_engine(f"sqlite:///{tmp_path / 'a.db'}"))
    with pytest.raises(StorageError, match="cannot open"):
        bicore_db.connect(sa.create_engine(f"duckdb:///{tmp_path / 'no' / 'a.duckdb'}"))
    assert not list(tmp_path.iterdir())
