"""`--upper-labels` and `--lower-labels`: names to show beside IDs."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from bicore_db.errors import MissingFileError

if TYPE_CHECKING:
    from bicore_db import Graph

Labels = dict[str, dict[str, str]]  # side → ID, as text → label; only the sides that have any


class LabelSources(NamedTuple):
    """Each is a file, or a table in the database."""

    upper: str | None
    lower: str | None

    def read(self, graph: Graph) -> Labels:
        return {side: _read(graph, given) for side, given in self._asdict().items() if given}


def _read(graph: Graph, source: str) -> dict[str, str]:
    from bicore_db.io import read_labels

    if Path(source).expanduser().is_file():
        return read_labels(source)
    tables = graph.sql(
        "SELECT table_schema, table_name FROM information_schema.tables "
        "WHERE lower(?) IN (lower(table_name), lower(table_schema || '.' || table_name)) "
        "ORDER BY table_schema != 'main', table_schema",
        [source],
    ).fetchall()
    if not tables:
        raise MissingFileError(f"the labels {source!r} are neither a file nor a table")
    quoted = ".".join('"' + name.replace('"', '""') + '"' for name in tables[0])
    return read_labels(graph.sql(f"FROM {quoted}"))
