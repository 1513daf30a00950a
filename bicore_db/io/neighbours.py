"""Turn a table of vertices and their lists of neighbours into one of edges."""

import json
import re
from bisect import bisect_right
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from bicore_db.errors import InputError
from bicore_db.io.cells import COLLECTIONS, as_list, is_missing, listed, quote_value, unpacked
from bicore_db.io.roles import (
    INDEX_NAME,
    LIST_NAME,
    LONG_ITEMS,
    LONG_USERS,
    TIME_NAMES,
    WEIGHT_NAMES,
    asked_roles,
    name_key,
)
from bicore_db.io.table import BATCH_ROWS, Batch, Options, Table, log
from bicore_db.util import arrow
from bicore_db.util.rows import parse_id


def lists_table(table: Table, options: Options) -> Table:
    """A row's weight and time hold for all its edges, unless they are lists too."""
    roles, lowers = _columns(table, options)
    cells = [cell for at in lowers for cell in table.sample[at]]
    texts = [cell for cell in cells if isinstance(cell, str) and len(lowers) == 1]
    gap = next((gap for gap in "|;," if any(gap in text for text in texts)), None)
    weighed = any(isinstance(cell, Mapping) for cell in cells) and options.weight is not False
    names = {"upper": table.name(roles["upper"]), "lower": table.name(lowers[0])}
    names |= {role: table.name(at) for role, at in roles.items()}
    names |= {"weight": names["lower"]} if weighed else {}
    log.info("%s: lists, with %s", table.label, ", ".join(f"{r} = {n!r}" for r, n in names.items()))
    ends: list[int] = []  # for each row of the last batch, the edges up to its end
    before = [0, 0]  # the rows and the edges above that batch

    def spread(row: tuple[Any, ...]) -> dict[str, list[Any]]:
        own, held = dict(zip(roles, row, strict=False)), row[len(roles) :]
        ids = [one for one in held if not is_missing(one)]
        if len(held) == 1 and ids:
            ids = _members(ids[0], gap, table.untyped)
        if weighed and isinstance(held[0], Mapping):
            own["weight"] = [
                w.get("weight", 1) if isinstance(w, Mapping) else w for w in held[0].values()
            ]
        found = {"lower": ids}
        for role in names.keys() - {"lower"}:
            cell = own.get(role)
            several = isinstance(cell, COLLECTIONS) or (
                role == "weight" and isinstance(cell, str) and (gap or " ") in cell
            )
            found[role] = (
                _members(cell, gap, True) if several and role != "upper" else [cell] * len(ids)
            )
            if len(found[role]) != len(ids):
                raise ValueError(
                    f"{quote_value(cell)} is not one {role} for each of {len(ids)} IDs"
                )
        return found

    def batches(positions: list[int]) -> Iterator[Batch]:
        for batch in table.batches([*roles.values(), *lowers]):
            rows = zip(*(as_list(unpacked(cells)) for cells in batch), strict=True)
            for number, row in enumerate(rows, 1):
                if not ends:
                    columns: dict[str, list[Any]] = {role: [] for role in names}
                try:
                    for role, values in spread(row).items():
                        columns[role] += values
                except ValueError as error:
                    place = table.place(before[0] + len(ends))
                    raise InputError(f"{table.label}, {place}: {error}") from None
                ends.append(len(columns["lower"]))
                if ends[-1] >= BATCH_ROWS or number == len(batch[0]):
                    found = [list(columns.values())[i] for i in positions]
                    yield [_text(cells) for cells in found] if table.untyped else found
                    before[:] = before[0] + len(ends), before[1] + ends[-1]
                    ends.clear()

    def place(edge: int) -> str:
        return table.place(before[0] + bisect_right(ends, edge - before[1]))

    first = [one for cell in cells if cell is not None for one in _sampled(cell, gap)]
    sample = [table.sample[roles["upper"]], first]
    places = {role: i for i, role in enumerate(names)}
    return Table(table.label, list(names.values()), sample, batches, place, table.untyped, places)


def _columns(table: Table, options: Options) -> tuple[dict[str, int], list[int]]:
    """The roles but lower, and the column of lists, or those that each hold one neighbour."""
    roles = asked_roles(table, options)
    keys = [name_key(name) for name in table.names or [""] * len(table.sample)]

    def free() -> list[int]:
        return [i for i in range(len(keys)) if i not in roles.values()]

    for role, names in (("weight", WEIGHT_NAMES), ("time", TIME_NAMES)):
        if found := [i for i in free() if keys[i] in names or keys[i][:-1] in names]:
            roles.setdefault(role, found[0])
    lists = [i for i in free() if any(isinstance(c, COLLECTIONS) for c in table.sample[i])]
    plain = [i for i in free() if i not in lists]
    plain.sort(
        key=lambda i: (
            keys[i] not in LONG_USERS,
            bool(table.names and INDEX_NAME.fullmatch(keys[i])),
        )
    )
    if plain:
        roles.setdefault("upper", plain[0])
    named = [i for i in lists or free() if LIST_NAME.fullmatch(keys[i])]
    named += [i for i in lists if keys[i] in LONG_ITEMS]
    own = [
        i
        for i in free()
        if i < len(keys) - table.folders and not (keys[i] == "" and i < roles.get("upper", 0))
    ]
    lists = lists or [i for i in own if any("|" in str(cell) for cell in table.sample[i])]
    lowers = [roles.pop("lower")] if "lower" in roles else named[:1] or lists or own
    if "upper" not in roles or not lowers or (len(lowers) > 1 and lists):
        raise InputError(
            f"{table.label}: found no one column of vertices and one of their lists among "
            f"{listed(list(map(table.name, range(len(keys)))))}; name them with upper= and lower="
        )
    return {role: at for role, at in roles.items() if getattr(options, role) is not False}, lowers


def _members(cell: Any, gap: str | None, untyped: bool) -> list[Any]:
    """A list's members. In text they are split at `gap`, or else at spaces."""
    if not isinstance(cell, str):
        return list(cell) if isinstance(cell, COLLECTIONS) else [cell]
    text = cell.strip()
    if not re.fullmatch(r"\[.*\]|\{.*\}", text, re.S):
        found = [one.strip() for one in text.split(gap) if one.strip()]
        return found if untyped else list(map(parse_id, found))
    with suppress(ValueError, RecursionError):
        if text[0] == "[":
            return json.loads(text, parse_int=str if untyped else int, parse_float=str)
    if text[0] == "{" and ":" in text:
        raise ValueError(
            f"{quote_value(text)} is a dict written as text; load the dicts themselves"
        )
    bare = r"[^,\s][^,]*" if "," in text else r"\S+"  # Python writes commas, and NumPy none
    found = [
        "".join(one).strip() for one in re.findall(rf"""'(.*?)'|"(.*?)"|({bare})""", text[1:-1])
    ]
    return found if untyped else list(map(parse_id, found))


def _sampled(cell: Any, gap: str | None) -> list[Any]:
    with suppress(ValueError):  # it is blamed at its turn
        return _members(cell, gap, True)[:20]
    return []


def _text(cells: list[Any]) -> Any:
    return arrow.text_column("" if cell is None else str(cell) for cell in cells)
