"""Read the names to show for IDs from the user's own table."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from bicore_db.errors import ArgumentError, InputError, MissingFileError
from bicore_db.io.files import file_tables
from bicore_db.io.objects import object_table
from bicore_db.io.options import Options
from bicore_db.io.table import Table, as_list

# A header does no harm as a row: it is only a label that no ID asks for.
_EVERY_LINE = Options(header=False, skip=0)
_BELOW_TITLES = Options(header=False)
_WHOLE_FLOAT = re.compile(r"-?\d+\.0")


def read_labels(source: object) -> dict[str, str]:
    """Return the label of each ID, both as text.

    The source is a mapping, a pandas Series, or a table or file whose first two columns hold them.
    """
    if source is None:
        return {}
    if hasattr(source, "items") and not hasattr(source, "columns"):
        pairs = source.items()
    elif isinstance(source, str | os.PathLike):
        if not Path(source).expanduser().is_file():
            raise MissingFileError(f"there is no file of labels at {source}")
        try:
            pairs = list(_pairs(file_tables([source], _EVERY_LINE, threads=True)))
        except InputError:
            pairs = list(_pairs(file_tables([source], _BELOW_TITLES, threads=True)))
    elif hasattr(source, "__arrow_c_stream__"):
        pairs = _pairs([object_table(source, _EVERY_LINE)])
    else:
        kind = type(source).__name__
        raise ArgumentError(f"labels must be a mapping, a table or a path, not a {kind}")
    labels = {str(key): str(label) for key, label in pairs if label is not None}
    # pandas and spreadsheets write the ID 7 as 7.0.
    integers = {key[:-2]: label for key, label in labels.items() if _WHOLE_FLOAT.fullmatch(key)}
    return integers | labels


def _pairs(tables: Iterable[Table]) -> Iterator[tuple[object, ...]]:
    for table in tables:
        if not table.has_rows:
            continue
        if len(table.sample) < 2:
            raise InputError("a table of labels needs two columns: the ID, then its label")
        for batch in table.batches([0, 1]):
            for pair in zip(*map(as_list, batch), strict=True):
                if table.untyped:
                    pair = tuple(cell.strip() if isinstance(cell, str) else cell for cell in pair)
                yield pair
