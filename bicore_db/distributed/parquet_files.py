"""Filter Parquet files into Parquet files on Dask. The rows stay in Arrow, so no type changes."""

from __future__ import annotations

import os
import secrets
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from bicore_db.distributed.frames import MaskFinder, find_core
from bicore_db.distributed.stages import fetch, stage
from bicore_db.errors import InputError, StorageError, translate_errors
from bicore_db.io import Options
from bicore_db.io.files import SourceFile, file_tables, find_files
from bicore_db.io.table import Table
from bicore_db.io.whole_rows import RowCounts, filter_arrow
from bicore_db.util import disk, progress
from bicore_db.util.arguments import Pair

if TYPE_CHECKING:
    import pyarrow as pa
    from pyarrow.parquet import FileMetaData

# A partition ends with the first row group that takes it to either size.
_PARTITION_ROWS = 1 << 21
_PARTITION_BYTES = 1 << 26

# The files that make up one partition, each with the row groups to take from it.
_RowGroups: TypeAlias = list[tuple[SourceFile, list[int]]]


def filter_parquet_files(
    paths: list[str], folder: Path, options: Options, pair: Pair, distinct_pairs: bool
) -> tuple[RowCounts, RowCounts]:
    """Write the core's rows into an empty folder, and return the sizes before and after.

    Workers write in the folder's parent, where one that dies may leave part of a file.
    """
    import dask

    files = [file._replace(path=os.path.abspath(file.path)) for file in find_files(paths)]
    row_groups, labels = zip(*_cut_partitions(files), strict=True)
    sample = _first_table_with_rows(paths, options)
    schema = _common_schema(files, sample)
    # With `partial`, Dask does not search the arguments for tasks.
    partitions = [dask.delayed(partial(_read_partition, groups, schema))() for groups in row_groups]
    core = find_core(partitions, list(labels), sample, options, pair, distinct_pairs)
    progress.report("Writing rows")
    write = partial(_write_partition, folder=folder.parent)
    written = fetch(stage(write, partitions, core.mask_finders))
    digits = len(str(len(written)))
    for number, (file, _) in enumerate(written):
        file.rename(folder / f"part-{number:0{digits}}.parquet")
    kept_rows = sum(rows for _, rows in written)
    before, after = core.sizes.tolist()
    return _row_counts(core.rows, *before), _row_counts(kept_rows, *after)


def _row_counts(rows: int, upper: int, lower: int, pairs: int) -> RowCounts:
    return RowCounts(rows, upper, lower, repeats=rows - pairs)


def _first_table_with_rows(paths: list[str], options: Options) -> Table:
    """Return the first table that has rows, or the very first if none has."""
    with closing(file_tables(paths, options, threads=False)) as tables:
        first = next(tables)
        if first.has_rows:
            return first
        return next((table for table in tables if table.has_rows), first)


def _read_footer(path: str) -> FileMetaData:
    import pyarrow as pa
    from pyarrow import parquet

    cause = f"cannot read {path} as Parquet, which is all that a cluster filters"
    caught = (OSError, pa.ArrowException)
    with translate_errors(caught, lambda error: InputError(f"{cause}: {error}")):
        return parquet.read_metadata(path)


def _cut_partitions(files: list[SourceFile]) -> Iterator[tuple[_RowGroups, str]]:
    """Cut large files and join small ones. Yield each partition with what messages call it."""
    partition: _RowGroups = []
    fullness = 0.0
    label = files[0].path
    for file in files:
        footer = _read_footer(file.path)
        groups: list[int] = []  # of this file, in the current partition
        for index in range(footer.num_row_groups):
            if fullness >= 1:
                yield partition, label
                partition, groups, fullness = [], [], 0.0
            if not groups:
                if not partition:
                    label = f"{file.path}, from row group {index} on" if index else file.path
                elif len(partition) == 1:
                    label += " and the files after it"
                partition.append((file, groups))
            groups.append(index)
            size = footer.row_group(index)
            fullness += max(
                size.num_rows / _PARTITION_ROWS, size.total_byte_size / _PARTITION_BYTES
            )
    yield partition, label


def _common_schema(files: list[SourceFile], sample: Table) -> pa.Schema:
    """Return one schema for all files, with the columns that their folders' names give."""
    import pyarrow as pa

    schema: pa.Schema = sample.schema
    for file in files:
        file_schema = _read_footer(file.path).schema.to_arrow_schema()
        both = f"{sample.label} and {file.path}"
        if sorted(file_schema.names) != sorted(schema.names):
            raise InputError(f"{both} differ in columns", remedy="filter them apart")
        try:
            schema = pa.unify_schemas([schema, file_schema], promote_options="permissive")
        except pa.ArrowException as error:
            raise InputError(f"{both} make no one table: {error}") from None
    for key in (sample.names or [])[len(schema) :]:
        key_type = pa.array([file.keys.get(key) for file in files]).type
        schema = schema.append(pa.field(key, key_type))
    return schema


def _read_partition(row_groups: _RowGroups, schema: pa.Schema) -> pa.Table:
    import pyarrow as pa
    from pyarrow import parquet

    tables = []
    for file, groups in row_groups:
        try:
            table = parquet.ParquetFile(file.path).read_row_groups(groups, use_threads=False)
        except (OSError, pa.ArrowInvalid) as error:
            raise InputError(
                f"a worker cannot read {file.path}, which must be whole and on a disk that all "
                f"share: {error}"
            ) from None
        for field in list(schema)[table.num_columns :]:
            value = pa.scalar(file.keys.get(field.name), field.type)
            table = table.append_column(field, pa.repeat(value, len(table)))
        tables.append(table.select(schema.names).cast(schema))
    return pa.concat_tables(tables or [schema.empty_table()])


def _write_partition(table: pa.Table, find_mask: MaskFinder, folder: Path) -> tuple[Path, int]:
    """Write the kept rows to a file with a random name, and return its path and their number."""
    from pyarrow import parquet

    kept = filter_arrow(table, find_mask(table))
    file = folder / secrets.token_hex(8)
    cause = f"a worker cannot write in {folder.parent}, which needs room and a disk that all share"
    with translate_errors(OSError, lambda error: StorageError(f"{cause}: {error}")):
        parquet.write_table(kept, file)
        disk.flush(file)
    return file, len(kept)
