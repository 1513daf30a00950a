"""Read the files that declare their own form: Parquet, Matrix Market and workbooks."""

import csv
import io
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

from bicore_db.errors import BicoreError, InputError, require
from bicore_db.sources.cells import as_list
from bicore_db.sources.collect import MAX_ROWS, check_size
from bicore_db.sources.delimited import delimited_table
from bicore_db.sources.table import BATCH_ROWS, SAMPLE_ROWS, Batch, Options, Table, log
from bicore_db.sources.text import Block, text_blocks

MATRIX_HEAD = re.compile(
    rb"(?i)%%MatrixMarket +matrix +coordinate +(real|double|integer|pattern) +(general|symmetric)"
    rb"\s*+(?:%.*\s*+)*+\d+[ \t]+\d+[ \t]+(\d{1,18})[ \t]*\n"
)


def parquet_table(path: str, threads: bool) -> Table:
    from pyarrow import parquet

    file = parquet.ParquetFile(path, pre_buffer=False)
    check_size(file.metadata.num_rows, MAX_ROWS, "rows")
    names = file.schema_arrow.names

    def batches(positions: list[int]) -> Iterator[Batch]:
        wanted = [names[i] for i in positions]
        if any(names.count(name) > 1 for name in wanted):
            raise InputError(f"{path} has two columns of one name; rename one")
        for batch in file.iter_batches(BATCH_ROWS, columns=wanted, use_threads=threads):
            yield [batch[name] for name in wanted]

    first = next(file.iter_batches(SAMPLE_ROWS, use_threads=threads), None)
    sample = list(map(as_list, first.columns)) if first else []
    return Table(path, names, sample, batches, schema=file.schema_arrow)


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


def workbook_table(file: Any, label: str, options: Options) -> Table:
    """The first sheet that holds a table, read as the CSV that it would be saved as."""
    if b"xl/" not in _listing(file):
        raise InputError(f"{label} is a zip archive and no whole .xlsx workbook; unpack it first")
    openpyxl = require("openpyxl", "reading .xlsx")
    text = io.StringIO()
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            for sheet in sheets:
                sheet.reset_dimensions()  # some writers declare them wrongly
            tables = [sheet for sheet in sheets if _holds_table(sheet)] or sheets[:1]
            rows = [list(map(_cell_text, row)) for row in tables[0].values]
    except (BicoreError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets out those of zipfile, XML and its own code
        raise InputError(f"cannot read the workbook {label}: {error}") from None
    if len(tables) > 1:
        log.warning("%s: of its %d tables, read sheet %r", label, len(tables), tables[0].title)
    width = max(map(len, rows), default=0)
    csv.writer(text).writerows(row + [""] * (width - len(row)) for row in rows)
    blocks = text_blocks(io.BytesIO(text.getvalue().encode()), label, "utf-8")
    table = delimited_table(blocks, label, replace(options, sep=","), threads=False)
    return table._replace(form=None)


def _listing(file: Any) -> bytes:
    """The end of a zip file, which names its members."""
    file.seek(max(file.seek(0, io.SEEK_END) - (1 << 16), 0))
    return file.read()


def _holds_table(sheet: Any) -> bool:
    return sum(len(row) - row.count(None) > 1 for row in islice(sheet.values, 50)) > 1


def _cell_text(value: Any) -> str:
    if isinstance(value, float) and abs(value) < 2**53 and value.is_integer():
        value = int(value)
    return "" if value is None else str(value).upper() if isinstance(value, float) else str(value)
