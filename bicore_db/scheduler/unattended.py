"""Refuse a stray file, such as an error page, in places where nobody would read a warning.

The reader can take almost any two columns for edges. If it had to guess them, these checks compare
the rows with the graph before a spool, a pipe or a sync job applies them.
"""

from contextlib import suppress

from bicore_db.engine.jobs import JobAccess
from bicore_db.errors import InputError, UnknownVertexError
from bicore_db.graph import Graph, engine_of
from bicore_db.io import quote_value
from bicore_db.util.rows import SIDES, Rows, is_text

_IDS_TRIED = 20  # on each side, in the search for a vertex that the graph has


def check(graph: Graph, parts: dict[str, Rows], spooled: bool = False) -> None:
    """Raise InputError if a part looks like a stray file. `parts` maps a source's label to rows.

    A graph with no edges accepts any part, unless it is `spooled`: anything can land in a spool.
    """
    doubtful = {label: rows for label, rows in parts.items() if _is_doubtful(rows)}
    if not doubtful:
        return
    access = JobAccess(engine_of(graph))
    has_edges = access.has_edges()
    if not has_edges and len(parts) > 1:  # The caller then tries again with fewer parts.
        raise InputError(
            "the first parts must give the graph its sides, before the next are judged"
        )
    if not has_edges and not spooled:
        return
    integer_sides = [SIDES[side] for side in access.integer_sides()]
    remedy = "if it holds edges, name its columns upper and lower"
    if not spooled:
        remedy += ", or give upper= and lower="
    for label, rows in doubtful.items():
        if cause := _reason_to_refuse(graph, rows, integer_sides, spooled):
            raise InputError(cause, place=label, remedy=remedy)


def _is_doubtful(rows: Rows) -> bool:
    has_text = is_text(rows.upper.ids) or is_text(rows.lower.ids)
    return rows.guessed_from == "keys" or (has_text and bool(rows.guessed_from))


def _reason_to_refuse(
    graph: Graph, rows: Rows, integer_sides: list[str], spooled: bool
) -> str | None:
    for side, column in zip(SIDES, (rows.upper, rows.lower), strict=True):
        if side in integer_sides and is_text(column.ids):
            words = (text for text in column.ids if not text.isdecimal())
            word = quote_value(next(words, column.ids[0]))
            return f"its columns were guessed, and {word} would turn the integer {side} IDs to text"
    if rows.guessed_from == "keys" and (spooled or not _names_a_vertex(graph, rows)):
        return "its keys have none of the usual names"
    # A number among words proves nothing: "403 Forbidden" may well name a vertex 403.
    if rows.guessed_from == "words" and not _names_a_vertex(graph, rows, text_only=True):
        return "it has no usual names, op or weight, and names no vertex of the graph"
    return None


def _names_a_vertex(graph: Graph, rows: Rows, text_only: bool = False) -> bool:
    """Return whether the graph has one of the first few IDs on either side of the rows."""
    for side, column in zip(SIDES, (rows.upper, rows.lower), strict=True):
        if text_only and not is_text(column.ids):
            continue
        for vertex_id in column.ids[:_IDS_TRIED].tolist():
            with suppress(UnknownVertexError):
                graph.offset(alpha=1, **{side: vertex_id})
                return True
    return False
