"""Replace the whole graph and its index."""

from typing import Any

from bicore_db import tracking
from bicore_db.errors import ArgumentError
from bicore_db.index.build import build
from bicore_db.results import Load
from bicore_db.rows import Rows
from bicore_db.state import State
from bicore_db.storage import memory, read, write

_SPARE_KEYS = 4096


def refuse_to_replace(state: State) -> None:
    with state.reading():
        if state.database.rows("FROM {schema}._edges LIMIT 1"):
            raise ArgumentError(
                "the graph already has edges; pass replace=True (--replace) to replace them, "
                "or use sync or apply to change them"
            )


def load(state: State, handed: list[Rows], duplicates: str, replace: bool, executor: Any) -> Load:
    """See `build` for why the rows come in a list."""
    count, columns = len(handed[0].weight), handed[0].columns
    sides = len(handed[0].upper.ids), len(handed[0].lower.ids)
    with state.writing():
        if not replace:
            refuse_to_replace(state)
        state.flush()
        state.forget()
        memory.check_load(count, sum(sides), state.database.memory_limit())
        index, times = build(handed, duplicates, state.threads, executor)
        with state.changing():
            write.everything(state.database, index, times)
            state.index = index
            tracking.rewrite(state)
        edges, depth = index.adjacency.edges, index.levels.degeneracy()
    return Load(edges, *sides, depth, count - edges, columns)


def rebuild(state: State, executor: Any = None) -> None:
    with state.writing():
        state.flush()
        state.forget()
        load(state, [read.as_rows(state.database)], "last", True, executor)


def reclaim_keys(state: State) -> None:
    """Vertices that went keep their numbers. Once they outnumber the rest, start afresh."""
    index = state.index
    if index and index.names.count > 2 * index.levels.size[1] + _SPARE_KEYS:
        rebuild(state)
