"""A plan is decided from a sample, and rows are streamed by it."""

from dataclasses import FrozenInstanceError
from typing import get_args

import pytest

from bicore_db.errors import InputError
from bicore_db.io import Options
from bicore_db.io.layouts import LAYOUTS
from bicore_db.io.objects import object_table
from bicore_db.io.plan import plan_tables
from bicore_db.io.reader import check_rows, stream_rows
from bicore_db.types import Layout
from tests.io.reading import listed


def planned(columns, options):
    return next(plan_tables([object_table(columns, options)], options))


def test_a_plan_is_made_without_reading_a_row_and_cannot_change():
    table = object_table({"stars": [5], "item": [2], "user": [1]}, Options())
    ((_, plan),) = plan_tables([table._replace(batches=None)], Options())
    assert plan.roles == {"upper": 2, "lower": 1, "weight": 0}
    assert plan.columns == {"upper": "user", "lower": "item", "weight": "stars"}
    with pytest.raises(FrozenInstanceError):
        plan.roles = {}


def test_a_plan_serves_for_a_table_that_would_be_guessed_otherwise():
    _, plan = planned({"user": [1], "item": [2], "c": [3]}, Options())
    later = object_table({"user": [4], "item": [5], "c": [1_600_000_000]}, Options())
    rows, _ = stream_rows([(later, plan)])
    assert listed(rows) == [(4, 5, 1.6e9)] and rows.time is None


def test_the_checks_of_all_rows_run_only_after_streaming():
    columns = {"a": list("pqrpqr"), "b": list("xxxxxx"), "c": list("klmnkl")}
    rows, summary = stream_rows([planned(columns, Options())])
    with pytest.raises(InputError, match="has one vertex"):
        check_rows(rows, summary, Options())


def test_every_public_layout_has_a_reader():
    assert set(LAYOUTS) == set(get_args(Layout))
