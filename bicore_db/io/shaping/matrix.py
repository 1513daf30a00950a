"""Unfold a matrix, in which a row is an upper vertex and a column is a lower one."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from bicore_db.errors import ArgumentError, Message, Option, Place
from bicore_db.io.guessing import names
from bicore_db.io.guessing.header import MARKS
from bicore_db.io.guessing.roles import find_column
from bicore_db.io.options import Options, one_of
from bicore_db.io.tables import (
    EDGE_ROLES,
    Batch,
    Table,
    distinct,
    is_null,
    plain,
    quote_value,
    streamed_table,
    take,
)
from bicore_db.io.values.weights import as_number, is_number
from bicore_db.util.rows import parse_id

_TOTAL = re.compile(r"(?i)all|(grand )?totals?|sum")


def unfold_matrix(table: Table, options: Options) -> Table:
    """Return a table with a row for each cell that is an edge."""
    if any(column not in (None, False) for column in (options.lower, options.weight, options.time)):
        raise ArgumentError(Message("of a matrix's columns, name only {}", Option("upper")))
    used = [i for i, cells in enumerate(table.sample) if table.names[i] or any(map(_is_set, cells))]
    used = list(range(used[0] if any(table.names) else 0, len(table.names)))
    labels = _find_labels(table, used, options)
    columns = [i for i in used if i != labels and (table.names[i] or not any(table.names))]
    lowers = [parse_id(table.names[i]) if table.names[i] else n for n, i in enumerate(columns)]
    _refuse_totals(table, columns)

    def batches() -> Iterator[Batch]:
        done, last_label = 0, None
        for batch in table.batches(columns if labels is None else [*columns, labels]):
            if size := len(batch.columns[0]):
                uppers = list(range(done, done + size)) if labels is None else batch.columns[-1]
                yield _unfold(batch, plain(uppers), lowers)
                done, last_label = done + size, distinct(uppers[-1:])[0][0]
        if _TOTAL.fullmatch(str(last_label)):
            raise table.refusal(f"the row {quote_value(last_label)} holds totals", "remove it")

    edges = streamed_table(table.label, ["row", "column", "cell"], batches())
    return edges._replace(roles=EDGE_ROLES, untyped=table.untyped, sep=table.sep)


def _is_set(cell: object) -> bool:
    return not is_null(cell)


def _weight(cell: Any) -> object:
    """Return a cell as a weight that is still to be read, or None if it is no edge."""
    if isinstance(cell, str) and cell.lower() in MARKS:
        cell = MARKS[cell.lower()]
    is_edge = _is_set(cell) and as_number(cell) != 0 and as_number(cell, ",") != 0
    return cell if is_edge else None


def _unfold(batch: Batch, uppers: Any, lowers: list[int | str]) -> Batch:
    found = []
    for number, cells in enumerate(batch.columns[: len(lowers)]):
        values, indices = distinct(plain(cells))
        weights = np.fromiter(map(_weight, values), object, len(values))
        rows = np.flatnonzero(np.array([weight is not None for weight in weights])[indices])
        found.append((rows, np.full(len(rows), number), weights[indices[rows]]))
    rows, columns, weights = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(rows, kind="stable")
    rows, columns = rows[order], columns[order]

    def place(index: int) -> Place:
        return batch.place(int(rows[index]))._replace(column=f"column {lowers[columns[index]]}")

    return Batch([take(uppers, rows), take(lowers, columns), weights[order].tolist()], place)


def _find_labels(table: Table, used: list[int], options: Options) -> int | None:
    """Return the column that labels the rows. Without one, they are numbered."""
    if options.upper is not None:
        return None if options.upper is False else find_column(table, "upper", options.upper)
    for i in (used[0], used[-1]):
        cells = [cell for cell in table.sample[i] if _is_set(cell)]
        words = [cell for cell in cells if not is_number(cell) and str(cell).lower() not in MARKS]
        is_named = names.stem(table.names[i]) in ("upper", "id", "index", *names.USERS[:-1])
        if 2 * len(words) > len(cells) or is_named:
            return i
    first, *others = (table.names[i] for i in used)
    is_apart = not is_number(first) and all(map(is_number, others))
    if any(others) and (names.INDEX.fullmatch(names.key(first)) or is_apart):
        return used[0]
    numbers = [as_number(cell) for cell in table.sample[used[0]]]
    if len(set(numbers)) == len(numbers) > 2 and all(number % 1 == 0 for number in numbers):
        raise table.refusal(
            f"{quote_value(table.name(used[0]))} may hold the rows' labels, or cells",
            Message("give {}", one_of("upper", [used[0], False])),
        )
    return None


def _refuse_totals(table: Table, columns: list[int]) -> None:
    """Refuse a last column that is called a total, or is the sum of the others in every row."""
    if not columns:
        raise table.refusal("it has no cells beside its labels", Message("give {}", Option("sep")))
    cells = np.nan_to_num([list(map(as_number, table.sample[i][:20])) for i in columns])
    is_sum = min(cells.shape) > 2 and np.allclose(cells[:-1].sum(axis=0), cells[-1])
    is_sum = is_sum and (np.count_nonzero(cells[:-1], axis=0) > 1).any()
    if is_sum or _TOTAL.fullmatch(table.names[columns[-1]]):
        cause = f"the column {quote_value(table.name(columns[-1]))} holds totals"
        raise table.refusal(cause, "remove the totals of the rows and the columns")
