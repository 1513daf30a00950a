"""Write a table in each format. DuckDB formats its cells, a chunk of rows at a time.

An ID comes from a stranger's data, so no format lets it act as a formula or an escape sequence.
A text format takes a table and whether a terminal will show it, and yields its text in pieces.
"""

from __future__ import annotations

import functools
import itertools
import json
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from bicore_db.errors import TooLargeError
from bicore_db.types import ArrowTable

if TYPE_CHECKING:
    import numpy as np
    from duckdb import DuckDBPyConnection, DuckDBPyRelation

Column: TypeAlias = "Sequence[object] | np.ndarray"
Table: TypeAlias = Mapping[str, Column] | ArrowTable

TERMINAL_ROWS = 100  # the most rows, or members of a side, that a terminal is shown

_CHUNK_ROWS = 65_536
_SHEET_ROWS = 2**20 - 1
_SHEET_CELL_LENGTH = 32_767
_SHEET_DIGITS = 15
_NOT_XML = re.compile("[\0-\x08\x0b-\x1f\ufffe\uffff]")
_NUMBER_TYPE = re.compile(r"u?(tiny|small|big|huge)int|u?integer|decimal|float|double|boolean")

# The reader takes the apostrophe off again, so text that has one already gets another. A cell is
# quoted for a semicolon or a tab too, since some spreadsheets would split it there.
_CSV_TEXT = r"""
    CREATE MACRO inert(text) AS regexp_replace(text, '^''*[=+@\t\r\n-]', '''\0');
    CREATE MACRO quoted(text) AS if(
        regexp_matches(text, '[",;\t\r\n]|^[\s#]|\s$'), '"' || replace(text, '"', '""') || '"', text
    )
"""


@functools.cache
def _database() -> DuckDBPyConnection:
    import duckdb

    # From only a sample of a column, DuckDB would take 1 and 2.5 for integers.
    return duckdb.connect(config={"pandas_analyze_sample": 2**62}).execute(_CSV_TEXT)


def _select(table: Table, cell: Callable[[str, str], str]) -> DuckDBPyRelation:
    """Return a table whose columns hold the SQL `cell(column, type)`, under their own names."""
    import numpy as np

    from bicore_db.util.arrow import TableStream

    source: object
    if isinstance(table, Mapping):
        source = {
            name: values if isinstance(values, np.ndarray) else np.array(values, object)
            for name, values in table.items()
        }
    else:
        source = TableStream.from_table(table)
    rows = _database().register("result", source).table("result")
    names = ['"' + name.replace('"', '""') + '"' for name in rows.columns]
    cells = (
        f"{cell(name, kind.id)} AS {name}" for name, kind in zip(names, rows.types, strict=True)
    )
    return rows.select(", ".join(cells))


def _finite(column: str, kind: str) -> str:
    return f"if(isfinite({column}), {column}, NULL)" if kind in ("float", "double") else column


def _number_or_text(column: str, kind: str) -> str:
    if kind in ("float", "double"):
        return f"nullif({column}, 'NaN')"
    return column if _NUMBER_TYPE.fullmatch(kind) else f"{column}::VARCHAR"


def _chunks(rows: DuckDBPyRelation) -> Iterator[list[tuple[Any, ...]]]:
    result = _database().execute(rows.sql_query())  # The relation would hold all its rows at once.
    return iter(lambda: result.fetchmany(_CHUNK_ROWS), [])


def display(value: object) -> str:
    """Return a value as people should read it, with its control characters spelled out."""
    text = f"{value:.10g}" if isinstance(value, float) else "-" if value is None else str(value)
    if text.isprintable():
        return text
    from bicore_db.results import printable

    return printable(text)


def omission_note(count: int) -> str:
    return f"… and {count - TERMINAL_ROWS:,} more; a pipe or --output gets them all"


def aligned(table: Table, terminal: bool) -> Iterator[str]:
    """Yield a header and a line for each row. Text is aligned left, and numbers right.

    A table of rich would take a hundred times as long, so rich only measures the cells.
    """
    from rich.cells import cell_len

    rows = _select(table, _number_or_text)
    count = len(rows)
    chunks = _chunks(rows.limit(TERMINAL_ROWS) if terminal else rows)
    chunk = [tuple(rows.columns), *next(chunks, [])]
    while chunk:
        columns = []
        for kind, values in zip(rows.types, zip(*chunk, strict=True), strict=True):
            cells = list(map(display, values))
            widths = list(map(cell_len, cells))
            pad, most = str.ljust if kind.id == "varchar" else str.rjust, max(widths)
            columns.append([pad(c, most + len(c) - w) for c, w in zip(cells, widths, strict=True)])
        yield from ("  ".join(row).rstrip() + "\n" for row in zip(*columns, strict=True))
        chunk = next(chunks, [])
    if terminal and count > TERMINAL_ROWS:
        yield omission_note(count) + "\n"


def csv(table: Table, terminal: bool) -> Iterator[str]:
    """Yield the header, and then the rows in chunks."""

    def cell(column: str, kind: str) -> str:
        if kind == "boolean":
            return f"CASE {column} WHEN true THEN 'True' WHEN false THEN 'False' END"
        value = _number_or_text(column, kind)
        return value if _NUMBER_TYPE.fullmatch(kind) else f"quoted(inert({value}))"

    rows = _select(table, cell)
    names = (
        _database()
        .execute("SELECT quoted(inert(x)) FROM unnest(?) t(x)", [rows.columns])
        .fetchall()
    )
    header = [(",".join(name for (name,) in names),)]
    cells = ", ',', ".join(f"#{number}" for number, _ in enumerate(names, 1))
    for chunk in itertools.chain([header], _chunks(rows.select(f"concat({cells})"))):
        yield "".join([f"{display(line) if terminal else line}\n" for (line,) in chunk])


def to_json(value: object, terminal: bool) -> str:
    return json.dumps(value, ensure_ascii=terminal, default=str)


def _json_objects(table: Table, terminal: bool) -> Iterator[list[str]]:
    """Yield the rows in chunks. JSON has no NaN or infinity, so these become null."""
    for chunk in _chunks(_select(table, _finite).select("to_json(struct_pack(*COLUMNS(*)))")):
        yield [to_json(json.loads(row), terminal) if terminal else row for (row,) in chunk]


def json_lines(table: Table, terminal: bool) -> Iterator[str]:
    return ("\n".join(chunk) + "\n" for chunk in _json_objects(table, terminal))


def json_list(table: Table, terminal: bool, end: str = "\n") -> Iterator[str]:
    yield "["
    for number, chunk in enumerate(_json_objects(table, terminal)):
        yield ("," if number else "") + ",".join(chunk)
    yield "]" + end


def parquet(table: Table, path: Path) -> None:
    rows = _select(table, lambda column, kind: f"{column}::VARCHAR" if kind == "null" else column)
    rows.write_parquet(str(path), use_tmp_file=False)


def workbook(table: Table, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    rows = _select(table, _number_or_text)
    if len(rows) > _SHEET_ROWS:
        raise TooLargeError(f"a sheet holds {_SHEET_ROWS:,} rows", remedy="write .csv or .parquet")
    values = [list(map(_sheet_value, row)) for row in (rows.columns, *rows.fetchall())]
    book = Workbook(write_only=True)
    sheet = book.create_sheet("result")

    def text_cell(text: str) -> object:
        """Return a cell that is marked as text, so that it is no formula and no error code."""
        cell = WriteOnlyCell(sheet, text)
        cell.data_type = "s"
        cell.number_format = "@"
        return cell

    for row in values:
        sheet.append([text_cell(value) if isinstance(value, str) else value for value in row])
    book.save(path)


def _sheet_value(value: object) -> object:
    """Return a value in a form that a sheet holds without loss, or raise if there is none."""
    is_exact = isinstance(value, int | Decimal)
    if value in (math.inf, -math.inf) or (
        is_exact and sum(map(str.isdigit, str(value))) > _SHEET_DIGITS
    ):
        return str(value)
    if not isinstance(value, str):
        return value
    text = _NOT_XML.sub(lambda match: display(match[0]), value)
    if len(text) > _SHEET_CELL_LENGTH:
        cause = f"a cell holds {_SHEET_CELL_LENGTH:,} characters"
        raise TooLargeError(cause, remedy="write .parquet")
    return text


TEXT_FORMATS: dict[str, Callable[[Table, bool], Iterator[str]]] = {
    "table": aligned,
    "csv": csv,
    "json": json_list,
    "jsonl": json_lines,
}
BINARY_FORMATS = {"parquet": parquet, "xlsx": workbook}
