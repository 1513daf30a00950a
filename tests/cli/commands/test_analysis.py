"""The commands recommend, team, rings, compare and plot."""

import json
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner

import bicore_db
from bicore_db import analysis
from bicore_db.cli import main

ROWS = [(u, v, 5 - (u == "cy")) for u in ("ann", "bo", "cy", "di") for v in (1, 2, 3)]
ROWS.remove(("ann", 3, 5))
QUERY = "g.duckdb --upper ann --alpha 2 --beta 2"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "films.csv").write_text("id,title\n1,Alien\n2,Brazil\n3,Casino\n")
    with bicore_db.connect("g.duckdb") as graph:
        graph.load(ROWS)
        graph.sql("CREATE TABLE main.films AS FROM 'films.csv'")
    return tmp_path


def run(line):
    return CliRunner().invoke(main, line.split(), catch_exceptions=False)


def test_compare_prints_the_librarys_rows():
    with bicore_db.connect("g.duckdb") as graph:
        rows = analysis.compare(graph, upper="ann", alpha=2, beta=2, good=4.5)
    assert json.loads(run(f"compare {QUERY} --good 4.5 --format json").stdout) == rows
    lines = run(f"compare {QUERY}").stdout.splitlines()
    assert [line.split()[0] for line in lines] == ["model", *(row["model"] for row in rows)]


def test_compare_says_why_a_model_is_empty():
    result = run("compare g.duckdb --upper ann --alpha 3 --beta 3")
    assert result.exit_code == 0
    assert "significant: upper 'ann' is outside the (3,3)-core" in result.stderr


@pytest.mark.parametrize("labels", ["films.csv", "films", "main.films"])
def test_recommend_labels_items_from_a_file_or_a_table(labels):
    printed = run(f"recommend {QUERY} --top 1 --lower-labels {labels}").stdout
    assert [line.split() for line in printed.splitlines()] == [
        ["kind", "id", "score", "label"],
        ["item", "3", "1.333", "Casino"],
        ["peer", "bo", "0.6667", "-"],
    ]


def test_recommend_writes_both_kinds_of_id_to_one_column():
    run(f"recommend {QUERY} --output r.parquet")
    assert pq.read_table("r.parquet")["id"].to_pylist() == ["3", "bo", "di"]


def test_recommend_says_why_it_has_nothing():
    assert "try alpha" in run("recommend g.duckdb --upper ann --alpha 9 --beta 9").stderr
    assert "every item" in run("recommend g.duckdb --upper bo --alpha 2 --beta 2").stderr


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ("g.duckdb --lower 3", "lower 3 has a community"),
        (f"{QUERY} --lower-labels films", "Casino"),
        ("g.duckdb --alpha 3 --beta 3", "3 upper × 3 lower"),
    ],
)
def test_plot_draws_what_its_flags_name(arguments, text, folder):
    assert run(f"plot {arguments} --output p.svg").exit_code == 0
    assert text in (folder / "p.svg").read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ("g.duckdb --output p.txt", 2, ".png"),
        ("g.duckdb --upper ann --lower 1 --output p.png", 2, "at most one"),
        ("g.duckdb --lower-labels films --output p.png", 2, "give --alpha"),
        ("g.duckdb --upper anne --output p.png", 1, "did you mean 'ann'"),
        ("g.duckdb --upper ann --alpha 9 --beta 9 --output p.png", 1, "nothing to draw"),
        (f"{QUERY} --lower-labels absent --output p.png", 1, "neither a file nor a table"),
    ],
)
def test_a_plot_that_fails_leaves_no_file(arguments, code, message, folder):
    result = run(f"plot {arguments}")
    assert (result.exit_code, message in result.stderr) == (code, True), result.stderr
    assert sorted(path.name for path in folder.iterdir()) == ["films.csv", "g.duckdb"]


def test_recommend_needs_no_pair(films):
    rows = json.loads(films("recommend films.duckdb --upper 1 --format json").stdout)
    assert [(row["kind"], row["id"]) for row in rows] == [("item", 12), ("peer", 2), ("peer", 3)]
    assert "no one who shares" in films("recommend films.duckdb --upper 3").stderr


def test_a_team_is_ranked_by_weight_and_an_empty_one_is_explained(labelled):
    assert labelled("team films.duckdb --upper 1 --size 2 --format csv").stdout.splitlines() == [
        "id,weight,label",
        '10,9.5,"Heat, The"',
        "11,9.0,'=Up",
    ]
    assert (
        "outside the (9,9)-core"
        in labelled("team films.duckdb --upper 1 --alpha 9 --beta 9").stderr
    )


def test_rings_are_listed_in_every_format(labelled):
    rows = [(u, v) for u in range(400) for v in (range(10, 14) if u < 4 else [100 + u])]
    Path("shop.csv").write_text("user,item\n" + "".join(f"{u},{v}\n" for u, v in rows))
    lines = labelled("rings shop.csv").stdout.splitlines()
    assert lines[0].startswith("Ring 1, score") and "16 edges" in lines[0]
    assert lines[2:5] == ["upper: 0, 1, 2, 3", "lower:", "  10  Heat, The"]
    (ring,) = json.loads(labelled("rings shop.csv --lower 12 --format json").stdout)
    assert (ring["upper"], len(ring["edges"])) == ([0, 1, 2, 3], 16) and ring["reason"] in lines[0]
    header, *members = labelled("rings shop.csv --format csv").stdout.splitlines()
    assert (header, len(members)) == ("ring,score,reason,side,id,label", 8)
    none = labelled("rings shop.csv --upper 77 --format json")
    assert json.loads(none.stdout) == [] and "no ring" in none.stderr


def test_a_case_goes_from_a_ring_to_its_suspects_and_a_verdict(cli):
    rows = [(u, v, 5) for u in range(6) for v in range(10, 16) if u + v > 11]
    rows += [(u, u, 3) for u in range(100, 900)] + [(7, 15, 5), (8, 15, 1)]
    Path("shop.csv").write_text(
        "user,item,rating\n" + "".join("{},{},{}\n".format(*r) for r in rows)
    )
    cli("load shop.duckdb shop.csv")
    cli("materialize shop.duckdb rings")
    lines = cli("rings shop.duckdb").stdout.splitlines()
    assert lines[0].startswith("Ring 1, score") and lines[2] == "upper: 2, 3, 4, 5, 1, 0"
    seeds = " ".join(f"--upper {u}" for u in range(1, 6))
    found = json.loads(cli(f"suspects shop.duckdb {seeds} --format json").stdout)
    assert {row["id"]: row["because"] for row in found} == {0: "12; 13; 14", 7: "15"}
    assert cli("dismiss shop.duckdb --ring 1").stdout == "ring 1 is dismissed\n"
    assert cli("rings shop.duckdb").stdout.startswith("Ring 1 (dismissed), score")
    cli("dismiss shop.duckdb --ring 1 --undo")
    (ring,) = json.loads(cli("rings shop.duckdb --format json").stdout)
    assert (ring["stored_id"], ring["dismissed"], ring["upper"][0]) == (1, False, 2)
    for line in ("dismiss shop.duckdb --ring 9", "suspects shop.duckdb --upper 1 --upper 9"):
        refused = CliRunner().invoke(main, line)
        assert refused.exit_code == 1 and "the graph has no " in refused.stderr
