"""Find the files that paths name, and open each by what it holds, whatever its name."""

import glob
import os
import re
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from itertools import chain
from typing import Any

from bicore_db.base import held
from bicore_db.errors import InputError, MissingFileError, reworded
from bicore_db.sources.delimited import delimited_table
from bicore_db.sources.formats import matrix_market_table, parquet_table, workbook_table
from bicore_db.sources.json_lines import json_tables
from bicore_db.sources.table import Batch, Options, Table
from bicore_db.sources.text import text_blocks

COMPRESSIONS = {"gzip": rb"\x1f\x8b", "zstd": rb"\x28\xb5\x2f\xfd", "bz2": rb"BZh\d1AY&SY"}
JSON = re.compile(rb'\s*((//|```).*+\s*+)*+(\[\s*)?\{\s*"')


def paths_of(source: Any) -> Sequence[Any] | None:
    """The source as a list of paths, if it is a path or such a list."""
    paths = source if isinstance(source, list | tuple) else [source]
    return paths if all(isinstance(path, str | os.PathLike) for path in paths) else None


def file_tables(
    paths: Iterable[Any], options: Options, threads: bool
) -> Generator[Table, None, None]:
    for path in [path for pattern in paths for path in _matches(os.fsdecode(pattern))]:
        with _blaming(path), open(path, "rb") as file:
            for table in _tables(file, path, options, threads):
                yield _guarded(table)


def _matches(pattern: str) -> list[str]:
    path = os.path.expanduser(pattern)
    if os.path.isdir(path):
        raise InputError(f"{pattern} is a folder; name its files, as in {os.path.join(path, '*')}")
    if os.path.exists(path):
        held.check_source(path)
        return [path]
    found = [] if "\0" in path else glob.glob(path, recursive=True)
    if not (
        files := [name for name in found if not os.path.isdir(name) and not held.is_ours(name)]
    ):
        raise MissingFileError(f"no such file: {pattern}")
    return by_name(files)


def by_name(names: list[str]) -> list[str]:
    """The order decides which of a repeated pair is last, so part-2 goes before part-10."""
    return sorted(names, key=lambda name: (re.sub(r"\d+", lambda n: n[0].zfill(20), name), name))


def _tables(file: Any, path: str, options: Options, threads: bool) -> Iterator[Table]:
    import pyarrow as pa

    start = file.peek(16)
    if re.match(rb"PAR1(?![\t-~]{4})", start):
        yield parquet_table(path, threads)
        return
    if start.startswith(b"PK\x03\x04"):
        yield workbook_table(file, path, options)
        return
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted workbook; save it as .xlsx or CSV")
    for codec, magic in COMPRESSIONS.items():
        if re.match(magic, start):
            file = pa.CompressedInputStream(file, codec)
    blocks = text_blocks(file, path, options.encoding)
    if first := next(blocks, None):
        blocks = chain([first], blocks)
        if first.data[:14].lower() == b"%%matrixmarket":
            yield matrix_market_table(first, blocks, path, options, threads)
        elif options.sep is None and JSON.match(first.data):
            yield from json_tables(blocks, path)
        else:
            yield delimited_table(blocks, path, options, threads)


def _guarded(table: Table) -> Table:
    def batches(positions: list[int]) -> Iterator[Batch]:
        with _blaming(table.label):
            yield from table.batches(positions)

    return table._replace(batches=batches)


def _blaming(path: str) -> AbstractContextManager[None]:
    import pyarrow as pa

    def ours(error: Exception) -> InputError:
        cause = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
        return InputError(f"cannot read {path}: {cause}")

    return reworded((OSError, pa.ArrowException), ours)
