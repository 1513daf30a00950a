"""Files of IDs or pairs, as `--among`, `--basket` and `--exclude` take them."""

import pandas as pd
import pytest

from bicore_db.errors import ArgumentError, InputError
from bicore_db.io import read_id_columns

USERS, ITEMS = {"1", "2", "3"}, {"3", "14", "15", "1400", "Left, Right", "rye bread"}


def known_rows(path, **known):
    """Return the rows that name only vertices. A header is a row that names none."""
    columns = read_id_columns(path, "the list", "lower", known)
    rows = [tuple(map(str, row)) for row in zip(*columns, strict=True)]
    return [row for row in rows if set(row) <= USERS | ITEMS]


@pytest.mark.parametrize("sides", [{}, {"upper": USERS}])
@pytest.mark.parametrize(
    "text",
    [
        "14\n15\n1400\n",
        "14,15,1400",
        "14 15 1400\n",
        "１４\n1.5E+01\n1\u202f400\n",
        "14\n15\n1.400\n",
        "[14, 15, 1400]",
        '[\n  "14",\n  "15",\n  "1400"\n]\n',
        'item\n14.0\n15.0\n"1,400"\n',
        "In stock, today\n\nsku\n14\n15\n1400\n",
        "14,Tea\n15,Jam\n1400,Salt, fine\n",
        "name;id\nTea;14\nJam;15\nSalt;1400\n",
        "item,left\n14,3\n15,1\n1400,2\n",
        ",0\n0,14\n1,15\n2,1400\n",
        '{"id": 14}\n{"id": 15}\n{"id": 1400}\n',
    ],
)
def test_one_sides_ids_are_found(saved, text, sides):
    assert known_rows(saved(text), lower=ITEMS, **sides) == [("14",), ("15",), ("1400",)]


def test_ids_may_hold_commas_and_spaces(saved):
    path = saved("rye bread\nLeft, Right\n")
    assert known_rows(path, upper=USERS, lower=ITEMS) == [("rye bread",), ("Left, Right",)]


@pytest.mark.parametrize(
    "text",
    [
        "1,14\n2,3\n",
        "1 14\n2 3\n",
        "item,user\n14,1\n3,2\n",
        "Shown\n,day,customer_id,product_id\n0,Mon,1,14\n1,Tue,2,3\n",
        "[[1, 14], [2, 3]]",
    ],
)
def test_pairs_are_found(saved, text):
    assert known_rows(saved(text), upper=USERS, lower=ITEMS) == [("1", "14"), ("2", "3")]


def test_pairs_beside_a_column_to_spare_need_usual_names():
    with pytest.raises(InputError, match="call them upper and lower"):
        read_id_columns(pd.DataFrame({"rank": [1], "who": [2], "what": [14]}), "exclude")


@pytest.mark.parametrize("make", [pd.Series.value_counts, lambda ids: pd.Series({14: 2})])
def test_a_series_that_may_have_its_ids_in_its_index_is_refused(make):
    ids = pd.Series([14, 14, 15], name="item")
    assert read_id_columns(ids[1:], "basket")[0].tolist() == [14, 15]
    with pytest.raises(ArgumentError, match="its index or its values"):
        read_id_columns(make(ids), "basket")


def test_a_frames_pairs_go_by_their_usual_names():
    columns = read_id_columns(pd.DataFrame({"item": [14], "user": [1]}), "exclude")
    assert [ids.tolist() for ids in columns] == [[1], [14]]


def test_a_file_that_names_no_vertex_gets_a_warning(saved, caplog):
    assert known_rows(saved("014\n015\n"), upper=USERS, lower=ITEMS) == []
    assert "no column of the list holds one of the graph's lower IDs" in caplog.text
