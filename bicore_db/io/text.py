"""Turn a file's bytes into blocks of whole lines, in UTF-8 with LF line ends."""

import codecs
import re
from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from bicore_db.errors import InputError
from bicore_db.io.cells import quote_value
from bicore_db.io.table import log

MAX_LINE = 4 << 20  # bytes, and the size of a block
# Of blank lines and comments, unless a tenth of the text is rows.
MAX_IDLE, MAX_IDLE_LINES = 64 << 20, 1 << 22
IDLE = re.compile(rb"(?m)^(?:[ \t\n,;|]*\n|(?:[#%]++[ \t]|[#%/]{2}|```).*+\n|[#%]\n)++")
REMEDY = "name the file's encoding with encoding=, such as 'cp1252', 'cp1251' or 'utf-16'"


class Block(NamedTuple):
    line: int  # the number of its first line, from 1
    data: bytes  # ends with a line end

    def after(self, line: int) -> "Block":
        """What follows the line of this number."""
        count = max(line - self.line + 1, 0)
        parts = self.data.split(b"\n", count)
        return Block(self.line + count, parts[count] if count < len(parts) else b"")

    def line_at(self, position: int) -> int:
        return self.line + self.data.count(b"\n", 0, position)


def line_count(data: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))


def lines_of(block: Block, comment: str) -> Iterator[tuple[int, str]]:
    """The lines that are neither blank nor comments, with their numbers."""
    line, text = block.line, block.data.decode()
    for found in re.finditer(rf"((?:\s*\n|{comment}.*\n)*+)(.*)\n?", text):
        line += found[1].count("\n")
        if found[2]:
            yield line, found[2]
        line += 1


def utf8_chunks(file: Any, label: str, encoding: str | None) -> tuple[bytes, Iterator[bytes], bool]:
    """The first piece of a file, all its pieces, and whether they are sure to be UTF-8."""
    chunks = iter(partial(file.read, MAX_LINE), b"")
    first = next(chunks, b"")
    if encoding := encoding or _marked_encoding(first):
        chunks = _recoded(chain([first], chunks), label, encoding)
        first = next(chunks, b"")
    first = first.removeprefix(codecs.BOM_UTF8)
    if fenced := re.fullmatch(rb"(?s)```\w*(\r?\n.*\n)```\s*", first):  # pasted from Markdown
        first = fenced[1]
    return first, chain([first], chunks), bool(encoding)


def text_blocks(chunks: Iterator[bytes], label: str, utf8: bool) -> Iterator[Block]:
    blocks = _not_idle(_whole_lines(chunks, label), label)
    return blocks if utf8 else _utf8_or_western(blocks, label)


def _not_idle(blocks: Iterator[Block], label: str) -> Iterator[Block]:
    """They cost time and no memory, so nothing else would stop a small archive of them."""
    idle = lines = size = 0
    for block in blocks:
        data = block.data
        size += len(data)
        places = (data.rfind(b"\n", 0, len(data) * n // 5) + 1 for n in range(1, 5))
        if any(IDLE.match(data, place) for place in places):  # else most of it is rows
            rows = IDLE.sub(b"", data)
            idle, lines = idle + len(data) - len(rows), lines + line_count(data) - line_count(rows)
        if (idle > MAX_IDLE or lines > MAX_IDLE_LINES) and idle > size * 0.9:
            raise InputError(
                f"{label}, line {block.line}: blank lines and comments pass the limit of "
                f"{MAX_IDLE >> 20} MiB or {MAX_IDLE_LINES:,} lines; remove them"
            )
        yield block


def _marked_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, by the byte-order mark or by the zeros that ASCII has in UTF-16."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if re.match(rb"([\t-~]\0){4}", start):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(\0[\t-~]){4}", start) else None


def _recoded(chunks: Iterator[bytes], label: str, encoding: str) -> Iterator[bytes]:
    try:
        yield from map(str.encode, codecs.iterdecode(chunks, encoding))
    except UnicodeError as error:
        raise InputError(f"{label} is not text in {encoding} ({error}); {REMEDY}") from None


def _whole_lines(chunks: Iterator[bytes], label: str) -> Iterator[Block]:
    line, rest = 1, b""
    for chunk in chunks:
        data = rest + chunk
        held = b"\r" * data.endswith(b"\r")  # its LF may be in the next chunk
        if b"\r" in data:
            data = data.removesuffix(held).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if b"\0" in data:
            raise InputError(
                f"{label}, line {Block(line, data).line_at(data.index(0))}: a NUL byte, so this "
                f"is a binary file of no known kind; if it is text, remove the NULs or {REMEDY}"
            )
        if len(data) > MAX_LINE and data.find(b"\n", 0, MAX_LINE + 1) < 0:
            raise InputError(
                f"{label}, line {line}: longer than the limit of {MAX_LINE >> 20} MiB; "
                "write one edge a line"
            )
        cut = _cut(data)
        rest = data[cut:] + held
        if cut:
            yield (block := Block(line, data[:cut]))
            line += line_count(block.data)
    if rest:
        yield Block(line, rest.removesuffix(b"\r") + b"\n")


def _cut(data: bytes) -> int:
    """The end of the last whole line, or of an earlier one if that is inside quotes."""
    last = cut = data.rfind(b"\n") + 1
    quotes = data.count(b'"', 0, cut) if b'"' in data and len(data) > MAX_LINE // 4 else 0
    while quotes % 2 and cut and last - cut < MAX_LINE // 4:
        start = data.rfind(b"\n", 0, data.rfind(b'"', 0, cut)) + 1
        quotes, cut = quotes - data.count(b'"', start, cut), start
    return cut if cut and last - cut < MAX_LINE // 4 else last


def _utf8_or_western(blocks: Iterator[Block], label: str) -> Iterator[Block]:
    """Text that is nowhere UTF-8, and has few accents in a row, is taken for cp1252."""
    seen: set[str] = set()
    for block in blocks:
        if block.data.isascii():
            yield block
            continue
        try:
            block.data.decode()
            seen.add("utf-8")
            position = 0
        except UnicodeDecodeError as error:
            position = error.start
            if not block.data.decode(errors="ignore").isascii():
                seen.add("utf-8")
            seen.add("cp1252")
        near = block.data[max(position - 15, 0) : position + 15].decode("cp1252", "replace")
        where = f"{label}, line {block.line_at(position)}"
        if len(seen) > 1:
            raise InputError(
                f"{where}: only part of the file is UTF-8, near {quote_value(near)}; mend it, or {REMEDY}"
            )
        if "cp1252" in seen:
            if re.search(rb"[\x80-\xff]{4}|([\x81-\x9f].){3}|[\x81\x8d\x8f\x90\x9d]", block.data):
                raise InputError(f"{where}: the text is not UTF-8; {REMEDY}")
            log.warning("%s: not UTF-8, so read as cp1252; if that is wrong, %s", where, REMEDY)
            block = Block(block.line, block.data.decode("cp1252").encode())
        yield block
