"""Read the sheets of an .xlsx workbook, each as the CSV that it would save as."""

from __future__ import annotations

import csv
import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from typing import IO, TYPE_CHECKING

from bicore_db.errors import BicoreError, InputError, Place, import_optional
from bicore_db.io.formats.compression import unpacked_chunks
from bicore_db.io.formats.delimited import delimited_table
from bicore_db.io.formats.text import text_blocks
from bicore_db.io.options import LookupOptions, Options
from bicore_db.io.table import Table, log, quote_value, quote_values
from bicore_db.util import memory

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

_MAX_UNPACKED_BYTES = 1 << 30
_MAX_EMPTY_CELLS = 1 << 25


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return any(name.startswith("xl/") for name in archive.namelist())


def workbook_tables(
    file: IO[bytes], archive: zipfile.ZipFile, label: str, options: Options
) -> Iterator[Table]:
    """Yield the sheets that the options name, or else the first one that holds a table."""
    size = sum(member.file_size for member in archive.filelist)
    if size > _MAX_UNPACKED_BYTES:
        raise InputError(
            f"{label} unpacks past the limit of {_MAX_UNPACKED_BYTES >> 30} GiB",
            remedy="save it as CSV",
        )
    memory.check_available(2 * size, f"reading {label}", "save it as CSV")
    openpyxl = import_optional("openpyxl", "reading .xlsx")
    with _openpyxl_errors(label):
        sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
        for sheet in sheets:
            sheet.reset_dimensions()  # Some writers declare them wrongly.
        named = dict.fromkeys(_find_sheet(sheets, name, label) for name in options.sheets)
        chosen = list(named) or [_first_table(sheets, label, options)]
    for sheet in chosen:
        yield _sheet_table(sheet, f"{label}[{sheet.title}]" if named else label, options)


@contextmanager
def _openpyxl_errors(label: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # It warns of styles and extensions.
            yield
    except (BicoreError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets out the errors of zipfile, XML and its own code.
        raise InputError(f"cannot read the workbook {label}: {error}") from None


def _find_sheet(sheets: list[Worksheet], name: str, label: str) -> Worksheet:
    """As in a spreadsheet, letter case does not tell sheets apart."""
    for sheet in sheets:
        if sheet.title.casefold() == name.casefold():
            return sheet
    titles = quote_values([sheet.title for sheet in sheets])
    raise InputError(
        f"no sheet {quote_value(name)}", place=label, remedy=f"give sheet= one of {titles}"
    )


def _first_table(sheets: list[Worksheet], label: str, options: Options) -> Worksheet:
    """Return the first sheet that holds a table, and warn if another may hold rows too."""
    row_counts = {sheet: _count_first_rows(sheet) for sheet in sheets}
    first = max(sheets, key=row_counts.__getitem__)
    if others := [sheet.title for sheet in sheets if row_counts[sheet] and sheet is not first]:
        is_lookup = isinstance(options, LookupOptions)
        remedy = "to read another, put it first" if is_lookup else "sheet= names one or several"
        log.warning(
            "%s: read sheet %r, and not %s; %s", label, first.title, quote_values(others), remedy
        )
    return first


def _count_first_rows(sheet: Worksheet) -> int:
    """Count the rows near the top that have several values, up to the two that make a table."""
    return min(sum(len(row) - row.count(None) > 1 for row in islice(sheet.values, 50)), 2)


def _sheet_table(sheet: Worksheet, label: str, options: Options) -> Table:
    with _openpyxl_errors(label):
        rows, width = _read_sheet(sheet, label)
    text = io.StringIO()
    csv.writer(text).writerows(row + [""] * (width - len(row)) for row in rows)
    chunks = unpacked_chunks(io.BytesIO(text.getvalue().encode()), start=b"")
    blocks = text_blocks(chunks, label, is_utf8=True)
    table = delimited_table(blocks, label, replace(options, sep=","), threads=False)
    return table._replace(form=None)


def _read_sheet(sheet: Worksheet, label: str) -> tuple[list[list[str]], int]:
    """Return a sheet's rows down to the last one that has a value, and their width."""
    rows: list[list[str]] = []
    width = filled = visited = 0
    for number, row in enumerate(sheet.values, 1):
        visited += max(len(row), 16)  # Even an empty row takes time.
        spanned = visited
        if value_count := len(row) - row.count(None):
            width = max(width, len(row))
            filled += value_count
            spanned = max(visited, number * width)
        if spanned - filled > _MAX_EMPTY_CELLS:
            raise InputError(
                f"the sheet spans more than the limit of {_MAX_EMPTY_CELLS:,} empty cells",
                place=Place(label, "row", number),
                remedy="clear the cells far from its table",
            )
        if value_count:
            rows += [[]] * (number - 1 - len(rows))  # The empty rows keep the line numbers right.
            rows.append(list(map(_cell_text, row)))
    return rows, width


def _cell_text(value: object) -> str:
    if isinstance(value, float):
        is_integer = abs(value) < 2**53 and value.is_integer()
        return str(int(value)) if is_integer else str(value).upper()
    return "" if value is None else str(value)
