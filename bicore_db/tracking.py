"""Forests as tables: for every vertex at once, and stored for the pairs that SQL asks about."""

from typing import Any

import numpy as np

from bicore_db import arrow
from bicore_db.index.names import as_text
from bicore_db.rows import SIDES, is_text
from bicore_db.search import queries
from bicore_db.search.forest import Forest
from bicore_db.state import State

_TABLES = ("_tracked", "_forest_edges", "_forest_vertices")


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


_VERTEX_ROW = f"{list(SIDES)}[side + 1] AS side, vertex, significance, community"


def significance(state: State, alpha: int, beta: int, connection: Any) -> Any:
    """A relation over arrays, so it stays as it is when the graph changes."""
    rows = arrow.Stream(**_vertex_columns(queries.forest(state, alpha, beta)))
    return connection.from_arrow(rows).project(_VERTEX_ROW)


def pairs(state: State) -> list[tuple[int, int, bool]]:
    """Each tracked α and β, and whether its rows are current."""
    return state.database.rows(
        "SELECT alpha, beta, version = ? FROM {schema}._tracked ORDER BY ALL", [state.version]
    )


def track(state: State, alpha: int, beta: int) -> None:
    with state.writing():
        if (alpha, beta, True) not in pairs(state):
            _store(state, alpha, beta)


def untrack(state: State, alpha: int, beta: int) -> None:
    with state.writing(), state.whole():
        for table in _TABLES:
            state.database.execute(
                f"DELETE FROM {{schema}}.{table} WHERE alpha = ? AND beta = ?", [alpha, beta]
            )


def refresh(state: State) -> int:
    with state.writing():
        stale = [(alpha, beta) for alpha, beta, current in pairs(state) if not current]
        for alpha, beta in stale:
            _store(state, alpha, beta)
    return len(stale)


def rewrite(state: State) -> None:
    """After a load, which may have changed the types of the IDs."""
    for statement in (
        "_forest_edges AS SELECT f.* REPLACE (u.id AS upper, l.id AS lower) "
        "FROM {schema}._forest_edges f, {schema}._upper u, {schema}._lower l",
        "_forest_vertices AS SELECT f.* REPLACE (v.vertex AS vertex) "
        "FROM {schema}._forest_vertices f, {schema}.vertices v",
    ):
        state.database.execute(f"CREATE OR REPLACE TABLE {{schema}}.{statement} LIMIT 0")
    for alpha, beta, _ in pairs(state):
        _store(state, alpha, beta)


def _store(state: State, alpha: int, beta: int) -> None:
    database, forest, pair = state.database, queries.forest(state, alpha, beta), [alpha, beta]
    first, stop = forest.edge_bounds[forest.community - 1].T
    edges = arrow.Stream(position=np.arange(len(forest.edges.weight)), **forest.edges._asdict())
    with state.whole():
        untrack(state, alpha, beta)
        database.execute("INSERT INTO {schema}._tracked VALUES (?, ?, ?)", [*pair, state.version])
        with database.given(edges):
            database.execute(
                "INSERT INTO {schema}._forest_edges SELECT ?, ?, * FROM _bicore_rows", pair
            )
        with database.given(arrow.Stream(**_vertex_columns(forest), first=first, stop=stop)):
            database.execute(
                f"INSERT INTO {{schema}}._forest_vertices SELECT ?, ?, {_VERTEX_ROW}, first, stop "
                "FROM _bicore_rows",
                pair,
            )
