"""Read files for a filter: parse only what decides the edges, and keep every row whole."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from itertools import chain, compress
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np
import pyarrow as pa

from bicore_db.errors import InputError, Message, Option
from bicore_db.io.masks import filter_arrow
from bicore_db.io.opening import open_tables
from bicore_db.io.opening.paths import SourceFile
from bicore_db.io.options import Options
from bicore_db.io.reading import Reader
from bicore_db.io.tables import Batch, Cells, Table, as_list, is_arrow, try_cast
from bicore_db.util import arrow
from bicore_db.util.rows import SIDES, Rows

if TYPE_CHECKING:
    from bicore_db.io.parquet_rows import ParquetRows


class WholeRows:
    """Files that were read in one pass, so a pipe will do. A mask `keep` chooses among their rows.

    With `as_lines`, rows that are lines of text are held as they were written, and not as cells.
    Parquet is read again when its rows are wanted, so an open file is copied into `folder`.
    """

    def __init__(self, source: object, options: Options, as_lines: bool, folder: Path) -> None:
        self.as_lines, self._folder = as_lines and not options.unfolds, folder
        self.first: Table | None = None  # the first table with columns, unless rows are unfolded
        self._lines: list[str] = []  # by batch, its rows joined by CR, which is read as LF
        self._parts: list[tuple[list[str], Sequence[Cells]]] = []  # each batch's names and columns
        self._parquet: list[SourceFile] = []
        self._row_counts: list[int] = []  # by table
        reader = Reader(options, sides_only=not options.unfolds)
        with closing(open_tables(source, options)) as tables:
            for table in tables:
                reader.add(table if options.unfolds else self._recording(table))
        self.edges = reader.finish()  # of the rows that were not skipped
        self.not_skipped = (
            np.ones(len(self.edges.weight), bool) if options.unfolds else reader.kept()
        )

    def _recording(self, table: Table) -> Table:
        """Return a table like this one, which records each batch as it is read."""
        if not table.names:
            return table
        self.first = self.first or table
        # A line lacks the columns that its folders give.
        self.as_lines &= self.first.head is not None and not self.first.folder_keys
        self._check_same_form(self.first, table)
        if table.parquet:
            self._add_parquet(table, table.parquet)
            return table
        self._row_counts.append(0)

        def batches(positions: list[int]) -> Iterator[Batch]:
            for batch in table.batches(positions if self.as_lines else [*range(len(table.names))]):
                self._row_counts[-1] += len(batch.columns[0])
                if self.as_lines:
                    self._lines.append("\r".join(batch.lines()))
                    yield batch
                else:
                    self._parts.append((table.names, batch.columns))
                    yield batch._replace(columns=[batch.columns[i] for i in positions])

        return table._replace(batches=batches)

    def _check_same_form(self, first: Table, table: Table) -> None:
        def form(table: Table) -> object:
            names = table.is_json or sorted(table.names[: len(table.names) - table.folder_keys])
            return names, table.sep, table.head is None, table.parquet is None

        both = f"{first.label} and {table.label}"
        if form(first) != form(table):
            raise InputError(f"{both} differ in form or in columns", remedy="filter them apart")
        if self.as_lines and not table.is_json and first.names != table.names:
            raise InputError(
                f"{both} order their columns differently, so their lines cannot be copied",
                remedy=Message("{} writes their cells in one order", Option("format", "csv")),
            )

    def _add_parquet(self, table: Table, file: str | IO[bytes]) -> None:
        path = file if isinstance(file, str) else str(self._folder / str(len(self._parquet)))
        if not isinstance(file, str):
            file.seek(0)
            Path(path).write_bytes(file.read())
        keys = range(len(table.names) - table.folder_keys, len(table.names))
        values = {table.names[i]: table.sample[i][0] for i in keys}
        self._parquet.append(SourceFile(path, values, None))

    def _parquet_rows(self) -> "ParquetRows":
        from bicore_db.io.parquet_rows import parquet_rows  # A text file needs none of its imports.

        return parquet_rows(self._parquet)

    def lines(self, keep: np.ndarray) -> Iterator[str]:
        """Yield the text above the rows and then the kept lines, in pieces."""
        if not self.first:
            return
        head = (self.first.head or "").splitlines(keepends=True)
        if self._row_counts[0] != keep.sum():
            above = len(head) - any(self.first.names)
            head[:above] = (line for line in head[:above] if not self._counts_rows(line))
        yield "".join(head)
        is_kept = iter(keep.tolist())
        for text in filter(None, self._lines):
            yield "\n".join([*compress(text.split("\r"), is_kept), ""])

    def _counts_rows(self, line: str) -> bool:
        """Return whether a line above the table is mere numbers, or has the number of its rows."""
        count = self._row_counts[0]
        return bool(re.search(rf"^[\W\d]*\d\W*$|\b({count}|{count:,})\b", line))

    def cells(self, keep: np.ndarray) -> pa.Table:
        """Return the kept rows as the reader found them, so a text file gives only text."""
        if not (first := self.first):
            return filter_arrow(edge_table(self.edges), keep)
        if self._parquet:
            return filter_arrow(self._parquet_rows().read(), keep)
        added = chain.from_iterable(names for names, _ in self._parts if names != first.names)
        names = first.names + [name for name in dict.fromkeys(added) if name not in first.names]

        def chunks(position: int, name: str) -> Iterator[Cells]:
            for own, columns in self._parts:
                if name not in own:
                    yield [None] * len(columns[0])
                else:
                    yield columns[position if own == names else own.index(name)]

        columns = [_joined(list(chunks(i, name)), first.untyped) for i, name in enumerate(names)]
        titles = [name or first.name(i) for i, name in enumerate(names)]
        return filter_arrow(pa.table(columns, titles), keep)

    def values(self, keep: np.ndarray) -> pa.Table:
        """Return the kept rows with types. Text that has none gets them where nothing is lost."""
        if not (self.first and self.first.untyped):
            return self.cells(keep)
        table = self.cells(np.ones_like(keep))
        names = table.column_names
        table = filter_arrow(pa.table(list(map(_as_numbers_if_exact, table)), names), keep)
        # Only in a text file are `7.0` and `7` one ID, so the sides get the IDs that were read.
        for side, (codes, ids) in zip(SIDES, self.edges[:2], strict=True):
            if names.count(name := self.edges.columns.get(side)) == 1:
                read = arrow.take(ids, codes[keep[self.not_skipped]])
                table = table.set_column(names.index(name), name, read)
        return table

    def printable(self, keep: np.ndarray) -> pa.Table:
        """Return `values`, in types that DuckDB prints as what they mean."""
        if self._parquet:
            return filter_arrow(self._parquet_rows().read_printable(), keep)
        return self.values(keep)

    def write_parquet(self, keep: np.ndarray, path: Path) -> None:
        from bicore_db.io.parquet_rows import write_table

        if self._parquet:
            self._parquet_rows().write(keep, path, with_index=not keep.all())
        else:
            write_table(self.values(keep), path)


def edge_table(rows: Rows) -> pa.Table:
    """Return a row for each edge. This stands for the source's rows where those hold many edges."""
    upper, lower = (side.ids[side.codes] for side in (rows.upper, rows.lower))
    times = {} if rows.time is None else {"time": rows.time}
    return arrow.table(upper=upper, lower=lower, weight=rows.weight, **times)


def _joined(chunks: list[Cells], is_text: bool) -> pa.ChunkedArray | pa.Array:
    """Return one column. Values that have no one type become JSON."""

    def as_text(cells: Cells) -> pa.Array:
        if is_arrow(cells):
            return cells.cast("large_string")
        return arrow.text_column("" if cell is None else str(cell) for cell in cells)

    if is_text:
        return pa.chunked_array(map(as_text, chunks), "large_string")
    if len(types := {getattr(cells, "type", None) for cells in chunks}) == 1 and None not in types:
        return pa.chunked_array(chunks)
    values = list(chain.from_iterable(map(as_list, chunks)))
    kinds = set(map(type, values)) - {type(None)}
    if len(kinds) < 2 or kinds == {int, float}:
        with suppress(pa.ArrowException, OverflowError, UnicodeError):
            return pa.array(values)
    return pa.array([None if value is None else json.dumps(value) for value in values], pa.json_())


def _as_numbers_if_exact(text: pa.ChunkedArray) -> pa.ChunkedArray:
    """Turn text into numbers, if all its cells then print back the same."""
    import pyarrow.compute as pc

    for arrow_type in ("int64", "float64"):
        if text.null_count < len(text) and (numbers := try_cast(text, arrow_type)) is not None:
            printed = numbers.cast(text.type)
            if printed.equals(text):
                return numbers
            # Arrow prints the float 5.0 as `5`, and Python as `5.0`.
            if pc.replace_substring_regex(printed, r"^-?\d+$", r"\0.0").equals(text):
                return numbers
    return text
