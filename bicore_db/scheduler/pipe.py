"""Apply CSV or JSON Lines as they come down a pipe, in small batches."""

import codecs
import math
import queue
import re
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, get_args

from bicore_db import io
from bicore_db.errors import ArgumentError, InputError
from bicore_db.graph import connect, engine_of
from bicore_db.io.collect import Collector
from bicore_db.io.delimited import delimited_table
from bicore_db.io.dialect import find_dialect
from bicore_db.io.files import is_compressed
from bicore_db.io.foreign import refuse_foreign
from bicore_db.io.json_lines import JSON, json_tables
from bicore_db.io.table import Table
from bicore_db.io.text import MAX_LINE, Block, text_blocks
from bicore_db.results import Update
from bicore_db.scheduler import unattended
from bicore_db.scheduler.rounds import quietly
from bicore_db.scheduler.spool import renumbered
from bicore_db.types import UpdateMethod
from bicore_db.util.arguments import require_choice, require_int
from bicore_db.util.rows import SIDES, Rows

LABEL = "standard input"
_OPEN_QUOTE = re.compile(rb'(?:^|[,;|\t ])"(?:[^"]|"")*+\Z')


def apply_stream(
    database: Any,
    stream: Any,
    *,
    name: str = "bicore",
    batch_size: int = 10_000,
    batch_seconds: float = 1.0,
    method: str = "auto",
    timeout: float = 30.0,
    threads: int | None = None,
    **options: Any,
) -> Iterator[Update]:
    """Commit a batch once it has `batch_size` lines, or its first is `batch_seconds` old.

    The stream is binary, and has not been read from. The file is locked only while a batch is
    applied. A bad line raises, and says how far the stream was applied.
    """
    require_choice(method, get_args(UpdateMethod), "method")
    batch_size = require_int(batch_size, "batch_size")
    if not 0 <= batch_seconds < math.inf:
        raise ArgumentError(f"batch_seconds must be a number of seconds, not {batch_seconds!r}")
    reader = _Reader(io.Options.of(options))
    with connect(database, name=name, threads=threads, timeout=timeout) as graph:
        engine_of(graph).database.release()
        applied = 0
        try:
            for data in _batches(_chunks(stream, reader.encoding), batch_size, batch_seconds):
                if rows := reader.read(data, applied):
                    unattended.check(graph, {LABEL: rows})
                    update = graph.apply(rows, method=method)
                    engine_of(graph).database.release()
                    yield update
                applied += data.count(b"\n")
        except InputError as error:
            done = f"Only lines 1 to {applied} were applied" if applied else "Nothing was applied"
            raise InputError(f"{error}. {done}") from None


def _chunks(stream: Any, encoding: str | None) -> Iterator[bytes]:
    """Whatever has arrived, as UTF-8 if its encoding is known."""
    # A thread that waits inside a buffered reader holds a lock that Python needs in order to exit.
    stream = getattr(stream, "raw", stream)
    read = getattr(stream, "read1", stream.read)
    chunk = read(1 << 16)
    if is_compressed(chunk):
        raise InputError(f"{LABEL} takes CSV or JSON Lines; unpack this first, or name its file")
    if not encoding and chunk.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
    try:
        while chunk:
            yield decoder.decode(chunk).encode() if decoder else chunk
            chunk = read(1 << 16)
    except UnicodeError as error:
        raise InputError(f"{LABEL} is not text in {encoding} ({error})") from None


def _batches(chunks: Iterator[bytes], size: int, seconds: float) -> Iterator[bytes]:
    """Runs of whole records. A thread does the reading, since a read cannot be given a deadline."""
    arrived: queue.Queue[bytes | Exception | None] = queue.Queue(16)

    def listen() -> None:
        try:
            for chunk in chunks:
                arrived.put(chunk)
            arrived.put(None)
        except Exception as error:
            arrived.put(error)

    threading.Thread(target=listen, name="bicore_db pipe", daemon=True).start()
    records: list[bytes] = []
    rest, deadline = b"", math.inf
    while True:
        chunk: bytes | Exception | None = b""
        with suppress(queue.Empty):
            chunk = arrived.get(timeout=min(max(deadline - time.monotonic(), 0), 1))
        if isinstance(chunk, Exception):
            raise chunk
        if chunk is None:
            if last := b"".join(records) + rest:
                yield last
            return
        found, rest = _records(rest + chunk)
        for record in found:
            deadline = deadline if records else time.monotonic() + seconds
            records.append(record)
            if len(records) == size:
                yield b"".join(records)
                records, deadline = [], math.inf
        if time.monotonic() >= deadline:
            yield b"".join(records)
            records, deadline = [], math.inf


def _records(data: bytes) -> tuple[list[bytes], bytes]:
    """The whole lines, joined where a quoted field spans them, and what is left over."""
    *lines, rest = data.split(b"\n")
    records, record = [], b""
    for line in lines:
        record += line + b"\n"
        if not (record.count(b'"') % 2 and record[:1] != b"{" and _OPEN_QUOTE.search(record)):
            records.append(record)
            record = b""
    if len(record) + len(rest) > MAX_LINE:
        raise InputError(f"{LABEL} has a line or a quoted field of more than {MAX_LINE >> 20} MiB")
    return records, record + rest


class _Reader:
    """Reads each batch as a part of one file, whose first rows settle its dialect and columns."""

    def __init__(self, options: io.Options) -> None:
        if options.unfolds:
            raise ArgumentError(
                f"a pipe carries one change a line; for {options.layout}, name a file"
            )
        self.encoding, self.options = options.encoding, options
        self.collector = Collector(options, changes=True, looks_ahead=False)
        self.top = b""  # the lines above the first row, which every batch is given again
        self.is_json: bool | None = None  # None until a row has come
        self.held: dict[str, int | str] = {}  # role → its position, or in JSON its key
        self.guessed = False  # whether the sides that are held were taken by their order

    def read(self, data: bytes, before: int) -> Rows | None:
        """The rows of the batch that follows line `before`, if it has any."""
        try:
            with quietly(self.is_json is not None):
                return self._read((self.top + data).removeprefix(codecs.BOM_UTF8))
        except InputError as error:
            raise renumbered(error, "line", before - self.top.count(b"\n")) from None

    def _read(self, data: bytes) -> Rows | None:
        blocks = text_blocks(iter([data]), LABEL, bool(self.encoding))
        block = Block(1, b"".join(block.data for block in blocks))
        is_json = self.is_json
        if is_json is None:
            refuse_foreign(block.data, LABEL, self.options.lower is not None)
            is_json = self.options.sep is None and bool(JSON.match(block.data))
        if is_json:
            table = next(json_tables(iter([block]), LABEL))
        else:
            table = delimited_table(iter([block]), LABEL, self.options, True)
        if not any(table.sample):
            self.top = data if self.is_json is None else self.top
            return None
        rows = self._collect(table)
        if self.is_json is None:
            self.top, self.is_json = b"", is_json
            if not is_json:
                self._hold_dialect(block, data)
        return rows

    def _collect(self, table: Table) -> Rows:
        """A batch may lack a column, as one of removals does. No column changes its role."""
        present = (table.names or []) if table.keyed else range(len(table.sample))
        held: Any = {r: at for r, at in self.held.items() if at in present or r in SIDES}
        self.collector.options = replace(self.options, **held)
        rows = self.collector.read([table])
        assert self.collector.guess
        for role, at in self.collector.guess.roles.items():
            if role != "op":
                self.held.setdefault(role, table.name(at) if table.keyed else at)
        self.guessed |= bool(rows.guessed_from)
        return rows._replace(guessed_from=rows.guessed_from or "order" * self.guessed)

    def _hold_dialect(self, block: Block, data: bytes) -> None:
        with quietly():
            dialect = find_dialect(block.after(self.options.skip or 0), LABEL, self.options)
        assert dialect
        if dialect.header:
            self.top = b"".join(data.splitlines(keepends=True)[: dialect.above])
        skip = self.options.skip if dialect.header else 0
        self.options = replace(
            self.options, sep=dialect.sep, header=bool(dialect.header), skip=skip
        )
