"""IDs, weights, times and ops."""

import uuid
from datetime import UTC, datetime
from decimal import Decimal

import numpy as np
import pytest

from bicore_db.errors import ArgumentError, InputError
from bicore_db.io import first_misread_id, query_time, read
from bicore_db.io.values.ids import plain_id
from tests.io.reading import changes, edges, listed, times

ODD = ["007", "1e5", "#tag", "-0", "+5", "0x1F", "1_0", "٣", "'80s", "7.5", str(2**63)]


@pytest.mark.parametrize("odd", [*ODD, str(uuid.UUID(int=5))])
def test_one_id_that_is_no_plain_integer_keeps_its_side_text(saved, odd):
    assert edges(saved(f"user,item\n5,1\n{odd},2\n")) == [("5", 1, 1), (odd, 2, 1)]


def test_integers_stay_exact(saved):
    ids = [0, -7, 2**53 + 1, 2**63 - 1, -(2**63)]
    assert [e[0] for e in edges(saved("u,v\n" + "".join(f"{i},1\n" for i in ids)))] == ids


def test_leading_zero_in_a_later_block_keeps_its_side_text(saved):
    rows = read(saved("user,item\n" + "7,1234567890\n" * 400_000 + "007,1\n"))
    assert sorted(rows.upper.ids) == ["007", "7"]
    assert listed(rows)[-2:] == [("7", 1234567890, 1), ("007", 1, 1)]


@pytest.mark.parametrize("spread", [1, 2**40, "text"])
@pytest.mark.parametrize("threads", ["1", "2"])
def test_many_ids_get_one_code_each(spread, threads):
    ids = np.random.default_rng(0).integers(-500, 500, 270_000)
    ids = ids.astype(str) if spread == "text" else ids * spread
    column = read((ids, ids), threads=int(threads) > 1).lower
    assert column.codes.dtype == np.uint32
    assert column.ids[column.codes].tolist() == ids.tolist()
    assert len(column.ids) == 1000


@pytest.mark.parametrize(
    ("value", "plain"),
    [(np.int8(5), 5), (5.0, 5), (Decimal(5), 5), ("5", "5"), (2**63, str(2**63)), (b"a", "a")],
)
def test_plain_id_is_an_integer_or_text(value, plain):
    assert repr(plain_id(value, "upper")) == repr(plain)


@pytest.mark.parametrize(
    "value", [None, "", np.nan, 1.5, 2.0**53, True, (1, 2), "\ud800"], ids=ascii
)
def test_plain_id_refuses_what_is_no_exact_id(value):
    with pytest.raises(InputError, match="the lower ID"):
        plain_id(value, "lower")


@pytest.mark.parametrize(
    ("cells", "weights"),
    [
        (["0", "-2", "1.5e2", " 3 "], [0, -2, 150, 3]),
        (["4,5", "1.234,5", "1\xa0234,5", "1,234"], [4.5, 1234.5, 1234.5, 1.234]),
        (["1,234", "1,234.5"], [1234, 1234.5]),
        (["−2", "４"], [-2, 4]),
    ],
)
def test_weights_are_read_as_people_write_them(saved, cells, weights):
    text = "u;v;weight\n" + "".join(f"1;2;{cell}\n" for cell in cells)
    assert [edge[2] for edge in edges(saved(text))] == weights


def test_comma_that_may_mark_thousands_needs_decimal(saved):
    path = saved("u;v;weight\n1;2;1,234\n")
    with pytest.raises(InputError, match=r"line 2.*decimal="):
        edges(path)
    assert (edges(path, decimal=",")[0][2], edges(path, decimal=".")[0][2]) == (1.234, 1234)


@pytest.mark.parametrize("cell", ["", "NaN", "inf", "1e999", "n/a", "(2)", "4,5"])
def test_bad_weight_is_refused(saved, cell):
    with pytest.raises(InputError, match="line 3: the weight"):
        edges(saved(f"u;v;weight\n1;2;1.5\n1;2;{cell}\n"))


@pytest.mark.parametrize(
    "cell",
    [
        "2024-01-31 12:30:00",
        "2024-01-31T12:30:00Z",
        "2024-01-31T14:30:00+02:00",
        "1706704200",
        "1706704200000",
        "1706704200.25",
        "31/01/2024 12:30",
        "1/31/2024 12:30 PM",
        "31.01.2024 12:30:00",
        "31 Jan 2024 12:30",
    ],
)
def test_times_are_read_as_people_write_them(saved, cell):
    assert times(saved(f"u,v,time\n1,2,{cell}\n1,3,\n")) == ["2024-01-31T12:30:00", "NaT"]


def test_unknown_op_is_refused_and_a_removal_needs_no_weight(saved):
    text = "op,upper,lower,weight\nremove,1,2,n/a\n"
    assert changes(saved(text)) == [("remove", 1, 2, 1.0)]
    with pytest.raises(InputError, match="line 3: unknown op 'delete'"):
        changes(saved(text + "delete,1,2,\n"))
    with pytest.raises(InputError, match="line 3: the weight is missing"):
        changes(saved(text + "insert,1,2,\n"))


def test_removals_are_no_edges(saved):
    with pytest.raises(InputError, match=r"line 2: .*use apply"):
        edges(saved("op,upper,lower\nremove,1,2\n"))


@pytest.mark.slow
def test_many_text_ids_keep_apart_where_only_their_ends_differ():
    ids = [f"{'x' * (n % 200)}{n}" for n in np.random.default_rng(0).integers(0, 10**5, 200_000)]
    column = read({"upper": ids, "lower": [1] * len(ids)}).upper
    assert column.ids[column.codes].tolist() == ids
    assert len(column.ids) == len(set(ids))


@pytest.mark.parametrize("filler", [0, 5000])
@pytest.mark.parametrize("cell", ["17000.0", '"17,000"', "1.7e+04", "１７０００"])
def test_a_side_of_whole_numbers_is_integers(saved, filler, cell):
    text = "user,item\n" + "17000,1\n" * filler + f"{cell},2\n"
    rows = read(saved(text))
    assert rows.upper.ids.tolist() == [17000] and not rows.upper.codes.any()
    assert edges(saved(f"{text}guest,3\n"))[-2][0] == cell.strip('"')


@pytest.mark.parametrize("filler", [1, 5000])
@pytest.mark.parametrize(
    ("cell", "cause"),
    [("NULL", "is missing"), ("9.78E+12", "lost digits"), ("1.23457e+06", "lost digits")],
)
def test_an_id_that_would_merge_vertices_is_refused(saved, filler, cell, cause):
    with pytest.raises(InputError, match=f"line {filler + 2}: the upper ID .*{cause}"):
        edges(saved("user,item\n" + "17000,1\n" * filler + f"{cell},2\n"))


@pytest.mark.parametrize(
    ("cell", "meant"),
    [
        ("NA", "NA"),
        ("Jose\u0301", "José"),
        ("oat\xa0milk", "oat milk"),
        ("'@ann", "@ann"),
        ("''-5", "'-5"),
    ],
)
def test_a_text_id_is_read_as_it_is_meant(saved, cell, meant):
    assert edges(saved(f"user,item\nann,1\n{cell},2\n"))[1][0] == meant


@pytest.mark.parametrize("rows", ["1;7;2.800\n", "1,7,2.800\n2,7,700\n"])
def test_a_point_that_may_mark_thousands_needs_decimal(saved, rows):
    with pytest.raises(InputError, match=r"line 1: .* 2.8 or 2800.0.*decimal="):
        edges(saved(rows))
    assert edges(saved(rows), decimal=",")[0][2] == 2800


def test_points_in_every_number_are_decimal_points(saved):
    assert [edge[2] for edge in edges(saved("1,7,2.800\n2,7,1.125\n"))] == [2.8, 1.125]


def dated(saved, *cells, **options):
    return times(saved("user;item;date\n" + "".join(f"1;7;{cell}\n" for cell in cells)), **options)


@pytest.mark.parametrize(
    ("cell", "time"),
    [
        ("45322", "2024-01-31T00:00:00"),
        ("45322,5", "2024-01-31T12:00:00"),
        ("20240131120000", "2024-01-31T12:00:00"),
        ("202401311200", "2024-01-31T12:00:00"),
        ("01.02.2024", "2024-02-01T00:00:00"),
        ("1/31/24", "2024-01-31T00:00:00"),
        ("January 31st, 2024", "2024-01-31T00:00:00"),
        ("Tue Apr 03 18:00:09 +0000 2012", "2012-04-03T18:00:09"),
        ("Wed, 04 Apr 2012 18:00:09 -0400", "2012-04-04T22:00:09"),
    ],
)
def test_a_time_is_read_in_the_one_way_that_fits(saved, cell, time):
    assert dated(saved, cell) == [time]


@pytest.mark.parametrize(
    ("cell", "time_format", "time"),
    [
        ("05/03/2024", "%d/%m/%Y", "2024-03-05T00:00:00"),
        ("05/03/2024 8:15 PM", "%m/%d/%Y %I:%M %p", "2024-05-03T20:15:00"),
        ("24-01-31", "%y-%m-%d", "2024-01-31T00:00:00"),
        ("36", "%s", "1970-01-01T00:00:36"),
    ],
)
def test_another_time_is_refused_with_the_format_that_reads_it(saved, cell, time_format, time):
    with pytest.raises(InputError, match=f"line 2: .*time_format='{time_format}'.*time=False"):
        dated(saved, cell)
    assert dated(saved, cell, time_format=time_format) == [time]


@pytest.mark.parametrize("cells", [["202401"], ["soon"], ["1600000000000", "1600000000"]])
def test_a_column_that_fits_no_reading_is_refused(saved, cells):
    with pytest.raises(InputError, match=f"line {len(cells) + 1}: the time '{cells[-1]}'"):
        dated(saved, *cells)


@pytest.mark.slow
def test_a_row_in_a_later_block_settles_the_rows_above_it(saved):
    text = "user;item;qty;date\n" + "1;7;2.800;02/01/2024\n" * 250_000 + "1;7;4,5;01/31/2024\n"
    rows = read(saved(text))
    assert set(rows.weight[:-1]) == {2800} and set(rows.time[:-1]) == {np.datetime64("2024-02-01")}


def test_a_program_may_give_any_number_of_seconds_beside_other_times():
    moments = [datetime(1970, 1, 2, tzinfo=UTC), 86400, "1970-01-02", 19700102]
    assert times([(1, 2, 1.0, moment) for moment in moments[:3]]) == ["1970-01-02T00:00:00"] * 3
    assert times([(1, 2, 1.0, moments[3])]) == ["1970-01-02T00:00:00"]


@pytest.mark.parametrize("value", ["2024", 2024, "2024-01", "1 Jan 2024", 1704067200, "20240101"])
def test_a_query_takes_a_year_or_a_month_for_its_start(value):
    assert query_time(value, "since") == np.datetime64("2024-01-01")


@pytest.mark.parametrize("value", ["7", "01/02/2024", "", [2024]])
def test_a_query_refuses_an_unclear_time(value):
    with pytest.raises(ArgumentError, match="since must be one time"):
        query_time(value, "since")


def test_quantities_are_changes_only_with_an_op(saved):
    path = saved("customer,product,quantity\n1,7,2\n")
    with pytest.raises(InputError, match=r"op='add'.*op='insert'"):
        changes(path)
    assert changes(path, op="add") == changes([(1, 7, 2)], op="add") == [("add", 1, 7, 2)]
    with pytest.raises(ArgumentError, match="use apply"):
        edges(path, op="add")


def test_op_is_only_for_the_rows_that_have_none(saved):
    path = saved("op,user,item,qty\n,1,7,2\nremove,1,8,\n")
    assert changes(path, op="add") == [("add", 1, 7, 2), ("remove", 1, 8, 1)]


def test_a_load_of_adds_is_a_load_of_quantities():
    assert read([("add", 1, 7, 2)] * 2).is_quantity
    with pytest.raises(InputError, match="use apply"):
        read([("add", 1, 7, 2), ("insert", 1, 7, 2)])


def test_baskets_are_no_changes():
    with pytest.raises(ArgumentError, match="layout='lists'"):
        changes([["tea"]], layout="baskets")


@pytest.mark.parametrize(
    ("ids", "misread"),
    [
        (["@ann", "'=1", "007", "NA"], None),
        (["7", "8.0"], "8.0"),
        (["1", "NA"], "NA"),
        (["a", " b"], " b"),
    ],
)
def test_ids_that_would_not_read_back_from_csv_are_found(ids, misread):
    assert first_misread_id(ids) == misread


def test_a_time_past_the_year_9999_is_refused():
    with pytest.raises(InputError, match="row 1: the time"):
        read([(1, 7, 1.0, np.datetime64("20000-01-01"))])
