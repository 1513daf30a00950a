"""Encodings, line ends and limits."""

import gzip

import pytest

from bicore_db.errors import ArgumentError, InputError
from bicore_db.io.opening.text import MAX_LINE
from tests.io.reading import edges

TEXT = "user,item,rating\nJosé,Amélie,4.5\nann,Léon,3\n"
EDGES = [("José", "Amélie", 4.5), ("ann", "Léon", 3.0)]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_utf8_needs_no_option(saved, encoding):
    assert edges(saved(TEXT.encode(encoding))) == EDGES


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Zoë", "cp1252"),
        ("Łukasz", "cp1250"),
        ("Мария", "cp1251"),
        ("山田", "cp932"),
        ("a", "utf-16"),
    ],
)
def test_other_encodings_need_their_name(saved, name, encoding):
    path = saved(f"user,item\n{name},7\n".encode(encoding))
    with pytest.raises(InputError, match=r"line [12].*encoding="):
        edges(path)
    assert edges(path, encoding=encoding) == [(name, 7, 1.0)]


def test_stray_byte_in_utf8_is_refused(saved):
    with pytest.raises(InputError, match="line 4: the text is not in UTF-8"):
        edges(saved(TEXT.encode() + b"Zo\xeb,Up,1\n"))


def test_wrong_and_unknown_encodings_are_refused(saved):
    with pytest.raises(InputError, match="not in ascii"):
        edges(saved(TEXT), encoding="ascii")
    with pytest.raises(ArgumentError, match="a known encoding"):
        edges(saved(TEXT), encoding="klingon")


@pytest.mark.parametrize(
    "ends", [("\r\n",) * 3, ("\r",) * 3, ("\r\n", "\r", "\n"), ("\n", "\n", "")]
)
def test_any_line_ends(saved, ends):
    assert edges(saved("".join(map(str.__add__, TEXT.splitlines(), ends)))) == EDGES


def test_line_end_split_between_blocks_counts_once(saved):
    rows = (MAX_LINE - 12) // 7
    header = "u,v,weight".ljust(MAX_LINE - 1 - 7 * rows) + "\r\n"
    text = header + "1,2,3\r\n" * (rows + 5) + "1,2,x\r\n"
    assert text[MAX_LINE - 1 : MAX_LINE + 1] == "\r\n"
    with pytest.raises(InputError, match=f"line {rows + 7}: the weight 'x'"):
        edges(saved(text))


def test_quoted_line_breaks_survive_the_cut_between_blocks(saved):
    review = '"' + "good, and\n" * 100 + '"'
    text = "user,item,review\n" + "".join(f"{i},7,{review}\n" for i in range(5000))
    assert len(text) > MAX_LINE
    assert edges(saved(text)) == [(i, 7, 1.0) for i in range(5000)]


def test_binary_file_is_refused(saved):
    with pytest.raises(InputError, match="binary"):
        edges(saved(bytes(range(256)) * 50))


def test_endless_line_is_refused_before_its_end(saved):
    endless = gzip.compress(b"a" * (1 << 20)) * 4000
    with pytest.raises(InputError, match="line 1: longer than the limit"):
        edges(saved(endless))


def test_too_many_columns_are_refused(saved):
    with pytest.raises(InputError, match="more than 16,384 columns"):
        edges(saved("1," * 100_000 + "1\n"))
