import pytest

import bicore_db
from tests import oracle


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.slow
def test_every_offset_and_row_of_i_delta_equals_the_oracle(seed):
    edges = oracle.random_graph(seed)
    with bicore_db.connect() as graph:
        graph.load(oracle.as_rows(edges))
        assert oracle.stored_edges(graph) == edges
        assert oracle.stored_index(graph) == oracle.index(edges)
        for part in ("alpha", "beta"):
            for level in range(1, 14):  # far past δ
                expected = oracle.offsets(edges, part, level)
                for side, vertex_id in oracle.vertices(edges):
                    assert graph.offset(**{side: vertex_id, part: level}) == expected.get(
                        (side, vertex_id), 0
                    )
