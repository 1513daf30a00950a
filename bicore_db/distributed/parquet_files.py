"""Filter Parquet files into Parquet files on Dask. No column changes its type."""

import operator
import os
import secrets
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from pathlib import Path

import dask

from bicore_db.distributed.frames import find_core
from bicore_db.distributed.partitions import MaskFinder, choose_columns
from bicore_db.distributed.stages import fetch, stage
from bicore_db.io.opening import open_tables
from bicore_db.io.opening.paths import find_files
from bicore_db.io.options import Options
from bicore_db.io.parquet_rows import ParquetRows, foreign_columns, parquet_rows
from bicore_db.util import disk, progress
from bicore_db.util.arguments import Pair
from bicore_db.util.filter_log import RowCounts

# A partition ends with the first row group that takes it to either size.
_PARTITION_ROWS = 1 << 21
_PARTITION_BYTES = 1 << 26


def filter_parquet_files(
    paths: list[str], folder: Path, options: Options, pair: Pair, distinct_pairs: bool
) -> tuple[RowCounts, RowCounts]:
    """Write the core's rows into an empty folder, and return the sizes before and after.

    Workers write in the folder's parent, where one that dies may leave part of a file.
    """
    files = [file._replace(path=os.path.abspath(file.path)) for file in find_files(paths)]
    source = parquet_rows(files)
    if len(files) > 1:  # No task sees the categories of all the files.
        source = source.with_wide_codes()
    foreign_columns(source.examples)  # This refuses rows that cannot be copied, before the work.
    with closing(open_tables(paths, options)) as tables:
        columns = choose_columns(next((table for table in tables if table.has_rows), None), options)
    parts = list(_partitions(source))
    # With `partial`, Dask does not search the arguments for tasks.
    edges = [dask.delayed(partial(part.read, set(columns.values())))() for part in parts]
    core = find_core(edges, list(map(_label, parts)), columns, options, pair, distinct_pairs)
    progress.report("Writing rows")
    before, after = core.sizes.tolist()
    with_index = core.rows != source.total or before != after
    writers = [partial(_write, part, with_index, folder.parent) for part in parts]
    written = fetch(stage(operator.call, writers, edges, core.mask_finders))
    for number, (file, _) in enumerate(written):
        file.rename(folder / f"part-{number:0{len(str(len(parts)))}}.parquet")
    return _row_counts(core.rows, *before), _row_counts(sum(rows for _, rows in written), *after)


def _row_counts(rows: int, upper: int, lower: int, pairs: int) -> RowCounts:
    return RowCounts(rows, upper, lower, repeats=rows - pairs)


def _partitions(source: ParquetRows) -> Iterator[ParquetRows]:
    """Cut large files between their row groups, and join small ones."""
    part, fullness, done = source._replace(groups=[]), 0.0, 0
    for group in source.groups:
        if fullness >= 1:
            yield part
            part, fullness = source._replace(groups=[], start=done), 0.0
        part.groups.append(group)
        fullness += max(group.rows / _PARTITION_ROWS, group.size / _PARTITION_BYTES)
        done += group.rows
    yield part


def _label(part: ParquetRows) -> str:
    if not part.groups:
        return ""
    return f"the rows from row group {part.groups[0].number} of {part.groups[0].file.path} on"


def _write(
    part: ParquetRows, with_index: bool, folder: Path, edges: object, find_mask: MaskFinder
) -> tuple[Path, int]:
    """Write the kept rows to a file with a random name, and return its path and their number."""
    keep, file = find_mask(edges), folder / secrets.token_hex(8)
    with disk.storage_errors(f"write in {folder.parent}, which all workers must share"):
        part.write(keep, file, with_index)
        disk.flush(file)
    return file, int(keep.sum())
