"""Open Python objects: frames, arrays, relations, sparse matrices and graphs.

Objects are recognized by the names of their classes, so that no package is imported to test for it.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from itertools import chain
from typing import Any

import numpy as np

from bicore_db.errors import ArgumentError, InputError, Message, translate_errors
from bicore_db.io.guessing.names import is_usual
from bicore_db.io.opening.databases import result_table
from bicore_db.io.opening.tuples import attribute_table, tuple_table
from bicore_db.io.options import Options, one_of
from bicore_db.io.tables import (
    BATCH_ROWS,
    COLLECTIONS,
    EDGE_ROLES,
    SAMPLE_ROWS,
    Batch,
    Cells,
    Table,
    as_list,
    check_size,
    numbered,
    quote_value,
    quote_values,
    streamed_table,
)
from bicore_db.util import arrow
from bicore_db.util.rows import SIDES

# DuckDB gives Arrow wrong values for these types, or none, so they travel as text.
_TRAVELS_AS_TEXT = re.compile(r"UHUGEINT|BIGNUM|\bBIT\b|\bTYPE\b|VARIANT")


def class_names(source: object) -> set[str]:
    """Return names such as `pandas.DataFrame` for the class of an object and all its bases."""
    return {f"{cls.__module__.partition('.')[0]}.{cls.__name__}" for cls in type(source).__mro__}


def is_tuple_of_arrays(source: object) -> bool:
    return isinstance(source, tuple) and any(hasattr(part, "__array__") for part in source)


def table_errors(*caught: type[Exception]) -> AbstractContextManager[None]:
    """Raise the errors of the library that computes a table as ours."""
    return translate_errors(caught, lambda error: InputError(f"the table cannot be read: {error}"))


def object_tables(source: Any, options: Options) -> Iterator[Table]:
    """Yield an object's one table, and then close its result, which would block a connection."""
    with ExitStack() as stack:
        yield object_table(source, options, stack)


def object_table(source: Any, options: Options, stack: ExitStack | None = None) -> Table:
    classes = class_names(source)
    if "pandas.Series" in classes and _has_ids_in_index(source, options):
        return _series_table(source, options)
    if "pandas.DataFrame" in classes:
        return _pandas_table(source, options)
    if "dask.DataFrame" in classes:
        return _dask_table(source, options)
    if "polars.LazyFrame" in classes:
        with table_errors(Exception):
            return object_table(source.collect(), options)
    if "polars.DataFrame" in classes:
        return _column_table("the table", source.columns, source.get_columns())
    if "networkx.Graph" in classes:
        return _networkx_table(source, source.edges(data=True))
    if classes & {"networkx.OutEdgeView", "networkx.OutEdgeDataView"}:
        # Only a private attribute leads from a view to its graph, which knows the nodes' sides.
        graph = getattr(source, "_viewer", source)._graph
        return _networkx_table(graph, source() if callable(source) else source)
    if "bicore_db.Subgraph" in classes:
        source = tuple(source.edges)
    if "sqlalchemy.Result" in classes:
        return result_table(source)
    if hasattr(source, "tocoo"):
        return _sparse_table(source, options)
    if hasattr(source, "__arrow_c_stream__") and not any(c.endswith(".Series") for c in classes):
        return _arrow_table(source, stack or ExitStack())
    if isinstance(source, np.ndarray) and (fields := source.dtype.names):
        return _column_table("the array", list(fields), [source[name] for name in fields])
    if isinstance(source, Mapping):
        return _dict_table(source, options)
    if hasattr(source, "__array__") and getattr(source, "ndim", 0) == 2:
        return _array_table(np.asarray(source), options)
    if is_tuple_of_arrays(source):
        return _arrays_table(source, options)
    if isinstance(source, Iterable) and not isinstance(source, bytes):
        return tuple_table(source, options)
    raise ArgumentError(
        f"cannot read edges from a {type(source).__name__}",
        remedy="give a path, a table, a list of tuples or a tuple of arrays",
    )


def _refuse_without_layout(options: Options, cause: str, other: str, hint: str = "") -> None:
    """Refuse an object that may have another layout, unless the options show that it has edges."""
    if options.layout is None and options.upper is None and options.lower is None:
        raise InputError(
            cause, remedy=Message("give {}{}", one_of("layout", [other, "edges"]), hint)
        )


def _column_table(label: str, names: list[str] | None, columns: Sequence[Any]) -> Table:
    """Return a table of columns that are arrays, Series or lists."""
    for column in columns:
        is_flat = getattr(column, "ndim", 1) == 1 and hasattr(column, "__len__")
        if not is_flat or isinstance(column, str | Mapping | set):
            raise InputError(f"{label} must each be an array or list of one dimension")
    lengths = list(map(len, columns))
    if len(set(lengths)) > 1:
        raise InputError(f"{label} differ in length: {quote_values(lengths)}")
    check_size(max(lengths, default=0), "rows")

    def batches(positions: list[int]) -> Iterator[Batch]:
        spans = (slice(start, start + BATCH_ROWS) for start in range(0, lengths[0], BATCH_ROWS))
        return numbered([_slice_cells(columns[i], span) for i in positions] for span in spans)

    sample = [as_list(_slice_cells(column, slice(SAMPLE_ROWS))) for column in columns]
    return Table(label, names or [""] * len(columns), sample, batches)


def _slice_cells(column: Any, rows: slice) -> Cells:
    """Return some rows of a column. They stay Python's values where Arrow would change them."""
    import pyarrow as pa

    part = getattr(column, "iloc", column)[rows]
    dtype = str(getattr(part, "dtype", "object"))
    if isinstance(part, np.ndarray):
        is_plain = type(part) is np.ndarray and part.dtype.isnative and part.itemsize <= 8
        if is_plain and part.dtype.kind in "iuf":
            return arrow.column(part)
        if part.dtype.kind in "SU":  # Arrow would end each of these at its first NUL.
            part = part.tolist()
    if "polars.Series" in class_names(part):
        # Polars exports these in a form of its own, which is no Arrow.
        return part.to_list() if re.search("Int128|Object", dtype) else part.to_arrow()
    if not isinstance(part, pa.Array | pa.ChunkedArray):
        if dtype == "object" and set(map(type, part)) != {str}:
            return list(part)  # Arrow would round mixed numbers.
        try:
            converted = pa.array(part)
        except (pa.ArrowException, TypeError, ValueError, OverflowError):
            return list(part)
        part = list(part) if "pandas.period" in str(converted.type) else converted
    return part.combine_chunks() if isinstance(part, pa.ChunkedArray) else part


def _arrow_table(source: Any, stack: ExitStack) -> Table:
    import duckdb
    import pyarrow as pa

    errors = (duckdb.Error, pa.ArrowException, OSError)
    with table_errors(*errors):
        if isinstance(source, pa.Table | pa.RecordBatch):
            return _column_table("the table", source.schema.names, source.columns)
        if isinstance(source, duckdb.DuckDBPyRelation):
            names, reader = source.columns, _exact(source).to_arrow_reader(BATCH_ROWS)
            huge = [i for i, kind in enumerate(source.types) if str(kind) in ("UHUGEINT", "BIGNUM")]
        else:
            is_reader = isinstance(source, pa.RecordBatchReader)
            reader = source if is_reader else pa.RecordBatchReader.from_stream(source)
            names, huge = reader.schema.names, []
    stack.callback(reader.close)

    def parts() -> Iterator[list[Cells]]:
        with table_errors(*errors):
            for batch in reader:
                check_size(len(batch), "rows")
                for start in range(0, len(batch), BATCH_ROWS):
                    columns = batch.slice(start, BATCH_ROWS).columns
                    for i in huge:
                        columns[i] = [text and int(text) for text in columns[i].to_pylist()]
                    yield columns

    return streamed_table("the table", names, numbered(parts()))


def _exact(relation: Any) -> Any:
    as_text = [_TRAVELS_AS_TEXT.search(str(sql_type)) for sql_type in relation.types]
    columns = (f"#{i}::VARCHAR" if match else f"#{i}" for i, match in enumerate(as_text, 1))
    return relation.project(", ".join(columns)) if any(as_text) else relation


def _array_table(array: np.ndarray, options: Options) -> Table:
    height, width = array.shape
    if width > 5 or (height == 2 and width > 2):
        hint = ", or tuple(array) if its rows are the upper and the lower ends" * (height == 2)
        cause = f"an array of {height:,} × {width:,} may be no list of edges"
        _refuse_without_layout(options, cause, "matrix", hint)
    return _column_table("the array", None, list(array.T))


def _arrays_table(arrays: tuple[Any, ...], options: Options) -> Table:
    """Two to four arrays are upper, lower, weight and time, unless the options say otherwise."""
    table = _column_table("the arrays", None, arrays)
    names_no_role = (options.upper, options.lower, options.weight, options.time) == (None,) * 4
    if not names_no_role or options.unfolds or not 2 <= len(arrays) <= 4:
        return table
    if len(arrays) > 2 and getattr(arrays[2], "dtype", np.dtype(object)).kind not in "iuf":
        return table
    return table._replace(
        roles=dict(zip((*SIDES, "weight", "time"), range(len(arrays)), strict=False))
    )


def _dict_table(source: Mapping[Any, Any], options: Options) -> Table:
    """The keys name columns if one has a usual name. Otherwise they may name vertices."""
    names, values = list(map(str, source)), list(source.values())
    has_usual_names = any(len(name) > 1 and is_usual(name) for name in names[:50])
    has_usual_names |= len(names) < 6 and sum(map(is_usual, names)) > 1
    if options.layout == "lists" and not options.lower:
        firsts = (value[0] for value in values if isinstance(value, list) and value)
        if not (has_usual_names and any(isinstance(first, COLLECTIONS) for first in firsts)):
            return _column_table("the dict", None, [list(source), values])
    if names and not has_usual_names:
        cause = f"the keys {quote_values(names, 3)} may name vertices or columns"
        _refuse_without_layout(options, cause, "lists")
    return _column_table("the columns", names, values)


def _has_ids_in_index(series: Any, options: Options) -> bool:
    """Return whether a Series is such as `groupby` leaves. If not, each of its values is a row."""
    is_named = series.index.name and options.layout != "baskets"
    return bool(series.index.nlevels > 1 or is_named or options.layout == "lists")


def _series_table(series: Any, options: Options) -> Table:
    frame = series.to_frame("" if series.name is None else series.name)
    if series.index.nlevels == 2 and not all(series.index.names):
        frame = frame.rename_axis(SIDES)
    return _pandas_table(frame, options)


def _pandas_table(frame: Any, options: Options) -> Table:
    """The levels of a named index, as `groupby` leaves one, count as columns."""
    label, index = "the DataFrame", frame.index
    names = list(map(str, frame.columns))
    columns = [frame.iloc[:, i] for i in range(frame.shape[1])]
    has_labels = index.nlevels == 1 and (frame.columns.name or index.inferred_type == "string")
    are_numbers = len(names) > 1 and all(dtype.kind in "biuf" for dtype in frame.dtypes)
    if has_labels and are_numbers and not any(len(name) > 1 and is_usual(name) for name in names):
        _refuse_without_layout(options, "the DataFrame has numbers under labels", "matrix")
    levels = {str(name): name for name in index.names if name is not None and name not in frame}
    if options.layout == "matrix":
        if index.nlevels > 1 or frame.columns.nlevels > 1:
            remedy = "drop the others with droplevel"
            raise InputError("a matrix has one level of labels a side", remedy=remedy)
        if options.upper is None and (levels or not np.array_equal(index, np.arange(len(index)))):
            return _column_table(label, ["index", *names], [index.to_series(), *columns])
    elif options.layout == "lists" and options.upper is None and not levels and len(names) == 1:
        levels = {"upper": 0}  # The one column holds the lists, so the index holds the vertices.
    if not levels and names == list(map(str, range(len(names)))):
        return _column_table(label, None, columns)
    level_columns = [index.get_level_values(level).to_series() for level in levels.values()]
    # The levels go first if they may be the sides, unless that shifts a position that is named.
    names_a_position = any(str(column).isdecimal() for column in options.named_columns)
    if (len(levels) > 1 or options.unfolds) and not names_a_position:
        return _column_table(label, [*levels, *names], level_columns + columns)
    return _column_table(label, [*names, *levels], columns + level_columns)


def _dask_table(frame: Any, options: Options) -> Table:
    """Return a table that fetches one partition at a time. Those may order their columns freely."""
    from bicore_db.util.cluster import cluster_errors, current_client

    if options.layout == "matrix":
        raise ArgumentError("a Dask DataFrame is no matrix", remedy="melt it into edges first")

    def tables() -> Iterator[Table]:
        # A cluster must keep the partitions, or it would repeat their shared work for each.
        for partition in (frame.persist() if current_client() else frame).to_delayed():
            with cluster_errors():
                rows = partition.compute()
            if len(rows) and not rows.columns.equals(frame.columns):
                rows = rows.reindex(columns=frame.columns)
            if len(rows):
                yield _pandas_table(rows, options)

    rest = tables()
    first = next(rest, None) or _column_table("the DataFrame", None, [])

    def batches(positions: list[int]) -> Iterator[Batch]:
        parts = (batch for table in chain([first], rest) for batch in table.batches(positions))
        return numbered(batch.columns for batch in parts)

    return first._replace(batches=batches)


def _sparse_table(matrix: Any, options: Options) -> Table:
    if matrix.ndim != 2 or matrix.dtype.kind == "c":
        raise InputError("a sparse matrix of edges must have two dimensions and real values")
    entries = matrix.tocoo()
    if options.layout == "matrix" or not getattr(matrix, "has_canonical_format", True):
        entries = entries.copy()  # The caller's matrix must not change.
        entries.sum_duplicates()
        if options.layout == "matrix":
            entries.eliminate_zeros()
    columns = [entries.row, entries.col, entries.data]
    return _column_table("the matrix", ["row", "col", "data"], columns)._replace(roles=EDGE_ROLES)


def _networkx_table(graph: Any, view: Iterable[tuple[Any, ...]]) -> Table:
    """Return the edges in a view of a graph."""
    sides = dict(graph.nodes(data="bipartite"))
    edges = []
    for first, second, *rest in view:
        if {sides[first], sides[second]} != {0, 1}:
            raise InputError(
                f"the edge {quote_value((first, second))} joins no upper node to a lower one",
                remedy="give every node the attribute bipartite=0 (upper) or bipartite=1 (lower)",
            )
        upper, lower = (second, first) if sides[first] else (first, second)
        data = rest[-1] if rest else {}
        attributes = data if isinstance(data, Mapping) else {"weight": data}
        edges.append((_node_id(upper, "upper"), _node_id(lower, "lower"), attributes))
    return attribute_table(edges)._replace(label="the graph")


def _node_id(node: object, side: str) -> object:
    """Return the ID of a node. `to_networkx` names each node (side, ID)."""
    return node[1] if isinstance(node, tuple) and len(node) == 2 and node[0] == side else node
