"""Results as text, Parquet and workbooks, in which an ID is never more than an ID.

A text format takes a result and whether a terminal will show it, and yields its text in pieces.
"""

from __future__ import annotations

import json
import math
import re
import shutil
import textwrap
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bicore_db.cli.label_flags import Labels
from bicore_db.errors import TooLargeError

if TYPE_CHECKING:
    from bicore_db import Subgraph
    from bicore_db.analysis import Ring

Columns = Mapping[str, Any]  # each a list or an array
SHOWN = 100  # rows, or members of a side, on a terminal
_CHUNK = 65_536
_SHEET_ROWS, _CELL_LENGTH, _SHEET_DIGITS = 2**20 - 1, 32_767, 15
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]|^\s|\s$')
_NOT_XML = re.compile("[\0-\x08\x0b-\x1f\ufffe\uffff]")


def _plain(values: Any) -> list[Any]:
    if hasattr(values, "tolist"):
        return values.tolist()
    return [value.item() if hasattr(value, "item") else value for value in values]


def _length(columns: Columns) -> int:
    return max(map(len, columns.values()), default=0)


def _chunks(columns: Columns) -> Iterator[list[list[Any]]]:
    for first in range(0, _length(columns), _CHUNK):
        yield [_plain(values[first : first + _CHUNK]) for values in columns.values()]


def _missing(value: Any) -> bool:
    return value is None or (isinstance(value, float) and not math.isfinite(value))


def _shown(value: Any) -> str:
    from bicore_db.results import printable

    if _missing(value):
        return "-"
    return f"{value:.10g}" if isinstance(value, float) else printable(value)


def _more(count: int) -> str:
    return f"… and {count:,} more; a pipe or --output gets them all"


def aligned(columns: Columns, terminal: bool) -> Iterator[str]:
    from rich.cells import cell_len

    padded = []
    for name, column in columns.items():
        values = _plain(column[:SHOWN] if terminal else column)
        cells = list(map(_shown, [name, *values]))
        widths = list(map(cell_len, cells))
        most, left = max(widths), any(isinstance(value, str) for value in values)
        gaps = [" " * (most - width) for width in widths]
        padded.append([c + g if left else g + c for c, g in zip(cells, gaps, strict=True)])
    yield from ("  ".join(row).rstrip() + "\n" for row in zip(*padded, strict=True))
    if terminal and _length(columns) > SHOWN:
        yield _more(_length(columns) - SHOWN) + "\n"


def rounded(columns: Columns, *names: str) -> dict[str, Any]:
    """With the floats of some columns cut to four digits."""

    def cut(values: Any) -> list[Any]:
        return [float(f"{value:.4g}") if isinstance(value, float) else value for value in values]

    return {name: cut(values) if name in names else values for name, values in columns.items()}


def fields(record: dict[str, Any], terminal: bool) -> Iterator[str]:
    width = max(map(len, record))
    for name, value in record.items():
        yield f"{_shown(name):{width}}  {f'{value:,}' if type(value) is int else _shown(value)}\n"


def summary(found: Subgraph) -> str:
    return repr(found).removeprefix("<Subgraph: ").removesuffix(">")


def sides(found: Subgraph) -> dict[str, Any]:
    """The members: closest first where that is known, and else sorted."""
    listed = found.closest or found
    return {"upper": listed.upper, "lower": listed.lower}


def labels_of(labels: dict[str, str], ids: Any) -> list[str | None]:
    return [labels.get(str(one)) for one in ids]


def edges(found: Subgraph, labels: Labels) -> Columns:
    ends = found.edges._asdict()
    return ends | {f"{side}_label": labels_of(labels[side], ends[side]) for side in labels}


def members(found: Subgraph, labels: Labels, terminal: bool) -> Iterator[str]:
    """A side is one paragraph of IDs, or with labels a line for each."""
    yield _shown(summary(found)) + "\n"
    for side, ids in sides(found).items() if found else ():
        if side in labels:
            yield f"{side}:\n"
            _, *lines = aligned({"": ids, " ": labels_of(labels[side], ids)}, terminal)
            yield from ("  " + line for line in lines)
            continue
        names = list(map(_shown, _plain(ids[:SHOWN] if terminal else ids)))
        line = f"{side}: " + ", ".join(f'"{name}"' if "," in name else name for name in names)
        if terminal:
            line += f" {_more(len(ids) - SHOWN)}" * (len(ids) > SHOWN)
            width = max(shutil.get_terminal_size().columns, 20)
            line = textwrap.fill(line, width, subsequent_indent=" " * 7, break_on_hyphens=False)
        yield line + "\n"


def rings(found: list[Ring], labels: Labels, terminal: bool) -> Iterator[str]:
    for number, (score, community, reason) in enumerate(found, 1):
        yield "\n" * (number > 1) + f"Ring {number}, score {score:.3g}. {reason}\n"
        yield from members(community, labels, terminal)


def csv(columns: Columns, terminal: bool) -> Iterator[str]:
    def cell(value: Any) -> str:
        if not isinstance(value, str):
            return "" if _missing(value) else str(value)
        if value.startswith(("=", "+", "-", "@", "\t", "\r")):
            value = "'" + value
        if terminal:
            value = _shown(value)
        return '"' + value.replace('"', '""') + '"' if _NEEDS_QUOTES.search(value) else value

    yield ",".join(map(cell, columns)) + "\n"
    for chunk in _chunks(columns):
        cells = [map(str if set(map(type, values)) == {int} else cell, values) for values in chunk]
        yield "\n".join(map(",".join, zip(*cells, strict=True))) + "\n"


def _objects(columns: Columns) -> Iterator[list[dict[str, Any]]]:
    for chunk in _chunks(columns):
        known = [[None if _missing(value) else value for value in values] for values in chunk]
        yield [dict(zip(columns, row, strict=True)) for row in zip(*known, strict=True)]


def _json(value: Any, terminal: bool) -> str:
    return json.dumps(value, ensure_ascii=terminal, default=str)


def json_lines(columns: Columns, terminal: bool) -> Iterator[str]:
    for rows in _objects(columns):
        yield "".join(_json(row, terminal) + "\n" for row in rows)


def json_list(columns: Columns, terminal: bool, end: str = "\n") -> Iterator[str]:
    yield "["
    for number, rows in enumerate(_objects(columns)):
        yield ", " * bool(number) + _json(rows, terminal)[1:-1]
    yield "]" + end


def json_subgraph(
    found: Subgraph, labels: Labels, terminal: bool, end: str = "\n", **head: Any
) -> Iterator[str]:
    listed = {side: ids.tolist() for side, ids in sides(found).items()}
    listed |= {f"{side}_labels": labels_of(labels[side], listed[side]) for side in labels}
    head |= {"alpha": found.alpha, "beta": found.beta} if found.closest else {}
    yield _json({**head, "significance": found.significance, **listed}, terminal)[:-1]
    yield ', "edges": '
    yield from json_list(found.edges._asdict(), terminal, "}" + end)


def json_rings(found: list[Ring], labels: Labels, terminal: bool) -> Iterator[str]:
    yield "["
    for number, (score, community, reason) in enumerate(found, 1):
        end = ", " * (number < len(found))
        yield from json_subgraph(community, labels, terminal, end, score=score, reason=reason)
    yield "]\n"


def parquet(columns: Columns, path: Path) -> None:
    import pyarrow as pa
    from pyarrow.parquet import write_table

    from bicore_db.util import arrow

    arrays = [
        arrow.column(values) if hasattr(values, "dtype") else pa.array(_plain(values))
        for values in columns.values()
    ]
    with open(path, "wb") as file:
        write_table(pa.Table.from_arrays(arrays, list(columns)), file)


def workbook(columns: Columns, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    def text(value: Any) -> Any:
        if isinstance(value, int) and abs(value) >= 10**_SHEET_DIGITS:
            return str(value)
        if isinstance(value, str):
            value = _NOT_XML.sub(lambda match: _shown(match[0]), value)
            if len(value) > _CELL_LENGTH:
                raise TooLargeError(f"a cell holds {_CELL_LENGTH:,} characters; write .parquet")
        return None if _missing(value) else value

    def cell(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        made = WriteOnlyCell(sheet, value)
        made.data_type, made.number_format = "s", "@"  # neither a formula nor an error code
        return made

    if _length(columns) > _SHEET_ROWS:
        raise TooLargeError(f"a sheet holds {_SHEET_ROWS:,} rows; write .csv or .parquet")
    checked = [[name, *map(text, _plain(values))] for name, values in columns.items()]
    book = Workbook(write_only=True)
    sheet = book.create_sheet("result")
    for row in zip(*checked, strict=True):
        sheet.append(list(map(cell, row)))
    book.save(path)


TEXT: dict[str, Any] = {"table": aligned, "csv": csv, "json": json_list, "jsonl": json_lines}
BINARY = {"parquet": parquet, "xlsx": workbook}
