"""Read the labels and the lists of IDs that flags name, from files or the database's tables."""

from __future__ import annotations

import csv
import glob
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from bicore_db.errors import ArgumentError, Message, MissingFileError, Option, UnknownVertexError

if TYPE_CHECKING:
    import duckdb
    import numpy as np

    from bicore_db import Graph

# For each side that has labels, this maps an ID, as text, to its label.
Labels = dict[str, dict[str, str]]

_SIDES = ("upper", "lower")


def read_labels(graph: Graph, flags: Mapping[str, str]) -> Labels:
    """Return the labels that --upper-labels, --lower-labels and their flags name."""
    from bicore_db import io

    labels = {}
    remedy = Message("name its encoding, as in {}", Option("label_encoding", "cp1251"))
    for side in _SIDES:
        if source := flags.get(f"{side}_labels"):
            table = _find_file_or_table(graph, source)
            if table is None and glob.glob(os.path.expanduser(source), recursive=True):
                table = Path(source)
            if table is None:
                raise MissingFileError(f"the labels {source!r} are neither a file nor a table")
            reading = flags.get(f"{side}_label_column"), flags.get("label_encoding"), remedy
            labels[side] = io.read_labels(table, side, known_ids(graph, side), *reading)
    return labels


def read_id_columns(
    graph: Graph, argument: str, side: str, or_pairs: bool = False
) -> list[np.ndarray]:
    """Return a side's IDs from a file, a table or a list. `or_pairs` allows a column a side."""
    from bicore_db import io

    table = _find_file_or_table(graph, argument) if argument else None
    ids = next(csv.reader([argument.replace("\n", ",")], skipinitialspace=True), [])
    if table is not None and _is_vertex(graph, side, argument):
        raise ArgumentError(
            f"{argument!r} is both a vertex and a file or a table",
            remedy="put a comma after the ID, ./ before the file, or its schema before the table",
        )
    if table is not None:
        known = {one: known_ids(graph, one) for one in (_SIDES if or_pairs else [side])}
        return io.read_id_columns(table, argument, side, known)
    # A misspelt name of a file or a table must not pass for an ID, which would exclude nothing.
    if ids == [argument] and not argument.isdigit() and not _is_vertex(graph, side, argument):
        raise MissingFileError(
            f"no such file, table or {side} vertex: {argument}",
            remedy="if it is an ID that the graph lacks, put a comma after it",
        )
    return io.read_id_columns([each for each in ids if each], argument)


def _is_vertex(graph: Graph, side: str, text: str) -> bool:
    with suppress(UnknownVertexError):
        return graph.offset(**{side: text}, alpha=1, beta=None) > 0
    return False


def known_ids(graph: Graph, side: str) -> set[str]:
    from bicore_db.engine import analyses
    from bicore_db.graph import engine_of

    return set(engine_of(graph).query(analyses.ids_as_text, _SIDES.index(side)))


def _find_file_or_table(graph: Graph, name: str) -> Path | duckdb.DuckDBPyRelation | None:
    """A file comes before a table of the same name, and a table before a folder."""
    path = os.path.expanduser(name)
    if os.path.exists(path) and not os.path.isdir(path):
        return Path(path)
    tables = graph.sql(
        "SELECT table_schema, table_name FROM information_schema.tables "
        "WHERE lower(?) IN (lower(table_name), lower(table_schema || '.' || table_name)) "
        "ORDER BY table_schema != 'main', table_schema",
        [name],
    ).fetchall()
    if not tables:
        return Path(path) if os.path.isdir(path) else None
    return graph.sql("FROM " + ".".join('"' + part.replace('"', '""') + '"' for part in tables[0]))
