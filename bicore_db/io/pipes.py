"""Read changes from a pipe in batches, as if they were the parts of one CSV or JSON Lines file."""

import codecs
import io
import math
import queue
import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import IO

from bicore_db.errors import ArgumentError, InputError
from bicore_db.io.opening import json_files
from bicore_db.io.opening.delimited import Dialect, delimited_table
from bicore_db.io.opening.files import errors_in, is_compressed, refuse_markup
from bicore_db.io.opening.text import MAX_LINE, read_blocks
from bicore_db.io.options import Options
from bicore_db.io.reading import Reader
from bicore_db.io.tables import Table
from bicore_db.io.values.ops import op_word
from bicore_db.util.rows import OPS, Rows

_OPEN_QUOTE = re.compile(rb'(?:^|[,;|\t ])"(?:[^"]|"")*+\Z')
_ONE_LINE_OF_WORDS = re.compile(rb"(?i)(\s*+[#%].*+)*+\s*+(?!insert|add|remove|\{)[^\d\n]*\s*")


class StreamReader:
    """Cuts a stream into batches, and reads them. The first rows settle the dialect and columns."""

    def __init__(self, label: str, options: Options) -> None:
        if options.unfolds:
            remedy = f"for {options.layout}, name a file"
            raise ArgumentError("a pipe carries one change a line", remedy=remedy)
        self.label = label
        self.has_rows = False  # whether any batch so far had one
        self._reader = Reader(options, changes=True)
        self._options = self._reader.options
        self._head = b""  # the batches before the first row
        self._dialect: Dialect | None = None
        self._is_json = False
        self._keys: dict[str, None] = {}

    def batches(
        self, stream: IO[bytes], size: int, seconds: float, stop: Callable[[], bool] = bool
    ) -> Iterator[bytes]:
        """Yield whole records in UTF-8: `size` of them, or fewer once the first is `seconds` old.

        Once `stop` returns true, it yields the records that it has taken from the stream, and ends.
        """
        arrived = _listen(stream, self.label, self._options.encoding, stop)
        batch: list[bytes] = []
        unfinished, deadline = b"", math.inf
        while True:
            chunk: bytes | Exception | None = b""
            with suppress(queue.Empty):
                chunk = arrived.get(timeout=min(max(deadline - time.monotonic(), 0), 0.2))
            if isinstance(chunk, Exception):
                raise chunk
            if chunk is None or (not chunk and stop()):
                if last := b"".join(batch) + (b"" if stop() else unfinished):
                    yield last
                return
            records, unfinished = _whole_records(unfinished + chunk, self.label)
            for record in records:
                deadline = min(deadline, time.monotonic() + seconds)
                batch.append(record)
                if len(batch) >= size and self._can_be_read(batch):
                    yield b"".join(batch)
                    batch, deadline = [], math.inf
            if time.monotonic() >= deadline:
                deadline = math.inf
                if self._can_be_read(batch):
                    yield b"".join(batch)
                    batch = []

    def _can_be_read(self, batch: list[bytes]) -> bool:
        """A first line of words must wait for the next, which shows whether it is a header."""
        is_settled = self.has_rows or self._options.header is not None
        return is_settled or not _ONE_LINE_OF_WORDS.fullmatch(self._head + b"".join(batch))

    def read(self, batch: bytes, lines_before: int) -> Rows | None:
        """Return a batch's rows, if it has any. An error counts lines from the stream's start."""
        data, line = self._head + batch, lines_before + 1 - self._head.count(b"\n")
        with errors_in(self.label):
            tables = self._tables(data.decode(errors="surrogateescape"), line)
            if not any(table.has_rows for table in tables):
                self._head = b"" if self.has_rows else data
                return None
            self._reader.restart()
            for table in tables:
                self._reader.add(table)
        rows = self._reader.finish()
        if not self.has_rows:
            self._reader.log_choices(rows)
        self._head, self.has_rows = b"", True
        return rows

    def _tables(self, text: str, line: int) -> list[Table]:
        options, start = self._options, text[:4096].lstrip("\ufeff")
        if not self.has_rows:
            self._is_json = json_files.is_json(start, options)
        blocks = read_blocks(io.StringIO(text), options, line)
        if self._is_json:
            return list(json_files.lines_tables(blocks, self.label, options, self._keys))
        if not self.has_rows:
            refuse_markup(start, options)
        table, dialect = delimited_table(blocks, self.label, options, self._dialect)
        if dialect and table.has_rows:
            # Bare changes are measured in each batch, since a removal has fewer fields.
            are_bare_changes = not any(table.names) and op_word(table.sample[0][0]) in OPS
            self._dialect = None if are_bare_changes else dialect
            self._options = replace(options, sep=dialect.sep, header=False, skip=0)
        return [table]


def _listen(
    stream: IO[bytes], label: str, encoding: str | None, stop: Callable[[], bool]
) -> queue.Queue[bytes | Exception | None]:
    """Return a queue of what arrives, with None at the end. A read cannot be given a deadline."""
    arrived: queue.Queue[bytes | Exception | None] = queue.Queue(16)
    # A thread that waits inside a buffered reader holds a lock that Python needs in order to exit.
    stream = getattr(stream, "raw", stream)
    read = getattr(stream, "read1", stream.read)
    decode = codecs.getincrementaldecoder(encoding or "utf-8")("surrogateescape").decode

    def listen() -> None:
        try:
            with errors_in(label):
                if is_compressed(chunk := read(1 << 16)):
                    raise InputError("it is packed", remedy="unpack it first, or name its file")
                while chunk:
                    arrived.put(decode(chunk).encode(errors="surrogateescape"))
                    chunk = b"" if stop() else read(1 << 16)
            arrived.put(None)
        except Exception as error:
            arrived.put(error)

    threading.Thread(target=listen, name="bicore_db pipe", daemon=True).start()
    return arrived


def _whole_records(data: bytes, label: str) -> tuple[list[bytes], bytes]:
    """Return the whole lines, joined where a quoted field spans them, and what is left over."""
    *lines, rest = data.split(b"\n")
    records, record = [], b""
    for line in lines:
        record += line + b"\n"
        in_quotes = record.count(b'"') % 2 and record[:1] != b"{" and _OPEN_QUOTE.search(record)
        if not in_quotes:
            records.append(record)
            record = b""
    if len(record) + len(rest) > MAX_LINE:
        raise InputError(f"{label} has a line or a quoted field of more than {MAX_LINE >> 20} MiB")
    return records, record + rest
