import pytest

import bicore_db
from tests import oracle

EDGES = [(u, v, 1.0) for u in (1, 2, 3) for v in ("a", "b")]


@pytest.mark.parametrize(
    ("damage", "named"),
    [
        (
            "UPDATE _upper SET alpha_offsets = [3, 9] WHERE id = 2",
            "upper 2: alpha_offsets[2] is 9, and should be 3",
        ),
        ("UPDATE _lower SET core_number = 1 WHERE id = 'b'", "lower 'b': core_number is 1"),
        ("UPDATE _lower SET beta_offsets = [2] WHERE id = 'a'", "lower 'a': beta_offsets has 1"),
        ("UPDATE _lower SET beta_offsets = NULL WHERE id = 'a'", "lower 'a': beta_offsets has 0"),
        (
            "INSERT INTO _upper VALUES (9, 9, 1, [1], [1])",
            "upper 9: core_number is 1, and it has no edge",
        ),
        ("INSERT INTO _upper FROM _upper WHERE id = 1", "upper 1 has several rows"),
        ("INSERT INTO _edges FROM _edges LIMIT 2", "2 rows repeat an edge"),
    ],
)
def test_verify_names_the_damage_and_rebuild_mends_it(damage, named):
    with bicore_db.connect() as graph:
        graph.load(EDGES)
        graph.sql(damage)
        report = graph.verify()
        assert not report.ok
        assert any(line.startswith(named) for line in report.differences)
        graph.rebuild()
        assert graph.verify().ok
        assert sorted(oracle.as_rows(oracle.stored_edges(graph))) == EDGES


def test_a_lost_vertex_row_is_reported_and_not_papered_over():
    with bicore_db.connect() as graph:
        graph.load(EDGES)
        graph.sql("DELETE FROM _upper WHERE id = 1")
        assert "has no row" in graph.verify().differences[0]
        with pytest.raises(bicore_db.BicoreError, match="replace=True"):
            graph.rebuild()
