"""Read a text table: CSV, TSV, spaced text and their kin."""

from collections.abc import Iterator
from itertools import accumulate, chain, islice, pairwise
from typing import Any

from bicore_db.errors import InputError
from bicore_db.io.cells import quote_value
from bicore_db.io.dialect import Dialect, find_dialect
from bicore_db.io.fields import BLANKS, Record, records, regular_columns
from bicore_db.io.lookalikes import AS_LISTS
from bicore_db.io.table import LINES, SAMPLE_ROWS, Batch, Form, Options, Table, log, streamed
from bicore_db.io.text import Block, line_count
from bicore_db.io.weights import is_number
from bicore_db.util import arrow
from bicore_db.util.rows import OPS

UNCLOSED = (
    'a quote is never closed, or closes only rows further down; inside quotes, write a quote as ""'
)


def delimited_table(blocks: Iterator[Block], label: str, options: Options, threads: bool) -> Table:
    for block in blocks:
        if dialect := find_dialect(block.after(options.skip or 0), label, options):
            below = block.after(dialect.above)
            if not dialect.width:
                return _ragged_table(chain([below], blocks), label, dialect)
            form = Form(block.data[: len(block.data) - len(below.data)], dialect.sep, dialect.names)
            table = _Reader(chain([below], blocks), label, options, dialect, threads).table()
            return table._replace(form=form, counts=dialect.counts)
    return Table(label, None, [], lambda _: ())


def _ragged_table(blocks: Iterator[Block], label: str, dialect: Dialect) -> Table:
    """Two columns: each line's first field, and the rest as a list or as the text of one."""
    rows: list[Record] = []  # of the block at hand
    done = 0

    def batches() -> Iterator[Batch]:
        nonlocal rows, done
        packed = None
        for block in blocks:
            done += len(rows)
            rows = [row for row in records(block, dialect.sep) if row.fields != dialect.header]
            if packed is None and rows:
                packed = all(len(row.fields) < 3 for row in rows)
            yield [row.fields[0] for row in rows], [rest(row, bool(packed)) for row in rows]

    def rest(row: Record, packed: bool) -> Any:
        if row.unclosed and dialect.sep != "\t":
            raise InputError(f"{label}, line {row.line}: {UNCLOSED}")
        if dialect.sep == BLANKS and len(row.fields) == 1 and "\xa0" in row.fields[0]:
            raise InputError(
                f"{label}, line {row.line}: no-break spaces make {quote_value(row.text)} one vertex "
                "with no neighbours; write plain spaces, or remove the line"
            )
        if len(row.fields) > 2 and row.fields[1].startswith("[") and row.text.endswith("]"):
            return row.text[row.text.index("[") :]
        return row.fields[1] if packed and len(row.fields) == 2 else [*filter(None, row.fields[1:])]

    table = streamed(label, None, batches())
    return table._replace(place=lambda row: f"line {rows[row - done].line}", untyped=True)


class _Reader:
    def __init__(
        self, blocks: Iterator[Block], label: str, options: Options, dialect: Dialect, threads: bool
    ) -> None:
        self.blocks, self.label, self.options = blocks, label, options
        self.dialect, self.threads = dialect, threads
        self.empty = options.layout == "matrix" and not dialect.names  # an empty row has a number
        self.block, self.done = Block(1, b""), 0  # the block at hand, and the rows before it

    def table(self) -> Table:
        rows: list[Record] = []
        for block in self.blocks:
            self.block = block
            if rows := list(islice(self.rows(), SAMPLE_ROWS)):
                break
        self.sample = [list(cells) for cells in zip(*(row.fields for row in rows), strict=True)]
        return Table(self.label, self.dialect.names, self.sample, self.batches, self.place, True)

    def batches(self, positions: list[int]) -> Iterator[Batch]:
        sep, _, width, _, header, _ = self.dialect
        for block in chain([self.block], self.blocks):
            self.block, data, columns = block, block.data, None
            top = records(Block(1, data[: data.find(b"\n", 1000) + 1 or None]), sep)
            span = max([width, *(len(row.fields) for row in islice(top, 1))])
            remarks = sep == BLANKS and (b"#" in data or b"%" in data)
            if not remarks or not any(mark in b"\n" + data for mark in (b"\n# ", b"\n% ")):
                columns = regular_columns(data, sep, span, self.threads, self.empty)
            if columns and header and _repeats(columns, header):
                columns = None
            if columns and LINES in positions and len(columns[0]) != line_count(data):
                columns = None
            if columns and all(extra.null_count == len(extra) for extra in columns[width:]):
                if LINES in positions:
                    columns.append(_lines(data, columns[0]))
                yield from zip(*(columns[i].chunks for i in positions), strict=True)
                self.done += len(columns[0])
            else:
                rows = [[*row.fields, row.text] for row in self.rows(tell=True)]
                yield [arrow.text_column([fields[i] for fields in rows]) for i in positions]
                self.done += len(rows)
        self.refuse_counts()

    def place(self, row: int) -> str:
        found = next(islice(self.rows(), row - self.done, None), None)
        return f"line {found.line}" if found else f"row {row + 1}"

    def rows(self, tell: bool = False) -> Iterator[Record]:
        """The block's rows, each of the table's width."""
        sep, _, width, _, header, _ = self.dialect
        for row in records(self.block, sep, self.empty):
            fields = row.fields
            if fields == header:
                if tell:
                    log.warning("%s, line %d: skipped a repeat of the header", self.label, row.line)
                continue
            if sep == "\t" and len(fields) < width:  # some rows have spaces for tabs
                words = " ".join(fields).split()
                fields = words if len(words) == width and all(map(is_number, words)) else fields
            if fault := self.fault(row, fields):
                raise InputError(f"{self.label}, line {row.line}: {fault}")
            yield Record(row.line, (fields + [""] * width)[:width], False, row.text)

    def fault(self, row: Record, fields: list[str]) -> str | None:
        sep, names, width, *_ = self.dialect
        if row.unclosed and sep != "\t":
            return UNCLOSED
        if sep == BLANKS and fields[0] in ("#", "%") and self.options.sep is None:
            return "a comment among the rows; remove it, or give sep=' ' if it is an edge"
        # Between spaces, nothing shows which field a short row lacks.
        short = len(fields) < (width if sep == BLANKS else min(width, 2))
        short &= fields[0].lower() not in OPS and self.options.layout != "lists"
        if any(fields[width:]) or short:
            lists = f"; {AS_LISTS}" * (self.options.layout is None and len(names or ()) < 3)
            return (
                f"{quote_value(row.text)} has {len(fields)} field{'s' * (len(fields) > 1)} "
                f"where the table has {width}, with sep={sep!r}; mend or remove the line, "
                f"quote fields that hold the separator, or set sep= or skip={lists}"
            )
        return None

    def refuse_counts(self) -> None:
        """A first line of sizes as wide as a row shows only once the rows are counted."""
        if self.dialect.names or self.options.skip is not None or self.done < 10 or self.empty:
            return
        if self.sample[-1][0] == str(self.done - 1) and all(
            all(cell.isdecimal() and len(cell) < 20 and int(cell) <= int(ids[0]) for cell in ids)
            for ids in self.sample[:-1][:2]
        ):
            line = self.dialect.above + 1
            raise InputError(
                f"{self.label}, line {line} may be an edge or count the rows below it; "
                f"skip={line} leaves it out, and skip={line - 1} keeps it"
            )


def _lines(data: bytes, column: Any) -> Any:
    """A block's lines, in chunks as long as the column's."""
    import pyarrow as pa
    import pyarrow.compute as pc

    lines = pc.split_pattern(arrow.text_column([data.decode()]), "\n").values
    ends = pairwise(accumulate(map(len, column.chunks), initial=0))
    return pa.chunked_array([lines[start:stop] for start, stop in ends])


def _repeats(columns: Batch, header: list[str]) -> bool:
    """Whether the header comes again, as it does where files were joined."""
    import pyarrow.compute as pc

    last = max(i for i, name in enumerate(header) if name)
    return bool(pc.any(pc.ends_with(columns[last], header[last])).as_py())
