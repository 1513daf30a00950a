"""Carry out a change: in the arrays at once, and in the tables when the open transaction ends."""

import numpy as np

from bicore_db.engine import from_tables, load, to_tables, tracking
from bicore_db.engine.session import Session
from bicore_db.errors import TooLargeError
from bicore_db.index.build import Index
from bicore_db.index.levels import with_vertices
from bicore_db.index.lists import NOT_FOUND, locate_edges
from bicore_db.maintenance.batch import EMPTY_LOG
from bicore_db.maintenance.effect import Effect, effect_of_changes, effect_of_sync
from bicore_db.maintenance.maintainer import Maintainer
from bicore_db.results import Update
from bicore_db.storage import write
from bicore_db.util.rows import MAX_EDGES, Edges, Rows, is_text


def apply(session: Session, rows: Rows, method: str) -> Update:
    index = session.resident()
    update = _carry_out(session, index, effect_of_changes(index, rows, session.threads), method)
    update.skipped, update.too_light = rows.skipped
    return update


def sync(session: Session, rows: Rows, duplicates: str, method: str, allow_empty: bool) -> Update:
    index, times = session.resident(), None
    load.refuse_to_empty(index.adjacency.edges, len(rows.weight), allow_empty)
    if rows.time is not None:
        with session.reading() as link:
            stored, (time,) = from_tables.edges(link, index.names, times=True)
        times = np.empty(index.adjacency.used, time.dtype)
        times[locate_edges(index.adjacency.lists, stored.upper, stored.lower, session.threads)] = (
            time
        )
    effect = effect_of_sync(index, rows, duplicates, times, session.threads)
    update = _carry_out(session, index, effect, method)
    update.skipped, update.too_light = rows.skipped
    return update


def _carry_out(session: Session, index: Index, effect: Effect, method: str) -> Update:
    log, used = EMPTY_LOG, "local" if method == "auto" else method
    if not len(effect.place):
        return Update(effect.counts, used, log, index.names)
    existed, exists = effect.place != NOT_FOUND, ~np.isnan(effect.weight)
    removed, inserted = (
        Edges(effect.upper[which], effect.lower[which], effect.weight[which])
        for which in (~exists, ~existed)
    )
    vertices = index.names.count + sum(map(len, effect.new_ids))
    if max(index.adjacency.edges + len(inserted.upper), vertices) > MAX_EDGES:
        raise TooLargeError(f"a graph holds at most {MAX_EDGES:,} edges and as many vertices")
    transaction = session.transaction
    assert transaction
    if not transaction.version.maintainer:
        tracking.follow(session)
    with transaction.changing() as version:
        if _add_vertices(session, index, effect.new_ids):
            transaction.drop_caches()
        if len(removed.upper) + len(inserted.upper) < len(existed):
            kept = existed & exists
            index.adjacency.weight[effect.place[kept]] = effect.weight[kept]
        version.maintainer = version.maintainer or Maintainer(index, session.threads)
        if len(removed.upper) or len(inserted.upper):
            log, used = version.maintainer.update(removed, inserted, method)
        edges = effect.upper, effect.lower, effect.weight, effect.time, effect.later
        transaction.updates.append(to_tables.Written(*edges, existed, log))
    return Update(effect.counts, used, log, index.names)


def _add_vertices(session: Session, index: Index, new_ids: list[np.ndarray]) -> bool:
    """Gives whether a side turned to text."""
    turned = False
    for side, ids in enumerate(new_ids):
        if len(ids):
            before, was_text = index.names.count, is_text(index.names.ids[side])
            index.names.add(side, ids, keep_text=not index.adjacency.edges)
            index.adjacency.grow(side, index.names.count, before)
            index.levels = with_vertices(index.levels, index.names.count)
            if is_text(index.names.ids[side]) != was_text:
                write.turn_to_text(session.database, side)
                turned = True
    return turned
