"""One vertex: how a query names it, and which cores it is in."""

from typing import Any, NamedTuple

import numpy as np

from bicore_db.errors import ArgumentError, InputError, UnknownVertexError
from bicore_db.rows import SIDES
from bicore_db.sources import plain_id
from bicore_db.state import State
from bicore_db.storage import read


class Vertex(NamedTuple):
    side: int  # 0 for upper, 1 for lower
    id: int | str

    def __str__(self) -> str:
        return f"{SIDES[self.side]} {self.id!r}"


def named(upper: Any, lower: Any) -> Vertex:
    if (upper is None) == (lower is None):
        raise ArgumentError("name the vertex with exactly one of upper= and lower=")
    side = int(upper is None)
    try:
        return Vertex(side, plain_id((upper, lower)[side], SIDES[side]))
    except InputError as error:
        raise ArgumentError(str(error)) from None


class Reach(NamedTuple):
    """A vertex's two index lists, which tell every (α,β)-core that it is in."""

    alpha_offsets: list[int]
    beta_offsets: list[int]

    def offset(self, part: int, level: int) -> int:
        """The α-offset (part 0) or β-offset (part 1). Past the core number, the other tells."""
        if level <= len(self[part]):
            return self[part][level - 1]
        return sum(offset >= level for offset in self[1 - part])

    def largest_pairs(self) -> list[tuple[int, int]]:
        """The (α,β) at which the vertex has a community, and has none if either grows."""
        pairs = set(enumerate(self.alpha_offsets, 1))
        pairs |= {(alpha, beta) for beta, alpha in enumerate(self.beta_offsets, 1)}
        return sorted(
            (a, b) for a, b in pairs if self.offset(0, a + 1) < b and self.offset(1, b + 1) < a
        )

    def advice(self, vertex: Vertex, alpha: int, beta: int) -> str:
        """Why a community is empty, and what would work."""
        ways = [f"alpha = beta ≤ {len(self.alpha_offsets)}"]
        if most := self.offset(0, alpha):
            ways.append(f"beta ≤ {most} at this alpha")
        if most := self.offset(1, beta):
            ways.append(f"alpha ≤ {most} at this beta")
        return f"{vertex} is outside the ({alpha},{beta})-core; try {', or '.join(ways)}"


def reach(state: State, vertex: Vertex) -> Reach:
    """Look a vertex up, or raise with the closest matches."""
    with state.lock:
        state.check()
        if (index := state.index) and (x := index.names.number(*vertex)) >= 0:
            lists = [index.levels.lists(np.array([x]), part)[1].tolist() for part in (0, 1)]
            if lists[0]:
                return Reach(*lists)
        with state.reading():
            if found := read.index_lists(state.database, *vertex):
                return Reach(*found)
            hints = [repr(one) for one in read.similar_ids(state.database, *vertex)]
            if read.index_lists(state.database, 1 - vertex.side, vertex.id):
                hints.insert(0, f"{SIDES[1 - vertex.side]}={vertex.id!r}")
    hint = (
        f"did you mean {' or '.join(hints)}?" if hints else "the vertices view lists those it has"
    )
    raise UnknownVertexError(f"the graph has no {SIDES[vertex.side]} vertex {vertex.id!r}; {hint}")
