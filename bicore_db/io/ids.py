"""Check IDs, and turn a column of them into codes."""

import numbers
import re
import unicodedata
from datetime import date
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np

from bicore_db.errors import ArgumentError, InputError
from bicore_db.io.cells import (
    MARKERS,
    SKIP,
    Cells,
    as_list,
    each,
    is_arrow,
    is_missing,
    is_text,
    quote_value,
)
from bicore_db.io.table import BATCH_ROWS, log
from bicore_db.util import arrow
from bicore_db.util.rows import SIDES, IdColumn, Vertex

FEW_ROWS = 1000  # so few are mapped without importing Arrow
MANY_IDS = 100_000  # rows, which tell whether a side's distinct IDs will outgrow the cache
GOLDEN = np.uint64(0x9E3779B97F4A7C15)
MARKER = re.compile(rf"\0({'|'.join(map(re.escape, MARKERS))})\0")
ODD_IDS = [  # letters that make a search worth its time, the search, and the warning
    (".,", r"\0\d++[.,]\d++([Ee]\+\d++|([.,]\d{3})*+)(?=\0)", "looks like a formatted number"),
    ("\xa0\u202f", "[\xa0\u202f]", "holds a no-break space"),
    ("\n", "\n", "spans lines, as an unclosed quote makes it"),
    ("\u0300\u0301\u0302\u0303\u0308", "[a-zA-Z][\u0300-\u0308]", "stores an accent apart"),
]


def plain_id(value: Any, side: str) -> int | str:
    """One ID as the graph keeps it: an integer that fits 64 bits, or text."""
    if isinstance(value, str) and value:
        if not value.isascii() and any("\ud800" <= letter <= "\udfff" for letter in value):
            raise InputError(f"the {side} ID {quote_value(value)} is not valid Unicode")
        return str.__str__(value)
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        number = int(value)
        return number if -(2**63) <= number < 2**63 else str(number)
    if is_missing(value):
        raise InputError(f"the {side} ID is missing; {SKIP}, or remove the row")
    if isinstance(value, float | np.floating) and value.is_integer():
        if abs(value) >= 2 ** (np.finfo(type(value)).nmant + 1):
            raise InputError(
                f"the {side} ID {value} is a float too large to be exact; "
                "keep such IDs as integers or text"
            )
        return plain_id(int(value), side)
    if isinstance(value, Decimal) and value.is_finite() and value == int(value):
        return plain_id(int(value), side)
    if isinstance(value, UUID | date):
        return str(value)
    if isinstance(value, bytes):
        return plain_id(value.decode(errors="surrogateescape"), side)
    lists = "; layout='lists' reads lists" * isinstance(value, list | set | dict | np.ndarray)
    raise InputError(
        f"the {side} ID {quote_value(value)} is neither a whole number nor text{lists}"
    )


def query_vertex(upper: Any, lower: Any) -> Vertex:
    """The vertex of a query."""
    if (upper is None) == (lower is None):
        raise ArgumentError("name the vertex with exactly one of upper= and lower=")
    side = int(upper is None)
    try:
        return Vertex(side, plain_id((upper, lower)[side], SIDES[side]))
    except InputError as error:
        raise ArgumentError(str(error)) from None


def checked_ids(cells: Cells, side: str, untyped: bool) -> Any:
    """A batch of IDs as NumPy integers, Arrow text or a list of str."""
    if is_arrow(cells):
        ids = _arrow_ids(cells, untyped) if not cells.null_count else None
        if ids is not None:
            return _narrowed(ids) if isinstance(ids, np.ndarray) else ids
        cells = as_list(cells)
        if untyped:
            cells = [cell and cell.strip() for cell in cells]
    elif untyped:
        return checked_ids(arrow.text_column(cells), side, untyped)
    if set(map(type, cells)) == {int} and min(cells) >= -(2**63) and max(cells) < 2**63:
        return np.array(cells, np.int64)
    values = each(lambda value: plain_id(value, side), cells, object).tolist()
    return list(map(str, values)) if str in map(type, values) else np.array(values, np.int64)


def _arrow_ids(cells: Any, untyped: bool) -> Any:
    """The quick way through a batch, or None if its cells need a look one by one."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if pa.types.is_integer(cells.type):
        ids = arrow.as_numpy(cells)
        return ids if int(ids.max()) < 2**63 else cells.cast(pa.large_string())
    if pa.types.is_floating(cells.type):
        ids = arrow.as_numpy(cells)
        exact = (np.abs(ids) < 2 ** (np.finfo(ids.dtype).nmant + 1)) & (ids == np.trunc(ids))
        return ids.astype(np.int64) if exact.all() else None
    if not is_text(cells):
        return None
    if untyped:
        if (integers := _as_integers(cells)) is not None:
            return integers
        cells = pc.utf8_trim_whitespace(cells)
        if (integers := _as_integers(cells)) is not None:
            return integers
    return cells if pc.min(pc.binary_length(cells)).as_py() else None


def _as_integers(text: Any) -> np.ndarray | None:
    """The integers that print as exactly this text, if every cell has one."""
    import pyarrow as pa

    try:
        text[:8].cast(pa.int64())  # a failing cast is slow, so fail on a few cells
        integers = text.cast(pa.int64())
    except pa.ArrowInvalid:
        return None
    ids, (_, offsets, data) = arrow.as_numpy(integers), text.buffers()
    ends: Any = np.frombuffer(offsets, np.int32 if text.type == pa.string() else np.int64)
    ends = ends[text.offset : text.offset + len(text) + 1]
    # Only text that starts with a zero or a sign can print differently.
    odd = np.flatnonzero(np.frombuffer(data, np.uint8).take(ends[:-1]) < ord("1"))
    odd = arrow.column(odd)
    return ids if integers.take(odd).cast(text.type).equals(text.take(odd)) else None


def _narrowed(ids: np.ndarray) -> np.ndarray:
    fits = ids.min() >= -(2**31) and ids.max() < 2**31
    return ids.astype(np.int32 if fits else np.int64)


def encode(parts: list[Any]) -> IdColumn:
    """Give each distinct ID a code. One text ID makes the whole column text."""
    count = sum(map(len, parts))
    if count <= FEW_ROWS and all(isinstance(part, np.ndarray) for part in parts):
        ids, codes = np.unique(np.concatenate(parts or [[]]), return_inverse=True)
        return IdColumn(codes.astype(np.uint32), ids.astype(np.int64))
    if span := dense_span(parts, count):
        return encode_dense(parts, *span, np.empty(count, np.uint32))
    if count <= FEW_ROWS:
        code_of: dict[str, int] = {}
        lists = (p if isinstance(p, list) else map(str, p.tolist()) for p in parts)
        places = [code_of.setdefault(text, len(code_of)) for texts in lists for text in texts]
        return IdColumn(np.array(places, np.uint32), np.array(list(code_of), object))
    return _encode_hashed(parts)


def dense_span(parts: list[Any], count: int) -> tuple[int, int] | None:
    """The lowest and highest ID, if they are integers that a table of all between can number."""
    if not all(isinstance(part, np.ndarray) for part in parts):
        return None
    low, high = min(int(p.min()) for p in parts), max(int(p.max()) for p in parts)
    return (low, high) if high - low < 2 * count + (1 << 20) else None


def encode_dense(parts: list[np.ndarray], low: int, high: int, codes: np.ndarray) -> IdColumn:
    present = np.zeros(high - low + 1, bool)
    for part in parts:
        present[np.subtract(part, low, dtype=np.int64)] = True
    code_of = np.cumsum(present, dtype=np.uint32)
    code_of -= 1
    start = 0
    for part in parts:
        places = np.subtract(part, low, dtype=np.int64)
        code_of.take(places, out=codes[start : start + len(part)], mode="clip")
        start += len(part)
    return IdColumn(codes, np.flatnonzero(present) + low)


def as_column(part: Any, text: bool) -> Any:
    import pyarrow as pa

    if isinstance(part, list | np.ndarray):
        part = arrow.text_column(part) if isinstance(part, list) else arrow.column(part)
    return part.cast(pa.large_string() if text else pa.int64())


def _encode_hashed(parts: list[Any]) -> IdColumn:
    import pyarrow as pa

    text = not all(isinstance(part, np.ndarray) for part in parts)
    for i, part in enumerate(parts):
        parts[i] = as_column(part, text)
    column = pa.chunked_array(parts)
    parts.clear()
    if text and len(column[:MANY_IDS].unique()) > MANY_IDS // 2:
        return _encode_sorted(column)
    chunks = column.dictionary_encode().chunks
    codes = np.concatenate([arrow.as_numpy(chunk.indices) for chunk in chunks]).view(np.uint32)
    return IdColumn(codes, arrow.as_numpy(chunks[-1].dictionary).copy())


def _encode_sorted(column: Any) -> IdColumn:
    """As Arrow's hash table does, which is slow once it outgrows the processor's cache.

    Sorting the rows by a hash finds each one's *leader*, the first row with its hash. The few
    whose text is not their leader's are then left to Arrow.
    """
    import pyarrow as pa
    import pyarrow.compute as pc

    count = len(column)
    bits, rows = count.bit_length(), np.arange(count, dtype=np.uint32)
    keys = np.concatenate([_hashes(chunk) for chunk in column.chunks if len(chunk)])
    keys &= np.uint64(2**64 - 2**bits)
    keys |= rows
    keys.sort()
    order = keys.astype(np.uint32) & np.uint32(2**bits - 1)
    keys >>= bits
    starts = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))
    del keys
    leader = np.empty(count, np.uint32)
    leader[order] = np.repeat(order[starts], np.diff(starts, append=count))
    del order, starts
    leads, same = leader == rows, np.empty(count, bool)
    codes = (np.cumsum(leads, dtype=np.uint32) - np.uint32(1))[leader]
    text = pa.concat_arrays(column.chunks)
    ids = text.take(arrow.column(np.flatnonzero(leads)))
    for start in range(0, count, BATCH_ROWS):
        span = slice(start, start + BATCH_ROWS)
        equal = pc.equal(ids.take(arrow.column(codes[span])), text[span])
        same[span] = arrow.as_numpy(equal.cast("int8"))
    strays = np.flatnonzero(~same)
    others = text.take(arrow.column(strays)).dictionary_encode()
    codes[strays] = len(ids) + arrow.as_numpy(others.indices)
    return IdColumn(codes, arrow.as_numpy(pa.concat_arrays([ids, others.dictionary])))


def _hashes(text: Any) -> np.ndarray:
    """Of each cell's length and first 128 bytes, taken eight at a time."""
    _, offsets, data = text.buffers()
    ends = np.frombuffer(offsets, np.int64)[text.offset : text.offset + len(text) + 1]
    padded = np.concatenate([np.frombuffer(data, np.uint8)[ends[0] : ends[-1]], np.zeros(8, "u1")])
    words = np.ndarray(len(padded) - 7, "<u8", padded, strides=(1,))
    starts, lengths = ends[:-1] - ends[0], np.diff(ends)
    hashes = lengths.astype(np.uint64) * GOLDEN
    for done in range(0, min(int(lengths.max()), 128), 8):
        at = slice(None) if lengths.min() > done else np.flatnonzero(lengths > done)
        spare = 8 * np.maximum(done + 8 - lengths[at], 0).view(np.uint64)
        mixed = (hashes[at] ^ (words[starts[at] + done] << spare >> spare)) * GOLDEN
        hashes[at] = (mixed ^ (mixed >> 32)) * GOLDEN
    return hashes


def review_text(column: IdColumn, side: str) -> IdColumn:
    """Warn of a file's IDs that look damaged, and keep one spelling of an ID's accents."""
    if column.ids.dtype != object:
        return column
    joined = "\0".join(["", *column.ids, ""])
    for hints, pattern, remark in ODD_IDS:
        if any(hint in joined for hint in hints) and (found := re.search(pattern, joined)):
            odd = joined[joined.rfind("\0", 0, found.end()) + 1 : joined.find("\0", found.end())]
            log.warning("the %s ID %s %s; it is kept as written", side, quote_value(odd), remark)
    if found := MARKER.search(joined):
        log.warning(
            "the %s ID %s may stand for a missing one, and all its rows are one vertex; among "
            "integer IDs, missing='skip' leaves them out",
            *(side, quote_value(found[1])),
        )
    if "’" in joined:
        twins = {text.replace("’", "'") for text in column.ids if "’" in text}
        if twin := next((text for text in column.ids if text in twins), None):
            log.warning("the %s ID %s also comes with a curly apostrophe", side, quote_value(twin))
    if unicodedata.is_normalized("NFC", joined):
        return column
    composed = np.array([unicodedata.normalize("NFC", text) for text in column.ids], object)
    ids, first, code_of, spellings = np.unique(
        composed, return_index=True, return_inverse=True, return_counts=True
    )
    if len(ids) == len(composed):
        return column
    example = quote_value(ids[spellings.argmax()])
    log.warning("merged %s IDs that differ only in how accents are stored: %s", side, example)
    ids = np.where(spellings > 1, ids, column.ids[first])
    return IdColumn(code_of.astype(np.uint32)[column.codes], ids)
