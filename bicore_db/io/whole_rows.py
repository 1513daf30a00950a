"""Read a source for filtering: parse only its two sides, and keep a file's rows whole."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bicore_db.errors import InputError
from bicore_db.io.arrow_values import Unreadable, python_values
from bicore_db.io.files import PathOrFile, file_tables
from bicore_db.io.formats.parquet_footer import Definition
from bicore_db.io.formats.parquet_output import shared_definitions
from bicore_db.io.options import Options
from bicore_db.io.parts import join_parts
from bicore_db.io.plan import plan_tables
from bicore_db.io.reader import check_rows, read_tables, stream_rows
from bicore_db.io.table import (
    RAW_LINES,
    Batch,
    Cells,
    Table,
    TextForm,
    cast_or_fail_fast,
    is_arrow,
    is_arrow_text,
    log,
)
from bicore_db.util import arrow
from bicore_db.util.rows import Rows

if TYPE_CHECKING:
    import pyarrow as pa


class RowCounts(NamedTuple):
    """The size of a source, or of the part of it that a filter kept."""

    rows: int
    upper: int  # vertices
    lower: int
    repeats: int  # the rows that repeat a pair


class WholeRows(NamedTuple):
    """Files that were read to their end."""

    sides: Rows  # of the rows that were not skipped
    not_skipped: np.ndarray  # a mask over `cells`
    cells: pa.Table  # every column, or with `as_lines` one column that holds each row's text
    as_lines: bool = False
    untyped: bool = False  # The cells are the fields of a text file.
    form: TextForm | None = None
    is_json: bool = False
    definitions: frozenset[Definition] = frozenset()  # of the columns, if the files are Parquet


def read_sides(tables: Iterable[Table], options: Options) -> tuple[Rows, np.ndarray]:
    """Return the rows that are not skipped, and a mask of them. Weights serve only to skip."""
    rows, summary = stream_rows(plan_tables(tables, options, sides_only=True), track_kept=True)
    rows = check_rows(rows, summary, options)
    if rows.columns:
        log.info("upper = %r, lower = %r", rows.columns["upper"], rows.columns["lower"])
    return rows, summary.kept_mask()


def as_edge_table(rows: Rows) -> pa.Table:
    """Return a row for each edge. This stands for the source's rows where those hold many edges."""
    upper, lower = (side.ids[side.codes] for side in (rows.upper, rows.lower))
    times = {} if rows.time is None else {"time": rows.time}
    return arrow.table(upper=upper, lower=lower, weight=rows.weight, **times)


def read_whole_rows(paths: Sequence[PathOrFile], options: Options, as_lines: bool) -> WholeRows:
    """Read files in one pass, so a pipe will do. With `as_lines`, text rows are kept as written."""
    with closing(file_tables(paths, options, threads=True)) as tables:
        if options.unfolds:
            rows = read_tables(tables, options)
            return WholeRows(rows, np.ones(len(rows.weight), bool), as_edge_table(rows))
        recorder = _Recorder(as_lines)
        sides, not_skipped = read_sides(map(recorder.record, tables), options)
    first = recorder.first
    form = first.form if first else TextForm()
    return WholeRows(
        sides,
        not_skipped,
        recorder.cells(),
        as_lines=as_lines and bool(form),
        untyped=bool(first and first.untyped),
        form=form,
        is_json=bool(first and first.is_json),
        definitions=shared_definitions(recorder.footers),
    )


class _Recorder:
    """Keeps every column of the tables that pass through it."""

    def __init__(self, as_lines: bool) -> None:
        self.as_lines = as_lines
        self.first: Table | None = None
        self.parts: list[pa.Table] = []
        self.footers: list[bytes] = []

    def record(self, table: Table) -> Table:
        """Return a table like this one, which records each batch as it is read."""
        import pyarrow as pa

        if not table.names and not table.sample:
            return table
        self.first = self.first or table
        as_lines = self.as_lines and table.form is not None
        _check_same_form(self.first, table, as_lines)
        names = ["line"] if as_lines else _column_names(table)
        if table.footer:
            self.footers.append(table.footer)

        def batches(positions: list[int]) -> Iterator[Batch]:
            wanted = [*positions, RAW_LINES] if as_lines else list(range(len(names)))
            for batch in table.batches(wanted):
                columns = [_as_arrow(cells, table) for cells in batch[-len(names) :]]
                self.parts.append(_with_declared_fields(pa.table(columns, names), table.schema))
                yield [batch[wanted.index(position)] for position in positions]

        if not table.has_rows:
            no_text = pa.table([arrow.text_column([])] * len(names), names)
            self.parts.append(no_rows(table.schema) if table.schema else no_text)
        return table._replace(batches=batches)

    def cells(self) -> pa.Table:
        import pyarrow as pa

        if not self.first or not self.parts:
            return pa.table({})
        try:
            return join_parts(_with_mixed_as_json(self.parts) if self.first.is_json else self.parts)
        except pa.ArrowException as error:
            raise InputError(
                f"the rows of {self.first.label} make no one table: {error}",
                remedy="give each column one type in all files",
            ) from None


def _check_same_form(first: Table, table: Table, as_lines: bool) -> None:
    def form(table: Table) -> object:
        return table.form and (table.form.sep, sorted(table.form.names or ()))

    both = f"{first.label} and {table.label}"
    if form(first) != form(table):
        raise InputError(f"{both} differ in form or in columns", remedy="filter them apart")
    if as_lines and first.form and table.form and first.form.names != table.form.names:
        raise InputError(
            f"{both} order their columns differently, so their lines cannot be copied",
            remedy="--format csv writes their cells in one order",
        )


def _with_declared_fields(part: pa.Table, schema: pa.Schema | None) -> pa.Table:
    """Give a part the metadata of its file and of each column, and their rules against nulls."""
    import pyarrow as pa

    if schema is None:
        return part
    declared = {field.name: field for field in schema}
    fields = [declared.get(field.name, field).with_type(field.type) for field in part.schema]
    return pa.Table.from_arrays(part.columns, schema=pa.schema(fields, schema.metadata))


def no_rows(schema: pa.Schema) -> pa.Table:
    import pyarrow as pa

    return pa.Table.from_batches([], schema)  # `empty_table` fails on nested extension types.


def _column_names(table: Table) -> list[str]:
    names = table.names or [""] * len(table.sample)
    has_names = any(names[: len(names) - table.folder_columns])
    return names if has_names else [table.name(i) for i in range(len(names))]


def _as_arrow(cells: Cells, table: Table) -> pa.Array:
    if not is_arrow(cells):
        cells = _typed_or_json(cells)
    return cells.cast("large_string") if is_arrow_text(cells) and not table.schema else cells


def _typed_or_json(values: Sequence[object]) -> pa.Array:
    import pyarrow as pa

    kinds = set(map(type, values)) - {type(None)}
    if len(kinds) < 2 or kinds == {int, float}:
        with suppress(pa.ArrowException, OverflowError, UnicodeError):
            return pa.array(values)
    return _as_json(values)


def _as_json(values: Sequence[object]) -> pa.Array:
    """Return a column that holds each value as JSON, for values that have no one type."""
    import pyarrow as pa

    return pa.array([None if value is None else json.dumps(value) for value in values], pa.json_())


def _with_mixed_as_json(parts: list[pa.Table]) -> list[pa.Table]:
    """Hold each column as JSON throughout, if its parts have no one type."""
    import pyarrow as pa

    parts = parts.copy()
    for name in {name for part in parts for name in part.column_names}:
        having = {i: part for i, part in enumerate(parts) if name in part.column_names}
        try:
            join_parts([part.select([name]) for part in having.values()])
        except pa.ArrowException:
            for i, part in having.items():
                if part[name].type != pa.json_():
                    position = part.column_names.index(name)
                    parts[i] = part.set_column(position, name, _as_json(part[name].to_pylist()))
    return parts


def infer_numbers(text: pa.Table) -> pa.Table:
    """Turn each column of text into numbers, if all its cells then print back the same."""
    import pyarrow as pa

    return pa.table(list(map(_as_numbers_if_exact, text.columns)), text.column_names)


def _as_numbers_if_exact(column: pa.ChunkedArray) -> pa.ChunkedArray:
    import pyarrow as pa
    import pyarrow.compute as pc

    if column.null_count == len(column):
        return column
    for arrow_type in (pa.int64(), pa.float64()):
        try:
            numbers = cast_or_fail_fast(column, arrow_type)
        except pa.ArrowInvalid:
            continue
        printed = numbers.cast(column.type)
        if printed.equals(column):
            return numbers
        if arrow_type == pa.float64():  # Arrow prints 5.0 as `5`, and Python as `5.0`.
            printed = pc.replace_substring_regex(printed, r"^-?\d+$", r"\0.0")
            if printed.equals(column):
                return numbers
    return column


def printable_values(column: pa.ChunkedArray, from_json: bool) -> list[object]:
    """Return a column's values. Times become text, since Python's have no nanoseconds."""
    import pyarrow as pa

    if from_json and column.type == pa.json_():
        return [text and json.loads(text) for text in column.to_pylist()]
    if pa.types.is_temporal(column.type):
        with suppress(pa.ArrowException):  # The system may lack the time zone.
            column = column.cast("string")
    values = [value for chunk in column.chunks for value in python_values(chunk)]
    if Unreadable in map(type, values):
        log.warning("some values of %s cannot be printed; a .parquet file keeps them", column.type)
    return values
