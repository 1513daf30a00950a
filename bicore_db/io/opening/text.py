"""Read decoded text in blocks of whole lines, within the limits that hold for any text."""

import re
from collections.abc import Iterable, Iterator
from typing import IO, NamedTuple

from bicore_db.errors import InputError, Message, Option, Place
from bicore_db.io.options import LookupOptions, Options
from bicore_db.util import memory

MAX_LINE = 1 << 22
_MAX_IDLE = 1 << 26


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
        line += text.count("\n")


def _check_decoded(text: str, line: int, options: Options) -> None:
    start = text.find("\0", 0, 1024)
    try:
        if not text.isascii():
            text.encode()
    except UnicodeEncodeError as error:
        start = error.start
    if start < 0:
        return
    examples = ("utf-16",) if "\0" in text[:1024] else ("cp1252", "cp1251")
    remedy: str = Message(
        "if it is text, name its encoding, as in " + " or ".join(["{}"] * len(examples)),
        *(Option("encoding", name) for name in examples),
    )
    raise InputError(
        f"this is not text in {options.encoding or 'UTF-8'}",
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
        self._size = 0

    def count(self, block: Block, rows: int) -> None:
        if rows <= len(block.text) >> 10 and rows <= block.text.count("\n") // 10:
            self._size += len(block.text)
        if self._size > _MAX_IDLE:
            cause = f"blank lines and comments pass the limit of {_MAX_IDLE >> 20} MiB"
            raise InputError(
                cause, place=Place(unit="line", number=block.line), remedy="remove them"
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
