"""Keep each vertex's significance σ right while a core's edges change.

σ is the greatest solution of: σ(x) is the t-th largest of min(weight, σ(y)) over x's neighbours y,
where t is α or β. That is an offset's kind of equation, so this is the repair of `local`.

A vertex's *key*, (σ, tick), is its place in a valid peel order. An edge ends at the key (weight, 0)
or with its other end, and `_last` is the key at which a vertex would be left with too few edges.
If that is below its σ, it falls. If it is not before its key, it is lifted, and settles once it is.
"""

import heapq
from typing import Any, NamedTuple

import numpy as np

from bicore_db.util.jit import kernel, leaf_kernel

_VISIT = 16  # its cost beyond the list entries scanned


class Core(NamedTuple):
    """Vertex `x` has the entries `start[x]:stop[x]`, heaviest first."""

    start: np.ndarray  # uint32
    stop: np.ndarray  # uint32
    room: np.ndarray  # uint32: where each list's room ends
    upper: np.ndarray  # bool
    sigma: np.ndarray  # float64: -∞ without edges, and ∞ while lifted
    tick: np.ndarray  # int64, from 1
    neighbor: np.ndarray  # uint32, by entry
    weight: np.ndarray  # float64, by entry


@kernel
def repair(core: Core, touched: np.ndarray, alpha: int, beta: int, clock: int, budget: int) -> int:
    """After the `touched` vertices' lists changed. The `clock` is the highest tick.

    Gives the new clock, or 0 if the budget ran out and σ is no longer right.
    """
    sigma, tick = core.sigma, core.tick
    falling = [np.int64(x) for x in touched]
    for x in falling:
        was = sigma[x]
        now, _, steps = _last(core, x, alpha if core.upper[x] else beta)
        budget -= steps
        if budget < 0:
            return 0
        if now < was:
            clock += 1
            sigma[x], tick[x] = now, clock
            for j in range(core.start[x], heavier_end(core, x, now, False)):
                if now < sigma[core.neighbor[j]] <= min(was, core.weight[j]):
                    falling.append(np.int64(core.neighbor[j]))

    events = [(sigma[x], tick[x], np.int64(x)) for x in touched]
    heapq.heapify(events)
    while events:
        s, t, x = event = heapq.heappop(events)
        lifted = sigma[x] == np.inf
        if (events and events[0] == event) or not (lifted or (sigma[x], tick[x]) == (s, t)):
            continue
        last, last_tick, steps = _last(core, x, alpha if core.upper[x] else beta)
        budget -= steps
        if budget < 0:
            return 0
        stays = (last, last_tick) >= (s, t)
        if stays:
            heapq.heappush(events, (last, last_tick + 1, x))
        if stays != lifted:
            sigma[x], tick[x], clock = np.inf if stays else s, t, max(clock, t)
            for j in range(core.start[x], heavier_end(core, x, s, False)):
                y = np.int64(core.neighbor[j])
                if stays and (s, t) < (sigma[y], tick[y]) and sigma[y] < core.weight[j]:
                    heapq.heappush(events, (sigma[y], tick[y], y))
                elif lifted and sigma[y] == np.inf:
                    heapq.heappush(events, (s, t + 1, y))
    return clock


@kernel
def _last(core: Core, x: int, need: int) -> tuple[float, Any, int]:
    """The `need`-th latest end of its edges, and the steps taken to find it."""
    latest, j = [(-np.inf, np.int64(0))] * need, np.int64(core.start[x])
    while j < core.stop[x] and core.weight[j] > latest[0][0]:
        y, weight = core.neighbor[j], core.weight[j]
        end = (core.sigma[y], core.tick[y]) if core.sigma[y] < weight else (weight, np.int64(0))
        if end > latest[0]:
            heapq.heapreplace(latest, end)
        j += 1
    return latest[0][0], latest[0][1], j - core.start[x] + _VISIT


@leaf_kernel
def heavier_end(core: Core, x: int, weight: float, or_equal: bool) -> int:
    """Where the entries of `x` that are heavier than this end."""
    low, high = np.int64(core.start[x]), np.int64(core.stop[x])
    while low < high:
        middle = (low + high) >> 1
        if core.weight[middle] > weight or (or_equal and core.weight[middle] == weight):
            low = middle + 1
        else:
            high = middle
    return int(low)
