"""The basic indexes I_bs^α and I_bs^β (Algorithm 1). A `Level` answers from each (Algorithm 2).

I_bs^α has a level for every α up to the largest upper degree, which lists the whole (α,1)-core.
So an upper vertex of degree d has its edges in d levels, and the size is a sum of squares.
"""

import numpy as np

from bicore_db import progress
from bicore_db.index.build import Index
from bicore_db.index.levels import Levels
from bicore_db.index.lists import Lists, falling, from_edges, inverse
from bicore_db.jit import kernel
from bicore_db.results import Subgraph
from bicore_db.rows import Edges
from bicore_db.search.level import Level
from bicore_db.search.queries import outside, subgraph
from bicore_db.search.vertex import Vertex
from bicore_db.state import State
from bicore_db.storage import memory

NAMES = ("I_bs^α", "I_bs^β")
# What a Level reserves for each entry of a list, for each vertex, and for its Python objects.
_BYTES_AN_ENTRY, _BYTES_A_VERTEX, _BYTES_A_LEVEL = 18, 64, 4096


def entries(index: Index, part: int) -> int:
    """How many entries the lists of I_bs^α (part 0) or I_bs^β (part 1) have."""
    start, stop, _ = index.adjacency.lists
    degree = (stop - start)[index.adjacency.upper != bool(part)].astype(np.int64)
    return 2 * int(degree @ degree)


def all_edges(index: Index) -> Edges:
    """Every edge, by the ranks of its ends."""
    levels = index.levels
    ranks = np.arange(levels.size[1], dtype=np.int32)
    return index.adjacency.among(levels.order[: len(ranks)], levels.rank, ranks)


class BasicIndex:
    """`levels[τ - 1]` holds the (τ,1)-core in part 0, and the (1,τ)-core in part 1."""

    slot = floor = 0  # any change makes it stale

    def __init__(self, index: Index, part: int, threads: int) -> None:
        heights = _heights(index.levels, part)
        depth = int(heights.max(initial=0))
        memory.check(
            _BYTES_AN_ENTRY * entries(index, part)
            + _BYTES_A_VERTEX * int(heights.sum())
            + _BYTES_A_LEVEL * depth,
            f"building the basic index {NAMES[part]}",
            "the method 'index' gives the same answers as fast",
        )
        # Vertices and edges go by the last level that has them, so each level is a prefix of both.
        order, edges = falling(heights), all_edges(index)
        keys, rank, lasts = index.levels.order[order], inverse(order), heights[edges[part]]
        by_last = falling(lasts)
        upper, lower, weight = (column[by_last] for column in edges)
        upper, lower = rank[upper], rank[lower]
        fixed = index.adjacency.upper[keys] != bool(part)
        sizes, counts = (np.cumsum(np.bincount(h)[::-1])[::-1] for h in (heights, lasts))

        self.part, self.levels = part, []
        for tau in range(1, depth + 1):
            size, ends = int(sizes[tau]), (upper[: counts[tau]], lower[: counts[tau]])
            offsets = _offsets(from_edges(*ends, size, threads), fixed[:size], tau)
            order = falling(offsets)
            rank, members = inverse(order), keys[order]
            edges = Edges(rank[ends[0]], rank[ends[1]], weight[: counts[tau]])
            rows = index.names.take(members), members, offsets[order], edges
            self.levels.append(Level(2 * tau - 1 + part, 1, rows, threads))
            progress.report(f"Building {NAMES[part]}", tau, depth)
        self.nbytes = sum(level.nbytes for level in self.levels)


def community(state: State, vertex: Vertex, alpha: int, beta: int) -> Subgraph:
    """Either index answers every query, so the first one builds the smaller."""
    index = state.resident()
    if (found := state.cache.get("basic")) is None:
        found = BasicIndex(index, int(entries(index, 1) < entries(index, 0)), state.threads)
        state.cache.put("basic", found)
    tau, floor = (beta, alpha) if found.part else (alpha, beta)
    if tau <= len(found.levels):
        level = found.levels[tau - 1]
        if 0 <= (x := level.names.number(*vertex)) < (size := level.size(floor)):
            return subgraph(level.names, level.piece(size, x))
    return outside(state, index.names, vertex, alpha, beta)


def _heights(levels: Levels, part: int) -> np.ndarray:
    """By rank, the last level that has each vertex: its offset at level 1 of the other part."""
    return levels.offsets[levels.part(2 - part)]


@kernel
def _offsets(lists: Lists, fixed: np.ndarray, tau: int) -> np.ndarray:
    """Peel a subgraph whose fixed vertices have degree ≥ τ. I_δ's peel skips offsets below τ."""
    start, stop, neighbor = lists
    degree = (stop - start).astype(np.int32)
    offsets, queue = np.zeros(len(start), np.int32), np.empty(len(start), np.uint32)
    live = np.flatnonzero(~fixed)
    head = tail = shell = 0
    while len(live):
        shell, kept = shell + 1, 0
        for x in live:
            if degree[x] == shell:
                queue[tail] = x
                tail += 1
            live[kept] = x
            kept += degree[x] > shell
        live = live[:kept]
        while head < tail:
            gone = queue[head]
            head += 1
            offsets[gone], limit = shell, shell if fixed[gone] else tau - 1
            for j in range(np.uint64(start[gone]), np.uint64(stop[gone])):
                degree[neighbor[j]] -= 1
                if degree[neighbor[j]] == limit:
                    queue[tail] = neighbor[j]
                    tail += 1
    return offsets
