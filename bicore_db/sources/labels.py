"""Names for IDs, from the user's own table."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from bicore_db.errors import ArgumentError, InputError, MissingFileError
from bicore_db.sources.cells import as_list
from bicore_db.sources.files import file_tables
from bicore_db.sources.objects import object_table
from bicore_db.sources.table import Options

_EVERY_LINE = Options(header=False, skip=0)  # a header is only a label that no ID asks for


def read_labels(source: Any) -> dict[str, str]:
    """ID → label, both as text, from a mapping, a pandas Series or a table's first two columns."""
    if source is None:
        return {}
    mapped = hasattr(source, "items") and not hasattr(source, "columns")
    pairs = source.items() if mapped else _pairs(source)
    return {str(one): str(label) for one, label in pairs if label is not None}


def _pairs(source: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(source, str | os.PathLike):
        if not Path(source).expanduser().is_file():
            raise MissingFileError(f"there is no file of labels at {source}")
        tables: Iterable[Any] = file_tables([source], _EVERY_LINE, True)
    elif hasattr(source, "__arrow_c_stream__"):
        tables = [object_table(source, _EVERY_LINE, False)]
    else:
        kind = type(source).__name__
        raise ArgumentError(f"labels must be a mapping, a table or a path, not a {kind}")
    for table in filter(lambda table: any(table.sample), tables):
        if len(table.sample) < 2:
            raise InputError("a table of labels needs two columns: the ID, then its label")
        for batch in table.batches([0, 1]):
            for one, label in zip(*map(as_list, batch), strict=True):
                yield str(one).strip() if table.untyped else one, label
