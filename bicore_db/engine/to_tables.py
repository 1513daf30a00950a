"""Write arrays to the tables. The caller holds a transaction."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from bicore_db.index.graph import Index
from bicore_db.index.lists import distinct_vertices
from bicore_db.storage import write
from bicore_db.storage.connection import Connection
from bicore_db.util import moments, progress
from bicore_db.util.arrow import ROW_GROUP, ColumnValues
from bicore_db.util.rows import SIDES, Edges, is_text

_BYTES_PER_EDGE_ROW = 48
_MAX_ROW_GROUPS = 64  # in one statement


def write_graph(
    connection: Connection, index: Index, wait_for_peels: Callable[[], None], max_bytes: int
) -> None:
    """Replace the tables by a fresh build, whose upper lists lie end to end in key order.

    The edges go first, as they need not wait for the peels. One statement takes about `max_bytes`
    of rows, or less.
    """
    upper_type, lower_type = ("VARCHAR" if is_text(ids) else "BIGINT" for ids in index.id_map.ids)
    write.clear_tables(connection, {"upper": upper_type, "lower": lower_type, "edges": None})
    _write_all_edges(connection, index, max_bytes // _BYTES_PER_EDGE_ROW)
    wait_for_peels()
    for side, table in enumerate(SIDES):
        keys = index.id_map.vertices_on(side)
        rows_that_fit = partial(_vertex_rows_that_fit, index, keys, max_bytes)
        for part in _statement_slices(len(keys), "Writing the index", rows_that_fit):
            write.append(connection, table, **_vertex_rows(index, side, keys[part]))


def _write_all_edges(connection: Connection, index: Index, max_rows: int) -> None:
    lists, weight, moment = index.adjacency.lists, index.adjacency.weight, index.adjacency.moment
    keys = index.id_map.vertices_on(0).astype(np.int32)
    start, stop = lists.start[keys], lists.stop[keys]
    for part in _statement_slices(index.adjacency.edges, "Writing edges", lambda _: max_rows):
        first, last = np.uint32(part.start), np.uint32(part.stop)
        vertices = slice(stop.searchsorted(first, "right"), start.searchsorted(last))
        degrees = np.minimum(stop[vertices], last) - np.maximum(start[vertices], first)
        edges = Edges(np.repeat(keys[vertices], degrees), lists.neighbor[part], weight[part])
        write.append(connection, "edges", **_edge_rows(edges, moment[part]))


def _edge_rows(edges: Edges, moment: np.ndarray) -> dict[str, np.ndarray]:
    return {
        "upper": edges.upper.view(np.int32),
        "lower": edges.lower.view(np.int32),
        "weight": edges.weight,
        "time": moments.time_of(moment),
        "origin": moments.origin_of(moment),
    }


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


def _vertex_rows(index: Index, side: int, keys: np.ndarray) -> dict[str, ColumnValues]:
    bounds, alpha, beta = index.levels.offset_lists(keys)
    return {
        "key": keys.astype(np.int32),
        "id": index.id_map.ids[side].take(keys),
        "core_number": (bounds[1:] - bounds[:-1]).astype(np.int32),
        "alpha_offsets": (bounds, alpha),
        "beta_offsets": (bounds, beta),
    }


def rewrite_edges(connection: Connection, edges: Edges, moment: np.ndarray) -> None:
    """Replace the rows of distinct edges. Those whose weight is NaN are only deleted."""
    write.delete(
        connection, "edges", upper=edges.upper.view(np.int32), lower=edges.lower.view(np.int32)
    )
    exists = ~np.isnan(edges.weight)
    write.append(connection, "edges", **_edge_rows(edges.take(exists), moment[exists]))


def rewrite_vertices(connection: Connection, index: Index, changed: np.ndarray) -> bool:
    """Replace the rows of some vertices. Return whether that replaced a whole table."""
    is_much = len(changed) > ROW_GROUP
    changed, replaced = distinct_vertices(changed, index.id_map.count), False
    for side, table in enumerate(SIDES):
        keys = changed[index.id_map.side[changed] == side]
        if is_much and 2 * len(keys) > len(all_keys := index.id_map.vertices_on(side)):
            # Writing every row is faster than finding and logging most of them.
            write.clear_tables(connection, {table: None})
            keys, replaced = all_keys, True
        else:
            write.delete(connection, table, key=keys.astype(np.int32))
        with_edges = keys[index.levels.rank[keys] < index.levels.size[1]]
        write.append(connection, table, **_vertex_rows(index, side, with_edges))
    return replaced
