"""Convert between NumPy and Arrow through buffers.

pyarrow's own conversions import pandas, which takes a second. pyarrow is imported on first use.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Self, TypeAlias

import numpy as np

from bicore_db.util.rows import is_text

if TYPE_CHECKING:
    import pyarrow as pa

ROW_GROUP = 122_880  # rows in one of DuckDB's row groups; each of its threads writes one at a time

# An array, or the pair (bounds, items) for a column whose list `i` is items[bounds[i]:bounds[i+1]].
ColumnValues: TypeAlias = "np.ndarray | pa.Array | tuple[np.ndarray, np.ndarray]"


def column(values: ColumnValues) -> pa.Array:
    """Return the values as an Arrow array. Contiguous numbers are not copied."""
    import pyarrow as pa

    if isinstance(values, pa.Array):
        return values
    if isinstance(values, tuple):
        bounds, items = values
        child = column(items)
        buffers = [None, pa.py_buffer(bounds)]
        list_type = pa.large_list(child.type)
        return pa.Array.from_buffers(list_type, len(bounds) - 1, buffers, children=[child])
    if is_text(values):
        return text_column(values)
    data = pa.py_buffer(np.ascontiguousarray(values).view(np.uint8))
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [None, data])


def take(values: np.ndarray, positions: np.ndarray) -> pa.Array:
    """Return `values[positions]`. A text is encoded once, however often it is taken."""
    if is_text(values) and len(positions) > len(values):
        return column(values).take(column(positions))
    return column(values[positions])


def text_column(texts: Iterable[str]) -> pa.Array:
    """Return the texts as an Arrow array, with null for an empty text."""
    import pyarrow as pa

    encoded = list(map(str.encode, texts))
    ends = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
    valid = np.packbits(np.diff(ends) > 0, bitorder="little")
    buffers = list(map(pa.py_buffer, (valid, ends, b"".join(encoded))))
    return pa.Array.from_buffers(pa.large_string(), len(encoded), buffers)


def text_column_from_buffers(ends: np.ndarray, utf8: np.ndarray) -> pa.Array:
    """Return the Arrow array whose text `i` is `utf8[ends[i]:ends[i + 1]]`, without a copy."""
    import pyarrow as pa

    buffers = [None, pa.py_buffer(ends), pa.py_buffer(utf8)]
    return pa.Array.from_buffers(pa.large_string(), len(ends) - 1, buffers)


def buffer_reader(data: bytes) -> pa.BufferReader:
    """Return a reader of a copy of `data`, for Arrow's parsers.

    Their threads may release the buffer late. Releasing Python's own bytes takes the GIL, which
    aborts the process if the interpreter is exiting by then.
    """
    import pyarrow as pa

    copy = pa.allocate_buffer(len(data))
    pa.FixedSizeBufferWriter(copy).write(data)
    return pa.BufferReader(copy)


def table(**columns: ColumnValues) -> pa.Table:
    """Return the columns as a table in batches of `ROW_GROUP` rows."""
    import pyarrow as pa

    unbatched = pa.Table.from_arrays(list(map(column, columns.values())), names=list(columns))
    return pa.Table.from_batches(unbatched.to_batches(ROW_GROUP), unbatched.schema)


class TableStream:
    """Wraps a table so that DuckDB reads it without `pyarrow.dataset`, which imports pandas."""

    def __init__(self, **columns: ColumnValues) -> None:
        self.table = table(**columns)

    @classmethod
    def from_table(cls, table: pa.Table) -> Self:
        stream = cls()
        stream.table = table
        return stream

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self.table.__arrow_c_stream__(requested_schema)


def as_numpy(values: pa.Array, null: object = None) -> np.ndarray:
    """Return a column of text or numbers as a NumPy array. A missing number becomes `null`."""
    if "string" in str(values.type):
        return np.array(values.to_pylist(), object)
    if not values.null_count:
        return np.from_dlpack(values)
    known = np.from_dlpack(values.drop_null())
    filled = np.full(len(values), null, known.dtype)
    filled[np.from_dlpack(values.is_valid().cast("int8")).view(bool)] = known
    return filled
