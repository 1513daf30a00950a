"""Turn a table of rows × columns into one of edges. An empty or zero cell is no edge."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from bicore_db.errors import ArgumentError, InputError
from bicore_db.io.cells import (
    MARKERS,
    BadCell,
    Cells,
    as_list,
    is_arrow,
    is_missing,
    is_text,
    missing_cells,
    quote_value,
    taken,
    unpacked,
)
from bicore_db.io.lookalikes import compared
from bicore_db.io.roles import (
    ID_ENDING,
    INDEX_NAME,
    KNOWN_NAMES,
    asked_roles,
    name_key,
    name_words,
)
from bicore_db.io.table import Batch, Options, Table, log
from bicore_db.io.weights import WeightReader, is_number
from bicore_db.util import arrow
from bicore_db.util.rows import parse_id

NO = (*MARKERS, "-", ".", "False", "FALSE", "false", "no", "No")
YES = ("x", "X", "True", "TRUE", "true", "yes", "Yes")
TOTAL = re.compile(r"(?i)(grand )?totals?:?|sum|all")
CELLS = 1 << 20  # at a time
NUMERIC = ("int", "uint", "float", "double", "bool", "null")  # Arrow's types


def is_cell(value: Any) -> bool:
    return is_missing(value) or is_number(value) or str(value).strip() in NO + YES


def names_rows(name: str) -> bool:
    """Whether the first name of a header is that of a column of labels."""
    key = name_key(name)
    usual = (key in KNOWN_NAMES and len(key) > 1) or INDEX_NAME.fullmatch(key)
    return bool(usual or ID_ENDING.search(name_words(name)))


def matrix_table(table: Table, options: Options) -> Table:
    """Rows or columns that have no names are numbered from 0."""
    asked = asked_roles(table, options)
    if asked.keys() - {"upper"}:
        raise ArgumentError("in a matrix only upper= names a column: that of the rows' labels")
    label = asked["upper"] if asked else _label_column(table)
    columns = [i for i in range(len(table.sample)) if i != label]
    ids: list[Any] = [table.names[i] for i in columns] if table.names else [*range(len(columns))]
    if not table.untyped and all(isinstance(parse_id(str(one)), int) for one in ids):
        ids = list(map(int, ids))  # a table's names are all text
    lowers = arrow.text_column(ids) if str in map(type, ids) else arrow.column(np.array(ids, int))
    rows = "numbered from 0" if label is None else f"named in {table.name(label)!r}"
    named = "named" if table.names else "numbered from 0"
    log.info("%s: a matrix whose rows are %s, and whose columns are %s", table.label, rows, named)
    weights = WeightReader(options.decimal)
    at: dict[str, Any] = {}  # of the last batch: its first edge, and its edges' rows and columns

    def edges(cells: list[Cells], labels: Cells | None, first: int) -> Batch:
        count, flat = len(cells[0]), _stacked(cells)
        empty = missing_cells(flat, NO)
        try:
            weight = weights(flat, empty | missing_cells(flat, YES))
        except BadCell as bad:
            across, down = divmod(bad.index, count)
            place = f"{table.place(first + down)}, {table.name(columns[across])}"
            reason = bad.reason.partition("; weight=")[0]
            raise InputError(
                f"{table.label}, {place}: {reason}; a cell is a number or empty, upper= names "
                "the one column of labels, and skip= leaves out lines above the header"
            ) from None
        row, column = np.nonzero(((weight != 0) & ~empty).reshape(-1, count).T)
        at.update(rows=row + first, columns=column)
        upper = arrow.column(row + first) if labels is None else taken(labels, row)
        return upper, taken(lowers, column), arrow.column(weight[column * count + row])

    def batches(positions: list[int]) -> Iterator[Batch]:
        done, step, at["first"] = 0, max(CELLS // len(columns), 1), 0
        last: list[Any] = []
        for batch in table.batches([*columns, label or 0]):
            for start in range(0, len(batch[0]), step):
                *cells, labels = (unpacked(column[start : start + step]) for column in batch)
                found = edges(cells, None if label is None else labels, done + start)
                yield [found[i] for i in positions]
                at["first"] += len(found[0])
            done += len(batch[0])
            last = as_list(batch[-1][-1:]) or last
        for name in filter(TOTAL.fullmatch, {*map(str, last), str(ids[-1])}):
            log.warning("%s: %r is a vertex; if it holds totals, remove it", table.label, name)

    def place(edge: int) -> str:
        row, column = (int(at[key][edge - at["first"]]) for key in ("rows", "columns"))
        return f"{table.place(row)}, column {columns[column]}"

    if not columns:
        raise InputError(f"{table.label} has labels and no cells" + "; set sep=" * table.untyped)
    roles = {"upper": 0, "lower": 1} | ({} if options.weight is False else {"weight": 2})
    sample = [table.sample[label or 0], ids, []]
    return Table(
        table.label, ["row", "column", "cell"], sample, batches, place, table.untyped, roles
    )


def _label_column(table: Table) -> int | None:
    stored = (table.schema and table.schema.pandas_metadata) or {}
    for index in stored.get("index_columns", ()):  # pandas writes it last
        if table.names and index in table.names:
            return table.names.index(index)
        if isinstance(index, dict) and (index["start"], index["step"]) != (0, 1):
            raise InputError(f"{table.label} lacks its row labels; save it after reset_index()")
    margin = 0  # the empty columns to the left of a table that starts further into a sheet
    for name, cells in zip((table.names or ())[:-1], table.sample, strict=False):
        if name or not all(map(is_missing, cells)):
            break
        margin += 1
    if table.names and margin:
        worded = not all(map(is_cell, table.sample[margin]))
        return margin if worded or names_rows(table.names[margin]) else 0
    first = table.sample[0]
    words = sum(not is_cell(cell) for cell in first)
    if not table.names:  # a few words among numbers are bad cells
        return 0 if 2 * words >= len(first) else None
    if words or names_rows(table.names[0]):
        return 0
    for at, name in enumerate(table.names):
        if names_rows(name) and not any(map(is_cell, table.sample[at])):
            return at
    labels = [int(text) for text in map(str, first) if text.isdecimal() and len(text) < 20]
    if len(set(labels)) < len(first):
        return None
    values = {compared(cell) for cells in table.sample[1:50] for cell in cells}
    numbered = all(map(str.isdecimal, table.names[1:]))
    if numbered or not values >= {*labels} or labels == sorted(labels):
        return 0
    raise InputError(
        f"{table.label}: {quote_value(table.names[0])} may hold labels or cells; upper=0 takes it "
        "for labels, and if it is none, add a column of them"
    )


def _stacked(columns: list[Cells]) -> Cells:
    """End to end."""
    import pyarrow as pa

    if all(map(is_text, columns)):
        return pa.concat_arrays([cells.cast(pa.large_string()) for cells in columns])
    if all(is_arrow(cells) and str(cells.type).startswith(NUMERIC) for cells in columns):
        return pa.concat_arrays([cells.cast(pa.float64(), safe=False) for cells in columns])
    return [cell for cells in columns for cell in as_list(cells)]
