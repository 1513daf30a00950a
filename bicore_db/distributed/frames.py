"""Cut partitions of rows down to a core on Dask, where no task sees more than a share of them.

Each partition sends its distinct IDs to the shards that their hashes name, and gets their numbers
back. Its rows then go to the blocks of `index/grid.py` as pairs of numbers. With about as many
blocks as partitions, a block is about as large as a partition. In the end each partition learns
which of its IDs stay, and is read a second time to keep their rows.

A partition lists its IDs in the order of their hashes. So it may come with its rows in another
order when it is read again, as it does after a shuffle.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bicore_db.distributed.grid import grid_core
from bicore_db.distributed.stages import check_installed, fetched, split_stage, stage
from bicore_db.errors import ArgumentError, InputError
from bicore_db.index.lists import inverse_permutation, pack_pairs
from bicore_db.io import Options
from bicore_db.io.collect import Collector, tell_skipped
from bicore_db.io.ids import GOLDEN
from bicore_db.io.objects import object_table
from bicore_db.io.partitions import first_rows
from bicore_db.io.table import Table, log
from bicore_db.util import arrow, progress
from bicore_db.util.arguments import Pair
from bicore_db.util.rows import SIDES, Skipped, is_text


class _Side(NamedTuple):
    """One side of a partition."""

    codes: np.ndarray  # by row, a place in `ids`
    ids: np.ndarray  # distinct, by rising hash
    hashes: np.ndarray


class _Summary(NamedTuple):
    """What the client hears of a partition."""

    rows: int  # that were not skipped
    skipped: Skipped
    text: tuple[bool, ...]  # by side
    checksum: int  # of its pairs, in any order


class Core(NamedTuple):
    masks: list[Any]  # by partition, a `Delayed` function from it to a mask of its rows that stay
    rows: int  # before, less those that were skipped
    sizes: np.ndarray  # as `grid_core` gives them


@dataclass(frozen=True)
class _Reader:
    """How every partition is read."""

    options: Options
    roles: dict[str, int]
    text: tuple[bool, ...] = (False, False)  # by side, whether integers are to be taken as text

    def __call__(self, part: Any, label: str) -> tuple[list[_Side], np.ndarray, _Summary]:
        """Also a mask of the rows that were not skipped."""
        import pyarrow as pa
        from pandas.util import hash_array

        release = pa.default_memory_pool().release_unused  # Dask counts it against its limit
        release()
        collector = Collector(self.options, threads=False, sides_only=True)
        table = object_table(part, self.options, False)
        rows, sides = collector.read([table._replace(label=label, roles=self.roles)]), []
        release()
        for (codes, ids), as_text in zip(rows[:2], self.text, strict=True):
            if as_text and not is_text(ids):
                ids = np.array(list(map(str, ids.tolist())), object)
            hashes = hash_array(ids, categorize=False) if is_text(ids) else _mixed(ids.view("u8"))
            order = np.argsort(hashes)
            sides.append(_Side(inverse_permutation(order)[codes], ids[order], hashes[order]))
        count, skipped = len(rows.weight), rows.skipped
        del rows, codes, ids, hashes, order
        upper, lower = (side.hashes[side.codes] for side in sides)
        checksum = int(np.dot(_mixed(upper) | 1, lower | 1))
        used = np.concatenate([np.zeros(0, bool), *collector.kept])
        return sides, used, _Summary(count, skipped, tuple(is_text(s.ids) for s in sides), checksum)


def frame_core(frame: Any, options: Options, least: Pair, pairs: bool) -> Any:
    import dask
    import dask.dataframe as dd

    frame = frame.optimize()  # which may merge partitions
    parts = frame.to_delayed(optimize_graph=False)
    labels = [f"partition {at} of the DataFrame" for at in range(len(parts))]
    first = object_table(first_rows(parts), options, False)
    masks = spread_core(parts, labels, first, options, least, pairs).masks
    kept = list(map(dask.delayed(_frame_rows), parts, masks))
    with dask.config.set({"dataframe.convert-string": False}):  # or any object would become text
        return dd.from_delayed(kept, frame._meta, frame.divisions, "k-core", verify_meta=False)


def _frame_rows(frame: Any, mask: Callable[[Any], np.ndarray]) -> Any:
    return frame.take(np.flatnonzero(mask(frame)))


def spread_core(
    parts: list[Any], labels: list[str], first: Table, options: Options, least: Pair, pairs: bool
) -> Core:
    """The core of the rows in `Delayed` tables. The sample of `first` chooses their columns."""
    read, n = _reader(first, options), math.isqrt(len(parts) - 1) + 1
    check_installed(__name__)
    progress.report("Numbering vertices")
    while True:  # one text ID makes a whole side text, so partitions of integers may start anew
        said, codes, *ids = split_stage(partial(_dealt, read=read, n=n), 2 + 2 * n, parts, labels)
        summaries = fetched(said)
        kinds = {summary.text for summary in summaries if summary.rows}
        if len(kinds) < 2:
            break
        read = replace(read, text=tuple(map(any, zip(*kinds, strict=True))))
    tell_skipped(options, Skipped(*np.sum([summary.skipped for summary in summaries], 0)))

    numbers = split_stage(_numbered, len(parts), ids)
    del ids
    # Going by way of n groups of partitions takes 2n³ messages, and going straight would take n⁴.
    stripes = split_stage(partial(_placed, n=n), n, codes, numbers)
    groups = [stripe[start : start + n] for stripe in stripes for start in range(0, len(parts), n)]
    columns, width = split_stage(_merged, n, groups), len(groups) // n
    pieces = [column[i * width : (i + 1) * width] for i in range(n) for column in columns]
    del codes, stripes, groups, columns

    kept, sizes = grid_core(pieces, n, least, pairs)
    checksums = [summary.checksum for summary in summaries]
    masks = stage(partial(_masking, read=read), labels, checksums, numbers, [kept] * len(parts))
    del numbers
    fetched(stage(callable, masks))  # wait, so the numbers are gone before the rows come again
    progress.report(progress.FINISHED)
    return Core(masks, sum(summary.rows for summary in summaries), sizes)


def _reader(first: Table, options: Options) -> _Reader:
    if options.unfolds:
        raise ArgumentError(
            f"on Dask each row must be one edge, so layout={options.layout!r} is not read; "
            "melt or explode the rows first"
        )
    roles = Collector(options, sides_only=True)._roles(first, {}) if any(first.sample) else {}
    if roles:
        log.info("upper = %r, lower = %r", *(first.name(roles[side]) for side in SIDES))
    return _Reader(options if "weight" in roles else replace(options, min_weight=None), roles)


def _mixed(values: np.ndarray) -> np.ndarray:
    """A hash that is one to one."""
    values = values * GOLDEN
    values ^= values >> 32
    values *= GOLDEN
    return values


def _dealt(part: Any, label: str, read: _Reader, n: int) -> list[Any]:
    """A summary, the rows' codes, and the IDs for each shard. An integer's hash stands for it."""
    sides, _, summary = read(part, label)
    bounds = np.array([(shard << 64) // n for shard in range(1, n)], np.uint64)
    pieces: list[Any] = []
    for _, ids, hashes in sides:
        values, packed = (ids, arrow.text_column) if is_text(ids) else (hashes, np.copy)
        pieces += map(packed, np.split(values, np.searchsorted(hashes, bounds)))
    return [summary, [side.codes for side in sides], *pieces]


def _numbered(pieces: list[Any]) -> list[np.ndarray]:
    """The numbers of the IDs that each partition sent to a shard."""
    import pyarrow as pa

    if texts := [piece for piece in pieces if isinstance(piece, pa.Array)]:
        numbers = arrow.as_numpy(pa.concat_arrays(texts).dictionary_encode().indices)
        found = np.split(numbers, np.cumsum(list(map(len, pieces[:-1])), dtype=int))
        return [part.astype(np.uint32) for part in found]
    ids = np.concatenate(pieces)
    ids.sort()
    first = np.ones(len(ids), bool)
    first[1:] = ids[1:] != ids[:-1]
    ids = ids[first]
    return [np.searchsorted(ids, piece).astype(np.uint32) for piece in pieces]


def _placed(codes: list[np.ndarray], numbers: list[np.ndarray], n: int) -> list[list[np.ndarray]]:
    """A partition's edges, by upper and then by lower shard."""
    ends, shards = [], []
    for rows, own in zip(codes, (numbers[:n], numbers[n:]), strict=True):
        ends.append(np.concatenate(own)[rows])
        shard = np.arange(n, dtype=np.min_scalar_type(n * n))
        shards.append(np.repeat(shard, list(map(len, own)))[rows])
    block = shards[0] * n + shards[1]
    edges = pack_pairs(*ends)[np.argsort(block, kind="stable")]
    pieces = np.split(edges, np.cumsum(np.bincount(block, minlength=n * n)))
    return [list(map(np.copy, pieces[i * n : i * n + n])) for i in range(n)]


def _merged(stripes: list[list[np.ndarray]]) -> list[np.ndarray]:
    return list(map(np.concatenate, zip(*stripes, strict=True)))


def _masking(
    label: str, checksum: int, numbers: list[np.ndarray], kept: list[np.ndarray], read: _Reader
) -> Callable[[Any], np.ndarray]:
    """Of all that was learnt, a partition keeps a bit for each of its IDs."""
    found = [bits[x >> 3] >> (x & 7) & 1 for x, bits in zip(numbers, kept, strict=True)]
    stays = np.packbits(np.concatenate(found))

    def mask(part: Any) -> np.ndarray:
        (upper, lower), used, now = read(part, label)
        if now.checksum != checksum:
            raise InputError(
                f"{label} has other rows than when its core was found; keep the source "
                "as it is until the result is computed, or persist it first"
            )
        known = np.unpackbits(stays).view(bool)
        used[used.copy()] = known[upper.codes] & known[len(upper.ids) :][lower.codes]
        return used

    return mask
