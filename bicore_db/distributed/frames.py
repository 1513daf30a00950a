"""Cut partitions of rows down to a core on Dask, where no task sees more than a share of them.

Each side's vertices are split into n *shards* by the hashes of their IDs. A partition sends its
distinct IDs to their shards, and gets their numbers back. Its rows then go to the n × n blocks of
`grid` as pairs of numbers. With about as many blocks as partitions, a block is about as large as a
partition. In the end each partition learns which of its IDs stay, and is read a second time to keep
their rows.

A pair's rows meet in one block, so their quantities are summed there. A pair is *void* if its sum
is 0 or too light. The partitions learn of those pairs too, since both their ends may stay.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bicore_db.distributed.grid import ends_of, grid_core
from bicore_db.distributed.partitions import PartitionReader, choose_columns, is_among
from bicore_db.distributed.stages import check_installed, fetch, split_stage, stage
from bicore_db.index.duplicates import KEPT, fates
from bicore_db.index.lists import pack_pairs
from bicore_db.io.masks import filter_pandas
from bicore_db.io.opening.objects import object_table
from bicore_db.io.options import Options
from bicore_db.io.tables import SAMPLE_ROWS
from bicore_db.util import arrow, progress
from bicore_db.util.arguments import Pair
from bicore_db.util.filter_log import log_left_out
from bicore_db.util.rows import IdColumn, Rows, is_text

if TYPE_CHECKING:
    import dask.dataframe as dd
    import pandas as pd
    import pyarrow as pa
    from dask.delayed import Delayed


class PartitionedCore(NamedTuple):
    mask_finders: list[Delayed]  # by partition, a `MaskFinder`
    rows: int  # in the source, without those that are no edges
    sizes: np.ndarray  # as `grid_core` gives them


def filter_dask_frame(
    frame: dd.DataFrame, options: Options, pair: Pair, distinct_pairs: bool
) -> dd.DataFrame:
    """Find a frame's core now, and return a lazy frame of its rows."""
    import dask
    import dask.dataframe as dd

    frame = frame.optimize()  # This may merge partitions, so it comes before they are listed.
    partitions = frame.to_delayed(optimize_graph=False)
    labels = [f"partition {number} of the DataFrame" for number in range(len(partitions))]
    columns = choose_columns(object_table(_first_rows(partitions, frame.columns), options), options)
    core = find_core(partitions, labels, columns, options, pair, distinct_pairs)
    keep_rows = dask.delayed(lambda rows, find_mask: filter_pandas(rows, find_mask(rows)))
    kept = list(map(keep_rows, partitions, core.mask_finders))
    # Otherwise Dask would turn every column of objects into text.
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(kept, frame._meta, frame.divisions, "k-core", verify_meta=False)


def _first_rows(partitions: list[Delayed], columns: pd.Index) -> pd.DataFrame:
    """Return a sample with the frame's order of columns, which a partition need not have."""
    import pandas as pd

    def heads(some: list[Delayed]) -> list[pd.DataFrame]:
        return fetch(stage(lambda rows: rows.head(SAMPLE_ROWS).copy(), some))

    parts = heads(partitions[:1])
    if len(parts[0]) < SAMPLE_ROWS:
        parts += heads(partitions[1:])
    sample = pd.concat([rows for rows in parts if len(rows)] or parts[:1]).head(SAMPLE_ROWS)
    return sample[columns] if columns.is_unique and {*columns} == {*sample.columns} else sample


def find_core(
    partitions: list[Delayed],
    labels: list[str],
    columns: dict[str, str],
    options: Options,
    pair: Pair,
    distinct_pairs: bool,
) -> PartitionedCore:
    """Find the core of the rows in all partitions, whose `columns` are named by role."""
    reader, count = PartitionReader(options, columns), len(partitions)
    n = math.isqrt(count - 1) + 1
    check_installed(__name__)
    progress.report("Numbering vertices")
    while True:
        send = partial(_send_ids_to_shards, reader=reader, n=n)
        pending, codes, quantities, *ids = split_stage(send, 3 + 2 * n, partitions, labels)
        summaries = fetch(pending)
        kinds = {summary.is_text for summary in summaries if summary.rows or summary.light}
        if len(kinds) < 2:
            break
        # One text ID makes a whole side text, so the partitions of integers must be read again.
        reader = replace(reader, as_text=tuple(map(any, zip(*kinds, strict=True))))
    rows, missing, light = np.sum([summary[:3] for summary in summaries], axis=0).tolist()
    numbers = split_stage(_number_shard, count, ids)
    del ids  # The workers hold a result for as long as we refer to it.

    void: Sequence[object] = [np.zeros(0, np.int64)] * count
    cancelled = 0
    if any(summary.needs_sums for summary in summaries):
        add_up = partial(_sum_block, min_weight=options.min_weight)
        blocks, void, tallies = split_stage(add_up, 3, _shuffle(codes, numbers, quantities, n))
        rows, light, cancelled = np.sum(fetch(tallies), axis=0).tolist()
        void = stage(partial(_find_void, n=n), codes, numbers, stage(list, [void]) * count)
        pieces = [[block] for block in blocks]
        del blocks
    else:
        pieces = _shuffle(codes, numbers, [None] * count, n)
    del codes, quantities
    log_left_out(options.min_weight, missing, light, cancelled)

    kept, sizes = grid_core(pieces, n, pair, distinct_pairs)
    checksums = [summary.checksum for summary in summaries]
    stays = stage(_ids_that_stay, numbers, [kept] * count)
    mask_finders = stage(reader.mask_finder, labels, checksums, stays, void)
    del numbers
    # Wait for the stage, so that the numbers are freed before the rows are read again.
    fetch(stage(callable, mask_finders))
    progress.report(progress.FINISHED)
    return PartitionedCore(mask_finders, rows, sizes)


def _send_ids_to_shards(
    source: object, label: str, reader: PartitionReader, n: int
) -> list[object]:
    """Return a summary, the rows' codes and quantities, and the IDs for each of the 2n shards."""
    sides, quantities, _, summary = reader.read(source, label)
    bounds = np.array([(shard << 64) // n for shard in range(1, n)], np.uint64)
    pieces: list[np.ndarray | pa.Array] = []
    for side in sides:
        cuts = np.searchsorted(side.hashes, bounds)
        if is_text(side.ids):
            pieces += map(arrow.text_column, np.split(side.ids, cuts))
        else:
            pieces += map(np.copy, np.split(side.hashes, cuts))  # A view would keep all of them.
    return [summary, [side.codes for side in sides], quantities, *pieces]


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


def _shuffle(
    codes: list[Delayed], numbers: list[list[Delayed]], quantities: Sequence[object], n: int
) -> list[list[Delayed]]:
    """Send the rows to their blocks, and return each block's pieces.

    A *stripe* is a row of the grid. Merging its pieces in groups of n partitions takes 2n³
    messages, where sending each piece straight to its block would take n⁴.
    """
    stripes = split_stage(partial(_cut_into_stripes, n=n), n, codes, numbers, quantities)
    starts = range(0, len(codes), n)
    groups = [stripe[start : start + n] for stripe in stripes for start in starts]
    columns = split_stage(lambda group: [*map(np.concatenate, zip(*group, strict=True))], n, groups)
    width = len(starts)
    return [column[i * width : (i + 1) * width] for i in range(n) for column in columns]


def _sort_by_block(
    codes: list[np.ndarray], numbers: list[np.ndarray], n: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a partition's pairs of numbers by block, their rows, and where each block ends."""
    ends, shards = [], []
    for side_codes, by_shard in zip(codes, (numbers[:n], numbers[n:]), strict=True):
        ends.append(np.concatenate(by_shard)[side_codes])
        shard_numbers = np.arange(n, dtype=np.min_scalar_type(n * n))
        shards.append(np.repeat(shard_numbers, list(map(len, by_shard)))[side_codes])
    blocks = shards[0] * n + shards[1]
    order = np.argsort(blocks, kind="stable")
    return pack_pairs(*ends)[order], order, np.cumsum(np.bincount(blocks, minlength=n * n))[:-1]


def _cut_into_stripes(
    codes: list[np.ndarray], numbers: list[np.ndarray], quantities: np.ndarray | None, n: int
) -> list[list[np.ndarray]]:
    """Return the pieces for each stripe. Any quantities travel as a second column of bits."""
    edges, order, cuts = _sort_by_block(codes, numbers, n)
    if quantities is not None:
        edges = np.column_stack([edges, quantities[order].view(np.int64)])
    pieces = list(map(np.copy, np.split(edges, cuts)))
    return [pieces[i * n : (i + 1) * n] for i in range(n)]


def _sum_block(
    pieces: list[np.ndarray], min_weight: float | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows that are edges, the void pairs, and how many rows have each fate."""
    pairs, bits = np.concatenate([piece.reshape(-1, 2) for piece in pieces]).T
    upper, lower = (IdColumn(ends, np.arange(ends.max(initial=0) + 1)) for ends in ends_of(pairs))
    rows = Rows(upper, lower, bits.view(float), None, None, {}, min_weight=min_weight)
    if (fate := fates(rows, "sum")) is None:
        fate = np.full(len(pairs), KEPT)
    return pairs[fate == KEPT], np.unique(pairs[fate != KEPT]), np.bincount(fate, minlength=3)


def _find_void(
    codes: list[np.ndarray], numbers: list[np.ndarray], void: list[np.ndarray], n: int
) -> np.ndarray:
    """Given each block's void pairs, return those of a partition, as pairs of its own codes."""
    edges, order, cuts = _sort_by_block(codes, numbers, n)
    rows = order[np.concatenate(list(map(is_among, np.split(edges, cuts), void)))]
    return np.unique(pack_pairs(*codes)[rows])


def _ids_that_stay(numbers: list[np.ndarray], kept: list[np.ndarray]) -> np.ndarray:
    """Return a bit for each ID of a partition. One with no edges may lie past its shard's bits."""
    by_shard = [
        (bits.take(vertices >> 3, mode="clip") >> (vertices & 7)) & 1
        for vertices, bits in zip(numbers, kept, strict=True)
    ]
    return np.packbits(np.concatenate(by_shard))
