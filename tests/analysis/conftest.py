import pytest

import bicore_db
from tests import oracle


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
