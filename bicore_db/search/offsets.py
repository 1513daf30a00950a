"""Tell from a vertex's offsets which cores it is in."""

from typing import NamedTuple

from bicore_db.util.rows import Vertex


class VertexOffsets(NamedTuple):
    """A vertex's two lists in the index. Each is as long as its core number."""

    alpha_offsets: list[int]  # for α = 1, 2, …: the largest β whose core holds the vertex
    beta_offsets: list[int]  # for β = 1, 2, …: the largest such α

    def offset(self, part: int, level: int) -> int:
        """Return the α-offset (part 0) or the β-offset (part 1) at any level."""
        if level <= len(self[part]):
            return self[part][level - 1]
        # Above the core number, the offset is below the level, so the other list implies it.
        return sum(offset >= level for offset in self[1 - part])

    def largest_pairs(self) -> list[tuple[int, int]]:
        """Return the pairs at which the vertex has a community, and has none if either grows."""
        pairs = set(enumerate(self.alpha_offsets, 1))
        pairs |= {(alpha, beta) for beta, alpha in enumerate(self.beta_offsets, 1)}
        return sorted(
            (a, b) for a, b in pairs if self.offset(0, a + 1) < b and self.offset(1, b + 1) < a
        )

    def advice(self, vertex: Vertex, alpha: int, beta: int) -> str:
        """Say why the vertex has no community at a pair, and which pairs would work."""
        options = [f"alpha = beta ≤ {len(self.alpha_offsets)}"]
        if largest := self.offset(0, alpha):
            options.append(f"beta ≤ {largest} at this alpha")
        if largest := self.offset(1, beta):
            options.append(f"alpha ≤ {largest} at this beta")
        return f"{vertex} is outside the ({alpha},{beta})-core; try {', or '.join(options)}"
