"""Read the IDs that a query is given: a stock list, a basket, or pairs to leave out."""

import os
from collections.abc import Iterable, Mapping, Sequence, Set
from types import MappingProxyType
from typing import Any, TypeAlias

import numpy as np

from bicore_db.errors import ArgumentError, InputError
from bicore_db.io.ids import plain_id
from bicore_db.io.lookup import Lookup, plain_spelling, read_lookups
from bicore_db.io.options import LookupOptions
from bicore_db.io.table import is_missing, log, quote_values
from bicore_db.util.rows import SIDES

KnownIds: TypeAlias = Mapping[str, Set[str]]  # side → the graph's IDs, as text


def is_one_id(value: object) -> bool:
    """Whether a value stands for one ID, rather than a collection of them."""
    is_collection = isinstance(value, Iterable) or hasattr(value, "__arrow_c_stream__")
    return isinstance(value, str | bytes) or not is_collection or getattr(value, "ndim", 1) == 0


def read_ids(source: object, name: str) -> np.ndarray:
    """Return the IDs of a source that has one column. `name` is the argument that it was."""
    ids, *others = read_id_columns(source, name)
    if others:
        raise ArgumentError(f"{name} has several columns", remedy="give only the one with the IDs")
    return ids


def read_id_columns(
    source: object, name: str, side: str = "lower", known: KnownIds = MappingProxyType({})
) -> list[np.ndarray]:
    """Return one or two columns of IDs, as integers or as text, without the incomplete rows.

    The source is an ID, a collection of IDs or of pairs, a table, or the `Path` of a file. Of a
    table, the columns with the sides' usual names are taken, or else the first two. With `known`,
    they are pairs only if they match both its sides. Otherwise the column of `side` is taken.
    """
    is_table = hasattr(source, "columns") or hasattr(source, "fetchall")
    if is_table or isinstance(source, os.PathLike):
        columns: Sequence[Sequence[object]] = _table_columns(source, name, side, known)
    else:
        columns = _columns(source, name)
    if not all(map(_is_integer_array, columns)):
        rows = [row for row in zip(*columns, strict=True) if not any(map(is_missing, row))]
        columns = [[row[position] for row in rows] for position in range(len(columns))]
    try:
        return [_as_id_array(column, name) for column in columns]
    except InputError as error:
        raise ArgumentError(error.cause, remedy=error.remedy) from None


def _columns(source: Any, name: str) -> Sequence[Sequence[object]]:
    if is_one_id(source):
        return [[source]]
    if _is_integer_array(source):
        return [source]
    convert = getattr(source, "to_pylist", None) or getattr(source, "tolist", None)
    values = convert() if convert else list(source)
    if not values or is_one_id(values[0]):
        return [values]
    if any(map(is_one_id, values)) or set(map(len, values)) not in ({1}, {2}):
        raise ArgumentError(f"{name} mixes IDs with rows, or has rows of more than two IDs")
    return list(zip(*values, strict=True))


def _table_columns(source: object, name: str, side: str, known: KnownIds) -> list[list[object]]:
    columns: list[list[object]] = []
    for lookup in read_lookups(source, LookupOptions()):
        found = _find_pairs(lookup, known) if len(known) != 1 else None
        ids = known.get(side, set())
        if found:
            part = [_spelled(lookup, found[one], known.get(one, set())) for one in SIDES]
        elif lookup.table.untyped and len(lookup.column(0)) == 1:  # The IDs stand on one line.
            part = [[_spelled(lookup, i, ids)[0] for i in range(lookup.width)]]
        else:
            part = [_spelled(lookup, lookup.find_ids(side, ids), ids)]
        if columns and len(columns) != len(part):
            raise InputError(f"{name} mixes IDs with pairs", place=lookup.table.label)
        columns = columns or [[] for _ in part]
        for column, cells in zip(columns, part, strict=True):
            column += cells
    if len(columns) == 1 and known and known[side].isdisjoint(map(str, columns[0])):
        log.warning("no column of %s holds one of the graph's %s IDs", name, side)
    return columns or [[]]


def _find_pairs(lookup: Lookup, known: KnownIds) -> dict[str, int] | None:
    """Return the column of each side, unless the table lists the vertices of only one."""
    uppers, lowers = map(lookup.named_for, SIDES)
    if uppers and lowers:
        return {"upper": uppers[0], "lower": lowers[0]}
    columns = [i for i in range(lookup.width) if not lookup.is_index(i)]
    if len(columns) < 2 or (known and (columns[0] in lowers or columns[1] in uppers)):
        return None
    pairs = dict(zip(SIDES, columns, strict=False))
    if not all(lookup.count_matches(pairs[one], known[one]) for one in known):
        return None
    if known and lookup.has_names:
        log.warning(
            "%s: took %s for pairs of an upper and a lower vertex; if they are not, keep only the "
            "column of IDs",
            lookup.table.label,
            quote_values([lookup.table.name(i) for i in pairs.values()]),
        )
    return pairs


def _spelled(lookup: Lookup, position: int, known: Set[str]) -> list[object]:
    """Return a column of IDs. Those of a text file are spelled as the graph has them."""
    cells = lookup.column(position)
    if not (lookup.table.untyped and known):
        return cells
    return [cell if not cell or cell in known else plain_spelling(str(cell)) for cell in cells]


def _is_integer_array(values: object) -> bool:
    return isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind == "i"


def _as_id_array(values: Sequence[object], name: str) -> np.ndarray:
    if _is_integer_array(values):
        return np.asarray(values, np.int64)
    ids = [plain_id(value, name) for value in values]
    if all(isinstance(each, int) for each in ids):
        return np.array(ids, np.int64)
    return np.array(list(map(str, ids)), object)
