"""The layouts of a table, which say how its rows stand for edges.

To add one, write a module here with a class that follows `RowLayout`, enter it in `LAYOUTS`, and
add its name to `types.Layout`. If a table in it could pass for edges, teach `layout_checks` too.
"""

from collections.abc import Callable
from typing import Protocol

from bicore_db.io.layouts.lists import ListsLayout
from bicore_db.io.layouts.matrix import MatrixLayout
from bicore_db.io.options import Options
from bicore_db.io.table import Table
from bicore_db.types import Layout


class RowLayout(Protocol):
    """What a sample showed about how to turn a table's rows into edges."""

    def edge_table(self, table: Table) -> Table:
        """Return a table with one edge in each row. It reads no row until its batches are read."""


class EdgesLayout:
    """Each row is one edge already."""

    def edge_table(self, table: Table) -> Table:
        return table


LAYOUTS: dict[Layout, Callable[[Table, Options], RowLayout]] = {
    "edges": lambda table, options: EdgesLayout(),
    "matrix": MatrixLayout.from_sample,
    "lists": ListsLayout.from_sample,
    "baskets": ListsLayout.from_sample,
}


def choose_layout(table: Table, options: Options) -> RowLayout:
    """Return the layout that the options name. A table with fixed roles always holds edges."""
    return LAYOUTS["edges" if table.roles else options.layout or "edges"](table, options)
