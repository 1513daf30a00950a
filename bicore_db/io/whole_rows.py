"""Read a source for filtering: parse only its two sides, and keep a file's rows whole."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from itertools import compress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bicore_db.errors import InputError
from bicore_db.io.files import PathOrFile, file_tables
from bicore_db.io.options import Options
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
    untyped = bool(first and first.untyped)
    return WholeRows(sides, not_skipped, recorder.cells(), as_lines and bool(form), untyped, form)


class _Recorder:
    """Keeps every column of the tables that pass through it."""

    def __init__(self, as_lines: bool) -> None:
        self.as_lines = as_lines
        self.first: Table | None = None
        self.parts: list[pa.Table] = []

    def record(self, table: Table) -> Table:
        """Return a table like this one, which records each batch as it is read."""
        import pyarrow as pa

        if not table.names and not table.sample:
            return table
        self.first = self.first or table
        if _separator_and_names(table) != _separator_and_names(self.first):
            raise InputError(f"{self.first.label} and {table.label} differ in form or in columns")
        as_lines = self.as_lines and table.form is not None
        names = ["line"] if as_lines else _column_names(table)

        def batches(positions: list[int]) -> Iterator[Batch]:
            wanted = [*positions, RAW_LINES] if as_lines else list(range(len(names)))
            for batch in table.batches(wanted):
                columns = [_as_arrow(cells, table) for cells in batch[-len(names) :]]
                self.parts.append(pa.table(columns, names))
                yield [batch[wanted.index(position)] for position in positions]

        if not table.has_rows:
            no_text = pa.table([arrow.text_column([])] * len(names), names)
            self.parts.append(table.schema.empty_table() if table.schema else no_text)
        return table._replace(batches=batches)

    def cells(self) -> pa.Table:
        import pyarrow as pa

        if not self.first or not self.parts:
            return pa.table({})
        # Promotion matches columns by name, so it would refuse names that repeat.
        are_alike = all(part.schema == self.parts[0].schema for part in self.parts)
        try:
            cells = pa.concat_tables(
                self.parts, promote_options="none" if are_alike else "permissive"
            )
        except pa.ArrowException as error:
            raise InputError(f"the rows of {self.first.label} make no one table: {error}") from None
        schema = self.first.schema
        if schema and schema.names == cells.column_names:
            return cells.replace_schema_metadata(schema.metadata)
        return cells


def _separator_and_names(table: Table) -> tuple[str | None, list[str] | None] | None:
    return (table.form.sep, table.form.names) if table.form else None


def _column_names(table: Table) -> list[str]:
    names = table.names or [""] * len(table.sample)
    has_names = any(names[: len(names) - table.folder_columns])
    return names if has_names else [table.name(i) for i in range(len(names))]


def _as_arrow(cells: Cells, table: Table) -> pa.Array:
    import pyarrow as pa

    if not is_arrow(cells):
        try:
            cells = pa.array(cells)
        except (pa.ArrowException, OverflowError) as error:
            raise InputError(f"a column has no one type ({error})", place=table.label) from None
    return cells.cast("large_string") if is_arrow_text(cells) and not table.schema else cells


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


def filter_arrow(table: pa.Table | pa.RecordBatch, keep: np.ndarray) -> pa.Table | pa.RecordBatch:
    """Return the rows that a mask marks, with the same schema."""
    import pyarrow as pa

    mask = arrow.column(keep.view(np.uint8)).cast("bool")

    def filter_column(column: pa.Array) -> pa.Array:
        try:
            return column.filter(mask)
        except pa.ArrowNotImplementedError:  # Arrow cannot filter its string views.
            return pa.array(list(compress(column.to_pylist(), keep.tolist())), column.type)

    return type(table).from_arrays(list(map(filter_column, table.columns)), schema=table.schema)
