"""Open a text table. Arrow splits a block whose rows are all alike, and `csv` any other."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import TYPE_CHECKING, Any, NamedTuple

from bicore_db.errors import InputError, Message, Option, Place
from bicore_db.io.guessing.header import Row, filled, find_header
from bicore_db.io.guessing.roles import OTHER_LAYOUTS
from bicore_db.io.guessing.separator import find_separator
from bicore_db.io.opening.text import MAX_LINE, Block, IdleText
from bicore_db.io.options import LookupOptions, Options
from bicore_db.io.tables import FEW_ROWS, SAMPLE_ROWS, Batch, Cells, Table, quote_value
from bicore_db.util import arrow

if TYPE_CHECKING:
    import pyarrow as pa

_MAX_COLUMNS = 1 << 14
_FEW_BYTES = 1 << 14  # Python splits a smaller block faster than Arrow can be set up.
# A line such as `#1001,7` may be a row, unless a line that is surely a comment follows it.
_COMMENTS = re.compile(r"(?:[\s,;]*+(?:#.*\n)*?([#%]++(?:[ \t].*)?|%[^\d\n]*|sep=.)(?:\n|\Z))*+")
_STAND_IN = "\x1f"  # Both libraries need a separator of one character.

# Python's own limit of 128 KiB is less than a line may have.
csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))


class Dialect(NamedTuple):
    sep: str
    names: list[str]
    header: Row | None = None  # It is skipped if it comes again, as in files that were joined.


def delimited_table(
    blocks: Iterator[Block], label: str, options: Options, dialect: Dialect | None = None
) -> tuple[Table, Dialect | None]:
    """Return a table and its dialect. Given one, the text goes on from rows that had it."""
    idle, head = IdleText(), ""
    for block in blocks:
        dialect, body = (dialect, block) if dialect else _find_dialect(block, options)
        head += block.text[: len(block.text) - len(body.text)] if dialect else block.text
        if dialect:
            break
        idle.count(block, 0)
    else:
        return Table(label, [], [], lambda _: (), untyped=True, head=head), None
    splitter = _Splitter(dialect, options)

    def batches(positions: list[int]) -> Iterator[Batch]:
        for block in chain([body], blocks):
            batch = splitter.batch(block, positions)
            idle.count(block, len(batch.columns[0]))
            yield batch

    sample = splitter.columns(list(islice(splitter.rows(body), SAMPLE_ROWS)))
    table = Table(label, dialect.names, sample, batches, untyped=True, sep=dialect.sep, head=head)
    return table, dialect


def _find_dialect(block: Block, options: Options) -> tuple[Dialect | None, Block]:
    """Return the dialect that a block's first rows show, if it has any, and its text from there."""
    comment, body = _below_comments(block, options)
    top = body.text.lstrip().split("\n", SAMPLE_ROWS)[:SAMPLE_ROWS]
    sep = options.sep or find_separator("\n".join(top), options)
    if not (rows := list(islice(split_rows(body, sep), SAMPLE_ROWS))):
        return None, body
    if len(rows[-1].cells) > _MAX_COLUMNS and not options.has_lists:
        raise InputError(f"it has more than {_MAX_COLUMNS:,} columns, which is the limit")
    words = comment.split(sep if sep != " " and sep in comment else None)
    size, names = find_header(rows, list(map(str.strip, words)), sep, options)
    if not size or isinstance(options, LookupOptions):  # A lookup keeps every row.
        return Dialect(sep, names), body
    last = rows[size - 1]
    header = last if any(names) and names != words else None
    return Dialect(sep, names, header), _from_line(body, last.line + last.text.count("\n") + 1)


def _below_comments(block: Block, options: Options) -> tuple[str, Block]:
    """Return the last comment above the rows without its mark, and the text below it."""
    if options.skip is not None:
        return "", _from_line(block, options.skip + 1)
    match = _COMMENTS.match(block.text)
    assert match
    comment = (match[1] or "").lstrip("#% ").rstrip()
    return comment, Block(block.line + match[0].count("\n"), block.text[match.end() :])


def _from_line(block: Block, line: int) -> Block:
    count = max(line - block.line, 0)
    return Block(block.line + count, "".join(block.text.split("\n", count)[count:]))


def _lines(text: str) -> Iterator[str]:
    """Yield a block's lines. Often only the first are wanted, so the rest are split later."""
    *first, rest = text.split("\n", 2 * SAMPLE_ROWS)
    yield from first
    yield from rest.split("\n")


def split_rows(block: Block, sep: str, keeps_empty: bool = False) -> Iterator[Row]:
    """Yield the rows, without blank lines. With `keeps_empty`, bare separators are a row."""
    lines: list[str] = []
    done, padding = 0, " " if keeps_empty else f" \t{sep}"
    for index, text in enumerate(_lines(block.text)):
        if index < done or not text.strip(padding):
            continue
        if '"' not in text:
            cells = text.split(None if sep == " " else sep)
        else:
            lines = lines or block.text.split("\n")
            cells, done = _split_quoted(lines, index, sep, block.line + index)
            text = "\n".join(lines[index:done])
        if any(cells := list(map(str.strip, cells))) or (keeps_empty and len(cells) > 1):
            yield Row(block.line + index, text, cells)


def _split_quoted(lines: list[str], start: int, sep: str, number: int) -> tuple[list[str], int]:
    """Return the cells of the row that starts at a line, and the index of the line after it."""
    delimiter = sep if len(sep) == 1 else _STAND_IN

    def source(is_loose: bool) -> Iterator[str]:
        for index in range(start, len(lines)):
            line = lines[index].replace(sep, delimiter)
            if sep == " ":
                line = line.replace("\t", " ").strip()
            elif is_loose:
                line = re.sub(f'" ++(?={re.escape(delimiter)}|$)', '"', line)
            yield line + "\n"

    # The second try takes \\" for a quote, and allows spaces after a closing one.
    for escape in (None, "\\"):
        reader = csv.reader(
            source(bool(escape)),
            delimiter=delimiter,
            escapechar=escape,
            skipinitialspace=True,
            strict=True,
        )
        with suppress(csv.Error):
            cells = [cell.replace(delimiter, sep) for cell in next(reader)]
            end = start + reader.line_num
            # If each of its lines is as wide as the whole, two stray quotes have swallowed rows.
            widths = {line.count(sep) + 1 for line in lines[start:end]}
            if end == start + 1 or len(cells) == 1 or widths != {len(cells)}:
                return cells, end
    if sep.isspace() or lines[start].count('"') % 2 == 0:
        return lines[start].split(None if sep == " " else sep), start + 1
    raise InputError(
        "a quote is never closed, or closes only rows further down",
        place=Place(unit="line", number=number),
        remedy='write a quote inside a quoted field as ""',
    )


class _Splitter:
    """Splits the blocks below a table's head into columns."""

    def __init__(self, dialect: Dialect, options: Options) -> None:
        self.sep, self.width, self.options = dialect.sep, len(dialect.names), options
        self.is_lookup = isinstance(options, LookupOptions)
        self.is_table = not (options.has_lists or self.is_lookup)  # No row may be too wide.
        self.header = dialect.header

    def batch(self, block: Block, positions: list[int]) -> Batch:
        columns: list[Cells] | None = None
        if len(block.text) > _FEW_BYTES and self.is_table:
            columns = self._split_with_arrow(block.text, positions)
        if columns is None:
            every = self.columns(list(self.rows(block)))
            columns = [every[i] for i in positions]
            if len(columns[0]) > FEW_ROWS and self.is_table:
                columns = [arrow.text_column(cell or "" for cell in cells) for cells in columns]
        count = len(columns[0])

        def place(index: int) -> Place:
            return Place(unit="line", number=next(islice(self.rows(block), index, None)).line)

        def lines() -> list[str]:
            texts = block.text.removesuffix("\n").split("\n")
            return texts if len(texts) == count else [row.text for row in self.rows(block)]

        return Batch(columns, place, lines)

    def rows(self, block: Block) -> Iterator[Row]:
        names = self.header and self.header.cells
        # A matrix without labels numbers its rows, so there the empty ones count.
        rows = split_rows(block, self.sep, self.options.layout == "matrix" and not names)
        return (row for row in rows if row.cells != names)

    def columns(self, rows: list[Row]) -> list[list[object]]:
        is_regular = not (self.options.has_lists or self.sep == " ")
        table = [
            row.cells if is_regular and len(row.cells) == self.width else self._fit(row)
            for row in rows
        ]
        return [[cells[i] or None for cells in table] for i in range(self.width)]

    def _fit(self, row: Row) -> list[Any]:
        """Return exactly one cell for each column."""
        cells: list[Any] = filled(row.cells)
        last = self.width - 1
        if len(cells) > self.width and self.options.has_lists:
            return [*cells[:last], list(filter(None, cells[last:]))]
        if len(row.cells) > self.width and self.is_lookup:  # A label may hold the separator.
            sep = self.sep.strip(" ") or None
            cells = re.split(f"{re.escape(self.sep)}(?! )", row.text)
            if '"' in row.text:
                cells = row.cells
            elif len(cells) != self.width or not sep:
                cells = row.text.split(sep, last)
            return [cell.strip().rstrip(self.sep) for cell in cells]
        # Between spaces, a cell that is left out would shift the others.
        is_spaced = self.is_table and self.sep == " "
        is_short = len(cells) < self.width and (
            is_spaced or (self.is_table and len(row.cells) == 1)
        )
        is_short = is_short and "remove" not in map(str.lower, cells)
        if is_spaced and cells[0] in ("#", "%") and not self.options.sep:
            cause = "a comment stands among the rows"
            remedy = Message("remove it, or take it for a row with {}", Option("sep", " "))
        elif len(cells) > self.width or is_short:
            cause = f"{quote_value(row.text)} is not the table's {self.width} fields"
            remedy = Message(
                "mend it, or give {} for another separator, {} for lines above the table, or {}",
                Option("sep"),
                Option("skip"),
                OTHER_LAYOUTS,
            )
        else:
            return cells + [""] * (self.width - len(cells))
        raise InputError(cause, place=Place(unit="line", number=row.line), remedy=remedy)

    def _split_with_arrow(self, text: str, positions: list[int]) -> list[pa.Array] | None:
        """Return some columns, or None if a row is empty, ragged, or quoted in an unusual way."""
        import pyarrow as pa
        import pyarrow.compute as pc
        from pyarrow import csv as arrow_csv

        sep = self.sep
        has_comments = (
            sep == " " and ("#" in text or "%" in text) and re.search(r"(?m)^[#%]\s", text)
        )
        if has_comments or (self.header and self.header.text in text):
            return None
        if '"' in text and not (re.fullmatch("[!-~\t]", sep) and _is_well_quoted(text, sep)):
            return None
        if sep == " ":
            text = text.replace("\t", " ")
            if re.search("^ |  ", text[:4096]):  # The columns are aligned.
                while "  " in text:
                    text = text.replace("  ", " ")
                text = text.replace("\n ", "\n").lstrip(" ")
        elif len(sep.encode()) > 1:
            text, sep = text.replace(sep, _STAND_IN), _STAND_IN
        first_line = text[: text.find("\n", 1)].strip("\n")
        width = len(next(csv.reader([first_line], delimiter=sep)))
        names = list(map(str, range(max(width, self.width))))
        trailing = list(range(self.width, width))  # These are empty, if rows end in separators.
        every = list(range(self.width)) if self.sep == " " else []  # None of these may be empty.
        wanted = list(map(str, dict.fromkeys(positions + trailing + every)))
        try:
            table = arrow_csv.read_csv(
                arrow.buffer_reader(text.encode()),
                arrow_csv.ReadOptions(column_names=names, use_threads=self.options.threads),
                arrow_csv.ParseOptions(delimiter=sep),
                arrow_csv.ConvertOptions(
                    check_utf8=False,
                    column_types=dict.fromkeys(wanted, pa.string()),
                    include_columns=wanted,
                    null_values=[""],
                    strings_can_be_null=True,
                ),
            )
        except pa.ArrowInvalid:
            return None
        if not len(table) or any(table[str(i)].null_count < len(table) for i in trailing):
            return None
        if any(table[str(i)].null_count for i in every):
            return None
        columns = [pa.concat_arrays(table[str(i)].chunks) for i in positions]
        has_blanks = [cells.null_count > 0 for cells in columns]
        if not text.isascii() or any(space != sep and space in text for space in " \t"):
            columns = list(map(pc.utf8_trim_whitespace, columns))
            shortest = (pc.min(pc.binary_length(cells), skip_nulls=False) for cells in columns)
            has_blanks = [not length.as_py() for length in shortest]
        return None if all(has_blanks) else columns


def _is_well_quoted(text: str, sep: str) -> bool:
    """Return whether each quoted field is quoted whole, on one line. Arrow does not check."""
    import pyarrow.compute as pc

    sep = f"\\x{ord(sep):02x}"
    field = rf'(?:"(?:[^"\n]|"")*"| *(?:[^" {sep}\n][^{sep}\n]*)?)'
    whole = arrow.text_column([text]).cast("large_binary")
    return bool(pc.match_substring_regex(whole, rf"^(?:{field}[{sep}\n])*{field}$").true_count)
