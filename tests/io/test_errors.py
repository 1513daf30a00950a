"""An error has its place, its cause and its remedy as fields."""

import io

import pandas as pd
import pytest

from bicore_db.errors import InputError, Place
from tests.io.reading import changes, edges

FILE = "the file"


@pytest.mark.parametrize(
    ("text", "options", "place", "remedy"),
    [
        ("user,item,rating\n1,2,3\n\n1,3,x\n", {}, Place(FILE, "line", 4), "weight="),
        ("user,item\n1,2\n1,3\n1,4,5\n2,2\n", {}, Place(FILE, "line", 4), "sep="),
        ('{"u": 1, "v": 2}\n{"u": 1}\n', {}, Place(FILE, "line", 2), "missing='skip'"),
        ('[{"u": 1, "v": 2}, {"u": 1}]', {}, Place(FILE, "record", 2), "missing='skip'"),
        (
            "user,a,b\nann,1,?\n",
            {"layout": "matrix"},
            Place(FILE, "line", 2, "column b"),
            "weight=",
        ),
        ("a,b\n1.5,2\n2.5,3\n", {}, Place(FILE), "upper= and lower="),
    ],
)
def test_a_files_error_has_its_place_and_the_keyword_that_settles_it(text, options, place, remedy):
    with pytest.raises(InputError) as caught:
        edges(io.StringIO(text), **options)
    assert caught.value.place == place
    assert remedy in caught.value.remedy


@pytest.mark.parametrize(
    "row", [("add", 1, None), ("add", 1, 2, "x"), ("delete", 1, 2), (1,), 7, pd.DataFrame()]
)
def test_a_bad_row_can_be_moved_to_another_number(row):
    with pytest.raises(InputError) as caught:
        changes([("add", 1, 2), row])
    error = caught.value
    assert error.place == Place("the source", "row", 2)
    moved = error.at(error.place._replace(number=1002))
    assert str(moved).startswith(f"the source, row 1002: {error.cause}")
