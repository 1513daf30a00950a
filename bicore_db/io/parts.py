"""Match the columns of a table's parts by name. A part is a file, or a partition of a frame."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from bicore_db.errors import InputError
from bicore_db.io.table import RAW_LINES, Batch, Table, quote_value

if TYPE_CHECKING:
    import pyarrow as pa


def in_one_order(tables: Iterable[Table]) -> Iterator[Table]:
    """Order each table's columns as the first has them, so that a guess or a position holds."""
    first: list[str] = []
    for table in tables:
        own_names = (table.names or [])[: len(table.sample) - table.folder_columns]
        names = [name.strip().casefold() for name in own_names]
        if len(set(names)) < len(names):
            names = own_names
        if table.roles or not table.has_rows or len(set(names)) < len(names):
            yield table
            continue
        first = first or names
        position_of = {name: i for i, name in enumerate(names)}
        shared = [position_of[name] for name in first if name in position_of]
        # The shared columns swap places, and go to the front if the first table has no others.
        places = range(len(shared)) if len(shared) == len(first) else sorted(shared)
        order = sorted(set(range(len(table.sample))) - set(shared))
        for place, position in zip(places, shared, strict=True):
            order.insert(place, position)
        yield table if order == sorted(order) else _reordered(table, order)


def _reordered(table: Table, order: list[int]) -> Table:
    def batches(positions: list[int]) -> Iterable[Batch]:
        return table.batches([i if i == RAW_LINES else order[i] for i in positions])

    return table._replace(
        names=[(table.names or [])[i] for i in order],
        sample=[table.sample[i] for i in order],
        batches=batches,
    )


def with_columns(table: Table, names: list[str]) -> Table:
    """Return the table that has these columns at its positions. Only those that are read matter."""
    own_names = names_or_numbers(table)
    if own_names == names:
        return table

    def position_of(name: str) -> int:
        if (count := own_names.count(name)) != 1:
            raise InputError(
                f"it has {count or 'no'} columns called {quote_value(name)}",
                place=table.label,
                remedy="give all partitions the same columns",
            )
        return own_names.index(name)

    return table._replace(
        batches=lambda positions: table.batches([position_of(names[i]) for i in positions])
    )


def names_or_numbers(table: Table) -> list[str]:
    """Return the names of a frame's columns. A table has none if pandas only numbered them."""
    return table.names or list(map(str, range(len(table.sample))))


def join_parts(parts: Sequence[pa.Table]) -> pa.Table:
    """Return all the rows, in the first part's order of columns and with its metadata.

    A column whose type differs between parts gets one that holds every value unchanged. If there is
    none, this raises Arrow's error.
    """
    import pyarrow as pa

    schema = parts[0].schema
    if all(part.schema == schema for part in parts):  # Their names may even repeat.
        fields, columns = list(schema), pa.concat_tables(parts).columns
    else:
        fields = list(pa.unify_schemas([p.schema for p in parts], promote_options="permissive"))
        columns = [_join_column(parts, field) for field in fields]
    columns = list(map(_with_room_for_categories, columns))
    fields = [
        field.with_type(column.type).with_nullable(field.nullable or column.null_count > 0)
        for field, column in zip(fields, columns, strict=True)
    ]
    return pa.Table.from_arrays(columns, schema=pa.schema(fields, schema.metadata))


def _join_column(parts: Sequence[pa.Table], field: pa.Field) -> pa.ChunkedArray:
    import pyarrow as pa

    chunks = [
        chunk
        for part in parts
        for chunk in (
            part[field.name].chunks if field.name in part.column_names else [pa.nulls(len(part))]
        )
    ]

    def joined(arrow_type: pa.DataType) -> pa.ChunkedArray:
        return pa.chunked_array([chunk.cast(arrow_type) for chunk in chunks], arrow_type)

    try:
        return joined(field.type)
    except pa.ArrowInvalid:
        # The finer type may lack range, as nanoseconds do for the year 9999. A cast that would
        # change a value raises.
        for own_type in dict.fromkeys(chunk.type for chunk in chunks):
            with suppress(pa.ArrowException):
                return joined(own_type)
        raise


def _with_room_for_categories(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Widen the codes of a dictionary, if its parts together have too many values for them."""
    import pyarrow as pa

    if (wider := widened_type(column.type)) != column.type:
        try:
            column.unify_dictionaries()
        except pa.ArrowInvalid:
            return column.cast(wider)
    return column


def widened_type(arrow_type: pa.DataType) -> pa.DataType:
    """Return a dictionary type with codes of at least 32 bits, and any other type as it is."""
    import pyarrow as pa

    if pa.types.is_dictionary(arrow_type) and arrow_type.index_type.bit_width < 32:
        return pa.dictionary(pa.int32(), arrow_type.value_type, arrow_type.ordered)
    return arrow_type
