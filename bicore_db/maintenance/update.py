"""Carry out a change: in the arrays at once, and in the tables when the transaction ends."""

import numpy as np

from bicore_db.errors import InputError, TooLargeError
from bicore_db.index.build import Index
from bicore_db.index.levels import with_vertices
from bicore_db.index.lists import NOWHERE, locate
from bicore_db.maintenance import changes
from bicore_db.maintenance.batch import NO_LOG, VERTEX
from bicore_db.maintenance.choose import Maintainer
from bicore_db.results import Update
from bicore_db.rows import MOST, Edges, Rows, is_text
from bicore_db.state import State
from bicore_db.storage import read, write


def apply(state: State, rows: Rows, method: str) -> Update:
    with state.writing():
        return _carry_out(state, changes.of_changes(state.resident(), rows, state.threads), method)


def sync(state: State, rows: Rows, duplicates: str, method: str, allow_empty: bool) -> Update:
    with state.writing():
        index, times = state.resident(), None
        if index.adjacency.edges and not len(rows.weight) and not allow_empty:
            raise InputError(
                f"the source is empty, so sync would remove all {index.adjacency.edges:,} edges; "
                "if that is meant, pass allow_empty=True (--allow-empty)"
            )
        if rows.time is not None:
            state.flush()
            stored, (time,) = read.edges(state.database, index.names, "time")
            times = np.empty(index.adjacency.used, time.dtype)
            times[locate(index.adjacency.lists, stored.upper, stored.lower, state.threads)] = time
        effect = changes.of_sync(index, rows, duplicates, times, state.threads)
        return _carry_out(state, effect, method)


def _carry_out(state: State, effect: changes.Effect, method: str) -> Update:
    index, log, used = state.resident(), NO_LOG, "local" if method == "auto" else method
    if not len(effect.place):
        return Update(effect.counts, used, log, index.names)
    existed, exists = effect.place != NOWHERE, ~np.isnan(effect.weight)
    removed, inserted = (
        Edges(effect.upper[which], effect.lower[which], effect.weight[which])
        for which in (~exists, ~existed)
    )
    vertices = index.names.count + sum(map(len, effect.new_ids))
    if max(index.adjacency.edges + len(inserted.upper), vertices) > MOST:
        raise TooLargeError(f"a graph holds at most {MOST:,} edges and as many vertices")
    with state.changing():
        _add_vertices(state, index, effect.new_ids)
        index.adjacency.weight[effect.place[existed & exists]] = effect.weight[existed & exists]
        if len(removed.upper) or len(inserted.upper):
            state.maintainer = state.maintainer or Maintainer(index, state.threads)
            log, used = state.maintainer.update(removed, inserted, method)
        state.cache.drop_stale(index.levels, log, effect.upper, effect.lower)
        time = write.dated(effect.time)
        state.pending.append(
            write.Written(effect.upper, effect.lower, effect.weight, time, existed, log[:, VERTEX])
        )
    return Update(effect.counts, used, log, index.names)


def _add_vertices(state: State, index: Index, new_ids: list[np.ndarray]) -> None:
    for side, ids in enumerate(new_ids):
        if len(ids):
            before, was_text = index.names.count, is_text(index.names.ids[side])
            index.names.add(side, ids, keep_text=not index.adjacency.edges)
            index.adjacency.grow(side, index.names.count, before)
            index.levels = with_vertices(index.levels, index.names.count)
            if is_text(index.names.ids[side]) != was_text:
                write.turn_to_text(state.database, side)
                state.cache.clear()
