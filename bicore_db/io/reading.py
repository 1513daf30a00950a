"""Read a source into checked rows, in four steps with no way back.

1. `opening` turns the source into tables of unchecked cells.
2. `guessing` looks at each table's first rows, to choose the column for each role. A text table
   needs its separator and its header from there even to be opened.
3. `values` reads the cells of those columns, batch by batch.
4. `shaping` numbers the IDs. It also unfolds a matrix, lists or baskets, so that the cells which
   step 3 sees are always those of edges.
"""

import logging
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import count as count_from
from typing import Any, TypeVar

import numpy as np

from bicore_db.errors import ArgumentError, InputError, Message, Option, Place
from bicore_db.io.guessing.names import is_quantity
from bicore_db.io.guessing.roles import choose_roles, is_read
from bicore_db.io.opening import open_tables
from bicore_db.io.options import Options
from bicore_db.io.shaping.lists import unfold_lists
from bicore_db.io.shaping.matrix import unfold_matrix
from bicore_db.io.shaping.store import RowStore
from bicore_db.io.tables import (
    BadCell,
    Batch,
    Cells,
    Table,
    check_size,
    is_null,
    missing_mask,
    plain,
    take,
)
from bicore_db.io.values import ids, ops, times
from bicore_db.io.values.readings import Column
from bicore_db.io.values.weights import Weights
from bicore_db.util import progress
from bicore_db.util.rows import ADD, INSERT, OPS, REMOVE, SIDES, Rows
from bicore_db.util.scratch import Scratch

log = logging.getLogger("bicore_db")

T = TypeVar("T")
_GUESS_ALL = Options()
_MIN_PARALLEL_ROWS = 10_000


def read(
    source: object,
    options: Options = _GUESS_ALL,
    *,
    changes: bool = False,
    threads: bool = True,
    count: Callable[[int], None] | None = None,
    scratch: Scratch | None = None,
) -> Rows:
    """Return a source's rows, checked and in order. Repeated pairs are kept.

    With `changes`, each row may carry an op. `count` is called with the number of rows so far, and
    may raise to stop the read. With `scratch`, rows that outgrow the memory go to its files.

    >>> rows = read([("ada", 7, 4.5), ("bob", 7, 3.0)])
    >>> rows.upper.ids[rows.upper.codes].tolist(), rows.lower.ids.tolist()
    (['ada', 'bob'], [7])
    """
    if isinstance(source, Rows):
        return source
    reader = Reader(options, changes=changes, threads=threads, count=count, scratch=scratch)
    with closing(open_tables(source, reader.options)) as tables:
        for table in tables:
            reader.add(table)
    rows = reader.finish()
    reader.log_choices(rows)
    return rows


class Reader:
    """Reads the tables of one source. After `restart` it goes on with more, as a pipe needs.

    With `sides_only` it reads no times, and weights only if they decide which rows are edges.
    """

    def __init__(
        self,
        options: Options,
        *,
        changes: bool = False,
        sides_only: bool = False,
        threads: bool = True,
        count: Callable[[int], None] | None = None,
        scratch: Scratch | None = None,
    ) -> None:
        if options.op and not changes:
            raise ArgumentError(Message("only changes take {}", Option("op")), remedy="use apply")
        if changes and options.layout == "baskets":
            raise ArgumentError(
                "baskets are no changes, since their numbers would start at 0 again",
                remedy=Message("give them IDs, and read them with {}", Option("layout", "lists")),
            )
        self.options = replace(options, changes=changes, threads=threads)
        self._sides_only, self._count = sides_only, count
        self._store = RowStore(scratch)
        self._basket_numbers = count_from()
        self._label: str | None = None  # of the file that is being read
        self._values: dict[str, Column] = {}  # that file's weights and times
        self._chosen: dict[str, Any] = {}  # role → the name or position that it first had
        self._names: dict[str, str] = {}  # role → what messages call that column
        self._has_weights: dict[bool, str] = {}  # → the label of a table that has them, or has none
        self._kept: list[np.ndarray | int] = []  # by batch, a mask of its rows, or their number
        self._untyped = self._is_text = self._was_guessed = False

    def add(self, table: Table) -> None:
        if not table.has_rows:
            return
        try:
            if self.options.layout == "matrix" and not table.roles:
                table = unfold_matrix(table, self.options)
            elif self.options.has_lists and not table.roles:
                table = unfold_lists(table, self.options, self._basket_numbers)
            roles = {
                role: i
                for role, i in (table.roles or self._choose_roles(table)).items()
                if is_read(role, table.names[i], self.options, self._sides_only)
            }
            self._start(table, roles)
            numeric_sides = {side for side in SIDES if _holds_numbers(table, roles[side])}
            for batch in table.batches(list(roles.values())):
                self._add_batch(table, roles, numeric_sides, batch)
        except InputError as error:
            if error.place and not error.place.source:
                raise error.at(error.place._replace(source=table.label)) from None
            raise

    def _choose_roles(self, table: Table) -> dict[str, int]:
        """A guess or a position means the column that it meant in the first table, by its name."""
        columns = table.names if any(table.names) else range(len(table.names))
        same = {role: column for role, column in self._chosen.items() if column in columns}
        if not same.keys() >= {*SIDES} or not (any(table.names) or table.label == self._label):
            same = {}
        options = replace(self.options, **same) if same else self.options
        roles = choose_roles(table, options, self._sides_only)
        for role, position in roles.items():
            column = table.names[position] or position
            if role != "op" and table.names.count(table.names[position]) in (1, len(table.names)):
                if role == "clock":  # To name a clock is to take its dates too.
                    self._chosen["time"] = column
                else:
                    self._chosen.setdefault(role, column)
        self._was_guessed = True
        return roles

    def _start(self, table: Table, roles: dict[str, int]) -> None:
        """Check that a table's roles suit the call and the earlier tables."""
        options = self.options
        self._names = {role: table.name(i) for role, i in roles.items()} | self._names
        self._untyped |= table.untyped
        self._is_text |= bool(table.sep)
        self._has_weights["weight" in roles] = table.label
        if len(self._has_weights) > 1 and not self.options.changes:
            raise InputError(
                f"{self._has_weights[True]} has weights and {self._has_weights[False]} has none",
                remedy=Message("take none from either with {}", Option("weight", False)),
            )
        counts = "weight" in roles and is_quantity(table.names[roles["weight"]])
        if self.options.changes and counts and "op" not in roles and not options.op:
            raise table.refusal(
                f"the quantities in {self._names['weight']!r} may be purchases or totals",
                Message("give {} to add them, or {}", Option("op", "add"), Option("op", "insert")),
            )
        if "weight" not in roles and "op" not in roles and (options.min_weight or 0) > 1:
            cause = Message("it has no weights for {} to go by", Option("min_weight"))
            raise table.refusal(cause, Message("name them with {}", Option("weight")))
        if table.label != self._label:  # Each file has its own decimal mark and form of times.
            self._settle()
            self._label = table.label
            self._values = {
                "weight": Weights(options.decimal, table.sep),
                "time": times.Times(options.time_format, any_seconds=_are_tuples(table)),
            }

    def _add_batch(
        self, table: Table, roles: dict[str, int], numeric_sides: set[str], batch: Batch
    ) -> None:
        cells = dict(zip(roles, map(plain, batch.columns), strict=True))
        size, first_row = len(cells["upper"]), self._store.row_count
        check_size(first_row + size, "rows")
        if self._count:
            self._count(first_row + size)
        kept: np.ndarray | None = None

        def place(index: int) -> Place:
            row = index if kept is None else int(kept[index])
            return batch.place(row)._replace(source=table.label)

        def read_cells(role: str) -> Any:
            if role in SIDES:
                return ids.read_ids(cells[role], role, table.untyped, role in numeric_sides)
            if role == "clock":
                return times.read_clocks(cells[role])
            unused = op == REMOVE if role == "weight" and op is not None else None
            return self._values[role].read(cells[role], first_row, place, unused)

        try:
            op = self._read_ops(cells.pop("op", None), size)
            if self.options.missing == "skip":
                is_whole = ~_lacks_a_value(cells, op, numeric_sides)
                kept = np.flatnonzero(is_whole)
                cells = {role: take(column, kept) for role, column in cells.items()}
                op = None if op is None else op[kept]
            self._kept.append(size if kept is None else is_whole)
            if len(cells["upper"]):
                values = dict(zip(cells, self._map(read_cells, cells, size), strict=True))
                self._store.append(values if op is None else values | {"op": op})
        except BadCell as bad:
            raise InputError(bad.cause, place=place(bad.index), remedy=bad.remedy) from None

    def _read_ops(self, cells: "Cells | None", size: int) -> np.ndarray | None:
        default = self.options.op
        if cells is None:
            return np.full(size, OPS.index(default), np.int8) if default else None
        return (
            ops.read_ops(cells, default) if self.options.changes else ops.read_ops_of_edges(cells)
        )

    def _map(self, function: Callable[[str], T], roles: Iterable[str], rows: int) -> list[T]:
        """Call a function for each role, side by side if there are many rows."""
        if not self.options.threads or rows < _MIN_PARALLEL_ROWS:
            return list(map(function, roles))
        with ThreadPoolExecutor(3) as pool:
            return list(pool.map(function, roles))

    def _settle(self) -> None:
        for role, column in self._values.items():
            for first_row, values in column.settle().items():
                self._store.parts[role][first_row] = values

    def finish(self) -> Rows:
        """Return the rows of all the tables."""
        self._settle()
        store = self._store
        if store.scratch.budget:
            progress.report("Numbering vertices")
        sides = self._map(store.number, SIDES, 0 if store.scratch.budget else store.row_count)
        if self._untyped:
            sides = [ids.respell(side, is_escaped=self._is_text) for side in sides]
        upper, lower = sides
        check_size(len(upper.ids) + len(lower.ids), "vertices")
        store.plan_for(sides)
        time = store.joined("time", None, times.TIME) if "time" in store.parts else None
        if time is not None and "clock" in store.parts:
            time += store.joined("clock", 0, "timedelta64[us]")
        if time is not None and np.isnat(np.fmax.reduce(time)):
            time = None
        op = store.joined("op", INSERT, np.int8) if "op" in store.parts else None
        op = op if op is not None and op.any() else None
        are_summed = is_quantity(self._names.get("weight", ""))
        if op is not None and not self.options.changes:  # A load of adds is their sum.
            if (op != ADD).any():
                raise InputError("the source mixes adds with inserts", remedy="use apply")
            op, are_summed = None, True
        absent = {"time": time is None, "clock": time is None, "op": op is None}
        masks = [kept for kept in self._kept if not isinstance(kept, int)]
        return Rows(
            upper,
            lower,
            store.joined("weight", 1.0, np.float64),
            time,
            op,
            columns={role: name for role, name in self._names.items() if not absent.get(role)},
            skipped=sum(len(mask) - int(mask.sum()) for mask in masks),
            is_quantity=are_summed,
            min_weight=self.options.min_weight,
        )

    def restart(self) -> None:
        """Forget the rows so far, and keep the roles and the readings that they settled."""
        self._store, self._kept = RowStore(None), []

    def kept(self) -> np.ndarray:
        """Return a mask of the source's rows that were not skipped."""
        masks = (np.ones(kept, bool) if isinstance(kept, int) else kept for kept in self._kept)
        return np.concatenate([np.ones(0, bool), *masks])

    def log_choices(self, rows: Rows) -> None:
        if self._was_guessed:
            choices = [
                f"{role} = {name!r}" + " (guessed)" * (getattr(self.options, role, None) is None)
                for role, name in rows.columns.items()
            ]
            choices += ["every weight is 1"] * ("weight" not in rows.columns)
            log.info("%s: %s", self._label, ", ".join(choices))
        if self.options.missing == "skip":
            log.info("rows skipped for a missing ID or weight: %s", f"{rows.skipped:,}")


def _holds_numbers(table: Table, position: int) -> bool:
    """Return whether a text table's side seems to have integer IDs, among which `NA` is none."""
    cells = (str(cell) for cell in table.sample[position] if not is_null(cell))
    return table.untyped and all(
        (cell.isdecimal() and cell[0] != "0") or ids.whole_number(cell) is not None
        for cell in cells
    )


def _lacks_a_value(cells: dict[str, Cells], op: np.ndarray | None, numeric: set[str]) -> np.ndarray:
    """Return a mask of the rows that lack an ID, or lack a weight and are no removal."""
    upper, lower = (missing_mask(cells[side], words=side in numeric) for side in SIDES)
    if "weight" not in cells:
        return upper | lower
    return upper | lower | (missing_mask(cells["weight"], words=True) & (op != REMOVE))


def _are_tuples(table: Table) -> bool:
    return bool(table.roles) and table.label == "the source"


@contextmanager
def without_column_notices(enabled: bool = True) -> Iterator[None]:
    """Keep this thread from logging the columns that were taken, where no user chose them."""
    thread = threading.get_ident()

    def is_kept(record: logging.LogRecord) -> bool:
        return not enabled or record.levelno > logging.INFO or record.thread != thread

    log.addFilter(is_kept)
    try:
        yield
    finally:
        log.removeFilter(is_kept)
