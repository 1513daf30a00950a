import csv
import io
import json
import os
import stat
from pathlib import Path

import numpy as np
import pyarrow.parquet
import pytest

import bicore_db
from bicore_db.cli import tables
from bicore_db.errors import TooLargeError
from tests.cli.databases import stored

RISKY = ["=1+1", "+1", "-5", "@SUM(A1)", "\tx", "\nx", "'=x"]
PLAIN = ["007", "1e5", "#N/A", 'a,"b"', "a\nb", "雪", "[red]x[/red]", "\x1b[2J\x9b\u202e"]
NUMBERS = [-7, 2**53 + 1, 5]
EDGES = {(text, NUMBERS[i % 3]): i - 1.5 for i, text in enumerate(RISKY + PLAIN)}
CORE = "core odd.duckdb --alpha 1 --beta 1"


@pytest.fixture
def odd(cli):
    """As `cli`, in a folder with a database whose IDs are awkward to write."""
    with bicore_db.connect("odd.duckdb") as graph:
        graph.load([(*edge, weight) for edge, weight in EDGES.items()])
    return cli


def test_csv_keeps_text_from_running_and_numbers_as_numbers(odd):
    odd(f"{CORE} --output out.csv")
    written = Path("out.csv").read_bytes()
    assert odd(f"{CORE} --format csv").stdout_bytes == written
    _, *rows = csv.reader(io.StringIO(written.decode(), newline=""))
    assert sorted(rows) == sorted(
        ["'" + u if u in RISKY else u, str(v), str(w)] for (u, v), w in EDGES.items()
    )


@pytest.mark.parametrize(
    "ids",
    [
        [*RISKY, *PLAIN, "''+1", "'Til", "'", '"', '""', "a;b", 'a\\"b', "NULL", "nan", "upper"],
        ["#1", "#2"],
        ["% a", "x"],
        ["007", "7"],
        ["NULL", "a"],
        ["1.0", "a"],
    ],
)
def test_ids_read_back_from_our_csv(cli, ids):
    with bicore_db.connect("odd.duckdb") as graph:
        graph.load([(text, text, 2) for text in ids])
    cli(f"{CORE} --output out.csv")
    cli("load again.duckdb out.csv")
    assert stored("again.duckdb") == {(text, text): 2 for text in ids}


@pytest.mark.parametrize("text", [" ", " a", "a\t", "a\rb", "\rx", "1.0", "a\xa0b", "e\u0301"])
def test_an_id_that_would_not_read_back_is_refused_as_csv(cli, text):
    with bicore_db.connect("odd.duckdb") as graph:
        graph.load([(1, text, 2)])
    for flags in ("--output out.csv", "--format csv"):
        result = cli(f"{CORE} {flags}", code=1)
        assert ".parquet" in result.stderr and not result.stdout and not Path("out.csv").exists()
    for name in ("out.parquet", "out.jsonl"):
        cli(f"{CORE} --output {name}")
        cli(f"load again.duckdb {name} --replace")
        assert stored("again.duckdb") == {(1, text): 2}


def test_json_and_parquet_keep_ids_exact(odd):
    for suffix in ("json", "jsonl", "parquet"):
        odd(f"{CORE} --output out.{suffix}")
    for rows in (
        json.loads(Path("out.json").read_bytes())["edges"],
        list(map(json.loads, Path("out.jsonl").read_bytes().splitlines())),
        pyarrow.parquet.read_table("out.parquet").to_pylist(),
    ):
        assert {(row["upper"], row["lower"]): row["weight"] for row in rows} == EDGES


def test_workbook_cells_stay_text(odd):
    openpyxl = pytest.importorskip("openpyxl")
    odd(f"{CORE} --output OUT.XLSX")
    _, *rows = openpyxl.load_workbook("OUT.XLSX").active
    assert {row[0].data_type for row in rows} == {"s"}
    assert {row[0].value for row in rows} >= {"=1+1", "-5", "007", "#N/A", "\\x1b[2J\x9b\u202e"}
    assert {row[1].value for row in rows} == {-7, 5, str(2**53 + 1)}
    assert sorted(row[2].value for row in rows) == sorted(EDGES.values())


def test_a_workbook_refuses_what_it_would_cut_short(tmp_path):
    pytest.importorskip("openpyxl")
    for column in (np.zeros(2**20), ["x" * 40_000]):
        with pytest.raises(TooLargeError, match="parquet"):
            tables.workbook({"upper": column}, tmp_path / "out.xlsx")


@pytest.mark.parametrize("command", ["core", "significance"])
def test_a_table_shows_control_characters_and_markup_as_text(odd, command):
    printed = odd(f"{command} odd.duckdb --alpha 1 --beta 1").stdout
    assert printed.replace("\n", "").isprintable()
    assert "[red]x[/red]" in printed and r"\x1b[2J\x9b\u202e" in printed


@pytest.mark.parametrize("format", tables.TEXT_FORMATS)
def test_no_format_sends_a_terminal_control_characters(format):
    printed = "".join(tables.TEXT_FORMATS[format]({"upper": [*RISKY, *PLAIN, "\r"]}, True))
    assert printed.replace("\n", "").isprintable()


def test_only_a_table_on_a_terminal_is_cut_short():
    columns = {"number": np.arange(70_000)}
    assert "69,900 more" in list(tables.aligned(columns, True))[-1]
    assert len(list(tables.aligned(columns, False))) == 70_001
    assert "".join(tables.csv(columns, True)).split()[1:] == list(map(str, range(70_000)))
    assert len(json.loads("".join(tables.json_list(columns, True)))) == 70_000


def test_a_columns_type_comes_from_all_its_values():
    columns = {"a": [1] * 9_999 + [2.5, 1], "b": [None] * 9_999 + ["x", None]}
    assert "".join(tables.csv(columns, False)).splitlines()[-2] == "2.5,x"


def test_an_arrow_table_is_written_with_any_types_and_names():
    table = pyarrow.table({'=a"': [["x", "y"]], "b": [float("inf")], "c": [True]})
    assert "".join(tables.csv(table, False)) == '"\'=a""",b,c\n"[x, y]",inf,True\n'
    assert json.loads("".join(tables.json_list(table, False))) == [
        {'=a"': ["x", "y"], "b": None, "c": True}
    ]


@pytest.mark.parametrize("suffix", ["csv", "json", "jsonl", "parquet", "xlsx"])
@pytest.mark.slow
def test_every_result_can_be_written_in_every_format(films, suffix):
    lines = ["stats", "verify", "track", "search --upper 1", "core --alpha 9 --beta 9"]
    lines += ["significance --alpha 2 --beta 2", "significance --alpha 9 --beta 9"]
    for number, line in enumerate(lines):
        assert films(f"{line} films.duckdb --output {number}.{suffix}").stdout == ""
    assert len(list(Path().glob(f"*.{suffix}"))) == len(lines) + (suffix == "csv")


@pytest.mark.parametrize(
    "line",
    [
        "stats ratings.csv --output ./ratings.csv",
        "stats 'r*.csv' --output ratings.csv",
        "stats ratings.csv --output link.csv",
        "stats ratings.csv --output twin.csv",
        "stats films.duckdb --format csv --output films.duckdb",
        "stats films.duckdb --format csv --output films.duckdb.wal",
        "stats ratings.csv --format csv --output films.duckdb",
        "sync films.duckdb ratings.csv --output ratings.csv",
        "recommend films.duckdb --upper 1 --lower-labels ratings.csv --output link.csv",
        "recommend films.duckdb --upper 1 --among 10 --among twin.csv --output ratings.csv",
        "recommend films.duckdb --all --exclude link.csv --output ratings.csv",
        "recommend films.duckdb --basket ./ratings.csv --output ratings.csv",
        "recommend films.duckdb --upper 1 --upper-labels . --output new.csv",
        "sync films.duckdb sqlite:///ratings.csv?timeout=1 --table t --output ratings.csv",
        """sync films.duckdb --query "FROM 'rat*.csv'" --output ratings.csv""",
        """stats films.duckdb --where "upper IN (SELECT user FROM 'link.csv')" --output twin.csv""",
        "load new.json ratings.csv --output new.json",
        "stats films.duckdb --output out.txt",
        "stats films.duckdb --format json --output out.csv",
        "stats films.duckdb --format csv --output .",
    ],
)
@pytest.mark.slow
def test_output_never_takes_the_place_of_a_database_or_the_input(films, line):
    os.symlink("ratings.csv", "link.csv")
    os.link("ratings.csv", "twin.csv")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    films(line, code=2)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_failed_write_leaves_the_old_file(cli):
    pytest.importorskip("openpyxl")
    Path("e.csv").write_text(f"user,item\n{'x' * 40_000},1\n")
    Path("out.xlsx").write_text("old")
    cli("core e.csv --alpha 1 --beta 1 --output out.xlsx", code=1)
    assert (sorted(os.listdir()), Path("out.xlsx").read_text()) == (["e.csv", "out.xlsx"], "old")
    assert "no such folder" in cli("stats e.csv --output no/out.csv", code=1).stderr


def test_a_change_is_not_made_if_its_counts_cannot_be_written(films):
    os.mkdir("locked", 0o500)
    if os.access("locked", os.W_OK):
        pytest.skip("this user may write anywhere")
    Path("c.csv").write_text("op,upper,lower,weight\nadd,1,10,1\n")
    films("apply films.duckdb c.csv --output locked/counts.json", code=1)
    assert stored()[1, 10] == 5


def test_a_rewritten_file_keeps_its_mode_and_its_link(films):
    Path("private.csv").touch(0o600)
    os.symlink("private.csv", "link.csv")
    films("stats films.duckdb --output link.csv")
    assert Path("link.csv").is_symlink() and Path("private.csv").read_text().startswith("edges,")
    assert stat.S_IMODE(os.stat("private.csv").st_mode) == 0o600
