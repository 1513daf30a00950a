"""Turn a table of rows × columns into one of edges. An empty or zero cell is no edge."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from bicore_db.errors import ArgumentError, InputError, Place
from bicore_db.io.layout_checks import comparable
from bicore_db.io.options import Options
from bicore_db.io.roles import (
    ID_ENDING,
    INDEX_NAME,
    KNOWN_NAMES,
    name_key,
    name_words,
    named_roles,
)
from bicore_db.io.table import (
    NULL_WORDS,
    BadCell,
    Batch,
    Cells,
    Table,
    as_list,
    as_plain_cells,
    is_arrow,
    is_arrow_text,
    is_missing,
    leading_roles,
    log,
    missing_mask,
    quote_value,
    take,
)
from bicore_db.io.weights import NAME_ANOTHER_COLUMN, WeightParser, is_number
from bicore_db.util import arrow
from bicore_db.util.rows import parse_id

_NO_EDGE = (*NULL_WORDS, "-", ".", "False", "FALSE", "false", "no", "No")
_EDGE = ("x", "X", "True", "TRUE", "true", "yes", "Yes")
_TOTALS = re.compile(r"(?i)(grand )?totals?:?|sum|all")
_CELLS_PER_BATCH = 1 << 20
_NUMERIC_TYPES = ("int", "uint", "float", "double", "bool", "null")  # as Arrow's names start


def is_matrix_cell(value: object) -> bool:
    return is_missing(value) or is_number(value) or str(value).strip() in _NO_EDGE + _EDGE


def is_label_name(name: str) -> bool:
    """Return whether a column of this name usually holds the labels of the rows."""
    key = name_key(name)
    is_usual = (key in KNOWN_NAMES and len(key) > 1) or INDEX_NAME.fullmatch(key)
    return bool(is_usual or ID_ENDING.search(name_words(name)))


@dataclass(frozen=True)
class MatrixLayout:
    """Rows are upper vertices and columns lower ones. Those without names are numbered from 0."""

    label_column: int | None
    cell_columns: list[int]
    lower_ids: list[int] | list[str]  # by cell column
    options: Options

    @classmethod
    def from_sample(cls, table: Table, options: Options) -> Self:
        roles = named_roles(table, options)
        if roles.keys() - {"upper"}:
            raise ArgumentError("in a matrix only upper= names a column: that of the rows' labels")
        label_column = roles["upper"] if roles else _find_label_column(table)
        cell_columns = [i for i in range(len(table.sample)) if i != label_column]
        log.info(
            "%s: a matrix whose rows are %s, and whose columns are %s",
            table.label,
            "numbered from 0" if label_column is None else f"named in {table.name(label_column)!r}",
            "named" if table.names else "numbered from 0",
        )
        if not cell_columns:
            remedy = "set sep=" if table.untyped else None
            raise InputError(f"{table.label} has labels and no cells", remedy=remedy)
        return cls(label_column, cell_columns, _lower_ids(table, cell_columns), options)

    def edge_table(self, table: Table) -> Table:
        unfolder = _Unfolder(self, table)
        return Table(
            label=table.label,
            names=["row", "column", "cell"],
            sample=[table.sample[self.label_column or 0], list(self.lower_ids), []],
            batches=unfolder.batches,
            locate=unfolder.locate,
            untyped=table.untyped,
            roles=leading_roles(weighted=self.options.weight is not False),
        )


class _Unfolder:
    """Streams the edges of one matrix, and remembers the cells that the current batch came from."""

    def __init__(self, layout: MatrixLayout, table: Table) -> None:
        self.layout = layout
        self.table = table
        self.weights = WeightParser(layout.options.decimal)
        self.edges_before = 0
        self.rows = self.columns = np.zeros(0, np.int64)  # by edge of the current batch

    def batches(self, positions: list[int]) -> Iterator[Batch]:
        layout, ids = self.layout, self.layout.lower_ids
        lower_ids = arrow.column(np.array(ids, object if isinstance(ids[0], str) else np.int64))
        step = max(_CELLS_PER_BATCH // len(layout.cell_columns), 1)
        rows_before = 0
        last_label: list[object] = []
        for batch in self.table.batches([*layout.cell_columns, layout.label_column or 0]):
            for start in range(0, len(batch[0]), step):
                *cells, labels = (as_plain_cells(column[start : start + step]) for column in batch)
                rows, self.columns, weights = self._find_edges(cells, rows_before + start)
                self.rows = rows + rows_before + start
                has_labels = layout.label_column is not None
                upper = take(labels, rows) if has_labels else arrow.column(self.rows)
                edges = upper, take(lower_ids, self.columns), arrow.column(weights)
                yield [edges[i] for i in positions]
                self.edges_before += len(rows)
            rows_before += len(batch[0])
            last_label = as_list(batch[-1][-1:]) or last_label
        for name in filter(_TOTALS.fullmatch, {*map(str, last_label), str(ids[-1])}):
            log.warning("%s: %r is a vertex; if it holds totals, remove it", self.table.label, name)

    def _find_edges(
        self, columns: list[Cells], first_row: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the row, the column and the weight of each cell that is an edge, row by row."""
        height = len(columns[0])
        cells = _stack(columns)
        is_empty = missing_mask(cells, _NO_EDGE)
        try:
            weights = self.weights.parse(cells, ignored=is_empty | missing_mask(cells, _EDGE))
        except BadCell as bad:
            column, row = divmod(bad.index, height)
            name = self.table.name(self.layout.cell_columns[column])
            remedy = (
                "a cell is a number or empty, upper= names the one column of labels, "
                "and skip= leaves out lines above the header"
            )
            if bad.remedy not in (None, NAME_ANOTHER_COLUMN):  # A matrix has no column of weights.
                remedy = f"{bad.remedy}; {remedy}"
            place = self.table.place(first_row + row)._replace(column=name)
            raise InputError(bad.cause, place=place, remedy=remedy) from None
        edge_rows, edge_columns = np.nonzero(((weights != 0) & ~is_empty).reshape(-1, height).T)
        return edge_rows, edge_columns, weights[edge_columns * height + edge_rows]

    def locate(self, edge: int) -> Place:
        index = edge - self.edges_before
        column = self.layout.cell_columns[self.columns[index]]
        return self.table.locate(int(self.rows[index]))._replace(column=f"column {column}")


def _lower_ids(table: Table, cell_columns: list[int]) -> list[int] | list[str]:
    if not table.names:
        return list(range(len(cell_columns)))
    names = [table.names[i] for i in cell_columns]
    # The names of a typed table's columns are text even where they stand for integers.
    if not table.untyped and all(isinstance(parse_id(name), int) for name in names):
        return list(map(int, names))
    return names


def _find_label_column(table: Table) -> int | None:
    """Return the position of the rows' labels, or None if every column holds cells."""
    if (position := _pandas_index_column(table)) is not None:
        return position
    first = table.sample[0]
    word_count = sum(not is_matrix_cell(cell) for cell in first)
    if not table.names:  # A few words among numbers are bad cells, not labels.
        return 0 if 2 * word_count >= len(first) else None
    if margin := _empty_margin(table.names, table.sample):
        has_words = not all(map(is_matrix_cell, table.sample[margin]))
        return margin if has_words or is_label_name(table.names[margin]) else 0
    if word_count or is_label_name(table.names[0]):
        return 0
    for position, name in enumerate(table.names):
        if is_label_name(name) and not any(map(is_matrix_cell, table.sample[position])):
            return position
    labels = [int(text) for text in map(str, first) if text.isdecimal() and len(text) < 20]
    if len(set(labels)) < len(first):
        return None
    cell_values = {comparable(cell) for cells in table.sample[1:50] for cell in cells}
    names_are_numbers = all(map(str.isdecimal, table.names[1:]))
    if names_are_numbers or not cell_values.issuperset(labels) or labels == sorted(labels):
        return 0
    raise InputError(
        f"{quote_value(table.names[0])} may hold labels or cells",
        place=table.label,
        remedy="upper=0 takes it for labels, and if it is none, add a column of them",
    )


def _pandas_index_column(table: Table) -> int | None:
    """Return the position of the index that pandas wrote to a Parquet file, which comes last."""
    metadata = table.schema.pandas_metadata if table.schema else None
    for index in (metadata or {}).get("index_columns", ()):
        if table.names and index in table.names:
            return table.names.index(index)
        if isinstance(index, dict) and (index["start"], index["step"]) != (0, 1):
            raise InputError(
                f"{table.label} lacks its row labels", remedy="save it after reset_index()"
            )
    return None


def _empty_margin(names: list[str], sample: list[list[object]]) -> int:
    """Count the empty columns to the left of a table that starts further into a sheet."""
    margin = 0
    for name, cells in zip(names[:-1], sample, strict=False):
        if name or not all(map(is_missing, cells)):
            break
        margin += 1
    return margin


def _stack(columns: list[Cells]) -> Cells:
    """Join columns end to end."""
    import pyarrow as pa

    arrays = [cells for cells in columns if is_arrow(cells)]
    if len(arrays) == len(columns):
        if all(map(is_arrow_text, arrays)):
            return pa.concat_arrays([array.cast(pa.large_string()) for array in arrays])
        if all(str(array.type).startswith(_NUMERIC_TYPES) for array in arrays):
            return pa.concat_arrays([array.cast(pa.float64(), safe=False) for array in arrays])
    return [cell for cells in columns for cell in as_list(cells)]
