"""Arrays → tables. The caller holds a transaction."""

from collections.abc import Callable, Iterator
from datetime import datetime
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bicore_db.index.build import Index
from bicore_db.index.lists import distinct_vertices, pack_pairs
from bicore_db.maintenance.batch import VERTEX
from bicore_db.maintenance.effect import carry_times, now
from bicore_db.storage import write
from bicore_db.storage.connection import Connection
from bicore_db.util import progress
from bicore_db.util.arrow import ROW_GROUP, TableStream
from bicore_db.util.rows import SIDES, is_text


class Written(NamedTuple):
    """The rows that one update changed."""

    upper: np.ndarray  # the edges' keys
    lower: np.ndarray
    weight: np.ndarray  # NaN where the edge went
    time: np.ndarray
    later: np.ndarray  # bool: whether the time it had stays if that is the later one
    existed: np.ndarray  # bool: whether the edge had a row before
    log: np.ndarray  # the offsets that changed; see `maintenance.batch`


def joined(updates: list[Written]) -> Written:
    if len(updates) == 1:
        return updates[0]
    return Written(*map(np.concatenate, zip(*updates, strict=True)))


def everything(
    database: Connection,
    index: Index,
    times: np.ndarray | None,
    finish: Callable[[], None],
    most: int,
) -> None:
    """Replace the tables by a fresh build, whose upper lists lie end to end in key order.

    The edges go first, as they need not wait for the peels to `finish`. A statement takes about
    `most` bytes of rows, or less.
    """
    texts = zip(SIDES, map(is_text, index.names.ids), strict=True)
    write.empty(database, {**dict(texts), "edges": None})
    lists, keys = index.adjacency.lists, index.names.on(0).astype(np.int32)
    start, stop, moment = lists.start[keys], lists.stop[keys], now()
    for part in _parts(index.adjacency.edges, "Writing edges", lambda _: most // 32):
        first, last = np.uint32(part.start), np.uint32(part.stop)
        own = slice(stop.searchsorted(first, "right"), start.searchsorted(last))
        degrees = np.minimum(stop[own], last) - np.maximum(start[own], first)
        columns = {
            "upper": np.repeat(keys[own], degrees),
            "lower": lists.neighbor[part].view(np.int32),
            "weight": index.adjacency.weight[part],
        }
        if times is None:
            write.append(database, "edges", TableStream(**columns), moment.astype(datetime))
        else:
            times[part][np.isnat(times[part])] = moment
            write.append(database, "edges", TableStream(**columns, time=times[part]))
    finish()
    for side, table in enumerate(SIDES):
        keys = index.names.on(side)
        fitting = partial(_fitting, index, keys, most)
        for part in _parts(len(keys), "Writing the index", fitting):
            write.append(database, table, TableStream(**_vertex_rows(index, side, keys[part])))


def _fitting(index: Index, keys: np.ndarray, most: int, first: int) -> int:
    """How many rows from `first` fit. No later one has longer lists."""
    return most // (128 + 8 * int(index.levels.offsets[keys[first]]))


def _parts(count: int, stage: str, fitting: Callable[[int], int]) -> Iterator[slice]:
    first = 0
    while first < count:
        progress.report(stage, first, count)
        step = min(fitting(first), 64 * ROW_GROUP)
        step = step - step % ROW_GROUP or step or 1
        yield slice(first, first := min(first + step, count))


def _vertex_rows(index: Index, side: int, keys: np.ndarray) -> dict[str, Any]:
    bounds, alpha, beta = index.levels.lists(keys)
    return {
        "key": keys.astype(np.int32),
        "id": index.names.ids[side].take(keys),
        "core_number": (bounds[1:] - bounds[:-1]).astype(np.int32),
        "alpha_offsets": (bounds, alpha),
        "beta_offsets": (bounds, beta),
    }


def changes(database: Connection, index: Index, updates: list[Written]) -> bool:
    """Write the rows that these updates changed. Gives whether that replaced a table."""
    rows, replaced = joined(updates), False
    _edges(database, _net(rows) if len(updates) > 1 else rows)
    changed = distinct_vertices(rows.log[:, VERTEX], index.names.count)
    for side, table in enumerate(SIDES):
        keys = changed[index.names.side[changed] == side]
        if len(keys) > ROW_GROUP and 2 * len(keys) > len(every := index.names.on(side)):
            keys, replaced = every, True  # to write all is quicker than to find most
            write.empty(database, {table: None})
        elif len(keys):
            write.delete_vertices(database, side, keys.astype(np.int32))
        if len(keys := keys[index.levels.rank[keys] < index.levels.size[1]]):
            write.insert(database, table, **_vertex_rows(index, side, keys))
    return replaced


def _net(rows: Written) -> Written:
    """One row for each edge."""
    pairs = pack_pairs(rows.upper, rows.lower)
    order = pairs.argsort(kind="stable")
    carry_times(order, pairs, rows.time.view(np.int64), rows.later)
    ends = np.flatnonzero(np.diff(pairs[order], append=-1))
    first, last = order[np.r_[0, ends[:-1] + 1]], order[ends]
    return Written._make([*(column[last] for column in rows[:-2]), rows.existed[first], rows.log])


def _edges(database: Connection, rows: Written) -> None:
    upper, lower, time = rows.upper.astype(np.int32), rows.lower.astype(np.int32), rows.time
    if rows.existed.any():
        added = np.flatnonzero(rows.later)
        old = write.delete_edges(database, upper[rows.existed], lower[rows.existed], len(added) > 0)
        if len(added):
            stored = pack_pairs(old[0], old[1])
            order = stored.argsort()
            at = order[stored.searchsorted(pack_pairs(upper[added], lower[added]), sorter=order)]
            time[added] = np.fmax(time[added], old[2][at])
    if (kept := ~np.isnan(rows.weight)).any():
        columns = {"upper": upper, "lower": lower, "weight": rows.weight, "time": time}
        write.insert(database, "edges", **{name: c[kept] for name, c in columns.items()})
