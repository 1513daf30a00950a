"""Filter Parquet files into Parquet files on Dask. The rows stay in Arrow, so no type changes."""

import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bicore_db.distributed.frames import spread_core
from bicore_db.distributed.stages import fetched, stage
from bicore_db.errors import InputError, StorageError, translate_errors
from bicore_db.filtering import arrow_rows
from bicore_db.io import Options
from bicore_db.io.files import file_tables
from bicore_db.io.folders import Part, parts_of
from bicore_db.io.table import Table
from bicore_db.util import disk, progress
from bicore_db.util.arguments import Pair

# A partition ends at the first row group that takes it to either size.
_ROWS, _BYTES = 1 << 21, 1 << 26

Run = list[tuple[Part, list[int]]]  # files, and row groups of each


def filter_files(
    paths: list[str], folder: Path, options: Options, least: Pair, pairs: bool
) -> list[list[int]]:
    """Fill an empty folder. Workers write beside it, where one that dies may leave part of a file.

    Gives the rows, upper vertices, lower vertices and repeats of a pair, before and after.
    """
    import dask

    files = [part._replace(path=os.path.abspath(part.path)) for part in parts_of(paths)]
    runs, labels = zip(*_runs(files), strict=True)
    with closing(file_tables(paths, options, False)) as tables:
        first = next(tables)
        first = first if any(first.sample) else next((t for t in tables if any(t.sample)), first)
    read = partial(_rows, schema=_schema(files, first))
    parts = [dask.delayed(partial(read, run))() for run in runs]
    masks, rows, sizes = spread_core(parts, list(labels), first, options, least, pairs)
    progress.report("Writing rows")
    written = fetched(stage(partial(_write, folder=folder.parent), parts, masks))
    for at, (file, _) in enumerate(written):
        file.rename(folder / f"part-{at:0{len(str(len(runs)))}}.parquet")
    counts = zip((rows, sum(kept for _, kept in written)), sizes.tolist(), strict=True)
    return [[rows, upper, lower, rows - edges] for rows, (upper, lower, edges) in counts]


def _footer(path: str) -> Any:
    import pyarrow as pa
    from pyarrow import parquet

    said = f"cannot read {path} as Parquet, which is all that a cluster filters"
    with translate_errors(
        (OSError, pa.ArrowException), lambda error: InputError(f"{said}: {error}")
    ):
        return parquet.read_metadata(path)


def _runs(files: list[Part]) -> Iterator[tuple[Run, str]]:
    """Cut large files and join small ones. Each run comes with what messages call it."""
    run: Run = []
    filled, label = 0.0, files[0].path
    for file in files:
        footer = _footer(file.path)
        for at in range(footer.num_row_groups):
            if filled >= 1:
                yield run, label
                run, filled = [], 0
            if not run:
                label = f"{file.path}, from row group {at} on" if at else file.path
            if not run or run[-1][0] is not file:
                label += " and the files after it" * (len(run) == 1)
                run.append((file, []))
            run[-1][1].append(at)
            group = footer.row_group(at)
            filled += max(group.num_rows / _ROWS, group.total_byte_size / _BYTES)
    yield run, label


def _schema(files: list[Part], first: Table) -> Any:
    """One for all files, with the columns that folders' names hold."""
    import pyarrow as pa

    schema = first.schema
    for file in files:
        own = _footer(file.path).schema.to_arrow_schema()
        if sorted(own.names) != sorted(schema.names):
            raise InputError(f"{first.label} and {file.path} differ in columns; filter them apart")
        try:
            schema = pa.unify_schemas([schema, own], promote_options="permissive")
        except pa.ArrowException as error:
            raise InputError(f"{first.label} and {file.path} make no one table: {error}") from None
    for key in (first.names or [])[len(schema) :]:
        kind = pa.array([file.keys.get(key) for file in files]).type
        schema = schema.append(pa.field(key, kind))
    return schema


def _rows(run: Run, schema: Any) -> Any:
    import pyarrow as pa
    from pyarrow import parquet

    tables = []
    for file, groups in run:
        said = f"a worker cannot read {file.path}, which must be whole and on a disk that all share"
        try:
            table = parquet.ParquetFile(file.path).read_row_groups(groups, use_threads=False)
        except (OSError, pa.ArrowInvalid) as error:
            raise InputError(f"{said}: {error}") from None
        for field in list(schema)[table.num_columns :]:
            value = pa.scalar(file.keys.get(field.name), field.type)
            table = table.append_column(field, pa.repeat(value, len(table)))
        tables.append(table.select(schema.names).cast(schema))
    return pa.concat_tables(tables or [schema.empty_table()])


def _write(table: Any, mask: Callable[[Any], np.ndarray], folder: Path) -> tuple[Path, int]:
    from pyarrow import parquet

    kept, file = arrow_rows(table, mask(table)), folder / secrets.token_hex(8)
    said = f"a worker cannot write in {folder.parent}, which needs room and a disk that all share"
    with translate_errors(OSError, lambda error: StorageError(f"{said}: {error}")):
        parquet.write_table(kept, file)
        disk.flush(file)
    return file, len(kept)
