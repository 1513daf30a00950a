"""Read JSON Lines: one object a line, whose keys are the columns."""

import io
import json
from collections.abc import Iterator
from itertools import islice
from typing import Any

from bicore_db.base import arrow
from bicore_db.errors import InputError
from bicore_db.sources.cells import as_list, shown
from bicore_db.sources.table import LINES, SAMPLE_ROWS, Batch, Form, Table
from bicore_db.sources.text import Block, line_count

SMALL = 1 << 16  # bytes


def json_tables(blocks: Iterator[Block], label: str) -> Iterator[Table]:
    """A table for each block, since a key may first appear anywhere."""
    names: dict[str, None] = {}
    for block in blocks:
        columns = _regular_columns(block, label) if len(block.data) > SMALL else None
        if columns is None:
            rows = [row for _, row in _objects(block, label)]
            keys = {key: None for row in rows for key in row}
            columns = {key: [row.get(key) for row in rows] for key in keys}
        names |= dict.fromkeys(columns)
        nothing = [None] * max(map(len, columns.values()), default=0)
        batch: Batch = [columns.get(name, nothing) for name in names]

        def place(row: int, block: Block = block) -> str:
            return f"line {next(islice(_objects(block, label), row, None))[0]}"

        def batches(positions: list[int], block: Block = block, batch: Batch = batch) -> Any:
            lines = (text.removesuffix("\n") for _, text in _lines(block))
            yield [arrow.text_column(lines) if i == LINES else batch[i] for i in positions]

        sample = [as_list(cells[:SAMPLE_ROWS]) for cells in batch]
        yield Table(label, list(names), sample, batches, place, form=Form(b"", None, None))


def _lines(block: Block) -> Iterator[tuple[int, str]]:
    lines = enumerate(map(bytes.decode, io.BytesIO(block.data)), block.line)
    return ((line, text) for line, text in lines if text.strip() and not text.startswith("//"))


def _objects(block: Block, label: str) -> Iterator[tuple[int, dict[str, Any]]]:
    for line, text in _lines(block):
        try:
            row, cause = json.loads(text), "it is empty or no object"
        except (ValueError, RecursionError) as error:
            row, cause = None, getattr(error, "msg", "it is too large")
        if not row or not isinstance(row, dict):
            raise InputError(
                f"{label}, line {line}: {shown(text.strip())} is not JSON Lines ({cause}); write "
                'one object a line, with no array around them, as in {"upper": 1, "lower": 2}'
            )
        yield line, row


def _regular_columns(block: Block, label: str) -> dict[str, Any] | None:
    """Arrow's reading, if each key keeps one type. Left to guess, it rounds IDs or dates them."""
    import pyarrow as pa
    from pyarrow import json as arrow_json

    kinds: dict[str, set[type]] = {}
    for _, row in islice(_objects(block, label), SAMPLE_ROWS):
        for key, value in row.items():
            kinds.setdefault(key, set()).update([] if value is None else [type(value)])
    plain = {str: pa.string(), int: pa.int64()}
    schema = {key: plain[k] for key, found in kinds.items() for k in plain if found == {k}}
    try:
        options = arrow_json.ParseOptions(explicit_schema=pa.schema(schema))
        table = arrow_json.read_json(arrow.reader(block.data), parse_options=options)
    except (pa.ArrowException, UnicodeError):
        return None
    if len(table) != line_count(block.data) or any(map(pa.types.is_timestamp, table.schema.types)):
        return None
    return {name: pa.concat_arrays(table[name].chunks) for name in [*kinds, *table.column_names]}
