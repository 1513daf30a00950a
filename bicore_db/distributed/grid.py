"""Find one (α,β)-core of edges that are spread over Dask workers.

Each side's vertices are dealt into n *shards*, and numbered within them. The edges between upper
shard i and lower shard j are *block* (i,j) of a grid, a sorted array of `pack_pairs` numbers. So a
repeated pair meets in one block, a hub is spread over n, and a block talks to only two shards.

A shard keeps each vertex's *slack*: its degree minus the degree that it needs. In a *round*, the
shards name the vertices whose slack fell below 0. The blocks drop those vertices' edges, and answer
with *tallies* of how many each vertex lost. The edges never move.

A chain would take a round for each link. So one worker peels all the edges once they fit it. Until
then, every few rounds, it peels the *fringe*: the edges between the vertices of least slack. It
assumes that every other edge stays, so whatever it removes is outside the core.

Lists of shards have the n upper ones first. Lists of blocks have block (i,j) at `i * n + j`.
"""

from __future__ import annotations

import logging
from functools import partial
from itertools import count
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bicore_db.distributed import stages
from bicore_db.distributed.stages import fetch, worker_memory
from bicore_db.index import peel
from bicore_db.index.lists import from_edges
from bicore_db.util import progress
from bicore_db.util.arguments import Pair, require_pair

if TYPE_CHECKING:
    from dask.delayed import Delayed

_BYTES_PER_EDGE = 256  # a worker's bytes for each edge that it peels; twice what a chain takes
_ROUNDS_PER_PEEL = 8  # rounds from one peel of the fringe to the next

_stage = partial(stages.stage, pinned=True)
_split_stage = partial(stages.split_stage, pinned=True)


class _Tally(NamedTuple):
    vertices: np.ndarray  # distinct vertices of one shard
    edges: np.ndarray  # a number of edges for each


# A shard's slacks, the vertices that it has just removed, and its summary for the driver: how many
# those are, and the change in the number of its edges.
_ShardState = tuple[np.ndarray, np.ndarray, tuple[int, int]]


def grid_core(
    pieces: list[list[Delayed]], n: int, least: Pair, pairs: bool
) -> tuple[list[Delayed], np.ndarray]:
    """Return each shard's mask of the core as packed bits, and the graph's sizes before and after.

    `pieces` has the parts of each block, and is emptied to free them. `least` is (α, β). With
    `pairs`, a repeated pair counts once. The sizes are upper vertices, lower vertices and pairs.
    """

    def by_block(shards: list[Delayed]) -> tuple[list[Delayed], list[Delayed]]:
        """Return the upper shard and the lower shard of each block."""
        return [shard for shard in shards[:n] for _ in range(n)], shards[n:] * n

    def by_shard(upper: list[Delayed], lower: list[Delayed]) -> list[list[Delayed]]:
        """Return, for each shard, the tallies of its row or its column of blocks."""
        return [upper[i * n : i * n + n] for i in range(n)] + [lower[j::n] for j in range(n)]

    def sizes(least_slacks: list[int]) -> list[int]:
        vertices = _stage(lambda slack, least: int((slack >= least).sum()), slack, least_slacks)
        counts = fetch(vertices + _stage(_count_pairs, blocks))
        return [sum(counts[:n]), sum(counts[n : 2 * n]), sum(counts[2 * n :])]

    blocks, *tallies = _split_stage(partial(_build_block, pairs=pairs), 3, pieces)
    pieces.clear()
    required = np.repeat(require_pair(*least), n).tolist()
    slack, removed, summaries = _split_stage(_start_shard, 3, by_shard(*tallies), required)
    sizes_before = sizes([1 - degree for degree in required])  # the vertices that have an edge
    capacity = worker_memory() // _BYTES_PER_EDGE
    edges_left = 0
    for round_number in count(1):
        removed_counts, edge_changes = np.transpose(fetch(summaries))
        if not removed_counts.any():
            break
        edges_left += edge_changes[:n].sum()
        progress.report("Removing vertices")
        if round_number == _ROUNDS_PER_PEEL**2:
            logging.getLogger("bicore_db").warning(
                "after %d rounds, vertices still go, and %s edges are left; a long chain may take "
                "a round for each link, unless each worker has %.1f GB to peel them all",
                round_number,
                f"{edges_left:,}",
                edges_left * _BYTES_PER_EDGE / 1e9,
            )
        if edges_left <= capacity or round_number % _ROUNDS_PER_PEEL == 0:
            histogram = sum(fetch(_stage(_slack_histogram, blocks, *by_block(slack))))
            bins_that_fit = int(np.searchsorted(np.cumsum(histogram), capacity, "right"))
            if bins_that_fit:
                below = 2 ** (bins_that_fit - 1)
                fringes = _stage(partial(_fringe, below=below), blocks, *by_block(slack))
                peeled = _split_stage(partial(_peel_fringe, n=n), 2 * n, [fringes])
                slack, removed = _split_stage(
                    _remove_peeled, 2, slack, removed, [vertices for (vertices,) in peeled]
                )
                del fringes, peeled  # The workers hold a result for as long as we refer to it.
        blocks, *tallies = _split_stage(_drop_edges, 3, blocks, *by_block(removed))
        slack, removed, summaries = _split_stage(_lower_slack, 3, by_shard(*tallies), slack)
    masks = _stage(lambda slack: np.packbits(slack >= 0, bitorder="little"), slack)
    return masks, np.array([sizes_before, sizes([0] * 2 * n)])


def ends_of(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return (block >> 32).astype(np.uint32), block.astype(np.uint32)


def _tally(ends: np.ndarray) -> _Tally:
    vertices, edges = np.unique(ends, return_counts=True)
    # Tallies cross the network, so they use the narrowest type that will do.
    return _Tally(vertices, edges.astype(np.min_scalar_type(edges.max(initial=0))))


def _count_pairs(block: np.ndarray) -> int:
    return len(block) - int(np.count_nonzero(block[1:] == block[:-1]))


def _build_block(pieces: list[np.ndarray], pairs: bool) -> tuple[np.ndarray, _Tally, _Tally]:
    """Return the sorted block, and the degrees of its upper and its lower vertices."""
    block = np.concatenate(pieces)
    block.sort()
    if pairs:
        block = block[np.diff(block, prepend=-1) != 0]
    upper, lower = ends_of(block)
    return block, _tally(upper), _tally(lower)


def _start_shard(degrees: list[_Tally], required: int) -> _ShardState:
    size = max(int(vertices.max(initial=0)) for vertices, _ in degrees) + 1
    slack = np.full(size, -required)
    for vertices, edges in degrees:
        slack[vertices] += edges
    removed = np.flatnonzero(slack < 0)
    total = int(slack.sum()) + required * size
    dtype = np.int32 if total < 2**31 else np.int64
    return slack.astype(dtype), removed.astype(np.uint32), (len(removed), total)


def _drop_edges(
    block: np.ndarray, removed_upper: np.ndarray, removed_lower: np.ndarray
) -> tuple[np.ndarray, _Tally, _Tally]:
    """Return the block without these vertices, and the losses of its upper and lower vertices."""
    upper, lower = ends_of(block)
    dropped = np.isin(upper, removed_upper, kind="table")
    dropped |= np.isin(lower, removed_lower, kind="table")
    return block[~dropped], _tally(upper[dropped]), _tally(lower[dropped])


def _lower_slack(losses: list[_Tally], old_slack: np.ndarray) -> _ShardState:
    slack = old_slack.copy()
    for vertices, edges in losses:
        slack[vertices] -= edges
    removed = np.flatnonzero((slack < 0) & (old_slack >= 0))
    lost = sum(int(edges.sum()) for _, edges in losses)
    return slack, removed.astype(np.uint32), (len(removed), -lost)


def _end_slacks(block: np.ndarray, upper_slack: np.ndarray, lower_slack: np.ndarray) -> np.ndarray:
    """Return two rows: the slacks of the edges' upper ends, and those of their lower ends."""
    upper, lower = ends_of(block)
    return np.stack([upper_slack.take(upper), lower_slack.take(lower)])


def _slack_histogram(
    block: np.ndarray, upper_slack: np.ndarray, lower_slack: np.ndarray
) -> np.ndarray:
    """Count the edges by the bit length of the larger slack of their ends."""
    larger = _end_slacks(block, upper_slack, lower_slack).max(axis=0, initial=0)
    _, bit_length = np.frexp(larger)
    return np.bincount(bit_length, minlength=62)


def _fringe(
    block: np.ndarray, upper_slack: np.ndarray, lower_slack: np.ndarray, below: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of the edges whose slacks are both below `below`, and those slacks."""
    slacks = _end_slacks(block, upper_slack, lower_slack)
    chosen = slacks.max(axis=0) < below
    return np.stack(ends_of(block[chosen])), slacks[:, chosen]


def _peel_fringe(fringes: list[tuple[np.ndarray, np.ndarray]], n: int) -> list[np.ndarray]:
    """Peel the fringes of all the blocks together. Return the vertices removed from each shard."""
    # With its shard in the high 32 bits, a vertex's number is unique in the whole graph.
    shard_bits = (np.array([[i], [n + j]]) << 32 for i in range(n) for j in range(n))
    ends = np.hstack([ends + bits for (ends, _), bits in zip(fringes, shard_bits, strict=True)])
    vertices, ends = np.unique(ends, return_inverse=True)
    # A vertex can afford to lose as many of its fringe edges as its slack.
    required = np.bincount(ends.ravel())
    required[ends] -= np.hstack([slacks for _, slacks in fringes])
    upper, lower = ends.astype(np.uint32)
    lists = from_edges(upper, lower, len(vertices), 1, repeats=True)
    removed = vertices[~peel.core_mask(lists, required.clip(0, 2**30).astype(np.int32))]
    return np.split(removed.astype(np.uint32), np.searchsorted(removed >> 32, range(1, 2 * n)))


def _remove_peeled(
    slack: np.ndarray, removed: np.ndarray, peeled: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a shard's slacks and removed vertices once the `peeled` ones are removed too."""
    newly_removed = peeled[slack[peeled] >= 0]
    slack = slack.copy()
    slack[newly_removed] = -1
    return slack, np.concatenate([removed, newly_removed])
