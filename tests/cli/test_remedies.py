"""A message names flags, and each remedy that it offers works when it is followed."""

import json
import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

import bicore_db

# Each case has a file, the flags of the first attempt, and by each remedy the edges that it gives.
REMEDIES = {
    "baskets": (
        "3 17 42 58\n8 17\n3 8 42\n17 42 58 91\n3\n",
        "",
        {"--layout baskets": 14, "--layout lists": 8},
    ),
    "matrix": ("user,a,b,c\nann,1,0,1\nbob,0,1,1\ncy,1,1,0\n", "", {"--layout matrix": 6}),
    "labels or cells": (
        "a,b,c\n1,0,1\n2,1,2\n0,1,0\n",
        "--layout matrix",
        {"--upper 0": 4, "--no-upper": 6},
    ),
    "header or row": ("employee,skill\nann,sql\nbo,sql\n", "", {"--header": 2, "--no-header": 3}),
    "two weights": (
        "user,item,price,size\n1,2,3.5,4\n",
        "",
        {"--weight price": 1, "--no-weight": 1},
    ),
    "blank weight": ("user,item,rating\n1,2,3\n1,3,\n", "", {"--missing skip": 1}),
    "comma": ("ann;Up;1,234\nbob;Up;2,500\n", "", {"--decimal ,": 2, "--decimal .": 2}),
    "day or month": ("user,item,date\n1,2,01/02/2024\n", "", {"--time-format %d/%m/%Y": 1}),
    "comment": ("1 2\n# 3\n2 2\n1 3\n", "", {"--sep ' '": 4}),
}
KEYWORD = re.compile(r"\w=|\b[a-z]+_[a-z]+\b")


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
        offered = remedy.replace("--upper ", "--upper-column ") if command == "stats" else remedy
        assert offered in message
        assert json.loads(cli(f"{line} {offered}").stdout)["edges"] == edges


def test_in_a_query_the_columns_have_flags_of_their_own(cli):
    Path("e.csv").write_text("price,size,who is,what\n3.5,4,1,2\n")
    assert "--upper-column and --lower-column" in cli("stats e.csv", code=1).stderr
    for columns in ("--upper-column 'who is' --lower-column what", "--columns 'who is,what'"):
        assert "--weight price" in cli(f"stats e.csv {columns}", code=1).stderr
        printed = cli(f"core e.csv {columns} --weight price --alpha 1 --beta 1 --format csv").stdout
        assert printed.split()[1:] == ["1,2,3.5"]


def test_sheets_are_named_by_flags_and_in_a_job_file(cli):
    with pd.ExcelWriter("e.xlsx") as book:
        for name, users in {"2023": [1, 2], "2024": [3, 4, 5]}.items():
            pd.DataFrame({"user": users, "item": 7}).to_excel(book, sheet_name=name, index=False)
    assert "--sheet 2023" in cli("stats e.xlsx", code=1).stderr
    for flags, edges in {"--sheet 2024": 3, "--sheet 2023 --sheet 2024": 5}.items():
        assert json.loads(cli(f"stats e.xlsx {flags} --format json").stdout)["edges"] == edges
        kept = cli(f"filter e.xlsx {flags} --alpha 1 --beta 1 --format json").stdout
        assert len(json.loads(kept)) == edges
    jobs = 'database = "g.duckdb"\n[[job]]\ntask = "sync"\nsource = "e.xlsx"\nevery = "1h"\n'
    Path("jobs.toml").write_text(jobs)
    assert 'sheet = "2023"' in cli("run jobs.toml --once", code=1).stderr
    Path("jobs.toml").write_text(jobs + 'sheet = ["2023", "2024"]')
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
        ("--layout matrix --columns 0,1", "name only --upper-column"),
    ],
)
def test_a_wrong_argument_is_called_by_its_flag(films, flags, message):
    assert message in films(f"search ratings.csv --upper 1 {flags}", code=1).stderr


def test_a_list_given_as_a_vertex_is_told_to_be_one_id():
    with bicore_db.connect() as graph, pytest.raises(bicore_db.BicoreError, match="upper= one ID"):
        graph.community(upper=[1, 2], alpha=1, beta=1)
