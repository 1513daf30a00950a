"""Names for IDs, from the user's own table."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from bicore_db.errors import ArgumentError, InputError, MissingFileError
from bicore_db.io.cells import as_list
from bicore_db.io.files import file_tables
from bicore_db.io.objects import object_table
from bicore_db.io.table import Options

_EVERY_LINE = Options(header=False, skip=0)  # a header is only a label that no ID asks for
_FLOAT = re.compile(r"-?\d+\.0")


def read_labels(source: Any) -> dict[str, str]:
    """ID → label, both as text, from a mapping, a pandas Series or a table's first two columns."""
    if source is None:
        return {}
    if hasattr(source, "items") and not hasattr(source, "columns"):
        pairs = source.items()
    else:
        try:
            pairs = list(_pairs(source, _EVERY_LINE))
        except InputError:
            if not isinstance(source, str | os.PathLike):
                raise
            pairs = list(_pairs(source, Options(header=False)))  # titles may stand above it
    labels = {str(one): str(label) for one, label in pairs if label is not None}
    # pandas and spreadsheets write the ID 7 as 7.0
    return {one[:-2]: label for one, label in labels.items() if _FLOAT.fullmatch(one)} | labels


def _pairs(source: Any, options: Options) -> Iterator[tuple[Any, Any]]:
    if isinstance(source, str | os.PathLike):
        if not Path(source).expanduser().is_file():
            raise MissingFileError(f"there is no file of labels at {source}")
        tables: Iterable[Any] = file_tables([source], options, True)
    elif hasattr(source, "__arrow_c_stream__"):
        tables = [object_table(source, options, False)]
    else:
        kind = type(source).__name__
        raise ArgumentError(f"labels must be a mapping, a table or a path, not a {kind}")
    for table in filter(lambda table: any(table.sample), tables):
        if len(table.sample) < 2:
            raise InputError("a table of labels needs two columns: the ID, then its label")
        for batch in table.batches([0, 1]):
            for pair in zip(*map(as_list, batch), strict=True):
                yield tuple(cell and cell.strip() for cell in pair) if table.untyped else pair
