"""Split a block of lines into fields: all at once where it is regular, else line by line."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bicore_db.base import arrow
from bicore_db.sources.text import Block

BLANKS = " "  # as a separator: any run of spaces and tabs
WORD = re.compile(r"\d{4}-\d\d-\d\d \d\d:[^ \t\n]+|[^ \t\n]+")  # a date keeps its clock


class Record(NamedTuple):
    line: int  # where it starts
    fields: list[str]  # unquoted and trimmed
    unclosed: bool  # a field opens a quote and never closes it
    text: str  # as written, less its line end


def records(block: Block, sep: str) -> Iterator[Record]:
    """The rows that are not blank. Quotes count only where they enclose a whole field."""
    if sep == BLANKS:
        pad, gap, bare = r"[ \t]*+", r"[ \t]++(?!\n)", WORD.pattern + "|"
    else:
        pad, gap, bare = " *+", re.escape(sep), ".*?"
    field = re.compile(rf'{pad}(?:"((?:[^"]++|"")*+)"|({bare}))(?:{pad}(\n)|{gap}| ++{gap})')
    text, start, line = block.data.decode(), 0, block.line
    while start < len(text):
        end, unclosed = text.index("\n", start) + 1, False
        row = text[start:end]
        if '"' not in row:
            fields = WORD.findall(row) if sep == BLANKS else row.split(sep)
        else:
            fields = []
            for found in field.finditer(text, start):
                quoted, plain, last = found.groups("")
                fields.append(plain or quoted.replace('""', '"'))
                unclosed |= plain.startswith('"') and plain.count('"') % 2 == 1
                if last:
                    end = found.end()
                    break
        if any(fields := list(map(str.strip, fields))):
            yield Record(line, fields, unclosed, text[start : end - 1])
        line += text.count("\n", start, end)
        start = end


def regular_columns(data: bytes, sep: str, width: int, threads: bool) -> list[Any] | None:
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
    if all(column.null_count for column in table.columns):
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
