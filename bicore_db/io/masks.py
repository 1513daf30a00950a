"""Keep the rows that a mask marks, in a container of the same kind and with the same types."""

from __future__ import annotations

import array
from contextlib import suppress
from itertools import compress
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from bicore_db.io.opening.objects import class_names
from bicore_db.util import arrow

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

_Column: TypeAlias = "pa.Array | pa.ChunkedArray"
_Pandas: TypeAlias = "pd.DataFrame | pd.Series"


def filter_values(values: Any, keep: np.ndarray) -> object:
    """Filter a sequence, or any library's array or Series."""
    if isinstance(values, tuple):
        return tuple(compress(values, keep.tolist()))
    if isinstance(values, list | range):
        return list(compress(values, keep.tolist()))
    if isinstance(values, array.array):
        return array.array(values.typecode, compress(values, keep.tolist()))
    classes = class_names(values)
    if "pandas.Series" in classes:
        return filter_pandas(values, keep)
    if classes & {"pyarrow.Array", "pyarrow.ChunkedArray"}:
        return _filter_column(values, keep)
    return values.filter(keep) if "polars.Series" in classes else values[keep]


def filter_arrow(table: pa.Table | pa.RecordBatch, keep: np.ndarray) -> pa.Table | pa.RecordBatch:
    """Return the rows that a mask marks, with the same schema."""
    columns = [_filter_column(column, keep) for column in table.columns]
    return type(table).from_arrays(columns, schema=table.schema)


def _filter_column(column: _Column, keep: np.ndarray) -> _Column:
    import pyarrow as pa

    try:
        return column.filter(arrow.column(keep.view(np.uint8)).cast("bool"))
    except NotImplementedError:  # Arrow cannot filter its views, but it can slice any type.
        pieces = [column[run] for run in _runs(keep)]
        if isinstance(column, pa.Array):
            return pa.concat_arrays(pieces)
        chunks = [chunk for piece in pieces for chunk in piece.chunks]
        return pa.chunked_array(chunks and [pa.concat_arrays(chunks)], column.type)


def filter_pandas(rows: _Pandas, keep: np.ndarray) -> _Pandas:
    import pandas as pd

    # `take` is quick, but it fails on Arrow's views, and before pandas 3.1 it widens sparse types.
    with suppress(NotImplementedError):
        kept = rows.take(np.flatnonzero(keep))
        if np.all(kept.dtypes == rows.dtypes):
            return kept
    return pd.concat([rows.iloc[run] for run in _runs(keep)])


def _runs(mask: np.ndarray) -> list[slice]:
    """Return a slice for each run of marked rows, or an empty one if there are none."""
    bounds = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(map(slice, bounds[::2], bounds[1::2])) or [slice(0)]
