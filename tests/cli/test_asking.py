import json
import os
from pathlib import Path
from typing import get_args

import pytest

from bicore_db import graph
from bicore_db.cli import main, options
from bicore_db.index.duplicates import POLICIES
from bicore_db.types import UpdateMethod

BEST = ["1,10,5.0", "1,11,4.0", "2,10,4.5", "2,11,5.0"]


def choices(command):
    return next(p.type.choices for p in main.commands[command].params if p.name == "method")


def test_choices_are_the_librarys():
    assert set(choices("search")) == set(graph.SIGNIFICANT_METHODS)
    assert set(choices("community")) == set(graph.COMMUNITY_METHODS)
    assert set(choices("apply")) == set(choices("sync")) == set(get_args(UpdateMethod))
    assert set(options.DUPLICATES) == set(POLICIES)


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


def test_community_core_significance_and_stats(films):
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


def test_stats_shows_the_backlog_and_the_last_runs(films):
    Path("jobs.toml").write_text(
        'database = "films.duckdb"\n[[job]]\ntask = "verify"\nevery = "1h"'
    )
    films("run jobs.toml --once")
    with graph.connect("films.duckdb") as opened:
        opened.sql("INSERT INTO inbox (upper, lower) VALUES (4, 10)")
    lines = [line.split() for line in films("stats films.duckdb").stdout.splitlines()]
    assert ["backlog_inbox_rows", "1"] in lines
    assert (lines[-1][0], lines[-1][3]) == ("verify", "ok")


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


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("search films.duckdb --upper 10", "no upper vertex 10; did you mean --lower 10"),
        ("search films.duckdb --upper 'a\x1b[2J\nb'", r"no upper vertex 'a\x1b[2J\nb'"),
        ("search absent.csv --upper 1", "no such file: absent.csv"),
        ("search absent.duckdb --upper 1", "no such database"),
        ("search ratings.csv --upper 1 --columns user,movie", "its columns are 'user', 'film'"),
        (
            "search two.csv --upper 1",
            "--columns ,,2 takes 'price', and --no-weight none",
        ),
        ("stats junk.duckdb", "no DuckDB database"),
        ("stats .", "is a folder"),
        ("verify ratings.csv", "no DuckDB database"),
    ],
)
def test_an_error_is_one_line(films, line, message):
    Path("junk.duckdb").write_text("no database")
    Path("two.csv").write_text("user,item,price,size\n1,2,3.5,4\n")
    result = films(line, code=1)
    assert result.stdout == ""
    assert result.stderr.startswith("Error: ") and result.stderr.count("\n") == 1
    assert message in result.stderr


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("search g.duckdb --alpha 1 --beta 1", "exactly one of --upper and --lower"),
        ("search g.duckdb --upper 1 --lower 1", "exactly one of --upper and --lower"),
        ("search g.duckdb --upper 1 --alpha 2", "both --alpha and --beta"),
        ("search g.duckdb --upper 1 --columns a,b", "is a database"),
        ("search e.csv --upper 1 --columns a", "UPPER,LOWER"),
        ("search e.csv --upper 1 --columns a,b,c --no-weight", "exclude each other"),
        ("core g.duckdb --alpha 0 --beta 1", "--alpha"),
        ("core g.duckdb --alpha 1 --beta 1.5", "--beta"),
        ("core g.duckdb", "--alpha"),
        ("load g.duckdb", "give files"),
        ("load g.duckdb e.csv --table t", "give files"),
        ("load g.duckdb e.csv --query 'FROM t'", "give files"),
        ("load g.duckdb sqlite:///a.db", "one of --query and --table"),
        ("load g.duckdb --query 'DROP TABLE t'", "one SELECT"),
        ("stats sqlite://ann:secret@/a.db", "is a file"),
        ("track g.duckdb --untrack", "needs --alpha"),
        ("verify g.duckdb --scheduler x", "for --repair"),
    ],
)
def test_wrong_use_exits_with_2(cli, line, message):
    result = cli(line, code=2)
    assert message in result.stderr and "secret" not in result.stderr
    assert not os.listdir()


def test_the_movielens_search(cli, data):
    ratings = str(data / "movielens" / "ratings.csv")
    found = json.loads(cli("search --upper 505 --alpha 45 --beta 45 --format json", ratings).stdout)
    assert (found["significance"], len(found["upper"]), len(found["lower"])) == (3.0, 233, 273)


def test_a_question_takes_several_files_of_any_layout(films):
    Path("a.txt").write_text("1 10 11 12\n")
    Path("b.txt").write_text("2 10 11\n3\n")
    result = films("core a.txt b.txt --layout lists --alpha 2 --beta 2 --format csv")
    assert sorted(result.stdout.split()[1:]) == ["1,10,1.0", "1,11,1.0", "2,10,1.0", "2,11,1.0"]
    result = films("core ratings.csv --min-weight 5 --alpha 1 --beta 1 --format csv")
    assert len(result.stdout.split()) == 3 and "weight below 5: 5" in result.stderr
    assert "one database, or files" in films("stats films.duckdb a.txt", code=2).stderr
    assert "input" in films("stats a.txt b.txt --output b.txt --format csv", code=2).stderr


def test_a_doubt_in_a_question_is_settled_by_columns(cli):
    Path("e.csv").write_text("1,4.5,weight=2\n2,3.5,b\n")
    said = cli("stats e.csv", code=1).stderr
    assert "as in --columns 0,2;" in said and "'1 | 4.5 | weight=2'" in said
    cli("stats e.csv --columns 0,2")
