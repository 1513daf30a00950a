"""Where nobody reads warnings, refuse what only a guess makes edges of, such as an error page."""

from contextlib import suppress

from bicore_db.base.rows import SIDES, Rows, is_text
from bicore_db.errors import InputError, UnknownVertexError
from bicore_db.graph import Graph, engine_of
from bicore_db.sources.cells import shown
from bicore_db.storage import read

_TRIED = 20  # IDs of a side


def in_doubt(rows: Rows) -> bool:
    """Whether `check` depends on the graph."""
    texts = any(is_text(side.ids) for side in rows[:2])
    return rows.guessed_from == "keys" or (texts and bool(rows.guessed_from))


def check(graph: Graph, rows: Rows, label: str, spooled: bool = False) -> None:
    """Anything can land in a spool, so there even an empty graph takes no doubtful file."""
    if not in_doubt(rows):
        return
    with engine_of(graph).reading() as database:
        empty = not read.has_edges(database)
    kinds = ["VARCHAR"] * 2 if empty else graph.sql("SELECT upper, lower FROM edges LIMIT 0").types
    remedy = "name its columns upper and lower" + ", or give upper= and lower=" * (not spooled)
    for side, column, kind in zip(SIDES, rows[:2], kinds, strict=True):
        if is_text(column.ids) and str(kind) != "VARCHAR":
            text = next((one for one in column.ids if not one.isdecimal()), column.ids[0])
            raise InputError(
                f"{label}: its columns were guessed, and {shown(text)} would turn the graph's "
                f"integer {side} IDs to text; if that is meant, {remedy}"
            )
    if rows.guessed_from == "order" or (empty and not spooled):
        return
    if rows.guessed_from == "keys" and (spooled or not _meets(graph, rows, True)):
        raise InputError(
            f"{label}: its keys have none of the usual names; if it holds edges, {remedy}"
        )
    if rows.guessed_from == "words" and not _meets(graph, rows, False):
        raise InputError(
            f"{label}: it has no header, op or weight, and names no vertex of the graph; "
            f"if it holds edges, {remedy}"
        )


def _meets(graph: Graph, rows: Rows, by_integers: bool) -> bool:
    for side, column in zip(SIDES, rows[:2], strict=True):
        for one in column.ids[: _TRIED * (by_integers or is_text(column.ids))].tolist():
            with suppress(UnknownVertexError):
                graph.offset(alpha=1, **{side: one})
                return True
    return False
