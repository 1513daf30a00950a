"""Read decoded text in blocks of whole lines, within the limits that hold for any text."""

import re
from collections.abc import Iterable, Iterator
from typing import IO, NamedTuple

import numpy as np

from bicore_db.errors import InputError, Message, Place
from bicore_db.io.options import LookupOptions, Options, one_of
from bicore_db.util import memory

MAX_LINE = 1 << 22
_MAX_IDLE, _MAX_IDLE_LINES = 1 << 26, 1 << 22


class Block(NamedTuple):
    line: int  # the number of its first line
    text: str  # Its lines end in LF.


def read_blocks(file: IO[str], options: Options, line: int = 1) -> Iterator[Block]:
    """Yield blocks of a few MiB. A file of ours is decoded with "surrogateescape".

    A block ends inside a line only if that is too long, which `check_lines` refuses.
    """
    while text := file.read(MAX_LINE):
        parts = [text, file.readline(MAX_LINE)]
        # A quoted field may span lines, so read on until the quotes pair up.
        quotes, room = sum(part.count('"') for part in parts if '"' in part), MAX_LINE
        while quotes % 2 and room > 0 and (more := file.readline(MAX_LINE)):
            parts.append(more)
            quotes, room = quotes + more.count('"'), room - len(more)
        text = "".join(parts)
        if "\r" in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        _check_decoded(text, line, options)
        yield Block(line, text.replace("\ufeff", ""))
        data = np.frombuffer(text.encode(errors="surrogatepass"), np.uint8)
        line += int(np.count_nonzero(data == ord("\n")))  # `str.count` takes three times as long.


def _check_decoded(text: str, line: int, options: Options) -> None:
    if (start := text.find("\0", 0, 1024)) >= 0:
        cause, examples = "it has NUL bytes, so it is binary or", ["utf-16"]
    elif not text.isascii() and (match := re.search("[\udc80-\udcff]", text)):
        start, cause, examples = match.start(), "the text is", ["cp1252", "cp1251"]
    else:
        return
    remedy = Message("name its encoding, as in {}", one_of("encoding", examples))
    raise InputError(
        f"{cause} not in {options.encoding or 'UTF-8'}",
        place=Place(unit="line", number=line + text.count("\n", 0, start)),
        remedy=options.encoding_remedy if isinstance(options, LookupOptions) else remedy,
    )


def check_lines(blocks: Iterable[Block]) -> Iterator[Block]:
    """Refuse a line that is too long. Only a block's last lines can be."""
    for block in blocks:
        text = block.text
        for start in range(0, len(text) - MAX_LINE, MAX_LINE // 4):
            start = text.rfind("\n", 0, start) + 1
            if len(text) - start > MAX_LINE and text.find("\n", start, start + MAX_LINE) < 0:
                place = Place(unit="line", number=block.line + text.count("\n", 0, start))
                cause = f"longer than the limit of {MAX_LINE >> 20} MiB"
                raise InputError(cause, place=place, remedy="check the file's format")
        yield block


class IdleText:
    """Counts the text that holds hardly any rows, of which a small archive can hold terabytes."""

    def __init__(self) -> None:
        self._size = self._lines = 0

    def count(self, block: Block, rows: int) -> None:
        if rows <= len(block.text) >> 10 and rows <= (lines := block.text.count("\n")) // 10:
            self._size += len(block.text)
            self._lines += lines
        if self._size > _MAX_IDLE or self._lines > _MAX_IDLE_LINES:
            raise InputError(
                f"blank lines and comments pass the limit of 64 MiB or {_MAX_IDLE_LINES:,} lines",
                place=Place(unit="line", number=block.line),
                remedy="remove them",
            )


def whole_text(blocks: Iterable[Block], remedy: str) -> str:
    """Return all the text, for a parser that needs it at once, if the memory allows."""
    parts, size, idle = [], 0, IdleText()
    for block in blocks:
        parts.append(block.text)
        size += len(block.text)
        if not re.search(r"\S", block.text):
            idle.count(block, 0)
        if size > MAX_LINE:
            memory.check_available(10 * size, "reading it", remedy)
    return "".join(parts)
