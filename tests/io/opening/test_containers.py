"""Archives, JSON arrays, folders and open files, and the limits that hold in all of them."""

import gzip
import io
import json
import lzma
import subprocess
import sys
import tarfile
import zipfile

import openpyxl
import pandas as pd
import pytest

from bicore_db.errors import InputError
from bicore_db.io.opening.text import MAX_LINE
from tests.io.reading import edges

FRAME = pd.DataFrame(
    {"user": [1, 1, 2, 2], "item": [10, 11] * 2, "rating": [5, 4, 3, 4.5], "store": 7}
)
EDGES = [(1, 10, 5), (1, 11, 4), (2, 10, 3), (2, 11, 4.5)]
CSV = FRAME.to_csv(index=False)
MIB = 1 << 20


def zipped(members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def workbook():
    FRAME.to_excel(data := io.BytesIO(), index=False)
    return data.getvalue()


CONTENTS = {
    "text": CSV.encode(),
    "xz": lzma.compress(CSV.encode()),
    "zip": zipped({"d/": "", "d/r.csv": CSV, "__MACOSX/d/._r.csv": "\0", "d/README.md": "Hi"}),
    "zip of parts": zipped({"10.csv": FRAME[2:].to_csv(), "9.csv": FRAME[:2].to_csv()}),
    "zip of gzip": zipped({"r.csv.gz": gzip.compress(CSV.encode())}),
    "zip of Parquet": zipped({"r.parquet": FRAME.to_parquet()}),
    "Parquet": FRAME.to_parquet(),
    "workbook": workbook(),
    "JSON array": FRAME.to_json(orient="records").encode(),
    "indented": FRAME.to_json(orient="records", indent=2).encode(),
    "JSON rows": gzip.compress(json.dumps(EDGES).encode()),
}


@pytest.mark.parametrize("kind", CONTENTS)
def test_a_path_a_buffer_and_an_open_file_are_read_alike(saved, kind):
    with open(path := saved(CONTENTS[kind]), "rb") as file:
        assert edges(path) == edges(io.BytesIO(CONTENTS[kind])) == edges(file) == EDGES
        assert not file.closed


@pytest.mark.parametrize("kind", [kind for kind in CONTENTS if kind != "text"])
def test_one_that_is_cut_short_is_refused(saved, kind):
    with pytest.raises(InputError, match="cut short"):
        edges(saved(CONTENTS[kind][:-8]))


def test_text_is_read_from_where_its_file_stands(saved):
    with open(
        saved(f"a title,of,some,width\n{CSV}3,Zoë,1,7\n".encode("cp1252")), encoding="cp1252"
    ) as file:
        next(file)
        assert edges([file, io.StringIO(CSV)])[4:6] == [(3, "Zoë", 1), (1, "10", 5)]
    FRAME.to_csv(buffer := io.StringIO())
    with pytest.raises(InputError, match=r"seek\(0\)"):
        edges(buffer)
    with pytest.raises(InputError, match="closed file"):
        edges(file)


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({"ratings.csv": CSV, "tags.csv": CSV}, "several files: 'ratings.csv', 'tags.csv'; unpack"),
        ({"1.csv": CSV, "2.csv": "movie,title\n1,Up\n"}, "differ in their columns"),
        ({"a.zip": zipped({"r.csv": CSV})}, "inside an archive"),
        ({"r.csv": CSV + "3,,1,7\n"}, r"edges.csv/r.csv, line 6"),
    ],
)
def test_an_archive_must_hold_one_table(saved, members, words):
    with pytest.raises(InputError, match=words):
        edges(saved(zipped(members)))


def test_a_tar_archive_is_refused(saved, tmp_path):
    with tarfile.open(tmp_path / "a.tar.bz2", "w:bz2") as archive:
        archive.add(saved(CSV))
    with pytest.raises(InputError, match="binary"):
        edges(tmp_path / "a.tar.bz2")


@pytest.mark.slow
def test_a_json_array_may_be_one_long_line_and_its_bad_record_is_named(saved):
    rows = [{"user": n, "item": "é" * 20} for n in range(120_000)]
    text = json.dumps(rows, ensure_ascii=False)
    assert len(text) > MAX_LINE
    assert edges(saved(text)) == [(n, "é" * 20, 1) for n in range(120_000)]
    for last, words in (
        ('{"user": 1}', "lower ID is missing"),
        ("7", "no object"),
    ):
        with pytest.raises(InputError, match=f"record 120001: .*{words}"):
            edges(saved(f"{text[:-1]}, {last}]"))
    with pytest.raises(InputError, match="not JSON"):
        edges(saved(text + text))
    assert edges(saved(" [ ]\n")) == []


@pytest.mark.parametrize("pattern", ["", "/*", "/*/*/*", "/**/part*"])
@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_partitions_give_their_columns(tmp_path, kind, pattern):
    for user, part in FRAME.groupby("user"):
        (folder := tmp_path / "run=3" / f"user={user}" / "shard=4").mkdir(parents=True)
        getattr(part.drop(columns="user"), f"to_{kind}")(folder / f"part-0.{kind}", index=False)
        (folder / f".part-0.{kind}.crc").write_bytes(b"\0")
    (tmp_path / "run=3" / "_SUCCESS").touch()
    assert edges(f"{tmp_path}/run=3{pattern}") == EDGES
    assert edges(sorted(tmp_path.rglob("part*"))) == EDGES


def test_a_folders_key_takes_a_role_only_by_its_name(tmp_path):
    for name in ("week=7/user=a%2Fb", "week=8/user=__HIVE_DEFAULT_PARTITION__"):
        (tmp_path / name).mkdir(parents=True)
        (tmp_path / name / "0.csv").write_text("10,5\n")
    with pytest.raises(InputError, match="to spare"):
        edges(tmp_path)
    assert edges(tmp_path, upper="user", lower=0, missing="skip") == [("a/b", 10, 5)]
    assert edges(tmp_path, upper=0, lower=1) == [(10, 5, 1)] * 2
    assert edges(tmp_path / "week=7/user=a%2Fb/0.csv") == [(10, 5, 1)]


def test_a_folder_must_hold_one_table(saved, tmp_path):
    saved(CSV, "ratings.csv"), saved("Hi", "README.txt")
    assert edges(tmp_path) == EDGES
    saved("movie,title\n1,Up\n", "titles.csv")
    with pytest.raises(InputError, match="differ in their columns"):
        edges(tmp_path)
    saved("", "notes.md")
    with pytest.raises(InputError, match=r"several kinds.*\*.csv"):
        edges(tmp_path)


def refusal_in_2_gb(path):
    """Return the command's error. Its memory and CPU time are capped, so a runaway fails."""
    resource = pytest.importorskip("resource")

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
        resource.setrlimit(resource.RLIMIT_CPU, (40, 40))

    command = [sys.executable, "-m", "bicore_db", "load", path.with_name("g.duckdb"), path]
    done = subprocess.run(
        [*command, "--threads", "2"], capture_output=True, text=True, preexec_fn=cap
    )
    assert done.returncode == 1 and not path.with_name("g.duckdb").exists(), done.stderr
    return done.stderr


@pytest.mark.parametrize(
    ("top", "line"),
    [
        ("", "\n"),
        ("", "# c\n"),
        ("1,2\n", " \r\n"),
        ("1,2\n", ",,\n"),
        ('{"u": 1, "v": 2}\n', "\n"),
        ('[{"u": 1, "v": 2},', "\n"),
    ],
    ids=repr,
)
@pytest.mark.slow
def test_2_gb_of_blank_lines_or_comments_are_refused(saved, top, line):
    filler = gzip.compress((line * (MIB // len(line))).encode()) * 2048
    assert "the limit of 64 MiB" in refusal_in_2_gb(saved(gzip.compress(top.encode()) + filler))


@pytest.mark.parametrize("pack", [lzma.compress, lambda data: zipped({"r.csv": data})])
@pytest.mark.parametrize(
    ("top", "filler", "count", "words"),
    [
        ("", "\n", 9, "limit of 64 MiB"),
        ("", "a", 9, "limit of 4 MiB"),
        ('{"u": "', "a", 9, "limit of 4 MiB"),
        ("", "1,", 1, "16,384 columns"),
    ],
)
@pytest.mark.slow
def test_the_limits_hold_in_every_container(pack, top, filler, count, words):
    with pytest.raises(InputError, match=words):
        edges(io.BytesIO(pack((top + filler * count * MIB).encode())))


@pytest.mark.slow
def test_long_ids_that_outgrow_the_memory_are_refused(saved):
    path = saved(
        gzip.compress(b"user,item\n") + gzip.compress((b"a" * 1020 + b",1\n") * 1024) * 4096
    )
    assert "GB more memory" in refusal_in_2_gb(path)


@pytest.mark.parametrize("cells", [("XFD5", "A1048576"), ("XFD1048576",)])
@pytest.mark.slow
def test_a_workbook_of_far_cells_is_refused(tmp_path, cells):
    book = openpyxl.Workbook()
    for row in (["user", "item"], [1, 2]):
        book.active.append(row)
    for cell in cells:
        book.active[cell] = 1
    book.save(tmp_path / "far.xlsx")
    assert "limit of 33,554,432 empty cells" in refusal_in_2_gb(tmp_path / "far.xlsx")


@pytest.mark.slow
def test_a_json_array_that_outgrows_the_memory_is_refused(saved):
    path = saved(gzip.compress(b'[{"u": "') + gzip.compress(b"a" * MIB) * 4096)
    assert "write it as JSON Lines" in refusal_in_2_gb(path)
