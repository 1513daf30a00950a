"""Read vertex IDs, which are 64-bit integers or text."""

from __future__ import annotations

import numbers
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import date
from decimal import Decimal
from typing import TYPE_CHECKING, TypeAlias
from uuid import UUID

import numpy as np

from bicore_db.errors import ArgumentError, InputError, Message, Option
from bicore_db.io.tables import (
    BATCH_ROWS,
    COLLECTIONS,
    NULL_WORDS,
    Cells,
    convert_each,
    is_arrow,
    is_arrow_number,
    is_arrow_text,
    is_missing,
    quote_value,
    try_cast,
)
from bicore_db.io.values.weights import FILL_OR_SKIP
from bicore_db.util import arrow
from bicore_db.util.rows import SIDES, IdColumn, Vertex, is_text, parse_integer

if TYPE_CHECKING:
    import pyarrow as pa

# A batch of IDs is NumPy integers, Arrow text, or a list of text.
IdBatch: TypeAlias = "np.ndarray | pa.Array | list[str]"

# Programs and spreadsheets write whole numbers as 17850.0, 17,850 and 1e+05 too.
_WHOLE = re.compile(r"(-?(?:0|[1-9]\d*|[1-9]\d{0,2}(?:[, ]\d{3})+))(?:\.0+(?<!\.000)|,00?)?")
_EXPONENT = r"^(\d(?:[.,]\d+)?)[eE]\+(\d\d)$"
# Our CSV output puts a quote before text that a spreadsheet would run as a formula.
_ESCAPED = re.compile(r"'+[-=+@\t\r\n]")


def plain_id(value: object, side: str) -> int | str:
    """Return an ID as the graph keeps it: an integer that fits 64 bits, or text."""
    if isinstance(value, str) and value:
        if not value.isascii() and re.search("[\ud800-\udfff]", value):
            raise InputError(f"the {side} ID {quote_value(value)} is not valid Unicode")
        return str.__str__(value)  # A subclass, such as an enum, may print as something else.
    if isinstance(value, numbers.Integral) and not isinstance(value, bool | np.timedelta64):
        number = int(value)
        return number if -(2**63) <= number < 2**63 else str(number)
    if is_missing(value):
        raise InputError(f"the {side} ID is missing", remedy=FILL_OR_SKIP)
    if isinstance(value, float | np.floating) and value.is_integer():
        if abs(value) >= 2 ** (np.finfo(type(value)).nmant + 1):
            raise InputError(
                f"the {side} ID {value} is a float too large to be exact",
                remedy="keep such IDs as integers or text",
            )
        return plain_id(int(value), side)
    if isinstance(value, Decimal) and value.is_finite() and value == int(value):
        return plain_id(int(value), side)
    if isinstance(value, UUID | date) or type(value).__name__ == "Period":
        return str(value)
    # A small packed number decodes too, but as a control character and NULs.
    if isinstance(value, bytes) and not (value < b" " and b"\0" in value):
        with suppress(UnicodeDecodeError):
            return plain_id(value.decode(), side)
    as_lists = Message(
        "give one ID a row, or read a source of lists with {}", Option("layout", "lists")
    )
    raise InputError(
        f"the {side} ID {quote_value(value)} is neither a whole number nor text",
        remedy=as_lists if type(value) in COLLECTIONS else "turn such IDs into text",
    )


def query_vertex(upper: object, lower: object) -> Vertex:
    """Return the vertex that a query names with exactly one of its two keywords."""
    if (upper is None) == (lower is None):
        cause = Message("name the vertex with exactly one of {} and {}", *map(Option, SIDES))
        raise ArgumentError(cause)
    side, value = (1, lower) if upper is None else (0, upper)
    try:
        return Vertex(side, plain_id(value, SIDES[side]))
    except InputError as error:
        is_several = isinstance(value, Iterable) and not isinstance(value, str | bytes)
        remedy = Message("give {} one ID, and ask for each in turn", Option(SIDES[side]))
        raise ArgumentError(error.cause, remedy=remedy if is_several else None) from None


def whole_number(text: str) -> int | None:
    """Return the integer that a text table's cell stands for.

    >>> [whole_number(text) for text in ("7", "7.0", "7,000", "7e+01", "007", "7.5", "1e5")]
    [7, 7, 7000, 70, None, None, None]
    """
    text = unicodedata.normalize("NFKC", text)
    if text.isdecimal():
        return parse_integer(text)
    if match := _WHOLE.fullmatch(text):
        return parse_integer(re.sub("[, ]", "", match[1]))
    if re.match(_EXPONENT, text) and (number := Decimal(text.replace(",", "."))) == int(number):
        return parse_integer(str(int(number)))
    return None


def read_ids(cells: Cells, side: str, untyped: bool, are_numbers: bool) -> IdBatch:
    """Read a batch of IDs. If the side's IDs `are_numbers`, then `NA` is a missing one."""

    def read(value: object) -> int | str:
        if not untyped or not isinstance(value, str):
            return plain_id(value, side)
        if (number := parse_integer(value)) is not None:
            return number
        if "+" in value and _is_rounded(value):
            raise InputError(
                f"the {side} ID {quote_value(value)} has lost digits, as in a spreadsheet",
                remedy="export the file again with its IDs as text",
            )
        return plain_id(None if are_numbers and value in NULL_WORDS else value, side)

    if is_arrow(cells) and (at_once := _read_at_once(cells, untyped, are_numbers)) is not None:
        return at_once
    if not is_arrow(cells) and set(map(type, cells)) == {int}:
        with suppress(OverflowError):
            return np.array(cells, np.int64)
    ids = convert_each(read, cells, object).tolist()
    return list(map(str, ids)) if str in map(type, ids) else np.array(ids, np.int64)


def _is_rounded(text: str) -> bool:
    """Return whether a number such as 9.78E+12 lacks digits. R writes a round one as 1e+05."""
    if not (match := re.match(_EXPONENT, text)):
        return False
    digits, exponent = sum(map(str.isdigit, match[1])), int(match[2])
    return exponent > 14 or (digits <= exponent and (digits > 2 or exponent > 10))


def _read_at_once(cells: pa.Array, untyped: bool, are_numbers: bool) -> IdBatch | None:
    """Read a batch with Arrow, or return None if its cells must be checked one by one."""
    import pyarrow.compute as pc

    if cells.null_count:
        return None
    if is_arrow_number(cells):
        ids = arrow.as_numpy(cells)
        if ids.dtype.kind != "f":
            return _narrow(ids) if int(ids.max()) < 2**63 else None
        is_exact = (np.abs(ids) < 2 ** (np.finfo(ids.dtype).nmant + 1)) & (ids == np.trunc(ids))
        return _narrow(ids) if is_exact.all() else None
    if not is_arrow_text(cells) or not pc.min(pc.binary_length(cells)).as_py():
        return None
    if not untyped:
        return cells
    offsets, data = text_buffers(cells)
    if (integers := try_cast(cells, "int64")) is not None:
        # Only text that starts with a zero or a sign can print differently, as 007 does.
        suspects = arrow.column(np.flatnonzero(data.take(offsets[:-1]) < ord("1")))
        if integers.take(suspects).cast(cells.type).equals(cells.take(suspects)):
            return _narrow(arrow.as_numpy(integers))
    if are_numbers and (data > ord("9")).any():
        return None
    may_be_rounded = (data == ord("+")).any() and pc.match_substring_regex(cells, _EXPONENT)
    return None if may_be_rounded and may_be_rounded.true_count else cells


def text_buffers(text: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Return the offsets of an array's cells, counted from 0, and the bytes they point into."""
    _, offset_buffer, data = text.buffers()
    offset_type = np.int32 if str(text.type) == "string" else np.int64
    offsets = np.frombuffer(offset_buffer, offset_type, len(text) + 1 + text.offset)[text.offset :]
    return offsets - offsets[0], np.frombuffer(data, np.uint8)[offsets[0] : offsets[-1]]


def _narrow(ids: np.ndarray) -> np.ndarray:
    fits = ids.min() >= -(2**31) and ids.max() < 2**31
    return ids.astype(np.int32 if fits else np.int64)


def as_meant(text: str, is_escaped: bool = True) -> str:
    """Return a text table's ID without our escape, and with one form of each accent and space."""
    text = unicodedata.normalize("NFC", text).replace("\xa0", " ")
    return text[1:] if is_escaped and _ESCAPED.match(text) else text


def first_misread_id(ids: Sequence[str]) -> str | None:
    """Return a text ID of one side that would not read back from our CSV output as itself."""
    if all(text in NULL_WORDS or whole_number(text) is not None for text in ids):
        return next((text for text in ids if parse_integer(text) is None), None)
    for text in ids:
        cell = f"'{text}" if _ESCAPED.match(f"'{text}") else text
        if re.search("[\r\0\ufeff]", cell) or as_meant(cell.strip()) != text or _is_rounded(cell):
            return text
    return None


def respell(column: IdColumn, is_escaped: bool) -> IdColumn:
    """Return a side of a text table as it is meant. It is integers if every ID is a whole one."""
    if not is_text(column.ids):
        return column
    if all(whole_number(text) is not None for text in column.ids):
        ids = np.array(list(map(whole_number, column.ids)), np.int64)
    elif (joined := "".join(column.ids)).isascii() and not _ESCAPED.search(joined):
        return column
    else:
        ids = np.array([as_meant(text, is_escaped) for text in column.ids], object)
        if (ids == column.ids).all():
            return column
    ids, new_codes = np.unique(ids, return_inverse=True)
    for start in range(0, len(column.codes), BATCH_ROWS):  # The codes may lie on disk.
        codes = column.codes[start : start + BATCH_ROWS]
        codes[:] = new_codes[codes]
    return IdColumn(column.codes, ids)
