"""`Table`, the form that every opened source takes, and helpers for its unchecked cells.

A column's cells are an Arrow array, or Python values. A few rows stay Python values, so that they
need no import of Arrow.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from functools import partial
from itertools import chain
from typing import IO, TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeGuard

import numpy as np

from bicore_db.errors import BicoreError, InputError, Place
from bicore_db.util import arrow
from bicore_db.util.rows import MAX_EDGES

if TYPE_CHECKING:
    import pyarrow as pa
    from numpy.typing import DTypeLike

BATCH_ROWS = 1 << 18
SAMPLE_ROWS = 200
FEW_ROWS = 1000  # Up to this many rows are read without Arrow.
EDGE_ROLES = {"upper": 0, "lower": 1, "weight": 2}
COLLECTIONS = (list, tuple, set, frozenset, dict, np.ndarray)
# Programs write these for a value that they lack.
NULL_WORDS = frozenset(str.split(r"NA N/A n/a #N/A NaN nan NaT NULL null None <NA> \N"))
# Arrow's kernels refuse the types whose names have these, or see only how they are stored.
_RARE_ENCODINGS = re.compile(r"binary_view|<.*string_view|run_end_encoded<|_union<|extension<")

Cells: TypeAlias = "pa.Array | Sequence[Any]"


class Batch(NamedTuple):
    """The same rows of several columns."""

    columns: Sequence[Cells]
    place: Callable[[int], Place]  # where the row at an index stands in its source
    lines: Callable[[], list[str]] = list  # each row's text, if its table has a `head`


class Table(NamedTuple):
    """Columns of unchecked cells. The sample can be read at will, and the batches only once."""

    label: str  # what messages call the source
    names: list[str]  # "" for a column without one
    sample: list[list[Any]]  # the first cells of each column
    batches: Callable[[list[int]], Iterable[Batch]]  # streams the columns at these positions
    roles: dict[str, int] | None = None  # role → position, if the kind of source fixes them
    untyped: bool = False  # The cells come from a text table or a sheet, so `7` is a number.
    sep: str = ""  # a text table's separator
    head: str | None = None  # the text above the first row, if each row is a line of text
    is_json: bool = False
    parquet: str | IO[bytes] | None = None  # a Parquet file's path, or the open file
    folder_keys: int = 0  # how many of the last columns come from `key=value` folders

    @property
    def has_rows(self) -> bool:
        return any(self.sample)

    def name(self, position: int) -> str:
        """Return what messages call a column."""
        return self.names[position] or f"column {position}"

    def refusal(self, cause: str, remedy: str) -> InputError:
        return InputError(cause, place=self.label, remedy=remedy)


class BadCell(Exception):
    """The cell at an index of a batch is wrong. Whoever catches this knows the file and line."""

    def __init__(self, index: int, cause: str, remedy: str | None = None) -> None:
        self.index, self.cause, self.remedy = index, cause, remedy


class Unreadable(NamedTuple):
    """Stands for a value that Python cannot hold. It is refused only if its column has a role."""

    type: str


def streamed_table(label: str, names: list[str], batches: Iterator[Batch]) -> Table:
    """Return a table over batches that hold every column. The first one gives the sample."""
    first = next((batch for batch in batches if any(map(len, batch.columns))), None)
    if first is None:
        return Table(label, names, [[] for _ in names], lambda _: ())

    def select(positions: list[int]) -> Iterator[Batch]:
        for batch in chain([first], batches):
            yield batch._replace(columns=[batch.columns[i] for i in positions])

    return Table(label, names, [as_list(cells[:SAMPLE_ROWS]) for cells in first.columns], select)


def numbered(parts: Iterable[Sequence[Cells]], unit: str = "row") -> Iterator[Batch]:
    """Yield consecutive parts of some columns as batches, whose rows count from 1."""

    def place(before: int, index: int) -> Place:
        return Place(unit=unit, number=before + index + 1)

    done = 0
    for columns in parts:
        yield Batch(columns, partial(place, done))
        done += len(columns[0]) if columns else 0


def check_size(count: int, what: str) -> None:
    if count > MAX_EDGES:
        raise InputError(f"the source has more than {MAX_EDGES:,} {what}, which is the limit")


def is_arrow(cells: Cells) -> TypeGuard[pa.Array]:
    return not isinstance(cells, list | tuple)


def is_arrow_text(cells: Cells) -> TypeGuard[pa.Array]:
    return is_arrow(cells) and str(cells.type) in ("string", "large_string")


def is_arrow_number(cells: Cells) -> TypeGuard[pa.Array]:
    return is_arrow(cells) and bool(re.fullmatch(r"u?int\d+|float|double", str(cells.type)))


def is_missing(value: object) -> bool:
    """Return whether a value is None, blank text, NaN, NaT or pandas' NA."""
    if isinstance(value, str):
        return not value.strip()
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(value, float | Decimal | np.generic) and bool(value != value)


def is_null(value: object) -> bool:
    """Return whether a value is missing, or is a word such as `NA`."""
    return is_missing(value) or (isinstance(value, str) and value in NULL_WORDS)


def plain(cells: Cells) -> Cells:
    """Return Arrow's dictionaries and views as plain arrays, and its rarer encodings as lists."""
    if not is_arrow(cells):
        return cells
    if hasattr(cells, "dictionary_decode"):
        values = plain(cells.dictionary)
        return values.take(cells.indices) if is_arrow(values) else _python_values(cells)
    if _RARE_ENCODINGS.search(str(cells.type)):
        return _python_values(cells)
    return cells.cast("large_string") if str(cells.type) == "string_view" else cells


def as_list(cells: Cells) -> list[Any]:
    """Return Python's values. Times become UTC, and those with nanoseconds become text."""
    cells = plain(cells)
    if not is_arrow(cells):
        return list(cells)
    import pyarrow as pa

    if pa.types.is_timestamp(cells.type):
        cells = cells.view(pa.timestamp(cells.type.unit))
        try:
            cells = cells.cast(pa.timestamp("us"))
        except pa.ArrowInvalid:  # Each text must be what the same time's `datetime` would print.
            texts = cells.cast(pa.string()).to_pylist()
            return [text and re.sub(r"(\.000000)?000$", "", text) for text in texts]
    return _python_values(cells)


def _python_values(cells: pa.Array) -> list[Any]:
    if "arrow.opaque" not in str(cells.type):  # Only its writer knows what such bytes mean.
        with suppress(OverflowError, ValueError, KeyError, NotImplementedError):
            return cells.to_pylist()
    return [Unreadable(str(cells.type)) if cell.is_valid else None for cell in cells]


def take(cells: Cells, indices: np.ndarray) -> Cells:
    if is_arrow(cells):
        return cells.take(arrow.column(indices))
    return [cells[i] for i in indices.tolist()]


def distinct(cells: Cells) -> tuple[list[Any], np.ndarray]:
    """Return values, and each cell's index among them. Repeats are merged where that is cheap."""
    if is_arrow_text(cells) or is_arrow_number(cells):
        encoded = cells.dictionary_encode(null_encoding="encode")
        return encoded.dictionary.to_pylist(), arrow.as_numpy(encoded.indices)
    values = as_list(cells)
    if set(map(type, values)) <= {str, type(None)}:
        index: dict[object, int] = {}
        indices = [index.setdefault(value, len(index)) for value in values]
        return list(index), np.array(indices, np.int32)
    return values, np.arange(len(values))


def convert_each(convert: Callable[[Any], object], cells: Cells, dtype: DTypeLike) -> np.ndarray:
    """Convert each distinct cell in Python, and raise `BadCell` for the first that is refused."""
    values, indices = distinct(cells)
    converted: list[object] = []
    try:
        converted.extend(map(convert, values))
    except BicoreError as error:
        index = int((indices == len(converted)).argmax())
        raise BadCell(index, error.cause, error.remedy) from None
    return np.array(converted, dtype)[indices]


def missing_mask(cells: Cells, words: bool) -> np.ndarray:
    """Return a mask of the cells that are missing. With `words`, `NA` and the like are too."""
    if is_arrow_number(cells):
        return arrow.as_numpy(cells.is_null(nan_is_null=True).cast("int8")).view(bool)
    return convert_each(is_null if words else is_missing, cells, bool)


def try_cast(cells: pa.Array, arrow_type: pa.DataType | str) -> pa.Array | None:
    """Return an array in another type, or None. A failing cast is slow, so a few cells go first."""
    try:
        cells[:8].cast(arrow_type)
        return cells.cast(arrow_type)
    except ValueError:
        return None


def quote_value(value: object, most: int = 60) -> str:
    """Return a value as a message quotes it: escaped, and cut to `most` characters."""
    if isinstance(value, str):
        return repr(value if len(value) <= most else value[: most - 3] + "...")
    text = repr(value)
    return text if len(text) <= most else text[: most - 3] + "..."


def quote_values(values: Sequence[object], most: int = 12) -> str:
    shown = ", ".join(map(quote_value, values[:most]))
    return f"{shown} and {len(values) - most:,} more" if len(values) > most else shown
