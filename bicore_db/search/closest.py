"""The closest significant community: the paper's search, among the vertices closest to the query.

The sides take turns. Each keeps the vertices with the best cosine to those kept on the other,
starting from the query's neighbours. Those stay in play and count for more, and only a third as
many of the far side are carried on, so the search does not drift off to what is merely popular.
"""

import math
from typing import NamedTuple

import numpy as np

from bicore_db.index import peel
from bicore_db.index.lists import from_edges
from bicore_db.results import Subgraph
from bicore_db.search import answers, nearby, significant
from bicore_db.search.nearby import Scored, View
from bicore_db.search.ordering import heaviest_first
from bicore_db.util.arguments import Pair, slot_of
from bicore_db.util.rows import Edges, Vertex

ROUNDS = 3
LEAST_WIDTH = 20  # vertices to keep between turns, however few are wanted in the end


class Closest(NamedTuple):
    """The closest vertices, and the query's significant community among them."""

    ids: list[np.ndarray]  # by side, closest first
    edges: Edges  # the community's, by places in `ids`; none if the query is in no such core there
    pair: Pair
    depth: int  # the query's core number among them


def search(
    view: View, vertex: Vertex, key: int, size: int, pair: Pair | None
) -> tuple[Subgraph, Pair]:
    """A given pair's core must hold the query.

    The cosine favours vertices with few edges. If they cannot hold that pair, count shared edges.
    """
    depth = 0
    for cosine in (True, False):
        sides = _closest(view, vertex.side, key, size, pair, cosine)
        found = _among(view, vertex.side, sides, pair)
        if len(found.edges.weight):
            return answers.of_edges(found.ids, found.edges), found.pair
        depth = max(depth, found.depth)
    advice = (
        f"{vertex} is in no ({found.pair[0]},{found.pair[1]})-core among its closest {size:,}; "
        f"try alpha = beta ≤ {depth}, a larger size, or no pair"
    )
    return answers.nothing(found.ids, advice), found.pair


def _among(view: View, side: int, sides: list[Scored], pair: Pair | None) -> Closest:
    (near, near_ids), (far, far_ids) = (nearby.in_order(view, found) for found in sides)
    own, other = nearby.between(view.lists(side, near.keys), far.keys)
    order = slice(None, None, -1 if side else 1)  # the query's side first ⇄ the upper side first
    weight = view.weights(*(near.keys[own], far.keys[other])[order])

    # Here the query is vertex 0, and the far side follows its own.
    count, ends = len(near.keys) + len(far.keys), (own, other + np.uint32(len(near.keys)))
    lists, upper = from_edges(*ends, count, 1), (np.arange(count) < len(near.keys)) != side
    depth = int(peel.offsets(lists, upper, 0)[0])
    alpha, beta = pair or _chosen(depth)[order]
    slot, floor = slot_of(alpha, beta)
    inside = peel.offsets(lists, upper, slot) >= floor
    kept = inside[ends[0]] & inside[ends[1]] & inside[0]
    edges = Edges(ends[0][kept], ends[1][kept], weight[kept])
    if inside[0]:
        edges = significant.peel(
            heaviest_first(edges), significant.required_degrees(upper, alpha, beta)
        )
    edges = Edges(edges.upper, edges.lower - len(near.keys), edges.weight)
    return Closest([near_ids, far_ids][order], edges.upright(side), (alpha, beta), depth)


def _chosen(depth: int) -> tuple[int, ...]:
    """The degrees to ask of the query's side and the far one: ⅓ and ⅔ of its core number there.

    That leaves the weights edges to choose among. It lets in peers with few edges, and only what
    many of them share. A degree of 1 would leave the query just its heaviest edge.
    """
    return tuple(max(math.ceil(thirds * depth / 3), min(depth, 2)) for thirds in (1, 2))


def _closest(
    view: View, side: int, key: int, size: int, pair: Pair | None, cosine: bool
) -> list[Scored]:
    """The query's side, and the far one."""
    core, width = slot_of(*pair) if pair else (0, 0), max(size, LEAST_WIDTH)

    def turn(given: Scored) -> Scored:
        found = nearby.alike(view, given, width, *core)
        return found if cosine else found._replace(scores=found.scores * np.sqrt(found.degrees))

    query, own = nearby.start(view, side, key, *core)
    pulls = _pulling(own, 1)
    for last in [False] * (ROUNDS - 1) + [True]:
        near = nearby.best(view, turn(pulls).without(query), (size if last else width) - 1)
        far = turn(near._replace(scores=_shares(near)).joined(query._replace(scores=np.ones(1))))
        far.scores[is_own := far.among(own)] *= 2
        if not last:  # what only one peer has would be that peer's vote for itself
            votes = far.scores * np.sqrt(far.degrees) if cosine else far.scores
            far = nearby.best(view, far.take(votes > 1.001), width // 3)
            pulls = _pulling(far, np.sqrt(_shares(far))).joined(_pulling(own.without(far), 0.5))

    # The query must keep the edges that it needs, even where other vertices score higher.
    need = pair[side] if pair else 1
    if np.count_nonzero(is_own) >= need:
        own = far.take(is_own)
    needed = nearby.best(view, own, need)
    return [near.joined(query), nearby.best(view, far.without(needed), size - need).joined(needed)]


def _shares(found: Scored) -> np.ndarray:
    return found.scores / found.scores.max(initial=0)


def _pulling(found: Scored, strength: float | np.ndarray) -> Scored:
    """To share what is rare says more."""
    return found._replace(scores=strength / np.sqrt(np.sqrt(found.degrees)))
