"""IDs, weights, times and ops."""

import uuid
from datetime import UTC, datetime
from decimal import Decimal

import numpy as np
import pytest

from bicore_db.errors import InputError
from bicore_db.io import read
from bicore_db.io.ids import plain_id
from tests.io.reading import changes, edges, listed, times

ODD = ["007", "1e5", "NA", "null", "#tag", "-0", "+5", "0x1F", "1_0", "٣", "'=1", str(2**63)]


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
    ("odd", "remark"),
    [
        ("12.0", "formatted number"),
        ("2,182", "formatted number"),
        ("9.78045E+12", "formatted number"),
        ("2\xa0182", "no-break space"),
        ("Jose\u0301", "accent apart"),
        ("two\nlines", "spans lines"),
        ("O’Neil", "curly apostrophe"),
    ],
)
def test_id_that_looks_damaged_is_kept_with_a_warning(saved, caplog, odd, remark):
    assert edges(saved(f'user,item\nO\'Neil,1\n"{odd}",1\n'))[1][0] == odd
    assert remark in caplog.text


def test_two_spellings_of_an_accent_are_one_id(saved, caplog):
    assert edges(saved("u,v\nJosé,1\nJose\u0301,2\n")) == [("José", 1, 1), ("José", 2, 1)]
    assert "merged" in caplog.text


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


def test_one_column_may_mix_kinds_of_time():
    moments = [datetime(2024, 1, 31, tzinfo=UTC), 1706659200, 1706659200000, "2024-01-31", 20240131]
    assert times([(1, 2, 1.0, moment) for moment in moments]) == ["2024-01-31T00:00:00"] * 5


@pytest.mark.parametrize(("cell", "cause"), [("01/02/2024", "day or the month"), ("soon", "not a")])
def test_unclear_time_is_refused_unless_times_are_left_out(saved, cell, cause):
    path = saved(f"u,v,time\n1,2,{cell}\n")
    with pytest.raises(InputError, match=f"line 2: .*{cause}.*time=False"):
        edges(path)
    assert edges(path, time=False) == [(1, 2, 1)]


def test_spreadsheet_day_numbers_are_reported(saved, caplog):
    edges(saved("u,v,time\n1,2,45322\n"))
    assert "day numbers" in caplog.text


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
