"""Read any source into checked rows of edges or changes. `reading` has the four steps.

`pipes` reads a stream in batches, and `lookups` reads the labels and IDs that go with a query.
Names are imported on first use, since a query on a database needs few of them.
"""

from typing import TYPE_CHECKING

from bicore_db.util.lazy import lazy_names

if TYPE_CHECKING:
    from bicore_db.io.lookups import is_one_id as is_one_id
    from bicore_db.io.lookups import read_id_columns as read_id_columns
    from bicore_db.io.lookups import read_ids as read_ids
    from bicore_db.io.lookups import read_labels as read_labels
    from bicore_db.io.opening import in_memory as in_memory
    from bicore_db.io.opening.databases import query_url as query_url
    from bicore_db.io.opening.files import is_compressed as is_compressed
    from bicore_db.io.opening.paths import name_order as name_order
    from bicore_db.io.opening.tuples import read_single_change as read_single_change
    from bicore_db.io.options import Options as Options
    from bicore_db.io.pipes import StreamReader as StreamReader
    from bicore_db.io.reading import read as read
    from bicore_db.io.reading import without_column_notices as without_column_notices
    from bicore_db.io.tables import FEW_ROWS as FEW_ROWS
    from bicore_db.io.tables import quote_value as quote_value
    from bicore_db.io.values.ids import first_misread_id as first_misread_id
    from bicore_db.io.values.ids import query_vertex as query_vertex
    from bicore_db.io.values.times import query_time as query_time
else:
    _MODULES = {
        "FEW_ROWS": "tables",
        "Options": "options",
        "StreamReader": "pipes",
        "first_misread_id": "values.ids",
        "in_memory": "opening",
        "is_compressed": "opening.files",
        "is_one_id": "lookups",
        "name_order": "opening.paths",
        "query_time": "values.times",
        "query_url": "opening.databases",
        "query_vertex": "values.ids",
        "quote_value": "tables",
        "read": "reading",
        "read_id_columns": "lookups",
        "read_ids": "lookups",
        "read_labels": "lookups",
        "read_single_change": "opening.tuples",
        "without_column_notices": "reading",
    }
    __getattr__ = lazy_names(__name__, _MODULES)
