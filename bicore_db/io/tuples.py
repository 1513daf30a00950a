"""Make tables of rows that come one at a time: tuples, named tuples and dicts."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, count, islice, zip_longest
from typing import TypeAlias, TypeVar

import numpy as np

from bicore_db.errors import InputError, Place
from bicore_db.io.changes import KNOWN_OPS, describe_bad_op, op_word, resembles_op
from bicore_db.io.options import Options
from bicore_db.io.roles import KNOWN_NAMES, name_key
from bicore_db.io.table import (
    COLLECTIONS,
    Batch,
    Table,
    is_missing,
    quote_value,
    single_batch_table,
    streamed_table,
)
from bicore_db.io.times import is_date, is_epoch
from bicore_db.io.weights import is_number
from bicore_db.util.rows import OPS, SIDES

T = TypeVar("T")
Row: TypeAlias = tuple[object, ...]
AttributedEdge: TypeAlias = tuple[object, object, Mapping[object, object]]

CHUNK_ROWS = 50_000
CHANGE_FIELDS = ["op", "upper", "lower", "weight", "time"]
_LABEL = "the source"


def in_chunks(rows: Iterable[T]) -> Iterator[list[T]]:
    remaining = iter(rows)
    while chunk := list(islice(remaining, CHUNK_ROWS)):
        yield chunk


def tuple_table(source: Iterable[object], options: Options, changes: bool) -> Table:
    """Return a table of rows, whose kind is that of the first one."""
    remaining = iter(source)
    head = list(islice(remaining, CHUNK_ROWS))
    first = head[0] if head else None
    rows = chain(head, remaining)
    if isinstance(first, Mapping):
        keys = list({key: None for row in head if isinstance(row, Mapping) for key in row})
        values = (_dict_values(row, keys, number) for number, row in enumerate(rows, 1))
        return _table_of(values, list(map(str, keys)), len(keys))
    if options.layout == "baskets" and not options.named_columns:
        return _table_of(map(_as_basket, rows), None, 1)
    tuples = map(_as_tuple, rows, count(1))
    if isinstance(first, tuple | list) and len(first) == 3 and isinstance(first[2], Mapping):
        return attribute_table(list(map(_as_attributed_edge, tuples, count(1))), _LABEL)
    names = list(getattr(first, "_fields", ()))
    if options.layout == "lists" and not options.named_columns and not names:
        return _table_of(map(_as_vertex_and_list, tuples), None, 2)
    if options.named_columns or options.unfolds or KNOWN_NAMES.intersection(map(name_key, names)):
        width = max(map(len, map(_as_tuple, head, count(1))), default=0)
        return _table_of(tuples, names or None, width)
    has_ops = changes and any(
        isinstance(row, tuple | list) and row and op_word(row[0]) in OPS for row in head
    )
    full_rows = (_as_change(row, number, changes, has_ops) for number, row in enumerate(tuples, 1))
    roles = {
        role: i for i, role in enumerate(CHANGE_FIELDS) if getattr(options, role, None) is not False
    }
    return _table_of(full_rows, CHANGE_FIELDS, len(CHANGE_FIELDS))._replace(roles=roles)


def attribute_table(edges: Sequence[AttributedEdge], label: str) -> Table:
    """Return a table with a column for each attribute. As in NetworkX, no `weight` means 1."""
    keys = {key: None for _, _, attributes in edges for key in attributes if key not in SIDES}
    columns = {"upper": [edge[0] for edge in edges], "lower": [edge[1] for edge in edges]}
    for key in keys:
        default = 1 if key == "weight" else None
        columns[str(key)] = [attributes.get(key, default) for _, _, attributes in edges]
    return single_batch_table(label, columns)


def _table_of(rows: Iterable[Sequence[object]], names: list[str] | None, width: int) -> Table:
    def batches() -> Iterator[Batch]:
        for chunk in in_chunks(rows):
            columns = list(zip_longest(*chunk))
            yield columns + [(None,) * len(chunk)] * (width - len(columns))

    return streamed_table(_LABEL, names, batches())


def _bad_row(number: int, cause: str, remedy: str | None = None) -> InputError:
    return InputError(cause, place=Place(_LABEL, "row", number), remedy=remedy)


def _dict_values(row: object, keys: list[object], number: int) -> list[object]:
    if not isinstance(row, Mapping):
        raise _bad_row(number, f"{quote_value(row)} is no dict, as the first row is")
    return [row.get(key) for key in keys]


def _as_tuple(row: object, number: int) -> Row:
    if type(row) is tuple:
        return row
    if len(getattr(row, "shape", ())) > 1:
        error = _bad_row(number, "this row is a table", "concatenate the tables, and load that")
        # The message reads as one sentence, with the place as its subject.
        error.args = (f"{error.place} is a table; {error.remedy}",)
        raise error
    if isinstance(row, str | bytes | Mapping | set | frozenset) or not isinstance(row, Iterable):
        raise _bad_row(
            number,
            f"{quote_value(row)} is no tuple",
            "give a list of tuples such as [(upper, lower, weight)]",
        )
    return tuple(row)


def _as_attributed_edge(row: Row, number: int) -> AttributedEdge:
    if len(row) != 3 or not isinstance(row[2], Mapping):
        raise _bad_row(number, f"{quote_value(row)} is not (upper, lower, attributes)")
    return row[0], row[1], row[2]


def _as_vertex_and_list(row: Row) -> Row:
    """Accept both `(vertex, neighbours)` and `(vertex, neighbour, neighbour, ...)`."""
    if len(row) == 2:
        return row
    return (row[0] if row else None), row[1:]


def _as_basket(row: object) -> Row:
    """Return a row of one cell: the items as a list, or as the text that holds them."""
    if isinstance(row, str | bytes) or not isinstance(row, Iterable):
        return (row,)
    return (list(row),)


def _as_change(row: Row, number: int, changes: bool, has_ops: bool) -> Row:
    """Return any tuple as (op, upper, lower, weight, time)."""
    op, values = "insert", row
    if row and isinstance(row[0], str):
        word = op_word(row[0])
        # Among edges, three fields that start with `add` or `insert` may be a weighted edge.
        if word in OPS and (changes or len(row) > 3 or (word == "remove" and len(row) == 3)):
            op, values = word, row[1:]
            if number == 1 and any(isinstance(value, COLLECTIONS) for value in values):
                raise _bad_row(
                    number, f"{quote_value(row)} holds a list", "make a change for each edge"
                )
        elif changes and _starts_with_unknown_op(row, has_ops):
            remedy = f"{KNOWN_OPS}. If that is an upper ID, put 'insert' before it"
            raise _bad_row(number, describe_bad_op(row[0]), remedy)
    if len(values) == 2:
        return op, *values, 1.0, None
    if len(values) == 3:
        upper, lower, last = values
        if not isinstance(last, float | int) and is_date(last):
            return op, upper, lower, 1.0, last
        return op, upper, lower, last, None
    if len(values) == 4:
        return op, *values
    form = "upper, lower[, weight[, time]]"
    if changes:
        form = f"[op,] {form}"
    raise _bad_row(number, f"{quote_value(row)} is not of the form ({form})")


def _starts_with_unknown_op(row: Row, has_ops: bool) -> bool:
    """Return whether a tuple that starts with text reads better as a change than as an edge."""
    if len(row) < 3:
        return False
    if len(row) > 4 or resembles_op(op_word(row[0])):
        return True
    third = row[2]  # This is the weight or time of an edge, or the lower ID of a change.
    if isinstance(third, float | np.floating) or is_missing(third) or is_date(third):
        return False
    ends_like_edge = len(row) == 3 or row[3] is None or is_date(row[3]) or is_epoch(row[3])
    return has_ops or not is_number(third) or not ends_like_edge
