"""Paths, compression, and the formats other than text tables."""

import bz2
import gzip
import io
import json
import lzma
import socket
import subprocess
import sys
import threading
import zipfile
from contextlib import suppress
from datetime import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.io
import scipy.sparse

from bicore_db.errors import ArgumentError, InputError, MissingFileError
from bicore_db.io import read
from tests.io.reading import changes, edges, times

DATA = Path(__file__).parents[4] / "shared" / "data"
PACKERS = [
    gzip.compress,
    bz2.compress,
    lzma.compress,
    lambda data: pa.compress(data, "zstd", asbytes=True),
]


def test_glob_reads_numbered_files_in_order_each_in_its_dialect(saved, tmp_path):
    saved("item;user\n2;10\n", "part-10.csv")
    saved("9 2\r\n", "part-9.csv")
    saved("", "part-0.csv")
    assert edges(tmp_path / "part-*.csv") == [(9, 2, 1), (10, 2, 1)]


def test_list_keeps_its_order_and_names_are_no_patterns(saved):
    paths = [saved("1,2\n", "it's [b].csv"), str(saved("u,v\na,4\n", "a*.csv"))]
    assert edges(paths) == [("1", 2, 1), ("a", 4, 1)]


def test_files_must_agree_on_having_weights(saved):
    with pytest.raises(InputError, match=r"a.csv has weights and .*b.csv has none"):
        edges([saved("1,2,3\n", "a.csv"), saved("1,2\n", "b.csv")])


def test_missing_path_and_folder_are_refused_and_nothing_is_made(tmp_path):
    for name in ("none.csv", "*.parquet"):
        with pytest.raises(MissingFileError, match="no such file"):
            read(tmp_path / name)
    with pytest.raises(InputError, match="is a folder"):
        read(tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("pack", PACKERS)
def test_compressed_file_is_read_whole_or_refused(saved, pack):
    assert edges(saved(pack(b"1,2\n") + pack(b"3,4\n"))) == [(1, 2, 1), (3, 4, 1)]
    with pytest.raises(InputError, match="damaged or cut short"):
        edges(saved(pack(b"1,2\n" * 1000)[:-6]))


@pytest.mark.parametrize("pack", PACKERS)
def test_a_later_stream_that_is_cut_or_damaged_is_never_dropped(pack):
    first, later = pack(b"") + pack(b"1,2\n"), pack(b"3,4\n")
    for i in range(1, len(later)):
        for broken in (later[:i], later[i:], later[: i - 1] + b"?" + later[i:]):
            # Some bytes are only remarks, and Arrow writes zstd without a checksum.
            with suppress(InputError):
                assert len(edges(io.BytesIO(first + broken))) == 2 or not broken.strip(b"\0")
    with pytest.raises(InputError, match="damaged or cut short"):
        edges(io.BytesIO(first + b"junk" + later))


@pytest.mark.parametrize("pack", PACKERS[:3])
def test_zeros_may_pad_the_streams(saved, pack):
    data = pack(b"user,item\n1,2\n") + bytes(4) + pack(b"3,4\n") + bytes(1 << 17)
    assert edges(saved(data)) == [(1, 2, 1), (3, 4, 1)]


def test_a_stream_may_unpack_to_several_blocks(saved):
    data = gzip.compress(b"1,%s\n" % (b"x" * 999) * 5000, 1)
    assert len(read(saved(data * 2)).weight) == 10_000


def test_zstd_may_start_with_a_frame_to_skip(saved):
    assert edges(saved(b"\x50\x2a\x4d\x18\x04\0\0\0abcd" + PACKERS[3](b"1,2\n"))) == [(1, 2, 1)]


def test_joined_files_may_each_have_a_byte_order_mark(saved):
    parts = [gzip.compress(f"user,item\n{row}\n".encode("utf-8-sig")) for row in ("1,2", "3,4")]
    assert edges(saved(b"".join(parts))) == [(1, 2, 1), (3, 4, 1)]


def test_joined_archives_are_refused(saved):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        archive.writestr("a.csv", "1,2\n")
    with pytest.raises(InputError, match="several archives"):
        edges(saved(data.getvalue() * 2))


def test_parquet_keeps_types_and_leaves_the_index(tmp_path):
    path = tmp_path / "edges"
    frame = pd.DataFrame({"a": ["5", "6"], "b.c": [2**60, 1], "w": [0.5, 2]}, index=[7, 3])
    frame.to_parquet(path)
    assert edges(path) == [("5", 2**60, 0.5), ("6", 1, 2)]
    frame[:0].to_parquet(path)
    assert edges(path) == []
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="damaged"):
        edges(path)


@pytest.mark.parametrize("count", [1, 3000])
@pytest.mark.parametrize("last", [2**53 + 1, 2**64 + 1, "007", "2024-01-31"])
def test_json_lines_keep_ids_exact(saved, count, last):
    rows = [{"op": "remove", "upper": "2024-01-01", "lower": 1}] * count
    rows.append({"weight": 2.5, "lower": last, "upper": "2024-01-02", "op": "add"})
    found = changes(saved("\n".join(map(json.dumps, rows))))
    assert len(found) == len(rows)
    assert found[-1] == ("add", "2024-01-02", str(last) if last == 2**64 + 1 else last, 2.5)


@pytest.mark.parametrize("count", [1, 4000])
@pytest.mark.parametrize(
    ("line", "message"),
    [('{"upper": 1', "not JSON"), ("[1, 2]", "no object"), ('{"upper": 1}', "lower ID is missing")],
)
def test_bad_json_line_is_named(saved, count, line, message):
    with pytest.raises(InputError, match=f"line {count + 1}: .*{message}"):
        edges(saved('{"upper": 1, "lower": 2}\n' * count + line))


@pytest.mark.parametrize("dense", [[[0, 2.5, 0], [1, 0, 3]], [[1, 2], [2, 0]], [[0, 0]]])
def test_matrix_market_gives_every_entry(tmp_path, dense):
    scipy.io.mmwrite(tmp_path / "m.mtx", scipy.sparse.coo_array(np.array(dense)))
    entries = [(i + 1, j + 1, w) for (i, j), w in np.ndenumerate(dense) if w]
    assert sorted(edges(tmp_path / "m.mtx")) == entries


def test_matrix_market_is_held_to_its_banner(saved):
    banner = "%%MatrixMarket matrix coordinate pattern general\n%\n"
    assert edges(saved(banner + "2 2 1\n1 2\n")) == [(1, 2, 1)]
    with pytest.raises(InputError, match="cut short"):
        edges(saved(banner + "2 2 2\n1 2\n"))
    with pytest.raises(InputError, match="must be `coordinate`"):
        edges(saved("%%MatrixMarket matrix array real general\n1 1\n5\n"))


def test_workbook_is_read_from_the_sheet_with_a_table(tmp_path):
    book, day = openpyxl.Workbook(), datetime(2024, 1, 31)
    book.active.append(["Notes"])
    sheet = book.create_sheet()
    rows = [
        ["Title"],
        [],
        ["User", "Item", "Rating", "Date"],
        ["007", 5.0, 4.5, day],
        ["a,b", 6, 1],
    ]
    for row in rows:
        sheet.append([None, *row])
    book.save(path := tmp_path / "book.xlsx")
    assert edges(path) == [("007", 5, 4.5), ("a,b", 6, 1)]
    assert times(path) == ["2024-01-31T00:00:00", "NaT"]


def test_sheets_are_read_by_name_each_with_its_own_columns(tmp_path, saved):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"user": [1], "item": [7]}).to_excel(book, sheet_name="2023", index=False)
        pd.DataFrame({"item": [8], "user": [2]}).to_excel(book, sheet_name="New", index=False)
    assert edges(path, sheet="new") == [(2, 8, 1)]
    assert edges(path, sheet=["New", "2023", "new"]) == [(2, 8, 1), (1, 7, 1)]
    with pytest.raises(InputError, match=r"'2023', 'New' each hold a table.*sheet='2023'"):
        edges(path)
    with pytest.raises(InputError, match="no sheet 'Old'; give sheet= one of '2023', 'New'"):
        edges(path, sheet="Old")
    with pytest.raises(InputError, match="no workbook"):
        edges(saved("1,2\n"), sheet="New")


@pytest.mark.parametrize("sheet", [0, 2023, [], [2023], {"New"}])
def test_a_sheet_goes_by_its_name_as_text(sheet):
    with pytest.raises(ArgumentError, match="sheet must be a name"):
        edges("book.xlsx", sheet=sheet)


@pytest.mark.slow
def test_reading_files_imports_no_slow_package(saved, tmp_path):
    pd.DataFrame({"u": ["a"] * 2000, "v": 2**50, "weight": 1.0}).to_parquet(tmp_path / "a.parquet")
    saved("op;u;v;weight;time\nremove;a;1;;\n;;;;\nadd;b;2;1,5;31.01.2024\n", "b.csv")
    saved('remove "a b" 1\nadd b 2 3 1260759144\n', "c.txt")
    saved('{"u": 1, "v": "a", "time": null}\n' * 3000, "d.jsonl")
    script = (
        "import sys; from bicore_db.io import read; read(sys.argv[1], changes=True);"
        "print(*{'pandas', 'sqlalchemy', 'numba'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", script, str(tmp_path / "*")]
    assert subprocess.check_output(command, text=True, cwd=Path(__file__).parents[3]).split() == []


@pytest.mark.skipif(not DATA.exists(), reason="needs the public graphs")
def test_public_graphs_load_with_no_options(caplog):
    for name, known in json.loads((DATA / "answers.json").read_text()).items():
        rows = read(DATA / name)
        sizes = len(rows.weight), len(rows.upper.ids), len(rows.lower.ids)
        assert sizes == (known["rows"], known["upper"], known["lower"]), name
    assert not caplog.records


@pytest.mark.parametrize("blocking", [True, False])
def test_an_inherited_socket_is_read_to_its_end(blocking):
    ours, theirs = socket.socketpair()
    theirs.setblocking(blocking)
    ours.sendall(b"user,item\n1,10\n")
    rest = threading.Timer(0.05, lambda: (ours.sendall(b"2,11\n"), ours.close()))
    with theirs:
        rest.start()
        assert edges(f"/dev/fd/{theirs.fileno()}") == [(1, 10, 1), (2, 11, 1)]


def test_a_workbook_keeps_its_numbers_and_its_text(tmp_path):
    rows = pd.DataFrame({"user": ["'=1", "ann"], "item": [7, 8], "rating": [1.125, 3]})
    rows.to_excel(path := tmp_path / "book.xlsx", index=False)
    assert edges(path) == [("'=1", 7, 1.125), ("ann", 8, 3)]
    rows.assign(item=[7, 1234567890123450000]).to_excel(path, index=False)
    with pytest.raises(InputError, match=r"line 3: .* has lost digits"):
        edges(path)


def test_parquet_may_have_a_type_that_arrow_lacks(tmp_path):
    rows = pl.DataFrame({"user": [1], "item": [7], "note": pl.Series([1], dtype=pl.Int128)})
    rows.write_parquet(path := tmp_path / "rows")
    assert edges(path, weight=False) == [(1, 7, 1)]


def test_json_text_stays_as_it_is(saved):
    texts = ["17850.0", "007", "NULL", " a ", "9.78E+12", "'=1"]
    lines = [json.dumps({"upper": text, "lower": 1}) for text in [*texts, 5]]
    assert [edge[0] for edge in edges(saved("\n".join(lines)))] == [*texts, "5"]
