"""Read the edges in one partition of a source, and later tell which of its rows stay.

A partition lists each side's IDs in the order of their hashes. So its rows may come in another
order when it is read again, as they do after a shuffle.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from bicore_db.errors import ArgumentError, InputError, Message, Option
from bicore_db.index.lists import inverse_permutation, pack_pairs
from bicore_db.io.guessing.roles import choose_roles, find_column
from bicore_db.io.opening.objects import object_table
from bicore_db.io.options import Options
from bicore_db.io.reading import Reader
from bicore_db.io.tables import Table
from bicore_db.util.filter_log import log_columns
from bicore_db.util.rows import IdColumn, as_text, is_text

# Given its partition, this returns a mask of the rows that stay.
MaskFinder: TypeAlias = Callable[[object], np.ndarray]

_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴/φ, an odd multiplier that mixes bits well


class Side(NamedTuple):
    codes: np.ndarray  # by row, an index into `ids`
    ids: np.ndarray  # distinct, by rising hash
    hashes: np.ndarray


class Summary(NamedTuple):
    """What the client is told of a partition."""

    rows: int  # that were not skipped
    missing: int
    light: int
    is_text: tuple[bool, ...]  # by side
    needs_sums: bool  # whether a pair's quantities could come to 0, or be too light
    checksum: int  # of its pairs, whatever their order


class Partition(NamedTuple):
    sides: list[Side]
    quantities: np.ndarray | None
    not_skipped: np.ndarray  # a mask of the source's rows
    summary: Summary


def choose_columns(sample: Table | None, options: Options) -> dict[str, str]:
    """Return the name of each role's column in the first rows, or nothing if there are none."""
    if options.unfolds:
        layout = Option("layout", options.layout)
        cause = Message("on Dask each row must be one edge, so {} is not read", layout)
        raise ArgumentError(cause, remedy="melt or explode the rows first")
    if sample is None or not sample.has_rows:
        return {}
    roles = choose_roles(sample, options, sides_only=True)
    if (
        "weight" in roles
        and not options.decimal
        and str in map(type, sample.sample[roles["weight"]])
    ):
        raise sample.refusal(
            "its weights are text, in which each partition might find another decimal mark",
            Message("give {} or {}", Option("decimal", "."), Option("decimal", ",")),
        )
    columns = {role: sample.names[i] or str(i) for role, i in roles.items()}
    log_columns(columns)
    return columns


@dataclass(frozen=True)
class PartitionReader:
    """Reads the same columns of every partition."""

    options: Options
    columns: dict[str, str]  # by role
    as_text: tuple[bool, ...] = (False, False)  # by side, whether to turn integers into text

    def read(self, source: object, label: str) -> Partition:
        import pyarrow as pa

        # Dask counts the memory that Arrow's pool keeps against the worker's limit.
        release_unused = pa.default_memory_pool().release_unused
        release_unused()
        reader = Reader(self.options, sides_only=True, threads=False)
        table = object_table(source, self.options)._replace(label=label)
        if table.has_rows:
            roles = {role: find_column(table, role, name) for role, name in self.columns.items()}
            reader.add(table._replace(roles=roles))
        rows, not_skipped = reader.finish(), reader.kept()
        release_unused()
        sides = list(map(_order_by_hash, (rows.upper, rows.lower), self.as_text))
        light = 0
        if rows.min_weight is not None and not rows.is_quantity:
            is_heavy = rows.weight >= rows.min_weight
            not_skipped[not_skipped.copy()], light = is_heavy, int((~is_heavy).sum())
            sides = [side._replace(codes=side.codes[is_heavy]) for side in sides]
        upper, lower = (side.hashes[side.codes] for side in sides)
        may_be_void = rows.min_weight is not None or bool((rows.weight <= 0).any())
        summary = Summary(
            rows=len(upper),
            missing=rows.skipped,
            light=light,
            is_text=tuple(is_text(side.ids) for side in sides),
            needs_sums=rows.is_quantity and may_be_void,
            checksum=int(np.dot(_hash_integers(upper) | 1, lower | 1)),
        )
        return Partition(sides, rows.weight if rows.is_quantity else None, not_skipped, summary)

    def mask_finder(
        self, label: str, checksum: int, stays: np.ndarray, void: np.ndarray
    ) -> MaskFinder:
        """Return a partition's `MaskFinder`.

        `stays` has a bit for each of its IDs, with the upper ones first. `void` has the sorted
        pairs of its codes that are no edges.
        """

        def find_mask(source: object) -> np.ndarray:
            (upper, lower), _, mask, summary = self.read(source, label)
            if summary.checksum != checksum:
                raise InputError(
                    f"{label} has other rows than when its core was found",
                    remedy="keep the source as it is until the result is computed, or persist it",
                )
            in_core = np.unpackbits(stays).view(bool)
            kept = in_core[upper.codes] & in_core[len(upper.ids) :][lower.codes]
            if len(void):
                kept &= ~is_among(pack_pairs(upper.codes, lower.codes), void)
            mask[mask.copy()] = kept
            return mask

        return find_mask


def is_among(pairs: np.ndarray, sorted_pairs: np.ndarray) -> np.ndarray:
    return sorted_pairs.searchsorted(pairs, "left") < sorted_pairs.searchsorted(pairs, "right")


def _order_by_hash(column: IdColumn, to_text: bool) -> Side:
    from pandas.util import hash_array

    ids = as_text(column.ids) if to_text else column.ids
    hashes = hash_array(ids, categorize=False) if is_text(ids) else _hash_integers(ids.view("u8"))
    order = np.argsort(hashes)
    return Side(inverse_permutation(order)[column.codes], ids[order], hashes[order])


def _hash_integers(values: np.ndarray) -> np.ndarray:
    """Return a hash that is one to one, so that it can stand for the integer."""
    values = values * _GOLDEN_RATIO
    values ^= values >> 32
    values *= _GOLDEN_RATIO
    return values
