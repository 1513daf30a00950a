"""Baskets: a row is a list of items, and its number is its ID."""

import json

import numpy as np
import pandas as pd
import pytest

import bicore_db
from bicore_db.errors import ArgumentError, InputError
from tests.io.reading import edges, times

WORDS = [
    ["rye bread"],
    ["oat milk", "rye bread", "apples"],
    ["apples", "green tea"],
    ["oat milk", "apples", "honey", "green tea"],
    ["honey", "rye bread"],
]
NUMBERS = [[0, 1, 2, 5], [8, 1], [3, 8, 2], [1, 2, 3, 91], [3]]


def numbered(baskets):
    return [(number, item, 1) for number, basket in enumerate(baskets) for item in basket]


def lines(baskets, sep, form="{}"):
    return "".join(form.format(sep.join(map(str, basket))) + "\n" for basket in baskets)


def frame(baskets):
    return pd.DataFrame([(basket + [None] * 4)[:4] for basket in baskets], dtype=object)


def with_sizes(baskets):
    table = frame(baskets).rename(columns=lambda number: f"Item {number + 1}")
    table.insert(0, "Item(s)", list(map(len, baskets)))
    return table.to_csv(index=False)


def in_one_column(baskets):
    return pd.DataFrame({"items": lines(baskets, ",").splitlines()})


WRITERS = {
    "commas": lambda baskets: lines(baskets, ","),
    "commas and spaces": lambda baskets: lines(baskets, ", "),
    "semicolons, also at the end": lambda baskets: lines(baskets, ";", "{};"),
    "tabs and blank lines": lambda baskets: lines(baskets, "\t", "{}\n"),
    "comment": lambda baskets: "# one line, one purchase\n" + lines(baskets, "|"),
    "titles": lambda baskets: "Sales\n\n" + lines(baskets, ","),
    "quoted items": lambda baskets: lines(baskets, '" "', '"{}"'),
    "quoted baskets": lambda baskets: in_one_column(baskets).to_csv(header=False, index=False),
    "one name": lambda baskets: "Items\n" + lines(baskets, ","),
    "one of two columns": lambda baskets: in_one_column(baskets).to_csv(index_label="TID"),
    "padded": lambda baskets: frame(baskets).to_csv(header=False, index=False),
    "padded with NA": lambda baskets: frame(baskets).to_csv(header=False, index=False, na_rep="NA"),
    "pandas": lambda baskets: frame(baskets).to_csv(),
    "numbered names": lambda baskets: frame(baskets).add_prefix("item").to_csv(index=False),
    "a column of sizes": with_sizes,
    "JSON": json.dumps,
    "JSON Lines": lambda baskets: "".join(json.dumps(basket) + "\n" for basket in baskets),
    "JSON objects": lambda baskets: json.dumps([{"id": "x", "items": one} for one in baskets]),
    "Python": lambda baskets: "".join(f"{basket}\n" for basket in baskets),
    "braces": lambda baskets: lines(baskets, ",", "{{{}}}"),
}


@pytest.mark.parametrize("baskets", [WORDS, NUMBERS])
@pytest.mark.parametrize("writer", WRITERS)
def test_baskets_are_read_however_they_were_written(saved, writer, baskets):
    assert edges(saved(WRITERS[writer](baskets)), layout="baskets") == numbered(baskets)


@pytest.mark.parametrize("top", ["", "Sales, by receipt\n", "items\n", "i1 i2 i3 i4\n"])
def test_numbers_may_stand_between_spaces(saved, top):
    assert edges(saved(top + lines(NUMBERS, " ", "{} ")), layout="baskets") == numbered(NUMBERS)


@pytest.mark.parametrize(
    "baskets", [[["item1", "item2", "item3"], ["item2"], ["item3", "item1"]], [[0, 1, 2], [3, 4]]]
)
def test_items_that_look_like_names_are_no_header(saved, baskets):
    assert edges(saved(lines(baskets, ",")), layout="baskets") == numbered(baskets)


@pytest.mark.parametrize("baskets", [WORDS, NUMBERS])
@pytest.mark.parametrize(
    "make", [list, iter, pd.Series, frame, in_one_column, lambda rows: {"items": rows}]
)
def test_baskets_are_read_from_objects(baskets, make):
    assert edges(make(baskets), layout="baskets") == numbered(baskets)


def test_a_first_line_that_may_be_a_header_needs_header(saved):
    path = saved("Einkauf\n" + lines(WORDS, ","))
    with pytest.raises(InputError, match="header=True or header=False"):
        edges(path, layout="baskets")
    assert edges(path, layout="baskets", header=True) == numbered(WORDS)


def test_flags_are_no_baskets(saved):
    with pytest.raises(InputError, match="layout='matrix'"):
        edges(saved("tea,jam,pie\n1,0,1\n0,1,1\n1,1,0\n"), layout="baskets")


def test_an_empty_basket_in_a_list_keeps_its_number():
    assert edges([{7}, [], None, np.array([8])], layout="baskets") == [(0, 7, 1), (3, 8, 1)]


def test_numbers_run_on_through_several_files(saved):
    paths = [saved(lines(WORDS[:3], ","), "a.csv"), saved(lines(WORDS[3:], ","), "b.csv")]
    assert edges(paths, layout="baskets") == numbered(WORDS)


@pytest.mark.parametrize(("layout", "ids"), [("baskets", [0, 0, 1]), ("lists", [7, 7, 8])])
def test_a_date_and_a_clock_hold_for_the_whole_row(saved, layout, ids):
    path = saved("Date,Time,Bill,Items\n2024-03-04,08:15,7,a|b\n2024-03-05,09:00,8,b\n")
    assert [edge[0] for edge in edges(path, layout=layout)] == ids
    assert times(path, layout=layout) == ["2024-03-04T08:15:00"] * 2 + ["2024-03-05T09:00:00"]


@pytest.mark.parametrize(
    "text",
    [
        lines(NUMBERS, " "),
        lines(WORDS, ","),
        "a,b\nc,d,e,f\ng,h,i\nj,k,l,m\nn,o,p,q\n",
        lines([*WORDS[1:], WORDS[3], WORDS[3][::-1]], ","),
        WRITERS["padded"](WORDS[1:] * 2),
        WRITERS["padded"](NUMBERS[:4] * 2),
        WRITERS["numbered names"](WORDS[1:] * 2),
        lines([range(start, start + 20, 2) for start in (1, 2, 1, 2)], " "),
    ],
)
def test_baskets_are_refused_until_they_are_called_so(saved, text):
    with pytest.raises(InputError, match=r"layout='baskets'|header="):
        edges(saved(text))


def test_baskets_have_no_column_of_upper_ids():
    with pytest.raises(ArgumentError, match="layout='lists'"):
        edges({"bill": [7], "items": [[1]]}, layout="baskets", upper="bill")


def test_the_core_of_baskets_is_a_table_of_edges():
    core = bicore_db.k_core([[1, 2, 3], [4], [2, 1]], alpha=2, beta=2, layout="baskets")
    assert core.select([0, 1]).to_pydict() == {"upper": [0, 0, 2, 2], "lower": [1, 2, 2, 1]}
