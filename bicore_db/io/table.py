"""`Table`, the one form that every source takes, and the helpers for its unchecked cells."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeGuard

import numpy as np

from bicore_db.errors import BicoreError, InputError, Place
from bicore_db.io.arrow_values import python_values
from bicore_db.util import arrow
from bicore_db.util.rows import MAX_EDGES

if TYPE_CHECKING:
    import pyarrow as pa
    from numpy.typing import DTypeLike

log = logging.getLogger("bicore_db")

# A role is what a column stands for.
ROLES = ("upper", "lower", "weight", "time", "op")
MAX_ROWS = MAX_VERTICES = MAX_EDGES
BATCH_ROWS = 1 << 18
SAMPLE_ROWS = 200
# A table that has a `form` gives the text of each row, without its line end, at this position.
RAW_LINES = -1

COLLECTIONS = (list, tuple, set, frozenset, dict, np.ndarray)
# Programs write these for a value that they lack.
NULL_WORDS = ("NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "None", "<NA>", "\\N")
FILL_OR_SKIP = "fill it in, leave such rows out with missing='skip'"
# Arrow's kernels refuse the types whose names have these, or see only how they are stored.
_RARE_ENCODINGS = re.compile(r"binary_view|<.*string_view|run_end_encoded<|_union<|extension<")

# Consecutive cells of one column: an Arrow array, or a list or tuple of Python values.
Cells: TypeAlias = "pa.Array | Sequence[object]"
# The same rows of several columns.
Batch: TypeAlias = "Sequence[Cells]"


class TextForm(NamedTuple):
    """How a text file is written, so that some of its lines can be written out in the same way."""

    head: bytes = b""  # the lines above the first row
    sep: str | None = None  # None for JSON Lines
    names: list[str] | None = None
    has_header: bool = False  # whether `head` ends with a line of column names


class CountsLine(NamedTuple):
    """A line above the rows that was skipped because it seems to count rows or vertices."""

    line: int
    numbers: list[int]


def at_row(index: int) -> Place:
    return Place(unit="row", number=index + 1)


def at_line(line: int) -> Place:
    return Place(unit="line", number=line)


class Table(NamedTuple):
    """Columns of unchecked cells. The sample can be read at will, and the batches only once."""

    label: str  # what messages call the source
    names: list[str] | None  # None if the columns have no names
    sample: list[list[object]]  # the first cells of each column
    batches: Callable[[list[int]], Iterable[Batch]]  # streams the columns at these positions
    # This takes the index in the table of a row of the current batch, and leaves the source blank.
    locate: Callable[[int], Place] = at_row
    untyped: bool = False  # The cells are fields of a text file, so the text `7` is a number.
    roles: dict[str, int] | None = None  # role → position, if the kind of source fixes them
    form: TextForm | None = None  # set if the file is still valid without some of its lines
    schema: pa.Schema | None = None  # set if the file declares its types
    footer: bytes = b""  # a Parquet file's own definitions of its columns
    close: Callable[[], object] = lambda: None  # An open result would block its connection.
    is_json: bool = False  # Each row brings its own keys, which are the column names.
    folder_columns: int = 0  # how many of the last columns come from `key=value` folders
    counts_line: CountsLine | None = None
    # A source's tables share this counter, so that baskets in two of them never have one ID.
    basket_numbers: Iterator[int] = iter(())

    @property
    def has_rows(self) -> bool:
        return any(self.sample)

    def name(self, position: int) -> str:
        """Return what messages call a column."""
        return (self.names[position] if self.names else "") or f"column {position}"

    def place(self, row: int) -> Place:
        return self.locate(row)._replace(source=self.label)

    def doubt(self, cause: str, remedy: str) -> InputError:
        """Return the error that refuses a guess. It shows the first rows, to help settle it."""
        rows = zip(*(cells[:3] for cells in self.sample[:12]), strict=True)
        texts = [" | ".join("" if cell is None else str(cell) for cell in row) for row in rows]
        shown = " / ".join(quote_value(text, 100) for text in texts)
        return InputError(cause, place=self.label, remedy=f"{remedy}. Its first rows are {shown}")


def empty_table(label: str) -> Table:
    return Table(label, None, [], lambda _: ())


def single_batch_table(label: str, columns: Mapping[str, Cells]) -> Table:
    batch = list(columns.values())
    sample = [as_list(cells[:SAMPLE_ROWS]) for cells in batch]
    return Table(label, list(columns), sample, lambda positions: [[batch[i] for i in positions]])


def streamed_table(label: str, names: list[str] | None, batches: Iterator[Batch]) -> Table:
    """Return a table over batches that hold every column. The first one gives the sample."""
    first = next((batch for batch in batches if len(batch) and len(batch[0])), None)
    if first is None:
        return Table(label, names, [[] for _ in names or ()], lambda _: ())

    def select(positions: list[int]) -> Iterator[Batch]:
        return ([batch[i] for i in positions] for batch in chain([first], batches))

    return Table(label, names, [as_list(cells[:SAMPLE_ROWS]) for cells in first], select)


def leading_roles(weighted: bool) -> dict[str, int]:
    """Return the roles of a table whose columns are the upper ID, the lower ID and the weight."""
    return {"upper": 0, "lower": 1, "weight": 2} if weighted else {"upper": 0, "lower": 1}


def check_size(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"the source has more than {limit:,} {what}, which is the limit")


class BadCell(Exception):
    """The cell at an index of a batch is wrong. Whoever catches this knows the file and line."""

    def __init__(self, index: int, cause: str, remedy: str | None = None) -> None:
        self.index = index
        self.cause = cause
        self.remedy = remedy


def is_arrow(cells: Cells) -> TypeGuard[pa.Array]:
    return not isinstance(cells, list | tuple)


def is_arrow_text(cells: Cells) -> TypeGuard[pa.Array]:
    return is_arrow(cells) and str(cells.type) in ("string", "large_string")


def as_list(cells: Cells) -> list[object]:
    return python_values(cells) if is_arrow(cells) else list(cells)


def is_missing(value: object) -> bool:
    """Return whether a value is None, blank text, NaN, NaT or pandas' NA."""
    if isinstance(value, str):
        return not value.strip()
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(value, float | Decimal | np.generic) and bool(value != value)


def missing_mask(cells: Cells, words: tuple[str, ...] = ()) -> np.ndarray:
    """Return a mask of the cells that are missing, or are one of these words."""
    if not is_arrow(cells):
        flags = (
            is_missing(cell) or (isinstance(cell, str) and cell.strip() in words) for cell in cells
        )
        return np.fromiter(flags, bool, len(cells))
    import pyarrow.compute as pc

    mask = cells.is_null(nan_is_null=True)
    if is_arrow_text(cells):
        trimmed = pc.utf8_trim_whitespace(cells)
        mask = pc.or_kleene(mask, pc.invert(pc.binary_length(trimmed).cast("bool")))
        mask = pc.or_(mask, pc.is_in(trimmed, arrow.text_column(words).cast(cells.type)))
    return arrow.as_numpy(mask.cast("int8")).astype(bool)


def take(cells: Cells | np.ndarray, indices: np.ndarray) -> Cells:
    if isinstance(cells, np.ndarray):
        return cells[indices]
    if is_arrow(cells):
        return cells.take(arrow.column(indices))
    return [cells[i] for i in indices.tolist()]


def distinct_texts(cells: Cells) -> list[str]:
    """Return the cells that are text, in order. Repeats are dropped only where that is cheap."""
    values = as_list(cells.unique() if is_arrow_text(cells) else cells)
    return [value for value in values if isinstance(value, str)]


def cast_or_fail_fast(cells: pa.Array, arrow_type: pa.DataType, safe: bool = True) -> pa.Array:
    """Cast an array. A failing cast is slow, so it is tried on a few cells first."""
    cells[:8].cast(arrow_type, safe=safe)
    return cells.cast(arrow_type, safe=safe)


def as_plain_cells(cells: Cells) -> Cells:
    """Return Arrow's dictionaries and views as plain arrays, and its rarer encodings as lists."""
    if not is_arrow(cells):
        return cells
    if hasattr(cells, "dictionary_decode"):
        values: pa.Array = as_plain_cells(cells.dictionary)
        return values.take(cells.indices) if is_arrow(values) else as_list(cells)
    if _RARE_ENCODINGS.search(str(cells.type)):
        return as_list(cells)
    return cells.cast("large_string") if str(cells.type) == "string_view" else cells


def convert_each(convert: Callable[[object], object], cells: Cells, dtype: DTypeLike) -> np.ndarray:
    """Convert cells one by one, and raise `BadCell` for the first that fails.

    Equal texts of an Arrow array are converted only once.
    """
    indices = np.arange(len(cells))
    if is_arrow_text(cells):
        encoded = cells.dictionary_encode(null_encoding="encode")
        cells, indices = encoded.dictionary, arrow.as_numpy(encoded.indices)
    converted: list[object] = []
    try:
        converted.extend(map(convert, as_list(cells)))
    except (ValueError, OverflowError) as error:
        index = int((indices == len(converted)).argmax())
        if isinstance(error, BicoreError):
            raise BadCell(index, error.cause, error.remedy) from None
        raise BadCell(index, str(error)) from None
    return np.array(converted, dtype)[indices]


def quote_value(value: object, most: int = 60) -> str:
    """Return a value as a message quotes it: escaped, and cut to `most` characters."""
    if isinstance(value, str):
        return repr(value if len(value) <= most else value[: most - 3] + "...")
    text = repr(value)
    return text if len(text) <= most else text[: most - 3] + "..."


def quote_values(values: Sequence[object], most: int = 12) -> str:
    shown = ", ".join(map(quote_value, values[:most]))
    return f"{shown} and {len(values) - most:,} more" if len(values) > most else shown
