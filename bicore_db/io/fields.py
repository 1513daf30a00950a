"""Split a block of lines into fields: all at once where it is regular, else line by line."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bicore_db.io.text import Block, line_count
from bicore_db.io.weights import is_number
from bicore_db.util import arrow

BLANKS = " "  # as a separator: any run of spaces and tabs
WORD = re.compile(r"\d{4}-\d\d-\d\d \d\d:[^ \t\n]+|[^ \t\n]+")  # a date keeps its clock


class Record(NamedTuple):
    line: int  # where it starts
    fields: list[str]  # unquoted and trimmed
    unclosed: bool  # a field opens a quote and never closes it
    text: str  # as written, less its line end


def records(block: Block, sep: str, empty: bool = False) -> Iterator[Record]:
    """The rows that are not blank, and with `empty` those of separators alone.

    Quotes count only where they enclose a whole field, and no other rows.
    """
    if sep == BLANKS:
        pad, gap, bare = r"[ \t]*+", r"[ \t]++(?!\n)", WORD.pattern + "|"
    else:
        pad, gap, bare = " *+", re.escape(sep), ".*?"
    field = rf'{pad}(?:"((?:[^"X]++|"")*+)"|"((?:[^"\\\n]++|\\.)*+)"|({bare}))'
    field += rf"(?:{pad}(\n)|{gap}| ++{gap})"
    spanning, in_line = (re.compile(field.replace("X", stop, 1)) for stop in ("", r"\n"))
    blank = re.compile(r"[ \n]*\n" if empty else rf"[ \t\n{re.escape(sep[0])}]*\n")
    split = WORD.findall if sep == BLANKS else partial(str.split, sep=sep)
    text, start, line = block.data.decode(), 0, block.line
    while start < len(text):
        end, unclosed = text.index("\n", start) + 1, False
        row = text[start:end]
        if '"' not in row:
            fields = split(row)
        else:
            fields, unclosed, end = _quoted(spanning, text, start)
            if end > start + len(row) and _swallows(text[start : end - 1], len(fields), split):
                fields, unclosed, end = _quoted(in_line, text, start)
        if any(fields := list(map(str.strip, fields))) or (empty and len(fields) > 1):
            yield Record(line, fields, unclosed, text[start : end - 1])
        elif run := blank.match(text, end):
            end = run.end()
        line += text.count("\n", start, end)
        start = end


def _quoted(field: re.Pattern[str], text: str, start: int) -> tuple[list[str], bool, int]:
    """A row's fields, whether one leaves a quote open, and where the row ends."""
    fields, unclosed = [], False
    for found in field.finditer(text, start):
        doubled, escaped, plain, last = found.groups("")
        escaped = escaped and re.sub(r'\\(["\\])', r"\1", escaped)
        fields.append(plain or escaped or doubled.replace('""', '"'))
        unclosed |= plain.startswith('"') and plain.count('"') % 2 == 1
        if last:
            break
    return fields, unclosed, found.end()


def _swallows(text: str, width: int, split: Callable[[str], list[str]]) -> bool:
    """Whether most lines inside a quote are rows like the one that opens it. Prose is unlike."""
    first, *others = (split(line) for line in text.split("\n", 100)[:100] if line.strip())
    opens = max(i for i, field in enumerate(first) if field.lstrip().startswith('"') or not i)

    def shape(fields: list[str]) -> list[tuple[bool, bool]]:
        kinds = [(is_number(field), field[:1] == " ") for field in fields]
        return kinds[: max(opens, 2)]

    alike = [len(row) == len(first) and shape(row) == shape(first) for row in others]
    return len(first) >= max(width, 2) and 2 * sum(alike) >= max(len(alike), 1)


def regular_columns(
    data: bytes, sep: str, width: int, threads: bool, empty: bool = False
) -> list[Any] | None:
    """What `records` gives, as Arrow columns, if every row has `width` fields and sound quotes."""
    import pyarrow as pa
    import pyarrow.compute as pc
    from pyarrow import csv

    quoted, mark = b'"' in data, sep
    if sep == BLANKS:
        tidy = _single_spaces(data)
    elif len(sep.encode()) > 1:
        if b"\x1f" in data:
            return None
        tidy, mark = data.replace(sep.encode(), b"\x1f"), "\x1f"
    else:
        tidy = data
    if quoted and (tidy != data or not _sound_quotes(data, mark)):
        return None
    names = list(map(str, range(width)))
    try:
        table = csv.read_csv(
            arrow.reader(tidy),
            csv.ReadOptions(use_threads=threads, column_names=names),
            csv.ParseOptions(delimiter=mark, newlines_in_values=quoted),
            csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(names, pa.string()),
                null_values=["", " "],
                strings_can_be_null=True,
            ),
        )
    except pa.ArrowInvalid:
        return None
    if quoted and len(table) < line_count(data):
        for column in table.columns:  # a cell of lines, with as many separators as a row
            lines = column.filter(pc.match_substring(column, "\n"))
            marks = pc.max(pc.count_substring_regex(lines, rf"\x{{{ord(mark):x}}}([^ ]|$)")).as_py()
            if marks is not None and marks >= (width - 1) // 2 + 1:
                return None
    if not empty and all(column.null_count for column in table.columns):
        filled = table[0].is_valid()
        for column in table.columns:
            filled = pc.or_(filled, column.is_valid())
        table = table.filter(filled)
    return table.columns


def _single_spaces(data: bytes) -> bytes:
    letters = np.frombuffer(data.replace(b"\t", b" "), np.uint8)
    for step in (1, -1):  # drop spaces that follow a gap, then those that end a line
        space = letters == ord(" ")
        spare = space & np.roll(space | (letters == ord("\n")), step)
        letters = letters[~spare] if spare.any() else letters
    return letters.tobytes()


def _sound_quotes(data: bytes, sep: str) -> bool:
    """Arrow would drop stray quotes, and let an open one swallow the rows below it."""
    import pyarrow as pa
    import pyarrow.compute as pc

    ends = rf"\x{ord(sep):02x}\n"
    field = rf'"([^"]|"")*"| *([^" {ends}][^{ends}]*)?'
    buffers = [None, pa.py_buffer(np.array([0, len(data)], np.int32)), pa.py_buffer(data)]
    whole = pa.Array.from_buffers(pa.binary(), 1, buffers)
    return pc.match_substring_regex(whole, rf"\A(({field})[{ends}])*\z")[0].as_py()
