"""Read a text table: CSV, TSV, spaced text and the like."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import accumulate, chain, islice, pairwise
from typing import TYPE_CHECKING

from bicore_db.errors import InputError, Place
from bicore_db.io.formats.dialect import Dialect, find_dialect
from bicore_db.io.formats.fields import (
    BLANKS,
    WORD,
    Record,
    split_records,
    split_tight,
    split_with_arrow,
)
from bicore_db.io.formats.text import Block, line_count
from bicore_db.io.layout_checks import AS_LISTS
from bicore_db.io.options import LookupOptions, Options
from bicore_db.io.table import (
    RAW_LINES,
    SAMPLE_ROWS,
    Batch,
    Table,
    TextForm,
    at_line,
    at_row,
    empty_table,
    log,
    quote_value,
    streamed_table,
)
from bicore_db.io.weights import is_number
from bicore_db.util import arrow
from bicore_db.util.rows import OPS

if TYPE_CHECKING:
    import pyarrow as pa


def delimited_table(blocks: Iterator[Block], label: str, options: Options, threads: bool) -> Table:
    for block in blocks:
        dialect = find_dialect(block.after(options.skip or 0), label, options)
        if dialect is None:
            continue
        rows = block.after(dialect.lines_above)
        row_blocks = chain([rows], blocks)
        if not dialect.width:
            return _ragged_table(row_blocks, label, dialect, options.layout == "baskets")
        head = block.data[: len(block.data) - len(rows.data)]
        reader = _Reader(row_blocks, label, options, dialect, threads)
        return Table(
            label=label,
            names=dialect.names,
            sample=[list(cells) for cells in reader.sample],
            batches=reader.batches,
            locate=reader.locate,
            untyped=True,
            form=TextForm(head, dialect.sep, dialect.names, has_header=bool(dialect.header)),
            counts_line=dialect.counts_line,
        )
    return empty_table(label)


def _check_quotes(row: Record, label: str, sep: str) -> None:
    """Refuse a quote that is left open. Between tabs, quotes are often plain text."""
    if row.unclosed and sep != "\t":
        raise InputError(
            "a quote is never closed, or closes only rows further down",
            place=Place(label, "line", row.line),
            remedy='inside quotes, write a quote as ""',
        )


class _Reader:
    """Streams the rows of a table whose rows all have one width."""

    def __init__(
        self, blocks: Iterator[Block], label: str, options: Options, dialect: Dialect, threads: bool
    ) -> None:
        self.blocks = blocks
        self.label = label
        self.options = options
        self.dialect = dialect
        self.threads = threads
        # A matrix without labels numbers its rows, so an empty one counts.
        self.keep_empty = options.layout == "matrix" and not dialect.names
        self.block = Block(1, b"")  # the current one
        self.rows_before = 0  # in earlier blocks
        self.warned_of_surplus = False
        rows: list[Record] = []
        for block in blocks:
            self.block = block
            if rows := list(islice(self._records(), SAMPLE_ROWS)):
                break
        self.sample: list[tuple[str, ...]] = list(zip(*(row.fields for row in rows), strict=True))

    def batches(self, positions: list[int]) -> Iterator[Batch]:
        for block in chain([self.block], self.blocks):
            self.block = block
            if columns := self._split_at_once(with_lines=RAW_LINES in positions):
                yield from zip(*(columns[i].chunks for i in positions), strict=True)
                self.rows_before += len(columns[0])
            else:
                rows = [[*row.fields, row.text] for row in self._records(warn=True)]
                yield [arrow.text_column([fields[i] for fields in rows]) for i in positions]
                self.rows_before += len(rows)
        if self.dialect.free_text is None:
            self._refuse_counts_as_first_row()

    def locate(self, row: int) -> Place:
        record = next(islice(self._records(), row - self.rows_before, None), None)
        return at_line(record.line) if record else at_row(row)

    def _split_at_once(self, with_lines: bool) -> list[pa.ChunkedArray] | None:
        """Return the current block's columns, or None if it must be split line by line."""
        sep, width, header = self.dialect.sep, self.dialect.width, self.dialect.header
        data = self.block.data
        may_have_comments = sep == BLANKS and (b"#" in data or b"%" in data)
        if may_have_comments and any(mark in b"\n" + data for mark in (b"\n# ", b"\n% ")):
            return None
        # Trailing separators make every row wider than the table.
        first = next(split_records(self.block.head(1000), sep), None)
        has_one_width = self.dialect.free_text is None
        field_count = max(width, len(first.fields)) if first and has_one_width else width
        columns = split_with_arrow(data, sep, field_count, self.threads, self.keep_empty)
        if not columns or (header and _may_repeat_header(columns, header)):
            return None
        if any(extra.null_count < len(extra) for extra in columns[width:]):
            return None
        if not with_lines:
            return columns
        if len(columns[0]) != line_count(data):
            return None
        return [*columns, _lines_chunked_like(columns[0], data)]

    def _records(self, warn: bool = False) -> Iterator[Record]:
        """Yield the current block's rows, each with exactly the table's width."""
        sep, width = self.dialect.sep, self.dialect.width
        for row in split_records(self.block, sep, self.keep_empty):
            fields = row.fields
            if fields == self.dialect.header:
                if warn:
                    log.warning("%s, line %d: skipped a repeat of the header", self.label, row.line)
                continue
            if isinstance(self.options, LookupOptions):
                fields = self._lookup_fields(row, self.options.has_labels, warn)
            if sep == "\t" and len(fields) < width:  # Some rows may have spaces for tabs.
                words = " ".join(fields).split()
                if len(words) == width and all(map(is_number, words)):
                    fields = words
            if sep == BLANKS and len(fields) < width:  # A date and its clock may each have a name.
                parts = [field.split(" ") if WORD.fullmatch(field) else [field] for field in fields]
                if sum(map(len, parts)) == width:
                    fields = list(chain.from_iterable(parts))
            self._check_row(row, fields)
            yield Record(row.line, (fields + [""] * width)[:width], False, row.text)

    def _lookup_fields(self, row: Record, has_labels: bool, warn: bool) -> list[str]:
        """Return a row of any width with the table's. Surplus fields are parts of one text."""
        sep, width, fields = self.dialect.sep, self.dialect.width, row.fields
        place = Place(self.label, "line", row.line)
        if has_labels and len(fields) == 1 < width and is_number(fields[0]):
            raise InputError(
                f"{quote_value(row.text)} has no label",
                place=place,
                remedy="mend or remove the line",
            )
        if len(fields) <= width:
            return fields + [""] * (width - len(fields))
        if len(tight := split_tight(row, sep)) == width:
            return tight
        if sep == BLANKS and '"' not in row.text:
            return row.text.split(maxsplit=width - 1)
        if not any(fields[width:]):
            return fields
        start = self.dialect.free_text or 0
        stop = start + len(fields) - width + 1
        parts = fields if '"' in row.text else row.text.split(sep)
        text = sep.join(parts[start:stop])
        if warn and not self.warned_of_surplus:
            log.warning("%s: the row is too wide, so %s is one field", place, quote_value(text))
            self.warned_of_surplus = True
        return [*parts[:start], text, *parts[stop:]]

    def _check_row(self, row: Record, fields: list[str]) -> None:
        sep, width = self.dialect.sep, self.dialect.width
        _check_quotes(row, self.label, sep)
        if sep == BLANKS and fields[0] in ("#", "%") and self.options.sep is None:
            raise InputError(
                "a comment among the rows",
                place=Place(self.label, "line", row.line),
                remedy="remove it, or give sep=' ' if it is an edge",
            )
        # Between blanks, nothing shows which field a short row lacks.
        is_short = len(fields) < (width if sep == BLANKS else min(width, 2))
        if is_short and (fields[0].lower() in OPS or self.options.has_lists):
            return
        if is_short or any(fields[width:]):
            remedy = (
                "mend or remove the line, quote fields that hold the separator, "
                "or set sep= or skip="
            )
            if self.options.layout is None and len(self.dialect.names or ()) < 3:
                remedy += f"; {AS_LISTS}"
            count = "1 field" if len(fields) == 1 else f"{len(fields)} fields"
            raise InputError(
                f"{quote_value(row.text)} has {count} where the table has {width}, "
                f"with sep={sep!r}",
                place=Place(self.label, "line", row.line),
                remedy=remedy,
            )

    def _refuse_counts_as_first_row(self) -> None:
        """A first line of sizes that is as wide as a row shows only once the rows are counted."""
        row_count = self.rows_before
        if self.dialect.names or self.options.skip is not None or row_count < 10 or self.keep_empty:
            return
        *id_columns, last_column = self.sample
        if last_column[0] == str(row_count - 1) and all(map(_starts_with_bound, id_columns[:2])):
            line = self.dialect.lines_above + 1
            raise InputError(
                f"{self.label}, line {line} may be an edge or count the rows below it",
                remedy=f"skip={line} leaves it out, and skip={line - 1} keeps it",
            )


def _starts_with_bound(cells: tuple[str, ...]) -> bool:
    """Return whether the cells are integers, and none is above the first."""
    return all(cell.isdecimal() and len(cell) < 20 and int(cell) <= int(cells[0]) for cell in cells)


def _lines_chunked_like(column: pa.ChunkedArray, data: bytes) -> pa.ChunkedArray:
    import pyarrow as pa
    import pyarrow.compute as pc

    lines = pc.split_pattern(arrow.text_column([data.decode()]), "\n").values
    bounds = pairwise(accumulate(map(len, column.chunks), initial=0))
    return pa.chunked_array([lines[start:stop] for start, stop in bounds])


def _may_repeat_header(columns: list[pa.ChunkedArray], header: list[str]) -> bool:
    """Return whether the header may come again, as it does where files were joined."""
    import pyarrow.compute as pc

    last = max(i for i, name in enumerate(header) if name)
    return bool(pc.any(pc.ends_with(columns[last], header[last])).as_py())


def _ragged_table(
    blocks: Iterator[Block], label: str, dialect: Dialect, are_baskets: bool
) -> Table:
    """Return a column of lists, or of their texts. Lists have a column of vertices before it."""
    start = 0 if are_baskets else 1  # the field where a row's list starts
    rows: list[Record] = []  # of the current block
    rows_before = 0

    def batches() -> Iterator[Batch]:
        nonlocal rows, rows_before
        is_one_field = None  # If so, that field is the text of a list.
        for block in blocks:
            rows_before += len(rows)
            rows = [
                row for row in split_records(block, dialect.sep) if row.fields != dialect.header
            ]
            if is_one_field is None and rows:
                is_one_field = all(len(row.fields) < start + 2 for row in rows)
                if are_baskets:  # Without a mark between items, `rye bread` is one.
                    is_one_field &= any(re.search("[|;,]", row.fields[0]) for row in rows)
            lists = [
                _neighbours(row, start, label, dialect.sep, bool(is_one_field)) for row in rows
            ]
            yield [lists] if are_baskets else [[row.fields[0] for row in rows], lists]

    table = streamed_table(label, None, batches())
    return table._replace(locate=lambda row: at_line(rows[row - rows_before].line), untyped=True)


def _neighbours(
    row: Record, start: int, label: str, sep: str, is_one_field: bool
) -> str | list[str]:
    _check_quotes(row, label, sep)
    rest = row.fields[start:]
    if sep == BLANKS and len(row.fields) == 1 and "\xa0" in row.fields[0]:
        raise InputError(
            f"no-break spaces make {quote_value(row.text)} one vertex with no neighbours",
            place=Place(label, "line", row.line),
            remedy="write plain spaces, or remove the line",
        )
    is_bracketed = rest and rest[0][:1] + row.text[-1] in (("[]",) if start else ("[]", "{}"))
    if is_bracketed and (len(rest) > 1 or not start):  # The separator may have cut the list apart.
        return row.text[row.text.index(rest[0][0]) :]
    if is_one_field and len(rest) == 1:
        return rest[0]
    return [field for field in rest if field]
