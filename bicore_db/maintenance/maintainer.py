"""Bring the index up to date after a batch of edges, choosing for each slot how to repair it.

Slot 0, the core numbers, is repaired first. Vertices whose core number rose then enter their new
levels, the other slots are repaired, and last the vertices whose core number fell leave theirs.

A slot is repaired by one of three methods: "local" (see `local`), "region" or "rebuild" (both in
`repeel`). The first two give up on a slot that costs too much, which is then rebuilt. Costs are in
*steps*, each about one list entry scanned, and a slot's *budget* is about the steps of one peel.
"auto" repairs locally where earlier batches suggest that this one will stay within the budget.
"""

from collections import Counter

import numpy as np

from bicore_db.index.graph import Index
from bicore_db.index.levels import Levels, rerank
from bicore_db.index.lists import distinct_vertices
from bicore_db.maintenance import local
from bicore_db.maintenance.batch import EMPTY_LOG, VERTEX, Batch
from bicore_db.maintenance.repeel import repeel, repeel_region
from bicore_db.util import workers
from bicore_db.util.rows import Edges

MIN_BUDGET = 20_000  # Below this many steps, a peel's fixed overhead is the greater cost.
_STEPS_BEFORE_THREADS = 250_000  # A shorter repair is not worth starting threads for.
_STORING_STEPS_PER_EDGE = 128
_MAX_THREADS = 4  # Each needs its own workspace.
_SHARES = 32  # Slots differ a lot in cost, so threads take small shares of them in turn.
_COST_DECAY = 0.9  # the weight that past costs keep at each new batch
_NO_CORE_CHANGES = np.zeros((0, 3), np.int64)
_SLOT_0 = np.zeros(1, np.int64)


class Maintainer:
    """Updates one index. It keeps the workspaces of local repair, and what each slot has cost."""

    def __init__(self, index: Index, threads: int) -> None:
        self.index = index
        self.threads = threads
        self.workspaces: list[local.Workspace] = []  # one for each thread
        self._has_updated = False
        self._layout: np.ndarray | None = None  # the `Levels.base` that the budgets were set for
        # The rest are indexed by slot.
        self._budget = np.zeros(0, np.int64)
        self._spent = np.zeros(0, np.int64)  # the steps of the last local repair
        self._past_steps = np.zeros(0)  # a decaying sum over local repairs
        self._past_edges = np.zeros(0)  # likewise, of their batches' sizes

    def update(self, removed: Edges, inserted: Edges, method: str) -> tuple[np.ndarray, str]:
        """Change the edges and repair the index. Return the log, and the method most used."""
        index = self.index
        if len(removed.upper):
            index.adjacency.remove(removed)
        if len(inserted.upper):
            index.adjacency.insert(inserted)
        upper = np.concatenate((removed.upper, inserted.upper))
        lower = np.concatenate((removed.lower, inserted.lower))
        batch = Batch(upper, lower, len(removed.upper), _NO_CORE_CHANGES)
        uses = Counter[str]()

        logs = self._repair(_SLOT_0, batch, method, uses)
        if any(map(len, logs)):
            batch = batch._replace(core_changes=core_changes(index, np.concatenate(logs)))
            if method == "auto" and len(upper) > 1:
                # Drop the cells that will not be used now, so that reranking need not move them.
                self._choose_local_slots(_affected_slots(index.levels, batch), len(upper))
            index.levels = rerank(index.levels, batch.core_changes, rising=True)
        if method == "rebuild":
            slots = np.arange(1, 2 * index.levels.degeneracy() + 1)
        else:
            slots = _affected_slots(index.levels, batch)
        logs += self._repair(slots, batch, method, uses)
        index.levels = rerank(index.levels, batch.core_changes, rising=False)

        self._has_updated = True
        most_used = max(uses, key=uses.__getitem__) if method == "auto" else method
        return np.concatenate([EMPTY_LOG, *logs]), most_used

    def _repair(
        self, slots: np.ndarray, batch: Batch, method: str, uses: Counter[str]
    ) -> list[np.ndarray]:
        """Repair these slots, count each under its method in `uses`, and return their logs."""
        self._update_budgets()
        logs: list[np.ndarray] = []
        with_cells: set[int] = set()
        # Making cells costs a peel, which pays only if more updates follow. So "auto" makes none
        # for the first update.
        if method == "local" or (method == "auto" and self._has_updated):
            clock = self.index.levels.clock
            size = len(batch.upper)
            by_cost = method == "auto" and size > 1
            chosen = self._choose_local_slots(slots, size) if by_cost else slots
            ready = chosen[clock[chosen] > 0]
            logs = self._repair_locally(ready, batch)
            if by_cost:
                self._record_costs(ready, size)
                # The others get a new chance in time.
                self._past_steps[np.setdiff1d(slots, chosen)] *= _COST_DECAY
            uses["local"] += len(chosen)
            stale = slots[clock[slots] == 0].tolist()
            if stale:
                wanting = chosen[clock[chosen] == 0]
                if method == "auto":
                    wanting = wanting[self._budget[wanting].cumsum() <= self._steps_for_cells()]
                with_cells = set(wanting.tolist())
        elif method == "rebuild":
            stale = slots.tolist()
        else:
            results = self._repair_regions(slots.tolist(), batch, only_small=method == "auto")
            logs = [log for log in results.values() if log is not None]
            uses["region"] += len(logs)
            stale = [slot for slot, log in results.items() if log is None]
        if stale:
            uses["rebuild"] += len(set(stale) - with_cells)
            logs += repeel(self.index, {slot: slot in with_cells for slot in stale}, self.threads)
        return logs

    def _update_budgets(self) -> None:
        """Estimate the steps of each slot's peel again, if the levels have a new layout."""
        levels = self.index.levels
        if self._layout is levels.base:
            return
        self._layout = levels.base
        size = levels.size
        # The sum of the core numbers of a level's vertices stands in for its number of edges.
        core_sums = np.arange(-1, len(size) - 1) * size + np.cumsum(size[::-1])[::-1]
        by_level = 4 * size + core_sums // 2
        self._budget = np.maximum(np.repeat(by_level, 2)[1:], MIN_BUDGET)
        self._spent = np.zeros_like(self._budget)
        # For a new slot, assume that a batch of one edge for each 100 vertices uses up the budget.
        guess = self._budget / max(size[0] / 100, 100)
        count = len(guess)
        self._past_steps = np.r_[self._past_steps[:count], guess[len(self._past_steps) :]]
        self._past_edges = np.r_[self._past_edges, np.ones(count)][:count]

    def _choose_local_slots(self, slots: np.ndarray, size: int) -> np.ndarray:
        """Return the slots that can afford local repair of `size` edges. Drop the others' cells.

        A costly repair is often a matter of luck. So a slot is judged by the median of its own cost
        and those of its counterparts one level up and down, which lie two slots away.
        """
        own = self._past_steps / self._past_edges
        per_edge = np.median([np.r_[own[:2], own[:-2]], own, np.r_[own[2:], own[-2:]]], axis=0)
        excess = per_edge[slots] * size - self._budget[slots]
        if excess[excess > 0].sum() <= self._reserve():
            return slots
        self.index.levels.clock[slots[excess > 0]] = 0
        return slots[excess <= 0]

    def _steps_for_cells(self) -> int:
        """Return the steps that one update may spend on making cells. Later ones make the rest.

        In a very dense graph, making them all takes several times as long as a rebuild. This is
        about what a rebuild spends on sorting and storing, which an update is spared.
        """
        return _STORING_STEPS_PER_EDGE * max(self.index.adjacency.edges, MIN_BUDGET)

    def _reserve(self) -> int:
        """Return the steps that the slots share beyond their budgets.

        Giving up on even one slot may cost a copy of its level's lists, as well as the peel.
        """
        return self.index.adjacency.edges // 2

    def _record_costs(self, slots: np.ndarray, size: int) -> None:
        gave_up = self.index.levels.clock[slots] == 0
        cost = self._spent[slots] + gave_up * local.BUDGETS_TO_MAKE_CELLS * self._budget[slots]
        self._past_steps[slots] = _COST_DECAY * self._past_steps[slots] + cost
        self._past_edges[slots] = _COST_DECAY * self._past_edges[slots] + size

    def _repair_locally(self, slots: np.ndarray, batch: Batch) -> list[np.ndarray]:
        """Start on this thread, and share the slots out only if the repair turns out long."""
        adjacency, levels = self.index.adjacency, self.index.levels
        threads = min(self.threads, _MAX_THREADS)
        size = len(levels.offsets) // 96 + 4096
        if (
            not self.workspaces
            or adjacency.degree_bound >= len(self.workspaces[0].neighbors)
            or size > 2 * len(self.workspaces[0].log)
        ):
            max_degree = 2 * adjacency.degree_bound
            self.workspaces = [local.allocate_workspace(max_degree, size) for _ in range(threads)]
        logs = []

        def repair_some(
            slots: np.ndarray, reserve: int, pause_after: int, work: local.Workspace
        ) -> np.ndarray:
            """Return the slots that are left when the kernel pauses."""
            done, logged = local.repair(
                adjacency.lists,
                adjacency.upper,
                levels,
                batch,
                slots,
                self._budget,
                self._spent,
                reserve,
                pause_after,
                work,
            )
            logs.append(work.log[:logged].copy())
            return slots[done:]

        def repair_shares(work: local.Workspace) -> None:
            for share in shares:
                while len(share):
                    share = repair_some(share, self._reserve() // _SHARES, 2**62, work)

        if len(slots):
            slots = repair_some(slots, self._reserve(), _STEPS_BEFORE_THREADS, self.workspaces[0])
        if len(slots):
            shares = iter(np.array_split(slots, min(_SHARES, len(slots))))
            workers.parallel_map(repair_shares, self.workspaces[: len(slots)], threads)
        return logs

    def _repair_regions(
        self, slots: list[int], batch: Batch, only_small: bool
    ) -> dict[int, np.ndarray | None]:
        """Return each slot's log, or None if `only_small` is set and its region is large."""

        def repair_slot(slot: int) -> np.ndarray | None:
            limit = max(self._budget[slot] // 32, MIN_BUDGET) if only_small else 2**32
            return repeel_region(self.index, slot, batch, limit)

        threads = workers.threads_for(self.threads, self.index.adjacency.edges)
        return dict(zip(slots, workers.parallel_map(repair_slot, slots, threads), strict=True))


def core_changes(index: Index, log: np.ndarray) -> np.ndarray:
    """Return `Batch.core_changes` from the log of slot 0, before any vertex is reranked."""
    levels = index.levels
    ranks = distinct_vertices(levels.rank[log[:, VERTEX]], index.id_map.count)
    old, new = levels.deepest_level(ranks), levels.offsets[ranks]
    return np.column_stack((levels.order[ranks], old, new))


def _affected_slots(levels: Levels, batch: Batch) -> np.ndarray:
    """Return the slots, other than 0, of the levels that hold both ends of some changed edge."""
    shallower_end = np.maximum(levels.rank[batch.upper], levels.rank[batch.lower])
    deepest = levels.deepest_level(shallower_end).max(initial=0)
    return np.arange(1, 2 * deepest + 1)
