"""Read the IDs that a query is given: a stock list, a basket, or pairs to leave out."""

import os
from collections.abc import Iterable, Sequence
from contextlib import closing, suppress
from itertools import chain
from typing import Any

import numpy as np

from bicore_db.errors import ArgumentError, InputError
from bicore_db.io.files import file_tables
from bicore_db.io.ids import plain_id
from bicore_db.io.objects import object_table
from bicore_db.io.options import Options
from bicore_db.io.table import Table, as_list, is_missing
from bicore_db.util.rows import SIDES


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


def read_id_columns(source: object, name: str) -> list[np.ndarray]:
    """Return one or two columns of IDs, as integers or as text, without the incomplete rows.

    The source is an ID, a collection of IDs or of pairs, a table, or the `Path` of a file. Of a
    table, the columns named upper and lower are taken, or else the first two.
    """
    columns = _columns(source, name)
    if not all(map(_is_integer_array, columns)):
        rows = [row for row in zip(*columns, strict=True) if not any(map(is_missing, row))]
        columns = [[row[position] for row in rows] for position in range(len(columns))]
    try:
        return [_as_id_array(column, name) for column in columns]
    except InputError as error:
        raise ArgumentError(error.cause, remedy=error.remedy) from None


def _columns(source: Any, name: str) -> Sequence[Sequence[object]]:
    if isinstance(source, os.PathLike):
        return _file_columns(source)
    if is_one_id(source):
        return [[source]]
    if hasattr(source, "columns") or hasattr(source, "fetchall"):
        with closing(object_table(source, Options())) as table:
            return _table_columns([table])
    if _is_integer_array(source):
        return [source]
    convert = getattr(source, "to_pylist", None) or getattr(source, "tolist", None)
    values = convert() if convert else list(source)
    if not values or is_one_id(values[0]):
        return [values]
    if any(map(is_one_id, values)) or set(map(len, values)) not in ({1}, {2}):
        raise ArgumentError(f"{name} mixes IDs with rows, or has rows of more than two IDs")
    return list(zip(*values, strict=True))


def _file_columns(path: os.PathLike[str]) -> list[list[object]]:
    """A header is read as a row, which does no harm: it is only an ID that no vertex has.

    An ID may hold spaces, so those separate nothing, and a file of one column has no separator.
    """
    options = Options(header=False, skip=0)
    with suppress(InputError), closing(file_tables([path], options, True)) as tables:
        first = next(tables, None)
        if first and not (first.form and first.form.sep == " "):
            return _table_columns(chain([first], tables))
    options = Options(header=False, skip=0, sep="\t")
    with closing(file_tables([path], options, True)) as tables:
        return _table_columns(tables)


def _table_columns(tables: Iterable[Table]) -> list[list[object]]:
    columns: list[list[object]] = [[]]
    for table in tables:
        if not table.has_rows:
            continue
        names = table.names or [str(cells[0]).strip() for cells in table.sample]
        names = [name.lower() for name in names]
        positions = (
            list(map(names.index, SIDES)) if set(SIDES) <= set(names) else [0, 1][: len(names)]
        )
        columns += [[] for _ in positions[len(columns) :]]
        for batch in table.batches(positions):
            for column, cells in zip(columns, map(as_list, batch), strict=True):
                column += [cell and str(cell).strip() for cell in cells] if table.untyped else cells
    return columns


def _is_integer_array(values: object) -> bool:
    return isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind == "i"


def _as_id_array(values: Sequence[object], name: str) -> np.ndarray:
    if _is_integer_array(values):
        return np.asarray(values, np.int64)
    ids = [plain_id(value, name) for value in values]
    if all(isinstance(each, int) for each in ids):
        return np.array(ids, np.int64)
    return np.array(list(map(str, ids)), object)
