"""Every slot's offsets, laid out so that each (τ,τ)-core is a prefix of one order of vertices.

Slot 0 holds the core numbers, as a level in which every vertex is free. Slots 2τ-1 and 2τ hold
level τ of the alpha and the beta part. Vertex `x` is at `base[slot] + rank[x]` in each.
"""

from typing import Any, NamedTuple

import numpy as np

from bicore_db.index.id_map import with_capacity
from bicore_db.index.lists import descending_order, inverse_permutation
from bicore_db.util.jit import kernel, leaf_kernel
from bicore_db.util.scratch import IN_MEMORY, Scratch

# What local repair keeps beside an offset; see `maintenance.local`.
CELL = np.dtype([("key", np.int64), ("later", np.int32), ("support", np.int32)])
_SPARE_LEVELS = 2


class Levels(NamedTuple):
    order: np.ndarray  # uint32: the vertices by falling core number
    rank: np.ndarray  # uint32: each vertex's place in `order`
    size: np.ndarray  # int64: how many vertices the (τ,τ)-core has; `size[0]` counts all
    bound: np.ndarray  # int64, by level: above the number of every vertex in that core
    base: np.ndarray  # int64, by slot, and the end; a slot has room beyond its level's size
    offsets: np.ndarray  # int32; 0 in the spare room
    cells: np.ndarray  # CELL, beside `offsets`; empty until local repair first needs them
    clock: np.ndarray  # int64, by slot: the highest tick in its cells, or 0 if they are not right

    def degeneracy(self) -> int:
        return int(np.count_nonzero(self.size[1:]))

    def depth(self, ranks: Any) -> Any:
        """The deepest level in which each of these ranks has a place."""
        return len(self.size) - 1 - self.size[::-1].searchsorted(ranks, "right")

    def part(self, slot: int) -> slice:
        """Where a slot's offsets and cells are, by rank."""
        if slot >= len(self.clock):
            return slice(0, 0)
        return slice(self.base[slot], self.base[slot] + self.size[(slot + 1) // 2])

    def offset(self, slot: int, vertices: np.ndarray) -> np.ndarray:
        """These vertices' offsets in one slot, 0 outside its level."""
        offsets, ranks = self.offsets[self.part(slot)], self.rank[vertices]
        found, inside = np.zeros(len(ranks), np.int32), ranks < len(offsets)
        found[inside] = offsets[ranks[inside]]
        return found

    def lists(self, vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The bounds of the vertices' index lists, and the alpha and the beta lists' values."""
        ranks, bounds = self.rank.take(vertices), np.zeros(len(vertices) + 1, np.int64)
        self.offsets.take(ranks).cumsum(out=bounds[1:])
        alpha, beta = np.empty((2, bounds[-1]), np.int32)
        copy_offset_lists(self, ranks, alpha, beta, False)
        return bounds, alpha, beta


def allocate_levels(core: np.ndarray, order: np.ndarray, scratch: Scratch = IN_MEMORY) -> Levels:
    """Room for vertices whose core numbers fall along `order`. Only slot 0 is filled."""
    counts = np.bincount(core, minlength=1)
    size = np.r_[np.cumsum(counts[::-1])[::-1], np.zeros(_SPARE_LEVELS, np.int64)]
    room = np.maximum(size, counts[-1])
    room = np.repeat(room + room // 16 + 16, 2)[1:]
    base = np.r_[0, np.cumsum(room)]
    offsets = scratch.zeros(base[-1], np.int32)
    offsets[: len(core)] = core
    bound = np.zeros(len(size), np.int64)
    bound[size > 0] = np.maximum.accumulate(order)[size[size > 0] - 1] + 1
    clock = np.zeros(len(room), np.int64)
    order, rank = scratch.moved(order), scratch.moved(inverse_permutation(order))
    return Levels(order, rank, size, bound, base, offsets, np.zeros(0, CELL), clock)


@kernel
def copy_offset_lists(
    levels: Levels, ranks: np.ndarray, alpha: np.ndarray, beta: np.ndarray, into: bool
) -> None:
    """Copy index lists, end to end, out of the slots or `into` them."""
    offsets, base, at = levels.offsets, levels.base, 0
    for r in ranks:
        for level in range(offsets[r]):
            a, b = base[2 * level + 1] + r, base[2 * level + 2] + r
            if into:
                offsets[a], offsets[b] = alpha[at], beta[at]
            else:
                alpha[at], beta[at] = offsets[a], offsets[b]
            at += 1


def with_vertices(levels: Levels, count: int) -> Levels:
    """Add vertices that have no edges, up to `count`."""
    before = levels.size[0]
    if count > levels.base[1]:
        order = np.r_[levels.order[:before], np.arange(before, count)].astype(np.uint32)
        return _laid_out_anew(levels, np.maximum(levels.depth(np.arange(count)), 0), order)
    order, rank = with_capacity(levels.order, count), with_capacity(levels.rank, count)
    order[before:count] = rank[before:count] = np.arange(before, count)
    levels.size[0] = levels.bound[0] = count
    return levels._replace(order=order, rank=rank)


def reranked(levels: Levels, moved: np.ndarray, rising: bool) -> Levels:
    """Move the rising, or else the falling, of the rows (vertex, old, new core number) by rank.

    They enter a level with offset 0, and must have offset 0 in those that they leave.
    """
    if not len(moved) or _swapped(levels, moved, rising):
        return levels
    vertices, _, new = moved[(moved[:, 2] > moved[:, 1]) == rising].T
    heights = levels.depth(np.arange(levels.size[0]))
    heights[levels.rank[vertices]] = new
    return _laid_out_anew(levels, heights, levels.order)


def _laid_out_anew(old: Levels, heights: np.ndarray, order: np.ndarray) -> Levels:
    was = descending_order(heights)
    new = allocate_levels(heights[was], order[was])
    new = new._replace(cells=np.zeros(len(new.offsets) if len(old.cells) else 0, CELL))
    _carry(old, new, was)
    return new


@leaf_kernel
def _carry(old: Levels, new: Levels, was: np.ndarray) -> None:
    """Copy each slot. Rank `r` `was[r]` before, and has offset 0 if that was outside the level."""
    for slot in range(min(len(old.clock), len(new.clock))):
        source, target, level = old.base[slot], new.base[slot], (slot + 1) // 2
        new.clock[slot] = old.clock[slot]
        for r in range(new.size[level]):
            stayed = was[r] < old.size[level]
            new.offsets[target + r] = old.offsets[source + was[r]] if stayed else 0
            if stayed and old.clock[slot]:
                new.cells[target + r] = old.cells[source + was[r]]


@kernel
def _swapped(levels: Levels, moved: np.ndarray, rising: bool) -> bool:
    """Rerank by swaps, a level at a time, unless room lacks or a new layout is cheaper."""
    order, rank, size, base = levels.order, levels.rank, levels.size, levels.base
    vertices, old = moved[:, 0], moved[:, 1]
    new = np.maximum(old, moved[:, 2]) if rising else np.minimum(old, moved[:, 2])
    wanted, steps = size.copy(), 0
    for i in range(len(vertices)):
        if new[i] >= len(size):
            return False
        for level in range(old[i] + 1, new[i] + 1):
            wanted[level] += 1
            if wanted[level] > base[2 * level + 1] - base[2 * level]:
                return False
        steps += abs(new[i] ** 2 - old[i] ** 2)
    if steps > len(levels.offsets):
        return False
    swaps, count = np.empty((np.abs(new - old).sum(), 3), np.int64), 0
    for n in range(len(vertices)):
        i = n if rising else len(vertices) - 1 - n  # so that a whole shell moves with no swap
        for step in range(abs(new[i] - old[i])):
            level = old[i] + step + 1 if rising else old[i] - step
            size[level] += 1 if rising else -1
            a, b = rank[vertices[i]], size[level] - rising
            order[a], order[b] = order[b], order[a]
            rank[order[a]], rank[order[b]] = a, b
            levels.bound[level] = max(levels.bound[level], vertices[i] + 1)
            swaps[count, 0], swaps[count, 1], swaps[count, 2] = a, b, level - rising
            count += a != b
    for slot in range(2 * np.maximum(old, new).max() + 1):
        _swap(levels, slot, swaps[:count])
    return True


@leaf_kernel
def _swap(levels: Levels, slot: int, swaps: np.ndarray) -> None:
    """Exchange pairs of ranks. Each row also has the deepest level that holds both."""
    offsets, cells = levels.offsets, levels.cells
    for row in range(len(swaps)):
        if slot <= 2 * swaps[row, 2]:
            i, j = levels.base[slot] + swaps[row, 0], levels.base[slot] + swaps[row, 1]
            offsets[i], offsets[j] = offsets[j], offsets[i]
            if levels.clock[slot]:
                p, q = cells[i], cells[j]
                p.key, q.key = q.key, p.key
                p.later, q.later = q.later, p.later
                p.support, q.support = q.support, p.support
