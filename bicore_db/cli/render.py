"""Format results as text, Parquet and workbooks.

An ID comes from a stranger's data, so no format lets it act as a formula or an escape sequence.
A text format takes a result and whether a terminal will show it, and yields its text in pieces.
"""

from __future__ import annotations

import math
import re
import shutil
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from bicore_db.cli.target import Labels
from bicore_db.errors import TooLargeError

if TYPE_CHECKING:
    import numpy as np

    from bicore_db import Subgraph
    from bicore_db.analysis import Ring

Column: TypeAlias = "Sequence[object] | np.ndarray"
Columns: TypeAlias = Mapping[str, Column]

_TERMINAL_ROWS = 100  # the most rows, or members of a side, that a terminal is shown
_CHUNK_ROWS = 65_536
_SHEET_ROWS = 2**20 - 1
_SHEET_CELL_LENGTH = 32_767
_SHEET_DIGITS = 15
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]|^\s|\s$')
_NOT_XML = re.compile("[\0-\x08\x0b-\x1f\ufffe\uffff]")


# Columns and cells


def columns_of(
    rows: Sequence[Mapping[str, object]], names: Iterable[str] = ()
) -> dict[str, Column]:
    """Turn rows into columns: those that are named, or else those of the first row."""
    if rows and not names:
        names = rows[0]
    return {name: [row[name] for row in rows] for name in names}


def rounded(values: Column) -> list[object]:
    """Round the floats among some values to four significant digits."""
    return [float(f"{value:.4g}") if isinstance(value, float) else value for value in values]


def _python_values(values: Column) -> list[object]:
    if hasattr(values, "tolist"):
        return values.tolist()
    return [value.item() if hasattr(value, "item") else value for value in values]


def _row_count(columns: Columns) -> int:
    return max(map(len, columns.values()), default=0)


def _chunks(columns: Columns) -> Iterator[list[list[object]]]:
    for start in range(0, _row_count(columns), _CHUNK_ROWS):
        yield [_python_values(values[start : start + _CHUNK_ROWS]) for values in columns.values()]


def _is_missing(value: object) -> bool:
    return value is None or (isinstance(value, float) and not math.isfinite(value))


def _display(value: object) -> str:
    """Return a value as people should read it, with its control characters spelled out."""
    from bicore_db.results import printable

    if _is_missing(value):
        return "-"
    return f"{value:.10g}" if isinstance(value, float) else printable(value)


def _omission_note(count: int) -> str:
    return f"… and {count - _TERMINAL_ROWS:,} more; a pipe or --output gets them all"


def _json(value: object, terminal: bool) -> str:
    import json  # The help would take longer with this import at the top.

    return json.dumps(value, ensure_ascii=terminal, default=str)


# Tables: one function for each format


def aligned(columns: Columns, terminal: bool) -> Iterator[str]:
    """Yield a header and a line for each row. Text is aligned left, and numbers right."""
    from rich.cells import cell_len

    padded_columns = []
    for name, column in columns.items():
        values = _python_values(column[:_TERMINAL_ROWS] if terminal else column)
        cells = list(map(_display, [name, *values]))
        widths = list(map(cell_len, cells))
        column_width = max(widths)
        is_text = any(isinstance(value, str) for value in values)
        gaps = [" " * (column_width - width) for width in widths]
        padded_columns.append(
            [cell + gap if is_text else gap + cell for cell, gap in zip(cells, gaps, strict=True)]
        )
    for row in zip(*padded_columns, strict=True):
        yield "  ".join(row).rstrip() + "\n"
    if terminal and _row_count(columns) > _TERMINAL_ROWS:
        yield _omission_note(_row_count(columns)) + "\n"


def csv(columns: Columns, terminal: bool) -> Iterator[str]:
    """Yield the header, and then the rows in chunks."""

    def cell(value: object) -> str:
        if not isinstance(value, str):
            return "" if _is_missing(value) else str(value)
        text = "'" + value if value.startswith(_FORMULA_STARTS) else value
        if terminal:
            text = _display(text)
        return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text

    def cells(values: list[object]) -> Iterator[str]:
        all_integers = set(map(type, values)) == {int}  # These need no checks, which is faster.
        return map(str, values) if all_integers else map(cell, values)

    yield ",".join(map(cell, columns)) + "\n"
    for chunk in _chunks(columns):
        rows = zip(*map(cells, chunk), strict=True)
        yield "\n".join(map(",".join, rows)) + "\n"


def _json_objects(columns: Columns) -> Iterator[list[dict[str, object]]]:
    """Yield the rows in chunks. JSON has no NaN or infinity, so these become null."""
    for chunk in _chunks(columns):
        finite = [[None if _is_missing(value) else value for value in values] for values in chunk]
        yield [dict(zip(columns, row, strict=True)) for row in zip(*finite, strict=True)]


def json_lines(columns: Columns, terminal: bool) -> Iterator[str]:
    for rows in _json_objects(columns):
        yield "".join(_json(row, terminal) + "\n" for row in rows)


def json_list(columns: Columns, terminal: bool, end: str = "\n") -> Iterator[str]:
    yield "["
    for number, rows in enumerate(_json_objects(columns)):
        if number > 0:
            yield ", "
        yield _json(rows, terminal)[1:-1]  # The chunks share one pair of brackets.
    yield "]" + end


def parquet(columns: Columns, path: Path) -> None:
    import numpy as np
    import pyarrow as pa
    from pyarrow.parquet import write_table

    from bicore_db.util import arrow

    arrays = [
        arrow.column(values) if isinstance(values, np.ndarray) else pa.array(_python_values(values))
        for values in columns.values()
    ]
    with open(path, "wb") as file:
        write_table(pa.Table.from_arrays(arrays, list(columns)), file)


def workbook(columns: Columns, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    if _row_count(columns) > _SHEET_ROWS:
        raise TooLargeError(f"a sheet holds {_SHEET_ROWS:,} rows", remedy="write .csv or .parquet")
    sheet_columns = [
        [name, *map(_sheet_value, _python_values(values))] for name, values in columns.items()
    ]
    book = Workbook(write_only=True)
    sheet = book.create_sheet("result")

    def text_cell(text: str) -> object:
        """Return a cell that is marked as text, so that it is no formula and no error code."""
        cell = WriteOnlyCell(sheet, text)
        cell.data_type = "s"
        cell.number_format = "@"
        return cell

    for row in zip(*sheet_columns, strict=True):
        sheet.append([text_cell(value) if isinstance(value, str) else value for value in row])
    book.save(path)


def _sheet_value(value: object) -> object:
    """Return a value in a form that a sheet holds without loss, or raise if there is none."""
    if isinstance(value, int) and abs(value) >= 10**_SHEET_DIGITS:
        return str(value)
    if isinstance(value, str):
        text = _NOT_XML.sub(lambda match: _display(match[0]), value)
        if len(text) > _SHEET_CELL_LENGTH:
            raise TooLargeError(
                f"a cell holds {_SHEET_CELL_LENGTH:,} characters", remedy="write .parquet"
            )
        return text
    return None if _is_missing(value) else value


TEXT_FORMATS: dict[str, Callable[[Columns, bool], Iterator[str]]] = {
    "table": aligned,
    "csv": csv,
    "json": json_list,
    "jsonl": json_lines,
}
BINARY_FORMATS = {"parquet": parquet, "xlsx": workbook}


# Records, subgraphs and rings


def field_lines(record: Mapping[str, object]) -> Iterator[str]:
    """Yield a line for each field of a record, with its name and its value."""
    width = max(map(len, record))
    for name, value in record.items():
        text = f"{value:,}" if type(value) is int else _display(value)
        yield f"{_display(name):{width}}  {text}\n"


def summary(subgraph: Subgraph) -> str:
    from bicore_db.results import describe

    return describe(subgraph)


def members_by_side(subgraph: Subgraph) -> dict[str, np.ndarray]:
    """Return each side's IDs: closest first where that is known, and otherwise sorted."""
    ordered = subgraph.closest or subgraph
    return {"upper": ordered.upper, "lower": ordered.lower}


def labels_of(ids: Column, labels: dict[str, str]) -> list[str | None]:
    return [labels.get(str(vertex_id)) for vertex_id in ids]


def edge_columns(subgraph: Subgraph, labels: Labels) -> Columns:
    columns = subgraph.edges._asdict()
    for side in labels:
        columns[f"{side}_label"] = labels_of(columns[side], labels[side])
    return columns


def members(subgraph: Subgraph, labels: Labels, terminal: bool) -> Iterator[str]:
    """Yield a summary, and each side as a paragraph of IDs or, with labels, a line for each ID."""
    yield _display(summary(subgraph)) + "\n"
    if not subgraph:
        return
    for side, ids in members_by_side(subgraph).items():
        if side in labels:
            yield f"{side}:\n"
            # The header is dropped. Its names are blank so that they widen no column.
            _header, *lines = aligned({"": ids, " ": labels_of(ids, labels[side])}, terminal)
            yield from ("  " + line for line in lines)
        else:
            yield _paragraph(side, ids, terminal) + "\n"


def _paragraph(side: str, ids: np.ndarray, terminal: bool) -> str:
    names = map(_display, _python_values(ids[:_TERMINAL_ROWS] if terminal else ids))
    heading = f"{side}: "
    text = heading + ", ".join(f'"{name}"' if "," in name else name for name in names)
    if not terminal:
        return text
    if len(ids) > _TERMINAL_ROWS:
        text += f" {_omission_note(len(ids))}"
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
    yield _json(fields, terminal).removesuffix("}") + ', "edges": '
    yield from json_list(subgraph.edges._asdict(), terminal, end="}" + end)


def ring_list(rings: list[Ring], labels: Labels, terminal: bool) -> Iterator[str]:
    for number, ring in enumerate(rings, 1):
        if number > 1:
            yield "\n"
        yield f"Ring {number}, score {ring.score:.3g}. {ring.reason}\n"
        yield from members(ring.community, labels, terminal)


def json_rings(rings: list[Ring], labels: Labels, terminal: bool) -> Iterator[str]:
    yield "["
    for number, ring in enumerate(rings):
        if number > 0:
            yield ", "
        yield from json_subgraph(
            ring.community, labels, terminal, end="", score=ring.score, reason=ring.reason
        )
    yield "]\n"
