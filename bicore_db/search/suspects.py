"""Rank the vertices that act like some *seeds*, by a random walk that follows agreement.

The walk is personalised PageRank. From a vertex it goes to a neighbour, and on to a vertex that
took the same *stance* on that neighbour. So it reaches a fraudster's accomplices, and not the
accusers. The scale of weights is cut into quarters: strong and mild dislike, mild and strong
liking. Half the steps ask for the same half of the scale, and the others for the same quarter.

A *peer* is a vertex that one step reaches from a seed, and only peers are ranked. The walk keeps to
the seeds' neighbours and a bounded number of the best peers' neighbours, so that its cost does not
grow with the graph. What leaves those is lost.
"""

from typing import NamedTuple

import numpy as np

from bicore_db.index.lists import entries_of
from bicore_db.search.nearby import GraphView, Scored, sort_by_score, top_scores
from bicore_db.types import VertexId
from bicore_db.util.rows import upper_first

DAMPING = 0.85**2  # PageRank's usual one, for a step of two edges.
STEPS = 10
MAX_REASONS = 3
_FOLLOWED_PEERS = 200
_FURTHER_EDGES = 20_000  # The most that are read beyond those of the seeds' neighbours.

Suspect = tuple[VertexId, float, list[VertexId]]


class _Arcs(NamedTuple):
    """All the edges of some vertices."""

    source: np.ndarray  # a position among those vertices
    target: np.ndarray  # a key
    weight: np.ndarray


class _Walk:
    """The walk through the edges of some neighbours. Its vertices are numbered as in `keys`."""

    def __init__(self, view: GraphView, side: int, arcs: _Arcs, cuts: np.ndarray) -> None:
        self.keys, self.vertex = np.unique(arcs.target, return_inverse=True)
        self.degrees = view.degrees(side, self.keys)
        quarter = 4 * arcs.source + cuts.searchsorted(arcs.weight, "right")
        self.stances = [(each, np.bincount(each)[each]) for each in (quarter // 2, quarter)]

    def flow(self, visits: np.ndarray) -> np.ndarray:
        """Return what comes in by each edge in one step."""
        out = (visits / self.degrees)[self.vertex]
        half, quarter = (np.bincount(each, out)[each] / crowd for each, crowd in self.stances)
        return DAMPING * (half + quarter) / 2

    def scores(self, seeds: np.ndarray, steps: int) -> np.ndarray:
        """Return each vertex's visits per edge, or 0 for a seed."""
        is_seed = np.isin(self.keys, seeds)
        visits, total = is_seed.astype(float), np.zeros(len(self.keys))
        for _ in range(steps):
            visits = np.bincount(self.vertex, self.flow(visits))
            total += visits
        return _rounded(total / self.degrees * ~is_seed)


def suspects(view: GraphView, side: int, seeds: np.ndarray, top: int | None) -> list[Suspect]:
    """Return the best peers of the seeds with these keys, each with its score and its reasons."""
    shared = np.unique(_lists(view, side, seeds)[1])
    arcs = _arcs(view, 1 - side, shared)
    cuts = _quarter_cuts(arcs.weight)
    near = _Walk(view, side, arcs, cuts)
    peers = Scored(side, near.keys, near.degrees, near.scores(seeds, 1))
    peers = peers.take(peers.scores > 0)
    if not len(peers.keys):
        return []

    further = _arcs(view, 1 - side, _further_neighbors(view, peers, shared))
    further.source[:] += len(shared)
    walk = _Walk(view, side, _Arcs(*map(np.concatenate, zip(arcs, further, strict=True))), cuts)
    peers = peers._replace(scores=walk.scores(seeds, STEPS)[walk.keys.searchsorted(peers.keys)])
    best, ids = sort_by_score(view, top_scores(view, peers, top or len(peers.keys)))

    flow = _rounded(near.flow(np.isin(near.keys, seeds)))
    ties = np.flatnonzero((flow > 0) & np.isin(arcs.target, best.keys))
    shared_ids = view.ids(1 - side, shared)[arcs.source[ties]]
    order = np.lexsort((shared_ids, -flow[ties]))
    because: dict[int, list[VertexId]] = {key: [] for key in best.keys.tolist()}
    for key, neighbor in zip(
        arcs.target[ties[order]].tolist(), shared_ids[order].tolist(), strict=True
    ):
        because[key].append(neighbor)
    reasons = (neighbors[:MAX_REASONS] for neighbors in because.values())
    return list(zip(ids.tolist(), best.scores.tolist(), reasons, strict=True))


def _quarter_cuts(weight: np.ndarray) -> np.ndarray:
    """Cut the scale that these weights span, with 0. If it has both signs, its middle is 0."""
    low, high = weight.min(initial=0) / 2, weight.max(initial=0) / 2
    middle = 0 if low < 0 < high else low + high
    return np.array([low + middle / 2, middle, high + middle / 2])


def _further_neighbors(view: GraphView, peers: Scored, shared: np.ndarray) -> np.ndarray:
    """Return the best peers' other neighbours, up to the degree at which they get too many."""
    followed = top_scores(view, peers, _FOLLOWED_PEERS)
    keys = np.setdiff1d(_lists(view, peers.side, followed.keys)[1], shared)
    degrees = view.degrees(1 - peers.side, keys)
    rising = np.sort(degrees)
    too_high = rising[rising.cumsum() > _FURTHER_EDGES]
    return keys[degrees < too_high[0]] if len(too_high) else keys


def _lists(view: GraphView, side: int, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a position in `keys` and a neighbour's key for each of their edges."""
    start, stop, neighbor = view.lists(side, keys)
    source, entry = entries_of(start, stop)
    return source, neighbor[entry]


def _arcs(view: GraphView, side: int, keys: np.ndarray) -> _Arcs:
    source, target = _lists(view, side, keys)
    return _Arcs(source, target, view.weights(*upper_first(side, keys[source], target)))


def _rounded(values: np.ndarray) -> np.ndarray:
    """Drop the last bits, which depend on the order of a sum, so that equal values tie."""
    return values.astype(np.float32).astype(float)
