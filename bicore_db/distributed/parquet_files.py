"""Filter Parquet files into Parquet files on Dask. No column changes its type."""

from __future__ import annotations

import os
import secrets
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from bicore_db.distributed.frames import MaskFinder, find_core
from bicore_db.distributed.stages import fetch, stage
from bicore_db.errors import InputError, StorageError, translate_errors
from bicore_db.io import Options
from bicore_db.io.files import SourceFile, file_tables, find_files
from bicore_db.io.formats.parquet import ParquetSource
from bicore_db.io.formats.parquet_footer import Definition
from bicore_db.io.formats.parquet_output import shared_definitions, with_index_column, write_parquet
from bicore_db.io.masks import filter_arrow
from bicore_db.io.parts import join_parts, widened_type
from bicore_db.io.table import Table
from bicore_db.io.whole_rows import RowCounts, no_rows
from bicore_db.util import disk, progress
from bicore_db.util.arguments import Pair

if TYPE_CHECKING:
    import pyarrow as pa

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
    row_groups, labels, sizes = zip(*_cut_partitions(files), strict=True)
    sample = _first_table_with_rows(paths, options)
    schema = _common_schema(files, sample)
    # With `partial`, Dask does not search the arguments for tasks.
    partitions = [dask.delayed(partial(_read_partition, groups, schema))() for groups in row_groups]
    core = find_core(partitions, list(labels), sample, options, pair, distinct_pairs)
    progress.report("Writing rows")
    before, after = core.sizes.tolist()
    keeps_all = core.rows == sum(sizes) and before == after
    write = partial(
        _write_partition,
        source_rows=None if keeps_all else sum(sizes),
        definitions=shared_definitions(_describe(file.path).footer for file in files),
        folder=folder.parent,
    )
    first_rows = list(accumulate(sizes[:-1], initial=0))
    written = fetch(stage(write, partitions, core.mask_finders, first_rows))
    digits = len(str(len(written)))
    for number, (file, _) in enumerate(written):
        file.rename(folder / f"part-{number:0{digits}}.parquet")
    kept_rows = sum(rows for _, rows in written)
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


def _describe(path: str) -> ParquetSource:
    import pyarrow as pa

    cause = f"cannot read {path} as Parquet, which is all that a cluster filters"
    caught = (OSError, pa.ArrowException)
    with (
        translate_errors(caught, lambda error: InputError(f"{cause}: {error}")),
        open(path, "rb") as file,
    ):
        return ParquetSource(file, path)


def _cut_partitions(files: list[SourceFile]) -> Iterator[tuple[_RowGroups, str, int]]:
    """Cut large files and join small ones. Yield each partition, its label and its row count."""
    partition: _RowGroups = []
    fullness, rows = 0.0, 0
    label = files[0].path
    for file in files:
        footer = _describe(file.path).metadata
        groups: list[int] = []  # of this file, in the current partition
        for index in range(footer.num_row_groups):
            if fullness >= 1:
                yield partition, label, rows
                partition, groups, fullness, rows = [], [], 0.0, 0
            if not groups:
                if not partition:
                    label = f"{file.path}, from row group {index} on" if index else file.path
                elif len(partition) == 1:
                    label += " and the files after it"
                partition.append((file, groups))
            groups.append(index)
            size = footer.row_group(index)
            rows += size.num_rows
            fullness += max(
                size.num_rows / _PARTITION_ROWS, size.total_byte_size / _PARTITION_BYTES
            )
    yield partition, label, rows


def _common_schema(files: list[SourceFile], sample: Table) -> pa.Schema:
    """Return one schema for all files, with the columns that their folders' names give."""
    import pyarrow as pa

    schema: pa.Schema = sample.schema
    for file in files:
        file_schema = _describe(file.path).schema
        both = f"{sample.label} and {file.path}"
        if sorted(file_schema.names) != sorted(schema.names):
            raise InputError(f"{both} differ in columns", remedy="filter them apart")
        try:
            schema = pa.unify_schemas([schema, file_schema], promote_options="permissive")
        except pa.ArrowException as error:
            raise InputError(f"{both} make no one table: {error}") from None
    if len(files) > 1:  # Together, the files may have more categories than their codes can count.
        fields = [field.with_type(widened_type(field.type)) for field in schema]
        schema = pa.schema(fields, schema.metadata)
    for key in (sample.names or [])[len(schema) :]:
        key_type = pa.array([file.keys.get(key) for file in files]).type
        schema = schema.append(pa.field(key, key_type))
    return schema


def _read_partition(row_groups: _RowGroups, schema: pa.Schema) -> pa.Table:
    import pyarrow as pa

    tables = [no_rows(schema)]
    for file, groups in row_groups:
        try:
            with open(file.path, "rb") as stream:
                reader = ParquetSource(stream, file.path).exact_reader(schema.names, groups)
                table = reader.read_row_groups(groups, use_threads=False)
        except (OSError, pa.ArrowInvalid) as error:
            raise InputError(
                f"a worker cannot read {file.path}, which must be whole and on a disk that all "
                f"share: {error}"
            ) from None
        for field in list(schema)[table.num_columns :]:
            value = pa.scalar(file.keys.get(field.name), field.type)
            table = table.append_column(field, pa.repeat(value, len(table)))
        tables.append(table)
    with translate_errors(
        pa.ArrowException, lambda error: InputError(f"the files make no one table: {error}")
    ):
        return join_parts(tables)


def _write_partition(
    table: pa.Table,
    find_mask: MaskFinder,
    first_row: int,
    source_rows: int | None,
    definitions: frozenset[Definition],
    folder: Path,
) -> tuple[Path, int]:
    """Write the kept rows to a file with a random name, and return its path and their number.

    `source_rows` counts the rows of all partitions. It is None if they all stay.
    """
    keep = find_mask(table)
    if source_rows is not None:
        table = with_index_column(table, first_row, source_rows)
    kept = filter_arrow(table, keep)
    file = folder / secrets.token_hex(8)
    cause = f"a worker cannot write in {folder.parent}, which needs room and a disk that all share"
    with translate_errors(OSError, lambda error: StorageError(f"{cause}: {error}")):
        with open(file, "wb") as stream:
            write_parquet(kept, stream, definitions)
        disk.flush(file)
    return file, len(kept)
