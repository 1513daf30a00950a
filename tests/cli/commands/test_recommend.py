"""The commands similar and materialize, and the filters, baskets and --all of recommend."""

import json
import shutil
from pathlib import Path

import duckdb
import pyarrow.parquet as pq
import pytest

import bicore_db
from bicore_db import analysis
from tests.analysis.test_evaluation import by_taste, orders
from tests.oracle import ROOT

SHOP = [(u, v, 1 + (u + v) % 3) for u in range(1, 7) for v in range(10, 10 + 2 * u)]


@pytest.fixture
def shop(cli):
    """Return a function that runs a command on shop.duckdb, and parses its JSON."""
    with bicore_db.connect("shop.duckdb") as graph:
        graph.load(SHOP)
        graph.sql("CREATE TABLE main.stock AS FROM (VALUES (14, 3), (15, 1), (99, 1)) t(item, n)")
    Path("names.csv").write_text("id,name\n10,tea\n11,jam\n12,rye\n")
    return lambda command, flags="": json.loads(
        cli(f"{command} shop.duckdb {flags} --format json").stdout
    )


def offered(rows):
    return [row["id"] for row in rows if row["kind"] == "item"]


@pytest.mark.parametrize(
    "text", ["14\n15\n99\n", "item\r\n14\r\n\r\n15\r\n", "item;name\n14;a b\n15;c\n", "14,3\n15,1"]
)
def test_ids_come_from_a_list_a_table_or_a_file(shop, text):
    Path("stock.csv").write_bytes(text.encode())
    for among in ("14,15,99", "'14, 15'", "stock", "stock.csv"):
        assert sorted(offered(shop("recommend", f"--upper 1 --among {among}"))) == [14, 15]


def test_an_id_in_a_file_may_hold_spaces(cli):
    Path("e.csv").write_text("user,item\n1,green tea\n2,green tea\n2,rye bread\n2,plum jam\n")
    Path("out.txt").write_text("rye bread\nold cheese\n")
    rows = json.loads(cli("recommend e.csv --upper 1 --exclude out.txt --format json").stdout)
    assert offered(rows) == ["plum jam"]


def test_a_word_is_an_id_or_a_table_but_never_taken_for_the_wrong_one(cli):
    Path("e.csv").write_text("user,item\n1,gems\n2,gems\n2,rings\n2,notes.txt\n")

    def items(exclude):
        line = f"recommend e.csv --upper 1 --format json --exclude {exclude}"
        return sorted(offered(json.loads(cli(line).stdout)))

    for word in ("rings", "sold_out"):  # The first is a view too, and the second is nothing.
        assert "a comma after" in cli(f"recommend e.csv --upper 1 --exclude {word}", code=1).stderr
    assert items("rings,") == ["notes.txt"]
    assert items("sold_out,") == ["notes.txt", "rings"]
    assert items("notes.txt") == ["rings"]


def test_a_basket_gets_items_with_their_reasons(shop):
    rows = shop("recommend", "--basket 10,11 --because --top 2 --lower-labels names.csv")
    assert list(rows[0]) == ["kind", "id", "score", "label", "because"]
    assert sorted(rows[0]["because"].split("; ")) == ["jam", "tea"] and rows[-1]["because"] is None


def test_all_writes_the_librarys_rows_and_pairs_are_excluded_for_their_user(shop, cli):
    Path("shown.csv").write_text("lower,upper\n12,1\n14,2\n")
    cli(
        "recommend shop.duckdb --all --top 3 --exclude shown.csv "
        "--lower-labels names.csv --output o.parquet"
    )
    table = pq.read_table("o.parquet")
    assert table.column_names == ["upper", "rank", "lower", "score", "lower_label"]
    with bicore_db.connect("shop.duckdb") as graph:
        rows = analysis.recommend_all(graph, top=3, exclude=[(1, 12), (2, 14)]).fetchall()
    assert [tuple(row.values())[:4] for row in table.to_pylist()] == rows
    one = offered(shop("recommend", "--upper 1 --top 3 --exclude shown.csv"))
    assert one == [row[2] for row in rows if row[0] == 1] and 12 not in one


def test_a_list_that_is_given_twice_takes_both(shop):
    def items(flags):
        return sorted(offered(shop("recommend", flags)))

    assert items("--upper 1 --among 12,13 --among stock --exclude 12 --exclude 15") == [13, 14]
    assert shop("recommend", "--basket 10 --basket 21") == shop("recommend", "--basket 10,21")


def test_pairs_and_ids_are_excluded_together(shop):
    Path("shown.csv").write_text("upper,lower\n1,12\n")
    flags = "--among 12,13,14 --exclude shown.csv --exclude 13"
    assert offered(shop("recommend", f"--upper 1 {flags}")) == [14]
    rows = shop("recommend", "--all --exclude shown.csv --exclude 13")
    items = {row["lower"] for row in rows if row["upper"] == 1}
    assert items == set(range(14, 22))


def test_similar_ranks_for_a_vertex_a_set_or_everyone(shop):
    assert shop("similar", "--lower 10 --top 1 --lower-labels names.csv") == [
        {"id": 11, "score": 1.0, "label": "jam"}
    ]
    assert [row["id"] for row in shop("similar", "--upper 1 --upper 2 --exclude 3")] == [4, 5, 6]
    assert shop("similar", "--all --side upper --top 1")[0] == {
        "vertex": 1,
        "rank": 1,
        "other": 2,
        "score": 0.707106781,
    }


def test_materialize_stores_lists_refreshes_and_drops(shop, cli):
    listed = {"kind": "recommendations", "top": 2, "dislike_below": None, "version": 1}
    assert shop("materialize", "recommendations --top 2") == [listed | {"current": True}]
    cli("apply shop.duckdb -", input="upper,lower,weight\n7,10,1\n")
    assert shop("materialize") == [listed | {"current": False}]
    assert not shop("materialize", "--refresh --no-full")[0]["current"]
    assert shop("materialize", "--refresh") == [listed | {"version": 2, "current": True}]
    assert shop("materialize", "recommendations --drop") == []


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("recommend shop.duckdb --all --upper 1", 2, "or give --basket or --all"),
        ("recommend shop.duckdb --all --because", 2, "--all takes no"),
        (
            "recommend shop.duckdb --upper 1 --exclude typo.csv",
            1,
            "table or lower vertex: typo.csv",
        ),
        ("recommend shop.duckdb --upper 1 --among stok,", 1, "of those in --among, such as 'stok'"),
        ("recommend shop.duckdb --basket 10 --exclude edges", 2, "one column"),
        ("similar shop.duckdb --lower 77", 1, "no lower vertex"),
        ("similar shop.duckdb --lower 10 --side upper", 2, "need it"),
        ("materialize shop.duckdb similar_lower --dislike-below 1", 1, "leave out --dislike-below"),
        ("materialize shop.duckdb --full", 2, "needs --refresh"),
    ],
)
def test_a_wrong_line_is_explained(shop, cli, line, code, message):
    assert message in cli(line, code=code).stderr


def test_a_small_closest_community_says_why_and_its_remedy_works(cli):
    rows = [f"{u},{v},{100 if max(u, v) < 2 else 1}" for u in range(12) for v in range(3)]
    Path("plays.csv").write_text("\n".join(["user,item,weight", *rows]))
    search = "search plays.csv --upper 0 --format json --size"
    assert "only 2 upper vertices; --min-size admits" in cli(f"{search} 30").stderr
    result = cli(f"{search} 30 --min-size 10")
    assert len(json.loads(result.stdout)["upper"]) == 12 and "vertices" not in result.stderr
    assert "only 12 upper vertices nearby" in cli(f"{search} 30 --min-size 20").stderr


def test_the_nightly_job_file_publishes_fresh_recommendations(shop, cli):
    shutil.copy(ROOT / "jobs" / "nightly-recommendations.toml", "jobs.toml")
    shop("materialize", "recommendations --top 50")
    bicore_db.Spool("incoming").send([("insert", 7, 10, 2)])
    cli("run jobs.toml --once")
    with bicore_db.connect("shop.duckdb") as graph:
        expected = [(*row, 2) for row in analysis.recommend_all(graph, top=50).fetchall()]
    with duckdb.connect("published/shop.duckdb", read_only=True) as published:
        assert published.sql("FROM bicore.recommendations").fetchall() == expected
    assert expected[-1][0] == 7


def test_a_visitor_an_audience_and_min_shared(shop, cli):
    assert offered(shop("recommend", "--basket '' --top 3 --no-trend")) == [10, 11, 12]
    assert "--basket ''" in cli("recommend shop.duckdb --upper 99", code=1).stderr
    assert {row["kind"] for row in shop("recommend", "--lower 14")} == {"audience", "similar item"}
    assert [row["id"] for row in shop("similar", "--lower 10 --min-shared 6")] == [11]
    assert shop("materialize", "similar_lower --min-shared 6")[0]["version"] == 1
    assert shop("similar", "--all --min-shared 6")[1]["other"] == 10


def test_labels_may_come_from_a_glob(shop):
    Path("names-2.csv").write_text("id,name\n13,oil\n")
    rows = shop("similar", "--lower 10 --top 3 --lower-labels 'names*.csv'")
    assert [row["label"] for row in rows] == ["jam", "rye", "oil"]


@pytest.mark.slow
def test_evaluate_prints_its_table_and_ends_with_a_verdict(cli):
    orders(by_taste).to_csv("orders.csv", index=False)
    result = cli("evaluate orders.csv --top 5")
    assert "held out the newest 150 of 1,500 rows" in result.stderr
    assert result.stdout.splitlines()[-1].endswith("be luck.")
    rows = json.loads(cli("evaluate orders.csv --top 5 --format json").stdout)
    expected = analysis.evaluate("orders.csv", top=5).fetchall()
    assert [tuple(row.values()) for row in rows] == expected
    cli("load shop.duckdb orders.csv")
    assert "edges, from" in cli("evaluate shop.duckdb").stderr
