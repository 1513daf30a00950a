"""Open each file by what it holds, whatever its name."""

import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Generator, Iterator, Sequence
from contextlib import AbstractContextManager
from itertools import chain
from typing import Any

from bicore_db.errors import BicoreError, InputError, TooLargeError, translate_errors
from bicore_db.io.cells import listed
from bicore_db.io.delimited import delimited_table
from bicore_db.io.folders import parts_among, parts_of, with_folders
from bicore_db.io.foreign import refuse_foreign
from bicore_db.io.formats import matrix_market_table, parquet_table, workbook_table
from bicore_db.io.json_lines import JSON, document_tables, is_document, json_tables
from bicore_db.io.networks import EDGE_LIST, edge_list_tables
from bicore_db.io.table import Batch, Options, Table
from bicore_db.io.text import text_blocks, utf8_chunks

ZIP, PARQUET = rb"PK\x03\x04", rb"PAR1(?![\t-~]{4})"
COMPRESSIONS = {
    "gzip": rb"\x1f\x8b",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "bz2": rb"BZh\d1AY&SY",
    "xz": rb"\xfd7zXZ\0",
}


def is_compressed(start: bytes) -> bool:
    """Whether a file that starts so is compressed, an archive or Parquet."""
    return any(re.match(magic, start) for magic in (*COMPRESSIONS.values(), ZIP, PARQUET))


def paths_of(source: Any) -> Sequence[Any] | None:
    """The source as a list of paths or open files, if it is one or such a list."""
    paths = source if isinstance(source, list | tuple) else [source]
    files = (isinstance(path, str | os.PathLike) or _is_open(path) for path in paths)
    return paths if all(files) else None


def _is_open(source: Any) -> bool:
    has = all(hasattr(source, name) for name in ("read", "close"))
    return isinstance(source, io.IOBase) or (has and not hasattr(source, "get_chunk"))  # pandas


def file_tables(
    paths: Sequence[Any], options: Options, threads: bool
) -> Generator[Table, None, None]:
    if any(map(_is_open, paths)):
        for path in paths:
            if not _is_open(path):
                yield from file_tables([path], options, threads)
                continue
            label = name if isinstance(name := getattr(path, "name", None), str) else "the file"
            with _blaming(label):
                borrowed = _Borrowed(path, label)
                tables = _tables(
                    io.BufferedReader(borrowed), label, options, threads, borrowed.text
                )
                yield from map(_guarded, tables)
        return
    first: dict[str | None, Table] = {}
    for part in parts_of(paths):
        with _blaming(part.path), open(part.path, "rb") as file:
            for table in _tables(file, part.path, options, threads):
                if part.folder and any(table.sample):
                    _check_alike(first.setdefault(part.folder, table), table, "name its files")
                yield with_folders(_guarded(table), part, options)


class _Borrowed(io.RawIOBase):
    """A caller's file as bytes, from where it stands. It stays open."""

    def __init__(self, file: Any, label: str) -> None:
        self.file, self.text = file, isinstance(file.read(0), str)
        self.rest = self._next(1 << 16)
        if not self.rest and getattr(file, "seekable", bool)() and file.tell():
            raise InputError(f"{label} stands at its end; rewind it with seek(0)")

    def _next(self, size: int) -> bytes:
        data = self.file.read(size)
        return data.encode() if self.text else data

    def readinto(self, buffer: Any) -> int:
        data = self.rest or self._next(len(buffer))
        data, self.rest = data[: len(buffer)], data[len(buffer) :]
        buffer[: len(data)] = data
        return len(data)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return not self.text and getattr(self.file, "seekable", bool)()

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.file.seek(offset - len(self.rest) * (whence == io.SEEK_CUR), whence)
        self.rest = b""
        return self.file.tell()


def _tables(
    file: Any, label: str, options: Options, threads: bool, utf8: bool = False, zipped: bool = False
) -> Iterator[Table]:
    import pyarrow as pa

    start = file.peek(16)
    if re.match(ZIP + b"|" + PARQUET, start) and not file.seekable():
        raise InputError(
            f"{label} is Parquet or a zip archive, which no pipe can carry; name its file"
        )
    if re.match(PARQUET, start):
        yield parquet_table(
            label if isinstance(getattr(file, "raw", 0), io.FileIO) else file, label, threads
        )
        return
    if re.match(ZIP, start):
        if zipped:
            raise InputError(
                f"{label} is an archive or workbook inside an archive; unpack it first"
            )
        yield from _zip_tables(file, label, options, threads)
        return
    for codec, magic in COMPRESSIONS.items():
        if re.match(magic, start):
            file = lzma.open(file) if codec == "xz" else pa.CompressedInputStream(file, codec)  # noqa: SIM115
    start, chunks, utf8 = utf8_chunks(file, label, "utf-8" if utf8 else options.encoding)
    refuse_foreign(start, label, options.lower is not None)
    if options.sep is None and is_document(start, options):
        yield from document_tables(chunks, label, options)
        return
    blocks = text_blocks(chunks, label, utf8)
    if first := next(blocks, None):
        blocks = chain([first], blocks)
        if first.data[:14].lower() == b"%%matrixmarket":
            yield matrix_market_table(first, blocks, label, options, threads)
        elif options.sep is None and JSON.match(first.data):
            yield from json_tables(blocks, label)
        elif found := EDGE_LIST.match(first.data):
            yield from edge_list_tables(blocks, label, found["sep"].decode())
        else:
            yield delimited_table(blocks, label, options, threads)


def _zip_tables(file: Any, label: str, options: Options, threads: bool) -> Iterator[Table]:
    """An archive is read as a folder is."""
    archive, remedy, first = zipfile.ZipFile(file), "unpack it, and name the files to read", None
    if any(name.startswith("xl/") for name in archive.namelist()):
        yield workbook_table(file, sum(m.file_size for m in archive.filelist), label, options)
        return
    members = {member.filename: member for member in archive.filelist if not member.is_dir()}
    names = parts_among(list(members), label, remedy)
    locked = any(members[name].flag_bits & 1 for name in names)
    if locked or any("=" in os.path.dirname(name) for name in names):
        raise InputError(f"{label} has a password or partitions; unpack it first")
    if len({re.sub(r"\d+", "", name) for name in names}) > 1:
        raise InputError(f"{label} holds several files: {listed(names, 6)}; {remedy}")
    for name in names:
        with archive.open(name) as member:
            for table in _tables(member, f"{label}/{name}", options, threads, zipped=True):
                if any(table.sample):
                    _check_alike(first := first or table, table, remedy)
                yield table


def _check_alike(first: Table, table: Table, remedy: str) -> None:
    def columns(table: Table) -> Any:
        return table.keyed or (sorted(table.names) if table.names else len(table.sample))

    if columns(first) != columns(table):
        raise InputError(
            f"{first.label} and {table.label} differ in their columns, so they are no parts of "
            f"one table; {remedy}"
        )


def _guarded(table: Table) -> Table:
    def batches(positions: list[int]) -> Iterator[Batch]:
        with _blaming(table.label):
            yield from table.batches(positions)

    return table._replace(batches=batches)


def _blaming(path: str) -> AbstractContextManager[None]:
    import pyarrow as pa

    def ours(error: Exception) -> BicoreError:
        if isinstance(error, MemoryError):
            return TooLargeError(f"memory ran out while reading {path}; split it or filter it")
        cause = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
        if isinstance(error, UnicodeError | io.UnsupportedOperation) or "closed file" in cause:
            cause = f"{error}; open it with 'rb'"
        return InputError(f"cannot read {path}: {cause}")

    packed = (EOFError, NotImplementedError, lzma.LZMAError, zipfile.BadZipFile, zlib.error)
    return translate_errors((OSError, ValueError, MemoryError, pa.ArrowException, *packed), ours)
