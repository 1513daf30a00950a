"""`ChangeSet`, the record of what one write did, and `apply_effect`, which makes one.

Storage, the caches, the readers' replica and the caller's `Update` are each derived from it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bicore_db.index.graph import Index
from bicore_db.index.id_map import ABSENT, IdMap
from bicore_db.index.levels import rerank, with_vertices
from bicore_db.index.lists import NOT_FOUND, distinct_vertices, entries_of, locate_edges
from bicore_db.maintenance.batch import EMPTY_LOG, NEW, OLD, SLOT, VERTEX
from bicore_db.maintenance.effect import Effect
from bicore_db.maintenance.maintainer import Maintainer, core_changes
from bicore_db.types import UpdateMethod
from bicore_db.util.rows import Edges, is_text


class CoreChange(NamedTuple):
    """What a write did to one core: remove all edges of the `crossed`, and then set the `edges`."""

    crossed: np.ndarray  # the keys of the vertices that entered or left the core
    id_map: IdMap  # their IDs, in the same order
    edges: Edges  # by keys and in order, with the weight NaN for a removal


class ChangeSet(NamedTuple):
    """What a write did to edges, offsets and IDs. The first four fields go by edge."""

    edges: Edges  # by keys and in order, with the weight NaN for a removal
    moment: np.ndarray
    existed: np.ndarray  # bool: the graph had the edge before
    old_moment: np.ndarray  # the moment that it had then, or 0
    offset_log: np.ndarray  # a row (slot, vertex, old, new) for each step that an offset took
    removals: dict[int, int]  # as in `Effect`
    new_ids: Sequence[np.ndarray] = ()  # likewise
    sides_turned_to_text: tuple[int, ...] = ()
    method: str = ""  # the method of repair that served the most levels

    @staticmethod
    def concatenate(change_sets: Sequence["ChangeSet"]) -> "ChangeSet":
        """Join the edges and offsets of consecutive writes. An edge may then appear repeatedly."""
        if len(change_sets) == 1:
            return change_sets[0]
        edges, moment, existed, old_moment, logs, removals, *_ = zip(*change_sets, strict=True)
        return ChangeSet(
            Edges(*map(np.concatenate, zip(*edges, strict=True))),
            np.concatenate(moment),
            np.concatenate(existed),
            np.concatenate(old_moment),
            np.concatenate(logs),
            {digest: when for some in removals for digest, when in some.items()},
        )

    # Below, a core is the vertices whose offset in `slot` is at least `floor`, and `index` is the
    # graph after the write.

    def affects_core(self, index: Index, slot: int, floor: int) -> bool:
        return bool(self._in_core(index, slot, floor).any() or len(self._crossed(slot, floor)))

    def for_core(self, index: Index, slot: int, floor: int) -> CoreChange | None:
        crossed, in_core = self._crossed(slot, floor), self._in_core(index, slot, floor)
        if not len(crossed) and not in_core.any():
            return None
        edges = self.edges.take(in_core)
        if len(crossed):
            crossed = distinct_vertices(crossed, index.id_map.count)
            gained = _core_edges_at(index, crossed, slot, floor)
            edges = Edges(*map(np.concatenate, zip(edges, gained, strict=True)))
        return CoreChange(crossed.astype(np.uint32), index.id_map.take(crossed), edges)

    def _in_core(self, index: Index, slot: int, floor: int) -> np.ndarray:
        upper = index.levels.offset(slot, self.edges.upper)
        lower = index.levels.offset(slot, self.edges.lower)
        return np.minimum(upper, lower) >= floor

    def _crossed(self, slot: int, floor: int) -> np.ndarray:
        steps = self.offset_log[self.offset_log[:, SLOT] == slot]
        return steps[(steps[:, OLD] >= floor) != (steps[:, NEW] >= floor), VERTEX]


def _core_edges_at(index: Index, vertices: np.ndarray, slot: int, floor: int) -> Edges:
    """Return the edges of a core that have one of these vertices as an end."""
    adjacency, offset = index.adjacency, index.levels.offset
    start, stop, neighbor = adjacency.lists
    vertices = vertices[offset(slot, vertices) >= floor].astype(np.uint32)
    owner, entries = entries_of(start[vertices], stop[vertices])
    in_core = offset(slot, neighbor[entries]) >= floor
    near, far = vertices[owner[in_core]], neighbor[entries[in_core]]
    upper, lower = np.where(adjacency.upper[near], (near, far), (far, near))
    return Edges(upper, lower, adjacency.weight[locate_edges(adjacency.lists, upper, lower, 1)])


def apply_effect(maintainer: Maintainer, effect: Effect, method: UpdateMethod) -> ChangeSet:
    """Change the maintainer's index in place: its IDs, then its edges, and then its offsets."""
    index = maintainer.index
    turned_to_text = _add_vertices(index, effect.new_ids)

    edges, existed = effect.edges, effect.position != NOT_FOUND
    old_moment = np.zeros(len(existed), np.int64)
    old_moment[existed] = index.adjacency.moment[effect.position[existed]]
    removed, inserted = edges.take(np.isnan(edges.weight)), edges.take(~existed)
    log, method_used = EMPTY_LOG, method_without_repair(method)
    if len(removed.upper) or len(inserted.upper):
        log, method_used = maintainer.update(removed, inserted, method)
    index.adjacency.set_values(edges, effect.moment)
    return ChangeSet(
        edges,
        effect.moment,
        existed,
        old_moment,
        log,
        effect.removals,
        effect.new_ids,
        turned_to_text,
        method_used,
    )


def replay(index: Index, changes: ChangeSet) -> None:
    """Do to a copy of an index what one write did to the original."""
    _add_vertices(index, changes.new_ids)
    index.adjacency.remove(changes.edges.take(np.isnan(changes.edges.weight)))
    index.adjacency.insert(changes.edges.take(~changes.existed))
    index.adjacency.set_values(changes.edges, changes.moment)

    def move_offsets(log: np.ndarray) -> None:
        positions = index.levels.base[log[:, SLOT]] + index.levels.rank[log[:, VERTEX]]
        np.add.at(index.levels.offsets, positions, log[:, NEW] - log[:, OLD])

    # These are the steps of `Maintainer.update`, in the same order.
    in_slot_0 = changes.offset_log[:, SLOT] == 0
    move_offsets(changes.offset_log[in_slot_0])
    moved = core_changes(index, changes.offset_log[in_slot_0])
    index.levels = rerank(index.levels, moved, rising=True)
    move_offsets(changes.offset_log[~in_slot_0])
    index.levels = rerank(index.levels, moved, rising=False)


def method_without_repair(method: UpdateMethod) -> str:
    """Return the method to report for a write that moved no offset."""
    return "local" if method == "auto" else method


def add_stored_vertices(index: Index, side: int, keys: np.ndarray, texts: np.ndarray) -> bool:
    """Give IDs the keys that another process gave them. Return False if we use those otherwise."""
    id_map, old_count = index.id_map, index.id_map.count
    ids = texts if is_text(id_map.ids[side]) else texts.astype(np.int64)
    known = id_map.numbers(side, ids)
    is_new = known != keys
    keys, ids = keys[is_new], ids[is_new]
    if (known[is_new] != ABSENT).any() or (id_map.side[keys[keys < old_count]] != ABSENT).any():
        return False
    _place_vertices(index, side, keys, ids)
    return True


def _place_vertices(index: Index, side: int, keys: np.ndarray, ids: np.ndarray) -> None:
    index.id_map.place(side, keys, ids)
    index.adjacency.grow(side, keys, index.id_map.count)
    index.levels = with_vertices(index.levels, index.id_map.count)


def _add_vertices(index: Index, new_ids: Sequence[np.ndarray]) -> tuple[int, ...]:
    """Give each side its new IDs, and return the sides that this turned from integers to text."""
    turned_to_text = []
    for side, ids in enumerate(new_ids):
        if len(ids):
            count, was_text = index.id_map.count, is_text(index.id_map.ids[side])
            ids = index.id_map.admit(side, ids, keep_text=not index.adjacency.edges)
            _place_vertices(index, side, np.arange(count, count + len(ids)), ids)
            if is_text(ids) != was_text:
                turned_to_text.append(side)
    return tuple(turned_to_text)
