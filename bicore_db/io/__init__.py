"""Read any source into checked rows of edges or changes.

A read has four steps:

1. The source becomes one or more `table.Table`s of unchecked cells. `files` opens paths and hands
   each file to its reader in `formats/`. `objects`, `tuples` and `databases` wrap Python objects.
2. `plan` decides a `ReadPlan` from each table's first rows: its layout (see `layouts/`) and the
   column for each role (see `roles`). `layout_checks` and `column_checks` refuse a doubtful guess.
3. `reader` streams the rows by that plan. `ids`, `weights`, `times`, `clocks` and `changes` parse
   the cells, and `row_store` gathers them, or `spill` does so on disk.
4. `reader.check_rows` runs the checks that need all the rows.

`stream` reads a pipe in batches, and `whole_rows` keeps every column for filtering. `labels` and
`id_lists` read the tables that go with a query, through `lookup`.
`parts` matches the columns of several files or partitions by name.
"""

from collections.abc import Callable, Sized
from contextlib import closing

from bicore_db.io.changes import read_single_change
from bicore_db.io.databases import query_url
from bicore_db.io.files import as_paths, file_tables, name_order
from bicore_db.io.formats import is_compressed
from bicore_db.io.id_lists import is_one_id, read_id_columns, read_ids
from bicore_db.io.ids import query_vertex
from bicore_db.io.labels import read_labels
from bicore_db.io.notices import without_column_notices
from bicore_db.io.objects import object_table
from bicore_db.io.options import Options
from bicore_db.io.reader import read_tables
from bicore_db.io.row_store import FEW_ROWS
from bicore_db.io.spill import SpillingStore, clear_spill_files
from bicore_db.io.stream import StreamReader
from bicore_db.io.table import Table, quote_value
from bicore_db.io.times import query_time
from bicore_db.util.rows import Rows
from bicore_db.util.scratch import Scratch

__all__ = [
    "FEW_ROWS",
    "Options",
    "StreamReader",
    "clear_spill_files",
    "in_memory",
    "is_compressed",
    "is_one_id",
    "name_order",
    "query_time",
    "query_url",
    "query_vertex",
    "quote_value",
    "read",
    "read_id_columns",
    "read_ids",
    "read_labels",
    "read_single_change",
    "without_column_notices",
]

_GUESS_ALL = Options()


def in_memory(source: object) -> bool:
    """Return whether the caller holds the rows, as in a list, and so knows if there are none."""
    is_fetched = as_paths(source) or isinstance(source, Table) or hasattr(source, "fetchall")
    return not is_fetched and isinstance(source, Sized) and not hasattr(source, "__dask_graph__")


def read(
    source: object,
    options: Options = _GUESS_ALL,
    *,
    changes: bool = False,
    threads: bool = True,
    count: Callable[[int], None] | None = None,
    scratch: Scratch | None = None,
) -> Rows:
    """Return a source's rows, checked and in order. Repeated pairs are kept.

    With `changes`, each row may carry an op. `count` is called with the number of rows so far, and
    may raise to stop the read. With `scratch`, rows that outgrow the memory go to its files.

    >>> rows = read([("ada", 7, 4.5), ("bob", 7, 3.0)])
    >>> rows.upper.ids[rows.upper.codes].tolist(), rows.lower.ids.tolist()
    (['ada', 'bob'], [7])
    """
    if isinstance(source, Rows):
        return source
    store = SpillingStore(scratch, threads) if scratch else None
    if (paths := as_paths(source)) is not None:
        with closing(file_tables(paths, options, threads)) as tables:
            return read_tables(tables, options, changes, threads, count, store)
    table = source if isinstance(source, Table) else object_table(source, options, changes)
    with closing(table):
        return read_tables([table], options, changes, threads, count, store)
