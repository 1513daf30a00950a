"""Anything a user has → checked rows of edges or changes.

Each kind of source becomes a `Table` of raw cells: see `files`, `objects`, `tuples` and
`databases`. `roles` chooses its columns, and `collect` checks their cells and gathers them.
"""

import os
from typing import Any

from bicore_db.rows import Rows
from bicore_db.sources.collect import collect
from bicore_db.sources.databases import query_url
from bicore_db.sources.files import file_tables
from bicore_db.sources.ids import plain_id
from bicore_db.sources.objects import object_table
from bicore_db.sources.table import Options, Table, Workspace

__all__ = ["Options", "plain_id", "query_url", "read"]

GUESS_ALL = Options()


def read(
    source: Any,
    options: Options = GUESS_ALL,
    *,
    changes: bool = False,
    settings: dict[str, str] | None = None,
) -> Rows:
    """A source's rows, checked and in order. Repeated pairs are kept.

    With `changes`, each row may carry an op. `settings` configure the private DuckDB
    connection that parses files and maps IDs.

    >>> rows = read([("ada", 7, 4.5), ("bob", 7, 3.0)])
    >>> rows.upper.ids[rows.upper.codes].tolist(), rows.lower.ids.tolist()
    (['ada', 'bob'], [7])
    """
    if isinstance(source, Rows):
        return source
    if isinstance(source, str | os.PathLike):
        source = [source]
    with Workspace(settings) as workspace:
        if isinstance(source, Table):
            tables: Any = [source]
        elif isinstance(source, list | tuple) and _all_paths(source):
            tables = file_tables(source, options, workspace)
        else:
            tables = [object_table(source, options, changes)]
        return collect(tables, options, changes, workspace)


def _all_paths(source: Any) -> bool:
    return all(isinstance(item, str | os.PathLike) for item in source)
