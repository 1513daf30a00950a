"""The commands demo, search, community, core and significance."""

import json
import os
from pathlib import Path

import pytest

import bicore_db

BEST = ["1,10,5.0", "1,11,4.0", "2,10,4.5", "2,11,5.0"]


def test_the_demo_shows_what_weights_add_and_leaves_no_file(cli):
    search, offer = cli("demo").stdout.split("Who eats")[1].split("The tourist")
    assert "upper: sailor, firefighter, welder\n" in search and "at least 5 stars" in search
    assert "pepper stew" in offer and "hot wings" in offer
    assert not os.listdir()


@pytest.mark.parametrize("target", ["films.duckdb", "ratings.csv", "'rat*.csv' --columns user,1,2"])
def test_a_search_prints_a_summary_edges_or_json(films, target):
    search = f"search {target} --upper 1 --alpha 2 --beta 2"
    assert films(search).stdout == (
        "2 upper × 2 lower, 4 edges, significance 4\nupper: 1, 2\nlower: 10, 11\n"
    )
    header, *rows = films(search, "--format=csv", "--method=expand").stdout.splitlines()
    assert (header, sorted(rows)) == ("upper,lower,weight", BEST)
    found = json.loads(films(search, "--format=json").stdout)
    assert (found["significance"], found["upper"], found["lower"]) == (4, [1, 2], [10, 11])
    assert {"upper": 2, "lower": 10, "weight": 4.5} in found["edges"]


def test_community_core_significance_and_stats_describe_the_graph(films):
    assert "6 edges" in films("community films.duckdb --lower 10 --alpha 2 --beta 2").stdout
    assert "7 edges" in films("core films.duckdb --alpha 2 --beta 1").stdout
    rows = json.loads(films("significance films.duckdb --alpha 2 --beta 2 --format json").stdout)
    assert [(r["vertex"], r["significance"]) for r in rows] == [
        *((vertex, 4) for vertex in (1, 2, 10, 11)),
        (3, 1),
    ]
    sizes = json.loads(films("stats films.duckdb --format json").stdout)
    assert (sizes["edges"], sizes["degeneracy"], sizes["backlog"]["inbox_rows"]) == (7, 2, 0)
    assert films("stats ratings.csv").stdout.startswith("edges       7\n")


def test_without_a_pair_a_search_lists_the_largest(films):
    result = films("search films.duckdb --upper 3 --format csv")
    assert result.stdout == "alpha,beta\n2,3\n3,1\n"
    assert "choose --alpha and --beta" in result.stderr


def test_an_empty_answer_says_what_would_work(films):
    search = "search films.duckdb --upper 1 --alpha 3 --beta 3"
    assert "try alpha = beta ≤ 2" in films(search).stdout
    result = films(search, "--format=csv")
    assert (result.stdout, "try alpha" in result.stderr) == ("upper,lower,weight\n", True)
    assert json.loads(films(search, "--format=json").stdout)["significance"] is None
    assert films("significance films.duckdb --alpha 9 --beta 9 --format json").stdout == "[]\n"


def test_ids_are_taken_as_typed(cli):
    Path("e.csv").write_text("user,item\n007,a\n7,b\n0,c\n-1,d\n")
    for vertex, item in {"007": "a", "7": "b", "0": "c", "-1": "d"}.items():
        assert f"lower: {item}\n" in cli(f"search e.csv --upper {vertex} --alpha 1 --beta 1").stdout


def test_a_reader_changes_no_file(films):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    for line in ("stats", "verify", "track", "search --upper 1", "core --alpha 1 --beta 1"):
        films(line, "films.duckdb")
        films(line, "absent.duckdb", code=1)
        films(line, "films.duckdb", "--name=absent", code=1)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_database_is_known_whatever_its_name(films):
    Path("films.duckdb").rename("films.backup")
    assert "7 edges" in films("core films.backup --alpha 1 --beta 1").stdout


@pytest.mark.slow
def test_a_search_of_movielens_finds_the_known_community(cli, data):
    ratings = str(data / "movielens" / "ratings.csv")
    found = json.loads(cli("search --upper 505 --alpha 45 --beta 45 --format json", ratings).stdout)
    assert (found["significance"], len(found["upper"]), len(found["lower"])) == (3.0, 233, 273)


def test_a_query_takes_several_files_of_any_layout(films):
    Path("a.txt").write_text("1 10 11 12\n")
    Path("b.txt").write_text("2 10 11\n3\n")
    result = films("core a.txt b.txt --layout lists --alpha 2 --beta 2 --format csv")
    assert sorted(result.stdout.split()[1:]) == ["1,10,1.0", "1,11,1.0", "2,10,1.0", "2,11,1.0"]
    result = films("core ratings.csv --min-weight 5 --alpha 1 --beta 1 --format csv")
    assert len(result.stdout.split()) == 3 and "--min-weight: 5" in result.stderr
    assert "one database, or files" in films("stats films.duckdb a.txt", code=2).stderr
    assert "input" in films("stats a.txt b.txt --output b.txt --format csv", code=2).stderr


def test_a_closest_search_lists_the_closest_first_with_labels(labelled):
    search = "search films.duckdb --lower 11 --size 2"
    assert labelled(search).stdout.splitlines() == [
        "2 upper × 2 lower, 4 edges, significance 4, alpha 2, beta 2",
        "upper: 1, 2",
        "lower:",
        "  11  =Up",
        "  10  Heat, The",
    ]
    found = json.loads(labelled(search + " --format json").stdout)
    assert (found["alpha"], found["lower"]) == (2, [11, 10])
    assert found["lower_labels"] == ["=Up", "Heat, The"]
    header, *rows = labelled(search + " --format csv").stdout.splitlines()
    assert header == "upper,lower,weight,lower_label" and "1,11,4.0,'=Up" in rows
    assert "  12  -" in labelled("community films.duckdb --upper 3 --alpha 1 --beta 1").stdout


def test_the_list_of_pairs_mentions_size(films):
    assert "--size" in films("search films.duckdb --upper 1").stderr
    assert not films("search films.duckdb --upper 1 --size 2").stderr


def test_a_selection_applies_to_a_database_or_a_file_and_keeps_its_label_tables(cli):
    rows = [f"{u},{v},{u},2024-01-0{v}" for u in (1, 2, 3) for v in (1, 2, 3)]
    Path("timed.csv").write_text("\n".join(["user,film,rating,time", *rows]))
    cli("load timed.duckdb timed.csv")
    flags = (
        "--alpha 1 --beta 1 --since 2024-01-02 --until 3.1.2024 --where 'weight > 2' --format csv"
    )
    for source in ("timed.duckdb", "timed.csv"):
        assert cli(f"core {source} {flags}").stdout.split()[1:] == ["3,2,3.0"]
    with bicore_db.connect("timed.duckdb") as graph:
        graph.sql("CREATE TABLE titles AS SELECT 2 AS id, 'Heat' AS title")
        graph.sql("CREATE TABLE vertices (mine INTEGER)")  # It must not be taken for our view.
    assert "Heat" in cli(f"search timed.duckdb --upper 3 --lower-labels titles {flags}").stdout
    assert "one SQL expression" in cli("rings timed.duckdb --where 'a b'", code=1).stderr
