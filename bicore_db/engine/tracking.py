"""Forests as tables: for every vertex at once, and stored for the pairs that SQL asks about."""

from typing import Any

import numpy as np

from bicore_db.base import arrow
from bicore_db.base.arguments import Pair
from bicore_db.base.rows import is_text
from bicore_db.engine import queries
from bicore_db.engine.session import Session
from bicore_db.engine.transaction import Phase
from bicore_db.index.names import as_text
from bicore_db.search.forest import Forest
from bicore_db.storage import forests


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
    rows = arrow.Stream(**_vertex_columns(queries.forest(session, pair)))
    return session.database.for_user().from_arrow(rows).project(forests.VERTEX_ROW)


def pairs(session: Session) -> dict[Pair, bool]:
    """Each tracked pair, and whether its rows are current."""
    with session.reading() as database:
        return {(a, b): at == session.version.number for a, b, at in forests.pairs(database)}


def track(session: Session, pair: Pair) -> None:
    with session.writing():
        if not pairs(session).get(pair):
            _store(session, pair)


def untrack(session: Session, pair: Pair) -> None:
    with session.writing() as transaction, transaction.step(Phase.WRITTEN):
        forests.drop(session.database, pair)


def refresh(session: Session) -> int:
    with session.writing():
        stale = [pair for pair, current in pairs(session).items() if not current]
        for pair in stale:
            _store(session, pair)
    return len(stale)


def rewrite(session: Session) -> None:
    """After a load, which may have changed the types of the IDs."""
    forests.retype(session.database)
    for pair in pairs(session):
        _store(session, pair)


def _store(session: Session, pair: Pair) -> None:
    forest = queries.forest(session, pair)
    first, stop = forest.edge_bounds[forest.community - 1].T
    edges = arrow.Stream(position=np.arange(len(forest.edges.weight)), **forest.edges._asdict())
    vertices = arrow.Stream(**_vertex_columns(forest), first=first, stop=stop)
    with session.writing() as transaction, transaction.step(Phase.WRITTEN):
        forests.store(session.database, pair, session.version.number, edges, vertices)
