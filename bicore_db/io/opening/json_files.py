"""Open JSON Lines, or a JSON document. The keys of objects are the columns."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

from bicore_db.errors import InputError, Place
from bicore_db.io.guessing import names
from bicore_db.io.opening.objects import object_table
from bicore_db.io.opening.text import Block, IdleText, whole_text
from bicore_db.io.options import LookupOptions, Options
from bicore_db.io.tables import Batch, Cells, Table, numbered, quote_value, streamed_table
from bicore_db.util import arrow

_FEW_BYTES = 1 << 16  # Python parses a smaller block faster than Arrow can be set up.
_REMEDY = 'write one object a line, as in {"upper": 1, "lower": 2}, or one array of them'


def is_json(start: str, options: Options) -> bool:
    """Return whether text starts as JSON. A basket may be written as `[1, 2]` on a line."""
    if options.sep or (options.layout == "baskets" and re.match(r"\s*\[.*\]\n\[", start)):
        return False
    return bool(re.match(r'\s*(\{\s*["}]|\[\s*([\[\]{]|("[^"]*"|-?\d+)\s*(,|\]\s*$)))', start))


def is_json_lines(start: str, options: Options) -> bool:
    """Return whether JSON has a record on each line. One object may also be a whole document."""
    if re.match(r"\s*(\{.*\}\s*\n\{|\[.*\]\s*\n\[)", start):
        return True
    if not (first_key := re.match(r'\s*\{ *"([^"]*)"', start)):
        return False
    if isinstance(options, LookupOptions):
        return bool(re.fullmatch(r"(?i).*(id|name|title)", first_key[1]))
    return options.layout != "lists" or names.is_usual(first_key[1])


def document_table(blocks: Iterable[Block], label: str, options: Options) -> Table:
    document = _parse(whole_text(blocks, "write it as JSON Lines"), 1)
    if isinstance(document, dict) and isinstance(options, LookupOptions):
        document = list(document.items())
    elif isinstance(document, dict) and options.layout != "lists":
        document = [document]
    if isinstance(document, list) and document and isinstance(document[0], dict):
        for number, record in enumerate(document, 1):
            _check_is_object(record, Place(unit="record", number=number))
        columns = _as_columns(document)
        batches = numbered([list(columns.values())], "record")
        return streamed_table(label, list(columns), batches)._replace(is_json=True)
    return object_table(document, options)._replace(label=label)


def lines_tables(
    blocks: Iterable[Block], label: str, options: Options, keys: dict[str, None]
) -> Iterator[Table]:
    """Yield a table for each block, since a key may first come anywhere. `keys` gathers them."""
    idle = IdleText()
    for block in blocks:
        if block.text.lstrip().startswith("["):
            rows = [_parse(text, line) for line, text in _content(block)]
            yield object_table(rows, options)._replace(label=label)
            continue
        columns = _parse_with_arrow(block) or _as_columns(_records(block))
        count = max(map(len, columns.values()), default=0)
        idle.count(block, count)
        keys |= dict.fromkeys(columns)
        batch = _batch(block, [columns.get(key, [None] * count) for key in keys])
        yield streamed_table(label, list(keys), iter([batch]))._replace(is_json=True, head="")


def _batch(block: Block, columns: list[Cells]) -> Batch:
    return Batch(
        columns,
        lambda index: Place(unit="line", number=_content(block)[index][0]),
        lambda: [text for _, text in _content(block)],
    )


def _content(block: Block) -> list[tuple[int, str]]:
    lines = enumerate(block.text.split("\n"), block.line)
    return [(line, text) for line, text in lines if text.strip()]


def _parse(text: str, line: int) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        place = Place(unit="line", number=line - 1 + getattr(error, "lineno", 1))
        cause = f"this is not JSON, or is cut short ({getattr(error, 'msg', 'it is too large')})"
        raise InputError(cause, place=place, remedy=_REMEDY) from None


def _check_is_object(record: object, place: Place) -> None:
    if not record or not isinstance(record, dict):
        cause = f"{quote_value(record)} is empty or no object"
        raise InputError(cause, place=place, remedy=_REMEDY)


def _records(block: Block) -> list[dict[str, Any]]:
    records = []
    for line, text in _content(block):
        records.append(_parse(text, line))
        _check_is_object(records[-1], Place(unit="line", number=line))
    return records


def _as_columns(records: list[dict[str, Any]]) -> Mapping[str, Cells]:
    keys = {key: None for record in records for key in record}
    return {key: [record.get(key) for record in records] for key in keys}


def _parse_with_arrow(block: Block) -> Mapping[str, Cells] | None:
    """Return a large block's columns, unless Arrow has rounded an ID or taken text for times."""
    if len(block.text) < _FEW_BYTES or not block.text.startswith("{"):
        return None
    import pyarrow as pa
    from pyarrow import json as arrow_json

    (first,) = _records(Block(block.line, block.text[: block.text.find("\n") + 1] or block.text))
    types = {key: pa.string() for key, value in first.items() if isinstance(value, str)}
    with suppress(pa.ArrowException):
        options = arrow_json.ParseOptions(explicit_schema=pa.schema(types))
        table = arrow_json.read_json(
            arrow.buffer_reader(block.text.encode()), parse_options=options
        )
        columns = {
            key: pa.concat_arrays(table[key].chunks) for key in [*first, *table.column_names]
        }
        is_exact = not any(map(_may_be_changed, columns.values()))
        if is_exact and len(table) == block.text.rstrip().count("\n") + 1:
            return columns
    return None


def _may_be_changed(cells: Any) -> bool:
    if str(cells.type) == "double":
        return bool(abs(arrow.as_numpy(cells, 0)).max() >= 2**53)
    return "timestamp" in str(cells.type)
