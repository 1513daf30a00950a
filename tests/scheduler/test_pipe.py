import gzip
import io
import os

import pytest

from bicore_db import BicoreError
from bicore_db.errors import Place
from bicore_db.scheduler.pipe import apply_stream
from tests.scheduler.processes import edges_in, holding, rows_in

STREAMS = {
    "header": b"op,upper,lower,weight\nadd,1,2,1\nadd,3,4,1\nremove,3,4,\nadd,1,2,1.5\n",
    "bare ops": b"add 1 2 1\nadd 3 4 1\nremove 3 4\nadd 1 2 1.5",
    "bare edges": b"1\t2\t9\n\n1\t2\t2.5\n",
    "titled": b"# sales\n\nrating;item;user\r\n9,5;2;1\r\n2,5;2;1\r\n",
    "comment header": b"# item user rating\n2 1 9\n2 1 2.5\n",
    "utf-16": "upper,lower,weight\n1,2,9\n1,2,2.5\n".encode("utf-16"),
    "json": b'\n{"u": 1, "v": 2, "w": 9}\n\n{"v": 2, "u": 1, "w": 2.5}\n',
}


@pytest.mark.parametrize("size", [1, 2, 100])
@pytest.mark.parametrize("form", STREAMS)
@pytest.mark.slow
def test_where_batches_are_cut_makes_no_difference(database, form, size):
    list(apply_stream(database, io.BytesIO(STREAMS[form]), batch_size=size))
    assert edges_in(database) == {(1, 2): 2.5}


def test_batches_are_cut_by_size_and_never_inside_quotes(database):
    data = b'who,what\n"two\nlines",12" vinyl\nb,x\nc,x\nd,x\n'
    options = {"upper": "who", "lower": "what", "batch_size": 2, "batch_seconds": 600}
    updates = apply_stream(database, io.BytesIO(data), **options)
    assert [update.inserted for update in updates] == [1, 2, 1]
    assert ("two\nlines", '12" vinyl') in edges_in(database)


def test_a_quiet_pipe_is_flushed_by_time_and_holds_no_lock(database):
    reading, writing = os.pipe()
    with open(reading, "rb") as source, open(writing, "wb", buffering=0) as sink:
        updates = apply_stream(database, source, batch_seconds=0.05)
        sink.write(b"upper,lower,weight\n1,2,3\n4,5,6")
        assert next(updates).inserted == 1
        with holding(database):
            sink.write(b"7\n")
        sink.close()
        assert [update.inserted for update in updates] == [1]
    assert edges_in(database) == {(1, 2): 3, (4, 5): 67}


def test_a_bad_line_stops_the_pipe_and_says_how_far_it_got(database):
    data = b"upper,lower,weight\n" + b"".join(b"%d,1,1\n" % n for n in range(5)) + b"9,9,1\n9,1,x\n"
    with pytest.raises(BicoreError, match=r"line 8: the weight 'x'.*Only lines 1 to 6 were") as bad:
        list(apply_stream(database, io.BytesIO(data), batch_size=3, batch_seconds=600))
    assert bad.value.place == Place("standard input", "line", 8)
    assert len(edges_in(database)) == 5


def test_a_packed_stream_is_refused(database):
    with pytest.raises(BicoreError, match="unpack"):
        list(apply_stream(database, io.BytesIO(gzip.compress(b"1,2\n"))))


@pytest.mark.parametrize("size", [1, 2, 100])
def test_the_first_weight_with_a_mark_settles_it_wherever_batches_fall(database, size):
    def piped(*weights, **options):
        data = "u;v;weight\n" + "".join(f"1;{n};{w}\n" for n, w in enumerate(weights))
        list(apply_stream(database, io.BytesIO(data.encode()), batch_size=size, **options))
        return edges_in(database)

    assert piped("2", "4,5", "1.500") == {(1, 0): 2, (1, 1): 4.5, (1, 2): 1500}
    with pytest.raises(BicoreError, match=r"line 4: the weight '4,5' does not fit .* '\.'"):
        piped("2", "1.500", "4,5")
    assert piped("2", "1.500", "4,5", decimal=",") == {(1, 0): 2, (1, 1): 1500, (1, 2): 4.5}


@pytest.mark.parametrize("size", [1, 100])
def test_the_order_of_day_and_month_and_the_unit_of_time_are_settled_once(database, size):
    data = b"u,v,time\n1,1,13/01/2024\n1,2,02/01/2024\n"
    list(apply_stream(database, io.BytesIO(data), batch_size=size))
    data = b"u,v,time\n1,3,1600000000000\n1,4,50000000000\n"
    list(apply_stream(database, io.BytesIO(data), batch_size=size))
    days = rows_in(database, "SELECT time::DATE::TEXT FROM edges ORDER BY lower")
    assert days == [("2024-01-13",), ("2024-01-02",), ("2020-09-13",), ("1971-08-02",)]


@pytest.mark.parametrize("size", [1, 100])
def test_a_column_keeps_its_role(database, size):
    data = b"add 1 2 5\nremove 1 2\nadd 1 3 1500000000\n"
    list(apply_stream(database, io.BytesIO(data), batch_size=size))
    assert edges_in(database) == {(1, 3): 1.5e9}
