"""The basic indexes I_bs^α and I_bs^β (Algorithm 1). A `Level` answers from each (Algorithm 2).

I_bs^α has a level for every α up to the largest upper degree, which lists the whole (α,1)-core.
So an upper vertex of degree d has its edges in d levels, and the size is a sum of squares.
"""

import numpy as np

from bicore_db.errors import Message, Option
from bicore_db.index import peel
from bicore_db.index.graph import Index
from bicore_db.index.lists import descending_order, from_edges, inverse_permutation
from bicore_db.search.cores import CoreRows, Level
from bicore_db.util import memory, progress
from bicore_db.util.arguments import Pair
from bicore_db.util.rows import Edges

NAMES = ("I_bs^α", "I_bs^β")
# What a Level reserves for each entry of a list, for each vertex, and for its Python objects.
_BYTES_PER_ENTRY, _BYTES_PER_VERTEX, _BYTES_PER_LEVEL = 18, 64, 4096


def count_entries(index: Index, part: int) -> int:
    """Return how many entries the lists of I_bs^α (part 0) or I_bs^β (part 1) have."""
    start, stop, _ = index.adjacency.lists
    degree = (stop - start)[index.adjacency.upper != bool(part)].astype(np.int64)
    return 2 * int(degree @ degree)


class BasicIndex:
    """`levels[τ - 1]` holds the (τ,1)-core in part 0, and the (1,τ)-core in part 1."""

    slot = floor = 0  # Any change makes it stale.

    def __init__(self, index: Index, part: int, threads: int) -> None:
        # By rank, the last level that has each vertex: its offset at level 1 of the other part.
        last_level = index.levels.offsets[index.levels.slot_slice(2 - part)]
        depth = int(last_level.max(initial=0))
        memory.check_available(
            _BYTES_PER_ENTRY * count_entries(index, part)
            + _BYTES_PER_VERTEX * int(last_level.sum())
            + _BYTES_PER_LEVEL * depth,
            f"building the basic index {NAMES[part]}",
            Message("{} gives the same answers as fast", Option("method", "index")),
        )
        # Vertices and edges go by the last level that has them, so each level is a prefix of both.
        edges = index.edges()
        order = descending_order(last_level)
        keys, rank, edge_last_level = (
            index.levels.order[order],
            inverse_permutation(order),
            last_level[edges[part]],
        )
        edge_order = descending_order(edge_last_level)
        upper, lower, weight = (column[edge_order] for column in edges)
        upper, lower = rank[upper], rank[lower]
        is_upper = index.adjacency.upper[keys]
        sizes, counts = (
            np.cumsum(np.bincount(h)[::-1])[::-1] for h in (last_level, edge_last_level)
        )

        self.part, self.levels = part, []
        for tau in range(1, depth + 1):
            size, ends = int(sizes[tau]), (upper[: counts[tau]], lower[: counts[tau]])
            slot = 2 * tau - 1 + part
            offsets = peel.offsets(from_edges(*ends, size, threads), is_upper, slot, least=1)
            order = descending_order(offsets)
            rank, members = inverse_permutation(order), keys[order]
            edges = Edges(rank[ends[0]], rank[ends[1]], weight[: counts[tau]])
            rows = CoreRows(index.id_map.take(members), members, offsets[order], edges)
            self.levels.append(Level(slot, 1, rows, threads))
            progress.report(f"Building {NAMES[part]}", tau, depth)
        self.nbytes = sum(level.nbytes for level in self.levels)

    def level(self, pair: Pair) -> Level | None:
        """Return the level that holds a pair's core, or None if that core is empty."""
        tau = pair[self.part]
        return self.levels[tau - 1] if tau <= len(self.levels) else None


def build_smaller(index: Index, threads: int) -> BasicIndex:
    """Build the smaller of the two indexes, since either answers every query."""
    return BasicIndex(index, int(count_entries(index, 1) < count_entries(index, 0)), threads)
