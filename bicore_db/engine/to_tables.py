"""Arrays → tables. The caller holds a transaction."""

import time
from collections.abc import Iterator
from datetime import datetime
from typing import NamedTuple

import numpy as np

from bicore_db.base import progress
from bicore_db.base.arrow import Stream
from bicore_db.base.rows import is_text
from bicore_db.index.build import Index
from bicore_db.index.lists import distinct, paired
from bicore_db.storage import write
from bicore_db.storage.database import Database

_CHUNK = 64 * 122_880  # rows a statement, in whole row groups


class Written(NamedTuple):
    """The rows that one update changed."""

    upper: np.ndarray  # the edges' keys
    lower: np.ndarray
    weight: np.ndarray  # NaN where the edge went
    time: np.ndarray
    existed: np.ndarray  # bool: whether the edge had a row before
    vertices: np.ndarray  # those with an offset that changed; may repeat


def now() -> np.datetime64:
    return np.datetime64(time.time_ns() // 1000, "us")


def dated(times: np.ndarray) -> np.ndarray:
    """A missing time is the present."""
    return np.where(np.isnat(times), now(), times)


def everything(database: Database, index: Index, times: np.ndarray | None) -> None:
    """Replace the tables by a fresh build, whose upper lists lie end to end in key order."""
    for side in (0, 1):
        keys = index.names.on(side)
        parts = (_vertex_rows(index, side, keys[p]) for p in _parts(len(keys), "Writing the index"))
        write.all_vertices(database, side, is_text(index.names.ids[side]), parts)
    (start, stop, neighbor), keys = index.adjacency.lists, index.names.on(0)
    upper = np.repeat(keys.astype(np.int32), (stop - start)[keys])
    parts = (
        Stream(
            upper=upper[part],
            lower=neighbor[part].view(np.int32),
            weight=index.adjacency.weight[part],
            **({} if times is None else {"time": dated(times[part])}),
        )
        for part in _parts(len(upper), "Writing edges")
    )
    write.all_edges(database, parts, now().astype(datetime) if times is None else None)


def _parts(count: int, stage: str) -> Iterator[slice]:
    for first in range(0, count, _CHUNK):
        progress.report(stage, first, count)
        yield slice(first, min(first + _CHUNK, count))


def _vertex_rows(index: Index, side: int, keys: np.ndarray) -> Stream:
    return Stream(
        key=keys.astype(np.int32),
        id=index.names.ids[side][keys],
        core_number=index.levels.offset(0, keys),
        alpha_offsets=index.levels.lists(keys, 0),
        beta_offsets=index.levels.lists(keys, 1),
    )


def changes(database: Database, index: Index, updates: list[Written]) -> None:
    """Write only the rows that these updates changed."""
    rows = Written(*map(np.concatenate, zip(*updates, strict=True)))
    last: slice | np.ndarray = slice(None)
    if len(updates) > 1:
        pairs = paired(rows.upper, rows.lower)
        last = len(pairs) - 1 - np.unique(pairs[::-1], return_index=True)[1]
    upper, lower = (keys[last].astype(np.int32) for keys in rows[:2])
    edges = Stream(upper=upper, lower=lower, weight=rows.weight[last], time=rows.time[last])
    write.changed_edges(database, edges, bool(rows.existed.any()), not np.isnan(rows.weight).all())
    changed = distinct(rows.vertices, index.names.count)
    for side in (0, 1):
        if len(keys := changed[index.names.side[changed] == side]):
            write.changed_vertices(database, side, _vertex_rows(index, side, keys))
