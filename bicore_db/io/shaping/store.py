"""Gather the values of each batch, and number the IDs once all have come.

Numbering gives each distinct ID of a side a *code*, which is its index in the side's `IdColumn`.
Integers get their codes in rising order, and texts in the order of their first rows. Once the
scratch has a budget, the batches and the codes lie on disk, and only distinct IDs stay in memory.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from bicore_db.io.tables import FEW_ROWS
from bicore_db.io.values.ids import IdBatch, text_buffers
from bicore_db.util import arrow, memory
from bicore_db.util.rows import SIDES, IdColumn
from bicore_db.util.scratch import IN_MEMORY, GraphSize, Scratch

if TYPE_CHECKING:
    import pyarrow as pa
    from numpy.typing import DTypeLike

_GROUP_ROWS = 1 << 21  # Under a budget, at least this many rows are numbered at a time.


class RowStore:
    """The values of one read, by role and by the first row of their batch."""

    def __init__(self, scratch: Scratch | None) -> None:
        self.scratch = scratch or IN_MEMORY
        self.row_count = 0
        self.parts: dict[str, dict[int, Any]] = {side: {} for side in SIDES}
        self._may_spill = scratch is not None
        self._text_bytes = 0
        self._in_memory: list[tuple[str, int]] = []
        self._free_space = np.zeros(0, np.uint8)  # the unused end of the newest file
        self._spilled_bytes = 0

    def append(self, batch: dict[str, Any]) -> None:
        for role, part in batch.items():
            if isinstance(part, list) and len(part) > FEW_ROWS:
                part = arrow.text_column(part)
            self.parts.setdefault(role, {})[self.row_count] = part
            self._in_memory.append((role, self.row_count))
            self._text_bytes += part.nbytes if hasattr(part, "buffers") else 0
        self.row_count += len(batch["upper"])
        if self._may_spill and self.row_count > FEW_ROWS:
            self.scratch.plan(GraphSize(self.row_count, letters=self._text_bytes))
        while self.scratch.budget and self._in_memory:
            role, start = self._in_memory.pop()
            self.parts[role][start] = self._spill(self.parts[role][start])
        if not self.scratch.budget and self._text_bytes > 1 << 26:
            # Long IDs can fill the memory with few rows.
            remedy = "shorten or filter them"
            memory.check_available(2 * self._text_bytes, "numbering the IDs", remedy)

    def _spill(self, part: Any) -> Any:
        """Return a copy in a mapped file. Many parts share a file, as each takes a descriptor."""
        if not isinstance(part, np.ndarray):
            offsets, data = text_buffers(_as_text(part))
            return arrow.text_column_from_buffers(self._spill(offsets), self._spill(data))
        size = part.nbytes + -part.nbytes % 8  # The next part stays aligned.
        if size > len(self._free_space):
            self._free_space = self.scratch.zeros(max(size, self._spilled_bytes // 8), np.uint8)
        copy = self._free_space[: part.nbytes].view(part.dtype)
        copy[:] = part
        self._free_space = self._free_space[size:]
        self._spilled_bytes += size
        return copy

    def joined(self, role: str, default: object, dtype: DTypeLike) -> np.ndarray:
        """Return a role's values in all rows, and free each part as soon as it is copied."""
        joined = self.scratch.empty(self.row_count, dtype)
        parts, end = self.parts.pop(role, {}), self.row_count
        while parts:
            start, part = parts.popitem()
            joined[start : start + len(part)] = part
            joined[start + len(part) : end] = default
            end = start
        joined[:end] = default
        return joined

    def number(self, side: str) -> IdColumn:
        """Number one side's IDs. One text ID makes the whole side text."""
        parts = list(self.parts.pop(side).values())
        codes = self.scratch.empty(self.row_count, np.uint32)
        if all(isinstance(part, np.ndarray) for part in parts):
            return IdColumn(codes, self._number_integers(parts, codes))
        if self.row_count > FEW_ROWS:
            texts = self._number_by_hashing(list(map(_as_text, parts)), codes)
            return IdColumn(codes, arrow.as_numpy(texts))
        code_of: dict[str, int] = {}
        lists = (part if isinstance(part, list) else map(str, part.tolist()) for part in parts)
        codes[:] = [code_of.setdefault(text, len(code_of)) for texts in lists for text in texts]
        return IdColumn(codes, np.array(list(code_of), object))

    def _number_integers(self, parts: list[np.ndarray], codes: np.ndarray) -> np.ndarray:
        low = min((int(part.min()) for part in parts), default=0)
        high = max((int(part.max()) for part in parts), default=0)
        if high - low < min(4 * self.row_count, (self.scratch.budget or 2**63) // 32):
            present = np.zeros(high - low + 1, bool)  # The IDs are close enough to index a table.
            for part in parts:
                present[np.subtract(part, low, dtype=np.int64)] = True
            code_of = np.cumsum(present, dtype=np.uint32) - np.uint32(1)
            for part, out in _with_codes(parts, codes):
                code_of.take(np.subtract(part, low, dtype=np.int64), out=out, mode="clip")
            return np.flatnonzero(present) + low
        ids, remaining = np.zeros(0, np.int64), parts[:]
        while group := self._next_group(remaining, len(ids)):
            ids = np.sort(np.concatenate([ids, *group]))
            ids = ids[np.append(True, ids[1:] != ids[:-1])]
        for part, out in _with_codes(parts, codes):
            order = part.argsort()
            out[order] = ids.searchsorted(part[order])
        return ids

    def _number_by_hashing(self, parts: list[pa.Array], codes: np.ndarray) -> pa.Array:
        """Each group of parts is encoded after the IDs so far, which so keep their codes."""
        import pyarrow as pa

        ids, done = parts[0][:0], 0
        while group := self._next_group(parts, len(ids)):
            encoded = pa.chunked_array([ids, *group]).dictionary_encode()
            for chunk in encoded[len(ids) :].chunks:
                codes[done : done + len(chunk)] = arrow.as_numpy(chunk.indices)
                done += len(chunk)
            ids = encoded.chunks[-1].dictionary
        return ids

    def _next_group(self, parts: list[Any], id_count: int) -> list[Any]:
        """Take the next parts. They outnumber the IDs so far, so that the work stays linear."""
        room = max(_GROUP_ROWS, id_count) if self.scratch.budget else self.row_count
        group = []
        while parts and room > 0:
            group.append(parts.pop(0))
            room -= len(group[-1])
        return group

    def plan_for(self, sides: list[IdColumn]) -> None:
        """Tell the scratch of the vertices, which stay in memory under any budget."""
        self._free_space = np.zeros(0, np.uint8)
        if self.scratch.budget and self.row_count > FEW_ROWS:
            texts = [side.ids for side in sides if side.ids.dtype == object]
            letters = sum(sum(map(len, ids)) for ids in texts)
            vertices = sum(len(side.ids) for side in sides)
            self.scratch.plan(GraphSize(self.row_count, vertices, sum(map(len, texts)), letters))


def _with_codes(parts: list[np.ndarray], codes: np.ndarray) -> Iterator[tuple[Any, np.ndarray]]:
    """Yield each part with its span of the codes."""
    return zip(parts, np.split(codes, np.cumsum(list(map(len, parts)))), strict=False)


def _as_text(part: IdBatch) -> pa.Array:
    column = arrow.text_column(part) if isinstance(part, list) else arrow.column(part)
    return column.cast("large_string")
