"""A message names flags, and each remedy that it offers works when it is followed."""

import json
import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

import bicore_db

# Each case has a file, the flags of the first attempt, and by each remedy the edges that it gives.
# In a query, --columns stands for the four flags that name columns.
REMEDIES = {
    "baskets": (
        "3 17 42 58\n8 17\n3 8 42\n17 42 58 91\n3\n",
        "",
        {"--layout baskets": 14, "--layout lists": 8},
    ),
    "matrix": (
        "user,a,b,c\nann,1,0,1\nbob,0,1,1\ncy,1,1,0\n",
        "",
        {"--layout matrix": 6, "--layout lists": 6, "--layout baskets": None},
    ),
    "flags": ("tea,jam,pie\n1,0,1\n0,1,1\n1,1,0\n", "--layout baskets", {"--layout matrix": 6}),
    "labels or cells": ("a,b,c\n1,0,1\n2,1,2\n0,1,0\n", "--layout matrix", {"--upper 0": 4}),
    "header or row": (
        "0,1,2\n7,1,\n2,,\n",
        "--layout baskets",
        {"--header": 3, "--no-header": 6},
    ),
    "diary": (
        "Date,Name,Year,Rating\n2024-01-05,Up,2009,4.5\n2024-01-09,Heat,1995,3\n",
        "",
        {"--upper 1 and --lower 2": 2},
    ),
    "fractions": (
        "1,4.5,a\n2,3.5,a\n2,3.5,b\n",
        "",
        {"--upper 0 and --lower 2": 3, "--upper 0 and --lower 1": 2},
    ),
    "two weights": ("user,item,price,size\n1,2,3.5,4\n", "", {"--weight 2": 1, "--no-weight": 1}),
    "blank weight": (
        "user,item,rating\n1,2,3\n1,3,\n",
        "",
        {"--missing skip": 1, "--no-weight": 2},
    ),
    "comma": ("ann;Up;1,234\nbob;Up;2,500\n", "", {"--decimal ','": 2, "--decimal '.'": 2}),
    "day or month": ("user,item,date\n1,2,01/02/2024\n", "", {"--no-time": 1}),
    "above the header": ("1,2,3\nuser,item,rating\n1,3,4\n2,3,5\n", "", {"--skip 1": 2}),
    "comment": ("1 2\n# 3\n2 2\n1 3\n", "", {"--sep ' '": 4}),
    "no times": ("user,item\n1,2\n1,2\n", "--duplicates latest", {"--duplicates last": 1}),
}
ROLES = ["upper", "lower", "weight", "time"]
KEYWORD = re.compile(r"\w=|\b[a-z]+_[a-z]+\b")


def for_query(flags):
    named = dict(re.findall(r"--(upper|lower|weight|time) (\d)", flags))
    columns = ",".join(named.get(role, "") for role in ROLES).rstrip(",")
    return f"--columns {columns}{',' * (',' not in columns)}" if named else flags


@pytest.mark.parametrize("command", ["load g.duckdb --replace", "stats"])
@pytest.mark.parametrize("case", REMEDIES)
@pytest.mark.slow
def test_each_remedy_of_an_error_works(cli, case, command):
    text, first_flags, remedies = REMEDIES[case]
    Path("e.csv").write_text(text)
    line = f"{command} e.csv --format json {first_flags}"
    message = cli(line, code=1).stderr.splitlines()[-1]
    assert not KEYWORD.search(message)
    for remedy, edges in remedies.items():
        offered = for_query(remedy) if command == "stats" else remedy
        assert offered in message
        result = cli(f"{line} {offered.replace(' and ', ' ')}", code=0 if edges else 1)
        assert not edges or json.loads(result.stdout)["edges"] == edges


def test_a_remedy_keeps_the_columns_that_were_named(cli):
    Path("e.csv").write_text("price,size,who is,what\n3.5,4,1,2\n")
    message = cli("stats e.csv --columns 'who is,what'", code=1).stderr
    assert "--columns 'who is,what,0' takes 'price'" in message
    cli("stats e.csv --columns 'who is,what,0'")


@pytest.mark.parametrize("command", ["load g.duckdb --replace", "sync g.duckdb", "stats"])
def test_the_newest_row_first_gets_a_warning_that_names_the_policy(cli, command):
    rows = ["1,10,2,1720000000", "1,10,5,1700000000", "2,10,4,1710000000"]
    Path("e.csv").write_text("\n".join(["user,item,rating,timestamp", *rows]))
    warning = cli(f"{command} e.csv").stderr
    assert "edge (1, 10) keeps its last row" in warning
    remedy = re.search(r"--duplicates \w+", warning)[0]
    assert "Warning" not in cli(f"{command} e.csv {remedy}").stderr
    assert "1,10,2.0" in cli(f"core e.csv {remedy} --alpha 1 --beta 1 --format csv").stdout
    Path("e.csv").write_text("\n".join(["user,item,rating,timestamp", *reversed(rows)]))
    assert "Warning" not in cli(f"{command} e.csv").stderr


def test_sheets_are_named_by_flags_and_in_a_job_file(cli):
    with pd.ExcelWriter("e.xlsx") as book:
        for name, users in {"2023": [1, 2], "2024": [3, 4, 5]}.items():
            pd.DataFrame({"user": users, "item": 7}).to_excel(book, sheet_name=name, index=False)
    assert "and not '2024'; --sheet" in cli("stats e.xlsx").stderr
    for flags, edges in {"--sheet 2024": 3, "--sheet 2023 --sheet 2024": 5}.items():
        assert json.loads(cli(f"stats e.xlsx {flags} --format json").stdout)["edges"] == edges
        kept = cli(f"filter e.xlsx {flags} --alpha 1 --beta 1 --format json").stdout
        assert len(json.loads(kept)) == edges
    job = '{task = "sync", source = "e.xlsx", sheet = ["2023", "2024"], every = "1h"}'
    Path("jobs.toml").write_text(f'database = "g.duckdb"\njob = [{job}]')
    cli("run jobs.toml --once")
    assert json.loads(cli("stats g.duckdb --format json").stdout)["edges"] == 5


@pytest.mark.parametrize("graph", ["films.duckdb", "ratings.csv"])
def test_labels_have_their_own_encoding_and_column(films, graph):
    Path("names.csv").write_bytes("id;name;kind\n10;Холодная орбита;Драма\n".encode("cp1251"))
    line = f"community {graph} --upper 1 --alpha 1 --beta 1 --lower-labels names.csv"
    remedy = shlex.split(films(line, code=1).stderr.rpartition("as in ")[2])
    assert "Холодная орбита" in films(line, *remedy).stdout
    assert "Драма" in films(line, *remedy, "--lower-label-column", "kind").stdout


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--min-weight nan", "--min-weight must be a finite number"),
        ("--size 2 --min-size 3", "--size must be at least --min-size, which is 3"),
        ("--layout baskets --columns 0,1", "give --layout lists"),
        ("--layout matrix --columns 0,1", "only --columns UPPER,1 names a column"),
    ],
)
def test_a_wrong_argument_is_called_by_its_flag(films, flags, message):
    assert message in films(f"search ratings.csv --upper 1 {flags}", code=1).stderr


def test_a_list_given_as_a_vertex_is_told_to_be_one_id():
    with bicore_db.connect() as graph:
        with pytest.raises(bicore_db.BicoreError, match=r"give upper= one ID"):
            graph.community(upper=[1, 2], alpha=1, beta=1)
        with pytest.raises(bicore_db.BicoreError, match="holds a list; make a change for each"):
            graph.insert(1, [7, 8])


@pytest.mark.parametrize("users", [3, 40])
def test_size_is_advised_only_for_an_answer_that_it_would_narrow(cli, users):
    Path("e.csv").write_text("user,item\n" + "".join(f"{user},7\n" for user in range(users)))
    notices = cli("search e.csv --upper 1 --alpha 1 --beta 1").stderr
    assert ("this holds 100% of the upper vertices" in notices) == (users > 30)
