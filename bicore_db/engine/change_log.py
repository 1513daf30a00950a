"""Store changes as rows of the change log, fold it into the tables, and catch up from it.

Appending a row is much cheaper than finding and rewriting the rows that a change touches. But every
reader of the tables must then read the log too, so it is folded once that has grown costly. The
log's *size* estimates that cost, in units of one offset.
"""

import numpy as np

from bicore_db.engine import to_tables
from bicore_db.engine.state import Arrays
from bicore_db.index.graph import Index
from bicore_db.index.lists import NOT_FOUND, locate_edges, pack_pairs
from bicore_db.maintenance.batch import NEW, OLD, SLOT, VERTEX
from bicore_db.maintenance.change_set import ChangeSet, add_stored_vertices, apply_effect
from bicore_db.maintenance.effect import Effect
from bicore_db.maintenance.maintainer import Maintainer
from bicore_db.storage import log, read, write
from bicore_db.storage.connection import Connection
from bicore_db.util.rows import Edges, is_text

_ROW_SIZE = 16
_EDGE_SIZE = 8
_MIN_LIMIT = 100_000  # Reading this much costs less than planning a query.
_MAX_LIMIT = 500_000


def size_limit(edges: int) -> int:
    """Return the size past which the log of a graph with so many edges is folded."""
    return min(max(edges // 4, _MIN_LIMIT), _MAX_LIMIT)


def store(connection: Connection, index: Index, changes: ChangeSet, head: log.Head) -> bool:
    """Store changes after a log of `head.size`. Return whether that replaced a whole table."""
    if changes.removals:
        write.remember_removals(connection, changes.removals)
    steps = changes.offset_log
    size = head.size + _ROW_SIZE + _EDGE_SIZE * len(changes.moment) + len(steps)
    if size > size_limit(index.adjacency.edges):
        return fold(connection, index, changes, head)
    edges, moment = _last_states(changes.edges, changes.moment)
    moved = steps[_last_of_each(pack_pairs(steps[:, SLOT], steps[:, VERTEX]))]
    lists = [*edges, moment, moved[:, SLOT], moved[:, VERTEX], moved[:, NEW]]
    entered = steps[(steps[:, SLOT] == 0) & (steps[:, OLD] == 0), VERTEX]
    if len(entered):
        for side in (0, 1):
            keys = entered[index.id_map.side[entered] == side]
            lists += keys, index.id_map.ids[side][keys]
    log.append(connection, head._replace(size=size), lists)
    return False


def fold(connection: Connection, index: Index, changes: ChangeSet | None, head: log.Head) -> bool:
    """Write the log's changes, and any further ones, to the tables. Return as `store` does."""
    edges, moment = log.edges_since(connection, 0)
    keys = log.moved_keys(connection)
    if changes:
        edges = Edges(*map(np.concatenate, zip(edges, changes.edges, strict=True)))
        moment = np.concatenate((moment, changes.moment))
        keys = np.concatenate((keys, changes.offset_log[:, VERTEX]))
    to_tables.rewrite_edges(connection, *_last_states(edges, moment))
    replaced = to_tables.rewrite_vertices(connection, index, keys)
    log.reset(connection, head.version, head.stamp)
    return replaced


def catch_up(connection: Connection, stamp: int, arrays: Arrays, threads: int) -> bool:
    """Bring the arrays of an earlier version up to the tables, and return whether that worked."""
    size = log.size_at(connection, stamp) if connection.log_size else None
    if size is None:
        return False
    index = arrays.index
    for side in (0, 1):
        if is_text(index.id_map.ids[side]) != (read.id_type(connection, side) == "VARCHAR"):
            return False
        if not add_stored_vertices(index, side, *log.entered_since(connection, size, side)):
            return False
    edges, moment = _last_states(*log.edges_since(connection, size))
    position = locate_edges(index.adjacency.lists, edges.upper, edges.lower, 1)
    differs = (position != NOT_FOUND) | ~np.isnan(edges.weight)
    effect = Effect(edges.take(differs), moment[differs], position[differs], [], {}, [])
    arrays.maintainer = arrays.maintainer or Maintainer(index, threads)
    apply_effect(arrays.maintainer, effect, "auto")
    arrays.removals = None
    return True


def _last_states(edges: Edges, moment: np.ndarray) -> tuple[Edges, np.ndarray]:
    last = _last_of_each(pack_pairs(edges.upper, edges.lower))
    return edges.take(last), moment[last]


def _last_of_each(values: np.ndarray) -> np.ndarray:
    """Return the position at which each distinct value appears last."""
    order = values.argsort(kind="stable")
    in_order = values[order]
    return np.concatenate((order[:-1][in_order[:-1] != in_order[1:]], order[-1:]))
