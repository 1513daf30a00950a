"""Check the batches of one or more tables, and gather them into `Rows`."""

import operator
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bicore_db.errors import InputError
from bicore_db.io import doubts
from bicore_db.io.cells import MARKERS, BadCell, Cells, missing_cells, taken, unpacked
from bicore_db.io.ids import checked_ids, encode, review_text
from bicore_db.io.matrices import matrix_table
from bicore_db.io.neighbours import lists_table
from bicore_db.io.ops import checked_ops
from bicore_db.io.roles import ROLES, Guess
from bicore_db.io.table import Options, Table, log
from bicore_db.io.times import TIME, TimeReader
from bicore_db.io.weights import WeightReader
from bicore_db.util.rows import INSERT, MAX_EDGES, REMOVE, SIDES, IdColumn, Rows, Skipped
from bicore_db.util.scratch import IN_MEMORY, Scratch

MAX_ROWS = MAX_VERTICES = MAX_EDGES


def check_size(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"the source has more than {limit:,} {what}, which is the limit")


@dataclass
class Collector:
    """Tables that follow under one label are one file's, and are held to one dialect."""

    options: Options
    changes: bool = False
    threads: bool = True
    count: Callable[[int], None] = lambda rows: None
    sides_only: bool = False  # read no times, and weights only to skip rows; and note `kept`
    looks_ahead: bool = True  # as in `WeightReader`
    label: str | None = None  # of the last table
    guess: Guess | None = None  # the last one that was checked
    scratch: Scratch = IN_MEMORY

    def read(self, tables: Iterable[Table]) -> Rows:
        self.parts: dict[str, list[Any]] = {role: [] for role in ROLES}
        self.checked: Guess | None = None  # in this read
        self.kept: list[np.ndarray] = []  # by batch, a mask of the rows that were not skipped
        self.seen = self.missing = self.light = self.text_bytes = 0
        with ThreadPoolExecutor(3 if self.threads else 1) as self.pool:  # no thread unless used
            return self._read(tables)

    def _run(self, tasks: list[Callable[[], Any]], rows: int) -> list[Any]:
        """One task a column, side by side if the columns are long."""
        return list((self.pool.map if rows > 10_000 else map)(operator.call, tasks))

    def _read(self, tables: Iterable[Table]) -> Rows:
        options, weighted, counted = self.options, {}, []
        columns: dict[str, str] = {}
        untyped = tabular = False
        for table in tables:
            if not any(table.sample):
                continue
            if options.unfolds and not table.roles:
                table = (matrix_table if options.layout == "matrix" else lists_table)(
                    table, options
                )
            tabular |= not table.roles or options.unfolds
            roles = self._roles(table, columns)
            columns = {role: table.name(at) for role, at in roles.items()} | columns
            untyped |= table.untyped
            weighted["weight" in roles] = table.label
            if len(weighted) > 1 and not self.changes:
                raise InputError(
                    f"{weighted[True]} has weights and {weighted[False]} has none; "
                    "weight=False takes none from either"
                )
            start, before = self.seen - self.missing - self.light, self.seen
            self._add(table, roles)
            if table.counts:
                stop = self.seen - self.missing - self.light
                counted.append((table, self.seen - before, slice(start, stop)))

        rows = self._rows(columns, untyped)
        for table, count, span in counted:
            if span.stop > span.start:
                sides = [_used(side, span) for side in rows[:2]]
                doubts.check_counts(table, count, sides)
        if self.checked and len(rows.weight):
            rows = rows._replace(guessed_from=doubts.guessed_from(self.checked))
            if not self.changes and not any(rows.skipped):
                doubts.check_sides(self.checked, rows)
        if tabular and not self.changes:
            doubts.warn_of_graph(rows, options)
        return rows

    def _roles(self, table: Table, before: dict[str, str]) -> dict[str, int]:
        options, roles = self.options, table.roles
        weighs = not self.sides_only or options.missing == "skip" or options.min_weight is not None
        if not roles:
            guess, last = Guess(table, options, self.changes), self.guess
            roles = guess.roles
            if not last or (last.keys, last.roles) != (guess.keys, roles):  # else it is a next part
                doubts.check_sample(guess, self.changes)
                if weighs:
                    doubts.check_weight(guess)
                self.guess = self.checked = guess
        unread = ("time",) * self.sides_only + ("weight",) * (not weighs)
        roles = {role: at for role, at in roles.items() if role not in unread}
        found = {role: table.name(at) for role, at in roles.items()}
        if not table.roles and not self.sides_only and not found.items() <= before.items():
            _announce(table, found, options)
        if options.min_weight is not None and "weight" not in roles and not before:
            said = f"{table.label} has no weights for min_weight= to go by; weight= names them"
            if options.min_weight > 1:
                raise InputError(said)
            log.warning("%s", said)
        return roles

    def _add(self, table: Table, roles: dict[str, int]) -> None:
        """Append each batch's checked cells to `parts`, and None for a role without a column."""
        if table.label != self.label:
            self.label, self.times = table.label, TimeReader()
            self.weights = WeightReader(self.options.decimal, self.looks_ahead)
        done = 0
        for batch in table.batches(list(roles.values())):
            if not (size := len(batch[0])):
                continue
            check_size(self.seen + size, MAX_ROWS, "rows")
            self.count(self.seen + size - self.missing - self.light)
            cells = dict(zip(roles, map(unpacked, batch), strict=True))
            places = np.arange(size) if self.sides_only else None
            try:
                op = checked_ops(cells.pop("op"), self.changes) if "op" in cells else None
                if self.options.missing == "skip":
                    places = np.flatnonzero(~_lacking(table, roles, cells, op))
                    cells = {role: taken(column, places) for role, column in cells.items()}
                    op = None if op is None else op[places]
                    self.missing += size - len(places)
                heavy = self._check(cells, op, table.untyped) if len(cells["upper"]) else None
            except BadCell as bad:
                row = bad.index if places is None else int(places[bad.index])
                raise InputError(
                    f"{table.label}, {table.place(done + row)}: {bad.reason}"
                ) from None
            if self.sides_only and places is not None:
                self.kept.append(np.zeros(size, bool))
                self.kept[-1][places] = True if heavy is None else heavy
            self.seen, done = self.seen + size, done + size

    def _check(
        self, cells: dict[str, Cells], op: np.ndarray | None, untyped: bool
    ) -> np.ndarray | None:
        """Gives a mask of the rows that reach `min_weight`, unless all do."""
        size, heavy = len(cells["upper"]), None
        removed = None if op is None else op == REMOVE
        tasks: dict[str, Callable[[], Any]] = {
            "upper": partial(checked_ids, cells["upper"], "upper", untyped),
            "lower": partial(checked_ids, cells["lower"], "lower", untyped),
            "weight": partial(self.weights, cells.get("weight"), removed),
            "time": partial(self.times, cells.get("time")),
        }
        found = dict(zip(cells, self._run([tasks[role] for role in cells], size), strict=True))
        found |= {} if op is None else {"op": op}
        if self.options.min_weight is not None and "weight" in found:
            heavy = (found["weight"] >= self.options.min_weight) | (removed is not None and removed)
            places = np.flatnonzero(heavy)
            self.light += size - len(places)
            found = {role: taken(part, places) for role, part in found.items()}
        if len(found["upper"]):
            for role in ROLES:
                self.parts[role].append(found.get(role))
        self.text_bytes += sum(found[s].nbytes for s in SIDES if hasattr(found[s], "buffers"))
        self._make_room()
        return heavy

    def _make_room(self) -> None:
        if self.text_bytes > 1 << 26:  # long IDs fill the memory with few rows
            from bicore_db.util import memory

            memory.check_available(
                2 * self.text_bytes, "numbering the IDs", "shorten or filter them"
            )

    def _columns(self, count: int) -> list[IdColumn]:
        return self._run([partial(encode, self.parts.pop(side)) for side in SIDES], count)

    def _rows(self, columns: dict[str, str], untyped: bool) -> Rows:
        parts = self.parts
        sizes = [len(part) for part in parts["upper"]]
        upper, lower = self._columns(sum(sizes))
        if untyped:
            upper, lower = review_text(upper, "upper"), review_text(lower, "lower")
        check_size(len(upper.ids) + len(lower.ids), MAX_VERTICES, "vertices")
        joined = partial(_joined, self.scratch, sizes)
        weight = joined(parts["weight"], 1.0, np.float64)
        time = joined(parts["time"], None, TIME) if "time" in columns else None
        op = joined(parts["op"], INSERT, np.int8) if "op" in columns else None
        if time is not None and (not len(time) or np.isnat(np.fmax.reduce(time))):
            time = None
        if untyped and time is not None and np.nanmax(time) < np.datetime64("1970-01-03"):
            log.warning(
                "the times in %r were read as seconds since 1970; if they are a spreadsheet's day "
                "numbers, save them as dates or take none with time=False",
                columns["time"],
            )
        tell_skipped(self.options, skipped := Skipped(self.missing, self.light))
        op = op if op is not None and op.any() else None
        unused = {role for role, found in (("time", time), ("op", op)) if found is None}
        columns = {role: name for role, name in columns.items() if role not in unused}
        return Rows(upper, lower, weight, time, op, columns, skipped)


def tell_skipped(options: Options, skipped: Skipped) -> None:
    if options.missing == "skip":
        log.info("rows skipped for a missing ID or weight: %s", f"{skipped.missing:,}")
    if options.min_weight is not None:
        log.info("rows skipped for a weight below %s", f"{options.min_weight:g}: {skipped.light:,}")


def _announce(table: Table, found: dict[str, str], options: Options) -> None:
    said = [
        f"{role} = {name!r}" + " (guessed)" * (getattr(options, role, name) is None)
        for role, name in found.items()
    ]
    if "weight" not in found:
        said.append("every weight is 1")
    log.info("%s: %s", table.label, ", ".join(said))


def _lacking(
    table: Table, roles: dict[str, int], cells: dict[str, Cells], op: np.ndarray | None
) -> np.ndarray:
    """A mask of the rows with no ID or weight. `NA` is no ID among integers, and one among text."""
    mask = np.zeros(len(cells["upper"]), bool)
    for side in SIDES:
        ids = (cell for cell in table.sample[roles[side]] if cell and cell not in MARKERS)
        integers = table.untyped and all(str(cell).lstrip("-").isdecimal() for cell in ids)
        mask |= missing_cells(cells[side], MARKERS if integers else ())
    if "weight" in cells:
        mask |= missing_cells(cells["weight"], MARKERS) & (op is None or op != REMOVE)
    return mask


def _used(column: IdColumn, span: slice) -> np.ndarray:
    used = np.zeros(len(column.ids), bool)
    used[column.codes[span]] = True
    return column.ids[used]


def _joined(
    scratch: Scratch, sizes: list[int], parts: list[Any], default: Any, dtype: Any
) -> np.ndarray:
    """Concatenate, letting go of each part once it is copied."""
    joined, end = scratch.empty(sum(sizes), dtype), sum(sizes)
    for size in reversed(sizes):
        part = parts.pop()
        joined[end - size : end] = default if part is None else part
        end -= size
    return joined
