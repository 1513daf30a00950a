"""Read the edge lists that NetworkX writes, whose lines are such as `u1 i3 {'weight': 2}`."""

import ast
import re
from collections.abc import Iterator
from functools import lru_cache

from bicore_db.errors import InputError, Place
from bicore_db.io.formats.text import Block, content_lines
from bicore_db.io.table import Table, at_line, quote_value
from bicore_db.io.tuples import AttributedEdge, attribute_table

_FIRST_LINE = re.compile(rb"(?:\s*+#.*+)*+\s*+[^{\n]+(?P<sep>[ \t,;|])\{(?:'.*)?\}\n")


def find_separator(start: bytes) -> str | None:
    """Return the separator of an edge list, or None if the text is no edge list."""
    match = _FIRST_LINE.match(start)
    return match["sep"].decode() if match else None


def edge_list_tables(blocks: Iterator[Block], label: str, sep: str) -> Iterator[Table]:
    """Yield a table for each block, since an attribute may first appear anywhere."""
    return (_block_table(block, label, sep) for block in blocks)


def _block_table(block: Block, label: str, sep: str) -> Table:
    lines: list[int] = []
    edges: list[AttributedEdge] = []
    for line, text in content_lines(block, "# "):
        start, brace, rest = text.partition("{")
        ends = start.removesuffix(sep).split(sep)
        if len(ends) != 2 or (attributes := _parse_attributes(brace + rest)) is None:
            raise InputError(
                f"{quote_value(text)} is not two IDs and a dict",
                place=Place(label, "line", line),
                remedy="write the list with a delimiter that no ID holds",
            )
        lines.append(line)
        edges.append((ends[0], ends[1], attributes))
    table = attribute_table(edges, label)
    return table._replace(locate=lambda row: at_line(lines[row]), untyped=True)


@lru_cache(maxsize=1024)
def _parse_attributes(text: str) -> dict[object, object] | None:
    without_numpy = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", text)  # `np.float64(2.5)` is `2.5`.
    try:
        attributes = ast.literal_eval(without_numpy)
    except (ValueError, SyntaxError, TypeError, RecursionError):
        return None
    return attributes if isinstance(attributes, dict) else None
