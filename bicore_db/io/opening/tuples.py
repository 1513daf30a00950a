"""Open rows that come one at a time: tuples, named tuples and dicts."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from itertools import chain, count, islice, repeat, zip_longest
from typing import Any, TypeAlias

import numpy as np

from bicore_db.errors import InputError, Place
from bicore_db.io.guessing.names import is_usual
from bicore_db.io.options import LookupOptions, Options
from bicore_db.io.tables import Cells, Table, numbered, quote_value, streamed_table
from bicore_db.io.values.ops import KNOWN_OPS, op_word, resembles_op
from bicore_db.io.values.times import TIME, certain_time, is_date
from bicore_db.util.rows import OPS, IdColumn, Rows

Row: TypeAlias = tuple[Any, ...]

CHUNK_ROWS = 50_000
CHANGE_FIELDS = ["op", "upper", "lower", "weight", "time"]


def tuple_table(source: Iterable[Any], options: Options) -> Table:
    """Return a table of rows, whose kind is that of the first one."""
    remaining = iter(source)
    head = list(islice(remaining, CHUNK_ROWS))
    first, rows = head[0] if head else (), chain(head, remaining)
    if isinstance(first, tuple | list) and len(first) == 3 and isinstance(first[2], Mapping):
        return attribute_table(list(map(_as_tuple, rows, count(1))))
    if isinstance(first, Mapping):
        keys = {key: None for row in head if isinstance(row, Mapping) for key in row}
        return _table_of(map(_dict_values, rows, repeat(keys), count(1)), list(map(str, keys)))
    is_lookup = isinstance(options, LookupOptions)
    if (options.layout == "baskets" and not options.named_columns) or (
        is_lookup and not isinstance(first, tuple | list)
    ):
        return _table_of(zip(rows), [""])
    tuples = map(_as_tuple, rows, count(1))
    names = list(getattr(first, "_fields", ()))
    if options.layout == "lists" and not options.named_columns and not names:
        return _table_of(
            (row if len(row) == 2 else (*row[:1], row[1:]) for row in tuples), ["", ""]
        )
    if options.named_columns or options.unfolds or is_lookup or any(map(is_usual, names)):
        return _table_of(tuples, names or [""] * max(map(len, head), default=0))
    has_ops = options.changes and any(
        isinstance(row, tuple | list) and row and op_word(row[0]) in OPS for row in head
    )
    full_rows = (_as_change(row, number, options, has_ops) for number, row in enumerate(tuples, 1))
    roles = {role: i for i, role in enumerate(CHANGE_FIELDS)}
    return _table_of(full_rows, CHANGE_FIELDS)._replace(roles=roles)


def attribute_table(edges: Sequence[Row]) -> Table:
    """Return a table with a column for each attribute. As in NetworkX, no `weight` means 1."""
    for number, edge in enumerate(edges, 1):
        if len(edge) != 3 or not isinstance(edge[2], Mapping):
            raise _bad_row(number, f"{quote_value(edge)} is not (upper, lower, attributes)")
    keys = list({key: None for edge in edges for key in edge[2]})
    rows = (
        (upper, lower, *(attributes.get(key, 1 if key == "weight" else None) for key in keys))
        for upper, lower, attributes in edges
    )
    return _table_of(rows, ["upper", "lower", *map(str, keys)])


def _table_of(rows: Iterator[Sequence[object]], names: list[str]) -> Table:
    def parts() -> Iterator[list[Cells]]:
        while chunk := list(islice(rows, CHUNK_ROWS)):
            columns: list[Cells] = list(islice(zip_longest(*chunk), len(names)))
            yield columns + [(None,) * len(chunk)] * (len(names) - len(columns))

    return streamed_table("the source", names, numbered(parts()))


def _bad_row(number: int, cause: str, remedy: str | None = None) -> InputError:
    return InputError(cause, place=Place("the source", "row", number), remedy=remedy)


def _dict_values(row: object, keys: dict[object, None], number: int) -> list[object]:
    if not isinstance(row, Mapping):
        raise _bad_row(number, f"{quote_value(row)} is no dict, as the first row is")
    if number > CHUNK_ROWS and (late := [k for k in row if k not in keys and is_usual(str(k))]):
        cause = f"the key {quote_value(late[0])} is in none of the first {CHUNK_ROWS:,} rows"
        raise _bad_row(number, cause, "give every row that key")
    return [row.get(key) for key in keys]


def _as_tuple(row: object, number: int) -> Row:
    if type(row) is tuple:
        return row
    if len(getattr(row, "shape", ())) > 1:
        raise _bad_row(number, "this row is a table", "concatenate the tables, and load that")
    if isinstance(row, str | bytes | Mapping | set | frozenset) or not isinstance(row, Iterable):
        remedy = "give a list of tuples such as [(upper, lower, weight)]"
        raise _bad_row(number, f"{quote_value(row)} is no tuple", remedy)
    return tuple(row)


def _as_change(row: Row, number: int, options: Options, has_ops: bool) -> Row:
    """Return any tuple as (op, upper, lower, weight, time)."""
    op: str = options.op or "insert"
    values, changes = row, options.changes
    if len(row) > 2 and isinstance(row[0], str):
        word = op_word(row[0])
        # Among edges, three fields that start with `add` or `insert` may be a weighted edge.
        if word in OPS and (changes or len(row) > 3 or word == "remove"):
            op, values = word, row[1:]
        elif changes and (resembles_op(word) or (has_ops and not isinstance(row[2], float))):
            remedy = f"{KNOWN_OPS}. If that is an upper ID, put 'insert' before it"
            raise _bad_row(number, f"unknown op {quote_value(row[0])}", remedy)
    if len(values) == 2 and not (changes and op_word(row[0]) in OPS and values is row):
        return op, *values, 1.0, None
    if len(values) == 3:
        upper, lower, last = values
        is_time = not isinstance(last, float | int) and is_date(last)
        return (op, upper, lower, 1.0, last) if is_time else (op, upper, lower, last, None)
    if len(values) == 4:
        return op, *values
    form = f"{'[op,] ' * changes}upper, lower[, weight[, time]]"
    raise _bad_row(number, f"{quote_value(row)} is not of the form ({form})")


def read_single_change(changes: object) -> Rows | None:
    """Return the rows of a list of one plain change, as `insert` and `remove` make it.

    This is many times faster than `read`. Anything else gives None, for `read` to take or refuse.
    """
    if type(changes) is not list or len(changes) != 1:
        return None
    change = changes[0]
    if type(change) is not tuple or not 3 <= len(change) <= 5:
        return None
    op, upper, lower, weight, time = change + (1.0, None)[len(change) - 3 :]
    upper, lower = _single_id(upper), _single_id(lower)
    is_float = isinstance(weight, float) or (type(weight) is int and abs(weight) < 2**53)
    if not (type(op) is str and op in OPS and upper and lower and is_float):
        return None
    moment = certain_time(time) if type(time) in (str, datetime) else None
    if not math.isfinite(weight) or (moment is None and time is not None):
        return None
    times = None if moment is None else np.array([moment], TIME)
    return Rows(
        upper, lower, np.array([weight], float), times, np.array([OPS.index(op)], np.int8), {}
    )


def _single_id(value: Any) -> IdColumn | None:
    """Return the column of one ID, or None if the ID needs the full checks."""
    if type(value) in (int, np.int64, np.int32) and -(2**63) <= int(value) < 2**63:
        return IdColumn(np.zeros(1, np.uint32), np.array([value], np.int64))
    if type(value) is str and value and value.isascii():
        return IdColumn(np.zeros(1, np.uint32), np.array([value], object))
    return None
