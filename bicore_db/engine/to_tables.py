"""Write arrays to the tables. The caller holds a transaction."""

from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from functools import partial

import numpy as np

from bicore_db.index.build import Index
from bicore_db.index.lists import distinct_vertices, pack_pairs
from bicore_db.maintenance.batch import VERTEX
from bicore_db.maintenance.change_set import ChangeSet
from bicore_db.maintenance.effect import carry_times, now
from bicore_db.storage import write
from bicore_db.storage.connection import Connection
from bicore_db.util import progress
from bicore_db.util.arrow import ROW_GROUP, TableStream
from bicore_db.util.rows import SIDES, is_text

_BYTES_PER_EDGE_ROW = 32
_MAX_ROW_GROUPS = 64  # in one statement


def write_graph(
    connection: Connection,
    index: Index,
    times: np.ndarray | None,
    wait_for_peels: Callable[[], None],
    max_bytes: int,
) -> None:
    """Replace the tables by a fresh build, whose upper lists lie end to end in key order.

    The edges go first, as they need not wait for the peels. One statement takes about `max_bytes`
    of rows, or less.
    """
    upper_type, lower_type = ("VARCHAR" if is_text(ids) else "BIGINT" for ids in index.id_map.ids)
    write.clear_tables(connection, {"upper": upper_type, "lower": lower_type, "edges": None})
    _write_all_edges(connection, index, times, max_bytes // _BYTES_PER_EDGE_ROW)
    wait_for_peels()
    for side, table in enumerate(SIDES):
        keys = index.id_map.vertices_on(side)
        rows_that_fit = partial(_vertex_rows_that_fit, index, keys, max_bytes)
        for part in _statement_slices(len(keys), "Writing the index", rows_that_fit):
            write.append(connection, table, TableStream(**_vertex_rows(index, side, keys[part])))


def _write_all_edges(
    connection: Connection, index: Index, times: np.ndarray | None, max_rows: int
) -> None:
    lists, load_time = index.adjacency.lists, now()
    keys = index.id_map.vertices_on(0).astype(np.int32)
    start, stop = lists.start[keys], lists.stop[keys]
    for part in _statement_slices(index.adjacency.edges, "Writing edges", lambda _: max_rows):
        first, last = np.uint32(part.start), np.uint32(part.stop)
        vertices = slice(stop.searchsorted(first, "right"), start.searchsorted(last))
        degrees = np.minimum(stop[vertices], last) - np.maximum(start[vertices], first)
        columns = {
            "upper": np.repeat(keys[vertices], degrees),
            "lower": lists.neighbor[part].view(np.int32),
            "weight": index.adjacency.weight[part],
        }
        if times is None:
            write.append(connection, "edges", TableStream(**columns), load_time.astype(datetime))
        else:
            times[part][np.isnat(times[part])] = load_time
            write.append(connection, "edges", TableStream(**columns, time=times[part]))


def _vertex_rows_that_fit(index: Index, keys: np.ndarray, max_bytes: int, first: int) -> int:
    """Keys go by falling core number, so no row after the first has longer lists."""
    return max_bytes // (128 + 8 * int(index.levels.offsets[keys[first]]))


def _statement_slices(
    count: int, stage: str, rows_that_fit: Callable[[int], int]
) -> Iterator[slice]:
    """Split rows among statements, in whole row groups where possible, and report progress."""
    first = 0
    while first < count:
        progress.report(stage, first, count)
        size = max(min(rows_that_fit(first), _MAX_ROW_GROUPS * ROW_GROUP), 1)
        if size > ROW_GROUP:
            size -= size % ROW_GROUP
        yield slice(first, min(first + size, count))
        first += size


def _vertex_rows(index: Index, side: int, keys: np.ndarray) -> dict[str, write.ColumnData]:
    bounds, alpha, beta = index.levels.offset_lists(keys)
    return {
        "key": keys.astype(np.int32),
        "id": index.id_map.ids[side].take(keys),
        "core_number": (bounds[1:] - bounds[:-1]).astype(np.int32),
        "alpha_offsets": (bounds, alpha),
        "beta_offsets": (bounds, beta),
    }


def write_changes(connection: Connection, index: Index, change_sets: Sequence[ChangeSet]) -> bool:
    """Rewrite the rows that some writes changed. Return whether that replaced a whole table."""
    changes = ChangeSet.concatenate(change_sets)
    _write_changed_edges(connection, _one_row_per_edge(changes) if change_sets[1:] else changes)
    changed = distinct_vertices(changes.offset_log[:, VERTEX], index.id_map.count)
    replaced = False
    for side, table in enumerate(SIDES):
        keys = changed[index.id_map.side[changed] == side]
        is_much = len(keys) > ROW_GROUP or len(changes.offset_log) > ROW_GROUP
        if is_much and 2 * len(keys) > len(index.id_map.vertices_on(side)):
            # Writing every row is faster than finding and logging most of them.
            write.clear_tables(connection, {table: None})
            keys = index.id_map.vertices_on(side)
            replaced = True
        elif len(keys):
            write.delete_vertices(connection, side, keys.astype(np.int32))
        with_edges = keys[index.levels.rank[keys] < index.levels.size[1]]
        if len(with_edges):
            write.insert(connection, table, **_vertex_rows(index, side, with_edges))
    return replaced


def _one_row_per_edge(changes: ChangeSet) -> ChangeSet:
    """Keep each edge's last state, and whether it existed before its first change."""
    pairs = pack_pairs(changes.edges.upper, changes.edges.lower)
    order = pairs.argsort(kind="stable")
    carry_times(order, pairs, changes.time.view(np.int64), changes.keeps_later_time)
    ends = np.flatnonzero(np.diff(pairs[order], append=-1))
    first, last = order[np.r_[0, ends[:-1] + 1]], order[ends]
    return changes._replace(
        edges=changes.edges.take(last),
        time=changes.time[last],
        keeps_later_time=changes.keeps_later_time[last],
        existed=changes.existed[first],
    )


def _write_changed_edges(connection: Connection, changes: ChangeSet) -> None:
    upper, lower = changes.edges.upper.astype(np.int32), changes.edges.lower.astype(np.int32)
    weight, time, existed = changes.edges.weight, changes.time, changes.existed
    if existed.any():
        merging = np.flatnonzero(changes.keeps_later_time)
        deleted = write.delete_edges(connection, upper[existed], lower[existed], len(merging) > 0)
        if len(merging):
            old_upper, old_lower, old_time = deleted
            old_pairs = pack_pairs(old_upper, old_lower)
            order = old_pairs.argsort()
            found = old_pairs.searchsorted(pack_pairs(upper[merging], lower[merging]), sorter=order)
            time[merging] = np.fmax(time[merging], old_time[order[found]])
    exists = ~np.isnan(weight)
    if exists.any():
        columns = {"upper": upper, "lower": lower, "weight": weight, "time": time}
        write.insert(connection, "edges", **{name: data[exists] for name, data in columns.items()})
