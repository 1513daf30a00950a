"""Sources in memory: frames, arrays, relations, matrices and graphs."""

from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from bicore_db.errors import ArgumentError, InputError, translate_errors
from bicore_db.io.cells import COLLECTIONS, Cells, as_list, listed
from bicore_db.io.collect import MAX_ROWS, check_size
from bicore_db.io.doubts import doubt
from bicore_db.io.lookalikes import AS_EDGES, AS_MATRIX
from bicore_db.io.networks import graph_table
from bicore_db.io.partitions import dask_table
from bicore_db.io.roles import KNOWN_NAMES, ROLES, name_key
from bicore_db.io.table import BATCH_ROWS, SAMPLE_ROWS, Batch, Options, Table, streamed
from bicore_db.io.tuples import tuple_table
from bicore_db.io.urls import result_table
from bicore_db.util import arrow
from bicore_db.util.rows import SIDES


def class_names(source: Any) -> set[str]:
    """Going by the names of classes spares importing their packages."""
    return {f"{k.__module__.partition('.')[0]}.{k.__name__}" for k in type(source).__mro__}


def object_table(source: Any, options: Options, changes: bool) -> Table:
    kinds = class_names(source)
    if "pandas.Series" in kinds and (_is_grouped(source) or options.layout == "lists"):
        frame = source.to_frame(
            "weight" if source.name is None and not options.unfolds else source.name
        )
        unnamed = source.index.nlevels == 2 and not all(source.index.names)
        return _pandas_table(frame.rename_axis(SIDES) if unnamed else frame, options)
    if "pandas.DataFrame" in kinds:
        return _pandas_table(source, options)
    if "dask.DataFrame" in kinds:
        return dask_table(source, options, _pandas_table)
    if "polars.LazyFrame" in kinds:
        source = collected(source)
    if "networkx.Graph" in kinds:
        return graph_table(source)
    if kinds & {"networkx.OutEdgeView", "networkx.OutEdgeDataView"}:  # only it knows its graph
        view = source() if callable(source) else source
        return graph_table(getattr(source, "_viewer", source)._graph, view)
    if "bicore_db.Subgraph" in kinds:
        source = tuple(source.edges)
    if "sqlalchemy.Result" in kinds:
        return result_table(source)
    if hasattr(source, "tocoo"):
        return _scipy_table(source, options)
    if hasattr(source, "__arrow_c_stream__") and not any(k.endswith(".Series") for k in kinds):
        return _arrow_table(source)
    if isinstance(source, np.ndarray) and source.dtype.names:
        return _column_table(
            "the array", [*source.dtype.names], [source[n] for n in source.dtype.names]
        )
    if isinstance(source, Mapping):
        return _dict_table(source, options)
    if hasattr(source, "__array__") and getattr(source, "ndim", 0) == 2:
        return _array_table(np.asarray(source), options)
    if isinstance(source, tuple) and any(hasattr(part, "__array__") for part in source):
        table = _column_table("the arrays", None, source)
        numeric = all(getattr(part, "dtype", np.dtype("O")).kind in "iuf" for part in source[2:3])
        plain = (options.upper, options.lower, options.weight, options.time) == (None,) * 4
        if plain and not options.unfolds and len(source) in (2, 3, 4) and numeric:
            return table._replace(roles={ROLES[i]: i for i in range(len(source))})
        return table
    if isinstance(source, Iterable) and not isinstance(source, bytes):
        return tuple_table(source, options, changes)
    raise ArgumentError(
        f"cannot read edges from a {type(source).__name__}; give a path, a table, "
        "a list of tuples or a tuple of arrays"
    )


def _is_grouped(series: Any) -> bool:
    """Whether its index holds IDs. Else each of its values is a row."""
    listing = series.index.name and any(
        isinstance(value, list | set | np.ndarray) for value in series.iloc[:1]
    )
    return series.index.nlevels > 1 or bool(listing)


def collected(lazy_frame: Any) -> Any:
    import polars

    with unreadable(polars.exceptions.PolarsError):
        return lazy_frame.collect()


def unreadable(*caught: type[Exception]) -> AbstractContextManager[None]:
    return translate_errors(caught, lambda error: InputError(f"the table cannot be read: {error}"))


def _arrow_table(source: Any) -> Table:
    import duckdb
    import pyarrow as pa

    def batches() -> Generator[Batch, None, None]:
        with unreadable(duckdb.Error, pa.ArrowException, OSError):
            if isinstance(source, duckdb.DuckDBPyRelation):
                reader = source.to_arrow_reader(BATCH_ROWS)
            elif not isinstance(reader := source, pa.RecordBatchReader):
                reader = pa.RecordBatchReader.from_stream(source)
            with reader:
                names.extend(reader.schema.names)
                for batch in reader:
                    for start in range(0, len(batch), BATCH_ROWS):
                        yield batch.slice(start, BATCH_ROWS).columns

    names: list[str] = []  # filled as `streamed` takes the first batch
    stream = batches()
    return streamed("the table", names, stream)._replace(close=stream.close)


def _in_doubt(options: Options) -> bool:
    return options.layout is None and options.upper is None and options.lower is None


def _has_usual(names: list[str]) -> bool:
    keys = set(map(name_key, names[:50]))
    return any(key[1:] for key in keys & KNOWN_NAMES) or (
        len(keys) < 6 and len(keys & {*"uvi"}) > 1
    )


def _array_table(array: np.ndarray, options: Options) -> Table:
    rows, width = array.shape
    ends = rows == 2 < width and not (array.dtype.kind == "f" and (array % 1 > 0).any())
    if _in_doubt(options) and (ends or width > 5):
        as_ends = "tuple(array) gives its rows as the upper and lower ends, " * (rows == 2)
        raise InputError(
            f"an array of {rows:,} × {width:,} may be no list of edges; {as_ends}{AS_EDGES}, and "
            f"{AS_MATRIX}, as scipy.sparse.coo_array(array) does"
        )
    return _column_table("the array", None, list(array.T))


def _dict_table(source: Mapping[Any, Any], options: Options) -> Table:
    """Its keys name columns, or with layout="lists" vertices."""
    names, columns = list(map(str, source)), list(source.values())
    usual = _has_usual(names)
    if options.layout == "lists" and not options.lower and not (usual and _nested(columns)):
        return _column_table("the dict", None, [list(source), columns])
    if _in_doubt(options) and not usual and _like_lists(columns):
        raise InputError(
            f"the keys {listed(names, 3)} may name vertices or columns; layout='lists' reads each "
            "as a vertex and its neighbours, and layout='edges' as a column"
        )
    return _column_table("the columns", names, columns)


def _nested(columns: list[Any]) -> bool:
    lists = (cells for cells in columns if isinstance(cells, list))
    return any(isinstance(cell, COLLECTIONS) for cells in lists for cell in cells[:1])


def _like_lists(columns: list[Any]) -> bool:
    """Columns of edges are few and of one length, and repeat their IDs or differ in kind."""
    if not columns or not all(isinstance(cells, COLLECTIONS) for cells in columns):
        return False
    if any(
        isinstance(cells, set | frozenset | dict) or not getattr(cells, "ndim", 1)
        for cells in columns
    ):
        return True
    tops = [list(map(str, cells[:SAMPLE_ROWS])) for cells in columns[:50]]
    if len(set(map(len, columns))) > 1:
        return True
    kinds = {type(cell) for cells in columns[:50] for cell in cells[:SAMPLE_ROWS]}
    if len(kinds) != 1 or any(len(set(top)) < len(top) for top in tops):
        return False
    return len(tops) != 2 or not set(tops[0]).isdisjoint(tops[1])


def _pandas_table(frame: Any, options: Options) -> Table:
    """A named index, as `groupby` leaves, holds IDs."""
    index, label = frame.index, "the DataFrame"
    columns = [frame.iloc[:, i] for i in range(frame.shape[1])]
    names = list(map(str, frame.columns))
    levels = {str(name): name for name in index.names if name is not None and name not in frame}
    labelled = index.nlevels == 1 and (
        frame.columns.name is not None or index.inferred_type == "string"
    )
    if labelled and _in_doubt(options) and not _has_usual(names):
        kinds = [column.dtype.kind for column in columns]
        if len(kinds) > 1 and {*kinds} <= {*"biuf"}:
            what, remedy = "it has numbers under labels", f"{AS_MATRIX}, and {AS_EDGES}"
            raise doubt(_column_table(label, names, columns), what, remedy)
    if options.layout == "matrix" and (index.nlevels > 1 or frame.columns.nlevels > 1):
        raise InputError("a matrix has one level of labels a side; drop the others with droplevel")
    counted = options.unfolds and np.array_equal(index, np.arange(len(index)))
    if options.unfolds and not levels and options.upper is None:
        is_key = not counted if options.layout == "matrix" else len(names) == 1
        levels = {"index": 0} if is_key else {}
    if options.layout == "matrix" and levels and options.upper is None:
        return _column_table(label, ["index", *names], [index.to_series(), *columns])
    if names == list(map(str, range(len(names)))) and not levels:
        return _column_table(label, None, columns)
    ids = [index.get_level_values(level).to_series() for level in levels.values()]
    asked = (options.upper, options.lower, options.weight, options.time)
    if (len(ids) > 1 or options.unfolds) and not any(str(one).isdecimal() for one in asked):
        return _column_table(label, [*levels, *names], ids + columns)
    return _column_table(label, [*names, *levels], columns + ids)  # so that positions stay right


def _column_table(label: str, names: list[str] | None, columns: Sequence[Any]) -> Table:
    if any(getattr(c, "ndim", 1) != 1 or isinstance(c, str | Mapping) for c in columns) or not all(
        hasattr(column, "__len__") for column in columns
    ):
        raise InputError(f"{label} must each be an array or list of one dimension")
    lengths = [len(column) for column in columns]
    if len(set(lengths)) > 1:
        raise InputError(f"{label} differ in length: {', '.join(map(str, lengths))}")
    check_size(max(lengths, default=0), MAX_ROWS, "rows")

    def batches(positions: list[int]) -> Iterator[Batch]:
        for start in range(0, lengths[0], BATCH_ROWS):
            yield [_cells(columns[i], slice(start, start + BATCH_ROWS)) for i in positions]

    return Table(label, names, [as_list(_cells(c, slice(SAMPLE_ROWS))) for c in columns], batches)


def _cells(column: Any, rows: slice) -> Cells:
    """Some rows of an array, Series or list. Mixed values stay as they are, for Arrow rounds."""
    import pyarrow as pa

    part = getattr(column, "iloc", column)[rows]
    if type(part) is np.ndarray and part.dtype.kind in "iuf" and part.dtype.isnative:
        return arrow.column(part)
    if str(getattr(part, "dtype", "object")) == "object" and set(map(type, part)) != {str}:
        return list(part)
    try:
        cells = pa.array(part)
    except (pa.ArrowException, TypeError, ValueError):
        return list(part)
    return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells


def _scipy_table(matrix: Any, options: Options) -> Table:
    if matrix.ndim != 2 or matrix.dtype.kind == "c":
        raise InputError("a sparse matrix of edges must have two dimensions and real values")
    entries = matrix.tocoo()
    if options.layout == "matrix" or not getattr(matrix, "has_canonical_format", True):
        entries = entries.copy()
        entries.sum_duplicates()
        if options.layout == "matrix":
            entries.eliminate_zeros()
    table = _column_table(
        "the matrix", ["row", "col", "data"], [entries.row, entries.col, entries.data]
    )
    roles = {"upper": 0, "lower": 1} | ({} if options.weight is False else {"weight": 2})
    return table._replace(
        roles=roles, place=lambda i: f"entry ({entries.row[i]}, {entries.col[i]})"
    )
