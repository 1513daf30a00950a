"""Keep each vertex's significance σ right while a core's edges change.

A vertex's *significance* σ is the highest weight w such that the (α,β)-core of the edges of weight
w or more still holds the vertex. It is the greatest solution of: σ(x) is the t-th largest of
min(weight, σ(y)) over the neighbours y of x, where t is α or β. Offsets solve the same kind of
equation, so the method is that of `local`, without its counters.

A vertex's *key* is (σ, tick), where the *tick* orders the vertices of equal σ. The keys give an
order in which a peel by rising weight could have removed the vertices. In that peel an edge *ends*
at the key (weight, 0), or at its other end's key if that is sooner. A vertex's *deadline* is the
key at which it would be left with fewer than t edges.

A vertex whose deadline is below its σ *falls* to the deadline. One whose deadline is not before its
key is *lifted* out of the order, and *settles* at the first key that comes after its deadline.
"""

import heapq
from typing import NamedTuple

import numpy as np

from bicore_db.util.jit import kernel, leaf_kernel

_STEPS_PER_VISIT = 16  # the cost of visiting a vertex, beyond one step for each entry scanned


class WeightedCore(NamedTuple):
    """A core's lists and keys. Vertex `x` has the entries `start[x]:stop[x]`, heaviest first."""

    start: np.ndarray  # uint32
    stop: np.ndarray  # uint32
    room: np.ndarray  # uint32: how far `stop` may grow in place
    upper: np.ndarray  # bool
    sigma: np.ndarray  # float64: -∞ without edges, and ∞ while lifted
    tick: np.ndarray  # int64, from 1
    neighbor: np.ndarray  # uint32, by entry
    weight: np.ndarray  # float64, by entry


@kernel
def repair(
    core: WeightedCore, touched: np.ndarray, alpha: int, beta: int, clock: int, budget: int
) -> int:
    """Repair the keys after the `touched` vertices' lists changed. `clock` is the highest tick.

    Return the new clock, or 0 if that took over `budget` steps, which leaves σ wrong.
    """
    sigma, tick = core.sigma, core.tick

    # First lower σ. The list grows during the loop, so it serves as a queue.
    falling = [np.int64(x) for x in touched]
    for x in falling:
        old = sigma[x]
        new, _, steps = _deadline(core, x, alpha if core.upper[x] else beta)
        budget -= steps
        if budget < 0:
            return 0
        if new < old:
            clock += 1
            sigma[x], tick[x] = new, clock
            for j in range(core.start[x], heavier_end(core, x, new, False)):
                if new < sigma[core.neighbor[j]] <= min(old, core.weight[j]):
                    falling.append(np.int64(core.neighbor[j]))

    # Then raise σ, by replaying the peel in key order over the vertices that may be out of place.
    events = [(sigma[x], tick[x], np.int64(x)) for x in touched]
    heapq.heapify(events)
    while events:
        now_sigma, now_tick, x = event = heapq.heappop(events)
        now = (now_sigma, now_tick)
        lifted = sigma[x] == np.inf
        if (events and events[0] == event) or not (lifted or (sigma[x], tick[x]) == now):
            continue  # The event is repeated, or its vertex has moved since.
        last_sigma, last_tick, steps = _deadline(core, x, alpha if core.upper[x] else beta)
        budget -= steps
        if budget < 0:
            return 0
        survives = (last_sigma, last_tick) >= now
        if survives:
            heapq.heappush(events, (last_sigma, last_tick + 1, x))
        if survives != lifted:  # Lift it if it survives, and otherwise settle it here.
            sigma[x] = np.inf if survives else now_sigma
            tick[x] = now_tick
            clock = max(clock, now_tick)
            for j in range(core.start[x], heavier_end(core, x, now_sigma, False)):
                y = np.int64(core.neighbor[j])
                if survives and now < (sigma[y], tick[y]) and sigma[y] < core.weight[j]:
                    heapq.heappush(events, (sigma[y], tick[y], y))
                elif lifted and sigma[y] == np.inf:
                    heapq.heappush(events, (now_sigma, now_tick + 1, y))
    return clock


@kernel
def _deadline(core: WeightedCore, x: int, required: int) -> tuple[float, np.int64, np.int64]:
    """Return the `required`-th latest end of the edges of `x`, as σ and tick, and the steps taken.

    A min-heap keeps the latest ends so far. The scan stops at an edge too light to enter it.
    """
    latest = [(-np.inf, np.int64(0))] * required
    j = np.int64(core.start[x])
    while j < core.stop[x] and core.weight[j] > latest[0][0]:
        y, weight = core.neighbor[j], core.weight[j]
        end = (core.sigma[y], core.tick[y]) if core.sigma[y] < weight else (weight, np.int64(0))
        if end > latest[0]:
            heapq.heapreplace(latest, end)
        j += 1
    sigma, tick = latest[0]
    return sigma, tick, j - core.start[x] + _STEPS_PER_VISIT


@leaf_kernel
def heavier_end(core: WeightedCore, x: int, weight: float, or_equal: bool) -> int:
    """Return where the entries of `x` end that are heavier than `weight`, `or_equal` to it."""
    low, high = np.int64(core.start[x]), np.int64(core.stop[x])
    while low < high:
        middle = (low + high) >> 1
        if core.weight[middle] > weight or (or_equal and core.weight[middle] == weight):
            low = middle + 1
        else:
            high = middle
    return int(low)
