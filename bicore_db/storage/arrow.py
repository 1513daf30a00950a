"""NumPy ⇄ Arrow through buffers. pyarrow's own conversions import pandas, which takes a second."""

from typing import Any

import numpy as np

from bicore_db.rows import is_text

_ROW_GROUP = 122_880  # DuckDB's; it writes one batch a thread


def column(values: Any) -> Any:
    """An array as a column. A pair of bounds and values becomes a column of lists."""
    import pyarrow as pa

    if isinstance(values, tuple):
        bounds, items = values[0], column(values[1])
        buffers = [None, pa.py_buffer(bounds)]
        kind = pa.large_list(items.type)
        return pa.Array.from_buffers(kind, len(bounds) - 1, buffers, children=[items])
    if is_text(values):
        return pa.array(values, pa.string())
    data = pa.py_buffer(np.ascontiguousarray(values).view(np.uint8))
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [None, data])


def table(**columns: Any) -> Any:
    import pyarrow as pa

    whole = pa.Table.from_arrays(list(map(column, columns.values())), names=list(columns))
    return pa.Table.from_batches(whole.to_batches(_ROW_GROUP), whole.schema)


class Stream:
    """A table as DuckDB reads it without importing `pyarrow.dataset`, and so pandas."""

    def __init__(self, **columns: Any) -> None:
        self.table = table(**columns)

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any:
        return self.table.__arrow_c_stream__(requested_schema)


def array(values: Any) -> np.ndarray:
    """A column of integers or text that has no nulls."""
    if "string" in str(values.type):
        return np.array(values.to_pylist(), object)
    kind = np.dtype(str(values.type))
    if not len(values):
        return np.zeros(0, kind)
    return np.frombuffer(values.buffers()[1], kind, len(values), values.offset * kind.itemsize)
