"""Read changes from a pipe in batches, as if they were the parts of one CSV or JSON Lines file."""

import codecs
import math
import queue
import re
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import IO, Any

from bicore_db.errors import ArgumentError, InputError
from bicore_db.io.formats import is_compressed, refuse_unsupported
from bicore_db.io.formats.delimited import delimited_table
from bicore_db.io.formats.json_records import is_json_lines, json_lines_tables
from bicore_db.io.formats.text import MAX_LINE, Block, text_blocks
from bicore_db.io.options import Options
from bicore_db.io.plan import plan_tables
from bicore_db.io.reader import CellParsers, check_rows, stream_rows
from bicore_db.io.roles import ColumnGuess
from bicore_db.io.table import Table, TextForm
from bicore_db.io.times import TimeParser
from bicore_db.io.weights import WeightParser
from bicore_db.util.rows import SIDES, Rows

_CHUNK_BYTES = 1 << 16
_OPEN_QUOTE = re.compile(rb'(?:^|[,;|\t ])"(?:[^"]|"")*+\Z')


class StreamReader:
    """Cuts a stream into batches, and reads them. The first rows settle the dialect and columns."""

    def __init__(self, label: str, options: Options) -> None:
        if options.unfolds:
            raise ArgumentError(
                "a pipe carries one change a line", remedy=f"for {options.layout}, name a file"
            )
        self.label = label
        self.has_rows = False  # whether any batch so far had one
        self._options = options
        self._is_json = False
        self._head = b""  # the lines above the first row, which are put before every batch
        # Where the batches are cut must make no difference, so the decimal mark cannot look ahead.
        weights = WeightParser(options.decimal, looks_ahead=False)
        self._parsers = CellParsers(label, weights, TimeParser())
        self._checked: ColumnGuess | None = None
        self._columns: dict[str, int | str] = {}  # role → its position, or in JSON its key
        self._sides_by_order = False

    def batches(self, stream: IO[bytes], size: int, seconds: float) -> Iterator[bytes]:
        """Yield whole records: `size` of them, or fewer once the first is `seconds` old."""
        chunks = _arriving_chunks(stream, self.label, self._options.encoding)
        return _cut_batches(chunks, self.label, size, seconds)

    def read(self, batch: bytes, lines_before: int) -> Rows | None:
        """Return a batch's rows, if it has any. An error counts lines from the stream's start."""
        offset = lines_before - self._head.count(b"\n")
        try:
            return self._read((self._head + batch).removeprefix(codecs.BOM_UTF8))
        except InputError as error:
            if not error.place or error.place.unit != "line":
                raise
            raise error.at(error.place._replace(number=error.place.number + offset)) from None

    def _read(self, data: bytes) -> Rows | None:
        blocks = text_blocks(iter([data]), self.label, is_utf8=bool(self._options.encoding))
        block = Block(1, b"".join(block.data for block in blocks))
        if not self.has_rows:
            refuse_unsupported(block.data, self.label, self._options)
            self._is_json = is_json_lines(block.data, self._options)
        if self._is_json:
            table = next(json_lines_tables(iter([block]), self.label))
        else:
            table = delimited_table(iter([block]), self.label, self._options, threads=True)
        if not table.has_rows:
            if not self.has_rows:
                self._head = data
            return None
        rows = self._read_table(table)
        if not self.has_rows:
            assert table.form
            self._keep_dialect(table.form, data)
            self.has_rows = True
        return rows

    def _read_table(self, table: Table) -> Rows:
        """Read a batch with the roles that earlier plans gave, so that no column changes its role.

        Each batch still has a plan of its own, since it may lack a column, as one of removals does,
        or bring a new one.
        """
        present = (table.names or []) if table.is_json else range(len(table.sample))
        settled: dict[str, Any] = {
            role: column
            for role, column in self._columns.items()
            if column in present or role in SIDES
        }
        options = replace(self._options, **settled)
        _, plan = next(plan_tables([table], options, changes=True, checked=self._checked))
        rows, summary = stream_rows([(table, plan)], parsers=self._parsers)
        rows = check_rows(rows, summary, options)
        self._checked = plan.guess or self._checked
        for role, position in plan.roles.items():
            if role not in ("op", "date"):
                self._columns.setdefault(role, plan.columns[role] if table.is_json else position)
        if rows.guessed_from:
            self._sides_by_order = True
        elif self._sides_by_order:
            rows = rows._replace(guessed_from="order")
        return rows

    def _keep_dialect(self, form: TextForm, data: bytes) -> None:
        """Fix the separator and the header for the batches to come."""
        self._head = b""
        if self._is_json:
            return
        if form.has_header:
            self._head = b"".join(data.splitlines(keepends=True)[: form.head.count(b"\n")])
        skip = self._options.skip if form.has_header else 0
        self._options = replace(self._options, sep=form.sep, header=form.has_header, skip=skip)


def _arriving_chunks(stream: IO[bytes], label: str, encoding: str | None) -> Iterator[bytes]:
    """Yield whatever has arrived, as UTF-8 if its encoding is known."""
    # A thread that waits inside a buffered reader holds a lock that Python needs in order to exit.
    stream = getattr(stream, "raw", stream)
    read = getattr(stream, "read1", stream.read)
    chunk = read(_CHUNK_BYTES)
    if is_compressed(chunk):
        raise InputError(
            f"{label} takes CSV or JSON Lines", remedy="unpack this first, or name its file"
        )
    if not encoding and chunk.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
    try:
        while chunk:
            yield decoder.decode(chunk).encode() if decoder else chunk
            chunk = read(_CHUNK_BYTES)
    except UnicodeError as error:
        raise InputError(f"{label} is not text in {encoding} ({error})") from None


def _cut_batches(chunks: Iterator[bytes], label: str, size: int, seconds: float) -> Iterator[bytes]:
    # A thread does the reading, since a read cannot be given a deadline. None marks the end.
    arrived: queue.Queue[bytes | Exception | None] = queue.Queue(16)

    def listen() -> None:
        try:
            for chunk in chunks:
                arrived.put(chunk)
            arrived.put(None)
        except Exception as error:
            arrived.put(error)

    threading.Thread(target=listen, name="bicore_db pipe", daemon=True).start()
    batch: list[bytes] = []
    unfinished = b""
    deadline = math.inf
    while True:
        chunk: bytes | Exception | None = b""
        with suppress(queue.Empty):
            chunk = arrived.get(timeout=min(max(deadline - time.monotonic(), 0), 1))
        if isinstance(chunk, Exception):
            raise chunk
        if chunk is None:
            if last := b"".join(batch) + unfinished:
                yield last
            return
        records, unfinished = _whole_records(unfinished + chunk, label)
        for record in records:
            if not batch:
                deadline = time.monotonic() + seconds
            batch.append(record)
            if len(batch) == size:
                yield b"".join(batch)
                batch, deadline = [], math.inf
        if time.monotonic() >= deadline:
            yield b"".join(batch)
            batch, deadline = [], math.inf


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
