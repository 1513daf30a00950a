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


def members_by_side(subgraph: Subgraph) -> dict[str, np.ndarray]:
    """Return each side's IDs: closest first where that is known, and otherwise sorted."""
    ordered = subgraph.closest or subgraph
    return {"upper": ordered.upper, "lower": ordered.lower}


def members(subgraph: Subgraph, labels: Labels, terminal: bool) -> Iterator[str]:
    """Yield a summary, and each side as a paragraph of IDs or, with labels, a line for each ID."""
    yield display(summary(subgraph)) + "\n"
    if not subgraph:
        return
    for side, ids in members_by_side(subgraph).items():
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
    subgraph: Subgraph, labels: Labels, terminal: bool, end: str = "\n", **fields: object
) -> Iterator[str]:
    """Yield one object: the extra `fields`, the members, their labels, and the edges."""
    if subgraph.closest:
        fields.update(alpha=subgraph.alpha, beta=subgraph.beta)
    ids = {side: array.tolist() for side, array in members_by_side(subgraph).items()}
    fields.update(significance=subgraph.significance, **ids)
    for side in labels:
        fields[f"{side}_labels"] = labels_of(ids[side], labels[side])
    # The object is left open, so that the edges can follow in chunks.
    yield tables.to_json(fields, terminal).removesuffix("}") + ', "edges": '
    yield from tables.json_list(subgraph.edges._asdict(), terminal, end="}" + end)


def ring_list(rings: list[Ring], labels: Labels, terminal: bool) -> Iterator[str]:
    for number, ring in enumerate(rings, 1):
        if number > 1:
            yield "\n"
        yield f"Ring {number}, score {ring.score:.3g}. {display(ring.reason)}\n"
        yield from members(ring.community, labels, terminal)


def json_rings(rings: list[Ring], labels: Labels, terminal: bool) -> Iterator[str]:
    yield "["
    for number, (score, community, reason) in enumerate(rings):
        if number > 0:
            yield ", "
        yield from json_subgraph(community, labels, terminal, end="", score=score, reason=reason)
    yield "]\n"
