"""Sources in memory: frames, arrays, relations, matrices and graphs."""

from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from bicore_db.base import arrow
from bicore_db.base.rows import SIDES
from bicore_db.errors import ArgumentError, InputError, reworded
from bicore_db.sources.cells import Cells, as_list, shown
from bicore_db.sources.collect import MAX_ROWS, check_size
from bicore_db.sources.ids import plain_id
from bicore_db.sources.roles import ROLES
from bicore_db.sources.table import BATCH_ROWS, SAMPLE_ROWS, Batch, Options, Table, streamed
from bicore_db.sources.tuples import tuple_table
from bicore_db.sources.urls import result_table


def class_names(source: Any) -> set[str]:
    """Going by the names of classes spares importing their packages."""
    return {f"{k.__module__.partition('.')[0]}.{k.__name__}" for k in type(source).__mro__}


def object_table(source: Any, options: Options, changes: bool) -> Table:
    kinds = class_names(source)
    if "pandas.DataFrame" in kinds:
        return _pandas_table(source)
    if "polars.LazyFrame" in kinds:
        source = collected(source)
    if "networkx.Graph" in kinds:
        return _networkx_table(source, options)
    if "sqlalchemy.Result" in kinds:
        return result_table(source)
    if hasattr(source, "tocoo"):
        return _scipy_table(source, options)
    if hasattr(source, "__arrow_c_stream__") and not any(k.endswith(".Series") for k in kinds):
        return _arrow_table(source)
    if isinstance(source, np.ndarray) and source.dtype.names:
        source = {name: source[name] for name in source.dtype.names}
    if isinstance(source, Mapping):
        return _column_table("the columns", list(map(str, source)), list(source.values()))
    if isinstance(source, np.ndarray) and source.ndim == 2:
        if source.shape[1] > 5:
            raise InputError(
                f"an array of {source.shape[1]} columns is no list of edges; "
                "pass a matrix as scipy.sparse.coo_array(matrix)"
            )
        return _column_table("the array", None, list(np.asarray(source).T))
    if isinstance(source, tuple) and any(hasattr(part, "__array__") for part in source):
        table = _column_table("the arrays", None, source)
        numeric = all(getattr(part, "dtype", np.dtype("O")).kind in "iuf" for part in source[2:3])
        if options == Options() and len(source) in (2, 3, 4) and numeric:
            return table._replace(roles={ROLES[i]: i for i in range(len(source))})
        return table
    if (
        isinstance(source, Iterable)
        and not isinstance(source, bytes)
        and not hasattr(source, "read")
    ):
        return tuple_table(source, options, changes)
    raise ArgumentError(
        f"cannot read edges from a {type(source).__name__}; give a path, a table, "
        "a list of tuples or a tuple of arrays"
    )


def collected(lazy_frame: Any) -> Any:
    import polars

    with unreadable(polars.exceptions.PolarsError):
        return lazy_frame.collect()


def unreadable(*caught: type[Exception]) -> AbstractContextManager[None]:
    return reworded(caught, lambda error: InputError(f"the table cannot be read: {error}"))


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


def _pandas_table(frame: Any) -> Table:
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    columns = [frame.iloc[:, i] for i in range(frame.shape[1])]
    names = list(map(str, frame.columns))
    if names == list(map(str, range(len(names)))) and not levels:
        return _column_table("the DataFrame", None, columns)
    # A named index, as `groupby` leaves, holds IDs. It goes last so that positions stay right.
    columns += [frame.index.get_level_values(name).to_series() for name in levels]
    return _column_table("the DataFrame", names + list(map(str, levels)), columns)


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
    table = _column_table(
        "the matrix", ["row", "col", "data"], [entries.row, entries.col, entries.data]
    )
    roles = {"upper": 0, "lower": 1} | ({} if options.weight is False else {"weight": 2})
    return table._replace(
        roles=roles, place=lambda i: f"entry ({entries.row[i]}, {entries.col[i]})"
    )


def _networkx_table(graph: Any, options: Options) -> Table:
    sides = dict(graph.nodes(data="bipartite"))
    edges = []
    for a, b, data in graph.edges(data=True):
        for node in (a, b):
            if sides[node] not in (0, 1):
                raise InputError(
                    f"the graph does not say which side node {shown(node)} is on; give every "
                    "node the attribute bipartite=0 (upper) or bipartite=1 (lower)"
                )
        if sides[a] == sides[b]:
            raise InputError(f"the graph's edge {shown((a, b))} joins two nodes of one side")
        edges.append((b, a, data) if sides[a] else (a, b, data))

    columns = {side: [_bare(edge[i], side) for edge in edges] for i, side in enumerate(SIDES)}
    for role in ("weight", "time"):
        asked = getattr(options, role)
        if asked is not False and any((asked or role) in data for *_, data in edges):
            # NetworkX itself weighs an edge 1 if it has no `weight`.
            default = 1.0 if (asked or role) == "weight" else None
            columns[role] = [data.get(asked or role, default) for *_, data in edges]
        elif asked and edges:
            raise InputError(f"no edge of the graph has the attribute {shown(asked)}")
    table = _column_table("the graph", list(columns), list(columns.values()))
    roles = {role: i for i, role in enumerate(columns)}
    return table._replace(roles=roles, place=lambda i: f"edge {shown(edges[i][:2])}")


def _bare(node: Any, side: str) -> int | str:
    """The ID of a node, which `to_networkx` names (side, ID)."""
    paired = isinstance(node, tuple) and len(node) == 2 and node[0] == side
    return plain_id(node[1] if paired else node, side)
