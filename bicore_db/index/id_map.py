"""Users' IDs ⇄ vertex numbers."""

from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from bicore_db.util.rows import as_text, is_text, parse_integer
from bicore_db.util.scratch import IN_MEMORY, Scratch

ABSENT = -1


class _Map(NamedTuple):
    ids: np.ndarray  # integer IDs, rising
    numbers: np.ndarray  # their vertices
    others: dict[int | str, int]  # text IDs, and whatever came after the map was made


def with_capacity(array: np.ndarray, length: int) -> np.ndarray:
    """The array, or a copy padded with zeros if it is shorter than `length`."""
    if length <= len(array):
        return array
    longer = np.zeros(length + length // 8 + 16, array.dtype)
    longer[: len(array)] = array
    return longer


class IdMap:
    """Vertex `x` is on side `side[x]`, and its ID is `ids[side[x]][x]`.

    Sides are 0 for upper and 1 for lower. A number that names no vertex has side `ABSENT`.
    """

    def __init__(self, side: np.ndarray, ids: list[np.ndarray]) -> None:
        self.side, self.ids, self.count = side, ids, len(side)
        self._maps: list[_Map | None] = [None, None]
        self._scanned = [False, False]

    @classmethod
    def of(
        cls,
        numbers: list[np.ndarray],
        ids: list[np.ndarray],
        count: int,
        scratch: Scratch = IN_MEMORY,
    ) -> "IdMap":
        """From each side's vertex numbers and their IDs."""
        side = np.full(count, ABSENT, np.int8)
        spread, alike = [scratch.zeros(count, ids[0].dtype)], ids[0].dtype == ids[1].dtype
        spread.append(spread[0] if alike else scratch.zeros(count, ids[1].dtype))
        for s in (0, 1):
            places = numbers[s].astype(np.intp)  # as NumPy would, slowly, for each use
            side[places], spread[s][places] = s, ids[s]
        return cls(side, spread)

    def take(self, vertices: np.ndarray) -> "IdMap":
        """The names of these vertices, numbered in this order."""
        upper = self.ids[0][vertices]
        lower = upper if self.ids[0] is self.ids[1] else self.ids[1][vertices]
        return IdMap(self.side[vertices], [upper, lower])

    def on(self, side: int) -> np.ndarray:
        return np.flatnonzero(self.side[: self.count] == side)

    def number(self, side: int, vertex_id: int | str) -> int:
        """One ID's vertex, or `ABSENT`. 505 and "505" are the same ID."""
        wanted: int | str | None = vertex_id
        if is_text(self.ids[side]):
            wanted = str(vertex_id)
        elif isinstance(vertex_id, str):
            wanted = parse_integer(vertex_id)
        if wanted is None:
            return ABSENT
        if self._maps[side] is None and not self._scanned[side]:  # one question needs no map
            self._scanned[side] = True
            column = self.ids[side][: self.count]
            found = np.flatnonzero(column == np.array([wanted], column.dtype))
            return next((int(x) for x in found if self.side[x] == side), ABSENT)
        ids, numbers, others = self._map(side)
        at = ids.searchsorted(wanted) if len(ids) else 0
        if at < len(ids) and ids[at] == wanted:
            return int(numbers[at])
        return others.get(wanted, ABSENT)

    def numbers(self, side: int, wanted: np.ndarray) -> np.ndarray:
        """Many IDs' vertices."""
        if len(wanted) < 8 or is_text(wanted) > is_text(self.ids[side]):
            return np.array([self.number(side, one) for one in wanted.tolist()], np.int64)
        wanted = as_text(wanted) if is_text(self.ids[side]) else wanted
        ids, numbers, others = self._map(side)
        found = np.full(len(wanted), ABSENT)
        if len(ids):
            # Rising IDs are found quicker, as the search stays in the processor's cache.
            order: Any = wanted.argsort() if (wanted[1:] < wanted[:-1]).any() else slice(None)
            at = np.minimum(ids.searchsorted(rising := wanted[order]), len(ids) - 1)
            found[order] = np.where(ids[at] == rising, numbers[at], ABSENT)
        if others:
            rest = np.flatnonzero(found == ABSENT)
            found[rest] = list(map(others.get, wanted[rest].tolist(), repeat(ABSENT)))
        return found

    def add(self, side: int, ids: np.ndarray, keep_text: bool) -> None:
        """Give new IDs the next numbers. Text that is no integer turns the side to text."""
        if is_text(ids) and not is_text(self.ids[side]):
            integers = [parse_integer(text) for text in ids]
            if keep_text or None in integers:
                self.ids[side], self._maps[side] = as_text(self.ids[side]), None
            else:
                ids = np.array(integers, np.int64)
        if is_text(self.ids[side]):
            ids = as_text(ids)
        first, self.count = self.count, self.count + len(ids)
        self.side = with_capacity(self.side, self.count)
        self.ids = [with_capacity(column, self.count) for column in self.ids]
        self.side[first : self.count], self.ids[side][first : self.count] = side, ids
        if known := self._maps[side]:
            known.others.update(zip(ids.tolist(), range(first, self.count), strict=True))

    def _map(self, side: int) -> _Map:
        known = self._maps[side]
        if known is None:
            numbers = self.on(side)
            ids = self.ids[side][numbers]
            if is_text(ids):
                others = dict(zip(ids.tolist(), numbers.tolist(), strict=True))
                known = _Map(numbers[:0], numbers[:0], others)
            else:
                order = np.argsort(ids)
                known = _Map(ids[order], numbers[order].astype(np.int32), {})
            self._maps[side] = known
        return known
