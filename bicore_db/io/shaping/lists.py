"""Unfold lists and baskets, in which a row holds all the neighbours of one upper vertex."""

import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import Any

import numpy as np

from bicore_db.errors import ArgumentError, InputError, Message, Option
from bicore_db.io.guessing import names
from bicore_db.io.guessing.roles import RoleChoice
from bicore_db.io.options import Options
from bicore_db.io.tables import (
    COLLECTIONS,
    Batch,
    Table,
    as_list,
    is_null,
    quote_value,
    quote_values,
    streamed_table,
)

_INNER_SEPARATORS = "|;, "


def unfold_lists(table: Table, options: Options, numbers: Iterator[int]) -> Table:
    """Return a table with a row for each neighbour. Baskets draw their IDs from `numbers`."""
    roles, lists = _choose_columns(table, options)
    cells = [cell for i in lists for cell in table.sample[i]]
    has_dicts = any(isinstance(cell, Mapping) for cell in cells) and options.weight is not False
    has_lists = len(lists) > 1 or any(isinstance(cell, COLLECTIONS) for cell in cells)
    text = "" if has_lists else "".join(cell for cell in cells if isinstance(cell, str))
    separators = _INNER_SEPARATORS[: 3 if options.sep and options.layout == "baskets" else 4]
    sep = next((sep for sep in separators if sep in text), None if has_lists else "|")
    out = list(dict.fromkeys(["upper", "lower", *roles, *["weight"] * has_dicts]))

    def unfold(batch: Batch) -> Batch:
        columns = list(map(as_list, batch.columns))
        rows = list(zip(*columns[len(roles) :], strict=True))
        items = [_items(row, sep, table.untyped) for row in rows]
        given = dict(zip(roles, columns, strict=False))
        given.setdefault("upper", [next(numbers) for _ in rows] if "upper" not in given else [])
        if has_dicts:
            given["weight"] = [list(row[0].values()) if row[0] else [] for row in rows]
        unfolded = {"lower": list(chain.from_iterable(items))}
        for role, values in given.items():
            unfolded[role] = list(_spread(role, values, items, batch))
        origins = np.repeat(np.arange(len(rows)), list(map(len, items)))
        return Batch([unfolded[role] for role in out], lambda i: batch.place(int(origins[i])))

    batches = map(unfold, table.batches([*roles.values(), *lists]))
    labels = [table.names[roles[role]] if role in roles else role for role in out]
    edges = streamed_table(table.label, labels, batches)
    uppers, lowers = (list(map(str, cells)) for cells in edges.sample[:2])
    if {*lowers} == {"0", "1"} and len(lowers) > 2 * len({*uppers}):
        raise table.refusal("its cells are 0 and 1", Message("give {}", Option("layout", "matrix")))
    return edges._replace(
        roles={role: i for i, role in enumerate(out)},
        untyped=table.untyped or (bool(sep) and bool(text)),
        sep=table.sep,
    )


def _choose_columns(table: Table, options: Options) -> tuple[dict[str, int], list[int]]:
    """Return the roles that hold for a whole row, and the columns of neighbours."""
    is_baskets = options.layout == "baskets"
    if is_baskets and options.upper is not None:
        remedy = Message("give {} to read IDs", Option("layout", "lists"))
        raise ArgumentError("baskets are numbered, so no column is upper", remedy=remedy)
    choice = RoleChoice(table, options)
    roles, keys = choice.roles, list(map(names.key, table.names))
    if not is_baskets:
        choice.take("upper", choice.named(names.SIDE_NAMES["upper"])[:1])
    if any(keys):
        choice.take_named_weight()
        choice.take_time()
    free = choice.free() if any(keys) else [i for i in range(len(keys)) if i not in roles.values()]
    named = [roles.pop("lower")] if "lower" in roles else []
    lists = (
        named
        or [i for i in free if re.fullmatch(r"\D*\d+", keys[i])]  # as in `item1`, `item2`
        or [i for i in free if names.LIST.fullmatch(keys[i])][:1]
        or [i for i in free if any(map(_is_list, choice.values[i]))]
    )
    if not is_baskets:
        others = [i for i in choice.named(["id"]) + free if i not in lists]
        choice.take("upper", (others or free or [0])[:1])
    lists = [i for i in lists or free if i != roles.get("upper")]
    if not lists or len({re.sub(r"\d+", "", keys[i]) for i in lists} - {""}) > 1:
        raise table.refusal(
            f"cannot tell which of {quote_values(table.names)} holds the lists",
            Message("name it with {}, or give {}", Option("lower"), Option("layout", "matrix")),
        )
    return choice.result(), lists


def _is_list(cell: object) -> bool:
    return isinstance(cell, COLLECTIONS) or (isinstance(cell, str) and "|" in cell)


def _items(row: tuple[Any, ...], sep: str | None, untyped: bool) -> list[Any]:
    """Return the IDs in a row's cells. `sep` splits text, and brackets may enclose it."""
    items: list[Any] = []
    for cell in row:
        if isinstance(cell, str) and sep:
            items += filter(None, map(str.strip, cell.split(sep)))
        elif isinstance(cell, Iterable) and not isinstance(cell, str | bytes):
            items.extend(cell)
        elif not is_null(cell) or (isinstance(cell, str) and cell):
            items.append(cell)
    if not (untyped or sep or len(row) > 1):
        return items
    if items and f"{str(items[0])[:1]}{str(items[-1])[-1:]}" in ("[]", "{}", "()"):
        items = list(filter(None, (item.strip("[]{}()'\", ") for item in items)))
    while len(items) > 1 and is_null(items[-1]):  # `NA` may fill up a short row.
        items.pop()
    return items


def _spread(role: str, values: list[Any], items: list[list[Any]], batch: Batch) -> Iterator[Any]:
    """Yield a value for each neighbour: the row's own, or one from its list of them."""
    for index, (value, ids) in enumerate(zip(values, items, strict=True)):
        if role == "upper" or not isinstance(value, COLLECTIONS):
            value = [value] * len(ids)
        if len(value) != len(ids):
            cause = f"{quote_value(value)} is not one {role} for each of {len(ids)} neighbours"
            raise InputError(cause, place=batch.place(index))
        yield from value
