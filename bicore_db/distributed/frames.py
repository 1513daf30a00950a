"""Cut partitions of rows down to a core on Dask, where no task sees more than a share of them.

Each side's vertices are split into n *shards* by the hashes of their IDs. A partition sends its
distinct IDs to their shards, and gets their numbers back. Its rows then go to the n × n blocks of
`grid` as pairs of numbers. With about as many blocks as partitions, a block is about as large as a
partition. In the end each partition learns which of its IDs stay, and is read a second time to keep
their rows.

A partition lists its IDs in the order of their hashes. So its rows may come in another order when
it is read again, as they do after a shuffle.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from bicore_db.distributed.grid import grid_core
from bicore_db.distributed.stages import check_installed, fetch, split_stage, stage
from bicore_db.errors import ArgumentError, InputError
from bicore_db.index.lists import inverse_permutation, pack_pairs
from bicore_db.io import Options
from bicore_db.io.masks import filter_pandas
from bicore_db.io.objects import object_table, partition_label, sample_partitions
from bicore_db.io.parts import names_or_numbers, with_columns
from bicore_db.io.plan import ReadPlan, plan_tables
from bicore_db.io.reader import log_skipped, stream_rows
from bicore_db.io.row_store import GOLDEN_RATIO
from bicore_db.io.table import Table, log
from bicore_db.util import arrow, progress
from bicore_db.util.arguments import Pair
from bicore_db.util.rows import IdColumn, Skipped, as_text, is_text

if TYPE_CHECKING:
    import dask.dataframe as dd
    import pandas as pd
    import pyarrow as pa
    from dask.delayed import Delayed

Partition: TypeAlias = "pd.DataFrame | pa.Table"
# Given its partition, this returns a mask of the rows that stay.
MaskFinder: TypeAlias = "Callable[[Partition], np.ndarray]"


class _Side(NamedTuple):
    """One side of a partition."""

    codes: np.ndarray  # by row, an index into `ids`
    ids: np.ndarray  # distinct, by rising hash
    hashes: np.ndarray


class _Summary(NamedTuple):
    """What the client is told of a partition."""

    rows: int  # that were not skipped
    skipped: Skipped
    is_text: tuple[bool, ...]  # by side
    checksum: int  # of its pairs, whatever their order


class PartitionedCore(NamedTuple):
    mask_finders: list[Delayed]  # by partition, a `MaskFinder`
    rows: int  # in the source, without those that were skipped
    sizes: np.ndarray  # as `grid_core` gives them


@dataclass(frozen=True)
class _PartitionReader:
    """Reads every partition by one plan."""

    options: Options
    plan: ReadPlan | None  # None if the source has no rows
    names: list[str]  # of the columns that the plan's positions stand for
    as_text: tuple[bool, ...] = (False, False)  # by side, whether to turn integers into text

    def read(self, partition: Partition, label: str) -> tuple[list[_Side], np.ndarray, _Summary]:
        """Return the two sides, a mask of the rows that were not skipped, and a summary."""
        import pyarrow as pa

        # Dask counts the memory that Arrow's pool keeps against the worker's limit.
        release_unused = pa.default_memory_pool().release_unused
        release_unused()
        table = object_table(partition, self.options)._replace(label=label)
        table = with_columns(table, self.names)
        planned = [(table, self.plan)] if self.plan and table.has_rows else []
        rows, read_summary = stream_rows(planned, threads=False, track_kept=True)
        release_unused()
        sides = list(map(_order_by_hash, (rows.upper, rows.lower), self.as_text))
        count, skipped = len(rows.weight), rows.skipped
        del rows
        upper, lower = (side.hashes[side.codes] for side in sides)
        checksum = int(np.dot(_hash_integers(upper) | 1, lower | 1))
        summary = _Summary(count, skipped, tuple(is_text(side.ids) for side in sides), checksum)
        return sides, read_summary.kept_mask(), summary


def filter_dask_frame(
    frame: dd.DataFrame, options: Options, pair: Pair, distinct_pairs: bool
) -> dd.DataFrame:
    """Find a frame's core now, and return a lazy frame of its rows."""
    import dask
    import dask.dataframe as dd

    frame = frame.optimize()  # This may merge partitions, so it comes before they are listed.
    partitions = frame.to_delayed(optimize_graph=False)
    labels = list(map(partition_label, range(len(partitions))))
    sample = sample_partitions(partitions, frame.columns, options)
    core = find_core(partitions, labels, sample, options, pair, distinct_pairs)
    kept = list(map(dask.delayed(_filter_partition), partitions, core.mask_finders))
    # Otherwise Dask would turn every column of objects into text.
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(kept, frame._meta, frame.divisions, "k-core", verify_meta=False)


def _filter_partition(frame: pd.DataFrame, find_mask: MaskFinder) -> pd.DataFrame:
    return filter_pandas(frame, find_mask(frame))


def find_core(
    partitions: list[Delayed],
    labels: list[str],
    sample: Table,
    options: Options,
    pair: Pair,
    distinct_pairs: bool,
) -> PartitionedCore:
    """Find the core of the rows in all partitions. The plan for `sample` serves for each."""
    reader = _PartitionReader(options, _plan_partitions(sample, options), names_or_numbers(sample))
    n = math.isqrt(len(partitions) - 1) + 1
    check_installed(__name__)
    progress.report("Numbering vertices")
    while True:
        send = partial(_send_ids_to_shards, reader=reader, n=n)
        pending_summaries, codes, *ids = split_stage(send, 2 + 2 * n, partitions, labels)
        summaries = fetch(pending_summaries)
        kinds = {summary.is_text for summary in summaries if summary.rows}
        if len(kinds) < 2:
            break
        # One text ID makes a whole side text, so the partitions of integers must be read again.
        reader = replace(reader, as_text=tuple(map(any, zip(*kinds, strict=True))))
    log_skipped(options, Skipped(*np.sum([summary.skipped for summary in summaries], axis=0)))

    numbers = split_stage(_number_shard, len(partitions), ids)
    del ids
    # A stripe is a row of the grid. Merging its pieces in groups of n partitions takes 2n³
    # messages, where sending each piece straight to its block would take n⁴.
    stripes = split_stage(partial(_send_edges_to_blocks, n=n), n, codes, numbers)
    group_starts = range(0, len(partitions), n)
    groups = [stripe[start : start + n] for stripe in stripes for start in group_starts]
    columns = split_stage(_merge_stripes, n, groups)
    width = len(group_starts)
    pieces = [column[i * width : (i + 1) * width] for i in range(n) for column in columns]
    del codes, stripes, groups, columns

    kept, sizes = grid_core(pieces, n, pair, distinct_pairs)
    checksums = [summary.checksum for summary in summaries]
    make_finder = partial(_make_mask_finder, reader=reader)
    mask_finders = stage(make_finder, labels, checksums, numbers, [kept] * len(partitions))
    del numbers
    # Wait for the stage, so that the numbers are freed before the rows are read again.
    fetch(stage(callable, mask_finders))
    progress.report(progress.FINISHED)
    return PartitionedCore(mask_finders, sum(summary.rows for summary in summaries), sizes)


def _plan_partitions(sample: Table, options: Options) -> ReadPlan | None:
    if options.unfolds:
        raise ArgumentError(
            f"on Dask each row must be one edge, so layout={options.layout!r} is not read",
            remedy="melt or explode the rows first",
        )
    for _, plan in plan_tables([sample], options, sides_only=True):
        log.info("upper = %r, lower = %r", plan.columns["upper"], plan.columns["lower"])
        # The guess holds the sample, and serves only the checks of all rows, which no task sees.
        return replace(plan, guess=None)
    return None


def _order_by_hash(column: IdColumn, to_text: bool) -> _Side:
    from pandas.util import hash_array

    ids = as_text(column.ids) if to_text else column.ids
    hashes = hash_array(ids, categorize=False) if is_text(ids) else _hash_integers(ids.view("u8"))
    order = np.argsort(hashes)
    return _Side(inverse_permutation(order)[column.codes], ids[order], hashes[order])


def _hash_integers(values: np.ndarray) -> np.ndarray:
    """Return a hash that is one to one, so that it can stand for the integer."""
    values = values * GOLDEN_RATIO
    values ^= values >> 32
    values *= GOLDEN_RATIO
    return values


def _send_ids_to_shards(
    partition: Partition, label: str, reader: _PartitionReader, n: int
) -> list[object]:
    """Return a summary, the rows' codes, and then the distinct IDs for each of the 2n shards."""
    sides, _, summary = reader.read(partition, label)
    bounds = np.array([(shard << 64) // n for shard in range(1, n)], np.uint64)
    pieces: list[np.ndarray | pa.Array] = []
    for side in sides:
        cuts = np.searchsorted(side.hashes, bounds)
        if is_text(side.ids):
            pieces += map(arrow.text_column, np.split(side.ids, cuts))
        else:
            pieces += map(np.copy, np.split(side.hashes, cuts))  # A view would keep all of them.
    return [summary, [side.codes for side in sides], *pieces]


def _number_shard(pieces: list[np.ndarray | pa.Array]) -> list[np.ndarray]:
    """Number a shard's IDs, and return the numbers of those that each partition sent."""
    import pyarrow as pa

    if texts := [piece for piece in pieces if isinstance(piece, pa.Array)]:
        numbers = arrow.as_numpy(pa.concat_arrays(texts).dictionary_encode().indices)
        cuts = np.cumsum([len(piece) for piece in pieces[:-1]], dtype=int)
        return [part.astype(np.uint32) for part in np.split(numbers, cuts)]
    ids = np.concatenate(pieces)
    ids.sort()
    is_first = np.ones(len(ids), bool)
    is_first[1:] = ids[1:] != ids[:-1]
    ids = ids[is_first]
    return [np.searchsorted(ids, piece).astype(np.uint32) for piece in pieces]


def _send_edges_to_blocks(
    codes: list[np.ndarray], numbers: list[np.ndarray], n: int
) -> list[list[np.ndarray]]:
    """Return a partition's edges as pairs of numbers, by upper and then by lower shard."""
    ends, shards = [], []
    for side_codes, by_shard in zip(codes, (numbers[:n], numbers[n:]), strict=True):
        ends.append(np.concatenate(by_shard)[side_codes])
        shard_numbers = np.arange(n, dtype=np.min_scalar_type(n * n))
        shards.append(np.repeat(shard_numbers, list(map(len, by_shard)))[side_codes])
    upper_shards, lower_shards = shards
    blocks = upper_shards * n + lower_shards
    edges = pack_pairs(*ends)[np.argsort(blocks, kind="stable")]
    pieces = np.split(edges, np.cumsum(np.bincount(blocks, minlength=n * n)))
    return [list(map(np.copy, pieces[i * n : (i + 1) * n])) for i in range(n)]


def _merge_stripes(stripes: list[list[np.ndarray]]) -> list[np.ndarray]:
    return list(map(np.concatenate, zip(*stripes, strict=True)))


def _make_mask_finder(
    label: str,
    checksum: int,
    numbers: list[np.ndarray],
    kept: list[np.ndarray],
    reader: _PartitionReader,
) -> MaskFinder:
    """Return a partition's `MaskFinder`, which holds only one bit for each of its IDs."""
    by_shard = [
        (bits[vertices >> 3] >> (vertices & 7)) & 1
        for vertices, bits in zip(numbers, kept, strict=True)
    ]
    packed = np.packbits(np.concatenate(by_shard))

    def find_mask(partition: Partition) -> np.ndarray:
        (upper, lower), mask, summary = reader.read(partition, label)
        if summary.checksum != checksum:
            raise InputError(
                f"{label} has other rows than when its core was found",
                remedy="keep the source as it is until the result is computed, or persist it first",
            )
        stays = np.unpackbits(packed).view(bool)  # by ID, the upper side first
        mask[mask.copy()] = stays[upper.codes] & stays[len(upper.ids) :][lower.codes]
        return mask

    return find_mask
