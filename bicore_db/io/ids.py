"""Parse vertex IDs, and warn of those that look damaged."""

from __future__ import annotations

import numbers
import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from datetime import date
from decimal import Decimal
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast
from uuid import UUID

import numpy as np

from bicore_db.errors import ArgumentError, InputError
from bicore_db.io.table import (
    FILL_OR_SKIP,
    NULL_WORDS,
    Cells,
    as_list,
    cast_or_fail_fast,
    convert_each,
    is_arrow,
    is_arrow_text,
    is_missing,
    log,
    quote_value,
)
from bicore_db.util import arrow
from bicore_db.util.rows import SIDES, IdColumn, Vertex

if TYPE_CHECKING:
    import pyarrow as pa

# Parsed IDs are NumPy integers, Arrow text, or a list of text, which needs no import of Arrow.
IdBatch: TypeAlias = "np.ndarray | pa.Array | list[str]"


class _Damage(NamedTuple):
    """A sign that a spreadsheet or an export changed an ID."""

    characters: str  # The search is skipped unless some ID has one of these.
    pattern: str  # This searches all the IDs at once, with a NUL before and after each.
    remark: str


_DAMAGES = [
    _Damage(
        ".,", r"\0\d++[.,]\d++([Ee]\+\d++|([.,]\d{3})*+)(?=\0)", "looks like a formatted number"
    ),
    _Damage("+", r"\0\d[Ee]\+\d++(?=\0)", "looks like a formatted number"),
    _Damage("０１２３４５６７８９", r"\0[０-９]++(?=\0)", "is a number in full-width digits"),
    _Damage("\xa0\u202f", "[\xa0\u202f]", "holds a no-break space"),
    _Damage("\n", "\n", "spans lines, as an unclosed quote makes it"),
    _Damage("\u0300\u0301\u0302\u0303\u0308", "[a-zA-Z][\u0300-\u0308]", "stores an accent apart"),
]
_NULL_WORD = re.compile(rf"\0({'|'.join(map(re.escape, NULL_WORDS))})\0")


def plain_id(value: object, side: str) -> int | str:
    """Return an ID as the graph keeps it: an integer that fits 64 bits, or text."""
    if isinstance(value, str) and value:
        if not value.isascii() and any("\ud800" <= letter <= "\udfff" for letter in value):
            raise InputError(f"the {side} ID {quote_value(value)} is not valid Unicode")
        return str.__str__(value)  # A subclass, such as an enum, may print as something else.
    if isinstance(value, numbers.Integral) and not isinstance(value, bool | np.timedelta64):
        number = int(value)
        return number if -(2**63) <= number < 2**63 else str(number)
    if is_missing(value):
        raise InputError(f"the {side} ID is missing", remedy=f"{FILL_OR_SKIP}, or remove the row")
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
    is_list = isinstance(value, list | set | dict | np.ndarray)
    raise InputError(
        f"the {side} ID {quote_value(value)} is neither a whole number nor text",
        remedy="layout='lists' reads lists" if is_list else "turn such IDs into text",
    )


def query_vertex(upper: object, lower: object) -> Vertex:
    """Return the vertex that a query names with exactly one of its two keywords."""
    if (upper is None) == (lower is None):
        raise ArgumentError("name the vertex with exactly one of upper= and lower=")
    side, value = (1, lower) if upper is None else (0, upper)
    try:
        return Vertex(side, plain_id(value, SIDES[side]))
    except InputError as error:
        is_several = isinstance(value, Iterable) and not isinstance(value, str | bytes)
        remedy = f"give {SIDES[side]}= one ID, and ask for each in turn" if is_several else None
        raise ArgumentError(error.cause, remedy=remedy) from None


def parse_ids(cells: Cells, side: str, untyped: bool) -> IdBatch:
    """Parse a batch of IDs. If they are `untyped`, text that is a plain integer becomes one."""
    if untyped and not is_arrow(cells) and set(map(type, cells)) == {str}:
        cells = arrow.text_column(cast("list[str]", cells))
    if is_arrow(cells) and (ids := _parse_with_arrow(cells, untyped)) is not None:
        return _narrow(ids) if isinstance(ids, np.ndarray) else ids
    values = as_list(cells)
    if untyped:
        values = [value.strip() if isinstance(value, str) else value for value in values]
    if set(map(type, values)) == {int}:
        try:
            return np.array(values, np.int64)
        except OverflowError:
            pass  # An integer past 64 bits is kept as text.
    parsed = convert_each(lambda value: plain_id(value, side), values, object).tolist()
    return list(map(str, parsed)) if str in map(type, parsed) else np.array(parsed, np.int64)


def _parse_with_arrow(cells: pa.Array, untyped: bool) -> IdBatch | None:
    """Parse a whole batch at once, or return None if its cells must be checked one by one."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if cells.null_count:
        return None
    if pa.types.is_integer(cells.type):
        ids = arrow.as_numpy(cells)
        return ids if int(ids.max()) < 2**63 else cells.cast(pa.large_string())
    if pa.types.is_floating(cells.type):
        ids = arrow.as_numpy(cells)
        exact = (np.abs(ids) < 2 ** (np.finfo(ids.dtype).nmant + 1)) & (ids == np.trunc(ids))
        return ids.astype(np.int64) if exact.all() else None
    if not is_arrow_text(cells):
        return None
    if untyped:
        if (integers := _as_integers(cells)) is not None:
            return integers
        cells = pc.utf8_trim_whitespace(cells)
        if (integers := _as_integers(cells)) is not None:
            return integers
    shortest = pc.min(pc.binary_length(cells)).as_py()
    return cells if shortest else None


def _as_integers(text: pa.Array) -> np.ndarray | None:
    """Return the integers that print as exactly this text, if every cell has one."""
    import pyarrow as pa

    try:
        integers = cast_or_fail_fast(text, pa.int64())
    except pa.ArrowInvalid:
        return None
    _, offsets, data = text.buffers()
    offset_type = np.dtype(np.int32 if text.type == pa.string() else np.int64)
    starts = np.frombuffer(offsets, offset_type)[text.offset : text.offset + len(text)]
    # Only text that starts with a zero or a sign can print differently.
    suspects = arrow.column(np.flatnonzero(np.frombuffer(data, np.uint8).take(starts) < ord("1")))
    prints_back = integers.take(suspects).cast(text.type).equals(text.take(suspects))
    return arrow.as_numpy(integers) if prints_back else None


def _narrow(ids: np.ndarray) -> np.ndarray:
    fits = ids.min() >= -(2**31) and ids.max() < 2**31
    return ids.astype(np.int32 if fits else np.int64)


def review_text_ids(column: IdColumn, side: str) -> IdColumn:
    """Warn of a text file's IDs that look damaged, and merge those that differ only in encoding."""
    if column.ids.dtype != object:
        return column
    joined = "\0".join(["", *column.ids, ""])
    for characters, pattern, remark in _DAMAGES:
        if any(one in joined for one in characters) and (match := re.search(pattern, joined)):
            start = joined.rfind("\0", 0, match.end()) + 1
            damaged = quote_value(joined[start : joined.find("\0", match.end())])
            log.warning("the %s ID %s %s; it is kept as written", side, damaged, remark)
    if match := _NULL_WORD.search(joined):
        log.warning(
            "the %s ID %s may stand for a missing one, and all its rows are one vertex; among "
            "integer IDs, missing='skip' leaves them out",
            side,
            quote_value(match[1]),
        )
    if "’" in joined:
        twins = {text.replace("’", "'") for text in column.ids if "’" in text}
        if twin := next((text for text in column.ids if text in twins), None):
            log.warning("the %s ID %s also comes with a curly apostrophe", side, quote_value(twin))
    return column if unicodedata.is_normalized("NFC", joined) else _merge_accents(column, side)


def _merge_accents(column: IdColumn, side: str) -> IdColumn:
    """Merge IDs that differ only in whether an accent is joined to its letter or stored apart."""
    composed = np.array([unicodedata.normalize("NFC", text) for text in column.ids], object)
    ids, first, new_codes, spellings = np.unique(
        composed, return_index=True, return_inverse=True, return_counts=True
    )
    if len(ids) == len(composed):
        return column
    example = quote_value(ids[spellings.argmax()])
    log.warning("merged %s IDs that differ only in how accents are stored: %s", side, example)
    ids = np.where(spellings > 1, ids, column.ids[first])
    return IdColumn(new_codes.astype(np.uint32)[column.codes], ids)
