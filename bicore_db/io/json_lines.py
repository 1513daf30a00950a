"""Read JSON whose keys are the columns: an object a line, or an array of objects."""

import codecs
import json
import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

from bicore_db.errors import InputError
from bicore_db.io.cells import quote_value
from bicore_db.io.table import LINES, SAMPLE_ROWS, Form, Options, Table, listed_table
from bicore_db.io.text import MAX_IDLE, MAX_LINE, Block, line_count, lines_of
from bicore_db.io.tuples import chunks, tuple_table
from bicore_db.util import arrow

SMALL = 1 << 16  # bytes
JSON = re.compile(rb'\s*+((//|```).*+\s*+)*+(\[\s*)?\{\s*"|\[.*,.*\]\n\[.*,.*\]\n')
NESTED = "pandas.read_json or json_normalize makes a table of other JSON"
COMMENTS = re.compile(rb"\A(\s*+//.*+)*+")
MARK = re.compile(r"\s*+(.?)\s*+")


def json_tables(blocks: Iterator[Block], label: str) -> Iterator[Table]:
    """A table for each block, since a key may first appear anywhere."""
    names: dict[str, None] = {}
    for block in blocks:
        columns = _regular_columns(block, label) if len(block.data) > SMALL else None
        table = _table(columns or _columns(list(_objects(block, label))), names, label)

        def place(row: int, block: Block = block) -> str:
            return f"line {next(islice(lines_of(block, '//'), row, None))[0]}"

        def batches(positions: list[int], block: Block = block, table: Table = table) -> Any:
            (batch,) = table.batches(positions)
            lines = (text for _, text in lines_of(block, "//"))
            yield [
                arrow.text_column(lines) if i == LINES else batch[n]
                for n, i in enumerate(positions)
            ]

        yield table._replace(batches=batches, place=place, form=Form(b"", None, None))


def _columns(rows: list[dict[str, Any]]) -> dict[str, Any]:
    keys = {key: None for row in rows for key in row}
    return {key: [row.get(key) for row in rows] for key in keys}


def _table(columns: dict[str, Any], names: dict[str, None], label: str) -> Table:
    """`names` gathers the file's keys, so that each keeps its position."""
    names |= dict.fromkeys(columns)
    nothing = [None] * max(map(len, columns.values()), default=0)
    table = listed_table(label, {name: columns.get(name, nothing) for name in names})
    return table._replace(keyed=True)


def is_document(start: bytes, options: Options) -> bool:
    """Whether a file is one array, or one object of lists, whatever its lines."""
    start = COMMENTS.sub(b"", start)
    if options.layout == "lists" and re.match(rb'\s*\{\s*"[^"]*"\s*:\s*[\[{]', start):
        return not re.search(rb"\}\r?\n\{", start)
    return bool(re.match(rb'\s*+\[\s*+(\{\s*"|\[\s*(\d|"|-\d)|\]?\s*\Z)', start))


def document_tables(pieces: Iterator[bytes], label: str, options: Options) -> Iterator[Table]:
    names: dict[str, None] = {}
    members, done = _members(pieces, label), 0
    for rows in chunks(members):
        if not done and not isinstance(rows[0], dict):
            yield tuple_table(chain(rows, members), options, False)._replace(label=label)
            return
        for number, row in enumerate(rows, done + 1):
            if not row or not isinstance(row, dict):
                raise InputError(
                    f"{label}, record {number}: {quote_value(row)} is empty or no object"
                )
        table = _table(_columns(rows), names, label)
        yield table._replace(place=lambda row, done=done: f"record {done + row + 1}")  # type: ignore[misc]
        done += len(rows)


def _members(pieces: Iterator[bytes], label: str) -> Iterator[Any]:
    """An array's values, or an object's pairs, with only a piece of the text in memory."""
    pieces = chain([COMMENTS.sub(b"", next(pieces))], pieces)
    texts, decode = codecs.iterdecode(pieces, "utf-8"), json.JSONDecoder().raw_decode
    text, at, idle, count, expected, close, key = "", 0, 0, 0, "[{", "", None
    while True:
        while len(text) - at < MAX_LINE and (more := next(texts, None)) is not None:
            text, at = text[at:] + more, 0
        mark = MARK.match(text, at)
        assert mark
        if mark.end() == len(text) and len(text) - at >= MAX_LINE:  # blanks to the piece's end
            idle, text, at = idle + len(text) - at, mark[1], 0
            if idle > MAX_IDLE:
                raise InputError(
                    f"{label}: blanks pass the limit of {MAX_IDLE >> 20} MiB; remove them"
                )
            continue
        try:
            if close and mark[1] == close and not text[mark.end() :] + next(texts, "").strip():
                return
            if not mark[1] or mark[1] not in expected:
                raise ValueError("a comma or bracket is amiss")
            close = close or {"[": "]", "{": "}"}[mark[1]]
            if not count and text.startswith(close, at := mark.end()):
                continue
            value, at = decode(text, mark.end())
        except (ValueError, RecursionError) as error:
            near, cause = (
                quote_value(text[mark.end() : mark.end() + 99]),
                getattr(error, "msg", error),
            )
            raise InputError(
                f"{label}, record {count + 1}: {near} is not JSON of at most {MAX_LINE >> 20} MiB "
                f"({cause}); if it is not cut short, write one array, or one object a line"
            ) from None
        if close == "}" and expected != ":":
            key, expected = value, ":"
        else:
            count, expected = count + 1, ","
            yield value if close == "]" else (key, value)


def _objects(block: Block, label: str) -> Iterator[dict[str, Any]]:
    for line, text in lines_of(block, "//"):
        try:
            row, cause = json.loads(text), "it is empty or no object"
        except (ValueError, RecursionError) as error:
            row, cause = None, getattr(error, "msg", "it is too large")
        if not row or not isinstance(row, dict):
            raise InputError(
                f"{label}, line {line}: {quote_value(text.strip())} is not JSON Lines ({cause}); write "
                'one object a line, as in {"upper": 1, "lower": 2}, or one array of them; ' + NESTED
            )
        yield row


def _regular_columns(block: Block, label: str) -> dict[str, Any] | None:
    """Arrow's reading, if each key keeps one type. Left to guess, it rounds IDs or dates them."""
    import pyarrow as pa
    from pyarrow import json as arrow_json

    kinds: dict[str, set[type]] = {}
    for row in islice(_objects(block, label), SAMPLE_ROWS):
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
