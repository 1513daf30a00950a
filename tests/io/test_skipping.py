"""`missing="skip"` and `min_weight`."""

import random

import pandas as pd
import pytest

import bicore_db
from bicore_db.errors import ArgumentError, InputError
from tests.io.reading import changes, edges, times

SALES = "InvoiceNo,StockCode,Quantity,CustomerID\n71,85A,2,17\n72,86A,1,\n73,85A,4,18\n"


def test_a_missing_id_is_refused_with_its_remedy(saved):
    with pytest.raises(InputError, match=r"line 3: .*missing='skip'"):
        edges(saved(SALES))
    assert edges(saved(SALES), missing="skip") == [(17, "85A", 2), (18, "85A", 4)]


def test_a_marker_is_missing_among_integers_and_an_id_among_text(saved):
    path = saved("user,item,rating\n1,NA,2\nNA,NO,3\n2,SE,NA\n\\N,SE,1\n3, ,1\n")
    assert edges(path, missing="skip") == [(1, "NA", 2)]


def test_a_bad_row_below_skipped_ones_is_named_by_its_own_line(saved):
    with pytest.raises(InputError, match="line 5: the weight 'x'"):
        edges(saved(SALES + "74,85A,x,18\n"), missing="skip")


def test_times_and_ops_stay_with_their_rows_and_no_removal_is_skipped(saved):
    text = "op,u,v,w,time\nadd,1,2,,2001-01-01\nadd,1,3,1,2002-01-01\nadd,1,4,5,2003-01-01\n"
    options = {"missing": "skip"}
    assert times(saved(text), **options) == ["2002-01-01T00:00:00", "2003-01-01T00:00:00"]
    assert changes(saved(text + "remove,1,5,,\n"), **options) == [
        ("add", 1, 3, 1),
        ("add", 1, 4, 5),
        ("remove", 1, 5, 1),
    ]


@pytest.mark.parametrize("form", ["csv", "json", "frame", "tuples"])
def test_the_rows_add_up_to_edges_duplicates_and_skipped_ones(tmp_path, form):
    draw = random.Random(form)
    rows = [tuple(draw.choice([None, *range(9)]) for _ in range(3)) for _ in range(3000)]
    whole = [row for row in rows if None not in row]
    kept = {(u, v): w for u, v, w in whole if w >= 3}
    frame = pd.DataFrame(rows, columns=["user", "item", "rating"], dtype="Int64")
    frame.assign(note="x").to_csv(tmp_path / "csv", index=False)
    frame.to_json(tmp_path / "json", orient="records", lines=True)
    source = {"frame": frame, "tuples": rows}.get(form, tmp_path / form)
    with bicore_db.connect() as graph:
        done = graph.load(source, missing="skip", min_weight=3)
        assert (done.edges, done.skipped) == (len(kept), len(rows) - len(whole))
        assert done.edges + done.duplicates + done.skipped + done.too_light == len(rows)
        assert {(u, v): w for u, v, w in zip(*graph.core(1, 1).edges, strict=True)} == kept
        update = graph.sync(source, missing="skip", min_weight=8)
        assert (update.skipped, update.too_light) == (done.skipped, sum(w < 8 for *_, w in whole))


def test_min_weight_needs_weights(saved):
    path = saved("user,item\n1,2\n")
    with pytest.raises(InputError, match="no weights for min_weight="):
        edges(path, min_weight=2)
    assert edges(path, min_weight=1) == [(1, 2, 1)]


@pytest.mark.parametrize("options", [{"missing": "drop"}, {"min_weight": "1"}, {"layout": "wide"}])
def test_impossible_options_are_refused(options):
    with pytest.raises(ArgumentError, match=next(iter(options))):
        edges([(1, 2)], **options)
