"""Step 1: open any source as one or more tables of unchecked cells."""

from collections.abc import Generator, Iterator, Sequence, Sized
from itertools import groupby
from typing import Any

from bicore_db.io.opening.objects import object_tables
from bicore_db.io.opening.paths import as_paths, find_files, is_open_file
from bicore_db.io.options import Options
from bicore_db.io.tables import Table


def open_tables(source: object, options: Options) -> Generator[Table, None, None]:
    """Yield a source's tables. Each can be read only until the next one is asked for."""
    if isinstance(source, Table):
        yield source
    elif (paths := as_paths(source)) is None:
        yield from object_tables(source, options)
    elif paths:
        yield from _file_tables(paths, options)


def _file_tables(paths: Sequence[Any], options: Options) -> Iterator[Table]:
    from bicore_db.io.opening import files  # Tuples need none of its imports.

    for are_open, group in groupby(paths, is_open_file):
        if are_open:
            for file in group:
                yield from files.open_file_tables(file, options)
            continue
        for folder, found in groupby(find_files(group), lambda file: file.folder):
            tables = (table for one in found for table in files.path_tables(one, options))
            yield from files.parts_of_one_table(tables, "name its files") if folder else tables


def in_memory(source: object) -> bool:
    """Return whether the caller holds the rows, as in a list, and so knows if there are none."""
    is_fetched = as_paths(source) or isinstance(source, Table) or hasattr(source, "fetchall")
    return not is_fetched and isinstance(source, Sized) and not hasattr(source, "__dask_graph__")
