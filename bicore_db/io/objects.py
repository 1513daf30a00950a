"""Make tables of Python objects: frames, arrays, relations, sparse matrices and graphs.

Objects are recognized by the names of their classes, so that no package is imported to test for it.
"""

from __future__ import annotations

import re
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

import numpy as np

from bicore_db.errors import ArgumentError, InputError, Place, translate_errors
from bicore_db.io.databases import result_table
from bicore_db.io.ids import plain_id
from bicore_db.io.layout_checks import AS_EDGES, AS_MATRIX
from bicore_db.io.options import Options
from bicore_db.io.parts import names_or_numbers, with_columns
from bicore_db.io.roles import KNOWN_NAMES, name_key
from bicore_db.io.table import (
    BATCH_ROWS,
    COLLECTIONS,
    MAX_ROWS,
    ROLES,
    SAMPLE_ROWS,
    Batch,
    Cells,
    Table,
    as_list,
    check_size,
    leading_roles,
    quote_value,
    quote_values,
    streamed_table,
)
from bicore_db.io.tuples import AttributedEdge, attribute_table, tuple_table
from bicore_db.types import ArrowTable
from bicore_db.util import arrow
from bicore_db.util.cluster import cluster_errors, current_client
from bicore_db.util.rows import SIDES

if TYPE_CHECKING:
    import dask.dataframe as dd
    import duckdb
    import networkx as nx
    import pandas as pd
    import polars as pl
    from dask.delayed import Delayed
    from scipy.sparse import sparray

# DuckDB gives Arrow wrong values for these types and their lists, or none, so they travel as text.
_TRAVELS_AS_TEXT = re.compile(r"(?:(?P<integer>UHUGEINT|BIGNUM)|BIT|TYPE)(?P<lists>(\[\d*\])*)")


def class_names(source: object) -> set[str]:
    """Return names such as `pandas.DataFrame` for the class of an object and all its bases."""
    return {f"{cls.__module__.partition('.')[0]}.{cls.__name__}" for cls in type(source).__mro__}


def object_table(source: Any, options: Options, changes: bool = False) -> Table:
    """Return the table in any source that is no file."""
    classes = class_names(source)
    if "pandas.Series" in classes and (_has_ids_in_index(source) or options.layout == "lists"):
        return _series_table(source, options)
    if "pandas.DataFrame" in classes:
        return _pandas_table(source, options)
    if "dask.DataFrame" in classes:
        return _dask_table(source, options)
    if "polars.LazyFrame" in classes:
        return object_table(collect_lazy_frame(source), options)
    if "polars.DataFrame" in classes:
        return _column_table("the table", source.columns, source.get_columns())
    if "duckdb.DuckDBPyRelation" in classes:
        return _relation_table(source)
    if "networkx.Graph" in classes:
        return _networkx_table(source)
    if classes & {"networkx.OutEdgeView", "networkx.OutEdgeDataView"}:
        # Only a private attribute leads from a view to its graph, which knows the nodes' sides.
        graph = getattr(source, "_viewer", source)._graph
        return _networkx_table(graph, view=source() if callable(source) else source)
    if "bicore_db.Subgraph" in classes:
        source = tuple(source.edges)
    if "sqlalchemy.Result" in classes:
        return result_table(source)
    if hasattr(source, "tocoo"):
        return _sparse_table(source, options)
    if hasattr(source, "__arrow_c_stream__") and not any(c.endswith(".Series") for c in classes):
        return _arrow_table(source)
    if isinstance(source, np.ndarray) and (fields := source.dtype.names):
        return _column_table("the array", list(fields), [source[name] for name in fields])
    if isinstance(source, Mapping):
        return _dict_table(source, options)
    if hasattr(source, "__array__") and getattr(source, "ndim", 0) == 2:
        return _array_table(np.asarray(source), options)
    if is_tuple_of_arrays(source):
        return _arrays_table(source, options)
    if isinstance(source, Iterable) and not isinstance(source, bytes):
        return tuple_table(source, options, changes)
    raise ArgumentError(
        f"cannot read edges from a {type(source).__name__}",
        remedy="give a path, a table, a list of tuples or a tuple of arrays",
    )


def is_tuple_of_arrays(source: object) -> bool:
    return isinstance(source, tuple) and any(hasattr(part, "__array__") for part in source)


def table_errors(*caught: type[Exception]) -> AbstractContextManager[None]:
    """Raise the errors of the library that computes a table as ours."""
    return translate_errors(caught, lambda error: InputError(f"the table cannot be read: {error}"))


def collect_lazy_frame(frame: pl.LazyFrame) -> pl.DataFrame:
    import polars

    with table_errors(polars.exceptions.PolarsError):
        return frame.collect()


def _layout_is_open(options: Options) -> bool:
    """Return whether nothing that the caller said shows the source's layout."""
    return options.layout is None and options.upper is None and options.lower is None


def _has_usual_names(names: list[str]) -> bool:
    """A name of one letter counts only in a narrow table that has a pair of them."""
    keys = set(map(name_key, names[:50]))
    if any(len(key) > 1 for key in keys & KNOWN_NAMES):
        return True
    return len(keys) < 6 and len(keys & {"u", "v", "i"}) > 1


def _column_table(label: str, names: list[str] | None, columns: Sequence[Any]) -> Table:
    """Return a table of columns that are arrays, Series or lists."""
    for column in columns:
        is_flat = getattr(column, "ndim", 1) == 1 and hasattr(column, "__len__")
        if not is_flat or isinstance(column, str | Mapping):
            raise InputError(f"{label} must each be an array or list of one dimension")
    lengths = list(map(len, columns))
    if len(set(lengths)) > 1:
        raise InputError(f"{label} differ in length: {', '.join(map(str, lengths))}")
    check_size(max(lengths, default=0), MAX_ROWS, "rows")

    def batches(positions: list[int]) -> Iterator[Batch]:
        for start in range(0, lengths[0], BATCH_ROWS):
            yield [_slice_cells(columns[i], slice(start, start + BATCH_ROWS)) for i in positions]

    sample = [as_list(_slice_cells(column, slice(SAMPLE_ROWS))) for column in columns]
    return Table(label, names, sample, batches)


def _slice_cells(column: Any, rows: slice) -> Cells:
    """Return some rows of a column. They stay Python's values where Arrow would change them."""
    import pyarrow as pa

    part = getattr(column, "iloc", column)[rows]
    dtype = getattr(part, "dtype", None)
    if isinstance(part, np.ndarray):
        is_plain = type(part) is np.ndarray and part.dtype.isnative and part.itemsize <= 8
        if is_plain and part.dtype.kind in "iuf":
            return arrow.column(part)
        if part.dtype.kind in "SU":  # Arrow would end each of these at its first NUL.
            part = part.tolist()
    if "polars.Series" in class_names(part):
        # Polars exports these in a form of its own, which is no Arrow.
        return part.to_list() if re.search("Int128|Object", str(dtype)) else part.to_arrow()
    if not isinstance(part, pa.Array | pa.ChunkedArray):
        if (dtype is None or str(dtype) == "object") and set(map(type, part)) != {str}:
            return list(part)  # Arrow would round mixed numbers.
        try:
            part = pa.array(part)
        except (pa.ArrowException, TypeError, ValueError, OverflowError):
            return list(part)
    return part.combine_chunks() if isinstance(part, pa.ChunkedArray) else part


def _relation_table(relation: duckdb.DuckDBPyRelation) -> Table:
    matches = [_TRAVELS_AS_TEXT.fullmatch(str(sql_type)) for sql_type in relation.types]
    if not any(matches):
        return _arrow_table(relation)
    columns = [
        f"#{number}::VARCHAR{match['lists']}" if match else f"#{number}"
        for number, match in enumerate(matches, 1)
    ]
    table = _arrow_table(relation.project(", ".join(columns)))
    integers = {i for i, match in enumerate(matches) if match and match["integer"]}

    def batches(positions: list[int]) -> Iterator[Batch]:
        for batch in table.batches(positions):
            yield [
                _parse_integers(as_list(cells)) if position in integers else cells
                for position, cells in zip(positions, batch, strict=True)
            ]

    return table._replace(names=relation.columns, batches=batches)


def _parse_integers(cells: list[Any]) -> list[object]:
    return [_parse_integers(c) if isinstance(c, list) else c and int(c) for c in cells]


def _arrow_table(source: ArrowTable) -> Table:
    import duckdb
    import pyarrow as pa

    names: list[str] = []  # This is filled when `streamed_table` takes the first batch.

    def batches() -> Generator[Batch, None, None]:
        with table_errors(duckdb.Error, pa.ArrowException, OSError):
            if isinstance(source, duckdb.DuckDBPyRelation):
                reader = source.to_arrow_reader(BATCH_ROWS)
            elif isinstance(source, pa.RecordBatchReader):
                reader = source
            elif isinstance(source, pa.Table | pa.RecordBatch):
                # Before pyarrow 25, exporting a string view as a stream can crash the process.
                parts = source.to_batches() if isinstance(source, pa.Table) else [source]
                reader = pa.RecordBatchReader.from_batches(source.schema, parts)
            else:
                reader = pa.RecordBatchReader.from_stream(source)
            with reader:
                names.extend(reader.schema.names)
                for batch in reader:
                    for start in range(0, len(batch), BATCH_ROWS):
                        yield batch.slice(start, BATCH_ROWS).columns

    stream = batches()
    return streamed_table("the table", names, stream)._replace(close=stream.close)


def _array_table(array: np.ndarray, options: Options) -> Table:
    height, width = array.shape
    may_be_rows_of_ends = (
        height == 2 and width > 2 and not (array.dtype.kind == "f" and (array % 1 > 0).any())
    )
    if _layout_is_open(options) and (may_be_rows_of_ends or width > 5):
        remedy = f"{AS_EDGES}, and {AS_MATRIX}, as scipy.sparse.coo_array(array) does"
        if height == 2:
            remedy = f"tuple(array) gives its rows as the upper and lower ends, {remedy}"
        raise InputError(
            f"an array of {height:,} × {width:,} may be no list of edges", remedy=remedy
        )
    return _column_table("the array", None, list(array.T))


def _arrays_table(arrays: tuple[object, ...], options: Options) -> Table:
    """Two to four arrays are upper, lower, weight and time, unless the options say otherwise."""
    table = _column_table("the arrays", None, arrays)
    names_no_role = (options.upper, options.lower, options.weight, options.time) == (None,) * 4
    if not names_no_role or options.unfolds or not 2 <= len(arrays) <= 4:
        return table
    if len(arrays) > 2 and getattr(arrays[2], "dtype", np.dtype(object)).kind not in "iuf":
        return table
    return table._replace(roles={ROLES[i]: i for i in range(len(arrays))})


def _dict_table(source: Mapping[object, object], options: Options) -> Table:
    """The keys name columns, or with `layout="lists"` they may name vertices."""
    names, values = list(map(str, source)), list(source.values())
    has_usual_names = _has_usual_names(names)
    if options.layout == "lists" and not options.lower:
        has_column_of_lists = any(
            isinstance(value, list) and value and isinstance(value[0], COLLECTIONS)
            for value in values
        )
        if not (has_usual_names and has_column_of_lists):
            return _column_table("the dict", None, [list(source), values])
    if _layout_is_open(options) and not has_usual_names and _look_like_neighbours(values):
        raise InputError(
            f"the keys {quote_values(names, 3)} may name vertices or columns",
            remedy="layout='lists' reads each as a vertex and its neighbours, and layout='edges' "
            "as a column",
        )
    return _column_table("the columns", names, values)


def _look_like_neighbours(values: list[Any]) -> bool:
    """Columns of edges are few and of one length, and they repeat their IDs or differ in type."""
    if not values or not all(isinstance(cells, COLLECTIONS) for cells in values):
        return False
    for cells in values:
        if isinstance(cells, set | frozenset | dict) or getattr(cells, "ndim", 1) == 0:
            return True
    if len(set(map(len, values))) > 1:
        return True
    samples = [cells[:SAMPLE_ROWS] for cells in values[:50]]
    texts = [set(map(str, cells)) for cells in samples]
    has_one_type = len({type(cell) for cells in samples for cell in cells}) == 1
    if not has_one_type or any(len(distinct) < len(samples[0]) for distinct in texts):
        return False
    return len(texts) != 2 or not texts[0].isdisjoint(texts[1])


def _has_ids_in_index(series: pd.Series) -> bool:
    """Return whether a Series is such as `groupby` leaves. If not, each of its values is a row."""
    if series.index.nlevels > 1:
        return True
    holds_lists = any(isinstance(value, list | set | np.ndarray) for value in series.iloc[:1])
    return bool(series.index.name) and holds_lists


def _series_table(series: pd.Series, options: Options) -> Table:
    frame = series.to_frame(
        "weight" if series.name is None and not options.unfolds else series.name
    )
    if series.index.nlevels == 2 and not all(series.index.names):
        frame = frame.rename_axis(SIDES)
    return _pandas_table(frame, options)


def _pandas_table(frame: pd.DataFrame, options: Options) -> Table:
    """The levels of a named index, as `groupby` leaves one, count as columns."""
    label, index = "the DataFrame", frame.index
    names = list(map(str, frame.columns))
    columns = [frame.iloc[:, i] for i in range(frame.shape[1])]
    if _layout_is_open(options) and _looks_like_pivot(frame) and not _has_usual_names(names):
        table = _column_table(label, names, columns)
        raise table.doubt("it has numbers under labels", f"{AS_MATRIX}, and {AS_EDGES}")
    levels = {str(name): name for name in index.names if name is not None and name not in frame}
    if options.layout == "matrix":
        if index.nlevels > 1 or frame.columns.nlevels > 1:
            raise InputError(
                "a matrix has one level of labels a side", remedy="drop the others with droplevel"
            )
        if options.upper is None and (levels or not np.array_equal(index, np.arange(len(index)))):
            return _column_table(label, ["index", *names], [index.to_series(), *columns])
    elif options.layout == "lists" and options.upper is None and not levels and len(names) == 1:
        levels = {"index": 0}  # The one column holds the lists, so the index holds the vertices.
    if not levels and names == list(map(str, range(len(names)))):
        return _column_table(label, None, columns)
    level_columns = [index.get_level_values(level).to_series() for level in levels.values()]
    # The levels go first if they may be the sides, unless that shifts a position that is named.
    names_a_position = any(str(column).isdecimal() for column in options.named_columns)
    if (len(levels) > 1 or options.unfolds) and not names_a_position:
        return _column_table(label, [*levels, *names], level_columns + columns)
    return _column_table(label, [*names, *levels], columns + level_columns)


def _looks_like_pivot(frame: pd.DataFrame) -> bool:
    has_labels = frame.index.nlevels == 1 and (
        frame.columns.name is not None or frame.index.inferred_type == "string"
    )
    return has_labels and frame.shape[1] > 1 and all(dtype.kind in "biuf" for dtype in frame.dtypes)


def _dask_table(frame: dd.DataFrame, options: Options) -> Table:
    """Return a table that fetches one partition at a time."""
    if options.layout == "matrix":
        raise ArgumentError(
            "a Dask DataFrame is not read as a matrix", remedy="melt it into edges first"
        )
    # A cluster must keep the partitions, or it would repeat their shared work for each of them.
    partitions = (frame.persist() if current_client() else frame).to_delayed()
    sample = sample_partitions(partitions, frame.columns, options)

    def batches(positions: list[int]) -> Iterator[Batch]:
        for number, partition in enumerate(partitions):
            with cluster_errors():
                table = _pandas_table(partition.compute(), options)
            if table.has_rows:
                table = table._replace(label=partition_label(number))
                yield from with_columns(table, names_or_numbers(sample)).batches(positions)

    return sample._replace(batches=batches)


def partition_label(number: int) -> str:
    return f"partition {number} of the DataFrame"


def sample_partitions(partitions: list[Delayed], columns: pd.Index, options: Options) -> Table:
    """Return a table of the first rows of a Dask DataFrame, as many as a plan is decided from.

    Partitions may order their columns differently, so the table has the frame's own `columns`.
    """
    import dask
    import pandas as pd

    head = dask.delayed(lambda partition: partition.head(SAMPLE_ROWS).copy())
    with cluster_errors():
        heads = [head(partitions[0]).compute()]
        if len(heads[0]) < SAMPLE_ROWS:
            heads += dask.compute(*map(head, partitions[1:]))
    sample = pd.concat([rows for rows in heads if len(rows)] or heads[:1])
    if columns.is_unique and set(columns) == set(sample.columns):
        sample = sample[columns]
    return _pandas_table(sample.iloc[:SAMPLE_ROWS], options)


def _sparse_table(matrix: sparray, options: Options) -> Table:
    if matrix.ndim != 2 or matrix.dtype.kind == "c":
        raise InputError("a sparse matrix of edges must have two dimensions and real values")
    entries = matrix.tocoo()
    if options.layout == "matrix" or not getattr(matrix, "has_canonical_format", True):
        entries = entries.copy()  # The caller's matrix must not change.
        entries.sum_duplicates()
        if options.layout == "matrix":
            entries.eliminate_zeros()
    columns = [entries.row, entries.col, entries.data]
    return _column_table("the matrix", ["row", "col", "data"], columns)._replace(
        roles=leading_roles(weighted=options.weight is not False),
        locate=lambda i: Place(column=f"entry ({entries.row[i]}, {entries.col[i]})"),
    )


def _networkx_table(graph: nx.Graph, view: Iterable[tuple[object, ...]] | None = None) -> Table:
    """Return the edges of a graph, or of a view of it. Without sides, a view's ends go by order."""
    rows = list(graph.edges(data=True) if view is None else view)
    sides = dict(graph.nodes(data="bipartite"))
    if view is not None and set(sides.values()) == {None}:
        sides = {row[0]: 0 for row in rows}
        sides |= {row[1]: None if row[1] in sides else 1 for row in rows}
    ends_with_key = graph.is_multigraph() and not getattr(view, "_data", True)
    edges: list[AttributedEdge] = []
    for first, second, *rest in rows:
        for node in (first, second):
            if sides[node] not in (0, 1):
                raise InputError(
                    f"the graph does not say which side node {quote_value(node)} is on",
                    remedy="give every node the attribute bipartite=0 (upper) or bipartite=1 "
                    "(lower)",
                )
        if sides[first] == sides[second]:
            raise InputError(
                f"the graph's edge {quote_value((first, second))} joins two nodes of one side"
            )
        upper, lower = (second, first) if sides[first] else (first, second)
        data = rest[-1] if rest and not ends_with_key else {}
        attributes = data if isinstance(data, Mapping) else {"weight": data}
        edges.append((_node_id(upper, "upper"), _node_id(lower, "lower"), attributes))
    table = attribute_table(edges, "the graph")
    return table._replace(locate=lambda i: Place(column=f"edge {quote_value(rows[i][:2])}"))


def _node_id(node: object, side: str) -> int | str:
    """Return the ID of a node. `to_networkx` names each node (side, ID)."""
    if isinstance(node, tuple) and len(node) == 2 and node[0] == side:
        node = node[1]
    return plain_id(node, side)
