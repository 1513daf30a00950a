"""Gather parsed batches in memory, and number their IDs once all have come.

Numbering gives each distinct ID of a side a *code*, which is its index in the side's `IdColumn`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from bicore_db.io.table import BATCH_ROWS, MAX_VERTICES, ROLES, check_size
from bicore_db.io.times import TIME
from bicore_db.util import arrow, memory
from bicore_db.util.rows import INSERT, SIDES, IdColumn, Rows
from bicore_db.util.scratch import IN_MEMORY, Scratch

if TYPE_CHECKING:
    import pyarrow as pa
    from numpy.typing import DTypeLike

FEW_ROWS = 1000  # Up to this many rows are numbered without importing Arrow.
GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)  # the multiplier of Fibonacci hashing
_PROBE_ROWS = 100_000  # These first rows tell whether a side's distinct IDs will outgrow the cache.

# A part is one role's parsed cells in one batch. Its type depends on the role: an `ids.IdBatch`
# for a side, and else a NumPy array.
Part: TypeAlias = Any
ParsedBatch: TypeAlias = dict[str, Part]
RunTasks: TypeAlias = Callable[[Sequence[Callable[[], IdColumn]]], list[IdColumn]]


class RowStore:
    """The parsed batches of one read."""

    def __init__(self, scratch: Scratch = IN_MEMORY) -> None:
        self.scratch = scratch
        # Every role has a part for each batch, which is None if the batch had no such column.
        self.parts: dict[str, list[Part]] = {role: [] for role in ROLES}
        self.row_count = 0
        self.text_bytes = 0

    def append(self, batch: ParsedBatch) -> None:
        if not len(batch["upper"]):
            return
        for role in ROLES:
            self.parts[role].append(batch.get(role))
        self.row_count += len(batch["upper"])
        self.text_bytes += sum(batch[s].nbytes for s in SIDES if hasattr(batch[s], "buffers"))
        self.make_room()

    def make_room(self) -> None:
        """Refuse to go on if long IDs, which fill the memory with few rows, cannot be numbered."""
        if self.text_bytes > 1 << 26:
            memory.check_available(
                2 * self.text_bytes, "numbering the IDs", "shorten or filter them"
            )

    def number_ids(self, run: RunTasks) -> list[IdColumn]:
        return run([partial(_number, self.parts.pop(side)) for side in SIDES])

    def to_rows(self, columns: Mapping[str, str], run: RunTasks) -> Rows:
        """Return all the rows, and empty the store. `columns` names each role that was read."""
        sizes = list(map(len, self.parts["upper"]))
        upper, lower = self.number_ids(run)
        check_size(len(upper.ids) + len(lower.ids), MAX_VERTICES, "vertices")
        weight = self._concatenate("weight", sizes, 1.0, np.float64)
        time = self._concatenate("time", sizes, None, TIME) if "time" in columns else None
        op = self._concatenate("op", sizes, INSERT, np.int8) if "op" in columns else None
        used = dict(columns)
        if time is not None and (not len(time) or np.isnat(np.fmax.reduce(time))):
            time = None  # No row has a time.
            del used["time"]
        if op is not None and not op.any():
            op = None  # Every row is an insert.
            del used["op"]
        return Rows(upper, lower, weight, time, op, used)

    def _concatenate(
        self, role: str, sizes: list[int], default: float | None, dtype: DTypeLike
    ) -> np.ndarray:
        """Join a role's parts, and free each one as soon as it is copied."""
        joined = self.scratch.empty(self.row_count, dtype)
        end = self.row_count
        for size in reversed(sizes):
            part = self.parts[role].pop()
            joined[end - size : end] = default if part is None else part
            end -= size
        return joined


def are_integers(parts: list[Part]) -> bool:
    return all(isinstance(part, np.ndarray) for part in parts)


def as_arrow(part: Part, as_text: bool) -> pa.Array:
    import pyarrow as pa

    if isinstance(part, list):
        part = arrow.text_column(part)
    elif isinstance(part, np.ndarray):
        part = arrow.column(part)
    return part.cast(pa.large_string() if as_text else pa.int64())


def _number(parts: list[Part]) -> IdColumn:
    """Number one side's IDs. One text ID makes the whole side text."""
    count = sum(map(len, parts))
    if count <= FEW_ROWS:
        return _number_few(parts)
    if id_range := dense_range(parts, count):
        return number_dense(parts, id_range, np.empty(count, np.uint32))
    return _number_by_hashing(parts)


def _number_few(parts: list[Part]) -> IdColumn:
    if are_integers(parts):
        ids, codes = np.unique(np.concatenate(parts or [[]]), return_inverse=True)
        return IdColumn(codes.astype(np.uint32), ids.astype(np.int64))
    code_of: dict[str, int] = {}
    lists = (part if isinstance(part, list) else map(str, part.tolist()) for part in parts)
    text_codes = [code_of.setdefault(text, len(code_of)) for texts in lists for text in texts]
    return IdColumn(np.array(text_codes, np.uint32), np.array(list(code_of), object))


def dense_range(parts: list[Part], count: int) -> tuple[int, int] | None:
    """Return the lowest and highest ID, if they are integers close enough to index a table."""
    if not are_integers(parts):
        return None
    low = min(int(part.min()) for part in parts)
    high = max(int(part.max()) for part in parts)
    return (low, high) if high - low < 2 * count + (1 << 20) else None


def number_dense(parts: list[np.ndarray], id_range: tuple[int, int], codes: np.ndarray) -> IdColumn:
    """Number integers in rising order, and write each row's code into `codes`."""
    low, high = id_range
    present = np.zeros(high - low + 1, bool)
    for part in parts:
        present[np.subtract(part, low, dtype=np.int64)] = True
    code_of = np.cumsum(present, dtype=np.uint32)
    code_of -= 1
    start = 0
    for part in parts:
        indices = np.subtract(part, low, dtype=np.int64)
        code_of.take(indices, out=codes[start : start + len(part)], mode="clip")
        start += len(part)
    return IdColumn(codes, np.flatnonzero(present) + low)


def _number_by_hashing(parts: list[Part]) -> IdColumn:
    """Number IDs in the order of their first rows. It empties `parts` to free their memory."""
    import pyarrow as pa

    as_text = not are_integers(parts)
    for i, part in enumerate(parts):
        parts[i] = as_arrow(part, as_text)
    column = pa.chunked_array(parts)
    parts.clear()
    if as_text and len(column[:_PROBE_ROWS].unique()) > _PROBE_ROWS // 2:
        return _number_by_sorting(column)
    chunks = column.dictionary_encode().chunks
    codes = np.concatenate([arrow.as_numpy(chunk.indices) for chunk in chunks]).view(np.uint32)
    return IdColumn(codes, arrow.as_numpy(chunks[-1].dictionary).copy())


def _number_by_sorting(column: pa.ChunkedArray) -> IdColumn:
    """Number many distinct texts. Arrow's hash table is slow once it outgrows the CPU's cache.

    Sorting the rows by a hash finds each one's *leader*, the first row with its hash. The few rows
    whose text differs from their leader's are then left to Arrow.
    """
    import pyarrow as pa
    import pyarrow.compute as pc

    count = len(column)
    row_bits = count.bit_length()
    rows = np.arange(count, dtype=np.uint32)
    # A key has the hash in its high bits and the row in its low bits.
    keys = np.concatenate([_hash_texts(chunk) for chunk in column.chunks if len(chunk)])
    keys &= np.uint64(2**64 - 2**row_bits)
    keys |= rows
    keys.sort()
    order = keys.astype(np.uint32) & np.uint32(2**row_bits - 1)
    keys >>= row_bits
    starts = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))
    del keys
    leader = np.empty(count, np.uint32)
    leader[order] = np.repeat(order[starts], np.diff(starts, append=count))
    del order, starts
    is_leader = leader == rows
    codes = (np.cumsum(is_leader, dtype=np.uint32) - np.uint32(1))[leader]
    text = pa.concat_arrays(column.chunks)
    ids = text.take(arrow.column(np.flatnonzero(is_leader)))
    matches_leader = np.empty(count, bool)
    for start in range(0, count, BATCH_ROWS):
        span = slice(start, start + BATCH_ROWS)
        equal = pc.equal(ids.take(arrow.column(codes[span])), text[span])
        matches_leader[span] = arrow.as_numpy(equal.cast("int8"))
    collisions = np.flatnonzero(~matches_leader)
    others = text.take(arrow.column(collisions)).dictionary_encode()
    codes[collisions] = len(ids) + arrow.as_numpy(others.indices)
    return IdColumn(codes, arrow.as_numpy(pa.concat_arrays([ids, others.dictionary])))


def text_buffers(text: pa.LargeStringArray) -> tuple[np.ndarray, np.ndarray]:
    """Return the offsets of an array's cells, counted from 0, and the bytes they point into."""
    _, offset_buffer, data = text.buffers()
    offsets = np.frombuffer(offset_buffer, np.int64)[text.offset : text.offset + len(text) + 1]
    return offsets - offsets[0], np.frombuffer(data, np.uint8)[offsets[0] : offsets[-1]]


def _hash_texts(text: pa.LargeStringArray) -> np.ndarray:
    """Hash each cell's length and first 128 bytes, which are taken eight at a time."""
    offsets, data = text_buffers(text)
    padded = np.concatenate([data, np.zeros(8, np.uint8)])
    words = np.ndarray(len(padded) - 7, "<u8", padded, strides=(1,))  # One starts at every byte.
    starts, lengths = offsets[:-1], np.diff(offsets)
    hashes = lengths.astype(np.uint64) * GOLDEN_RATIO
    for done in range(0, min(int(lengths.max()), 128), 8):
        longer = slice(None) if lengths.min() > done else np.flatnonzero(lengths > done)
        bits_past_end = 8 * np.maximum(done + 8 - lengths[longer], 0).view(np.uint64)
        word = words[starts[longer] + done] << bits_past_end >> bits_past_end
        mixed = (hashes[longer] ^ word) * GOLDEN_RATIO
        hashes[longer] = (mixed ^ (mixed >> 32)) * GOLDEN_RATIO
    return hashes
