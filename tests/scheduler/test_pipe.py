import gzip
import io
import os
import signal

import pytest

from bicore_db import BicoreError
from bicore_db.errors import Place
from bicore_db.scheduler.pipe import apply_stream
from tests.scheduler.processes import edges_in, holding

STREAMS = {
    "header": b"op,upper,lower,weight\nadd,1,2,1\nadd,3,4,1\nremove,3,4,\nadd,1,2,1.5\n",
    "bare ops": b"add 1 2 1\nadd 3 4 1\nremove 3 4\nadd 1 2 1.5",
    "bare edges": b"1\t2\t9\n\n1\t2\t2.5\n",
    "titled": b"# sales\n\nrating;item;user\r\n9,5;2;1\r\n2,5;2;1\r\n",
    "comment header": b"# item user rating\n2 1 9\n2 1 2.5\n",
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


@pytest.mark.parametrize("size", [1, 100])
def test_a_column_keeps_its_role(database, size):
    data = b"add 1 2 5\nremove 1 2\nadd 1 3 1500000000\n"
    list(apply_stream(database, io.BytesIO(data), batch_size=size))
    assert edges_in(database) == {(1, 3): 1.5e9}


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_takes_effect_once_the_whole_lines_are_committed(database, number):
    reading, writing = os.pipe()
    edges_at_signal = []
    old_handler = signal.signal(number, lambda *_: edges_at_signal.append(edges_in(database)))
    try:
        with open(reading, "rb") as source, open(writing, "wb", buffering=0) as sink:
            sink.write(b"upper,lower\n1,10\n2,10\n3,1")
            updates = apply_stream(database, source, batch_size=2, batch_seconds=600)
            assert next(updates).inserted == 1
            signal.raise_signal(number)
            assert [update.inserted for update in updates] == [1]
    finally:
        signal.signal(number, old_handler)
    assert edges_at_signal == [{(1, 10): 1, (2, 10): 1}]


def test_a_pipe_counts_what_it_skips_and_goes_on(database):
    data = b"""op,user,item,time
        insert,1,7,2024-06-01
        insert,guest,7,2024-06-01
        remove,1,7,2020-01-01
        insert,2,7,2020-01-01"""
    updates = apply_stream(database, io.BytesIO(data), batch_size=2, batch_seconds=600)
    counts = [(update.inserted, update.ignored, update.rejected) for update in updates]
    assert counts == [(1, 0, 0), (0, 1, 1), (1, 0, 0)]
    assert edges_in(database) == {(1, 7): 1, (2, 7): 1}
