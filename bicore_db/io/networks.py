"""NetworkX's graphs, its views of edges, and the edge lists that it writes."""

import ast
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any

from bicore_db.errors import InputError
from bicore_db.io.cells import quote_value
from bicore_db.io.ids import plain_id
from bicore_db.io.table import Table, listed_table
from bicore_db.io.text import Block, lines_of
from bicore_db.util.rows import SIDES

EDGE_LIST = re.compile(rb"(?:\s*+#.*+)*+\s*+[^{\n]+(?P<sep>[ \t,;|])\{(?:'.*)?\}\n")
Edge = tuple[Any, Any, Mapping[Any, Any]]


def attribute_table(edges: Sequence[Edge], label: str) -> Table:
    """Each attribute is a column. NetworkX itself weighs an edge 1 if it has no `weight`."""
    keys = {key: None for *_, data in edges for key in data if key not in SIDES}
    columns = {side: [edge[i] for edge in edges] for i, side in enumerate(SIDES)}
    for key in keys:
        columns[str(key)] = [data.get(key, 1 if key == "weight" else None) for *_, data in edges]
    return listed_table(label, columns)


def graph_table(graph: Any, view: Iterable[tuple[Any, ...]] | None = None) -> Table:
    """The edges of a graph or of a view of it. A view of a graph with no sides goes by order."""
    rows = list(graph.edges(data=True) if view is None else view)
    sides = dict(graph.nodes(data="bipartite"))
    if view is not None and {*sides.values()} == {None}:
        sides = {row[0]: 0 for row in rows}
        sides |= {row[1]: None if row[1] in sides else 1 for row in rows}
    keyed = graph.is_multigraph() and not getattr(view, "_data", True)  # the third is no weight
    edges: list[Edge] = []
    for a, b, *more in rows:
        for node in (a, b):
            if sides[node] not in (0, 1):
                raise InputError(
                    f"the graph does not say which side node {quote_value(node)} is on; give every "
                    "node the attribute bipartite=0 (upper) or bipartite=1 (lower)"
                )
        if sides[a] == sides[b]:
            raise InputError(f"the graph's edge {quote_value((a, b))} joins two nodes of one side")
        data = more[-1] if more and not keyed else {}
        a, b = (b, a) if sides[a] else (a, b)
        data = data if isinstance(data, Mapping) else {"weight": data}
        edges.append((_bare(a, "upper"), _bare(b, "lower"), data))
    return attribute_table(edges, "the graph")._replace(
        place=lambda i: f"edge {quote_value(rows[i][:2])}"
    )


def _bare(node: Any, side: str) -> int | str:
    """The ID of a node, which `to_networkx` names (side, ID)."""
    paired = isinstance(node, tuple) and len(node) == 2 and node[0] == side
    return plain_id(node[1] if paired else node, side)


def edge_list_tables(blocks: Iterator[Block], label: str, sep: str) -> Iterator[Table]:
    """Lines such as `u1 i3 {'weight': 2}`."""
    for block in blocks:
        lines, edges = list(lines_of(block, "# ")), []
        for line, text in lines:
            start, brace, rest = text.partition("{")
            ends = start.removesuffix(sep).split(sep)
            if len(ends) != 2 or (data := _attributes(brace + rest)) is None:
                raise InputError(
                    f"{label}, line {line}: {quote_value(text)} is not two IDs and a dict; "
                    "write the list with a delimiter that no ID holds"
                )
            edges.append((ends[0], ends[1], data))
        table = attribute_table(edges, label)
        yield table._replace(place=lambda i, at=lines: f"line {at[i][0]}", untyped=True)  # type: ignore[misc]


@lru_cache(maxsize=1024)
def _attributes(text: str) -> dict[Any, Any] | None:
    try:
        data = ast.literal_eval(re.sub(r"np\.\w+\(([^()]*)\)", r"\1", text))
    except (ValueError, SyntaxError, TypeError, RecursionError):
        return None
    return data if isinstance(data, dict) else None
