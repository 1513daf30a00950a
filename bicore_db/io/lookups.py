"""Read a *lookup*: labels or a list of IDs, which go with a query and hold no edges.

Its columns are found by comparing them with the IDs that the graph has. So a title or a header can
stay among the rows, where it is only an ID that no vertex has.
"""

import logging
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from contextlib import closing
from types import MappingProxyType
from typing import Any, TypeAlias

import numpy as np

from bicore_db.errors import ArgumentError, InputError
from bicore_db.io.guessing import names
from bicore_db.io.guessing.roles import find_column
from bicore_db.io.opening import open_tables
from bicore_db.io.options import LookupOptions
from bicore_db.io.tables import Table, as_list, is_missing, is_null
from bicore_db.io.values.ids import as_meant, plain_id, whole_number
from bicore_db.io.values.times import is_date
from bicore_db.util.rows import SIDES

log = logging.getLogger("bicore_db")

KnownIds: TypeAlias = Mapping[str, Set[str]]  # side → the graph's IDs, as text


class _Lookup:
    """The whole of one table, as Python's values."""

    def __init__(self, table: Table) -> None:
        self.table, self.keys = table, list(map(names.key, table.names))
        self.columns: list[list[Any]] = [[] for _ in table.names]
        self.lines: list[str] = []
        for batch in table.batches(list(range(len(table.names)))):
            for column, cells in zip(self.columns, batch.columns, strict=True):
                column += as_list(cells)
            self.lines += batch.lines() if table.sep else []

    def ids(self, cells: list[Any], known: Set[str]) -> list[Any]:
        """Return cells as IDs. Those of a text table are spelled as the graph has them."""
        if not self.table.untyped:
            return cells
        return [cell if not cell or cell in known else _spelled(cell) for cell in cells]

    def matches(self, cells: list[Any], known: Set[str]) -> int:
        texts = {str(cell) for cell in cells if cell is not None}
        return len({text if text in known else _spelled(text) for text in texts} & known)

    def is_index(self, position: int) -> bool:
        key = self.keys[position]
        return any(self.keys) and key != "id" and bool(names.INDEX.fullmatch(key))

    def find_ids(self, side: str, known: Set[str]) -> int:
        """Return the column of a side's IDs.

        Years, counts and row numbers match some IDs by chance. So the likeliest column by its name
        and place is taken, unless another matches more than twice as many.
        """
        named = names.named(self.table.names, [*names.SIDE_NAMES[side], "id"])
        ends_as_id = (names.ID_ENDING.search(names.words(name)) for name in self.table.names)
        ranks = [
            (self.is_index(i), bool(names.LABEL.fullmatch(self.keys[i])), i not in named, not is_id)
            for i, is_id in enumerate(ends_as_id)
        ]
        order = sorted(range(len(ranks)), key=ranks.__getitem__)
        likeliest = self.columns[order[0]]
        if 2 * self.matches(likeliest, known) >= min(len(known), len(likeliest)):
            return order[0]
        matches = [self.matches(column, known) for column in self.columns]
        most = max(matches)
        return next(i for i in order if 2 * matches[i] >= most)

    def find_labels(self, ids: int) -> int:
        """Return a column called `title` or the like, or else the first of words after the IDs."""

        def holds_words(position: int) -> bool:
            cells = [cell for cell in self.columns[position][-50:] if not is_null(cell)]
            words = [
                cell for cell in cells if re.search(r"[^\W\d]", str(cell)) and not is_date(cell)
            ]
            return 2 * len(words) > len(cells)

        others = [*range(ids + 1, len(self.keys)), *range(ids)]
        named = [i for i in others if names.LABEL.fullmatch(self.keys[i])]
        return named[0] if named else next(filter(holds_words, others), others[0])

    def find_pairs(self, known: KnownIds) -> dict[str, int] | None:
        """Return the column of each side, unless the table lists the vertices of only one."""
        uppers, lowers = (names.named(self.table.names, names.SIDE_NAMES[side]) for side in SIDES)
        if uppers and lowers:
            return {"upper": uppers[0], "lower": lowers[0]}
        columns = [i for i in range(len(self.keys)) if not self.is_index(i)]
        if len(columns) < 2 or (known and (columns[0] in lowers or columns[1] in uppers)):
            return None
        pairs = dict(zip(SIDES, columns, strict=False))
        if not all(self.matches(self.columns[pairs[side]], known[side]) for side in known):
            return None
        if len(columns) > 2 and (not known or len(self.columns[0]) > 1):
            raise self.table.refusal(
                "cannot tell whether its rows are pairs, or which columns hold them",
                "keep only the columns of IDs, or call them upper and lower",
            )
        return pairs if len(columns) == 2 else None


def _lookups(source: object, options: LookupOptions) -> Iterator[_Lookup]:
    with closing(open_tables(source, options)) as tables:
        yield from (_Lookup(table) for table in tables if table.has_rows)


def _spelled(text: str) -> str:
    """Return an ID without a spreadsheet's formatting, as in 7.0, 7.000, '7 and ="7"."""
    if text.isascii() and text.isalnum():
        return text
    bare = re.sub(r"""^'|^="(.*)"$""", r"\1", text)
    number = whole_number(re.sub(r"\.(?=\d{3}\b)", ",", bare))
    return as_meant(text) if number is None else str(number)


def read_labels(
    source: Any,
    side: str = "lower",
    known: Set[str] = frozenset(),
    column: str | None = None,
    encoding: str | None = None,
    encoding_remedy: str = LookupOptions.encoding_remedy,
) -> dict[str, str]:
    """Return the label of each ID, both as text. `known` has the IDs that the side has.

    The source is a mapping, a pandas Series, a table or a file. `column` names that of the labels.
    """
    if source is None:
        return {}
    if hasattr(source, "items") and not hasattr(source, "columns"):
        return _by_id(source.items())
    if not isinstance(source, str | os.PathLike) and not hasattr(source, "__arrow_c_stream__"):
        kind = type(source).__name__
        raise ArgumentError(f"labels must be a mapping, a table or a path, not a {kind}")
    options = LookupOptions(encoding=encoding, encoding_remedy=encoding_remedy)
    labels: dict[str, str] = {}
    for lookup in _lookups(source, options):
        table = lookup.table
        if len(table.names) < 2:
            cause = "a table of labels needs two columns: the ID and its label"
            raise table.refusal(cause, "put a comma or a tab between them")
        ids = lookup.find_ids(side, known)
        texts = lookup.columns[
            find_column(table, "labels", column) if column else lookup.find_labels(ids)
        ]
        if table.untyped:
            texts = [text and as_meant(text) for text in texts]
        labels |= _by_id(zip(lookup.columns[ids], texts, strict=True))
    if known and known.isdisjoint(labels):
        log.warning("no column of the %s labels holds one of that side's IDs", side)
    return labels


def _by_id(pairs: Iterable[tuple[object, object]]) -> dict[str, str]:
    """An ID as it is written comes before one that only stands for it, as 7.0 does for 7."""
    labels = {str(key): str(label) for key, label in pairs if not is_missing(label)}
    return {_spelled(key): label for key, label in labels.items()} | labels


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
    source: Any, name: str, side: str = "lower", known: KnownIds = MappingProxyType({})
) -> list[np.ndarray]:
    """Return one or two columns of IDs, as integers or as text, without the incomplete rows.

    The source is an ID, a collection of IDs or of pairs, a table, or the `Path` of a file. Of a
    table, the columns with the sides' usual names are taken, or else its only two. With `known`,
    those are pairs only if they match both its sides. Otherwise the column of `side` is taken.
    """
    if isinstance(source, np.ndarray) and source.ndim == 1 and source.dtype.kind == "i":
        return [source.astype(np.int64, copy=False)]
    if hasattr(source, "columns") or hasattr(source, "fetchall") or isinstance(source, os.PathLike):
        columns: Sequence[Sequence[object]] = _table_columns(source, name, side, known)
    else:
        columns = _columns(source, name)
    rows = [row for row in zip(*columns, strict=True) if not any(map(is_missing, row))]
    try:
        found = [[plain_id(row[i], name) for row in rows] for i in range(len(columns))]
    except InputError as error:
        raise ArgumentError(error.cause, remedy=error.remedy) from None
    return [
        np.array(list(map(str, ids)), object) if str in map(type, ids) else np.array(ids, np.int64)
        for ids in found
    ]


def _columns(source: Any, name: str) -> Sequence[Sequence[object]]:
    if is_one_id(source):
        return [[source]]
    if hasattr(source, "iloc") and source.dtype.kind in "iuf" and _may_have_ids_in_index(source):
        raise ArgumentError(
            f"{name} is a Series whose IDs may be its index or its values",
            remedy="give its .index or its .tolist(), or its .to_dict() for a basket with weights",
        )
    convert = getattr(source, "to_pylist", None) or getattr(source, "tolist", None)
    values = convert() if convert else list(source)
    if not values or is_one_id(values[0]):
        return [values]
    if any(map(is_one_id, values)) or set(map(len, values)) not in ({1}, {2}):
        raise ArgumentError(f"{name} mixes IDs with rows, or has rows of more than two IDs")
    return list(zip(*values, strict=True))


def _may_have_ids_in_index(series: Any) -> bool:
    """A Series of numbers is a list of IDs if it is a frame's column, or was made from a list."""
    if not hasattr(series, "index"):
        return False
    if series.name is None:
        return not np.array_equal(series.index, np.arange(len(series))) or any(series.index.names)
    is_weight = names.key(str(series.name)) in (*names.RATINGS, *names.QUANTITIES, "proportion")
    has_ids = any(series.index.names) or series.index.dtype.kind != "i"
    return is_weight or (has_ids and not names.named([str(series.name)], names.USERS + names.ITEMS))


def _table_columns(source: object, name: str, side: str, known: KnownIds) -> list[list[object]]:
    columns: list[list[object]] = []
    ids = known.get(side, set())
    for lookup in _lookups(source, LookupOptions()):
        if pairs := lookup.find_pairs(known) if len(known) != 1 else None:
            part = [lookup.ids(lookup.columns[pairs[one]], known.get(one, set())) for one in SIDES]
        else:
            # In text the IDs may also be whole lines, or all stand on one line.
            choices = [
                lookup.columns[lookup.find_ids(side, ids)],
                list(map(str.strip, lookup.lines)),
            ]
            if len(lookup.lines) == 1:
                choices.insert(0, [column[0] for column in lookup.columns])
            part = [lookup.ids(max(choices, key=lambda cells: lookup.matches(cells, ids)), ids)]
        if columns and len(columns) != len(part):
            raise InputError(f"{name} mixes IDs with pairs", place=lookup.table.label)
        columns = [old + new for old, new in zip(columns, part, strict=True)] if columns else part
    if len(columns) == 1 and ids and ids.isdisjoint(map(str, columns[0])):
        log.warning("no column of %s holds one of the graph's %s IDs", name, side)
    return columns or [[]]
