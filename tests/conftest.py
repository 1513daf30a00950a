import gc
import os
from pathlib import Path

import pytest

import bicore_db
from bicore_db.storage import schema
from bicore_db.storage.connection import quote_identifier, quote_text
from tests import oracle


def pytest_configure(config):
    """Let the many processes that tests start share their bytecode, wherever Python writes none."""
    if os.environ.pop("PYTHONDONTWRITEBYTECODE", None):
        os.environ["PYTHONPYCACHEPREFIX"] = str(config.rootpath / ".pytest_cache" / "bytecode")


def pytest_collection_finish():
    """Spare the garbage collector from visiting pandas, numba and the rest again and again."""
    gc.freeze()


@pytest.fixture(scope="session")
def template(tmp_path_factory):
    """A database file with an empty graph."""
    path = tmp_path_factory.mktemp("template") / "template.duckdb"
    bicore_db.connect(path).close()
    return path


@pytest.fixture(autouse=True)
def copy_template(request, template):
    """Fill each new database from the template, which is quicker than running the migrations.

    All such copies have the same token. A test that creates a graph as users do, or that must tell
    two graphs apart, opts out with the mark `real_migrations`.
    """
    migrate = schema.migrate

    def copy_and_migrate(database):
        is_ours = not database.borrowed and not database.read_only and database.name == "bicore"
        if is_ours and not database.writer.rows("FROM duckdb_schemas() WHERE NOT internal"):
            database.writer.execute(
                f"ATTACH {quote_text(str(template))} AS _template (READ_ONLY); "
                f"COPY FROM DATABASE _template TO {quote_identifier(database.catalog)}; "
                "DETACH _template"
            )
        migrate(database)

    with pytest.MonkeyPatch.context() as patch:
        if not request.node.get_closest_marker("real_migrations"):
            patch.setattr(schema, "migrate", copy_and_migrate)
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of real graphs, if it lies beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real graphs are not here")
    return folder


@pytest.fixture
def loaded():
    """Makes a graph in memory from the oracle's dict of edges."""
    with bicore_db.connect() as graph:

        def load(edges, **options):
            graph.load(oracle.as_rows(edges), replace=True, **options)
            return graph

        yield load


@pytest.fixture(params=range(12))
def edges(request):
    """A random graph. In two of three, one side's IDs are text."""
    upper, lower = [(int, int), ("u{}".format, int), (int, "v{}".format)][request.param % 3]
    return {(upper(u), lower(v)): w for (u, v), w in oracle.random_graph(request.param).items()}
