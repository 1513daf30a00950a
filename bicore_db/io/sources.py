"""Hand any source to the reader that fits it."""

from collections.abc import Callable, Sized
from contextlib import closing

from bicore_db.io.files import as_paths, file_tables
from bicore_db.io.objects import object_table
from bicore_db.io.options import Options
from bicore_db.io.reader import read_tables
from bicore_db.io.spill import SpillingStore
from bicore_db.io.table import Table
from bicore_db.util.rows import Rows
from bicore_db.util.scratch import Scratch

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
