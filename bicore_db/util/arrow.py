"""NumPy ⇄ Arrow through buffers. pyarrow's own conversions import pandas, which takes a second."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from bicore_db.util.rows import is_text

ROW_GROUP = 122_880  # DuckDB's; it writes one batch a thread


def column(values: Any) -> Any:
    """An array as a column. A pair of bounds and values becomes a column of lists."""
    import pyarrow as pa

    if isinstance(values, tuple):
        bounds, items = values[0], column(values[1])
        buffers = [None, pa.py_buffer(bounds)]
        kind = pa.large_list(items.type)
        return pa.Array.from_buffers(kind, len(bounds) - 1, buffers, children=[items])
    if is_text(values):
        return text_column(values)
    data = pa.py_buffer(np.ascontiguousarray(values).view(np.uint8))
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [None, data])


def text_column(texts: Iterable[str]) -> Any:
    """Empty text is null."""
    import pyarrow as pa

    encoded = list(map(str.encode, texts))
    ends = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
    valid = np.packbits(np.diff(ends) > 0, bitorder="little")
    buffers = list(map(pa.py_buffer, (valid, ends, b"".join(encoded))))
    return pa.Array.from_buffers(pa.large_string(), len(encoded), buffers)


def texts(ends: np.ndarray, letters: np.ndarray) -> Any:
    """Over these arrays, with no copy."""
    import pyarrow as pa

    buffers = [None, pa.py_buffer(ends), pa.py_buffer(letters)]
    return pa.Array.from_buffers(pa.large_string(), len(ends) - 1, buffers)


def reader(data: bytes) -> Any:
    """A copy for Arrow's parsers to read.

    Their threads may let go of it late. Letting go of Python's own bytes takes the GIL, and aborts
    the process if the interpreter is exiting by then.
    """
    import pyarrow as pa

    copy = pa.allocate_buffer(len(data))
    pa.FixedSizeBufferWriter(copy).write(data)
    return pa.BufferReader(copy)


def table(**columns: Any) -> Any:
    import pyarrow as pa

    whole = pa.Table.from_arrays(list(map(column, columns.values())), names=list(columns))
    return pa.Table.from_batches(whole.to_batches(ROW_GROUP), whole.schema)


class TableStream:
    """A table as DuckDB reads it without importing `pyarrow.dataset`, and so pandas."""

    def __init__(self, **columns: Any) -> None:
        self.table = table(**columns)

    @classmethod
    def of(cls, whole: Any) -> "TableStream":
        stream = cls()
        stream.table = whole
        return stream

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any:
        return self.table.__arrow_c_stream__(requested_schema)


def as_numpy(values: Any, null: Any = None) -> np.ndarray:
    """A column of text, or of numbers with this value for each null."""
    if "string" in str(values.type):
        return np.array(values.to_pylist(), object)
    if not values.null_count:
        return np.from_dlpack(values)
    known = np.from_dlpack(values.drop_null())
    filled = np.full(len(values), null, known.dtype)
    filled[np.from_dlpack(values.is_valid().cast("int8")).view(bool)] = known
    return filled
