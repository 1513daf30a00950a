"""Read any source into checked rows of edges or changes.

A read starts in `sources`, and has four steps:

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

Names are imported on first use, since a query on a database needs few of them.
"""

from typing import TYPE_CHECKING

from bicore_db.util.lazy import lazy_names

if TYPE_CHECKING:
    from bicore_db.io.changes import read_single_change as read_single_change
    from bicore_db.io.databases import query_url as query_url
    from bicore_db.io.files import name_order as name_order
    from bicore_db.io.formats import is_compressed as is_compressed
    from bicore_db.io.id_lists import is_one_id as is_one_id
    from bicore_db.io.id_lists import read_id_columns as read_id_columns
    from bicore_db.io.id_lists import read_ids as read_ids
    from bicore_db.io.ids import query_vertex as query_vertex
    from bicore_db.io.labels import read_labels as read_labels
    from bicore_db.io.notices import without_column_notices as without_column_notices
    from bicore_db.io.options import Options as Options
    from bicore_db.io.row_store import FEW_ROWS as FEW_ROWS
    from bicore_db.io.sources import in_memory as in_memory
    from bicore_db.io.sources import read as read
    from bicore_db.io.spill import clear_spill_files as clear_spill_files
    from bicore_db.io.stream import StreamReader as StreamReader
    from bicore_db.io.table import quote_value as quote_value
    from bicore_db.io.times import query_time as query_time
else:
    _MODULES = {
        "FEW_ROWS": "row_store",
        "Options": "options",
        "StreamReader": "stream",
        "clear_spill_files": "spill",
        "in_memory": "sources",
        "is_compressed": "formats",
        "is_one_id": "id_lists",
        "name_order": "files",
        "query_time": "times",
        "query_url": "databases",
        "query_vertex": "ids",
        "quote_value": "table",
        "read": "sources",
        "read_id_columns": "id_lists",
        "read_ids": "id_lists",
        "read_labels": "labels",
        "read_single_change": "changes",
        "without_column_notices": "notices",
    }
    __getattr__ = lazy_names(__name__, _MODULES)
