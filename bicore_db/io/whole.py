"""Read a source's two sides alone, and keep a file's rows whole as they go by."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from bicore_db.errors import InputError
from bicore_db.io.cells import is_arrow, is_text, quick_cast
from bicore_db.io.collect import Collector
from bicore_db.io.files import file_tables
from bicore_db.io.table import LINES, Batch, Form, Options, Table, log
from bicore_db.util import arrow
from bicore_db.util.rows import SIDES, Rows


class Whole(NamedTuple):
    """Files that were read to their end."""

    sides: Rows
    read: np.ndarray  # a mask of the rows in `sides`: those that were not skipped
    first: Table  # tells their form
    cells: Any  # an Arrow table of every column, or of one that holds each row's text
    as_lines: bool  # which of the two


def read_sides(tables: Iterable[Table], options: Options) -> tuple[Rows, np.ndarray]:
    """The rows that are not skipped, and a mask of them. Weights are read only to skip by."""
    collector = Collector(options, sides_only=True)
    rows = collector.read(tables)
    if rows.columns:
        log.info("upper = %r, lower = %r", *(rows.columns[side] for side in SIDES))
    return rows, np.concatenate([np.zeros(0, bool), *collector.kept])


def edge_table(rows: Rows) -> Any:
    """What stands for the caller's rows where each of those holds many edges."""
    upper, lower = (side.ids[side.codes] for side in rows[:2])
    times = {"time": rows.time} if rows.time is not None else {}
    return arrow.table(upper=upper, lower=lower, weight=rows.weight, **times)


def read_whole(paths: Sequence[Any], options: Options, lines: bool = False) -> Whole:
    """One pass, so a pipe will do. With `lines`, a text file's rows are kept as written."""
    import pyarrow as pa

    if options.unfolds:
        with closing(file_tables(paths, options, True)) as tables:
            rows = Collector(options).read(tables)
        first = Table("", None, [], lambda _: ())
        return Whole(rows, np.ones(len(rows.weight), bool), first, edge_table(rows), False)
    seen: list[Table] = []
    parts: list[Any] = []

    def keeping(table: Table) -> Table:
        if not table.names and not table.sample:
            return table
        seen.append(table)
        if (table.form and table.form[1:]) != (seen[0].form and seen[0].form[1:]):
            raise InputError(f"{seen[0].label} and {table.label} differ in form or in columns")
        as_lines = lines and table.form is not None
        names = table.names or [""] * len(table.sample)
        if not any(names[: len(names) - table.folders]):
            names = list(map(table.name, range(len(names))))
        names = ["line"] if as_lines else names

        def batches(positions: list[int]) -> Iterator[Batch]:
            wanted = [*positions, LINES] if as_lines else list(range(len(names)))
            for batch in table.batches(wanted):
                columns = batch[-len(names) :]
                parts.append(pa.table([_column(cells, table) for cells in columns], names))
                yield [batch[wanted.index(position)] for position in positions]

        if not any(table.sample):
            nothing = pa.table([arrow.text_column([])] * len(names), names)
            parts.append(table.schema.empty_table() if table.schema else nothing)
        return table._replace(batches=batches)

    with closing(file_tables(paths, options, True)) as tables:
        sides, read = read_sides(map(keeping, tables), options)
    first = seen[0] if seen else Table("", None, [], lambda _: (), form=Form(b"", None, None))
    try:
        alike = all(part.schema == parts[0].schema for part in parts)  # names may then repeat
        promotion = "none" if alike else "permissive"
        cells = pa.concat_tables(parts or [pa.table({})], promote_options=promotion)
    except pa.ArrowException as error:
        raise InputError(f"the rows of {first.label} make no one table: {error}") from None
    if first.schema and first.schema.names == cells.column_names:
        cells = cells.replace_schema_metadata(first.schema.metadata)
    return Whole(sides, read, first, cells, lines and first.form is not None)


def _column(cells: Any, table: Table) -> Any:
    import pyarrow as pa

    if is_arrow(cells):
        return cells.cast("large_string") if is_text(cells) and not table.schema else cells
    try:
        return _column(pa.array(cells), table)
    except (pa.ArrowException, OverflowError) as error:
        raise InputError(f"{table.label}: a column has no one type ({error})") from None


def typed(text: Any) -> Any:
    """A text file's table, with numbers in each column whose cells all print back the same."""
    import pyarrow as pa
    import pyarrow.compute as pc

    def numbers(column: Any) -> Any:
        for kind, ending in (("int64", ""), ("float64", ""), ("float64", ".0")):
            try:
                back = (values := quick_cast(column, kind)).cast(column.type)
            except pa.ArrowInvalid:
                continue
            if ending:
                back = pc.replace_substring_regex(back, r"^-?\d+$", rf"\0{ending}")
            if back.equals(column) and column.null_count < len(column):
                return values
        return column

    return pa.table(list(map(numbers, text.columns)), text.column_names)
