"""Every type of column, as one that a filter must give back, and as a side."""

import json
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from click.testing import CliRunner
from pyarrow import parquet

from bicore_db import k_core
from bicore_db.cli import main
from bicore_db.errors import InputError
from bicore_db.io import Options, read
from tests import column_types as types

# The column `x` has its type's three values twice, and the (2,1)-core has each of them once.
SIDES = {"user": [1, 4, 1, 5, 1, 6], "item": [7, 7, 8, 8, 9, 9]}
KEPT = [0, 2, 4]
ALL = range(6)
CONNECTION = duckdb.connect()


def relation(name, rows):
    values = (*types.DUCKDB[name], "NULL")
    return CONNECTION.sql(
        " UNION ALL ".join(
            f"SELECT {SIDES['user'][i]} AS user, {SIDES['item'][i]} AS item, "
            f"({values[i % 3]})::{name} AS x"
            for i in rows
        )
    )


def sides(rows):
    return {name: [ids[i] for i in rows] for name, ids in SIDES.items()}


def cells(column, rows):
    return [column[i % 3 : i % 3 + 1] for i in rows]


def arrow_table(name, rows):
    column = pa.concat_arrays(cells(types.ARROW[name], rows))
    schema = pa.table(sides(rows)).schema.append(pa.field("x", column.type, metadata={"a": "b"}))
    return pa.table(sides(rows) | {"x": column}, schema.with_metadata({"from": "shop"}))


def pandas_frame(name, rows):
    column = pd.concat(cells(types.PANDAS[name], rows))
    index = pd.Index([10 * i for i in rows], name="row")
    return pd.DataFrame(sides(rows), index).assign(x=column.set_axis(index))


def polars_frame(name, rows):
    return pl.DataFrame(sides(rows) | {"x": types.POLARS[name][[i % 3 for i in rows]]})


def describe_relation(rows):
    return rows.types, rows.project("user, item, x::VARCHAR").fetchall()


def describe_pandas(frame):
    column = frame.x.array
    is_arrow = isinstance(frame.x.dtype, pd.ArrowDtype)
    values = pa.chunked_array(column.__arrow_array__()) if is_arrow else list(map(repr, column))
    return frame.dtypes.tolist(), frame.index.name, frame.user.to_dict(), values


class Library(NamedTuple):
    names: list[str]
    make: Callable  # Given a type's name and some of the rows, this returns them.
    describe: Callable  # This returns all that must be equal.
    write: Callable
    read: Callable


LIBRARIES = {
    "DuckDB": Library(
        list(types.DUCKDB),
        relation,
        describe_relation,
        duckdb.DuckDBPyRelation.write_parquet,
        CONNECTION.read_parquet,
    ),
    "Arrow": Library(
        list(types.ARROW),
        arrow_table,
        lambda table: (table, table.schema.metadata, table.field("x").metadata),
        parquet.write_table,
        parquet.read_table,
    ),
    "pandas": Library(
        list(types.PANDAS), pandas_frame, describe_pandas, pd.DataFrame.to_parquet, pd.read_parquet
    ),
    "Polars": Library(
        list(types.POLARS),
        polars_frame,
        lambda frame: (frame.schema, frame.hash_rows().to_list()),
        pl.DataFrame.write_parquet,
        pl.read_parquet,
    ),
}


# These hold values that no INTERVAL does, or that would be printed as mere numbers.
UNPRINTABLE = re.compile(r"duration\[(s|ms|ns)|timedelta|Duration|^period")


def run_filter(source, output, is_refused=False):
    line = ["filter", source, "--alpha", "2", "--beta", "1", "--output", output]
    result = CliRunner().invoke(main, line, catch_exceptions=False)
    assert result.exit_code == is_refused, result.output
    assert os.path.exists(output) != is_refused


def ids_in_x(source, **options):
    lower = read(source, Options(upper="user", lower="x", weight=False, **options)).lower
    return lower.ids[lower.codes].tolist()


def check_ids(source):
    """Each value that is not missing gives an ID of its own twice, unless it is refused."""
    try:
        ids = ids_in_x(source, missing="skip")
    except InputError as error:
        assert error.place.number and error.remedy
    else:
        half = len(ids) // 2
        assert ids[:half] == ids[half:] and len(set(ids)) == half


@pytest.mark.parametrize(
    ("library", "name"), [(key, name) for key in LIBRARIES for name in LIBRARIES[key].names]
)
@pytest.mark.slow
def test_a_column_comes_back_as_it_was_and_never_merges_ids(library, name, tmp_path, monkeypatch):
    _, make, describe, write, read_back = LIBRARIES[library]
    source, expected = make(name, ALL), make(name, KEPT)
    assert describe(k_core(source, alpha=2, beta=1)) == describe(expected)
    assert len(k_core(source, alpha=9, beta=1)) == 0
    assert len(read(source, Options(weight=False, time=False)).weight) == 6
    check_ids(source)

    if name.startswith("arrow "):  # pandas writes these just as Arrow does.
        return
    monkeypatch.chdir(tmp_path)
    try:
        write(source, "in.parquet")
        write(expected, "expected.parquet")
        stored = describe(read_back("expected.parquet"))
    except Exception:
        return  # The library itself cannot store this type in Parquet.
    if "Int128" in name:  # Arrow cannot open such a file.
        run_filter("in.parquet", "kept.parquet", is_refused=True)
        return
    assert len(read("in.parquet", Options(weight=False, time=False)).weight) == 6
    # Arrow cannot read a null array as DuckDB stores it, nor before version 26 as Polars does.
    if name == "INTEGER[2]" or (name.startswith("Array") and pa.cpp_version_info.major < 26):
        return
    run_filter("in.parquet", "kept.parquet")
    assert describe(read_back("kept.parquet")) == stored
    check_ids("in.parquet")
    run_filter("in.parquet", "kept.json", is_refused := bool(UNPRINTABLE.search(name)))
    if not is_refused:
        assert [row["item"] for row in json.loads(Path("kept.json").read_text())] == [7, 8, 9]


@pytest.mark.parametrize("name", types.OTHERS)
def test_a_dict_gives_back_any_kind_of_column(name):
    column = types.OTHERS[name]
    source = {"user": [1, 1, 2], "item": [7, 8, 7], "x": column}
    kept = k_core(source, alpha=2, beta=1)["x"]
    assert type(kept) is type(column)
    assert list(map(repr, kept)) == list(map(repr, column[:2]))


NANOSECONDS = pd.to_datetime(["2024-01-31", "2024-01-31", "2024-01-31"]).as_unit("ns")
NANOSECONDS += pd.to_timedelta([0, 1, 1000], "ns")
TICK_IDS = ["2024-01-31 00:00:00", "2024-01-31 00:00:00.000000001", "2024-01-31 00:00:00.000001"]


@pytest.mark.parametrize(
    ("column", "ids"),
    [
        (NANOSECONDS, TICK_IDS),
        (NANOSECONDS[::2], TICK_IDS[::2]),
        (pd.CategoricalIndex(NANOSECONDS), TICK_IDS),
        (NANOSECONDS.astype(object), TICK_IDS),
        (types.PANDAS["period"][:2], ["2024-01", "2024-02"]),
        (types.PANDAS["category of periods"][:2], ["2024-01", "2024-02"]),
        (types.POLARS["Int128"][:1], [1]),
        (types.POLARS["UInt128"][:2], ["1", str(2**128 - 1)]),
        (types.POLARS["Object"][:2], list(map(str, types.UUIDS[:2]))),
        (types.OTHERS["text with NUL"][:2], ["a\0b", "a\0c"]),
        (types.OTHERS["bytes with NUL"][:2], ["a\0b", "a\0c"]),
        (pa.array(["a", "b"]).cast(pa.string_view()), ["a", "b"]),
    ],
)
def test_an_id_is_written_as_its_library_prints_it(column, ids):
    assert ids_in_x({"user": np.arange(len(column)), "x": column}) == ids


@pytest.mark.parametrize(
    ("sql", "layout", "ids"),
    [
        ("7::UHUGEINT", "edges", [7]),
        (f"'{2**127 + 5}'::UHUGEINT", "edges", [str(2**127 + 5)]),
        ("(-7)::BIGNUM", "edges", [-7]),
        ("'01'::BIT", "edges", ["01"]),
        ("[0, 7]::UHUGEINT[]", "lists", [0, 7]),
        (f"['{2**128 - 1}']::UHUGEINT[]", "lists", [str(2**128 - 1)]),
    ],
)
def test_an_id_of_duckdb_keeps_its_value(sql, layout, ids):
    assert ids_in_x(CONNECTION.sql(f"SELECT 1 AS user, {sql} AS x"), layout=layout) == ids


@pytest.mark.parametrize(
    "column",
    [
        [np.timedelta64(1, "ns")],
        [(1).to_bytes(16, "little")],
        pa.array([2**62], pa.duration("s")),
        pa.array([b"ab"], pa.opaque(pa.binary(), "number", "vendor")),
    ],
)
def test_the_way_that_a_value_is_stored_is_no_id(column):
    with pytest.raises(InputError, match=r"row 1: .* turn such IDs into text"):
        ids_in_x({"user": [1], "x": column})


def test_nanoseconds_tell_apart_the_vertices_of_lists():
    frame = pd.DataFrame({"user": NANOSECONDS, "items": [[7]] * 3})
    assert sorted(read(frame, Options(layout="lists")).upper.ids) == TICK_IDS


def test_a_period_is_the_time_of_its_start():
    frame = pd.DataFrame({"user": 1, "item": 7, "date": types.PANDAS["period"]})
    assert read(frame).time.astype("M8[D]").astype(str).tolist() == [
        "2024-01-01",
        "2024-02-01",
        "NaT",
    ]


def test_a_view_of_only_short_texts_is_read():
    table = pa.table({"user": [1], "x": pa.array(["a"]).cast(pa.string_view())})
    assert ids_in_x(table) == ids_in_x(table.to_batches()[0]) == ["a"]
