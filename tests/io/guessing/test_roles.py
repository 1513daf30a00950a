"""Which column is taken for what."""

import logging

import pytest

from bicore_db.errors import ArgumentError, InputError
from bicore_db.io import Options, read
from tests.io.reading import edges


@pytest.mark.parametrize(
    "text",
    [
        "timestamp,rating,Movie ID,userId\n1260759144,4.5,2,1\n",
        "id,target,source,weight\n9,2,1,4.5\n",
        "Unnamed: 0,a,b,c\n0,1,2,4.5\n",
        "user,item,year,order_id,price\n1,2,2024,9,4.5\n",
        "1,2,4.5,1260759144\n",
        "1,2,1260759144,4.5\n",
        "2024-01-31,1,2,4.5\n",
    ],
)
def test_columns_are_guessed(saved, text):
    assert edges(saved(text)) == [(1, 2, 4.5)]


def test_guess_is_announced(saved, caplog):
    caplog.set_level(logging.INFO, "bicore_db")
    rows = read(saved("user,item,stars\n1,2,3\n"), Options(upper="user"))
    assert rows.columns == {"upper": "user", "lower": "item", "weight": "stars"}
    assert "upper = 'user', lower = 'item' (guessed)" in caplog.text


@pytest.mark.parametrize("time", ["1260759144", "1260759144000", "20240131", "2024-01-31"])
@pytest.mark.parametrize("header", ["", "user,item,when\n"])
def test_time_is_no_weight(saved, header, time):
    rows = read(saved(f"{header}1,2,{time}\n"))
    assert (rows.weight.tolist(), len(rows.time)) == ([1.0], 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,5,7,4.5\n1,5,8,3\n2,6,7,1\n", "to spare"),
        ("1260759144,5,7,4.5\n", "to spare"),
        ("user,item,price,tax\n1,2,3,4\n", "one of 'price', 'tax'"),
        ("user,rating\n1,2\n", "no two columns of IDs"),
        ("0,1,0,0,1,0,1,1,0,1\n" * 2, "layout='matrix'"),
    ],
)
def test_doubt_is_refused(saved, text, message):
    with pytest.raises(InputError, match=message):
        edges(saved(text))


def test_a_column_is_chosen_by_name_or_position(saved):
    path = saved("user,item,rating\n1,2,3\n")
    assert edges(path, upper="RATING", lower=0, weight="1") == [(3, 1, 2)]
    assert edges(path, weight=False) == [(1, 2, 1)]


def test_unknown_column_lists_the_known(saved):
    with pytest.raises(InputError, match=r"no column 'usr'.*'user', 'item'"):
        edges(saved("user,item\n1,2\n"), upper="usr")


@pytest.mark.parametrize(
    "options",
    [{"upper": 0, "lower": 0}, {"upper": 1.5}, {"skip": -1}, {"sep": ""}, {"decimal": ";"}],
)
def test_impossible_options_are_refused(saved, options):
    with pytest.raises(ArgumentError, match=next(iter(options))):
        edges(saved("user,item\n1,2\n"), **options)


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("Quantity", True),
        ("play_count", True),
        ("qtyOrdered", True),
        ("rating", False),
        ("n", False),
    ],
)
def test_a_weight_is_a_quantity_by_its_name(saved, name, counts):
    path = saved(f"user,item,{name}\n1,2,3\n")
    assert read(path).is_quantity == read(path, Options(weight=2)).is_quantity == counts
    assert not read(path, Options(weight=False)).is_quantity
