"""Part of a column, before it is checked: an Arrow array, or a list or tuple of Python values."""

from collections.abc import Callable
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np

from bicore_db.base.arrow import as_numpy

Cells: TypeAlias = Any


class BadCell(Exception):
    """The cell at this index of a batch is wrong. The caller knows the file and the line."""

    def __init__(self, index: int, reason: str) -> None:
        self.index, self.reason = index, reason


def is_arrow(cells: Cells) -> bool:
    return not isinstance(cells, list | tuple)


def as_list(cells: Cells) -> list[Any]:
    if not is_arrow(cells):
        return list(cells)
    if getattr(cells.type, "unit", None) == "ns" or getattr(cells.type, "tz", None):
        import pyarrow as pa

        if pa.types.is_timestamp(cells.type):  # Python has no nanoseconds, and may lack the zone
            cells = cells.cast(pa.timestamp("us"), safe=False)
    try:
        return cells.to_pylist()
    except OverflowError:  # dates past the year 9999, as SQL's `infinity` is
        return cells.cast("string").to_pylist()


def is_text(cells: Cells) -> bool:
    return is_arrow(cells) and str(cells.type) in ("string", "large_string")


def is_missing(value: Any) -> bool:
    """None, blank text, NaN, NaT, or pandas' NA."""
    if isinstance(value, str):
        return not value.strip()
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(value, float | Decimal | np.generic) and bool(value != value)


def each(convert: Callable[[Any], Any], cells: Cells, dtype: Any) -> np.ndarray:
    """Convert cells one by one, equal texts once, and blame the first that raises ValueError."""
    places = np.arange(len(cells))
    if is_text(cells):
        encoded = cells.dictionary_encode(null_encoding="encode")
        cells, places = encoded.dictionary, as_numpy(encoded.indices)
    converted: list[Any] = []
    try:
        converted.extend(map(convert, as_list(cells)))
    except (ValueError, OverflowError) as error:
        raise BadCell(int((places == len(converted)).argmax()), str(error)) from None
    return np.array(converted, dtype)[places]


def shown(value: Any) -> str:
    """A value as a message quotes it: escaped, and cut short."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."
