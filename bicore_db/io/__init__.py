"""Anything a user has → checked rows of edges or changes.

Each kind of source becomes a `Table` of raw cells: see `files`, `objects`, `tuples` and
`urls`. A text file gets there by way of `text`, `dialect`, `fields` and `delimited`.
`matrices` and `neighbours` turn a table of another layout into one of edges. `roles` chooses
its columns, `doubts` checks that choice, and `collect` has `ids`, `weights`, `times` and `ops`
check the cells, and gathers them, as `spill` does on disk.
"""

from collections.abc import Callable, Sized
from contextlib import closing
from typing import Any

from bicore_db.io.cells import quote_value
from bicore_db.io.collect import Collector
from bicore_db.io.files import file_tables, is_compressed, paths_of
from bicore_db.io.folders import name_order
from bicore_db.io.ids import FEW_ROWS, query_vertex
from bicore_db.io.labels import read_labels
from bicore_db.io.objects import object_table
from bicore_db.io.single import read_single_change
from bicore_db.io.spill import Spiller, clear_spill_files
from bicore_db.io.table import Options, Table
from bicore_db.io.urls import query_url
from bicore_db.util.rows import Rows
from bicore_db.util.scratch import Scratch

__all__ = [
    "FEW_ROWS",
    "Options",
    "clear_spill_files",
    "in_memory",
    "is_compressed",
    "name_order",
    "query_url",
    "query_vertex",
    "quote_value",
    "read",
    "read_labels",
    "read_single_change",
]

GUESS_ALL = Options()


def in_memory(source: Any) -> bool:
    """Whether the caller holds the rows, as in a list or frame, and so knows if it has none."""
    fetched = paths_of(source) or isinstance(source, Table) or hasattr(source, "fetchall")
    return not fetched and isinstance(source, Sized) and not hasattr(source, "__dask_graph__")


def read(
    source: Any,
    options: Options = GUESS_ALL,
    *,
    changes: bool = False,
    threads: bool = True,
    count: Callable[[int], None] = lambda rows: None,
    scratch: Scratch | None = None,
) -> Rows:
    """A source's rows, checked and in order. Repeated pairs are kept.

    With `changes`, each row may carry an op. `count` hears how many rows have come so far, and
    may raise to stop the read. With `scratch`, rows that outgrow the memory go to its files.

    >>> rows = read([("ada", 7, 4.5), ("bob", 7, 3.0)])
    >>> rows.upper.ids[rows.upper.codes].tolist(), rows.lower.ids.tolist()
    (['ada', 'bob'], [7])
    """
    if isinstance(source, Rows):
        return source
    how = options, changes, threads, count
    collector = Spiller(*how, scratch=scratch) if scratch else Collector(*how)
    if (paths := paths_of(source)) is not None:
        with closing(file_tables(paths, options, threads)) as tables:
            return collector.read(tables)
    table = source if isinstance(source, Table) else object_table(source, options, changes)
    with closing(table):
        return collector.read([table])
