"""Sources in memory."""

from collections import namedtuple
from datetime import datetime
from decimal import Decimal

import duckdb
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse

from bicore_db.errors import ArgumentError, BicoreError, InputError
from bicore_db.io import read, read_single_change
from bicore_db.io.opening.tuples import CHUNK_ROWS
from bicore_db.util.rows import MAX_EDGES
from tests.io.reading import changes, edges, listed, times

EDGES = [("b", 7, 4.5), ("007", 5, -1.0), ("b", 7, 0.0)]
COLUMNS = {"rating": [4.5, -1.0, 0.0], "item": [7, 5, 7], "user": ["b", "007", "b"]}
Rating = namedtuple("Rating", list(COLUMNS))
SOURCES = {
    "pandas": lambda: pd.DataFrame(COLUMNS),
    "pandas categories": lambda: pd.DataFrame(COLUMNS).astype("category"),
    "pandas nullable": lambda: pd.DataFrame(COLUMNS).convert_dtypes(),
    "pandas floats": lambda: pd.DataFrame(COLUMNS).astype({"item": float}),
    "pandas index": lambda: pd.DataFrame(COLUMNS).set_index(["user", "item"]),
    "pandas unnamed": lambda: pd.DataFrame(EDGES),
    "polars": lambda: pl.DataFrame(COLUMNS),
    "polars lazy": lambda: pl.LazyFrame(COLUMNS).cast({"user": pl.Categorical}),
    "arrow": lambda: pa.table(COLUMNS),
    "duckdb": lambda: duckdb.from_arrow(pa.table(COLUMNS)).select(
        '"user", item::HUGEINT AS item, rating::DECIMAL(4, 1) AS rating'
    ),
    "dict": lambda: COLUMNS,
    "tuples": lambda: iter(EDGES),
    "named tuples": lambda: list(map(Rating, *COLUMNS.values())),
    "dicts": lambda: pa.table(COLUMNS).to_pylist(),
    "arrays": lambda: tuple(map(np.array, zip(*EDGES, strict=True))),
    "rows": lambda: read(EDGES),
}


@pytest.mark.parametrize("kind", SOURCES)
def test_every_source_gives_its_rows_in_order(kind):
    assert edges(SOURCES[kind]()) == EDGES


@pytest.mark.parametrize(
    "source", [[], (), pd.DataFrame(), pa.table(COLUMNS)[:0], (np.array([]),) * 2, nx.Graph()]
)
def test_empty_sources_are_empty(source):
    assert edges(source) == []


def test_text_that_looks_like_integers_stays_text_outside_text_files():
    assert edges(pd.DataFrame({"u": ["5"], "v": np.array([2**63], np.uint64)})) == [
        ("5", str(2**63), 1)
    ]


def test_zoned_times_become_utc():
    frame = pd.DataFrame({"u": 1, "v": 2, "at": pd.to_datetime(["2024-01-31 14:00+02:00", None])})
    assert times(frame) == ["2024-01-31T12:00:00", "NaT"]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (pd.DataFrame({"u": [1, None], "v": [1, 2]}), "row 2: the upper ID is missing"),
        (pl.DataFrame({"u": [1, 2], "v": [1, 2], "w": [1.0, None]}), "row 2: the weight is"),
        (pa.table({"u": [[1]], "v": [1]}), "row 1: the upper ID"),
        (pa.table({"u": [1], "v": [1], "weight": [[1]]}), "row 1: the weight"),
        ([(1, 2), (1,)], r"row 2: \(1,\) is not of the form"),
        ([(1, 2, 1), (1, 2, Decimal("NaN"))], "row 2: the weight"),
        ([(1, 2, 10**400)], "row 1"),
        ((1, 2, 3.0), "row 1: 1 is no tuple"),
        ((np.arange(2), np.arange(3)), "differ in length"),
        (np.zeros((9, 9)), "layout='matrix'"),
        ((np.broadcast_to(1, MAX_EDGES + 1),) * 2, "more than 1,073,741,824 rows"),
    ],
)
def test_bad_source_is_refused_by_its_row(source, message):
    with pytest.raises(InputError, match=message):
        read(source)


def test_failing_relation_raises_our_error():
    with pytest.raises(BicoreError, match="cannot be read"):
        read(duckdb.sql("SELECT ('x' || range)::INT AS u, 1 AS v FROM range(3)"))


def test_failing_lazy_frame_raises_our_error():
    with pytest.raises(InputError, match="cannot be read"):
        read(pl.LazyFrame({"u": ["a"], "v": [1]}).cast({"u": int}))


def test_infinite_date_is_refused_only_as_the_time():
    relation = duckdb.sql("SELECT 1 AS u, 2 AS v, 'infinity'::DATE AS time")
    with pytest.raises(InputError, match=r"row 1: .* fits no known form"):
        read(relation)
    assert edges(relation, time=False) == [(1, 2, 1)]


def test_four_arrays_go_by_position():
    arrays = np.arange(3), np.arange(3), np.full(3, 2e9), np.full(3, "2024-01-31", "M8[D]")
    assert (edges(arrays)[2], times(arrays)[2]) == ((2, 2, 2e9), "2024-01-31T00:00:00")


def test_what_is_no_source_is_refused():
    with pytest.raises(ArgumentError, match="cannot read edges from a NoneType"):
        read(None)


def test_a_tuple_may_start_with_its_op():
    source = [
        ("insert", 1, "a", 2),
        ("remove", 1, "a"),
        ("add", 2, "b", 0.5, "2024-01-31"),
        (3, "c"),
    ]
    assert changes(source) == [
        ("insert", 1, "a", 2),
        ("remove", 1, "a", 1),
        ("add", 2, "b", 0.5),
        ("insert", 3, "c", 1),
    ]
    assert read(EDGES, changes=True).op is None


@pytest.mark.parametrize("change", [("delete", 1, 2), ("insrt", 1, 2, 3.0), ("zap", 1, 2, 3.0)])
def test_unknown_op_is_no_upper_id(change):
    with pytest.raises(InputError, match="row 2: unknown op"):
        changes([("insert", 1, 2, 3.0), change])


def test_sparse_matrix_gives_its_entries():
    matrix = scipy.sparse.csr_array([[0, 2e9], [3, 0]])
    assert edges(matrix) == [(0, 1, 2e9), (1, 0, 3)]
    assert edges(matrix, weight=False) == [(0, 1, 1), (1, 0, 1)]


def test_networkx_nodes_named_by_side_give_plain_ids():
    graph = nx.Graph()
    graph.add_nodes_from([("lower", 1), "tea"], bipartite=1)
    graph.add_node(("upper", 1), bipartite=0)
    graph.add_edges_from([(("lower", 1), ("upper", 1), {"weight": 2.5}), (("upper", 1), "tea")])
    assert edges(graph) == [(1, "1", 2.5), (1, "tea", 1)]


def test_networkx_sides_are_never_guessed():
    graph = nx.path_graph(2)
    with pytest.raises(InputError, match="bipartite=0"):
        read(graph)
    nx.set_node_attributes(graph, 0, "bipartite")
    with pytest.raises(InputError, match="joins no upper node"):
        read(graph)


def test_a_sparse_matrix_sums_its_repeated_entries_and_is_left_as_it_was():
    matrix = scipy.sparse.coo_array(([1, 2, 5], ([0, 0, 1], [1, 1, 0])))
    assert (edges(matrix), matrix.nnz) == ([(0, 1, 3), (1, 0, 5)], 3)


@pytest.mark.parametrize("count", [3, 5, 9])
def test_two_rows_of_ends_are_not_two_edges(count):
    ends = np.array([range(count), range(10, 10 + count)])
    with pytest.raises(InputError, match=r"tuple\(array\)"):
        edges(ends)
    assert edges(tuple(ends)) == [(n, n + 10, 1) for n in range(count)]


def test_grouped_frames_give_their_groups():
    frame = pd.DataFrame({"who": [*"aab"], "what": [7, 7, 8], "paid": [1.5, 2, 4]})
    groups = frame.groupby(["who", "what"])
    assert edges(groups.size()) == [("a", 7, 2), ("b", 8, 1)]
    assert edges(groups.paid.sum()) == edges(groups.sum()) == [("a", 7, 3.5), ("b", 8, 4)]
    assert edges(pd.Series({("a", 7): 3})) == [("a", 7, 3)]


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph])
@pytest.mark.parametrize("name", ["weight", "rating", "minutes"])
def test_a_networkx_graph_and_its_views_give_its_one_attribute(kind, name):
    graph = kind()
    graph.add_node("tea", bipartite=1)
    graph.add_nodes_from([1, 2], bipartite=0)
    graph.add_edges_from([("tea", 1, {name: 4.5}), ("tea", 2, {name: 3})])
    for source in (graph, graph.edges(data=True), graph.edges(data=name)):
        assert edges(source) == [(1, "tea", 4.5), (2, "tea", 3)]
    assert edges(graph.edges) == edges(graph, weight=False) == [(1, "tea", 1), (2, "tea", 1)]


def test_a_subgraph_is_a_source(loaded):
    assert edges(loaded({(1, "a"): 2e9}).core(1, 1)) == [(1, "a", 2e9)]


def test_an_arrow_table_of_too_many_rows_is_refused_before_it_is_read():
    column = pa.chunked_array([pa.array(np.zeros(1 << 20, np.int8))] * 1025)
    with pytest.raises(InputError, match="more than 1,073,741,824 rows"):
        read(pa.table({"user": column, "item": column}), count=pytest.fail)


def test_two_edges_in_an_array_need_their_layout():
    assert edges(np.array([[1, 7, 4], [2, 7, 3]]), layout="edges") == [(1, 7, 4), (2, 7, 3)]


@pytest.mark.parametrize("time", [None, "2024-01-31T14:00+02:00", datetime(2024, 1, 31)])
def test_a_single_change_is_read_as_any_other(time):
    source = [("add", 1, "a", 2, time)]
    quick, full = read_single_change(source), read(source, changes=True)
    assert (listed(quick), str(quick.time), quick.op) == (listed(full), str(full.time), full.op)


def test_an_index_that_names_the_rows_does_not_displace_the_sides():
    frame = pd.DataFrame({"a": [1, 2], "b": [5, 6]}, index=pd.Index([10, 11], name="event"))
    with pytest.raises(InputError, match="columns to spare"):
        edges(frame)
    assert edges(frame, upper=0, lower=1) == [(1, 5, 1), (2, 6, 1)]


def test_a_usual_key_that_first_comes_after_the_first_dicts_is_refused():
    rows = [{"user": number, "item": 1} for number in range(CHUNK_ROWS)]
    assert len(changes([*rows, {"user": 1, "item": 1, "remark": "late"}])) == CHUNK_ROWS + 1
    rows.append({"op": "remove", "user": 1, "item": 1})
    with pytest.raises(InputError, match="row 50001: the key 'op' is in none of the first"):
        changes(rows)
    rows = [{"op": "insert"} | row for row in rows]
    assert changes(rows)[-2:] == [("insert", CHUNK_ROWS - 1, 1, 1), ("remove", 1, 1, 1)]


def test_a_missing_op_is_settled_by_the_option():
    rows = [{"user": 1, "item": 1}, {"op": "remove", "user": 2, "item": 1}]
    with pytest.raises(InputError, match=r"row 1: the op is missing.*op='insert'"):
        changes(rows)
    assert changes(rows, op="insert") == [("insert", 1, 1, 1), ("remove", 2, 1, 1)]
