import gzip
import io
import os

import pytest

from bicore_db import BicoreError
from bicore_db.scheduler.pipe import apply_stream
from tests.scheduler.processes import edges_in, holding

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
    with pytest.raises(BicoreError, match=r"line 8: the weight 'x'.*Only lines 1 to 6 were"):
        list(apply_stream(database, io.BytesIO(data), batch_size=3, batch_seconds=600))
    assert len(edges_in(database)) == 5


def test_a_packed_stream_is_refused(database):
    with pytest.raises(BicoreError, match="unpack"):
        list(apply_stream(database, io.BytesIO(gzip.compress(b"1,2\n"))))
