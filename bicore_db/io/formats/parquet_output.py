"""Write rows that came from Parquet files, with the types and the index that they had there."""

from __future__ import annotations

import json
from collections.abc import Iterable
from typing import IO, TYPE_CHECKING

import numpy as np

from bicore_db.errors import InputError, translate_errors
from bicore_db.io.formats.parquet import ARROW_TYPES_KEY, HIDDEN_TYPES_KEY
from bicore_db.io.formats.parquet_footer import (
    Definition,
    definitions,
    read_footer,
    with_definitions,
    with_trailer,
)
from bicore_db.util import arrow

if TYPE_CHECKING:
    import pyarrow as pa

_INDEX_COLUMN = "__index_level_0__"  # This is pandas' own name for it.


def shared_definitions(footers: Iterable[bytes]) -> frozenset[Definition]:
    """Return the definitions of the columns on which all these files agree."""
    by_file = [frozenset(definitions(footer)) for footer in footers]
    return frozenset.intersection(*by_file) if by_file else frozenset()


def write_parquet(rows: pa.Table, file: IO[bytes], source: frozenset[Definition]) -> None:
    """Write the rows. Each column keeps its definition in `source`, if it has one there."""
    import pyarrow as pa
    from pyarrow import parquet

    # Arrow can store all times as INT96, or none.
    int96_count = sum(one.is_int96 for one in source)
    as_int96 = 0 < int96_count == sum(map(_count_times, rows.schema.types))
    # The Arrow types that were hidden from our reader still hold, unless columns were added.
    notes = dict(rows.schema.metadata or {})
    has_own_columns = sum(len(one.path) == 1 for one in source) == rows.num_columns
    restores_types = has_own_columns and HIDDEN_TYPES_KEY in notes

    def refusal(error: Exception) -> InputError:
        return InputError(f"Parquet cannot hold these rows: {error}", remedy="write another format")

    sink = pa.BufferOutputStream()
    options = {"use_deprecated_int96_timestamps": as_int96, "store_schema": not restores_types}
    with (
        translate_errors(pa.ArrowNotImplementedError, refusal),
        parquet.ParquetWriter(sink, rows.schema, **options) as writer,
    ):
        writer.write_table(rows)
        if restores_types:
            notes[ARROW_TYPES_KEY] = notes.pop(HIDDEN_TYPES_KEY)
            writer.add_key_value_metadata(notes)
    written = sink.getvalue()
    footer = read_footer(pa.BufferReader(written))
    file.write(memoryview(written)[: -len(with_trailer(footer))])
    file.write(with_trailer(with_definitions(footer, source)))


def _count_times(arrow_type: pa.DataType) -> int:
    import pyarrow as pa

    members = (arrow_type.field(i).type for i in range(arrow_type.num_fields))
    return pa.types.is_timestamp(arrow_type) + sum(map(_count_times, members))


def with_index_column(rows: pa.Table, first_row: int, source_rows: int) -> pa.Table:
    """Store a pandas `RangeIndex` as a column, so that it is still right when rows are removed.

    pandas notes such an index only as its bounds. `rows` start at `first_row` of the source.
    """
    notes = rows.schema.metadata or {}
    try:
        frame = json.loads(notes[b"pandas"])
        (index,) = frame["index_columns"]
        labels = range(index["start"], index["stop"], index["step"])
        described = {"name": index["name"], "field_name": _INDEX_COLUMN, "metadata": None}
        frame["columns"].append(described | {"pandas_type": "int64", "numpy_type": "int64"})
    except (KeyError, TypeError, ValueError):  # The source has no index, or another kind.
        return rows
    # pandas too ignores a range of another length, such as that of one file among several.
    if len(labels) != source_rows or _INDEX_COLUMN in rows.column_names:
        return rows
    frame["index_columns"] = [_INDEX_COLUMN]
    own = labels[first_row : first_row + len(rows)]
    rows = rows.append_column(_INDEX_COLUMN, arrow.column(np.arange(own.start, own.stop, own.step)))
    return rows.replace_schema_metadata(notes | {b"pandas": json.dumps(frame)})
