from pathlib import Path

import pytest

import bicore_db
from tests import oracle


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
