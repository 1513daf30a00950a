"""Map the user's vertex IDs to vertex numbers, and back."""

from itertools import repeat
from typing import NamedTuple, Self

import numpy as np

from bicore_db.util.rows import as_text, is_text, parse_integer
from bicore_db.util.scratch import IN_MEMORY, Scratch

ABSENT = -1


class _Lookup(NamedTuple):
    """Finds one side's vertex numbers by ID."""

    ids: np.ndarray  # integer IDs, sorted
    numbers: np.ndarray  # their vertices
    hashed: dict[int | str, int]  # text IDs, and integer IDs that were added later


def with_capacity(array: np.ndarray, length: int) -> np.ndarray:
    """Return the array, or a longer copy padded with zeros if it is shorter than `length`."""
    if length <= len(array):
        return array
    longer = np.zeros(length + length // 8 + 16, array.dtype)
    longer[: len(array)] = array
    return longer


class IdMap:
    """Vertex `x` is on side `side[x]`, and its ID is `ids[side[x]][x]`.

    Sides are 0 for upper and 1 for lower. A number that names no vertex has side `ABSENT`.
    The arrays may have spare capacity beyond `count`, and the sides may share one array of IDs.
    """

    def __init__(self, side: np.ndarray, ids: list[np.ndarray]) -> None:
        self.side = side
        self.ids = ids
        self.count = len(side)
        self._lookups: list[_Lookup | None] = [None, None]
        self._scanned = [False, False]

    @classmethod
    def from_sides(
        cls,
        numbers: list[np.ndarray],
        ids: list[np.ndarray],
        count: int,
        scratch: Scratch = IN_MEMORY,
    ) -> Self:
        """Build a map of `count` vertices from each side's vertex numbers and their IDs."""
        side_of = np.full(count, ABSENT, np.int8)
        upper_ids = scratch.zeros(count, ids[0].dtype)
        same_type = ids[0].dtype == ids[1].dtype
        by_vertex = [upper_ids, upper_ids if same_type else scratch.zeros(count, ids[1].dtype)]
        for side in (0, 1):
            vertices = numbers[side].astype(np.intp)  # NumPy would convert them for each use.
            side_of[vertices] = side
            by_vertex[side][vertices] = ids[side]
        return cls(side_of, by_vertex)

    def take(self, vertices: np.ndarray) -> "IdMap":
        """Return a map of only these vertices, numbered in this order."""
        upper = self.ids[0][vertices]
        lower = upper if self.ids[0] is self.ids[1] else self.ids[1][vertices]
        return IdMap(self.side[vertices], [upper, lower])

    def copy(self) -> "IdMap":
        other = self.take(np.arange(self.count))
        other._lookups = [
            None if lookup is None else lookup._replace(hashed=dict(lookup.hashed))
            for lookup in self._lookups
        ]
        return other

    def vertices_on(self, side: int) -> np.ndarray:
        """Return the vertices of one side."""
        return np.flatnonzero(self.side[: self.count] == side)

    def number(self, side: int, vertex_id: int | str) -> int:
        """Return one ID's vertex, or `ABSENT`. 505 and "505" are the same ID."""
        wanted: int | str | None = vertex_id
        if is_text(self.ids[side]):
            wanted = str(vertex_id)
        elif isinstance(vertex_id, str):
            wanted = parse_integer(vertex_id)
        if wanted is None:
            return ABSENT
        # A scan is over a hundred times quicker than building the lookup, so the first call scans.
        if self._lookups[side] is None and not self._scanned[side]:
            self._scanned[side] = True
            column = self.ids[side][: self.count]
            matches = np.flatnonzero(column == np.array([wanted], column.dtype))
            return next((int(x) for x in matches if self.side[x] == side), ABSENT)
        ids, numbers, hashed = self._lookup(side)
        at = ids.searchsorted(wanted) if len(ids) else 0
        if at < len(ids) and ids[at] == wanted:
            return int(numbers[at])
        return hashed.get(wanted, ABSENT)

    def numbers(self, side: int, wanted: np.ndarray) -> np.ndarray:
        """Return each ID's vertex, or `ABSENT`."""
        has_text = is_text(self.ids[side])
        # Text for an integer side must be parsed one by one. A single change goes that way too,
        # because it may then never need the lookup.
        if len(wanted) < 8 or (is_text(wanted) and not has_text):
            return np.array([self.number(side, each) for each in wanted.tolist()], np.int64)
        if has_text:
            wanted = as_text(wanted)
        ids, numbers, hashed = self._lookup(side)
        vertices = np.full(len(wanted), ABSENT)
        if len(ids):
            # Sorted IDs are found faster, because the search stays in the processor's cache.
            is_unsorted = (wanted[1:] < wanted[:-1]).any()
            order: np.ndarray | slice = wanted.argsort() if is_unsorted else slice(None)
            sorted_wanted = wanted[order]
            at = np.minimum(ids.searchsorted(sorted_wanted), len(ids) - 1)
            vertices[order] = np.where(ids[at] == sorted_wanted, numbers[at], ABSENT)
        if hashed:
            rest = np.flatnonzero(vertices == ABSENT)
            vertices[rest] = list(map(hashed.get, wanted[rest].tolist(), repeat(ABSENT)))
        return vertices

    def admit(self, side: int, ids: np.ndarray, keep_text: bool) -> np.ndarray:
        """Return new IDs in the type of their side.

        Text that is no integer turns an integer side into text. With `keep_text`, any text does.
        """
        if is_text(ids) and not is_text(self.ids[side]):
            integers = [parse_integer(text) for text in ids]
            if keep_text or None in integers:
                self.ids[side] = as_text(self.ids[side])
                self._lookups[side] = None
            else:
                ids = np.array(integers, np.int64)
        return as_text(ids) if is_text(self.ids[side]) else ids

    def place(self, side: int, numbers: np.ndarray, ids: np.ndarray) -> None:
        """Give new IDs some vertex numbers that are free."""
        old_count, self.count = self.count, max(self.count, int(numbers.max(initial=-1)) + 1)
        self.side = with_capacity(self.side, self.count)
        self.ids = [with_capacity(column, self.count) for column in self.ids]
        self.side[old_count : self.count] = ABSENT
        self.side[numbers], self.ids[side][numbers] = side, ids
        if lookup := self._lookups[side]:
            lookup.hashed.update(zip(ids.tolist(), numbers.tolist(), strict=True))

    def _lookup(self, side: int) -> _Lookup:
        lookup = self._lookups[side]
        if lookup is None:
            numbers = self.vertices_on(side)
            ids = self.ids[side][numbers]
            if is_text(ids):
                hashed = dict(zip(ids.tolist(), numbers.tolist(), strict=True))
                lookup = _Lookup(numbers[:0], numbers[:0], hashed)
            else:
                order = np.argsort(ids)
                lookup = _Lookup(ids[order], numbers[order].astype(np.int32), {})
            self._lookups[side] = lookup
        return lookup


def positions_in(ids: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return each wanted ID's position among some distinct `ids`, or `ABSENT`."""
    return IdMap(np.zeros(len(ids), np.int8), [ids, ids]).numbers(0, wanted)
