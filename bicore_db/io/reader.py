"""Stream tables into `Rows` by their plans, and then run the checks that need all the rows."""

import operator
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from bicore_db.errors import InputError
from bicore_db.io import column_checks
from bicore_db.io.changes import parse_ops
from bicore_db.io.clocks import parse_clocks
from bicore_db.io.ids import parse_ids, review_text_ids
from bicore_db.io.options import Options
from bicore_db.io.plan import ReadPlan, plan_tables
from bicore_db.io.roles import ColumnGuess
from bicore_db.io.row_store import ParsedBatch, Part, RowStore
from bicore_db.io.table import (
    MAX_ROWS,
    BadCell,
    Cells,
    CountsLine,
    Table,
    as_plain_cells,
    check_size,
    log,
    missing_mask,
    take,
)
from bicore_db.io.times import TimeParser
from bicore_db.io.weights import WeightParser
from bicore_db.util.rows import REMOVE, SIDES, IdColumn, Rows, Skipped

T = TypeVar("T")
_MIN_PARALLEL_ROWS = 10_000


class CellParsers(NamedTuple):
    """The parsers of one file. They remember its decimal mark, unit of time and order of dates."""

    label: str
    weights: WeightParser
    times: TimeParser


class _CountedTable(NamedTuple):
    """A table above which a line of counts was skipped."""

    label: str
    counts: CountsLine
    row_count: int  # with the rows that were skipped
    span: slice  # where its rows are among all the rows that were kept


@dataclass
class ReadSummary:
    """What streaming has seen, besides the rows themselves."""

    row_count: int = 0  # with the rows that were skipped
    missing: int = 0  # the rows that `missing="skip"` left out
    too_light: int = 0  # the rows that `min_weight` left out
    # Each batch has its size here, and the indices of the rows that were kept unless all were.
    kept_by_batch: list[tuple[int, np.ndarray | None]] | None = None
    columns: dict[str, str] = field(default_factory=dict)  # role → the first column that had it
    changes: bool = False
    untyped: bool = False  # Some table was text.
    tabular: bool = False  # Some table's columns were the user's to choose.
    guess: ColumnGuess | None = None  # the last one that was checked against its sample
    counted: list[_CountedTable] = field(default_factory=list)

    def add_plan(self, plan: ReadPlan) -> None:
        self.columns = {**plan.columns, **self.columns}
        self.changes = plan.changes
        self.untyped |= plan.untyped
        self.tabular |= not plan.roles_are_fixed or plan.options.unfolds
        self.guess = plan.guess or self.guess

    def kept_mask(self) -> np.ndarray:
        """Return a mask of the source's rows that were not skipped. It needs `track_kept`."""
        assert self.kept_by_batch is not None
        mask = np.zeros(self.row_count, bool)
        start = 0
        for size, kept in self.kept_by_batch:
            mask[start : start + size][slice(None) if kept is None else kept] = True
            start += size
        return mask


def read_tables(
    tables: Iterable[Table],
    options: Options,
    changes: bool = False,
    threads: bool = True,
    count: Callable[[int], None] | None = None,
    store: RowStore | None = None,
) -> Rows:
    """Plan, stream and check the tables of one source."""
    planned = plan_tables(tables, options, changes=changes)
    rows, summary = stream_rows(planned, threads=threads, count=count, store=store)
    return check_rows(rows, summary, options)


def stream_rows(
    planned: Iterable[tuple[Table, ReadPlan]],
    *,
    threads: bool = True,
    count: Callable[[int], None] | None = None,
    store: RowStore | None = None,
    parsers: CellParsers | None = None,
    track_kept: bool = False,
) -> tuple[Rows, ReadSummary]:
    """Parse every row of the tables by their plans, and gather them.

    Consecutive tables with one label are parts of one file, and share their parsers. Pass `parsers`
    to continue a file. With `track_kept`, the summary can tell which rows were not skipped.
    """
    store = store or RowStore()
    summary = ReadSummary(kept_by_batch=[] if track_kept else None)
    # The pool starts no thread until it is given a task.
    with ThreadPoolExecutor(3 if threads else 1) as pool:
        streamer = _Streamer(store, summary, pool, count)
        for table, plan in planned:
            if parsers is None or parsers.label != table.label:
                parsers = CellParsers(table.label, WeightParser(plan.options.decimal), TimeParser())
            summary.add_plan(plan)
            streamer.add_table(plan.layout.edge_table(table), plan, parsers)
        rows = store.to_rows(summary.columns, partial(streamer.run, store.row_count))
    return rows._replace(skipped=Skipped(summary.missing, summary.too_light)), summary


def check_rows(rows: Rows, summary: ReadSummary, options: Options) -> Rows:
    """Run every rule that needs all the rows, and return the rows as they are to be used."""
    if summary.untyped:
        upper, lower = review_text_ids(rows.upper, "upper"), review_text_ids(rows.lower, "lower")
        rows = rows._replace(upper=upper, lower=lower)
        column_checks.warn_of_day_numbers(rows)
    log_skipped(options, rows.skipped)
    for table in summary.counted:
        ids_by_side = [_ids_in(side, table.span) for side in (rows.upper, rows.lower)]
        column_checks.check_counts_line(table.label, table.counts, table.row_count, ids_by_side)
    if summary.guess and len(rows.weight):
        rows = rows._replace(guessed_from=column_checks.guessed_from(summary.guess))
        if not summary.changes:
            column_checks.check_one_users_list(summary.guess, rows)
        if not summary.changes and not any(rows.skipped):
            column_checks.check_vertex_counts(summary.guess, rows)
    if summary.tabular and not summary.changes:
        column_checks.warn_of_shared_ids(rows)
        column_checks.warn_of_zero_weights(rows, options)
    return rows


def log_skipped(options: Options, skipped: Skipped) -> None:
    if options.missing == "skip":
        log.info("rows skipped for a missing ID or weight: %s", f"{skipped.missing:,}")
    if options.min_weight is not None:
        log.info("rows skipped for a weight below %s", f"{options.min_weight:g}: {skipped.light:,}")


def _ids_in(column: IdColumn, span: slice) -> np.ndarray:
    used = np.zeros(len(column.ids), bool)
    used[column.codes[span]] = True
    return column.ids[used]


@dataclass
class _Streamer:
    """Parses batches into the store, and counts them in the summary."""

    store: RowStore
    summary: ReadSummary
    pool: ThreadPoolExecutor
    count: Callable[[int], None] | None

    def run(self, row_count: int, tasks: Sequence[Callable[[], T]]) -> list[T]:
        """Run a task for each column, side by side if the columns are long."""
        if row_count > _MIN_PARALLEL_ROWS:
            return list(self.pool.map(operator.call, tasks))
        return [task() for task in tasks]

    def add_table(self, table: Table, plan: ReadPlan, parsers: CellParsers) -> None:
        summary = self.summary
        first_kept, rows_done = self.store.row_count, 0
        for batch in table.batches(list(plan.roles.values())):
            size = len(batch[0])
            if not size:
                continue
            check_size(summary.row_count + size, MAX_ROWS, "rows")
            if self.count:
                self.count(self.store.row_count + size)
            cells = dict(zip(plan.roles, map(as_plain_cells, batch), strict=True))
            try:
                kept = self._add_batch(cells, plan, parsers)
            except BadCell as bad:
                place = table.place(rows_done + bad.index)
                raise InputError(bad.cause, place=place, remedy=bad.remedy) from None
            if summary.kept_by_batch is not None:
                summary.kept_by_batch.append((size, kept))
            summary.row_count += size
            rows_done += size
        if table.counts_line and self.store.row_count > first_kept:
            span = slice(first_kept, self.store.row_count)
            summary.counted.append(_CountedTable(table.label, table.counts_line, rows_done, span))

    def _add_batch(
        self, cells: dict[str, Cells], plan: ReadPlan, parsers: CellParsers
    ) -> np.ndarray | None:
        """Store a batch, and return the indices of the rows that were kept, or None for all."""
        ops = parse_ops(cells.pop("op"), plan.changes) if "op" in cells else None
        kept = None
        if plan.options.missing == "skip":
            incomplete = _incomplete_rows(cells, ops, plan)
            kept = np.flatnonzero(~incomplete)
            self.summary.missing += len(incomplete) - len(kept)
            if not len(kept):
                return kept
            cells = {role: take(column, kept) for role, column in cells.items()}
            ops = None if ops is None else ops[kept]
        try:
            parsed = self._parse(cells, ops, plan, parsers)
        except BadCell as bad:
            index = bad.index if kept is None else int(kept[bad.index])
            raise BadCell(index, bad.cause, bad.remedy) from None
        if plan.options.min_weight is not None and "weight" in parsed:
            is_heavy = np.asarray(parsed["weight"]) >= plan.options.min_weight
            heavy = np.flatnonzero(is_heavy if ops is None else is_heavy | (ops == REMOVE))
            self.summary.too_light += len(is_heavy) - len(heavy)
            parsed = {role: take(column, heavy) for role, column in parsed.items()}
            kept = heavy if kept is None else kept[heavy]
        self.store.append(parsed)
        return kept

    def _parse(
        self, cells: dict[str, Cells], ops: np.ndarray | None, plan: ReadPlan, parsers: CellParsers
    ) -> ParsedBatch:
        def parse_column(role: str) -> Part:
            if role == "weight":  # A removal needs no weight.
                return parsers.weights.parse(cells[role], None if ops is None else ops == REMOVE)
            if role == "time" and "date" in cells:
                return parsers.times.parse(cells["date"]) + parse_clocks(cells[role])
            if role == "time":
                return parsers.times.parse(cells[role])
            return parse_ids(cells[role], role, plan.untyped)

        roles = [role for role in cells if role != "date"]
        columns = self.run(len(cells["upper"]), [partial(parse_column, role) for role in roles])
        parsed: ParsedBatch = dict(zip(roles, columns, strict=True))
        if ops is not None:
            parsed["op"] = ops
        return parsed


def _incomplete_rows(cells: dict[str, Cells], ops: np.ndarray | None, plan: ReadPlan) -> np.ndarray:
    """Return a mask of the rows that lack an ID, or lack a weight and are no removal."""
    upper, lower = (missing_mask(cells[side], plan.null_words[side]) for side in SIDES)
    if "weight" not in cells:
        return upper | lower
    weight = missing_mask(cells["weight"], plan.null_words["weight"])
    return upper | lower | (weight if ops is None else weight & (ops != REMOVE))
