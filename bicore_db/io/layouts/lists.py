"""Turn a table of vertices and their lists of neighbours, or of baskets, into one of edges."""

import json
import re
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from string import digits
from typing import Self

from bicore_db.errors import ArgumentError, InputError, Place
from bicore_db.io.clocks import Clocks
from bicore_db.io.layout_checks import AS_BASKETS, AS_MATRIX, comparable
from bicore_db.io.options import Options
from bicore_db.io.roles import (
    INDEX_NAME,
    LIST_NAME,
    LONG_ITEM_NAMES,
    LONG_USER_NAMES,
    TIME_NAMES,
    WEIGHT_NAMES,
    name_key,
    name_words,
    named_roles,
)
from bicore_db.io.table import (
    BATCH_ROWS,
    COLLECTIONS,
    NULL_WORDS,
    Batch,
    Cells,
    Table,
    as_list,
    as_plain_cells,
    is_missing,
    log,
    quote_value,
    quote_values,
)
from bicore_db.util import arrow
from bicore_db.util.rows import parse_id


@dataclass(frozen=True)
class ListsLayout:
    """A row is an upper vertex and its neighbours. A basket has only the neighbours, and a number.

    A row's weight and time hold for all its edges, unless they are lists too.
    """

    roles: dict[str, int]  # role → position, for neither the lower side nor a basket's upper
    neighbour_columns: list[int]  # one column of lists, or several that each hold one neighbour
    delimiter: str | None  # what splits a list that is written as text; None for spaces
    has_weight_dicts: bool  # The lists are dicts from neighbour to weight.
    names: dict[str, str]  # role → the name of its column, in the order of the table of edges
    lower_sample: list[object]
    padding: tuple[str, ...]  # words such as NA, if they fill up the shorter rows

    @classmethod
    def from_sample(cls, table: Table, options: Options) -> Self:
        roles, neighbour_columns = _find_columns(table, options)
        cells = [cell for i in neighbour_columns for cell in table.sample[i]]
        delimiter = None
        if len(neighbour_columns) == 1:
            text = "".join(cell for cell in cells if isinstance(cell, str))
            delimiter = next((mark for mark in "|;," if mark in text), None)
        has_dicts = options.weight is not False and any(isinstance(c, Mapping) for c in cells)
        names = {"upper": "the row's number", "lower": table.name(neighbour_columns[0])}
        names |= {role: table.name(position) for role, position in roles.items()}
        if has_dicts:
            names["weight"] = names["lower"]
        columns = ", ".join(f"{role} = {name!r}" for role, name in names.items())
        log.info("%s: %s, with %s", table.label, options.layout, columns)
        lower_sample: list[object] = []
        for cell in cells:
            if cell is not None:
                with suppress(InputError):  # The cell is refused when its row is streamed.
                    lower_sample += _split_list(cell, delimiter, untyped=True)[:20]
        padding: tuple[str, ...] = ()
        if "upper" in roles:
            _warn_of_baskets(table, table.sample[roles["upper"]], lower_sample)
        else:
            rows = _sampled_baskets(table, neighbour_columns)
            _refuse_flags(table, rows)
            padding = tuple(
                word for word in NULL_WORDS if any(row[-2:] == [word] * 2 for row in rows)
            )
        return cls(roles, neighbour_columns, delimiter, has_dicts, names, lower_sample, padding)

    def edge_table(self, table: Table) -> Table:
        unfolder = _Unfolder(self, table)
        upper_sample: list[object] = (
            table.sample[self.roles["upper"]] if "upper" in self.roles else [0]
        )
        return Table(
            label=table.label,
            names=list(self.names.values()),
            sample=[upper_sample, self.lower_sample],
            batches=unfolder.batches,
            locate=unfolder.locate,
            untyped=table.untyped,
            roles={role: i for i, role in enumerate(self.names)},
        )

    def unfold_row(self, row: Sequence[object], table: Table) -> dict[str, list[object]]:
        """Return each role's cells for a row's edges. The row has `roles`, then the neighbours."""
        cells = dict(zip(self.roles, row, strict=False))
        upper = cells["upper"] if "upper" in cells else next(table.basket_numbers)
        neighbours = row[len(self.roles) :]
        ids = [cell for cell in neighbours if not is_missing(cell)]
        if len(neighbours) == 1 and ids:
            ids = _split_list(ids[0], self.delimiter, table.untyped)
        if self.padding:
            ids = [cell for cell in ids if cell not in self.padding]
        if self.has_weight_dicts and isinstance(neighbours[0], Mapping):
            cells["weight"] = [
                value.get("weight", 1) if isinstance(value, Mapping) else value
                for value in neighbours[0].values()
            ]
        edges = {"upper": [upper] * len(ids), "lower": ids}
        for role in ("weight", "time", "date"):
            if role in self.names:
                edges[role] = self._per_edge(role, cells.get(role), len(ids))
        return edges

    def _per_edge(self, role: str, cell: object, edge_count: int) -> list[object]:
        is_text_list = (
            role == "weight" and isinstance(cell, str) and (self.delimiter or " ") in cell
        )
        if not is_text_list and not isinstance(cell, COLLECTIONS):
            return [cell] * edge_count
        values = _split_list(cell, self.delimiter, untyped=True)
        if len(values) != edge_count:
            raise InputError(f"{quote_value(cell)} is not one {role} for each of {edge_count} IDs")
        return values


class _Unfolder:
    """Streams the edges of one table, and remembers the rows that the current batch came from."""

    def __init__(self, layout: ListsLayout, table: Table) -> None:
        self.layout = layout
        self.table = table
        self.rows_before = 0
        self.edges_before = 0
        self.row_ends: list[int] = []  # by row of the current batch, the edges up to its end

    def batches(self, positions: list[int]) -> Iterator[Batch]:
        layout, table = self.layout, self.table
        roles = list(layout.names)
        edges: dict[str, list[object]] = {role: [] for role in roles}
        for batch in table.batches([*layout.roles.values(), *layout.neighbour_columns]):
            rows = zip(*(as_list(as_plain_cells(cells)) for cells in batch), strict=True)
            for number, row in enumerate(rows, 1):
                try:
                    for role, cells in layout.unfold_row(row, table).items():
                        edges[role] += cells
                except InputError as error:
                    raise error.at(table.place(self.rows_before + len(self.row_ends))) from None
                self.row_ends.append(len(edges["lower"]))
                if self.row_ends[-1] >= BATCH_ROWS or number == len(batch[0]):
                    columns = [edges[roles[i]] for i in positions]
                    yield list(map(_as_text, columns)) if table.untyped else columns
                    self.rows_before += len(self.row_ends)
                    self.edges_before += self.row_ends[-1]
                    self.row_ends = []
                    edges = {role: [] for role in roles}

    def locate(self, edge: int) -> Place:
        row = bisect_right(self.row_ends, edge - self.edges_before)
        return self.table.locate(self.rows_before + row)


def _find_columns(table: Table, options: Options) -> tuple[dict[str, int], list[int]]:
    """Return `ListsLayout.roles` and `ListsLayout.neighbour_columns`."""
    roles = named_roles(table, options)
    are_baskets = options.layout == "baskets"
    if are_baskets and "upper" in roles:
        raise ArgumentError(
            "baskets are numbered, so no column holds their IDs",
            remedy="if one does, give layout='lists'",
        )
    column_names = table.names or [""] * len(table.sample)
    keys, words = list(map(name_key, column_names)), list(map(name_words, column_names))
    clocks, time_is_named = Clocks(table, words), "time" in roles

    def free() -> list[int]:
        return [i for i in range(len(keys)) if i not in roles.values()]

    def rank_as_upper(position: int) -> tuple[bool, bool]:
        is_index = bool(table.names and INDEX_NAME.fullmatch(keys[position]))
        return keys[position] not in LONG_USER_NAMES, is_index

    for role, names in (("weight", WEIGHT_NAMES), ("time", TIME_NAMES)):
        # A name may have one more letter, as a plural does.
        matches = [i for i in free() if keys[i] in names or keys[i][:-1] in names]
        if matches := matches or (list(clocks.clock_of) if role == "time" else []):
            roles.setdefault(role, matches[0])
    roles = clocks.joined(roles, time_is_named)
    lists = [i for i in free() if any(isinstance(cell, COLLECTIONS) for cell in table.sample[i])]
    if not are_baskets and (scalars := [i for i in free() if i not in lists]):
        roles.setdefault("upper", min(scalars, key=rank_as_upper))
    named = [i for i in lists or free() if LIST_NAME.fullmatch(keys[i])]
    named += [i for i in lists if keys[i] in LONG_ITEM_NAMES]
    # Neither a folder's key nor an unnamed column before the vertex is a neighbour.
    width, upper = len(keys) - table.folder_columns, roles.get("upper", 0)
    rest = [i for i in free() if i < width and (keys[i] or i >= upper)]
    lists = lists or [i for i in rest if any("|" in str(cell) for cell in table.sample[i])]
    neighbours = named[:1] or lists or rest
    # Several columns of lists are in doubt, and so are named ones beside a basket's items.
    is_in_doubt = len(neighbours) > 1 and bool(lists or (are_baskets and table.names))
    if "lower" in roles:
        neighbours, is_in_doubt = [roles.pop("lower")], False
    elif are_baskets and (series := numbered_series(column_names)):
        neighbours, is_in_doubt = series, False
    if is_in_doubt or not neighbours or not (are_baskets or "upper" in roles):
        columns = quote_values([table.name(i) for i in range(len(keys))])
        wanted = "baskets" if are_baskets else "vertices and one of their lists"
        remedy = "name it with lower=" if are_baskets else "name them with upper= and lower="
        raise InputError(
            f"found no one column of {wanted} among {columns}", place=table.label, remedy=remedy
        )
    declined = {"weight": options.weight, "time": options.time, "date": options.time}
    return {role: i for role, i in roles.items() if declined.get(role) is not False}, neighbours


def numbered_series(names: Sequence[str]) -> list[int]:
    """Return the positions of the names that differ only in a final number, as `item1` does."""
    by_stem: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        if name[-1:].isdecimal():
            by_stem.setdefault(name.rstrip(digits), []).append(position)
    longest = max(by_stem.values(), key=len, default=[])
    return longest if len(longest) > 1 else []


def _sampled_baskets(table: Table, columns: list[int]) -> list[list[object]]:
    rows = [list(row) for row in zip(*(table.sample[i] for i in columns), strict=True)]
    return [row[0] if len(row) == 1 and isinstance(row[0], list) else row for row in rows]


def _refuse_flags(table: Table, baskets: list[list[object]]) -> None:
    """Refuse a table with a column for each item, whose cells say if the basket has it."""
    cells = [comparable(cell) for basket in baskets[1:] for cell in basket[1:50]]
    if len(baskets) > 2 and min(map(len, baskets)) > 2 and set(cells) == {0, 1}:
        raise table.doubt("its cells are flags, and no items", AS_MATRIX)


def _warn_of_baskets(table: Table, vertices: list[object], neighbours: list[object]) -> None:
    """In lists each vertex has one row, whereas many baskets start with the same item."""
    counts = Counter(map(str, vertices))
    shared = counts.keys() & set(map(str, neighbours))
    if not table.names and 2 * len(shared) > len(counts) and len(counts) < len(vertices):
        log.warning(
            "%s: the rows' first IDs repeat, and are neighbours too; %s", table.label, AS_BASKETS
        )


def _split_list(cell: object, delimiter: str | None, untyped: bool) -> list[object]:
    """Return the members of a list, which may be text. If `untyped`, numbers in text stay text."""
    if not isinstance(cell, str):
        return list(cell) if isinstance(cell, COLLECTIONS) else [cell]
    text = cell.strip()
    if re.fullmatch(r"\[.*\]|\{.*\}", text, re.S):
        if text[0] == "[":
            with suppress(ValueError, RecursionError):
                return json.loads(text, parse_int=str if untyped else int, parse_float=str)
        elif ":" in text:
            raise InputError(
                f"{quote_value(text)} is a dict written as text", remedy="load the dicts themselves"
            )
        has_commas = "," in text or delimiter == ","  # Python writes commas, and NumPy none.
        unquoted = r"[^,\s][^,]*" if has_commas else r"\S+"
        matches = re.findall(rf"""'(.*?)'|"(.*?)"|({unquoted})""", text[1:-1])
        members = ["".join(groups).strip() for groups in matches]
    else:
        members = [member.strip() for member in text.split(delimiter) if member.strip()]
    return list(members if untyped else map(parse_id, members))


def _as_text(cells: list[object]) -> Cells:
    return arrow.text_column("" if cell is None else str(cell) for cell in cells)
