"""Forests as tables: for every vertex at once, and stored for the pairs that SQL asks about."""

from typing import Any

import numpy as np

from bicore_db.engine import queries
from bicore_db.engine.incremental_core import IncrementalCore
from bicore_db.engine.session import Session
from bicore_db.search.forest import Forest
from bicore_db.storage import forests
from bicore_db.util import arrow
from bicore_db.util.arguments import Pair
from bicore_db.util.rows import as_text, is_text


def _vertex_columns(forest: Forest) -> dict[str, Any]:
    side = forest.names.side[: forest.size]
    ids = [column[: forest.size] for column in forest.names.ids]
    if any(map(is_text, ids)):
        ids = list(map(as_text, ids))
    return {
        "side": side,
        "vertex": np.where(side == 0, *ids),
        "significance": forest.significance,
        "community": forest.community,
    }


def significance(session: Session, pair: Pair) -> Any:
    """A relation over arrays, so it stays as it is when the graph changes."""
    rows = arrow.TableStream(**_vertex_columns(queries.forest(session, pair)))
    with session.connected():
        return session.database.for_user().from_arrow(rows).project(forests.VERTEX_ROW)


def pairs(session: Session) -> dict[Pair, bool]:
    """Each tracked pair, and whether its rows are current."""
    with session.reading() as link:
        return {(a, b): at == session.version.number for a, b, at in forests.pairs(link)}


def follow(session: Session) -> None:
    """Before a first change, so that `refresh` can tell whether it came near a tracked pair."""
    for alpha, beta, _ in forests.pairs(session.database):
        queries.follower(session, (alpha, beta))


def track(session: Session, pair: Pair) -> None:
    with session.writing():
        if not pairs(session).get(pair):
            _store(session, pair)


def untrack(session: Session, pair: Pair) -> None:
    with session.writing() as transaction, transaction.step():
        forests.drop(session.database, pair)


def refresh(session: Session) -> int:
    with session.writing() as transaction:
        number = session.version.number
        stale = {(a, b): at for a, b, at in forests.pairs(session.database) if at != number}
        for pair, at in stale.items():
            if _is_unaltered(session, queries.follower(session, pair), at):
                with transaction.step(seals=True):
                    forests.confirm(session.database, pair, number)
            else:
                _store(session, pair)
    return len(stale)


def _is_unaltered(session: Session, follower: IncrementalCore, since: int) -> bool:
    if follower.is_behind():
        with queries.following(session, follower):
            pass
    return follower.altered <= since


def rewrite(session: Session) -> None:
    """After a load, which may have changed the types of the IDs."""
    forests.retype(session.database)
    for pair in pairs(session):
        _store(session, pair)


def _store(session: Session, pair: Pair) -> None:
    with queries.following(session, follower := queries.follower(session, pair)):
        forest = follower.planted()
    first, stop = forest.edge_bounds[forest.community - 1].T
    edges = arrow.TableStream(
        position=np.arange(len(forest.edges.weight)), **forest.edges._asdict()
    )
    vertices = arrow.TableStream(**_vertex_columns(forest), first=first, stop=stop)
    with session.writing() as transaction, transaction.step(seals=True):
        forests.store(session.database, pair, session.version.number, edges, vertices)
