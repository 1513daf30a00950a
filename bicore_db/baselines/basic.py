"""The basic indexes I_bs^α and I_bs^β (Algorithm 1). A `Level` answers from each (Algorithm 2).

I_bs^α has a level for every α up to the largest upper degree, which lists the whole (α,1)-core.
So an upper vertex of degree d has its edges in d levels, and the size is a sum of squares.
"""

import numpy as np

from bicore_db.index import peel
from bicore_db.index.build import Index
from bicore_db.index.lists import descending_order, from_edges, inverse_permutation
from bicore_db.search.level import Level
from bicore_db.util import memory, progress
from bicore_db.util.rows import Edges

NAMES = ("I_bs^α", "I_bs^β")
# What a Level reserves for each entry of a list, for each vertex, and for its Python objects.
_BYTES_AN_ENTRY, _BYTES_A_VERTEX, _BYTES_A_LEVEL = 18, 64, 4096


def entries(index: Index, part: int) -> int:
    """How many entries the lists of I_bs^α (part 0) or I_bs^β (part 1) have."""
    start, stop, _ = index.adjacency.lists
    degree = (stop - start)[index.adjacency.upper != bool(part)].astype(np.int64)
    return 2 * int(degree @ degree)


class BasicIndex:
    """`levels[τ - 1]` holds the (τ,1)-core in part 0, and the (1,τ)-core in part 1."""

    slot = floor = 0  # any change makes it stale

    def __init__(self, index: Index, part: int, threads: int) -> None:
        # By rank, the last level that has each vertex: its offset at level 1 of the other part.
        heights = index.levels.offsets[index.levels.part(2 - part)]
        depth = int(heights.max(initial=0))
        memory.check_available(
            _BYTES_AN_ENTRY * entries(index, part)
            + _BYTES_A_VERTEX * int(heights.sum())
            + _BYTES_A_LEVEL * depth,
            f"building the basic index {NAMES[part]}",
            "the method 'index' gives the same answers as fast",
        )
        # Vertices and edges go by the last level that has them, so each level is a prefix of both.
        order, edges = descending_order(heights), index.edges()
        keys, rank, lasts = (
            index.levels.order[order],
            inverse_permutation(order),
            heights[edges[part]],
        )
        by_last = descending_order(lasts)
        upper, lower, weight = (column[by_last] for column in edges)
        upper, lower = rank[upper], rank[lower]
        is_upper = index.adjacency.upper[keys]
        sizes, counts = (np.cumsum(np.bincount(h)[::-1])[::-1] for h in (heights, lasts))

        self.part, self.levels = part, []
        for tau in range(1, depth + 1):
            size, ends = int(sizes[tau]), (upper[: counts[tau]], lower[: counts[tau]])
            slot = 2 * tau - 1 + part
            offsets = peel.offsets(from_edges(*ends, size, threads), is_upper, slot, least=1)
            order = descending_order(offsets)
            rank, members = inverse_permutation(order), keys[order]
            edges = Edges(rank[ends[0]], rank[ends[1]], weight[: counts[tau]])
            rows = index.names.take(members), members, offsets[order], edges
            self.levels.append(Level(slot, 1, rows, threads))
            progress.report(f"Building {NAMES[part]}", tau, depth)
        self.nbytes = sum(level.nbytes for level in self.levels)


def smaller(index: Index, threads: int) -> BasicIndex:
    """Either index answers every query."""
    return BasicIndex(index, int(entries(index, 1) < entries(index, 0)), threads)
