"""Find and open the files that paths, globs, folders and zip archives hold.

A folder or an archive is one table in several files. A folder named `key=value` gives each row
below it a column, as Spark and Hive write their partitions.
"""

from __future__ import annotations

import glob
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing
from pathlib import Path, PurePath
from typing import IO, TYPE_CHECKING, Any, NamedTuple, TypeAlias, cast
from urllib.parse import unquote

import numpy as np

from bicore_db.errors import (
    BicoreError,
    InputError,
    MissingFileError,
    TooLargeError,
    translate_errors,
)
from bicore_db.io import formats
from bicore_db.io.formats.workbook import is_workbook, workbook_tables
from bicore_db.io.options import Options
from bicore_db.io.parts import in_one_order
from bicore_db.io.roles import name_key
from bicore_db.io.table import Batch, Table, quote_values
from bicore_db.types import PathLike
from bicore_db.util import arrow, fork_safety
from bicore_db.util.rows import parse_integer

if TYPE_CHECKING:
    import pyarrow as pa
    from _typeshed import WriteableBuffer

PathOrFile: TypeAlias = PathLike | IO[bytes] | IO[str]
FolderKeys: TypeAlias = dict[str, int | str | None]

_NOT_DATA = re.compile(r"(?i)[._].*|(readme|licen[cs]e)\b.*|.*\.(crc|md5|sha256|tmp)")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


class SourceFile(NamedTuple):
    path: str
    folder: str | None  # the folder that the caller named, if that is how it was found
    keys: FolderKeys  # from the `key=value` folders above it
    # These keys differ between the source's files, or lie below what the caller named.
    inner_keys: set[str]


def as_paths(source: object) -> Sequence[PathOrFile] | None:
    """Return the source as a list of paths or open files, if it is one of those or such a list."""
    items: Sequence[Any] = source if isinstance(source, list | tuple) else [source]
    are_files = all(isinstance(item, str | os.PathLike) or _is_open_file(item) for item in items)
    return items if are_files else None


def _is_open_file(source: object) -> bool:
    if isinstance(source, io.IOBase):
        return True
    is_pandas_reader = hasattr(source, "get_chunk")
    return hasattr(source, "read") and hasattr(source, "close") and not is_pandas_reader


def file_tables(
    paths: Sequence[PathOrFile], options: Options, threads: bool
) -> Generator[Table, None, None]:
    """Yield the tables in these files. Each can be read only until the next one is asked for."""
    with closing(_tables_as_written(paths, options, threads)) as tables:
        yield from in_one_order(tables)


def _tables_as_written(
    paths: Sequence[PathOrFile], options: Options, threads: bool
) -> Generator[Table, None, None]:
    if not any(map(_is_open_file, paths)):
        yield from _path_tables(cast("Sequence[PathLike]", paths), options, threads)
        return
    for path in paths:
        if _is_open_file(path):
            yield from _open_file_tables(cast("IO[Any]", path), options, threads)
        else:
            yield from _tables_as_written([path], options, threads)


def _path_tables(patterns: Sequence[PathLike], options: Options, threads: bool) -> Iterator[Table]:
    first_by_folder: dict[str, Table] = {}
    for source in find_files(patterns):
        with _read_errors(source.path), open(source.path, "rb", opener=_descriptor) as file:
            for table in _tables(file, source.path, options, threads, options.encoding):
                if source.folder and table.has_rows:
                    first = first_by_folder.setdefault(source.folder, table)
                    _check_same_columns(first, table, "name its files")
                yield _with_folder_columns(_with_read_errors(table), source, options)


def _descriptor(path: str, flags: int) -> int:
    """Open a file. Standard input may be a socket, which Linux cannot open again by its path."""
    inherited = re.fullmatch(r"/dev/stdin|/(?:dev|proc/self)/fd/(\d+)", path)
    if not inherited or not Path(path).is_socket():
        return os.open(path, flags)
    descriptor = os.dup(int(inherited[1] or 0))
    os.set_blocking(descriptor, True)  # Otherwise a pause would be taken for the end.
    return descriptor


def _open_file_tables(file: IO[Any], options: Options, threads: bool) -> Iterator[Table]:
    name = getattr(file, "name", None)
    label = name if isinstance(name, str) else "the file"
    with _read_errors(label):
        borrowed = _BorrowedFile(file, label)
        encoding = "utf-8" if borrowed.is_text else options.encoding
        tables = _tables(io.BufferedReader(borrowed), label, options, threads, encoding)
        yield from map(_with_read_errors, tables)


def _tables(
    file: io.BufferedReader,
    label: str,
    options: Options,
    threads: bool,
    encoding: str | None,
    in_archive: bool = False,
) -> Iterator[Table]:
    start = file.peek(16)
    is_zip = re.match(formats.ZIP, start)
    if (is_zip or re.match(formats.PARQUET, start)) and not file.seekable():
        raise InputError(
            f"{label} is Parquet or a zip archive, which no pipe can carry", remedy="name its file"
        )
    archive = zipfile.ZipFile(file) if is_zip and not in_archive else None
    if archive and is_workbook(archive):
        yield from workbook_tables(file, archive, label, options)
    elif options.sheets:
        raise InputError(f"{label} is no workbook, so it has no sheets", remedy="leave out sheet=")
    elif archive:
        yield from _archive_tables(archive, label, options, threads)
    elif not is_zip:
        yield from formats.read_file(file, label, options, threads, encoding)
    else:
        raise InputError(
            f"{label} is an archive or workbook inside an archive", remedy="unpack it first"
        )


def _archive_tables(
    archive: zipfile.ZipFile, label: str, options: Options, threads: bool
) -> Iterator[Table]:
    remedy = "unpack it, and name the files to read"
    members = {member.filename: member for member in archive.filelist if not member.is_dir()}
    names = _data_files(list(members), label, remedy)
    if min(member.header_offset for member in archive.filelist):  # Only the last would be read.
        raise InputError(f"{label} is several archives joined together", remedy="name each one")
    is_encrypted = any(members[name].flag_bits & 1 for name in names)
    if is_encrypted or any("=" in os.path.dirname(name) for name in names):
        raise InputError(f"{label} has a password or partitions", remedy="unpack it first")
    if len({re.sub(r"\d+", "", name) for name in names}) > 1:
        raise InputError(f"{label} holds several files: {quote_values(names, 6)}", remedy=remedy)
    first = None
    for name in names:
        with cast(io.BufferedReader, archive.open(name)) as file:
            for table in _tables(
                file, f"{label}/{name}", options, threads, options.encoding, in_archive=True
            ):
                if table.has_rows:
                    first = first or table
                    _check_same_columns(first, table, remedy)
                yield table


def _check_same_columns(first: Table, table: Table, remedy: str) -> None:
    def columns(table: Table) -> object:
        if table.is_json:  # Its keys may come and go.
            return "any"
        return sorted(table.names) if table.names else len(table.sample)

    if columns(first) != columns(table):
        raise InputError(
            f"{first.label} and {table.label} differ in their columns, so they are no parts of "
            "one table",
            remedy=remedy,
        )


class _BorrowedFile(io.RawIOBase):
    """A caller's open file as bytes, from its current position. Closing this leaves it open."""

    def __init__(self, file: IO[Any], label: str) -> None:
        self.file = file
        self.is_text = isinstance(file.read(0), str)
        self.pending = self._read_bytes(1 << 16)  # read from the file, and not yet handed on
        if not self.pending and self._file_is_seekable() and file.tell():
            raise InputError(f"{label} stands at its end", remedy="rewind it with seek(0)")

    def _file_is_seekable(self) -> bool:
        return hasattr(self.file, "seekable") and self.file.seekable()

    def _read_bytes(self, size: int) -> bytes:
        data = self.file.read(size)
        return data.encode() if self.is_text else data

    def readinto(self, buffer: WriteableBuffer) -> int:
        view = memoryview(buffer)
        data = self.pending or self._read_bytes(len(view))
        data, self.pending = data[: len(view)], data[len(view) :]
        view[: len(data)] = data
        return len(data)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return not self.is_text and self._file_is_seekable()

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_CUR:
            offset -= len(self.pending)
        self.file.seek(offset, whence)
        self.pending = b""
        return self.file.tell()


def _read_errors(path: str) -> AbstractContextManager[None]:
    """Raise the errors of the system, of Arrow and of the decompressors as ours."""
    import pyarrow as pa

    def translate(error: Exception) -> BicoreError:
        if isinstance(error, MemoryError):
            return TooLargeError(
                f"memory ran out while reading {path}", remedy="split it or filter it"
            )
        cause = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
        if isinstance(error, UnicodeError | io.UnsupportedOperation) or "closed file" in cause:
            return InputError(f"cannot read {path}: {error}", remedy="open it with 'rb'")
        return InputError(f"cannot read {path}: {cause}")

    unpacking = (EOFError, NotImplementedError, lzma.LZMAError, zipfile.BadZipFile, zlib.error)
    caught = (OSError, ValueError, MemoryError, pa.ArrowException, *unpacking)
    return translate_errors(caught, translate)


def _with_read_errors(table: Table) -> Table:
    def batches(positions: list[int]) -> Iterator[Batch]:
        with _read_errors(table.label):
            yield from table.batches(positions)

    return table._replace(batches=batches)


def find_files(patterns: Iterable[PathLike]) -> list[SourceFile]:
    """Return the files that paths, globs and folders name, in order."""
    texts = list(map(os.fsdecode, patterns))
    inner_keys: set[str] = set()
    files = [
        SourceFile(path, folder, _folder_keys(os.path.dirname(path)), inner_keys)
        for pattern in texts
        for path, folder in _expand(pattern)
    ]
    # The caller named the keys that stand before any wildcard.
    named_keys = {key for text in texts for key in _folder_keys(re.split(r"[^/\\]*[*?[]", text)[0])}
    for key in {key for file in files for key in file.keys}:
        values = {file.keys.get(key) for file in files}
        if len(values) > 1 or key not in named_keys:
            inner_keys.add(key)
        if all(parse_integer(str(value)) is not None for value in values if value):
            for file in files:
                if value := file.keys.get(key):
                    file.keys[key] = int(value)
    return files


def _folder_keys(folder: str) -> FolderKeys:
    keys: FolderKeys = {}
    for name in PurePath(folder).parts:
        if match := re.fullmatch(r"([^=]+)=(.*)", name):
            key, value = match.groups()
            keys[unquote(key)] = None if value in (_HIVE_NULL, "") else unquote(value)
    return keys


def _expand(pattern: str) -> list[tuple[str, str | None]]:
    """Return the path of each file that a pattern names, and its `SourceFile.folder`."""
    path = os.path.expanduser(pattern)
    fork_safety.check_source(path)
    if os.path.exists(path):
        matches = [path]
    else:
        matches = [] if "\0" in path else glob.glob(path, recursive=True)
    # A glob's folders count only if it has no files, and the marks that Spark leaves never do.
    files = [
        name
        for name in matches
        if _is_readable_file(name) and (name == path or os.path.basename(name) != "_SUCCESS")
    ]
    if files:
        return [(name, None) for name in name_order(files)]
    folders = name_order([name for name in matches if os.path.isdir(name)])
    if not folders:
        raise MissingFileError(f"no such file: {pattern}")
    return [(name, pattern) for folder in folders for name in _files_in(folder)]


def _files_in(folder: str) -> list[str]:
    if os.path.isdir(os.path.join(folder, "_delta_log")):  # It keeps the files of old versions.
        raise InputError(
            f"{folder} is a Delta table", remedy="read it with deltalake, and load that"
        )
    inside = glob.glob(os.path.join("**", "*"), root_dir=folder, recursive=True)
    names = [name for name in inside if _is_readable_file(os.path.join(folder, name))]
    remedy = f"name its files, as in {os.path.join(folder, '*.csv')}"
    return [os.path.join(folder, name) for name in _data_files(names, folder, remedy)]


def _is_readable_file(path: str) -> bool:
    return not os.path.isdir(path) and not fork_safety.is_open_database(path)


def _data_files(names: Sequence[str], label: str, remedy: str) -> list[str]:
    """Return the files of a folder or archive that make up its table, in order."""
    files = name_order(
        name
        for name in names
        if not any(_NOT_DATA.fullmatch(part) and "=" not in part for part in PurePath(name).parts)
    )
    suffixes = {re.sub(r"^\.\d+$", "", PurePath(name).suffix.lower()) for name in files}
    if len(suffixes) != 1:
        content = f"files of several kinds: {quote_values(files, 6)}" if files else "no files"
        raise InputError(f"{label} is a folder or archive that holds {content}", remedy=remedy)
    return files


def name_order(names: Iterable[str]) -> list[str]:
    """Sort names with `part-2` before `part-10`. The order decides which repeated pair is last."""
    return sorted(names, key=lambda name: (re.sub(r"\d+", lambda n: n[0].zfill(20), name), name))


def _with_folder_columns(table: Table, source: SourceFile, options: Options) -> Table:
    """Add a column for each key. One that all files share counts only if its name calls for it."""
    side_keys = ("user", "item") if table.names else ()
    keys = {
        key: str(value) if table.untyped and value is not None else value
        for key, value in source.keys.items()
        if (key in source.inner_keys or key in options.named_columns or name_key(key) in side_keys)
        and key not in (table.names or ())
    }
    if not keys or table.roles or not table.has_rows or options.layout == "matrix":
        return table
    width, values = len(table.sample), list(keys.values())

    def batches(positions: list[int]) -> Iterator[Batch]:
        from_file = [i for i in positions if i < width] or [0]  # One column must count the rows.
        for batch in table.batches(from_file):
            size = len(batch[0])
            yield [
                batch[from_file.index(i)] if i < width else _repeat(values[i - width], size)
                for i in positions
            ]

    return table._replace(
        names=[*(table.names or [""] * width), *keys],
        sample=table.sample + [[value] * len(table.sample[0]) for value in values],
        batches=batches,
        form=None,
        folder_columns=len(keys),
    )


def _repeat(value: int | str | None, count: int) -> pa.Array:
    import pyarrow as pa

    if value is None:
        return pa.nulls(count)
    one = arrow.text_column([value]) if isinstance(value, str) else arrow.column(np.array([value]))
    return pa.repeat(one[0], count)
