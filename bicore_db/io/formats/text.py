"""Turn a file's bytes into blocks of whole lines, in UTF-8 with LF line ends."""

import codecs
import re
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from bicore_db.errors import InputError, Place
from bicore_db.io.options import Options
from bicore_db.io.table import log, quote_value

MAX_LINE = 4 << 20  # in bytes; also the size of a block
# Blank lines and comments are *idle*. These limits hold unless a tenth of the text is rows.
MAX_IDLE_BYTES = 64 << 20
_MAX_IDLE_LINES = 1 << 22
_IDLE_LINES = re.compile(rb"(?m)^(?:[ \t\n,;|]*\n|(?:[#%]++[ \t]|[#%/]{2}|```).*+\n|[#%]\n)++")
# Western text has few accents in a row, and none of the bytes that cp1252 leaves undefined.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|([\x81-\x9f].){3}|[\x81\x8d\x8f\x90\x9d]")


class Block(NamedTuple):
    line: int  # the number of its first line, from 1
    data: bytes  # whole lines, each with its line end

    def after(self, line: int) -> "Block":
        """Return what follows the line of this number."""
        count = max(line - self.line + 1, 0)
        parts = self.data.split(b"\n", count)
        return Block(self.line + count, parts[count] if count < len(parts) else b"")

    def line_at(self, position: int) -> int:
        """Return the number of the line that holds a byte."""
        return self.line + self.data.count(b"\n", 0, position)

    def head(self, size: int) -> "Block":
        """Return the first lines, up to the one that passes `size` bytes."""
        end = self.data.find(b"\n", size)
        return self if end < 0 else Block(self.line, self.data[: end + 1])


def line_count(data: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))


def content_lines(block: Block, comment: str) -> Iterator[tuple[int, str]]:
    """Yield the number and the text of each line that is neither blank nor a comment."""
    line = block.line
    for match in re.finditer(rf"((?:\s*\n|{comment}.*\n)*+)(.*)\n?", block.data.decode()):
        skipped, text = match.groups()
        line += skipped.count("\n")
        if text:
            yield line, text
        line += 1


def utf8_chunks(
    chunks: Iterator[bytes], label: str, encoding: str | None, remedy: str
) -> tuple[bytes, Iterator[bytes], bool]:
    """Return a file's first chunk, all its chunks, and whether they are sure to be UTF-8."""
    first = next(chunks, b"")
    encoding = encoding or _detect_wide_encoding(first)
    if encoding:
        chunks = _recode(chain([first], chunks), label, encoding, remedy)
        first = next(chunks, b"")
    first = first.removeprefix(codecs.BOM_UTF8)
    if fenced := re.fullmatch(rb"(?s)```\w*(\r?\n.*\n)```\s*", first):  # It came from Markdown.
        first = fenced[1]
    second = next(chunks, b"")
    # Without a line end, the last line would be a block of its own, and so be in no sample.
    ending = b"\n" if first and not second and not first.endswith(b"\n") else b""
    return first, chain([first + ending, second], chunks), bool(encoding)


def text_blocks(
    chunks: Iterator[bytes], label: str, is_utf8: bool, remedy: str = Options.encoding_remedy
) -> Iterator[Block]:
    """Return the text in blocks. `remedy` says what to do about text in another encoding."""
    blocks = _limit_idle_lines(_cut_at_lines(chunks, label, remedy), label)
    return blocks if is_utf8 else _decode_utf8_or_western(blocks, label, remedy)


def _detect_wide_encoding(start: bytes) -> str | None:
    """Detect UTF-32 or UTF-16 by a byte-order mark, or UTF-16 by the zeros that ASCII has in it."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if re.match(rb"([\t-~]\0){4}", start):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(\0[\t-~]){4}", start) else None


def _recode(chunks: Iterator[bytes], label: str, encoding: str, remedy: str) -> Iterator[bytes]:
    try:
        yield from map(str.encode, codecs.iterdecode(chunks, encoding))
    except UnicodeError as error:
        raise InputError(f"{label} is not text in {encoding} ({error})", remedy=remedy) from None


def _cut_at_lines(chunks: Iterator[bytes], label: str, remedy: str) -> Iterator[Block]:
    line, rest = 1, b""
    for chunk in chunks:
        data = rest + chunk
        final_cr = b"\r" if data.endswith(b"\r") else b""  # Its LF may be in the next chunk.
        if b"\r" in data:
            data = data.removesuffix(final_cr).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if b"\xef" in data:  # Where files were joined, each may have brought a byte-order mark.
            data = data.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")
        if b"\0" in data:
            raise InputError(
                "a NUL byte, so this is a binary file of no known kind",
                place=Place(label, "line", Block(line, data).line_at(data.index(0))),
                remedy=f"if it is text, remove the NULs or {remedy}",
            )
        if len(data) > MAX_LINE and data.find(b"\n", 0, MAX_LINE + 1) < 0:
            raise InputError(
                f"longer than the limit of {MAX_LINE >> 20} MiB",
                place=Place(label, "line", line),
                remedy="write one edge a line",
            )
        cut = _find_cut(data)
        rest = data[cut:] + final_cr
        if cut:
            block = Block(line, data[:cut])
            yield block
            line += line_count(block.data)
    if rest:
        yield Block(line, rest.removesuffix(b"\r") + b"\n")


def _find_cut(data: bytes) -> int:
    """Return the end of the last whole line, or of an earlier one if that is inside quotes."""
    reach = MAX_LINE // 4  # A quote that opened further back is taken for a stray one.
    last = cut = data.rfind(b"\n") + 1
    quotes = data.count(b'"', 0, cut) if b'"' in data and len(data) > reach else 0
    while quotes % 2 and cut and last - cut < reach:
        line_start = data.rfind(b"\n", 0, data.rfind(b'"', 0, cut)) + 1
        quotes -= data.count(b'"', line_start, cut)
        cut = line_start
    return cut if cut and last - cut < reach else last


def _limit_idle_lines(blocks: Iterator[Block], label: str) -> Iterator[Block]:
    """Idle lines cost time and no memory, so nothing else would stop a small archive of them."""
    idle_bytes = idle_lines = all_bytes = 0
    for block in blocks:
        data = block.data
        all_bytes += len(data)
        # If none of four lines spread over the block is idle, most of it is rows.
        probes = (data.rfind(b"\n", 0, len(data) * i // 5) + 1 for i in range(1, 5))
        if any(_IDLE_LINES.match(data, probe) for probe in probes):
            rows = _IDLE_LINES.sub(b"", data)
            idle_bytes += len(data) - len(rows)
            idle_lines += line_count(data) - line_count(rows)
        is_past_limit = idle_bytes > MAX_IDLE_BYTES or idle_lines > _MAX_IDLE_LINES
        if is_past_limit and idle_bytes > all_bytes * 0.9:
            raise InputError(
                f"blank lines and comments pass the limit of {MAX_IDLE_BYTES >> 20} MiB or "
                f"{_MAX_IDLE_LINES:,} lines",
                place=Place(label, "line", block.line),
                remedy="remove them",
            )
        yield block


def _decode_utf8_or_western(blocks: Iterator[Block], label: str, remedy: str) -> Iterator[Block]:
    """Pass UTF-8 on. Text that is nowhere UTF-8 and looks Western is taken for cp1252."""
    has_utf8 = has_other = False
    for block in blocks:
        if block.data.isascii():
            yield block
            continue
        position = 0
        try:
            block.data.decode()
            has_utf8 = True
        except UnicodeDecodeError as error:
            position = error.start
            has_utf8 |= not block.data.decode(errors="ignore").isascii()
            has_other = True
        if not has_other:
            yield block
            continue
        place = Place(label, "line", block.line_at(position))
        if has_utf8:
            near = block.data[max(position - 15, 0) : position + 15].decode("cp1252", "replace")
            raise InputError(
                f"only part of the file is UTF-8, near {quote_value(near)}",
                place=place,
                remedy=f"mend it, or {remedy}",
            )
        if _NOT_WESTERN.search(block.data):
            raise InputError("the text is not UTF-8", place=place, remedy=remedy)
        log.warning("%s: not UTF-8, so read as cp1252; if that is wrong, %s", place, remedy)
        yield Block(block.line, block.data.decode("cp1252").encode())
