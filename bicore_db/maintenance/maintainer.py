"""Bring the index up to date after a batch, choosing slot by slot how."""

from collections import Counter

import numpy as np

from bicore_db.index.build import Index
from bicore_db.index.levels import Levels, reranked
from bicore_db.index.lists import distinct_vertices
from bicore_db.maintenance import local, region
from bicore_db.maintenance.batch import EMPTY_LOG, VERTEX, Batch
from bicore_db.maintenance.repeel import repeel
from bicore_db.util import workers
from bicore_db.util.jit import kernel
from bicore_db.util.rows import Edges

LEAST_BUDGET = 20_000  # below this many steps, a peel's own overhead is the greater cost
_ALONE = 250_000  # steps to take before other threads are worth starting
_MOST_THREADS = 4  # each has its own scratch
_NONE_MOVED = np.zeros((0, 3), np.int64)
_SLOT_0 = np.zeros(1, np.int64)


class Maintainer:
    """Holds the work space of local repair, and what each slot has cost so far."""

    def __init__(self, index: Index, threads: int) -> None:
        self.index, self.threads = index, threads
        self.scratch: list[local.Scratch] = []
        self._warm = False
        self._layout: np.ndarray | None = None
        self._budget = self._spent = np.zeros(0, np.int64)
        self._steps = self._edges = np.zeros(0)  # by slot: fading sums over local repairs

    def update(self, removed: Edges, inserted: Edges, method: str) -> tuple[np.ndarray, str]:
        """Change the edges and repair the index. Gives the log, and the method most used."""
        index, used = self.index, Counter[str]()
        if len(removed.upper):
            index.adjacency.remove(removed)
        if len(inserted.upper):
            index.adjacency.insert(inserted)
        upper, lower = (np.concatenate((removed[end], inserted[end])) for end in (0, 1))
        batch = Batch(upper, lower, len(removed.upper), _NONE_MOVED)
        logs = self._repair(_SLOT_0, batch, method, used)
        if any(map(len, logs)):
            ranks = distinct_vertices(
                index.levels.rank[np.concatenate(logs)[:, VERTEX]], index.names.count
            )
            batch = batch._replace(moved=_moved(index.levels, ranks))
            if method == "auto" and len(upper) > 1:  # cells that will not be used need not move
                self._worth_repairing(_slots(index.levels, upper, lower, False), len(upper))
            index.levels = reranked(index.levels, batch.moved, True)
        slots = _slots(index.levels, upper, lower, method == "rebuild")
        logs += self._repair(slots, batch, method, used)
        index.levels = reranked(index.levels, batch.moved, False)
        self._warm = True
        most_used = max(used, key=used.__getitem__) if method == "auto" else method
        return np.concatenate([EMPTY_LOG, *logs]), most_used

    def _repair(
        self, slots: np.ndarray, batch: Batch, method: str, used: Counter[str]
    ) -> list[np.ndarray]:
        logs: list[np.ndarray] = []
        self._follow_layout()
        clock, size = self.index.levels.clock, len(batch.upper)
        # Cells cost a peel to make, which pays only if more updates follow: so not on the first.
        if method == "local" or (method == "auto" and self._warm):
            choosing = method == "auto" and size > 1
            cheap = self._worth_repairing(slots, size) if choosing else slots
            ready = cheap[clock[cheap] > 0]
            logs += self._locally(ready, batch)
            if choosing:
                self._learn(ready, size)
            stale = slots[clock[slots] == 0].tolist()
            used["local"] += len(cheap)
            with_cells = set(cheap.tolist()) if stale else set()
        elif method == "rebuild":
            stale, with_cells = slots.tolist(), set()
        else:
            found = self._by_region(slots.tolist(), batch, method == "auto")
            logs += [log for log in found.values() if log is not None]
            used["region"] += len(logs)
            stale, with_cells = [slot for slot, log in found.items() if log is None], set()
        if stale:
            used["rebuild"] += len(set(stale) - with_cells)
            logs += repeel(self.index, {slot: slot in with_cells for slot in stale}, self.threads)
        return logs

    def _follow_layout(self) -> None:
        """A slot's budget is about one peel, which costs by the level's vertices and edges."""
        levels = self.index.levels
        if self._layout is levels.base:
            return
        self._layout, size = levels.base, levels.size
        core_sums = np.arange(-1, len(size) - 1) * size + np.cumsum(size[::-1])[::-1]
        self._budget = np.maximum(np.repeat(4 * size + core_sums // 8, 2)[1:], LEAST_BUDGET)
        self._spent = np.zeros_like(self._budget)
        # Until it is measured, a batch of one edge for each 100 vertices costs the budget.
        guess = self._budget / max(size[0] / 100, 100)
        self._steps = np.r_[self._steps[: len(guess)], guess[len(self._steps) :]]
        self._edges = np.r_[self._edges, np.ones(len(guess))][: len(guess)]

    def _worth_repairing(self, slots: np.ndarray, size: int) -> np.ndarray:
        """The slots whose budget should cover a batch of this size. The rest lose their cells."""
        excess = self._steps[slots] / self._edges[slots] * size - self._budget[slots]
        if excess[excess > 0].sum() <= self._spare():
            return slots
        self.index.levels.clock[slots[excess > 0]] = 0
        return slots[excess <= 0]

    def _spare(self) -> int:
        """Steps that the slots share beyond their budgets: a first peel must copy its level too."""
        return self.index.adjacency.edges // 2

    def _learn(self, slots: np.ndarray, size: int) -> None:
        spent = self._spent[slots]
        unfinished = spent * (spent > self._budget[slots])  # it would have cost as much again
        self._steps[slots] = 0.9 * self._steps[slots] + spent + unfinished
        self._edges[slots] = 0.9 * self._edges[slots] + size

    def _locally(self, slots: np.ndarray, batch: Batch) -> list[np.ndarray]:
        adjacency, levels, logs = self.index.adjacency, self.index.levels, []
        size, threads = len(levels.offsets) // 96 + 4096, min(self.threads, _MOST_THREADS)
        if (
            not self.scratch
            or adjacency.widest >= len(self.scratch[0].near)
            or size > 2 * len(self.scratch[0].log)
        ):
            self.scratch = [local.scratch(2 * adjacency.widest, size) for _ in range(threads)]

        def some(slots: np.ndarray, pause: int, work: local.Scratch) -> np.ndarray:
            done, logged = local.repair(
                adjacency.lists,
                adjacency.upper,
                levels,
                batch,
                slots,
                self._budget,
                self._spent,
                self._spare(),
                pause,
                work,
            )
            logs.append(work.log[:logged].copy())
            return slots[done:]

        def share(thread: int) -> None:
            own = rest[thread::threads].copy()
            while len(own):
                own = some(own, 2**62, self.scratch[thread])

        rest = some(slots, _ALONE, self.scratch[0]) if len(slots) else slots
        if len(rest):
            workers.parallel_map(share, range(min(threads, len(rest))), threads)
        return logs

    def _by_region(
        self, slots: list[int], batch: Batch, if_small: bool
    ) -> dict[int, np.ndarray | None]:
        def one(slot: int) -> np.ndarray | None:
            limit = max(self._budget[slot] // 32, LEAST_BUDGET) if if_small else 2**32
            return region.repair(self.index, slot, batch, limit)

        threads = workers.threads_for(self.threads, self.index.adjacency.edges)
        return dict(zip(slots, workers.parallel_map(one, slots, threads), strict=True))


@kernel
def _moved(levels: Levels, ranks: np.ndarray) -> np.ndarray:
    """See `Batch.moved`. Slot 0 has been repaired, and the ranks are as they were."""
    moved, rising = np.empty((len(ranks), 3), np.int64), -levels.size
    for i, r in enumerate(ranks):
        moved[i, 0], moved[i, 2] = levels.order[r], levels.offsets[r]
        moved[i, 1] = np.searchsorted(rising, -r) - 1
    return moved


@kernel
def _slots(levels: Levels, upper: np.ndarray, lower: np.ndarray, every: bool) -> np.ndarray:
    """An edge matters only in the levels that hold both its ends."""
    deepest = 0 if every else levels.size[0]
    for e in range(len(upper)):
        deepest = min(deepest, max(levels.rank[upper[e]], levels.rank[lower[e]]))
    return np.arange(1, 2 * np.count_nonzero(levels.size > deepest) - 1)
