"""Rows that come one at a time: tuples, named tuples and dicts."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, islice, zip_longest
from typing import Any

import numpy as np

from bicore_db.errors import InputError
from bicore_db.io.cells import is_missing, quote_value
from bicore_db.io.networks import attribute_table
from bicore_db.io.ops import op_word, resembles_op, unknown_op
from bicore_db.io.roles import KNOWN_NAMES, name_key
from bicore_db.io.table import Batch, Options, Table, streamed
from bicore_db.io.times import is_date, is_epoch
from bicore_db.io.weights import is_number
from bicore_db.util.rows import OPS

CHUNK_ROWS = 50_000
LABEL = "the source"
FIELDS = ["op", "upper", "lower", "weight", "time"]


def chunks(rows: Iterable[Any]) -> Iterator[list[Any]]:
    remaining = iter(rows)
    while chunk := list(islice(remaining, CHUNK_ROWS)):
        yield chunk


def tuple_table(source: Iterable[Any], options: Options, changes: bool) -> Table:
    remaining = iter(source)
    first = list(islice(remaining, CHUNK_ROWS))
    rows = chain(first, remaining)
    if first and isinstance(first[0], Mapping):
        names = list({key: None for row in first if isinstance(row, Mapping) for key in row})
        values: Iterator[Any] = (_values(row, names, number) for number, row in enumerate(rows, 1))
        return streamed(LABEL, list(map(str, names)), _transposed(values, len(names)))
    triples = first and isinstance(first[0], tuple | list) and len(first[0]) == 3
    if triples and isinstance(first[0][2], Mapping):
        return attribute_table([_attributed(row, n) for n, row in enumerate(rows, 1)], LABEL)
    fields = list(getattr(first[0], "_fields", ())) if first else []
    if options.layout == "lists" and not (options.asked or fields):
        values = (_sequence(row, number) or (None,) for number, row in enumerate(rows, 1))
        pairs = ((row[0], row[1] if len(row) == 2 else row[1:]) for row in values)
        return streamed(LABEL, None, _transposed(pairs, 2))
    if options.asked or options.unfolds or KNOWN_NAMES.intersection(map(name_key, fields)):
        width = max((len(_sequence(row, n)) for n, row in enumerate(first, 1)), default=0)
        values = (_sequence(row, number) for number, row in enumerate(rows, 1))
        return streamed(LABEL, fields or None, _transposed(values, width))
    with_ops = changes and any(
        isinstance(row, tuple | list) and row and op_word(row[0]) in OPS for row in first
    )
    full = (_full(row, number, changes, with_ops) for number, row in enumerate(rows, 1))
    roles = {role: i for i, role in enumerate(FIELDS) if getattr(options, role, None) is not False}
    return streamed(LABEL, FIELDS, _transposed(full, len(FIELDS)))._replace(roles=roles)


def _transposed(rows: Iterable[Any], width: int) -> Iterator[Batch]:
    for chunk in chunks(rows):
        columns = list(zip_longest(*chunk))
        yield columns + [(None,) * len(chunk)] * (width - len(columns))


def _values(row: Any, names: list[Any], number: int) -> list[Any]:
    if not isinstance(row, Mapping):
        raise InputError(
            f"{LABEL}, row {number}: {quote_value(row)} is no dict, as the first row is"
        )
    return [row.get(name) for name in names]


def _attributed(row: Any, number: int) -> Any:
    if len(row := _sequence(row, number)) != 3 or not isinstance(row[2], Mapping):
        raise InputError(
            f"{LABEL}, row {number}: {quote_value(row)} is not (upper, lower, attributes)"
        )
    return row


def _sequence(row: Any, number: int) -> tuple[Any, ...]:
    if type(row) is tuple:
        return row
    if len(getattr(row, "shape", ())) > 1:
        raise InputError(f"{LABEL}, row {number} is a table; concatenate the tables, and load that")
    if isinstance(row, str | bytes | Mapping | set | frozenset) or not isinstance(row, Iterable):
        raise InputError(
            f"{LABEL}, row {number}: {quote_value(row)} is no tuple; "
            "give a list of tuples such as [(upper, lower, weight)]"
        )
    return tuple(row)


def _full(row: Any, number: int, changes: bool, with_ops: bool) -> tuple[Any, ...]:
    """Any tuple as (op, upper, lower, weight, time)."""
    row = values = _sequence(row, number)
    op = "insert"
    if row and isinstance(row[0], str):
        word = op_word(row[0])
        if word in OPS and (changes or len(row) > 3 or (word == "remove" and len(row) == 3)):
            op, values = word, row[1:]
        elif changes and _starts_with_op(row, with_ops):
            raise InputError(
                f"{LABEL}, row {number}: {unknown_op(row[0])}. "
                "If that is an upper ID, put 'insert' before it"
            )
    if len(values) == 2:
        return op, *values, 1.0, None
    if len(values) == 3:
        dated = not isinstance(values[2], float | int) and is_date(values[2])
        return (op, *values[:2], 1.0, values[2]) if dated else (op, *values, None)
    if len(values) == 4:
        return op, *values
    form = "[op,] " * changes + "upper, lower[, weight[, time]]"
    raise InputError(f"{LABEL}, row {number}: {quote_value(row)} is not of the form ({form})")


def _starts_with_op(row: tuple[Any, ...], with_ops: bool) -> bool:
    """Whether a tuple that starts with text reads better as a change than as an edge."""
    if len(row) < 3:
        return False
    if len(row) > 4 or resembles_op(op_word(row[0])):
        return True
    if isinstance(row[2], float | np.floating) or is_missing(row[2]) or is_date(row[2]):
        return False
    timed = len(row) == 3 or row[3] is None or is_date(row[3]) or is_epoch(row[3])
    return with_ops or not is_number(row[2]) or not timed
