"""Where nobody reads warnings, refuse what only a guess makes edges of, such as an error page."""

from contextlib import suppress

from bicore_db.engine.jobs import JobAccess
from bicore_db.errors import InputError, UnknownVertexError
from bicore_db.graph import Graph, engine_of
from bicore_db.io import quote_value
from bicore_db.util.rows import SIDES, Rows, is_text

_TRIED = 20  # IDs of a side, in a search for one that the graph has


def check(graph: Graph, parts: dict[str, Rows], spooled: bool = False) -> None:
    """Parts go by their labels. Anything lands in a spool, so there an empty graph is wary too."""
    if not (doubtful := {label: rows for label, rows in parts.items() if _in_doubt(rows)}):
        return
    empty = not JobAccess(engine_of(graph)).has_edges()
    if empty and len(parts) > 1:
        raise InputError(
            "the first parts must give the graph its sides, before the next are judged"
        )
    kinds = graph.sql("SELECT upper, lower FROM edges LIMIT 0").types
    integers = [side for side, kind in zip(SIDES, kinds, strict=True) if str(kind) != "VARCHAR"]
    remedy = "name its columns upper and lower" + ", or give upper= and lower=" * (not spooled)
    for label, rows in doubtful.items() if spooled or not empty else ():
        if doubt := _doubt(graph, rows, [] if empty else integers, spooled):
            raise InputError(f"{label}: {doubt}; if it holds edges, {remedy}")


def _in_doubt(rows: Rows) -> bool:
    texts = any(is_text(side.ids) for side in rows[:2])
    return rows.guessed_from == "keys" or (texts and bool(rows.guessed_from))


def _doubt(graph: Graph, rows: Rows, integers: list[str], spooled: bool) -> str | None:
    for side in integers:
        if is_text(ids := getattr(rows, side).ids):
            text = quote_value(next((one for one in ids if not one.isdecimal()), ids[0]))
            return f"its columns were guessed, and {text} would turn the integer {side} IDs to text"
    if rows.guessed_from == "keys" and (spooled or not _meets(graph, rows, by_integers=True)):
        return "its keys have none of the usual names"
    if rows.guessed_from == "words" and not _meets(graph, rows, by_integers=False):
        return "it has no usual names, op or weight, and names no vertex of the graph"
    return None


def _meets(graph: Graph, rows: Rows, by_integers: bool) -> bool:
    for side, column in zip(SIDES, rows[:2], strict=True):
        for one in column.ids[:_TRIED].tolist() if by_integers or is_text(column.ids) else ():
            with suppress(UnknownVertexError):
                graph.offset(alpha=1, **{side: one})
                return True
    return False
