"""Part of a column, before it is checked: an Arrow array, or a list or tuple of Python values."""

from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np

from bicore_db.util.arrow import as_numpy, column, text_column

Cells: TypeAlias = Any
COLLECTIONS = (list, tuple, set, frozenset, dict, np.ndarray)
# What programs write for a value that they lack.
MARKERS = ("NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "None", "<NA>", "\\N")
SKIP = "fill it in, leave such rows out with missing='skip'"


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


def missing_cells(cells: Cells, words: tuple[str, ...] = ()) -> np.ndarray:
    """A mask of the cells that are missing, or are one of these words."""
    if not is_arrow(cells):
        found = (is_missing(v) or (isinstance(v, str) and v.strip() in words) for v in cells)
        return np.fromiter(found, bool, len(cells))
    import pyarrow.compute as pc

    mask = cells.is_null(nan_is_null=True)
    if is_text(cells):
        trimmed = pc.utf8_trim_whitespace(cells)
        mask = pc.or_kleene(mask, pc.invert(pc.binary_length(trimmed).cast("bool")))
        mask = pc.or_(mask, pc.is_in(trimmed, text_column(words).cast(cells.type)))
    return as_numpy(mask.cast("int8")).astype(bool)


def taken(cells: Cells, places: np.ndarray) -> Cells:
    if isinstance(cells, np.ndarray):
        return cells[places]
    return cells.take(column(places)) if is_arrow(cells) else [cells[i] for i in places.tolist()]


def distinct(cells: Cells) -> list[Any]:
    """The cells in order, without the repeats where Arrow can drop them."""
    return as_list(cells.unique() if is_text(cells) else cells)


def quick_cast(cells: Any, kind: str, safe: bool = True) -> Any:
    """A failing cast is slow, so fail on a few cells."""
    cells[:8].cast(kind, safe=safe)
    return cells.cast(kind, safe=safe)


def unpacked(cells: Cells) -> Cells:
    """Arrow's dictionaries and string views as plain arrays."""
    if is_arrow(cells) and hasattr(cells, "dictionary_decode"):
        return unpacked(cells.dictionary).take(cells.indices)
    if is_arrow(cells) and str(cells.type) == "string_view":
        return cells.cast("large_string")
    return cells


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


def quote_value(value: Any, most: int = 60) -> str:
    """A value as a message quotes it: escaped, and cut short."""
    if isinstance(value, str):
        return repr(value if len(value) <= most else value[: most - 3] + "...")
    text = repr(value)
    return text if len(text) <= most else text[: most - 3] + "..."


def listed(values: Sequence[Any], most: int = 12) -> str:
    more = f" and {len(values) - most:,} more" * (len(values) > most)
    return ", ".join(map(quote_value, values[:most])) + more
