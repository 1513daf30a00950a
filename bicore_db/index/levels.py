"""The index I_δ in memory: every vertex's offsets, at every level.

- The *(α,β)-core* is the largest subgraph whose upper vertices have degree α or more, and whose
  lower vertices have degree β or more.
- A vertex's *core number* is the largest τ whose (τ,τ)-core holds it. The *degeneracy* δ is the
  largest core number. *Level* τ is the (τ,τ)-core.
- A vertex's *α-offset* at level τ is the largest β whose (τ,β)-core holds it. Its *β-offset* is the
  largest α whose (α,τ)-core holds it. The index keeps both for each vertex of each level.
- A *slot* is one array of offsets. Slot 2τ-1 has the α-offsets of level τ, and slot 2τ its
  β-offsets. In a slot, the side that is held to degree τ is *fixed*, and the other side is *free*.
  Slot 0 has the core numbers, which are the offsets of a level 0 in which every vertex is free.
- A vertex's *rank* is its position in one order of all vertices by falling core number. So each
  level is a prefix of the ranks, and a slot is indexed by rank.

The slots lie end to end: the offset of vertex `x` in a slot is `offsets[base[slot] + rank[x]]`.
When a core number changes, its vertex gets a new rank, and its values move in every slot.
"""

from typing import NamedTuple

import numpy as np

from bicore_db.index.id_map import with_capacity
from bicore_db.index.lists import descending_order, inverse_permutation
from bicore_db.util.jit import kernel, leaf_kernel
from bicore_db.util.scratch import IN_MEMORY, Scratch

# A cell is what local repair keeps beside an offset. `maintenance.local` defines its fields.
CELL = np.dtype([("key", np.int64), ("later", np.int32), ("support", np.int32)])
_SPARE_LEVELS = 2  # empty levels above δ, so that δ can grow without a new layout


class Levels(NamedTuple):
    order: np.ndarray  # uint32, by rank: the vertex
    rank: np.ndarray  # uint32, by vertex
    size: np.ndarray  # int64, by level: how many vertices it has; level 0 has them all
    bound: np.ndarray  # int64, by level: a number above that of each of its vertices
    base: np.ndarray  # int64: where each slot starts, then the end; slots have spare capacity
    offsets: np.ndarray  # int32; 0 in the spare capacity
    cells: np.ndarray  # CELL, parallel to `offsets`; empty until local repair first needs them
    clock: np.ndarray  # int64, by slot: the highest tick in its cells, or 0 if they are stale

    def degeneracy(self) -> int:
        return int(np.count_nonzero(self.size[1:]))

    def deepest_level(self, ranks: np.ndarray) -> np.ndarray:
        """Return the deepest level that holds each rank, or -1 for a rank that no vertex has."""
        return len(self.size) - 1 - self.size[::-1].searchsorted(ranks, "right")

    def slot_slice(self, slot: int) -> slice:
        """Return the slice of `offsets` and `cells` that holds a slot."""
        if slot >= len(self.clock):
            return slice(0, 0)
        return slice(self.base[slot], self.base[slot] + self.size[(slot + 1) // 2])

    def store(self, tau: int, offsets: list[np.ndarray]) -> None:
        """Set the α-offsets and the β-offsets of level τ."""
        for slot, slot_offsets in enumerate(offsets, 2 * tau - 1):
            self.offsets[self.slot_slice(slot)] = slot_offsets

    def offset(self, slot: int, vertices: np.ndarray) -> np.ndarray:
        """Return these vertices' offsets in one slot, with 0 for a vertex outside its level."""
        offsets = self.offsets[self.slot_slice(slot)]
        ranks = self.rank[vertices]
        inside = ranks < len(offsets)
        result = np.zeros(len(ranks), np.int32)
        result[inside] = offsets[ranks[inside]]
        return result

    def offset_lists(self, vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return (bounds, alpha, beta), the vertices' offsets from level 1 to their core numbers.

        The α-offsets of `vertices[i]` are `alpha[bounds[i]:bounds[i + 1]]`, and likewise for β.
        """
        ranks = self.rank.take(vertices)
        bounds = np.zeros(len(vertices) + 1, np.int64)
        self.offsets.take(ranks).cumsum(out=bounds[1:])
        alpha, beta = np.empty((2, bounds[-1]), np.int32)
        copy_offset_lists(self, ranks, alpha, beta, False)
        return bounds, alpha, beta


def allocate_levels(core: np.ndarray, order: np.ndarray, scratch: Scratch = IN_MEMORY) -> Levels:
    """Lay out levels for the vertices in `order`, whose falling core numbers are `core`.

    Only slot 0 is filled.
    """
    shell_sizes = np.bincount(core, minlength=1)
    size = np.r_[np.cumsum(shell_sizes[::-1])[::-1], np.zeros(_SPARE_LEVELS, np.int64)]
    expected = np.maximum(size, shell_sizes[-1])  # The whole top shell may rise to a spare level.
    capacity = np.repeat(expected + expected // 16 + 16, 2)[1:]  # Level 0 has only one slot.
    base = np.r_[0, np.cumsum(capacity)]
    offsets = scratch.zeros(base[-1], np.int32)
    offsets[: len(core)] = core
    bound = np.zeros(len(size), np.int64)
    bound[size > 0] = np.maximum.accumulate(order)[size[size > 0] - 1] + 1
    clock = np.zeros(len(capacity), np.int64)
    order, rank = scratch.spill(order), scratch.spill(inverse_permutation(order))
    return Levels(order, rank, size, bound, base, offsets, np.zeros(0, CELL), clock)


@kernel
def copy_offset_lists(
    levels: Levels, ranks: np.ndarray, alpha: np.ndarray, beta: np.ndarray, into_slots: bool
) -> None:
    """Copy each rank's offsets from the slots to `alpha` and `beta`, end to end, or back."""
    offsets, base = levels.offsets, levels.base
    position = 0
    for r in ranks:
        for level in range(offsets[r]):  # Slot 0 comes first, so this is the core number.
            alpha_at = base[2 * level + 1] + r
            beta_at = base[2 * level + 2] + r
            if into_slots:
                offsets[alpha_at], offsets[beta_at] = alpha[position], beta[position]
            else:
                alpha[position], beta[position] = offsets[alpha_at], offsets[beta_at]
            position += 1


def with_vertices(levels: Levels, count: int) -> Levels:
    """Return the levels with vertices added, up to `count` in all. The new ones have no edges."""
    old_count = levels.size[0]
    added = np.arange(old_count, count)
    if count > levels.base[1]:
        order = np.r_[levels.order[:old_count], added].astype(np.uint32)
        return _lay_out_again(levels, np.maximum(levels.deepest_level(np.arange(count)), 0), order)
    order, rank = with_capacity(levels.order, count), with_capacity(levels.rank, count)
    order[old_count:count] = rank[old_count:count] = added
    levels.size[0] = levels.bound[0] = count
    return levels._replace(order=order, rank=rank)


def rerank(levels: Levels, core_changes: np.ndarray, rising: bool) -> Levels:
    """Return the levels with new ranks for the vertices whose core numbers rose, or else fell.

    `core_changes` has rows (vertex, old core number, new core number). A vertex enters a level with
    offset 0, and must have offset 0 in each level that it leaves.
    """
    if not len(core_changes) or _rerank_in_place(levels, core_changes, rising):
        return levels
    vertices, old, new = core_changes.T
    chosen = new > old if rising else new <= old
    core = levels.deepest_level(np.arange(levels.size[0]))
    core[levels.rank[vertices[chosen]]] = new[chosen]
    return _lay_out_again(levels, core, levels.order)


def _lay_out_again(old: Levels, core: np.ndarray, order: np.ndarray) -> Levels:
    """Return a copy of the levels in which vertex `order[r]` reaches level `core[r]`."""
    old_rank = descending_order(core)
    new = allocate_levels(core[old_rank], order[old_rank])
    if len(old.cells):
        new = new._replace(cells=np.zeros(len(new.offsets), CELL))
    _copy_slots(old, new, old_rank)
    return new


@leaf_kernel
def _copy_slots(old: Levels, new: Levels, old_rank: np.ndarray) -> None:
    """Copy each slot's offsets, and its cells unless stale. A newcomer to a level gets offset 0."""
    for slot in range(min(len(old.clock), len(new.clock))):
        source, target = old.base[slot], new.base[slot]
        level = (slot + 1) // 2
        new.clock[slot] = old.clock[slot]
        for r in range(new.size[level]):
            was_inside = old_rank[r] < old.size[level]
            new.offsets[target + r] = old.offsets[source + old_rank[r]] if was_inside else 0
            if was_inside and old.clock[slot]:
                new.cells[target + r] = old.cells[source + old_rank[r]]


@kernel
def _rerank_in_place(levels: Levels, core_changes: np.ndarray, rising: bool) -> bool:
    """Move each vertex a level at a time, by swapping it with the vertex at that level's edge.

    Return False, with nothing changed, if a slot would overflow or a new layout is cheaper.
    """
    order, rank, size, base = levels.order, levels.rank, levels.size, levels.base
    vertices, old = core_changes[:, 0], core_changes[:, 1]
    # A vertex that moves the other way counts as staying where it is.
    new = np.maximum(old, core_changes[:, 2]) if rising else np.minimum(old, core_changes[:, 2])
    new_size = size.copy()
    cost = 0
    for i in range(len(vertices)):
        if new[i] >= len(size):
            return False
        for level in range(old[i] + 1, new[i] + 1):
            new_size[level] += 1
            if new_size[level] > base[2 * level + 1] - base[2 * level]:
                return False
        cost += abs(new[i] ** 2 - old[i] ** 2)  # A swap at level τ touches about 2τ slots.
    if cost > len(levels.offsets):
        return False

    swaps = np.empty((np.abs(new - old).sum(), 3), np.int64)
    count = 0
    for n in range(len(vertices)):
        # The vertices come by rank. In this direction, a whole shell moves without any swap.
        i = n if rising else len(vertices) - 1 - n
        for step in range(abs(new[i] - old[i])):
            level = old[i] + step + 1 if rising else old[i] - step
            size[level] += 1 if rising else -1
            r = rank[vertices[i]]
            edge = size[level] - rising  # the rank that the level has just gained or lost
            order[r], order[edge] = order[edge], order[r]
            rank[order[r]], rank[order[edge]] = r, edge
            levels.bound[level] = max(levels.bound[level], vertices[i] + 1)
            swaps[count, 0], swaps[count, 1], swaps[count, 2] = r, edge, level - rising
            count += r != edge
    for slot in range(2 * np.maximum(old, new).max() + 1):
        _swap_in_slot(levels, slot, swaps[:count])
    return True


@leaf_kernel
def _swap_in_slot(levels: Levels, slot: int, swaps: np.ndarray) -> None:
    """Exchange values by the rows (rank, rank, deepest level that holds both)."""
    offsets, cells = levels.offsets, levels.cells
    for row in range(len(swaps)):
        if slot <= 2 * swaps[row, 2]:
            i, j = levels.base[slot] + swaps[row, 0], levels.base[slot] + swaps[row, 1]
            offsets[i], offsets[j] = offsets[j], offsets[i]
            if levels.clock[slot]:
                first, second = cells[i], cells[j]  # These are views, so swap field by field.
                first.key, second.key = second.key, first.key
                first.later, second.later = second.later, first.later
                first.support, second.support = second.support, first.support
