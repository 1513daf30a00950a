"""Notice the rows that would turn a side's integer IDs into text, and so break the user's joins."""

import logging
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from bicore_db import io
from bicore_db.errors import InputError, Place
from bicore_db.index.build import Index
from bicore_db.storage import read
from bicore_db.storage.connection import Connection
from bicore_db.util.rows import REMOVE, SIDES, Rows, is_text, parse_integer

log = logging.getLogger("bicore_db")

# A side is "open" while the graph has no edges. It then counts as integer if most new IDs are.
IdType = Literal["integer", "text", "open"]
OPEN: tuple[IdType, IdType] = ("open", "open")
_SAMPLE = 1000


class TextRows(NamedTuple):
    """The rows that bring text to one integer side."""

    side: int
    positions: np.ndarray
    ids: np.ndarray


def of_index(index: Index) -> Sequence[IdType]:
    if not index.adjacency.edges:
        return OPEN
    return ["text" if is_text(ids) else "integer" for ids in index.id_map.ids]


def of_tables(connection: Connection) -> Sequence[IdType]:
    if not read.has_edges(connection):
        return OPEN
    return ["text" if read.id_type(connection, side) == "VARCHAR" else "integer" for side in (0, 1)]


def check(rows: Rows, types: Sequence[IdType], strict: bool) -> None:
    """Warn of the first such row on each side, or raise if `strict`."""
    for side, positions, ids in text_rows(rows, types):
        cause = describe(side, ids[0])
        if strict:
            raise InputError(
                cause,
                place=Place(unit="row", number=int(positions[0]) + 1),
                remedy="correct or remove that row, or allow text by leaving out strict_ids=True",
            )
        log.warning("%s; strict_ids=True refuses such a row", cause)


def describe(side: int, vertex_id: str) -> str:
    return (
        f"the {SIDES[side]} ID {io.quote_value(vertex_id)} is not an integer, "
        "and turns all of that side's IDs into text"
    )


def text_rows(rows: Rows, types: Sequence[IdType]) -> Iterator[TextRows]:
    for side, (codes, ids) in enumerate((rows.upper, rows.lower)):
        if not is_text(ids) or types[side] == "text":
            continue
        if types[side] == "open" and not _are_mostly_integers(ids):
            continue
        is_word = _are_words(ids)[codes]
        if rows.op is not None:
            is_word &= rows.op != REMOVE  # A removal adds no vertex.
        if len(positions := np.flatnonzero(is_word)):
            yield TextRows(side, positions, ids[codes[positions]])


def _are_words(ids: np.ndarray) -> np.ndarray:
    return np.array([parse_integer(text) is None for text in ids], np.bool_)


def _are_mostly_integers(ids: np.ndarray) -> bool:
    sample = ids[:: len(ids) // _SAMPLE + 1]
    return 2 * int(_are_words(sample).sum()) < len(sample)
