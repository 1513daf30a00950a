"""A pipe is read in batches, and its first rows settle how."""

import io
import os

import pytest

from bicore_db.errors import InputError, Place
from bicore_db.io import Options, StreamReader
from tests.io.reading import listed


def piped(data, size, **options):
    reader, lines, parts = StreamReader("the pipe", Options(**options)), 0, []
    for batch in reader.batches(io.BytesIO(data), size, 600):
        parts.append(reader.read(batch, lines))
        lines += batch.count(b"\n")
    return [rows for rows in parts if rows]


@pytest.mark.parametrize("size", [1, 2, 100])
@pytest.mark.parametrize(
    "data",
    [
        b"user,item,rating\n1,7,4.5\n2,8,3\n",
        b"# sales\nWho;What;Mark\n1;7;4,5\n\n2;8;3\n",
        b"insert 1 7 4.5\ninsert 2 8 3",
        b'{"u": 1, "v": 7, "w": 4.5}\n{"w": 3, "v": 8, "u": 2}\n',
    ],
)
def test_where_batches_are_cut_makes_no_difference(data, size):
    assert [edge for rows in piped(data, size) for edge in listed(rows)] == [(1, 7, 4.5), (2, 8, 3)]


@pytest.mark.parametrize("size", [1, 100])
def test_earlier_rows_settle_the_decimal_mark_and_the_order_of_a_date(size):
    last = piped(b"u;v;w;time\n1;7;4,5;13/01/2024\n1;8;1.500;02/01/2024\n", size)[-1]
    assert (last.weight[-1], str(last.time[-1])[:10]) == (1500, "2024-01-02")


def test_a_batch_that_can_be_read_in_two_ways_is_refused_by_its_line():
    with pytest.raises(InputError, match="decimal=") as caught:
        piped(b"u;v;w\n1;7;2\n1;8;1.500\n1;9;4,5\n", 1)
    assert caught.value.place == Place("the pipe", "line", 3)


def test_an_encoding_is_named_as_for_a_file():
    data = "user,item\nZoë,7\n".encode("utf-16")
    with pytest.raises(InputError, match="encoding='utf-16'"):
        piped(data, 1)
    assert listed(piped(data, 1, encoding="utf-16")[0]) == [("Zoë", 7, 1)]


def test_a_stopped_pipe_gives_the_whole_lines_that_it_has_taken():
    reading, writing = os.pipe()
    taken = []
    with open(reading, "rb") as source, open(writing, "wb", buffering=0) as sink:
        sink.write(b"1,7\n2,7\n3,7\n4,")
        reader = StreamReader("the pipe", Options())
        for batch in reader.batches(source, 2, 600, stop=lambda: bool(taken)):
            taken.append(batch)
    assert taken == [b"1,7\n2,7\n", b"3,7\n"]


@pytest.mark.parametrize("size", [1, 100])
def test_a_line_that_lacks_its_weight_is_refused_in_any_batch(size):
    with pytest.raises(InputError, match="line 2: the weight is missing"):
        piped(b"1,7,4.5\n2,8\n", size)
