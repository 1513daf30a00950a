"""One (α,β)-core of edges that are spread over Dask workers.

Each side's vertices are dealt into n *shards*, and numbered within them. The edges between upper
shard i and lower shard j are *block* (i,j) of a grid. So a repeated pair meets in one block, a hub
is spread over n, and a block talks to two shards only. A shard keeps each vertex's *slack*: its
degree less the degree that it needs. In a round, shards name the vertices whose slack fell below
0, and blocks drop their edges and say who lost how many. The edges stay where they are.

A chain would take a round for each link. So one worker peels all edges once they fit it, and until
then, now and then, those between the vertices of least slack. It takes every other edge to stay,
so whatever it removes is outside the core.
"""

import logging
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from bicore_db.distributed import stages
from bicore_db.distributed.stages import fetched, worker_memory
from bicore_db.index import peel
from bicore_db.index.lists import from_edges
from bicore_db.util import progress
from bicore_db.util.arguments import Pair
from bicore_db.util.jit import kernel

Tally = tuple[
    np.ndarray, np.ndarray
]  # distinct vertices of a shard, and a number of edges for each

_ROOM_AN_EDGE = 256  # bytes of a worker for each edge that it peels; twice what a chain takes
_PATIENCE = 8  # rounds between two peels of a part of the edges

stage, split_stage = partial(stages.stage, seated=True), partial(stages.split_stage, seated=True)


def grid_core(
    pieces: list[list[Any]], n: int, least: Pair, pairs: bool
) -> tuple[list[Any], np.ndarray]:
    """Each shard's vertices in the core as bits, and the sizes before and after.

    `pieces[i * n + j]` are the parts of block (i,j), as `paired` gives them. Shards go upper first.
    The sizes are the upper vertices, lower vertices and distinct pairs.
    """

    def by_block(shards: list[Any]) -> tuple[list[Any], list[Any]]:
        return [shard for shard in shards[:n] for _ in range(n)], shards[n:] * n

    def by_shard(upper: list[Any], lower: list[Any]) -> list[list[Any]]:
        return [upper[i * n : i * n + n] for i in range(n)] + [lower[j::n] for j in range(n)]

    def sizes() -> list[int]:
        found = fetched(stage(len, slack) + stage(_distinct, blocks))
        return [sum(found[:n]), sum(found[n : 2 * n]), sum(found[2 * n :])]

    blocks, *tallies = split_stage(partial(_block, pairs=pairs), 3, pieces)
    pieces.clear()
    slack, gone, news = split_stage(_shard, 3, by_shard(*tallies), np.repeat(least, n).tolist())
    before, room, left = sizes(), worker_memory() // _ROOM_AN_EDGE, 0
    for number in count(1):
        removed, edges = np.transpose(fetched(news))
        if not removed.any():
            break
        left += edges[:n].sum()
        progress.report("Removing vertices")
        if number == _PATIENCE**2:
            logging.getLogger("bicore_db").warning(
                "after %d rounds, vertices still go, and %s edges are left; a long chain may take "
                "a round for each link, unless each worker has %.1f GB to peel them all",
                *(number, f"{left:,}", left * _ROOM_AN_EDGE / 1e9),
            )
        if left <= room or number % _PATIENCE == 0:
            spread = sum(fetched(stage(_spread, blocks, *by_block(slack))))
            if bits := np.searchsorted(np.cumsum(spread), room, "right"):
                loose = stage(partial(_fringe, below=2 ** int(bits - 1)), blocks, *by_block(slack))
                doomed = split_stage(partial(_peeled, n=n), 2 * n, [loose])
                slack, gone = split_stage(_without, 2, slack, gone, [one for (one,) in doomed])
                del loose, doomed
        blocks, *tallies = split_stage(_dropped, 3, blocks, *by_block(gone))
        slack, gone, news = split_stage(_lowered, 3, by_shard(*tallies), slack)
    kept = stage(lambda slack: np.packbits(slack >= 0, bitorder="little"), slack)
    slack = stage(lambda slack: slack[slack >= 0], slack)
    return kept, np.array([before, sizes()])


def _ends(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return (block >> 32).astype(np.uint32), block.astype(np.uint32)


def _tallies(block: np.ndarray) -> list[Tally]:
    found = (np.unique(ends, return_counts=True) for ends in _ends(block))
    return [(x, edges.astype(np.min_scalar_type(edges.max(initial=0)))) for x, edges in found]


def _distinct(block: np.ndarray) -> int:
    return len(block) - int(np.count_nonzero(block[1:] == block[:-1]))


def _block(pieces: list[np.ndarray], pairs: bool) -> tuple[Any, ...]:
    block = np.concatenate(pieces)
    block.sort()
    block = block[np.diff(block, prepend=-1) != 0] if pairs else block
    return block, *_tallies(block)


def _shard(tallies: list[Tally], least: int) -> tuple[Any, ...]:
    """The slack, who goes, and the news: how many go, and the change in edges."""
    slack = np.full(max(int(x.max()) + 1 if len(x) else 0 for x, _ in tallies), -least)
    for x, edges in tallies:
        slack[x] += edges
    gone, total = np.flatnonzero(slack < 0), int(slack.sum()) + least * len(slack)
    narrow = np.int32 if total < 2**31 else np.int64
    return slack.astype(narrow), gone.astype(np.uint32), (len(gone), total)


def _dropped(block: np.ndarray, *gone: np.ndarray) -> tuple[Any, ...]:
    drops = _touching(block, *gone)
    return block[~drops], *_tallies(block[drops])


@kernel
def _touching(block: np.ndarray, upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
    """A mask of the edges that have an end among these vertices."""
    found = np.zeros(len(block), np.bool_)
    for vertices, shift in ((upper, 32), (lower, 0)):
        if len(vertices):
            among = np.zeros(vertices.max() + 2, np.bool_)
            among[vertices] = True
            for e in range(len(block)):
                found[e] |= among[min(block[e] >> shift & 0xFFFFFFFF, len(among) - 1)]
    return found


def _lowered(tallies: list[Tally], before: np.ndarray) -> tuple[Any, ...]:
    """As `_shard`, after a loss of edges."""
    slack = before.copy()
    for x, edges in tallies:
        slack[x] -= edges
    gone = np.flatnonzero((slack < 0) & (before >= 0))
    return slack, gone.astype(np.uint32), (len(gone), -sum(int(n.sum()) for _, n in tallies))


def _slacks(block: np.ndarray, slack: tuple[np.ndarray, ...]) -> np.ndarray:
    return np.stack(list(map(np.take, slack, _ends(block))))


def _spread(block: np.ndarray, *slack: np.ndarray) -> np.ndarray:
    """How many edges there are by the bits of their ends' larger slack."""
    return np.bincount(np.frexp(_slacks(block, slack).max(0, initial=0))[1], minlength=62)


def _fringe(block: np.ndarray, *slack: np.ndarray, below: int) -> tuple[np.ndarray, np.ndarray]:
    """The edges whose ends both have little slack, and those slacks."""
    slacks = _slacks(block, slack)
    chosen = slacks.max(0) < below
    return np.stack(_ends(block[chosen])), slacks[:, chosen]


def _peeled(fringes: list[tuple[np.ndarray, np.ndarray]], n: int) -> list[np.ndarray]:
    """Each shard's vertices that go when these edges are peeled."""
    shards = ([[at // n << 32], [n + at % n << 32]] for at in range(n * n))
    ends = np.hstack([ends + shard for (ends, _), shard in zip(fringes, shards, strict=True)])
    vertices, ends = np.unique(ends, return_inverse=True)
    need = np.bincount(ends.ravel())
    need[ends] -= np.hstack([slacks for _, slacks in fringes])
    upper, lower = ends.astype(np.uint32)
    lists = from_edges(upper, lower, len(vertices), 1, repeats=True)
    gone = vertices[~peel.core(lists, need.clip(0, 2**30).astype(np.int32))]
    return np.split(gone.astype(np.uint32), np.searchsorted(gone >> 32, range(1, 2 * n)))


def _without(slack: np.ndarray, gone: np.ndarray, doomed: np.ndarray) -> tuple[np.ndarray, ...]:
    doomed, slack = doomed[slack[doomed] >= 0], slack.copy()
    slack[doomed] = -1
    return slack, np.concatenate([gone, doomed])
