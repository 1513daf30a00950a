"""Turn records, subgraphs and rings into text. As in `tables`, text is yielded in pieces."""

from __future__ import annotations

import shutil
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from bicore_db.cli import tables
from bicore_db.cli.lookups import Labels
from bicore_db.cli.tables import TERMINAL_ROWS, Column, display

if TYPE_CHECKING:
    import numpy as np

    from bicore_db import Subgraph
    from bicore_db.analysis import Ring
    from bicore_db.results import Members


def columns_of(
    rows: Sequence[Mapping[str, object]], names: Iterable[str] = ()
) -> dict[str, Column]:
    """Turn rows into columns: those that are named, or else those of the first row."""
    return {name: [row[name] for row in rows] for name in names or rows[0]}


def labels_of(ids: Column, labels: dict[str, str]) -> list[str | None]:
    return [labels.get(str(vertex_id)) for vertex_id in ids]


def field_lines(record: Mapping[str, object]) -> Iterator[str]:
    """Yield a line for each field of a record, with its name and its value."""
    width = max(map(len, record))
    for name, value in record.items():
        text = f"{value:,}" if type(value) is int else display(value)
        yield f"{name:{width}}  {text}\n"


def summary(subgraph: Subgraph) -> str:
    from bicore_db.results import describe

    return describe(subgraph)


def members_by_side(subgraph: Subgraph, order: Members | None = None) -> dict[str, np.ndarray]:
    """Return each side's IDs: in a given order, or closest first if that is known, or sorted."""
    ordered = order or subgraph.closest or subgraph
    return {"upper": ordered.upper, "lower": ordered.lower}


def members(
    subgraph: Subgraph, labels: Labels, terminal: bool, order: Members | None = None
) -> Iterator[str]:
    """Yield a summary, and each side as a paragraph of IDs or, with labels, a line for each ID."""
    yield display(summary(subgraph)) + "\n"
    if not subgraph:
        return
    for side, ids in members_by_side(subgraph, order).items():
        if side in labels:
            yield f"{side}:\n"
            # The header is dropped. Its names are short so that they widen no column.
            _, *lines = tables.aligned({"a": ids, "b": labels_of(ids, labels[side])}, terminal)
            yield from ("  " + line for line in lines)
        else:
            yield _paragraph(side, ids, terminal) + "\n"


def _paragraph(side: str, ids: np.ndarray, terminal: bool) -> str:
    names = map(display, (ids[:TERMINAL_ROWS] if terminal else ids).tolist())
    heading = f"{side}: "
    text = heading + ", ".join(f'"{name}"' if "," in name else name for name in names)
    if not terminal:
        return text
    if len(ids) > TERMINAL_ROWS:
        text += f" {tables.omission_note(len(ids))}"
    width = max(shutil.get_terminal_size().columns, 20)
    return textwrap.fill(text, width, subsequent_indent=" " * len(heading), break_on_hyphens=False)


def json_subgraph(
    subgraph: Subgraph,
    labels: Labels,
    terminal: bool,
    end: str = "\n",
    order: Members | None = None,
    **fields: object,
) -> Iterator[str]:
    """Yield one object: the extra `fields`, the members, their labels, and the edges."""
    if subgraph.closest:
        fields.update(alpha=subgraph.alpha, beta=subgraph.beta)
    ids = {side: array.tolist() for side, array in members_by_side(subgraph, order).items()}
    fields.update(significance=subgraph.significance, **ids)
    for side in labels:
        fields[f"{side}_labels"] = labels_of(ids[side], labels[side])
    # The object is left open, so that the edges can follow in chunks.
    yield tables.to_json(fields, terminal).removesuffix("}") + ', "edges": '
    yield from tables.json_list(subgraph.edges._asdict(), terminal, end="}" + end)


def stored_fields(rings: list[Ring]) -> list[dict[str, object]]:
    """Return each ring's stored ID and verdict, or no fields if none of them is stored."""
    any_stored = any(ring.id for ring in rings)
    return [{"stored_id": r.id, "dismissed": r.dismissed} if any_stored else {} for r in rings]


def ring_list(rings: list[Ring], labels: Labels, terminal: bool) -> Iterator[str]:
    """Where rings are stored they go by their IDs, so that no rank is dismissed by mistake."""
    any_stored = any(ring.id for ring in rings)
    for rank, ring in enumerate(rings, 1):
        name = f"Ring {rank}"
        if any_stored:
            name = f"Ring {ring.id}" if ring.id else "A ring that is not stored"
            name += " (dismissed)" * ring.dismissed
        if rank > 1:
            yield "\n"
        yield f"{name}, score {ring.score:.3g}. {display(ring.reason)}\n"
        yield from members(ring.community, labels, terminal, ring.members)


def json_rings(rings: list[Ring], labels: Labels, terminal: bool) -> Iterator[str]:
    yield "["
    for number, (ring, stored) in enumerate(zip(rings, stored_fields(rings), strict=True)):
        if number > 0:
            yield ", "
        fields = {"score": ring.score, "reason": ring.reason, **stored}
        yield from json_subgraph(ring.community, labels, terminal, "", ring.members, **fields)
    yield "]\n"
