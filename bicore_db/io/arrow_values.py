"""Turn Arrow arrays of any type into Python values. No type fails, and no two values become one."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

from bicore_db.util import arrow

if TYPE_CHECKING:
    import pyarrow as pa

# Arrow raises these for a value that Python cannot hold, such as a day past the year 9999.
_CONVERSION_ERRORS = (OverflowError, ValueError, KeyError, NotImplementedError)


@dataclass(frozen=True)
class Unreadable:
    """Stands for a value that Python cannot hold. It is refused only if its column has a role."""

    arrow_type: pa.DataType

    def __repr__(self) -> str:
        return f"<an unreadable {self.arrow_type}>"


def python_values(cells: pa.Array) -> list[object]:
    """Return the cells as a list. Times with a zone become UTC, and are returned without it."""
    import pyarrow as pa

    if pa.types.is_dictionary(cells.type):
        with suppress(NotImplementedError):  # Arrow decodes no views, which need no care below.
            cells = cells.dictionary_decode()
    extension = getattr(cells.type, "extension_name", None)
    if extension == "pandas.period":
        return list(cells.type.to_pandas_dtype().__from_arrow__(cells))
    if extension == "arrow.opaque":  # Only the program that wrote these bytes knows their meaning.
        return [Unreadable(cells.type) if cell.is_valid else None for cell in cells]
    if pa.types.is_timestamp(cells.type):
        cells = _without_zone_or_nanoseconds(cells)
    try:
        return cells.to_pylist()
    except _CONVERSION_ERRORS:
        return list(map(_python_value, cells))


def _without_zone_or_nanoseconds(times: pa.TimestampArray) -> pa.Array:
    """Drop the zone, which the system may lack. Nanoseconds give text, as `datetime` has none."""
    import pyarrow as pa
    import pyarrow.compute as pc

    times = times.view(pa.timestamp(times.type.unit))
    if times.type.unit != "ns":
        return times
    if not (arrow.as_numpy(times.view(pa.int64()), 0) % 1000).any():
        return times.cast(pa.timestamp("us"))
    # The others must read as their `datetime` would print, since another batch may have them too.
    return pc.replace_substring_regex(times.cast(pa.string()), r"(\.000000)?000$", "")


def _python_value(cell: pa.Scalar) -> object:
    import pyarrow as pa

    with suppress(*_CONVERSION_ERRORS):
        return cell.as_py()
    if pa.types.is_date(cell.type) or pa.types.is_timestamp(cell.type):
        text = cell.cast(pa.string()).as_py()
        if not text.startswith("<"):  # Arrow prints `<value out of range>` for SQL's `infinity`.
            return text
    return Unreadable(cell.type)
