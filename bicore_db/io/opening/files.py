"""Open a file by its content, whatever its name: an archive, Parquet, or text, perhaps packed."""

from __future__ import annotations

import bz2
import glob
import io
import lzma
import os
import re
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from typing import IO, Any

from bicore_db.errors import (
    BicoreError,
    InputError,
    Message,
    Option,
    Place,
    TooLargeError,
    import_optional,
)
from bicore_db.io.opening import json_files
from bicore_db.io.opening.delimited import delimited_table
from bicore_db.io.opening.objects import object_table
from bicore_db.io.opening.paths import SourceFile, data_files
from bicore_db.io.opening.text import Block, check_lines, read_blocks, whole_text
from bicore_db.io.opening.workbook import workbook_tables
from bicore_db.io.options import Options
from bicore_db.io.tables import (
    BATCH_ROWS,
    SAMPLE_ROWS,
    Batch,
    Table,
    Unreadable,
    as_list,
    check_size,
    numbered,
    quote_value,
    quote_values,
)

# These match the first bytes of a file. A text file may start with `PAR1` too.
_CONTAINERS = {
    "zip": rb"PK\x03\x04",
    "parquet": rb"PAR1(?![\t-~]{4})",
    "gz": rb"\x1f\x8b",
    "zst": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",  # The second is a frame to skip.
    "bz2": rb"BZh\d(1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ\0",
}
_MARKUP = re.compile(
    r"\s*(<[!?a-zA-Z].*>|<[!?]|```|//|\|.*\n\|[: ]*---|\(.*,.*\),?$|\[?\{u?'.*':)", re.MULTILINE
)


def _container(start: bytes) -> str | None:
    return next((name for name, magic in _CONTAINERS.items() if re.match(magic, start)), None)


def is_compressed(start: bytes) -> bool:
    """Return whether a file that starts with these bytes is compressed, an archive or Parquet."""
    return _container(start) is not None


@contextmanager
def errors_in(label: str) -> Iterator[None]:
    """Put the file's name on our errors, and raise those of libraries and the system as ours."""
    try:
        yield
    except InputError as error:
        place = error.place or Place()
        raise error.at(place._replace(source=place.source or label)) from None
    except BicoreError:
        raise
    except MemoryError:
        remedy = "split it or filter it"
        raise TooLargeError(f"memory ran out while reading {label}", remedy=remedy) from None
    except Exception as error:  # Each decompressor has errors of its own.
        cause = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
        raise InputError(f"cannot read {label}: {cause}") from error


def path_tables(source: SourceFile, options: Options) -> Iterator[Table]:
    with errors_in(source.path), open(source.path, "rb", opener=_descriptor) as file:
        for table in _tables(file, source.path, options):
            yield _guarded(table if options.layout == "matrix" else _with_keys(table, source))


def _descriptor(path: str, flags: int) -> int:
    """Open a file. Standard input may be a socket, which Linux cannot open again by its path."""
    if not (inherited := re.fullmatch(r"/dev/stdin|/(?:dev|proc/self)/fd/(\d+)", path)):
        return os.open(path, flags)
    descriptor = os.dup(int(inherited[1] or 0))
    os.set_blocking(descriptor, True)  # Otherwise a pause would be taken for the end.
    return descriptor


def open_file_tables(file: IO[Any], options: Options) -> Iterator[Table]:
    """Yield the tables in a caller's file, from its current position, and leave it open."""
    name = getattr(file, "name", None)
    label = name if isinstance(name, str) else "the file"
    with errors_in(label):
        is_text = isinstance(file.read(0), str)
        with suppress(OSError, AttributeError):  # Not every file can tell its position.
            if file.seekable() and (position := file.tell()):
                if not file.read(1):
                    raise InputError("it stands at its end", remedy="rewind it with seek(0)")
                file.seek(position)
        if is_text:
            tables = _text_tables(read_blocks(file, options), label, options)
        else:
            tables = _tables(io.BufferedReader(_Borrowed(file)), label, options)
        yield from map(_guarded, tables)


class _Borrowed(io.RawIOBase):
    """A caller's binary file. Closing this, as Python's wrappers do, leaves that open."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def readinto(self, buffer: Any) -> int:
        data = self._file.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return hasattr(self._file, "seekable") and self._file.seekable()

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._file.seek(offset, whence)


def _guarded(table: Table) -> Table:
    def batches(positions: list[int]) -> Iterator[Batch]:
        with errors_in(table.label):
            yield from table.batches(positions)

    return table._replace(batches=batches)


def _with_keys(table: Table, source: SourceFile) -> Table:
    """Add a column for each `key=value` folder."""
    keys = {key: value for key, value in source.keys.items() if key not in table.names}
    if not keys or table.roles or not table.has_rows:
        return table
    width, values = len(table.names), list(keys.values())

    def batches(positions: list[int]) -> Iterator[Batch]:
        own = [i for i in positions if i < width] or [0]
        for batch in table.batches(own):
            columns = dict(zip(own, batch.columns, strict=True))
            columns |= {i: [value] * len(columns[own[0]]) for i, value in enumerate(values, width)}
            yield batch._replace(columns=[columns[i] for i in positions])

    return table._replace(
        names=[*table.names, *keys],
        sample=[*table.sample, *([value] * len(table.sample[0]) for value in values)],
        batches=batches,
        folder_keys=len(keys),
    )


def _tables(file: Any, label: str, options: Options, in_archive: bool = False) -> Iterator[Table]:
    kind = _container(file.peek(16))
    if kind in ("zip", "parquet") and not file.seekable():
        raise InputError("no pipe can carry Parquet or a zip archive", remedy="name its file")
    if kind == "zip" and in_archive:
        raise InputError("it is an archive inside an archive", remedy="unpack it first")
    archive = zipfile.ZipFile(file) if kind == "zip" else None
    if archive and any(name.startswith("xl/") for name in archive.namelist()):
        yield from workbook_tables(file, archive, label, options)
    elif options.sheets:
        raise InputError("it is no workbook", remedy=Message("leave out {}", Option("sheet")))
    elif archive:
        yield from _archive_tables(archive, label, options)
    elif kind == "parquet":
        yield _parquet_table(file, label, options.threads)
    else:
        with decoded(_unpacked(file, kind), options) as text:
            yield from _text_tables(read_blocks(text, options), label, options)


def decoded(file: IO[bytes], options: Options) -> IO[str]:
    """Return a file as text. `read_blocks` finds the bytes that could not be decoded."""
    return io.TextIOWrapper(file, options.encoding or "utf-8", "surrogateescape")


def _unpacked(file: IO[bytes], kind: str | None) -> IO[bytes]:
    if kind in ("bz2", "xz"):
        return io.BufferedReader(_Streams(file, kind))
    if kind:
        from xopen import xopen

        return xopen(file, "rb", format=kind, threads=0)
    return file


class _Streams(io.RawIOBase):
    """Every stream of a bzip2 or xz file. Python's own files stop silently at a damaged one."""

    def __init__(self, file: IO[bytes], kind: str) -> None:
        self._chunks = iter(lambda: file.read(1 << 16), b"")
        self._new = bz2.BZ2Decompressor if kind == "bz2" else lzma.LZMADecompressor
        self._stream = self._new()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = b""
        while not data:
            packed = b""
            if self._stream.eof:
                chunks = chain([self._stream.unused_data], self._chunks)
                if not (packed := next(filter(None, (c.lstrip(b"\0") for c in chunks)), b"")):
                    return 0  # Zeros may pad the streams.
                self._stream = self._new()
            elif self._stream.needs_input and not (packed := next(self._chunks, b"")):
                raise EOFError("it ends inside a compressed stream")
            data = self._stream.decompress(packed, len(buffer))
        buffer[: len(data)] = data
        return len(data)


def _text_tables(blocks: Iterator[Block], label: str, options: Options) -> Iterator[Table]:
    first = next(blocks, Block(1, ""))
    blocks, start = chain([first], blocks), first.text[: 1 << 16]
    if start.lower().startswith("%%matrixmarket"):
        yield _matrix_market_table(check_lines(blocks), label)
    elif not json_files.is_json(start, options):
        refuse_markup(start, options)
        yield delimited_table(check_lines(blocks), label, options)[0]
    elif json_files.is_json_lines(first.text, options):
        yield from json_files.lines_tables(check_lines(blocks), label, options, {})
    else:
        yield json_files.document_table(blocks, label, options)


def refuse_markup(start: str, options: Options) -> None:
    """Refuse a web page, XML, or printed Python, any of which could be split into columns."""
    if (match := _MARKUP.match(start[:4096])) and not options.sep and options.lower is None:
        raise InputError(
            f"it starts with {quote_value(match[1])}, as markup or a program's printout does",
            remedy=Message("convert it to CSV, or if it is a table, give {}", Option("sep")),
        )


def _matrix_market_table(blocks: Iterable[Block], label: str) -> Table:
    scipy_io = import_optional("scipy.io", "reading Matrix Market")
    matrix = scipy_io.mmread(io.StringIO(whole_text(blocks, "convert it to CSV")), spmatrix=False)
    if not hasattr(matrix, "tocoo") or matrix.dtype.kind == "c":
        raise InputError("a Matrix Market file must be `coordinate`, and not `complex`")
    columns = (matrix.row + 1, matrix.col + 1, matrix.data)  # The IDs stay those of the file.
    return object_table(columns, Options())._replace(label=label)


def _parquet_table(file: IO[bytes], label: str, threads: bool) -> Table:
    import duckdb
    import pyarrow as pa
    from pyarrow import parquet

    # Given the path of a file that we opened, Arrow reads it without going through Python.
    # As nanoseconds, Spark's INT96 times would wrap around outside the years 1678 to 2261.
    source = label if isinstance(getattr(file, "raw", None), io.FileIO) else file
    try:
        reader = parquet.ParquetFile(source, pre_buffer=False, coerce_int96_timestamp_unit="us")
    except pa.ArrowNotImplementedError as error:  # Polars notes types such as Int128 in its files.
        if source is not label:
            raise InputError(f"Arrow cannot open it ({error})", remedy="name its file") from None
        rows = duckdb.connect().read_parquet(glob.escape(label), hive_partitioning=False)
        return object_table(rows, Options())._replace(label=label, parquet=source)
    check_size(reader.metadata.num_rows, "rows")
    names = reader.schema_arrow.names
    if len(set(names)) < len(names):
        raise InputError("it has two columns of one name", remedy="rename one")

    def batches(positions: list[int]) -> Iterator[Batch]:
        wanted = [names[i] for i in positions]
        parts = reader.iter_batches(BATCH_ROWS, columns=wanted, use_threads=threads)
        return numbered([part[name] for name in wanted] for part in parts)

    def sample(field: pa.Field) -> list[object]:
        try:
            first = next(reader.iter_batches(SAMPLE_ROWS, columns=[field.name]), None)
        except pa.ArrowException:  # Arrow cannot read some lists that others write.
            return [Unreadable(str(field.type))] * min(reader.metadata.num_rows, SAMPLE_ROWS)
        return as_list(first[field.name]) if first else []

    return Table(label, names, list(map(sample, reader.schema_arrow)), batches, parquet=source)


def _archive_tables(archive: zipfile.ZipFile, label: str, options: Options) -> Iterator[Table]:
    remedy = "unpack it, and name the files to read"
    names = data_files([name for name in archive.namelist() if name[-1] != "/"], label, remedy)
    if min(member.header_offset for member in archive.filelist):  # Only the last would be read.
        raise InputError("it is several archives joined together", remedy="name each one")
    if len({re.sub(r"\d+", "", name) for name in names}) > 1 or "=" in os.path.dirname(names[0]):
        raise InputError(f"it holds several files: {quote_values(names, 6)}", remedy=remedy)

    def tables() -> Iterator[Table]:
        for name in names:
            with errors_in(f"{label}/{name}"), archive.open(name) as file:
                yield from _tables(file, f"{label}/{name}", options, in_archive=True)

    return parts_of_one_table(tables(), remedy)


def parts_of_one_table(tables: Iterable[Table], remedy: str) -> Iterator[Table]:
    """Yield the tables of a folder or an archive, which must have the same columns."""
    first = None
    for table in tables:
        if table.has_rows and not table.is_json:
            first = first or table
            if sorted(first.names) != sorted(table.names):
                cause = f"it and {first.label} differ in their columns"
                raise table.refusal(f"{cause}, so they are no parts of one table", remedy)
        yield table
