"""Read the files that declare their own form: Parquet, Matrix Market and workbooks."""

import csv
import io
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

from bicore_db.errors import BicoreError, InputError, import_optional
from bicore_db.io.cells import as_list
from bicore_db.io.collect import MAX_ROWS, check_size
from bicore_db.io.delimited import delimited_table
from bicore_db.io.table import BATCH_ROWS, SAMPLE_ROWS, Batch, Options, Table, log
from bicore_db.io.text import Block, text_blocks, utf8_chunks

MAX_WORKBOOK = 1 << 30  # bytes, unpacked
MAX_EMPTY_CELLS = 1 << 25
MATRIX_HEAD = re.compile(
    rb"(?i)%%MatrixMarket +matrix +coordinate +(real|double|integer|pattern) +(general|symmetric)"
    rb"\s*+(?:%.*\s*+)*+\d+[ \t]+\d+[ \t]+(\d{1,18})[ \t]*\n"
)


def parquet_table(source: Any, label: str, threads: bool) -> Table:
    from pyarrow import parquet

    file = parquet.ParquetFile(source, pre_buffer=False)
    check_size(file.metadata.num_rows, MAX_ROWS, "rows")
    names = file.schema_arrow.names

    def batches(positions: list[int]) -> Iterator[Batch]:
        wanted = [names[i] for i in positions]
        if any(names.count(name) > 1 for name in wanted):
            raise InputError(f"{label} has two columns of one name; rename one")
        for batch in file.iter_batches(BATCH_ROWS, columns=wanted, use_threads=threads):
            yield [batch[name] for name in wanted]

    first = next(file.iter_batches(SAMPLE_ROWS, use_threads=threads), None)
    sample = list(map(as_list, first.columns)) if first else []
    return Table(label, names, sample, batches, schema=file.schema_arrow)


def matrix_market_table(
    first: Block, blocks: Iterator[Block], label: str, options: Options, threads: bool
) -> Table:
    """Rows are upper and columns lower, numbered from 1 as in the file."""
    import pyarrow.compute as pc

    if not (head := MATRIX_HEAD.match(first.data)):
        raise InputError(
            f"{label}: a Matrix Market file must be `coordinate`, not `complex`, `general` or "
            "`symmetric`, with a line of sizes; read another with scipy.io.mmread and load that"
        )
    dialect = Options(sep=" ", header=False, skip=head[0].count(b"\n"))
    table = delimited_table(blocks, label, dialect, threads)
    roles = {"upper": 0, "lower": 1} | ({} if head[1].lower() == b"pattern" else {"weight": 2})
    if len(table.sample) != len(roles) and (table.sample or int(head[3])):
        raise InputError(f"{label}: its entries must each have {len(roles)} fields")

    def batches(positions: list[int]) -> Iterator[Batch]:
        count, mirrored = 0, []
        for batch in table.batches(positions):
            yield batch
            count += len(batch[0])
            if head[2].lower() == b"symmetric":
                off = pc.not_equal(batch[0], batch[1])
                mirrored.append([cells.filter(off) for cells in (batch[1], batch[0], *batch[2:])])
        if count != int(head[3]):
            raise InputError(f"{label} declares {int(head[3]):,} entries and holds {count:,}")
        yield from mirrored

    if options.weight is False:
        roles.pop("weight", None)
    return table._replace(batches=batches, roles=roles, form=None)


def workbook_table(file: Any, size: int, label: str, options: Options) -> Table:
    """The first sheet that holds a table, read as the CSV that it would be saved as."""
    if size > MAX_WORKBOOK:
        raise InputError(
            f"{label} unpacks past the limit of {MAX_WORKBOOK >> 30} GiB; save it as CSV"
        )
    from bicore_db.util import memory

    memory.check_available(2 * size, f"reading {label}", "save it as CSV")
    openpyxl = import_optional("openpyxl", "reading .xlsx")
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            for sheet in sheets:
                sheet.reset_dimensions()  # some writers declare them wrongly
            tables = [sheet for sheet in sheets if _holds_table(sheet)] or sheets[:1]
            rows, width = _sheet_rows(tables[0], label)
    except (BicoreError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets out those of zipfile, XML and its own code
        raise InputError(f"cannot read the workbook {label}: {error}") from None
    if len(tables) > 1:
        log.warning("%s: of its %d tables, read sheet %r", label, len(tables), tables[0].title)
    text = io.StringIO()
    csv.writer(text).writerows(row + [""] * (width - len(row)) for row in rows)
    _, chunks, _ = utf8_chunks(io.BytesIO(text.getvalue().encode()), label, None)
    blocks = text_blocks(chunks, label, True)
    table = delimited_table(blocks, label, replace(options, sep=","), threads=False)
    return table._replace(form=None)


def _sheet_rows(sheet: Any, label: str) -> tuple[list[list[str]], int]:
    """Its rows down to the last one that has a value, and their width."""
    rows: list[list[str]] = []
    width = filled = passed = 0
    for number, row in enumerate(sheet.values, 1):
        passed += max(len(row), 16)
        if values := len(row) - row.count(None):
            width, filled = max(width, len(row)), filled + values
        if max(passed, number * width * bool(values)) - filled > MAX_EMPTY_CELLS:
            raise InputError(
                f"{label}, row {number}: the sheet spans more than the limit of "
                f"{MAX_EMPTY_CELLS:,} empty cells; clear the cells far from its table"
            )
        if values:
            rows += [[]] * (number - 1 - len(rows)) + [list(map(_cell_text, row))]
    return rows, width


def _holds_table(sheet: Any) -> bool:
    return sum(len(row) - row.count(None) > 1 for row in islice(sheet.values, 50)) > 1


def _cell_text(value: Any) -> str:
    if isinstance(value, float) and abs(value) < 2**53 and value.is_integer():
        value = int(value)
    return "" if value is None else str(value).upper() if isinstance(value, float) else str(value)
