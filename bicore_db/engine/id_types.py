"""Find the rows that would turn a side's integer IDs into text, and so break the user's joins."""

from collections.abc import Iterator, Sequence

import numpy as np

from bicore_db import io
from bicore_db.errors import InputError, Message, Option, Place
from bicore_db.index.graph import Index
from bicore_db.storage import read
from bicore_db.storage.connection import Connection
from bicore_db.util.rows import REMOVE, SIDES, Rows, is_text, parse_integer


def integer_sides(graph: Index | Connection) -> list[int]:
    """Return the sides that hold integers. A graph with no edges has none."""
    if isinstance(graph, Index):
        return [
            side for side in (0, 1) if graph.adjacency.edges and not is_text(graph.id_map.ids[side])
        ]
    has_edges = read.has_edges(graph)
    return [side for side in (0, 1) if has_edges and read.id_type(graph, side) == "BIGINT"]


def text_rows(rows: Rows, sides: Sequence[int]) -> Iterator[tuple[int, str]]:
    """Yield the position of each row that brings text to one of these sides, and the reason."""
    for side in sides:
        codes, ids = (rows.upper, rows.lower)[side]
        if not is_text(ids):
            continue
        is_word = np.array([parse_integer(text) is None for text in ids], np.bool_)[codes]
        if rows.op is not None:
            is_word &= rows.op != REMOVE  # A removal adds no vertex.
        for position in np.flatnonzero(is_word).tolist():
            word = io.quote_value(ids[codes[position]])
            yield position, f"the {SIDES[side]} ID {word} is not an integer, as that side's IDs are"


def check(rows: Rows, sides: Sequence[int]) -> None:
    for position, cause in text_rows(rows, sides):
        raise InputError(
            cause,
            place=Place(unit="row", number=position + 1),
            remedy=Message(
                "correct or remove that row, or turn all of the side's IDs into text with {}",
                Option("strict_ids", False),
            ),
        )


def check_replacement(rows: Rows, sides: Sequence[int]) -> None:
    """Check the rows of a load. A side that has no integer at all belongs to a new graph."""
    ids = rows.upper.ids, rows.lower.ids
    mixed = (side for side in sides if is_text(ids[side]))
    check(rows, [side for side in mixed if any(parse_integer(id) is not None for id in ids[side])])
