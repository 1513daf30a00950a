"""Make the files that a query names relative to a folder.

DuckDB looks in the working folder before its `file_search_path`, and a library must not change the
working folder. So the paths are made absolute in the query's syntax tree.
"""

import glob
import json
import os
import re
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import duckdb

from bicore_db.storage.connection import literal
from bicore_db.storage.database import Database
from bicore_db.storage.errors import translate_duckdb_errors

_READER = re.compile(r"(?i)read_\w+|parquet_\w+|glob|sniff_csv")  # their first argument is a path
_FILE = re.compile(r"(?i)\.([ct]sv|parquet|(nd)?jsonl?|xlsx|avro|(d|duck)?db)(\.gz|\.zst)?$")
Node = dict[str, Any]


def anchored(database: Database, query: str, folder: Path) -> str:
    """The query with absolute paths. One that has none, or is no plain SELECT, stays as it is."""
    with translate_duckdb_errors(), closing(database.cursor()) as cursor, suppress(RecursionError):
        cursor.execute("SET GLOBAL file_search_path = ?", [str(folder)])  # for views and the rest
        tree, before = _tree(cursor, query), _tree(cursor, query)
        ask = "SELECT lower(table_name) FROM information_schema.tables"
        tables = {name for (name,) in cursor.execute(ask).fetchall()}
        for node in _nodes(tree):
            if node.get("type") == "BASE_TABLE" and node["table_name"].lower() not in tables:
                _anchor_table(cursor, node, folder)
            elif node.get("type") == "TABLE_FUNCTION":
                _anchor_call(cursor, node["function"], folder)
        if tree != before:
            return _text(cursor, tree)
    return query


def _anchor_table(cursor: Any, table: Node, folder: Path) -> None:
    """`FROM 'e.csv'`, which may also be written `FROM e.csv`."""
    name = ".".join(table["qualified_name"]["path"])
    if _FILE.search(name):
        file = _select(_tree(cursor, f"FROM {literal(_absolute(name, folder))}"))["from_table"]
        table |= {key: value for key, value in file.items() if key.endswith("_name")}
        if not table["alias"] and not glob.has_magic(name):  # DuckDB gives a pattern none
            table["alias"] = os.path.basename(name).partition(".")[0]


def _anchor_call(cursor: Any, call: Node, folder: Path) -> None:
    """`read_csv(…)` of a path or a list of them, which may be computed."""
    if not _READER.fullmatch(call["function_name"]) or not call["arguments"]:
        return
    first, select = call["arguments"][0], _tree(cursor, "SELECT 1")
    _select(select)["select_list"] = [first["expression"]]
    with suppress(duckdb.Error):  # it needs the rest of the query
        ((value,),) = cursor.execute(_text(cursor, select)).fetchall()
        paths = value if isinstance(value, list) else [value]
        if all(isinstance(path, str) for path in paths):
            text = ", ".join(literal(_absolute(path, folder)) for path in paths)
            select = _tree(cursor, f"SELECT [{text}]" if paths is value else f"SELECT {text}")
            (first["expression"],) = _select(select)["select_list"]


def _absolute(path: str, folder: Path) -> str:
    return path if re.match(r"~|\w+://", path) else os.path.join(glob.escape(str(folder)), path)


def _nodes(tree: Any) -> Iterator[Node]:
    """Inner ones first."""
    if isinstance(tree, dict | list):
        for child in tree.values() if isinstance(tree, dict) else tree:
            yield from _nodes(child)
    if isinstance(tree, dict):
        yield tree


def _tree(cursor: Any, query: str) -> Node:
    return json.loads(cursor.execute("SELECT json_serialize_sql(?)", [query]).fetchall()[0][0])


def _select(tree: Node) -> Node:
    return tree["statements"][0]["node"]


def _text(cursor: Any, tree: Node) -> str:
    return cursor.execute("SELECT json_deserialize_sql(?)", [json.dumps(tree)]).fetchall()[0][0]
