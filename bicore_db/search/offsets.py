"""Which cores a vertex is in."""

from typing import NamedTuple

from bicore_db.util.rows import Vertex


class VertexOffsets(NamedTuple):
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
