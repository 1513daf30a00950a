import json
from pathlib import Path

import pytest


@pytest.fixture
def named(films):
    Path("names.csv").write_text('id,title\n10,"Heat, The"\n11,=Up\n')
    return lambda line, **options: films(line, "--lower-labels=names.csv", **options)


def test_a_closest_search_lists_the_closest_first_with_labels(named):
    search = "search films.duckdb --lower 11 --size 2"
    assert named(search).stdout.splitlines() == [
        "2 upper × 2 lower, 4 edges, significance 4, alpha 2, beta 2",
        "upper: 1, 2",
        "lower:",
        "  11  =Up",
        "  10  Heat, The",
    ]
    found = json.loads(named(search + " --format json").stdout)
    assert (found["alpha"], found["lower"]) == (2, [11, 10])
    assert found["lower_labels"] == ["=Up", "Heat, The"]
    header, *rows = named(search + " --format csv").stdout.splitlines()
    assert header == "upper,lower,weight,lower_label" and "1,11,4.0,'=Up" in rows
    assert "  12  -" in named("community films.duckdb --upper 3 --alpha 1 --beta 1").stdout


def test_a_wide_answer_and_the_list_of_pairs_mention_size(films):
    assert "--size" in films("search films.duckdb --upper 1").stderr
    assert "67% of the upper" in films("search films.duckdb --upper 1 --alpha 2 --beta 2").stderr
    assert not films("search films.duckdb --upper 1 --size 2").stderr
    Path("pairs.csv").write_text("user,item\n" + "".join(f"{n},i{n}\n" for n in range(10)))
    assert "--size" not in films("search pairs.csv --upper 1 --alpha 1 --beta 1").stderr


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("search films.duckdb --upper 1 --size 0", 2, "--size"),
        ("search films.duckdb --upper 1 --size 1 --alpha 2 --beta 2", 1, "at least 2, not 1"),
        ("team films.duckdb --lower 10 --beta 2", 2, "both --alpha and --beta"),
        ("rings films.duckdb --upper 1 --lower 10", 2, "at most one"),
        ("plot films.duckdb --size 3 --output a.png", 2, "--size needs a vertex"),
    ],
)
def test_wrong_sizes_and_pairs(films, line, code, message):
    assert message in films(line, code=code).stderr


def test_recommend_needs_no_pair(films):
    rows = json.loads(films("recommend films.duckdb --upper 1 --format json").stdout)
    assert [(row["kind"], row["id"]) for row in rows] == [("item", 12), ("peer", 2), ("peer", 3)]
    assert "no one who shares" in films("recommend films.duckdb --upper 3").stderr


def test_team(named):
    assert named("team films.duckdb --upper 1 --size 2 --format csv").stdout.splitlines() == [
        "id,weight,label",
        '10,9.5,"Heat, The"',
        "11,9.0,'=Up",
    ]
    assert (
        "outside the (9,9)-core" in named("team films.duckdb --upper 1 --alpha 9 --beta 9").stderr
    )


def test_rings(named):
    rows = [(u, v) for u in range(400) for v in (range(10, 14) if u < 4 else [100 + u])]
    Path("shop.csv").write_text("user,item\n" + "".join(f"{u},{v}\n" for u, v in rows))
    lines = named("rings shop.csv").stdout.splitlines()
    assert lines[0].startswith("Ring 1, score") and "16 edges" in lines[0]
    assert lines[2:5] == ["upper: 0, 1, 2, 3", "lower:", "  10  Heat, The"]
    (ring,) = json.loads(named("rings shop.csv --lower 12 --format json").stdout)
    assert (ring["upper"], len(ring["edges"])) == ([0, 1, 2, 3], 16) and ring["reason"] in lines[0]
    header, *members = named("rings shop.csv --format csv").stdout.splitlines()
    assert (header, len(members)) == ("ring,score,reason,side,id,label", 8)
    none = named("rings shop.csv --upper 77 --format json")
    assert json.loads(none.stdout) == [] and "no ring" in none.stderr
