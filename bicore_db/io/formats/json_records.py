"""Read JSON whose keys are the columns: JSON Lines, or a document that is one array or object."""

import codecs
import json
import re
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import chain, islice, zip_longest
from typing import TypeAlias

from bicore_db.errors import InputError, Place
from bicore_db.io.formats.text import MAX_IDLE_BYTES, MAX_LINE, Block, content_lines, line_count
from bicore_db.io.layout_checks import FLATTEN_JSON
from bicore_db.io.options import LookupOptions, Options
from bicore_db.io.roles import ID_ENDING, KNOWN_NAMES, LABEL_NAMES, name_key
from bicore_db.io.table import (
    RAW_LINES,
    SAMPLE_ROWS,
    Batch,
    Cells,
    Table,
    TextForm,
    at_line,
    quote_value,
    single_batch_table,
    streamed_table,
)
from bicore_db.io.tuples import in_chunks, tuple_table
from bicore_db.util import arrow

_MIN_ARROW_BYTES = 1 << 16  # Python parses a smaller block faster than Arrow can be set up.
_JSON_LINES = re.compile(rb'\s*+((//|```).*+\s*+)*+(\[\s*)?\{\s*"|\[.*,.*\]\n\[.*,.*\]\n')
_LEADING_COMMENTS = re.compile(rb"\A(\s*+//.*+)*+")
_NEXT_TOKEN = re.compile(r"\s*+(.?)\s*+")

# The keys that a file has shown so far, in order. Each so keeps its position in later tables.
_Keys: TypeAlias = dict[str, None]


def is_json_lines(start: bytes, options: Options) -> bool:
    if options.layout == "baskets" and start.startswith(b"["):  # Each line is a basket's text.
        return False
    return options.sep is None and bool(_JSON_LINES.match(start))


def json_lines_tables(blocks: Iterator[Block], label: str) -> Iterator[Table]:
    """Yield a table for each block, since a key may first appear anywhere."""
    keys: _Keys = {}
    return (_block_table(block, keys, label) for block in blocks)


def _block_table(block: Block, keys: _Keys, label: str) -> Table:
    columns = _parse_with_arrow(block, label) if len(block.data) > _MIN_ARROW_BYTES else None
    table = _keyed_table(columns or _as_columns(list(_parse_lines(block, label))), keys, label)

    def locate(row: int) -> Place:
        line, _ = next(islice(content_lines(block, "//"), row, None))
        return at_line(line)

    def batches(positions: list[int]) -> Iterator[Batch]:
        (batch,) = table.batches(positions)
        lines = (text for _, text in content_lines(block, "//"))
        yield [
            arrow.text_column(lines) if position == RAW_LINES else cells
            for position, cells in zip(positions, batch, strict=True)
        ]

    return table._replace(batches=batches, locate=locate, form=TextForm())


def _parse_lines(block: Block, label: str) -> Iterator[dict[str, object]]:
    for line, text in content_lines(block, "//"):
        fault = "it is empty or no object"
        try:
            row = json.loads(text)
        except (ValueError, RecursionError) as error:
            row, fault = None, getattr(error, "msg", "it is too large")
        if not row or not isinstance(row, dict):
            raise InputError(
                f"{quote_value(text.strip())} is not JSON Lines ({fault})",
                place=Place(label, "line", line),
                remedy='write one object a line, as in {"upper": 1, "lower": 2}, or one array of '
                f"them; {FLATTEN_JSON}",
            )
        yield row


def _parse_with_arrow(block: Block, label: str) -> dict[str, Cells] | None:
    """Return a block's columns if each key keeps one type, and else None.

    The sample sets the types of text and integers. Left to guess, Arrow rounds IDs or dates them.
    """
    import pyarrow as pa
    from pyarrow import json as arrow_json

    types_by_key: dict[str, set[type]] = {}
    for row in islice(_parse_lines(block, label), SAMPLE_ROWS):
        for key, value in row.items():
            types = types_by_key.setdefault(key, set())
            if value is not None:
                types.add(type(value))
    schema = {
        key: pa.string() if types == {str} else pa.int64()
        for key, types in types_by_key.items()
        if types in ({str}, {int})
    }
    try:
        parse_options = arrow_json.ParseOptions(explicit_schema=pa.schema(schema))
        table = arrow_json.read_json(arrow.buffer_reader(block.data), parse_options=parse_options)
    except (pa.ArrowException, UnicodeError):
        return None
    if len(table) != line_count(block.data) or any(map(pa.types.is_timestamp, table.schema.types)):
        return None
    return {
        key: pa.concat_arrays(table[key].chunks) for key in [*types_by_key, *table.column_names]
    }


def _as_columns(rows: list[dict[str, object]]) -> dict[str, Cells]:
    keys = {key: None for row in rows for key in row}
    return {key: [row.get(key) for row in rows] for key in keys}


def _keyed_table(columns: Mapping[str, Cells], keys: _Keys, label: str) -> Table:
    """Return a table with a column for every key so far, and add the new ones to `keys`."""
    keys |= dict.fromkeys(columns)
    absent = [None] * max(map(len, columns.values()), default=0)
    table = single_batch_table(label, {key: columns.get(key, absent) for key in keys})
    return table._replace(is_json=True)


def is_document(start: bytes, options: Options) -> bool:
    """Return whether a file is one array, or one object of lists, however its lines are broken."""
    start = _LEADING_COMMENTS.sub(b"", start)
    if isinstance(options, LookupOptions) and _is_lookup_document(start):
        return True
    if options.layout == "lists" and re.match(rb'\s*\{\s*"[^"]*"\s*:\s*[\[{]', start):
        return not re.search(rb"\}\r?\n\{", start)
    return bool(re.match(rb'\s*+\[\s*+(\{\s*"|\[\s*(\d|"|-\d|\])|\]?\s*\Z)', start))


def _is_lookup_document(start: bytes) -> bool:
    """Return whether a file is one array of IDs, or one object that maps IDs to their labels."""
    if re.search(rb"[]}]\s*\n[\[{]", start):  # Each line is a document of its own.
        return False
    if match := re.match(rb'\s*\{\s*"([^"]*)"', start):
        key = match[1].decode(errors="replace")
        return not (name_key(key) in {*KNOWN_NAMES, *LABEL_NAMES} or ID_ENDING.search(key.lower()))
    return bool(re.match(rb'\s*\[\s*("[^"]*"|-?\d+)\s*(,|\]\s*\Z)', start))


def document_tables(chunks: Iterator[bytes], label: str, options: Options) -> Iterator[Table]:
    """Yield a document's objects as a table for each chunk, or its other records as one table."""
    keys: _Keys = {}
    records = _parse_document(chunks, label)
    records_before = 0
    for chunk in in_chunks(records):
        if isinstance(options, LookupOptions) and not isinstance(chunk[0], dict):
            cells = (one if isinstance(one, list | tuple) else [one] for one in chunk)
            yield streamed_table(label, None, iter([list(zip_longest(*cells))]))
            continue
        if not records_before and not isinstance(chunk[0], dict):
            yield tuple_table(chain(chunk, records), options, changes=False)._replace(label=label)
            return
        rows = []
        for index, record in enumerate(chunk):
            if not record or not isinstance(record, dict):
                place = _at_record(records_before, index)._replace(source=label)
                raise InputError(f"{quote_value(record)} is empty or no object", place=place)
            rows.append(record)
        table = _keyed_table(_as_columns(rows), keys, label)
        yield table._replace(locate=partial(_at_record, records_before))
        records_before += len(rows)


def _at_record(records_before: int, index: int) -> Place:
    return Place(unit="record", number=records_before + index + 1)


def _parse_document(chunks: Iterator[bytes], label: str) -> Iterator[object]:
    """Yield an array's values, or an object's pairs, with only a part of the text in memory."""
    chunks = chain([_LEADING_COMMENTS.sub(b"", next(chunks))], chunks)
    texts = codecs.iterdecode(chunks, "utf-8")
    decode = json.JSONDecoder().raw_decode
    text, position = "", 0
    count = blanks = 0
    expected = "[{"  # the tokens that may come next
    closer = ""  # the bracket that ends the document
    key = None
    while True:
        while len(text) - position < MAX_LINE and (more := next(texts, None)) is not None:
            text, position = text[position:] + more, 0
        match = _NEXT_TOKEN.match(text, position)
        assert match
        token, after = match[1], match.end()
        if after == len(text) and len(text) - position >= MAX_LINE:  # Only blanks are in memory.
            blanks += len(text) - position
            text, position = token, 0
            if blanks > MAX_IDLE_BYTES:
                raise InputError(
                    f"blanks pass the limit of {MAX_IDLE_BYTES >> 20} MiB",
                    place=label,
                    remedy="remove them",
                )
            continue
        try:
            if closer and token == closer and not text[after:] + next(texts, "").strip():
                return
            if not token or token not in expected:
                raise ValueError("a comma or bracket is amiss")
            closer = closer or {"[": "]", "{": "}"}[token]
            if not count and text.startswith(closer, after):  # The document is empty.
                position = after
                continue
            value, position = decode(text, after)
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"{quote_value(text[after : after + 99])} is not JSON of at most "
                f"{MAX_LINE >> 20} MiB ({getattr(error, 'msg', error)})",
                place=Place(label, "record", count + 1),
                remedy="if it is not cut short, write one array, or one object a line",
            ) from None
        if closer == "}" and expected != ":":
            key = value
            expected = ":"
        else:
            count += 1
            expected = ","
            yield value if closer == "]" else (key, value)
