"""Split a block of lines into fields: line by line, or all at once where the block is regular."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bicore_db.io.formats.text import Block, line_count
from bicore_db.io.weights import is_number
from bicore_db.util import arrow

if TYPE_CHECKING:
    import pyarrow as pa

BLANKS = " "  # As a separator, this stands for any run of spaces and tabs.
# This is a field between blanks. A date and its clock are one field.
WORD = re.compile(r"\d{4}-\d\d-\d\d \d\d:[^ \t\n]+|[^ \t\n]+")


class Record(NamedTuple):
    """One row of a text table, which may span lines inside quotes."""

    line: int  # where it starts
    fields: list[str]  # unquoted and trimmed
    unclosed: bool  # A field opens a quote and never closes it.
    text: str  # as written, without its line end


def split_records(block: Block, sep: str, keep_empty: bool = False) -> Iterator[Record]:
    """Yield the rows that are not blank, and with `keep_empty` also those of separators alone.

    Quotes count only where they enclose a whole field, and enclose no other rows.
    """
    multiline_field = _field_pattern(sep, multiline=True)
    one_line_field = _field_pattern(sep, multiline=False)
    blank_lines = re.compile(r"[ \n]*\n" if keep_empty else rf"[ \t\n{re.escape(sep[0])}]*\n")
    split = WORD.findall if sep == BLANKS else partial(str.split, sep=sep)
    text, start, line = block.data.decode(), 0, block.line
    while start < len(text):
        end = line_end = text.index("\n", start) + 1
        row, unclosed = text[start:end], False
        if '"' not in row:
            fields = split(row)
        else:
            fields, unclosed, end = _split_quoted(multiline_field, text, start)
            if end > line_end and _swallows_rows(text[start : end - 1], len(fields), split):
                fields, unclosed, end = _split_quoted(one_line_field, text, start)
        fields = list(map(str.strip, fields))
        if any(fields) or (keep_empty and len(fields) > 1):
            yield Record(line, fields, unclosed, text[start : end - 1])
        elif blanks := blank_lines.match(text, end):
            end = blanks.end()
        line += text.count("\n", start, end)
        start = end


def split_tight(row: Record, sep: str) -> list[str]:
    """Split a row only at the separators that no space follows, unlike the commas of prose."""
    if '"' in row.text or sep not in (",", ";"):
        return row.fields
    return re.split(rf"{sep}(?! +\S)", row.text)


def _field_pattern(sep: str, multiline: bool) -> re.Pattern[str]:
    """Return the pattern of one field and what ends it. `_split_quoted` names its four groups."""
    if sep == BLANKS:
        padding, gap, unquoted = r"[ \t]*+", r"[ \t]++(?!\n)", WORD.pattern + "|"
    else:
        # Trying to end a field at each of its spaces would take quadratic time.
        unquoted = ".*?" if sep[0] == " " else r"(?:.*?[^ \n])??"
        padding, gap = " *+", re.escape(sep)
    inside_quotes = r'[^"]' if multiline else r'[^"\n]'
    with_doubled_quotes = rf'"((?:{inside_quotes}++|"")*+)"'
    with_backslashes = r'"((?:[^"\\\n]++|\\.)*+)"'
    return re.compile(
        rf"{padding}(?:{with_doubled_quotes}|{with_backslashes}|({unquoted}))"
        rf"(?:{padding}(\n)|{gap}| ++{gap})"
    )


def _split_quoted(field: re.Pattern[str], text: str, start: int) -> tuple[list[str], bool, int]:
    """Return a row's fields, whether one leaves a quote open, and where the row ends."""
    fields, unclosed = [], False
    for match in field.finditer(text, start):
        doubled, escaped, unquoted, line_end = match.groups("")
        if escaped:
            fields.append(re.sub(r'\\(["\\])', r"\1", escaped))
        else:
            fields.append(unquoted or doubled.replace('""', '"'))
        unclosed |= unquoted.startswith('"') and unquoted.count('"') % 2 == 1
        if line_end:
            break
    return fields, unclosed, match.end()


def _swallows_rows(text: str, width: int, split: Callable[[str], list[str]]) -> bool:
    """Return whether most lines inside a quote are rows like the one that opens it, not prose."""
    first, *others = (split(line) for line in text.split("\n", 100)[:100] if line.strip())
    quoted = [i for i, field in enumerate(first) if field.lstrip().startswith('"')]
    compared_fields = max([2, *quoted])

    def shape(fields: list[str]) -> list[tuple[bool, bool]]:
        return [(is_number(field), field[:1] == " ") for field in fields[:compared_fields]]

    alike = [len(row) == len(first) and shape(row) == shape(first) for row in others]
    return len(first) >= max(width, 2) and 2 * sum(alike) >= max(len(alike), 1)


def split_with_arrow(
    data: bytes, sep: str, width: int, threads: bool, keep_empty: bool = False
) -> list[pa.ChunkedArray] | None:
    """Return the fields of `split_records` as Arrow columns, many times faster.

    The result is None unless every row has `width` fields and sound quotes.
    """
    import pyarrow as pa
    import pyarrow.compute as pc
    from pyarrow import csv

    # Arrow takes only a delimiter of one byte.
    rewritten, delimiter = data, sep
    if sep == BLANKS:
        rewritten = _squeeze_blanks(data)
    elif len(sep.encode()) > 1:
        if b"\x1f" in data:
            return None
        rewritten, delimiter = data.replace(sep.encode(), b"\x1f"), "\x1f"
    has_quotes = b'"' in data
    if has_quotes and (rewritten != data or not _has_sound_quotes(data, delimiter)):
        return None
    names = list(map(str, range(width)))
    try:
        table = csv.read_csv(
            arrow.buffer_reader(rewritten),
            csv.ReadOptions(use_threads=threads, column_names=names),
            csv.ParseOptions(delimiter=delimiter, newlines_in_values=has_quotes),
            csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(names, pa.string()),
                null_values=["", " "],
                strings_can_be_null=True,
            ),
        )
    except pa.ArrowInvalid:
        return None
    if has_quotes and len(table) < line_count(data) and _may_swallow_rows(table, delimiter):
        return None
    if not keep_empty and all(column.null_count for column in table.columns):
        has_value = table[0].is_valid()
        for column in table.columns:
            has_value = pc.or_(has_value, column.is_valid())
        table = table.filter(has_value)
    return table.columns


def _may_swallow_rows(table: pa.Table, delimiter: str) -> bool:
    """Return whether a cell spans lines and holds over half as many delimiters as a row does."""
    import pyarrow.compute as pc

    pattern = rf"\x{{{ord(delimiter):x}}}([^ ]|$)"
    for column in table.columns:
        multiline = column.filter(pc.match_substring(column, "\n"))
        most = pc.max(pc.count_substring_regex(multiline, pattern)).as_py()
        if most is not None and most > (table.num_columns - 1) // 2:
            return True
    return False


def _squeeze_blanks(data: bytes) -> bytes:
    """Turn each run of blanks into one space, and drop those at either end of a line."""
    letters = np.frombuffer(data.replace(b"\t", b" "), np.uint8)
    for shift in (1, -1):  # Drop the spaces after a space or line end, and then those before one.
        is_space = letters == ord(" ")
        spare = is_space & np.roll(is_space | (letters == ord("\n")), shift)
        if spare.any():
            letters = letters[~spare]
    return letters.tobytes()


def _has_sound_quotes(data: bytes, delimiter: str) -> bool:
    """Arrow would drop stray quotes, and let an open one swallow the rows below it."""
    import pyarrow as pa
    import pyarrow.compute as pc

    ends = rf"\x{ord(delimiter):02x}\n"
    field = rf'"([^"]|"")*"| *([^" {ends}][^{ends}]*)?'
    buffers = [None, pa.py_buffer(np.array([0, len(data)], np.int32)), pa.py_buffer(data)]
    as_one_cell = pa.Array.from_buffers(pa.binary(), 1, buffers)
    return pc.match_substring_regex(as_one_cell, rf"\A(({field})[{ends}])*\z")[0].as_py()
