"""Which column is taken for what."""

import logging
import re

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


def test_time_with_its_thousands_set_apart_is_no_weight(saved):
    with pytest.raises(InputError, match="is not a time"):
        edges(saved("1\t2\t1,260,759,144\n"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,5,7,4.5\n1,5,8,3\n2,6,7,1\n", "row numbers or IDs"),
        ("1260759144,5,7,4.5\n", "times or IDs"),
        ("user,item,price,tax\n1,2,3,4\n", "could be the weight"),
        ("user,rating\n1,2\n", "no two columns of IDs"),
        ("0,1,0,0,1,0,1,1,0,1\n" * 2, "as a matrix has"),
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


DIARY = [
    ("Cold Orbit", 1999, "Drama", 4.5),
    ("Red Dust", 2004, "Drama", 3),
    ("Cold Orbit", 1999, "Drama", 5),
    ("Shoes", 1999, "Comedy", ""),
    ("The Wrong Cake", 2011, "Comedy", 2.5),
]


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("Date,Name,Year,Rating\n", "2024-01-05,{0},{1},{3}"),
        ("Release year,Film,Stars\n", "{1},{0},{3}"),
        ("Titel;Jahr;Note\n", "{0};{1};{3}"),
        ("", "{0},{1},{3}"),
        ("Title,Genre,My rating\n", "{0},{2},{3}"),
    ],
)
def test_one_users_list_is_refused_until_its_sides_are_named(saved, header, line):
    path = saved(header + "".join(line.format(*row) + "\n" for row in DIARY))
    with pytest.raises(InputError, match="one user's list") as caught:
        edges(path, missing="skip")
    upper, lower = re.search(r"upper=(\d) and lower=(\d) keeps", caught.value.remedy).groups()
    assert len(edges(path, missing="skip", upper=upper, lower=lower)) == 4


@pytest.mark.parametrize(
    "text",
    [
        "country,year,value\nCosta Rica,2020,5\nPeru,2020,7\nCosta Rica,2021,6\nPeru,2021,8\n",
        "ann,2001,5\nbob,2002,4\ncat,2001,3\ndan,1999,1\n",
        "name,film,rating\nAnn Lee,2001,5\nBob Roe,1917,4\nCat Fox,2001,3\nDan Ito,2012,1\n",
        "title,genre,weight\nHeat,Crime,1\nUp,Kids,1\nCars,Kids,1\nJaws,Horror,1\n",
    ],
)
def test_years_and_genres_may_be_vertices(saved, text):
    assert len(edges(saved(text))) == 4


def test_a_weekday_is_not_taken_in_place_of_a_side(saved):
    with pytest.raises(InputError, match="'Weekday', the guess for upper, is a part of a date"):
        edges(saved("Date,Weekday,Bill,Item\n2024-03-04,Mon,1,Bun\n2024-03-05,Tue,3,Bun\n"))


@pytest.mark.parametrize(
    ("text", "warning", "options", "edge"),
    [
        ("Item,Order\nBun,1\n", "upper=1 and lower=0", {"upper": 1, "lower": 0}, (1, "Bun", 1)),
        ("user,item,qty\n1,7,2.800\n1,8,700\n", "decimal=','", {"decimal": ","}, (1, 7, 2800)),
        ("user;item;qty\n1;7;2.345\n", "decimal='.'", {"decimal": "."}, (1, 7, 2.345)),
    ],
)
def test_a_warning_names_the_options_that_end_it(saved, caplog, text, warning, options, edge):
    assert edges(saved(text), **options)[0] == edge and not caplog.records
    edges(saved(text))
    assert warning in caplog.text


@pytest.mark.parametrize("number", ["1E+03", "１２"])
def test_an_integer_id_in_another_form_gets_a_warning(saved, caplog, number):
    assert edges(saved(f"user,item\n{number},7\n")) == [(number, 7, 1)]
    assert f"{number!r}" in caplog.text
