"""Open the sheets of a workbook. Each is read as the CSV file that it would be saved as."""

import csv
import io
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import IO, Any

from bicore_db.errors import InputError, Message, Option, Place, import_optional, translate_errors
from bicore_db.io.opening.delimited import delimited_table
from bicore_db.io.opening.text import read_blocks
from bicore_db.io.options import LookupOptions, Options
from bicore_db.io.tables import Table, quote_value, quote_values
from bicore_db.util import memory

_MAX_UNPACKED = 1 << 30
_MAX_EMPTY_CELLS = 1 << 25


def workbook_tables(
    file: IO[bytes], archive: zipfile.ZipFile, label: str, options: Options
) -> Iterator[Table]:
    """Yield the sheets that the options name, or else the one that holds a table."""
    size = sum(member.file_size for member in archive.filelist)
    if size > _MAX_UNPACKED:
        cause = f"it unpacks past the limit of {_MAX_UNPACKED >> 30} GiB"
        raise InputError(cause, remedy="save it as CSV")
    memory.check_available(2 * size, f"reading {label}", "save it as CSV")
    openpyxl = import_optional("openpyxl", "reading .xlsx")
    # openpyxl warns of styles, and lets out the errors of zipfile, XML and its own code.
    damaged = translate_errors(Exception, lambda error: InputError(f"it is damaged ({error})"))
    with damaged, warnings.catch_warnings(action="ignore"):
        sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
        for sheet in sheets:
            sheet.reset_dimensions()  # Some writers declare them wrongly.
        texts = {sheet.title: _as_csv(sheet) for sheet in _chosen(sheets, options)}
    for title, text in texts.items():
        name = f"{label}[{title}]" if options.sheets else label
        table, _ = delimited_table(read_blocks(text, options), name, replace(options, sep=","))
        yield table._replace(sep="", head=None)


def _chosen(sheets: list[Any], options: Options) -> list[Any]:
    by_title = {sheet.title.casefold(): sheet for sheet in sheets}
    for name in options.sheets:
        if name.casefold() not in by_title:
            titles = quote_values([sheet.title for sheet in sheets])
            remedy = Message("give {} one of {}", Option("sheet"), titles)
            raise InputError(f"no sheet {quote_value(name)}", remedy=remedy)
    if options.sheets:
        return [by_title[name.casefold()] for name in options.sheets]
    tables = list(filter(_holds_a_table, sheets))
    if len(tables) > 1:
        titles = quote_values([sheet.title for sheet in tables])
        remedy = Message("name one or several, as in {}", Option("sheet", tables[0].title))
        raise InputError(
            f"the sheets {titles} each hold a table",
            remedy="keep only one of them" if isinstance(options, LookupOptions) else remedy,
        )
    return tables or sheets[:1]


def _holds_a_table(sheet: Any) -> bool:
    return any(len(row) - row.count(None) > 1 for row in islice(sheet.values, 50))


def _as_csv(sheet: Any) -> io.StringIO:
    rows: list[list[str]] = []
    width = empty = 0
    for number, row in enumerate(sheet.values, 1):
        count = len(row) - row.count(None)
        # Each row is padded to the widest one, and even an empty row takes time.
        empty += (
            max(len(row) - width, 0) * len(rows) + max(width, len(row), 16 * (not count)) - count
        )
        width = max(width, len(row))
        if empty > _MAX_EMPTY_CELLS:
            raise InputError(
                f"the sheet spans more than the limit of {_MAX_EMPTY_CELLS:,} empty cells",
                place=Place(unit="row", number=number),
                remedy="clear the cells far from its table",
            )
        rows.append(list(map(_cell_text, row)) if count else [])
    text = io.StringIO()
    csv.writer(text).writerows(row and row + [""] * (width - len(row)) for row in rows)
    text.seek(0)
    return text


def _cell_text(value: object) -> str:
    if isinstance(value, int | float) and abs(value) >= 1e15:  # A spreadsheet keeps 15 digits.
        return f"{value:.14E}"
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else str(value)
