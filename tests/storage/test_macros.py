import json
import random
import subprocess
import sys

import duckdb
import pytest

import bicore_db
from tests import oracle

BLOCK = {(u, v): 1.0 + (u + v) % 3 for u in range(3) for v in range(10, 13)} | {(7, 10): 9.0}
HOSTILE = "x'); DROP TABLE edges;--"


def edges(graph, call, values=None):
    rows = graph.sql(f"FROM {call}", values).fetchall()
    found = {(u, v): w for u, v, w in rows}
    assert len(found) == len(rows)
    return found


def check_macros(graph, stored, alpha, beta, rng):
    """Every macro beside Python and the oracle, for a tracked pair."""
    core = edges(graph, f"core({alpha}, {beta})")
    assert core == oracle.as_dict(graph.core(alpha, beta)) == oracle.core(stored, alpha, beta)
    rows = sorted(graph.sql(f"FROM significance({alpha}, {beta})").fetchall())
    assert rows == sorted(graph.significance(alpha, beta).fetchall())
    assert {(side, vertex): weight for side, vertex, weight, _ in rows} == {
        x: min(oracle.significant_community(stored, x, alpha, beta).values())
        for x in oracle.vertices(core)
    }
    for side, vertex in rng.choices(sorted(oracle.vertices(stored)), k=2):
        for macro in ("community", "significant_community"):
            found = edges(graph, f"{macro}(?, ?, ?, ?)", [side, vertex, alpha, beta])
            assert found == getattr(oracle, macro)(stored, (side, vertex), alpha, beta)
            python = getattr(graph, macro)(**{side: vertex}, alpha=alpha, beta=beta)
            assert found == oracle.as_dict(python)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_macros_equal_python_and_the_oracle_before_and_after_updates(seed):
    rng, stored = random.Random(seed), oracle.random_graph(seed)
    pairs = [(1, 1), (2, 3), (3, 2), (rng.randint(1, 7), rng.randint(1, 2))]
    with bicore_db.connect() as graph:
        graph.load(oracle.as_rows(stored))
        for pair in pairs:
            graph.track(*pair)
            check_macros(graph, stored, *pair, rng)
        gone = rng.sample(sorted(stored), len(stored) // 4)
        new = {(rng.randrange(20), rng.randrange(20)): rng.randint(1, 5) for _ in range(25)}
        graph.apply([("remove", *e) for e in gone] + [("insert", *e, w) for e, w in new.items()])
        stored = {edge: w for edge, w in stored.items() if edge not in gone} | new
        graph.refresh()
        for pair in pairs:
            check_macros(graph, stored, *pair, rng)


@pytest.mark.slow
def test_macros_give_the_known_answers_on_movielens(data):
    queries = json.loads((data / "answers.json").read_text())["movielens/ratings.csv"]["queries"]
    with bicore_db.connect() as graph:
        graph.load(data / "movielens" / "ratings.csv")
        for updated in (False, True):
            for query in queries[updated::3]:
                side = "upper" if "upper" in query else "lower"
                vertex, alpha, beta = query[side], query["alpha"], query["beta"]
                graph.track(alpha, beta)
                core = edges(graph, f"core({alpha}, {beta})")
                assert core == oracle.as_dict(graph.core(alpha, beta))
                for macro in ("community", "significant_community"):
                    found = edges(graph, f"{macro}('{side}', {vertex}, {alpha}, {beta})")
                    python = getattr(graph, macro)(**{side: vertex}, alpha=alpha, beta=beta)
                    assert found == oracle.as_dict(python)
                    assert updated or len(found) == query[macro.split("_")[0]]["edges"]
            graph.apply([("remove", *edge) for edge in sorted(edges(graph, "core(40, 40)"))[::50]])


@pytest.fixture(scope="module")
def block():
    with bicore_db.connect() as graph:
        graph.load(oracle.as_rows(BLOCK))
        graph.track(2, 2)
        graph.track(9, 9)
        yield graph


@pytest.fixture(scope="module")
def empty():
    with bicore_db.connect() as graph:
        graph.track(2, 2)
        graph.track(9, 9)
        yield graph


WRONG = [
    *(
        (f"{call}{pair})", "whole number")
        for call in (
            "core(",
            "significance(",
            "community('upper', 0, ",
            "significant_community('upper', 0, ",
        )
        for pair in ("0, 2", "2, -1", "NULL, 2", "2, NULL", "2.5, 2", "'many', 2", "2, 'inf'::REAL")
    ),
    *(
        (f"{macro}({vertex}, {pair})", message)
        for macro in ("community", "significant_community")
        for pair in ("2, 2", "9, 9")
        for vertex, message in [
            ("'left', 0", "side must be"),
            ("NULL, 0", "side must be"),
            ("1, 0", "side must be"),
            ("'upper', 10", "no upper vertex 10"),
            ("'upper', '00'", "no upper vertex 00"),
            ("'lower', 'x'", "no lower vertex x"),
            ("'lower', 10.4", "no lower vertex 10.4"),
            ("'lower', NULL", "no lower vertex NULL"),
        ]
    ),
    ("significance(3, 2)", "not tracked.*--alpha 3 --beta 2"),
    ("significant_community('upper', 0, 3, 2, stale := true)", r"graph.track\(3, 2\)"),
]


@pytest.mark.parametrize("which", ["block", "empty"])
@pytest.mark.parametrize(
    "select", ["FROM {}", "SELECT count(*) FROM {}", "SELECT 1 WHERE EXISTS (FROM {})"]
)
@pytest.mark.slow
def test_wrong_arguments_raise_whatever_the_graph_holds(request, which, select):
    graph = request.getfixturevalue(which)
    for call, message in WRONG:
        with pytest.raises(duckdb.Error, match=message):
            graph.sql(select.format(call)).fetchall()


def test_an_empty_core_and_a_vertex_outside_the_core_give_no_rows(block, empty):
    for call in ("core(9, 9)", "core(1, 100000000000000000000)", "significance(9, 9)"):
        assert block.sql(f"FROM {call}").fetchall() == empty.sql(f"FROM {call}").fetchall() == []
    for macro in ("community", "significant_community"):
        assert edges(block, f"{macro}('upper', 7, 2, 2)") == {}
        assert edges(block, f"{macro}('upper', 0, 9, 9)") == {}


@pytest.mark.parametrize("pair", ["2.0, 2::UTINYINT", "'2', '2'", "alpha := 2, beta := 1 + 1"])
def test_alpha_and_beta_may_be_of_any_type_that_holds_them(block, pair):
    assert len(edges(block, f"core({pair})")) == 9
    assert len(edges(block, f"community('upper', '0', {pair})")) == 9
    assert len(edges(block, f"significant_community('upper', 0::DOUBLE, {pair})")) == 6
    assert len(block.sql(f"FROM significance({pair})").fetchall()) == 6


def test_text_pairs_are_compared_as_numbers():
    with bicore_db.connect() as graph:
        graph.load([(u, v) for u in range(2) for v in range(10)])
        assert len(edges(graph, "core(?, ?)", ["10", "2"])) == 20


@pytest.mark.parametrize("macro", ["community", "significant_community"])
@pytest.mark.parametrize("alias", ["v", "f", "q"])
@pytest.mark.parametrize("qualified", [True, False])
def test_a_lateral_call_answers_for_each_row(block, macro, alias, qualified):
    """The caller's names are ones that the macros might use too."""
    asked = [("upper", 0, 2, 2), ("upper", 7, 2, 2), ("lower", 11, 2, 2), ("upper", 1, 9, 9)]
    for names in (["side", "vertex", "alpha", "beta"], ["upper", "id", "key", "weight"]):
        arguments = ", ".join(f"{alias}." * qualified + name for name in names)
        rows = block.sql(
            f"SELECT {alias}.*, c.* FROM (VALUES {str(asked)[1:-1]}) {alias}({', '.join(names)}), "
            f"{macro}({arguments}) c"
        ).fetchall()
        assert sorted(rows) == sorted(
            (*row, *edge)
            for row in asked
            for edge in oracle.as_rows(getattr(oracle, macro)(BLOCK, row[:2], *row[2:]))
        )


def test_a_lateral_call_takes_pairs_and_raises_for_one_wrong_row(block):
    sizes = "SELECT alpha, count(*) FROM (VALUES {}) t(alpha), {}(alpha, 2) GROUP BY 1 ORDER BY 1"
    assert block.sql(sizes.format("(1), (2), (4)", "core")).fetchall() == [(1, 10), (2, 9)]
    assert block.sql(sizes.format("(2)", "significance")).fetchall() == [(2, 6)]
    with pytest.raises(duckdb.Error, match="whole number"):
        block.sql(sizes.format("(2), (0)", "core")).fetchall()
    with pytest.raises(duckdb.Error, match="not tracked"):
        block.sql(sizes.format("(2), (3)", "significance")).fetchall()
    for macro in ("community", "significant_community"):
        with pytest.raises(duckdb.Error, match="no upper vertex 99"):
            block.sql(f"FROM (VALUES (0), (99)) t(id), {macro}('upper', id, 2, 2)").fetchall()


def test_text_ids_are_only_ids():
    names = [HOSTILE, "007", "7", "7.0", "{schema}", "%"]
    with bicore_db.connect() as graph:
        graph.load([(name, number, 2.0) for number, name in enumerate(names)])
        graph.track(1, 1)
        for macro in ("community", "significant_community"):
            for number, name in enumerate(names):
                assert edges(graph, f"{macro}('upper', ?, 1, 1)", [name]) == {(name, number): 2}
            assert edges(graph, f"{macro}('upper', 7, 1, 1)") == {("7", 2): 2}
            assert edges(graph, f"{macro}('lower', '0', 1, 1)") == {(HOSTILE, 0): 2}


def test_a_stale_answer_is_given_only_when_asked_for():
    calls = ["significance(2, 2{})", "significant_community('upper', 0, 2, 2{})"]
    with bicore_db.connect(strict_ids=False) as graph:
        graph.load(oracle.as_rows(BLOCK))
        graph.track(2, 2)
        before = [sorted(graph.sql("FROM " + call.format("")).fetchall()) for call in calls]
        graph.apply([("remove", 0, v) for v in range(10, 13)])
        for call, old in zip(calls, before, strict=True):
            for refusing in ("", ", stale := false", ", stale := NULL"):
                with pytest.raises(duckdb.Error, match=r"older than the edges.*--refresh"):
                    graph.sql("FROM " + call.format(refusing)).fetchall()
            assert sorted(graph.sql("FROM " + call.format(", stale := true")).fetchall()) == old
        graph.insert("new", 10)
        assert ("0", 11) in edges(graph, calls[1].format(", stale := true"))
        assert (graph.refresh(), graph.refresh()) == (1, 0)
        assert len(graph.sql("FROM significance(2, 2)").fetchall()) == 5
        graph.load([("a", "b")], replace=True)
        assert graph.sql("FROM significance(2, 2)").fetchall() == []
        graph.untrack(2, 2)
        with pytest.raises(duckdb.Error, match="not tracked"):
            graph.sql("FROM significance(2, 2, stale := true)").fetchall()


def test_a_prepared_statement_sees_later_changes():
    with duckdb.connect() as connection, bicore_db.connect(connection) as graph:
        graph.load(oracle.as_rows(BLOCK))
        graph.track(2, 2)
        for macro in ("community", "significant_community"):
            connection.execute(f"PREPARE {macro} AS FROM bicore.{macro}($1, $2, $3, $4)")
        connection.execute("PREPARE fixed AS FROM bicore.significance(2, 2)")
        assert len(connection.execute("EXECUTE community('upper', 0, 2, 2)").fetchall()) == 9
        assert len(connection.execute("EXECUTE fixed").fetchall()) == 6
        graph.insert(7, 11)
        assert len(connection.execute("EXECUTE community('lower', '10', 2, 2)").fetchall()) == 11
        for statement in ("significant_community('upper', 0, 2, 2)", "fixed"):
            with pytest.raises(duckdb.Error, match="older than the edges"):
                connection.execute(f"EXECUTE {statement}").fetchall()


PLAIN_DUCKDB = """
import json, sys
import duckdb

path, attach, *schemas = sys.argv[1:]
if attach:
    connection = duckdb.connect()
    connection.execute(f"ATTACH '{path}' AS other (READ_ONLY); USE other")
else:
    connection = duckdb.connect(path, read_only=True)
calls = ["core(2, 2)", "community('upper', 0, 2, 2)", "significant_community('upper', 0, 2, 2)",
    "significance(2, 2)", "edges"]
sizes = [[len(connection.sql(f"FROM {s}.{c}").fetchall()) for c in calls] for s in schemas]
print(json.dumps(sizes))
assert "bicore_db" not in sys.modules
"""


@pytest.mark.parametrize(
    ("file", "attach", "catalog"),
    [("Re named.v2.db", "", ""), ("bicore.duckdb", "", "bicore."), ("moved.duckdb", "yes", "")],
)
@pytest.mark.slow
def test_plain_duckdb_reads_a_renamed_file_with_several_graphs(tmp_path, file, attach, catalog):
    square = [(u, v, 1.0) for u in range(2) for v in range(2)]
    for name, rows in {"bicore": oracle.as_rows(BLOCK), 'It\'s "my". {Select}': square}.items():
        with bicore_db.connect(tmp_path / "first.duckdb", name=name) as graph:
            graph.sql("CREATE TABLE IF NOT EXISTS _edges AS SELECT 'the user has one too' AS upper")
            graph.load(rows)
            graph.track(2, 2)
    path = (tmp_path / "first.duckdb").rename(tmp_path / file)
    schemas = [f"{catalog}bicore", '"It\'s ""my"". {Select}"']
    command = [sys.executable, "-c", PLAIN_DUCKDB, path, attach, *schemas]
    printed = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    assert json.loads(printed) == [[9, 9, 6, 6, 10], [4, 4, 4, 4, 4]]


@pytest.mark.real_migrations
def test_an_attached_macro_never_answers_from_another_databases_graph(tmp_path):
    for file, rows in {"a.duckdb": oracle.as_rows(BLOCK), "b.duckdb": [(1, 2, 3.0)]}.items():
        with bicore_db.connect(tmp_path / file) as graph:
            graph.load(rows)
    with duckdb.connect(tmp_path / "a.duckdb") as connection:
        connection.execute(f"ATTACH '{tmp_path / 'b.duckdb'}'")
        for call in (
            "core(",
            "significance(",
            "community('upper', 1, ",
            "significant_community('upper', 1, ",
        ):
            with pytest.raises(duckdb.Error, match="USE that database"):
                connection.sql(f"FROM b.bicore.{call}1, 1)").fetchall()
        connection.execute("USE b")
        assert connection.sql("FROM bicore.core(1, 1)").fetchall() == [(1, 2, 3.0)]


@pytest.mark.parametrize("macro", ["community", "significant_community"])
def test_a_lateral_join_can_skip_unknown_vertices(loaded, macro):
    graph = loaded(BLOCK)
    graph.track(2, 2)
    query = f"""SELECT id, count(*) FROM (VALUES (0), (7), (99), (NULL)) users(id),
        bicore.{macro}('upper', users.id, 2, 2, unknown := ?) GROUP BY id"""
    expected = len(getattr(oracle, macro)(BLOCK, ("upper", 0), 2, 2))
    assert graph.sql(query, ["skip"]).fetchall() == [(0, expected)]
    for policy, message in (("error", "add unknown := 'skip'"), ("skipp", "unknown must be")):
        with pytest.raises(duckdb.Error, match=message):
            graph.sql(query, [policy]).fetchall()
