"""Files of IDs and their labels."""

import json

import pyarrow as pa
import pytest

from bicore_db.errors import InputError
from bicore_db.io import read_labels


@pytest.mark.parametrize(
    "text",
    [
        "1,Heat\n20,Up\n",
        "id, title\n1, Heat\n20, Up\n",
        "id,title\n1.0,Heat\n20.0,Up\n",
        "# Exported: 2023-12-11\n# Source: shop\nid,title,genre\n1,Heat,Crime\n20,Up,Kids\n",
    ],
)
def test_labels_are_found_however_the_file_was_saved(saved, text):
    labels = read_labels(saved(text))
    assert (labels["1"], labels["20"]) == ("Heat", "Up")


def test_id_as_written_comes_before_one_read_as_a_whole_number(saved):
    assert read_labels(saved("1,Heat\n1.0,Up\n")) == {"1": "Heat", "1.0": "Up"}


TITLES = {"10": "Cold Orbit", "11": "1917", "12": "Left, Right and Centre"}
KNOWN = {"1", "10", "11", "12", "2004"}


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("", "{id},{title}"),
        ("", "{id}, {title}"),
        ("", "{id},{title},"),
        ("", "{id} {title}"),
        ("id,title,\n", '{id},"{title}",'),
        ("", "{id}::{title}::Drama|War"),
        ("", "{id},{year},{title}"),
        ("", "{id},{year}-01-31,{title},Drama"),
        ("", "{title},{id}"),
        ("", "{title}\t{year}\t{id}"),
        ("", '="{id}";{title}'),
        ("title,year,id\n", "{title},{year},{id}"),
        ("id,genre,Movie title\n", "{id},Drama,{title}"),
        (",movieId,title\n", "{row},{id},{title}"),
        ("Our films\nExported: 2024-01-31\n\nNr;Jahr;Titel\n", "{id},00;{year};{title}"),
        ("", '{{"title": "{title}", "id": {id}}}'),
    ],
)
def test_the_ids_match_the_graph_and_the_labels_are_the_first_words(saved, header, line):
    rows = (
        line.format(row=row, id=key, title=title, year=2003 + row)
        for row, (key, title) in enumerate(TITLES.items())
    )
    labels = read_labels(saved(header + "\n".join(rows)), known=KNOWN)
    assert {key: labels.get(key) for key in TITLES} == TITLES


@pytest.mark.parametrize("indent", [None, 2])
def test_a_json_object_maps_ids_to_labels(saved, indent):
    assert read_labels(saved(json.dumps(TITLES, indent=indent)), known=KNOWN) == TITLES


def test_a_row_that_is_too_wide_keeps_its_whole_label(saved):
    assert read_labels(saved("10,Heat\n11,Up\n12,10,000 BC\n"))["12"] == "10,000 BC"


@pytest.mark.parametrize("column", ["Genre", "2"])
def test_the_column_of_labels_can_be_named(saved, column):
    path = saved("id,title,genre\n10,Heat,Crime\n11,Up,Kids\n")
    assert read_labels(path, known=KNOWN, column=column)["11"] == "Kids"


def test_labels_of_other_ids_get_a_warning(saved, caplog):
    read_labels(saved("70,Heat\n71,Up\n"), "upper", KNOWN)
    assert "no column of the upper labels holds one of that side's IDs" in caplog.text


def test_no_remedy_names_an_option_that_is_for_edges(saved):
    with pytest.raises(InputError, match=r"line 1: the text is not in UTF-8; save it as UTF-8$"):
        read_labels(saved("10;Холодная орбита\n".encode("cp1251")))


def test_thousands_of_columns_do_not_stall_the_search_for_ids():
    table = pa.table([["x"]] * 8000 + [["10"]], [""] * 8001)
    assert read_labels(table, known=KNOWN) == {"10": "x"}
