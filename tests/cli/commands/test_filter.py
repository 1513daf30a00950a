import gzip
import json
import os
from datetime import datetime
from decimal import Decimal
from pathlib import Path

import duckdb
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from bicore_db.io import read

TWO = "--alpha 2 --beta 1"
ODD = 'user,item,rating,note\n007,-3,4.50,=1+1\n007,4,,"a, ""b""\nc"\n'


@pytest.mark.parametrize(
    ("kept", "gone"),
    [
        (ODD, "7,4,1,x\n"),
        ('"user";"item";"rating"\n"a"; 1 ;4,50\n"a";2;3\n', '"b";2;1\n'),
        ("1::10::5::978300760\n1::11::3::978302109\n", "2::10::3::978301968\n"),
        ("% bip unweighted\n1  10\n1\t11\n", "2 10\n"),
        ("Ratings of May\n\nuser\titem\tuser2\n1\t2\n1\t3\tx\n", "2\t3\ty\n"),
        (",user,item\n0,1,2\n1,1,3\n", "2,2,3\n"),
        ('{"user": 1, "item": 2, "x": 4.50}\n{"item":"b","user":1}\n', '{"user": 2, "item": 2}\n'),
        ("user,item\n", "1,2\n"),
        ("user,item\n", ""),
        ("", ""),
    ],
)
def test_a_text_file_loses_lines_and_nothing_else(cli, kept, gone):
    Path("in.dat").write_text(kept + gone)
    assert cli(f"filter in.dat {TWO}").stdout == kept
    cli(f"filter in.dat {TWO} --output out.dat")
    assert Path("out.dat").read_text() == kept
    cli(f"filter in.dat {TWO} --output out.dat.gz")
    assert gzip.decompress(Path("out.dat.gz").read_bytes()).decode() == kept


@pytest.mark.parametrize("odd", ["", "\n", "user,item,note\n"])
def test_lines_stay_in_step_over_many_blocks(cli, odd):
    rows = [f"{n // 2 if n % 10 < 8 else -n},{n},{'é' * 40}\n" for n in range(60_000)]
    Path("in.csv").write_text("".join(["user,item,note\n", *rows[:-9], odd, *rows[-9:]]), "utf-8")
    kept = cli(f"filter in.csv {TWO}").stdout.splitlines(keepends=True)
    assert kept[1:] == [row for row in rows if row[0] != "-"]


def test_other_formats_get_the_same_cells(cli):
    Path("in.txt").write_text(ODD + "7,4,1,x\n")
    cells = [["007", -3, "4.50", "=1+1"], ["007", 4, None, 'a, "b"\nc']]
    assert cli(f"filter in.txt {TWO} --format csv").stdout == ODD
    for suffix in ("json", "parquet", "xlsx"):
        cli(f"filter in.txt {TWO} --output out.{suffix}")
    for rows in (json.loads(Path("out.json").read_text()), parquet.read_table("out.parquet")):
        rows = rows if isinstance(rows, list) else rows.to_pylist()
        assert [list(row.values()) for row in rows] == cells
    assert list(map(list, openpyxl.load_workbook("out.xlsx").active.values))[1:] == cells
    assert cli(f"filter out.xlsx {TWO}").stdout == ODD.replace("=1", "'=1")


def test_csv_from_a_file_without_a_header_has_none(cli):
    Path("in.tsv").write_text("1\t2\n1\t3\n2\t3\n")
    cli(f"filter in.tsv {TWO} --output out.csv")
    assert Path("out.csv").read_text() == "1,2\n1,3\n"


def test_parquet_keeps_its_types(cli):
    columns = {
        "user": pa.array([1, 1, 2], pa.uint8()),
        "item": pa.array(["a", "b,c", "a"]).dictionary_encode(),
        "price": [Decimal("4.50"), None, Decimal(1)],
        "time": pa.array([1, 2, 3], pa.timestamp("ns", "UTC")),
        "tags": [[1], [], None],
    }
    parquet.write_table(pa.table(columns, metadata={"from": "shop"}), "in.parquet")
    table = parquet.read_table("in.parquet")
    for alpha, rows in ((3, 0), (2, 2)):
        cli(f"filter in.parquet --alpha {alpha} --beta 1 --output out.parquet")
        kept = parquet.read_table("out.parquet")
        assert kept.schema.equals(table.schema, check_metadata=True)
        assert kept.drop("time").to_pylist() == table[:rows].drop("time").to_pylist()
        assert kept["time"].equals(table["time"][:rows])
    assert cli(f"filter in.parquet {TWO}").stdout.split("\n")[1:3] == [
        "1,a,4.50,1970-01-01 00:00:00.000000001+00,[1]",
        '1,"b,c",,1970-01-01 00:00:00.000000002+00,[]',
    ]
    cli(f"filter in.parquet {TWO} --output out.xlsx")
    assert openpyxl.load_workbook("out.xlsx").active["E2"].value == "[1]"


@pytest.mark.parametrize(
    ("times", "unit"),
    [([datetime(9999, 12, 31), datetime(1, 1, 1, 0, 0, 0, 7), None], "us"), ([1, 2, None], "ns")],
)
def test_int96_times_keep_their_values_and_their_type(cli, times, unit):
    times = pa.array(times, pa.timestamp(unit))
    nested = pa.ListArray.from_arrays([0, 1, 2, 3], pa.StructArray.from_arrays([times], ["at"]))
    for column in (times, nested):
        table = pa.table({"user": [1, 1, 1], "item": [7, 8, 9], "until": column})
        spark = {"use_deprecated_int96_timestamps": True, "store_schema": False}
        parquet.write_table(table, "in.parquet", **spark)
        cli(f"filter in.parquet {TWO} --output out.parquet")
        assert parquet.read_table("out.parquet", coerce_int96_timestamp_unit=unit).equals(table)
        assert parquet.read_metadata("out.parquet").schema.column(2).physical_type == "INT96"


def test_each_int96_column_gets_the_unit_that_holds_it(cli):
    far, fine = pa.array([datetime(9999, 1, 1)]), pa.array([1], pa.timestamp("ns"))
    table = pa.table({"user": [1], "item": [7], "far": far, "fine": fine})
    parquet.write_table(table, "in.parquet", use_deprecated_int96_timestamps=True)
    printed = cli("filter in.parquet --alpha 1 --beta 1").stdout
    assert printed.endswith("9999-01-01 00:00:00,1970-01-01 00:00:00.000000001\n")


@pytest.mark.parametrize(
    "columns",
    [
        ([datetime(9999, 1, 1)], pa.array([1], pa.timestamp("ns"))),
        ([2**60 + 1], [0.5]),
        ([Decimal("0.1")], [0.5]),
        ([1], ["a"]),
    ],
)
def test_files_with_a_value_that_the_wider_type_would_change_are_refused(cli, columns):
    for name, column in zip("ab", columns, strict=True):
        table = pa.table({"user": [1], "item": [name], "x": column})
        parquet.write_table(table, name, use_deprecated_int96_timestamps=True)
    cli(f"filter a b {TWO} --output out.parquet", code=1)
    assert sorted(os.listdir()) == ["a", "b"]


def test_a_column_that_only_arrow_carries_is_refused_beside_one_that_only_duckdb_does(cli):
    duckdb.sql(
        "SELECT 1 AS user, 2 AS item, INTERVAL 1 DAY AS stay, '2024-01-31'::TIMESTAMP_MS AS at"
    ).write_parquet("in")
    refusal = cli(f"filter in {TWO} --output out.parquet", code=1).stderr
    assert "'at' cannot be copied beside 'stay'" in refusal


def test_duckdb_carries_rows_in_order_with_their_folders_and_notes(cli):
    rows = "SELECT i // 2 + (i % 5 = 0)::INT * 10**6 AS user, i AS item, to_days(i::INT) AS stay"
    for year in (1, 2):
        os.makedirs(f"it's [in]/year={year}")
        duckdb.execute(
            f"COPY ({rows} FROM range({year * 200_000}, {(year + 1) * 200_000}) t(i)) TO ? "
            "(FORMAT parquet, KV_METADATA {origin: 'shop'})",
            [f"it's [in]/year={year}/0.parquet"],
        )
    cli(f"""filter "it's [in]" {TWO} --output out.parquet""")
    kept = duckdb.sql("SELECT item, day(stay), year FROM 'out.parquet'").fetchall()
    assert kept == [(i, i, i // 200_000) for i in range(200_000, 600_000) if i % 5 and (i ^ 1) % 5]
    assert parquet.read_metadata("out.parquet").metadata[b"origin"] == b"shop"


@pytest.mark.parametrize("alpha", [1, 2, 3])
@pytest.mark.parametrize("index", [None, pd.RangeIndex(50, 10, -10, name="row"), [*"abcd"]])
def test_parquet_keeps_the_index_of_pandas(cli, index, alpha):
    frame = pd.DataFrame({"user": [1, 2, 1, 3], "item": [7, 7, 8, 9]}, index)
    frame.to_parquet("in.parquet")
    cli(f"filter in.parquet --alpha {alpha} --beta 1 --output out.parquet")
    expected = frame[frame.groupby("user").user.transform("size") >= alpha]
    pd.testing.assert_frame_equal(pd.read_parquet("out.parquet"), expected, check_index_type=False)
    if alpha == 1:
        assert parquet.read_schema("out.parquet").equals(parquet.read_schema("in.parquet"))


def test_parquet_keeps_the_definitions_that_arrow_has_no_type_for(cli):
    wide = ", ".join(f"{n} AS c{n}" for n in range(20))
    rare = "INTERVAL 3 DAY AS stay, '12:00:00+00'::TIMETZ AS clock, 1::VARIANT AS v, uuid() AS key"
    for name in "ab":
        duckdb.sql(f"SELECT 1 AS user, '{name}' AS item, {wide}, {rare}").write_parquet(name)
    cli(f"filter a b {TWO} --output out.parquet")
    kept, source = duckdb.read_parquet("out.parquet"), duckdb.read_parquet(["a", "b"])
    assert kept.types == source.types
    assert (
        kept.select("columns(*)::TEXT").fetchall() == source.select("columns(*)::TEXT").fetchall()
    )


@pytest.mark.parametrize(("shops", "codes"), [(100, "int32"), (2, "int8")])
def test_parts_may_have_categories_of_their_own(cli, shops, codes):
    names = [[f"shop {part} {n % shops}" for n in range(100)] for part in range(3)]
    for part, own in enumerate(names):
        frame = pd.DataFrame({"user": range(100), "item": part, "shop": pd.Categorical(own)})
        frame.to_parquet(f"{part}.parquet")
    cli(f"filter '?.parquet' {TWO} --output kept.parquet")
    assert parquet.read_schema("kept.parquet").field("shop").type.index_type == codes
    assert pd.read_parquet("kept.parquet").shop.tolist() == [n for own in names for n in own]


def test_json_values_of_several_types_stay_as_they_are(cli):
    notes = [[1, "1", {"a": None}, None, 2**70], [7], ["seven"], [1.5, True]]
    rows = [[{"user": 1, "item": 1, "note": note} for note in own] for own in notes]
    for name, own in zip("abcd", rows, strict=True):
        Path(name).write_text(json.dumps(own))
    for line, expected in (("a", rows[0]), ("b c", rows[1] + rows[2]), ("d", rows[3])):
        kept = cli(f"filter {line} --alpha 1 --beta 1 --format json").stdout
        assert json.dumps(json.loads(kept)) == json.dumps(expected)


@pytest.mark.parametrize(
    ("value", "text"),
    [
        ("'infinity'::TIMESTAMP", "infinity"),
        ("['infinity'::DATE]", "[infinity]"),
        ("TIMESTAMP '20000-01-01'", "20000-01-01 00:00:00"),
        ("INTERVAL 3 DAY", "3 days"),
        ("7::VARIANT", "7"),
    ],
)
def test_a_value_that_python_or_arrow_lacks_is_printed(cli, value, text):
    duckdb.sql(f"SELECT 1 AS user, 7 AS item, {value} AS x").write_parquet("in")
    assert cli("filter in --alpha 1 --beta 1").stdout == f"user,item,x\n1,7,{text}\n"


def test_rows_that_parquet_cannot_hold_are_refused(cli):
    Path("in.json").write_text('[{"user": 1, "item": 1, "note": {}}]')
    assert "another format" in cli(f"filter in.json {TWO} --output out.parquet", code=1).stderr


def test_lines_whose_columns_differ_in_order_need_a_format(cli):
    Path("a.csv").write_text("who,what\n1,7\n2,7\n")
    Path("b.csv").write_text("what,who\n8,1\n")
    assert "--format csv" in cli(f"filter a.csv b.csv {TWO}", code=1).stderr
    assert cli(f"filter a.csv b.csv {TWO} --format csv").stdout == "who,what\n1,7\n1,8\n"


def test_the_report_tells_what_went_and_how_repeats_counted(cli):
    Path("in.csv").write_text("user,item\n1,1\n1,2\n2,3\n2,3\n3,1\n")
    assert cli(f"filter in.csv {TWO}").stderr.splitlines() == [
        "upper = 'user', lower = 'item'",
        "rows: 5 before, 2 kept, 3 removed",
        "upper vertices: 3 before, 1 kept, 2 removed",
        "lower vertices: 3 before, 2 kept, 1 removed",
        "rows that repeat a pair: 1 before, 0 kept, 1 removed",
        "a repeated pair counted once; --count rows is the other way",
    ]
    by_rows = cli(f"filter in.csv {TWO} --count rows")
    assert by_rows.stdout == "user,item\n1,1\n1,2\n2,3\n2,3\n"
    assert "counted once for each row" in by_rows.stderr
    assert cli(f"filter in.csv {TWO} --upper item --lower user").stdout == "user,item\n1,1\n3,1\n"


def test_files_of_one_form_are_filtered_together(cli):
    Path("a.csv").write_text("user,item\n1,1\n2,1\n")
    Path("b.csv").write_text("user,item\n1,2\n")
    Path("c.csv").write_text("")
    assert cli(f"filter a.csv '[bc].csv' {TWO}").stdout == "user,item\n1,1\n1,2\n"


@pytest.mark.parametrize(
    ("line", "code", "words"),
    [
        ("ratings.csv --output ratings.csv", 2, "is the command's input"),
        ("'*.csv' --output ./ratings.csv", 2, "is the command's input"),
        ("ratings.csv --output films.duckdb", 2, "is a database"),
        ("ratings.csv --output old.txt --count edges", 2, "'edges' is not one of"),
        ("ratings.csv --output out.parquet --format csv", 2, "does not fit"),
        ("ratings.csv --output old.txt --upper buyer", 1, "no column 'buyer'"),
        ("films.duckdb", 2, "for a database, use core"),
        ("bad.csv --output old.txt", 1, "bad.csv, line 3: the lower ID is missing"),
        ("ratings.csv twice.csv --output old.txt", 1, "differ in form or in columns"),
        ("twice.csv --output out.json", 1, "two columns have one name"),
    ],
)
def test_a_refusal_changes_no_file(films, line, code, words):
    Path("bad.csv").write_text("user,item\n1,2\n1,\n")
    Path("twice.csv").write_text("user,item,x,x\n1,2,a,b\n")
    Path("old.txt").write_text("old")
    before = {name: Path(name).read_bytes() for name in os.listdir()}
    assert words in films(f"filter {line} {TWO}", code=code).stderr
    assert {name: Path(name).read_bytes() for name in os.listdir()} == before


def test_text_that_was_no_formula_does_not_become_one(cli):
    Path("in.jsonl").write_text('{"user": 1, "item": 1, "note": "=1+1"}\n')
    assert cli("filter in.jsonl --alpha 1 --beta 1 --format csv").stdout.endswith("1,1,'=1+1\n")


def test_skipped_rows_go_and_other_layouts_give_edges(cli):
    Path("in.csv").write_text("user,item,rating\n1,1,5\n,1,5\n1,2,0\n2,1,4\n1,3,4\n2,2,\n")
    result = cli(f"filter in.csv {TWO} --missing skip --min-weight 1")
    assert result.stdout == "user,item,rating\n1,1,5\n1,3,4\n"
    assert "ID or weight: 2" in result.stderr and "below 1: 1" in result.stderr
    Path("in.txt").write_text("1 7 8\n2 7\n")
    assert (
        cli(f"filter in.txt {TWO} --layout lists").stdout
        == "upper,lower,weight\n1,7,1.0\n1,8,1.0\n"
    )


@pytest.mark.parametrize(
    ("head", "copied"),
    [
        ("% bip unweighted\n% 3 2 2\n", "% bip unweighted\n"),
        (
            "# Crawled in 2024\n# Nodes: 4 Edges: 3\n# user item\n",
            "# Crawled in 2024\n# user item\n",
        ),
    ],
)
def test_a_line_that_counts_the_rows_is_copied_only_while_it_is_true(cli, head, copied):
    Path("in").write_text(head + "1 1\n1 2\n2 1\n")
    assert cli(f"filter in {TWO}").stdout == copied + "1 1\n1 2\n"
    assert cli("filter in --alpha 1 --beta 1").stdout == Path("in").read_text()


@pytest.mark.parametrize("source", ["in.parquet", "in.csv"])
@pytest.mark.parametrize("output", ["out.csv", "out.json", "out.parquet", "out.xlsx"])
def test_the_output_is_read_with_the_ids_of_the_source(cli, source, output):
    users = ["+4712345", "@ann", "=1"]
    parquet.write_table(pa.table({"user": users, "item": [7] * 3}), "in.parquet")
    Path("in.csv").write_text("user,item\n'+4712345,7\n@ann,7.0\n'=1,7\n")
    cli(f"filter {source} --alpha 1 --beta 3 --output {output}")
    upper, lower, *_ = read(output)
    assert (upper.ids[upper.codes].tolist(), lower.ids.tolist()) == (users, [7])


def test_text_files_keep_the_columns_that_their_folders_give(cli):
    for user, items in ((1, "7,5\n8,4\n"), (2, "7,3\n")):
        os.makedirs(f"in/user={user}")
        Path(f"in/user={user}/0.csv").write_text("item,rating\n" + items)
    assert cli(f"filter in {TWO}").stdout == "item,rating,user\n7,5,1\n8,4,1\n"


def test_a_pair_that_was_all_returned_is_no_edge(cli):
    kept = "user,item,quantity\n1,7,100\n1,8,1\n1,7,-1\n"
    Path("in.csv").write_text(kept + "2,7,1\n2,8,3\n2,8,-3\n")
    result = cli(f"filter in.csv {TWO}")
    assert result.stdout == kept
    assert "came to 0: 2\nrows: 4 before, 3 kept" in result.stderr


def test_an_id_that_csv_would_change_is_refused(cli):
    parquet.write_table(pa.table({"user": ["ann", "ann "], "item": [7, 7]}), "in.parquet")
    refusal = cli("filter in.parquet --alpha 1 --beta 1 --output out.csv", code=1).stderr
    assert "'ann ' would read back as another" in refusal and not os.path.exists("out.csv")


@pytest.mark.parametrize("end", ["\r", "\r\n"])
def test_any_line_end_becomes_lf_also_inside_quotes(cli, end):
    kept = 'user,item,note\n1,7,"a\nb"\n1,8,c\n'
    Path("in.csv").write_bytes(kept.replace("1,8", "2,7,x\n1,8").replace("\n", end).encode())
    assert cli(f"filter in.csv {TWO}").stdout_bytes.decode() == kept
