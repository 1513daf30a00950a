import io
import random
import time
from collections import Counter

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import parquet
from scipy import sparse

from bicore_db import connect, k_core
from bicore_db.errors import ArgumentError, InputError, MissingFileError
from tests import oracle

NAMES = ["row", "item", "user"]
SQUARE = {"user": [1, 1, 3, 2, 2], "item": ["a", "b", "a", "a", "b"]}  # the core lacks user 3


def by_rows(rows, alpha, beta):
    while True:
        upper, lower = Counter(u for *_, u in rows), Counter(v for _, v, _ in rows)
        kept = [(n, v, u) for n, v, u in rows if upper[u] >= alpha and lower[v] >= beta]
        if kept == rows:
            return kept
        rows = kept


def by_pairs(rows, alpha, beta):
    core = oracle.core({(u, v): 1 for _, v, u in rows}, alpha, beta)
    return [(n, v, u) for n, v, u in rows if (u, v) in core]


def random_rows(seed):
    rng = random.Random(seed)
    name = [int, "id {}".format, lambda x: x * 10**15 - 7][seed % 3]
    pairs = [pair for pair in oracle.random_graph(seed) for _ in range(rng.choice([1, 1, 1, 2, 4]))]
    rng.shuffle(pairs)
    return [(n, name(v), name(u)) for n, (u, v) in enumerate(pairs)]


def columns(rows):
    return dict(zip(NAMES, map(list, zip(*rows, strict=True)), strict=True))


def arrow_tuples(table):
    return [tuple(row.values()) for row in table.to_pylist()]


KINDS = {  # how to make one, and how to list its rows
    "pandas": (lambda r: pd.DataFrame(columns(r)), lambda f: list(f.itertuples(index=False))),
    "polars": (lambda r: pl.DataFrame(columns(r)), pl.DataFrame.rows),
    "lazy": (lambda r: pl.LazyFrame(columns(r)), lambda f: f.collect().rows()),
    "arrow": (lambda r: pa.table(columns(r)), arrow_tuples),
    "batch": (lambda r: pa.record_batch(columns(r)), arrow_tuples),
    "duckdb": (lambda r: duckdb.from_arrow(pa.table(columns(r))), lambda r: r.fetchall()),
    "columns": (columns, lambda c: list(zip(*c.values(), strict=True))),
    "records": (lambda r: np.rec.fromrecords(r, names=NAMES), lambda a: a.tolist()),
    "dicts": (
        lambda r: [dict(zip(NAMES, row, strict=True)) for row in r],
        lambda r: [tuple(row.values()) for row in r],
    ),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("count", "expected"), [("pairs", by_pairs), ("rows", by_rows)])
@pytest.mark.slow
def test_each_kind_comes_back_with_the_oracles_rows(kind, count, expected):
    make, listed = KINDS[kind]
    for seed in range(12):
        source = make(rows := random_rows(seed))
        for alpha, beta in [(1, 1), (2, 4), (5, 3), (10**30, 1)]:
            kept = k_core(source, alpha=alpha, beta=beta, count=count)
            assert type(kept) is type(source)
            assert listed(kept) == expected(rows, alpha, beta)


@pytest.mark.parametrize(("count", "expected"), [("pairs", by_pairs), ("rows", by_rows)])
@pytest.mark.parametrize("seed", range(20))
@pytest.mark.slow
def test_sparse_graphs_with_long_cascades_equal_the_oracle(seed, count, expected):
    rng = random.Random(seed)
    rows = [(n, int(400 * rng.random() ** 2), rng.randrange(500)) for n in range(1500)]
    for alpha, beta in [(2, 2), (3, 2), (2, 5), (3, 3), (1, 7)]:
        kept = k_core(rows, alpha=alpha, beta=beta, count=count, upper=2, lower=1)
        assert kept == expected(rows, alpha, beta)


def test_a_long_chain_unravels_in_linear_time():
    k_core(SQUARE, alpha=2, beta=2)  # compiles
    links = np.arange(1_000_000)
    upper, lower = np.r_[links // 2, -1, -1, 0], np.r_[(links + 1) // 2, 0, -1, -1]
    started = time.perf_counter()
    kept = k_core((upper, lower), alpha=2, beta=2)
    assert [side.tolist() for side in kept] == [[0, -1, -1, 0], [0, 0, -1, -1]]
    assert time.perf_counter() - started < 20  # a round for each link would take half an hour


@pytest.mark.parametrize("index", [None, ["user"], ["item", "user"]])
@pytest.mark.parametrize(("alpha", "rows"), [(2, [0, 1, 3, 4]), (3, [])])
def test_pandas_keeps_its_index_and_types(index, alpha, rows):
    frame = pd.DataFrame(SQUARE, index=[7, 7, 7, 0, 0]).astype({"item": "category"})
    frame["rating"] = pd.array([1, None, 3, 4, 5], "Int8")
    frame["notes"] = [[1], {}, None, "x", 2]
    frame = frame.set_index(index) if index else frame
    pd.testing.assert_frame_equal(k_core(frame, alpha=alpha, beta=2), frame.iloc[rows])


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize(
    "others",
    [
        {"rating": [None, 1.0, 2.0, float("nan"), 3.0], "date": ["?", "01/02/2024", "", "", ""]},
        {"price": [1.5, 2.5, None, 4.5, 5.5]},
    ],
)
def test_other_columns_are_neither_checked_nor_taken_for_sides(make, others):
    sides = {"who": SQUARE["user"], "what": SQUARE["item"]}
    source = make(others | sides if "rating" in others else sides | others)
    assert np.asarray(k_core(source, alpha=2, beta=2)["who"]).tolist() == [1, 1, 2, 2]


def test_arrow_keeps_views_dictionaries_and_metadata():
    table = pa.table(SQUARE, metadata={"from": "shop"})
    table = table.append_column("view", table["item"].cast(pa.string_view()))
    table = table.append_column("coded", table["item"].dictionary_encode())
    kept = k_core(table, alpha=2, beta=2, lower="coded", upper="user")
    assert kept.schema.equals(table.schema, check_metadata=True)
    assert kept["view"].to_pylist() == ["a", "b", "a", "b"]


def test_a_relation_runs_once_and_keeps_its_types_and_connection():
    with duckdb.connect(config={"default_order": "desc"}) as connection:
        connection.execute("CREATE SEQUENCE turn; CREATE TABLE names AS SELECT 1 AS user")
        relation = connection.sql(
            "SELECT * FROM (SELECT least(i // 2, 2) + (i > 3)::INT * i AS user, i % 2 AS item, "
            "uuid() AS key, 'a'::ENUM('a') AS kind, nextval('turn') AS turn FROM range(99) r(i)) "
            "ORDER BY random()"
        )
        kept = k_core(relation, alpha=2, beta=2)
        assert (kept.columns, kept.types) == (relation.columns, relation.types)
        assert sorted(row[:2] for row in kept.fetchall()) == [(0, 0), (0, 1), (1, 0), (1, 1)]
        assert kept.fetchall() == kept.fetchall()
        assert connection.sql("SELECT nextval('turn')").fetchall() == [(100,)]
        assert len(kept.join(connection.table("names"), "user")) == 2


def test_lists_iterators_and_arrays_come_back_as_such():
    rows = [(1, 7, None), (2, 7, 4), (2, 8, 5)]
    assert k_core(iter(rows), alpha=1, beta=2) == rows[:2]
    assert k_core(tuple(rows), alpha=1, beta=2) == tuple(rows[:2])
    assert k_core(np.array(rows[1:]), alpha=1, beta=2, layout="edges").shape == (0, 3)
    assert k_core(np.array([[1, 7], [2, 7], [2, 8]]), alpha=2, beta=1).tolist() == [[2, 7], [2, 8]]
    for make in (pd.Series, pl.Series):
        upper, lower = k_core((make([1, 2, 2]), make([7, 7, 8])), alpha=2, beta=1)
        assert type(upper) is type(make([1])) and np.asarray(lower).tolist() == [7, 8]


def test_an_empty_source_keeps_its_columns(tmp_path):
    table = pa.table(SQUARE)[:0]
    parquet.write_table(table, tmp_path / "none.parquet")
    assert k_core(tmp_path / "none.parquet", alpha=1, beta=1).equals(table)
    assert k_core(table, alpha=1, beta=1).equals(table)
    assert k_core(pl.DataFrame(table), alpha=1, beta=1).columns == ["user", "item"]
    assert k_core(duckdb.from_arrow(table), alpha=1, beta=1).columns == ["user", "item"]
    assert k_core([], alpha=1, beta=1) == []


def test_a_path_gives_arrow_with_numbers_where_they_lose_nothing(tmp_path):
    (tmp_path / "1.csv").write_text("user~item~rating~price\n007~1~4.0~4.50\n8~2~1.0~1\n")
    (tmp_path / "2.csv").write_text("user~item~rating~price\n007~2~~3\n")
    assert k_core(tmp_path / "*.csv", alpha=2, beta=1, sep="~").to_pydict() == {
        "user": ["007", "007"],
        "item": [1, 2],
        "rating": [4.0, None],
        "price": ["4.50", "3"],
    }


@pytest.mark.parametrize(
    ("source", "keywords", "error", "words"),
    [
        (SQUARE, {"alpha": 0}, ArgumentError, "alpha must be a whole number"),
        (SQUARE, {"beta": None}, ArgumentError, "beta must be a whole number"),
        (SQUARE, {"count": "edges"}, ArgumentError, "count must be one of pairs, rows"),
        (SQUARE, {"uper": "user"}, ArgumentError, "not 'uper'"),
        (SQUARE, {"upper": "buyer"}, InputError, "no column 'buyer' for upper"),
        ([(1, 2), (None, 3)], {}, InputError, "row 2: the upper ID is missing"),
        ([("remove", 1, 2)], {}, InputError, "a list of changes"),
        (sparse.eye_array(2), {}, ArgumentError, "cannot filter a dia_array"),
        (sparse.dok_array((2, 2)), {}, ArgumentError, "cannot filter a dok_array"),
        ({(1, 2)}, {}, ArgumentError, "cannot filter a set"),
        (pl.LazyFrame(SQUARE).select("nothing"), {}, InputError, "cannot be read"),
        (duckdb.sql("SELECT error('no') AS user, 1 AS item"), {}, InputError, "cannot be read"),
        ("no such file.csv", {}, MissingFileError, "no such file"),
    ],
)
def test_bad_input_is_refused_by_name(source, keywords, error, words):
    with pytest.raises(error, match=words):
        k_core(source, **{"alpha": 1, "beta": 1} | keywords)


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
def test_skipped_rows_neither_count_nor_stay(make):
    columns = {
        "user": [1, None, 1, 2, 2, 1],
        "item": [7, 7, 8, 7, 8, 9],
        "rating": [5, 5, 4, 3, 0, None],
    }
    kept = k_core(make(columns), alpha=2, beta=1, missing="skip", min_weight=1)
    assert np.asarray(kept["rating"]).tolist() == [5, 4]


def test_a_matrix_or_lists_give_the_edges_that_stay():
    matrix = pd.DataFrame([[1, 2], [0, 3]], ["ann", "bob"], ["jam", "tea"])
    kept = k_core(matrix, alpha=2, beta=1, layout="matrix")
    assert kept.to_dict("list") == {"upper": ["ann"] * 2, "lower": ["jam", "tea"], "weight": [1, 2]}
    assert k_core({1: [7, 8], 2: [7]}, alpha=1, beta=2, layout="lists")["upper"].to_pylist() == [
        1,
        2,
    ]


def test_a_partitioned_folder_and_an_open_file_give_all_their_columns(tmp_path):
    parquet.write_to_dataset(pa.table(SQUARE), tmp_path, ["user"])
    kept = {"item": [*"abab"], "user": [1, 1, 2, 2]}
    assert k_core(tmp_path, alpha=2, beta=2).to_pydict() == kept
    text = io.StringIO(pd.DataFrame(SQUARE).to_csv(index=False))
    assert k_core(text, alpha=2, beta=2).to_pydict() == kept


def test_parquet_in_an_open_file_gives_its_rows():
    parquet.write_table(pa.table(SQUARE), file := io.BytesIO())
    file.seek(0)
    assert k_core(file, alpha=2, beta=2).to_pydict() == {"user": [1, 1, 2, 2], "item": [*"abab"]}


@pytest.mark.parametrize("min_weight", [None, 0.3])
@pytest.mark.parametrize("name", ["amount", "rating"])
def test_the_core_is_that_of_the_graph_that_load_gives(name, min_weight):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"user": rng.integers(0, 30, 400), "item": rng.integers(0, 12, 400)})
    frame[name] = rng.choice([0.1, 0.2, -0.3, -0.1, 0], 400)
    frame.loc[::3, name] = 0.3
    kept = k_core(frame, alpha=3, beta=4, min_weight=min_weight)
    with connect() as graph:
        graph.load(frame, min_weight=min_weight)
        core = set(zip(*graph.core(3, 4).edges[:2], strict=True))
    expected = frame[[pair in core for pair in zip(frame.user, frame.item, strict=True)]]
    if name == "rating" and min_weight:
        expected = expected[expected.rating >= min_weight]
    assert len(kept) and kept.equals(expected)
