"""Times that stand in two columns, a date and a clock."""

import io
from datetime import date, datetime, time, timedelta

import openpyxl
import pandas as pd
import pytest

from bicore_db.errors import InputError
from bicore_db.io import Options, StreamReader, read
from tests.io.reading import edges, times

SALES = [
    (datetime(2024, 3, 14, 0, 15), 1, "Bun"),
    (datetime(2024, 3, 14, 12, 21), 2, "Tea"),
    (datetime(2024, 3, 14, 12, 21), 2, "Bun"),
    (datetime(2024, 3, 15, 21, 2), 3, "Tea"),
]
EDGES = [(bill, item, 1) for _, bill, item in SALES]
TIMES = [moment.isoformat() for moment, _, _ in SALES]
HEADER = "Date,Time,Transaction,Item\n"


def till(header=HEADER, line="%F,%T,{},{}"):
    return header + "".join(moment.strftime(line).format(*ids) + "\n" for moment, *ids in SALES)


@pytest.mark.parametrize(
    ("header", "line"),
    [
        (HEADER, "%F,%T,{},{}"),
        (HEADER, "%m/%d/%Y,%I:%M %p,{},{}"),
        (HEADER, "%Y%m%d,%T.000Z,{},{}"),
        (HEADER, "%F 00:00:00,%Hh%M,{},{}"),
        ("", "%F,%T,{},{}"),
        ("", "%H:%M,%F,{},{}"),
        ("", "%Y%m%d,%H:%M,{},{}"),
        ("", "{},{},%d %b %Y,%T"),
        ("", "%d.%m.%Y %T {} {}"),
        ("Date Time Transaction Item\n", "%F %T {} {}"),
        ("Datum;Uhrzeit;Bon;Artikel\n", "%d.%m.%Y;%H:%M;{};{}"),
        ("order_time,customer,product,order_date\n", "%T,{},{},%F"),
    ],
)
def test_a_date_and_a_clock_are_one_time_and_no_side(saved, header, line):
    path = saved(till(header, line))
    assert (edges(path), times(path)) == (EDGES, TIMES)


@pytest.mark.parametrize("as_clock", [datetime.time, lambda t: t - t.replace(hour=0, minute=0)])
def test_typed_dates_and_clocks_are_joined(tmp_path, as_clock):
    rows = [(moment.date(), as_clock(moment), *ids) for moment, *ids in SALES]
    names = HEADER.strip().split(",")
    book = openpyxl.Workbook()
    for row in [names, *rows]:
        book.active.append(row)
    book.save(path := tmp_path / "till.xlsx")
    assert times(pd.DataFrame(rows, columns=names)) == times(path) == TIMES


def test_a_named_clock_finds_its_date_and_a_named_date_stands_alone(saved):
    path = saved(till())
    assert times(path, time="Time") == TIMES
    assert times(path, time="Date") == [f"{text[:10]}T00:00:00" for text in TIMES]
    assert read(path, Options(time=False)).columns == {"upper": "Transaction", "lower": "Item"}


def test_zones_and_blanks(saved):
    text = HEADER + "2024-03-04,00:30+01:30,1,a\n2024-03-04,,1,b\n,08:00,2,a\n"
    assert times(saved(text)) == ["2024-03-03T23:00:00", "2024-03-04T00:00:00", "NaT"]


def test_a_bad_clock_is_named(saved):
    with pytest.raises(InputError, match="line 6: '25:61' is not a time of day"):
        edges(saved(till() + "2024-03-15,25:61,4,Pie\n"))


@pytest.mark.parametrize("name", ["duration", "play_time"])
@pytest.mark.parametrize("length", ["3:45", time(0, 3, 45), timedelta(minutes=3)])
def test_a_duration_is_not_added_to_the_date(name, length):
    source = {"user": [1], "song": [2], "date": [date(2024, 3, 4)], name: [length]}
    assert times(source) == ["2024-03-04T00:00:00"]


def test_a_songs_length_without_a_name_is_not_added_to_the_date(saved):
    assert times(saved("ann,Help,2024-03-04,2:18\n"), upper=0, lower=1) == ["2024-03-04T00:00:00"]


@pytest.mark.parametrize("clock", ["%H%M%S", "%H.%M.%S", "0.%H"])
def test_a_clock_in_another_form_is_refused_until_the_dates_are_named(saved, clock):
    path = saved(till(line=f"%F,{clock},{{}},{{}}"))
    with pytest.raises(InputError, match=r"line 2: .* not a time of day.*time="):
        edges(path)
    assert (edges(path, time="Date"), times(path, time="Date")[-1]) == (
        EDGES,
        "2024-03-15T00:00:00",
    )


def test_a_clock_without_a_date_is_no_time_and_no_side(saved):
    path = saved(till("Time,Transaction,Item\n", "%T,{},{}"))
    assert edges(path) == EDGES and read(path).time is None


def test_ids_that_are_written_like_clocks_stay_ids(saved):
    assert edges(saved("ann,3:16\nbob,1:01\n"))[0] == ("ann", "3:16", 1)


def test_every_batch_of_a_pipe_joins_them():
    reader = StreamReader("the pipe", Options())
    batches = [reader.read(batch, 0) for batch in reader.batches(io.BytesIO(till().encode()), 2, 9)]
    assert [str(time)[:19] for rows in batches for time in rows.time] == TIMES


def test_a_column_that_is_named_like_the_dates_is_their_clock(saved):
    with pytest.raises(InputError, match="'1730' is not a time of day"):
        edges(saved("user,item,rating,order_date,order_time\n1,7,5,2024-01-31,1730\n"))
