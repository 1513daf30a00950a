"""Check the batches of one or more tables, and gather them into `Rows`."""

import operator
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from bicore_db.base.rows import INSERT, MOST, REMOVE, SIDES, Rows
from bicore_db.errors import InputError
from bicore_db.sources.cells import BadCell, Cells, is_arrow
from bicore_db.sources.ids import checked_ids, encode, review_text
from bicore_db.sources.ops import checked_ops
from bicore_db.sources.roles import ROLES, choose_roles, column_name
from bicore_db.sources.table import Options, Table, log
from bicore_db.sources.times import TIME, TimeReader
from bicore_db.sources.weights import WeightReader

MAX_ROWS = MAX_VERTICES = MOST
Count = Callable[[int], None]


def check_size(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"the source has more than {limit:,} {what}, which is the limit")


def collect(
    tables: Iterable[Table], options: Options, changes: bool, threads: bool, count: Count
) -> Rows:
    with ThreadPoolExecutor(3 if threads else 1) as pool:  # it starts threads only when used
        return _collect(tables, options, changes, pool, count)


def _run(pool: Executor, tasks: list[Callable[[], Any]], rows: int) -> list[Any]:
    """One task a column, side by side if the columns are long."""
    return list((pool.map if rows > 10_000 else map)(operator.call, tasks))


def _collect(
    tables: Iterable[Table], options: Options, changes: bool, pool: Executor, count: Count
) -> Rows:
    parts: dict[str, list[Any]] = {role: [] for role in ROLES}
    columns: dict[str, str] = {}
    weighted: dict[bool, str] = {}
    untyped = False
    for table in tables:
        if not any(table.sample):
            continue
        roles = table.roles or choose_roles(table, options, changes)
        taken = {role: column_name(table, position) for role, position in roles.items()}
        if not table.roles and not taken.items() <= columns.items():
            _announce(table, taken, options)
        columns = taken | columns
        untyped |= table.untyped
        weighted["weight" in roles] = table.label
        if len(weighted) > 1 and not changes:
            raise InputError(
                f"{weighted[True]} has weights and {weighted[False]} has none; "
                "weight=False takes none from either"
            )
        _check_table(table, roles, options, changes, parts, pool, count)

    sizes = [len(part) for part in parts["upper"]]
    upper, lower = _run(pool, [partial(encode, parts.pop(side)) for side in SIDES], sum(sizes))
    if untyped:
        upper, lower = review_text(upper, "upper"), review_text(lower, "lower")
    check_size(len(upper.ids) + len(lower.ids), MAX_VERTICES, "vertices")
    weight = _joined(parts["weight"], sizes, 1.0, np.float64)
    time = _joined(parts["time"], sizes, None, TIME) if "time" in columns else None
    op = _joined(parts["op"], sizes, INSERT, np.int8) if "op" in columns else None
    if time is not None and np.isnat(time).all():
        time = None
    if untyped and time is not None and np.nanmax(time) < np.datetime64("1970-01-03"):
        log.warning(
            "the times in %r were read as seconds since 1970; if they are a spreadsheet's day "
            "numbers, save them as dates or take none with time=False",
            columns["time"],
        )
    op = op if op is not None and op.any() else None
    unused = {role for role, found in (("time", time), ("op", op)) if found is None}
    columns = {role: name for role, name in columns.items() if role not in unused}
    return Rows(upper, lower, weight, time, op, columns)


def _announce(table: Table, taken: dict[str, str], options: Options) -> None:
    said = [
        f"{role} = {name!r}" + " (guessed)" * (getattr(options, role, name) is None)
        for role, name in taken.items()
    ]
    if "weight" not in taken:
        said.append("every weight is 1")
    log.info("%s: %s", table.label, ", ".join(said))


def _check_table(
    table: Table,
    roles: dict[str, int],
    options: Options,
    changes: bool,
    parts: dict,
    pool: Executor,
    count: Count,
) -> None:
    """Append each batch's checked cells to `parts`, and None for a role without a column."""
    weights, times = WeightReader(options.decimal), TimeReader()
    before, done = sum(map(len, parts["upper"])), 0
    for batch in table.batches(list(roles.values())):
        if not len(batch[0]):
            continue
        check_size(before + done + len(batch[0]), MAX_ROWS, "rows")
        count(before + done + len(batch[0]))
        cells = dict(zip(roles, map(_unpacked, batch), strict=True))
        try:
            op = checked_ops(cells["op"], changes) if "op" in cells else None
            removed = None if op is None else op == REMOVE
            tasks: dict[str, Callable[[], Any]] = {
                "upper": partial(checked_ids, cells["upper"], "upper", table.untyped),
                "lower": partial(checked_ids, cells["lower"], "lower", table.untyped),
                "weight": partial(weights, cells.get("weight"), removed),
                "time": partial(times, cells.get("time")),
            }
            wanted = [role for role in tasks if role in cells]
            found = _run(pool, [tasks[role] for role in wanted], len(batch[0]))
        except BadCell as bad:
            place = table.place(done + bad.index)
            raise InputError(f"{table.label}, {place}: {bad.reason}") from None
        checked = dict(zip(wanted, found, strict=True), op=op)
        for role in ROLES:
            parts[role].append(checked.get(role))
        done += len(batch[0])


def _unpacked(cells: Cells) -> Cells:
    """Arrow's dictionaries and string views as plain arrays."""
    if is_arrow(cells) and hasattr(cells, "dictionary_decode"):
        return _unpacked(cells.dictionary).take(cells.indices)
    if is_arrow(cells) and str(cells.type) == "string_view":
        return cells.cast("large_string")
    return cells


def _joined(parts: list[Any], sizes: list[int], default: Any, dtype: Any) -> np.ndarray:
    """Concatenate, letting go of each part once it is copied."""
    joined, end = np.empty(sum(sizes), dtype), sum(sizes)
    for size in reversed(sizes):
        part = parts.pop()
        joined[end - size : end] = default if part is None else part
        end -= size
    return joined
