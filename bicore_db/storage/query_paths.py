"""Make the files that a query names relative to a folder.

DuckDB looks in the working folder before its `file_search_path`, and a library must not change the
working folder. So the paths are made absolute in the query's syntax tree.
"""

import glob
import json
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import duckdb

from bicore_db.storage.connection import quote_text, translate_duckdb_errors
from bicore_db.storage.database import Database

_READER = re.compile(r"(?i)read_\w+|parquet_\w+|glob|sniff_csv")  # Their first argument is a path.
_FILE = re.compile(r"(?i)\.([ct]sv|parquet|(nd)?jsonl?|xlsx|avro|(d|duck)?db)(\.gz|\.zst)?$")
Node = dict[str, Any]


def anchor_paths(database: Database, query: str, folder: Path) -> str:
    """Return the query with absolute paths. One that is not a plain SELECT stays as it is."""
    with translate_duckdb_errors(), closing(database.cursor()) as cursor, suppress(RecursionError):
        tree, original = _parse(cursor, query), _parse(cursor, query)
        list_tables = "SELECT lower(table_name) FROM information_schema.tables"
        tables = {name for (name,) in cursor.execute(list_tables).fetchall()}
        for node in _nodes(tree):
            if node.get("type") == "BASE_TABLE" and node["table_name"].lower() not in tables:
                _anchor_table(cursor, node, folder)
            elif node.get("type") == "TABLE_FUNCTION":
                _anchor_call(cursor, node["function"], folder)
        if tree != original:
            return _to_sql(cursor, tree)
    return query


@contextmanager
def searching(database: Database, folder: Path) -> Iterator[None]:
    """Within the block, DuckDB looks in `folder` too. This serves the paths inside views."""
    with ExitStack() as stack:
        if "," in str(folder):  # The setting is a list, with no way to quote a comma.
            link = Path(stack.enter_context(TemporaryDirectory()), "folder")
            link.symlink_to(folder, target_is_directory=True)
            folder = link
        before = _swap_search_path(database, str(folder))
        stack.callback(_swap_search_path, database, before)
        yield


def _swap_search_path(database: Database, path: str) -> str:
    with database.private_connection() as connection:
        before = connection.value("SELECT current_setting('file_search_path')")
        connection.execute("SET GLOBAL file_search_path = ?", [path])
    return before


def _anchor_table(cursor: duckdb.DuckDBPyConnection, table: Node, folder: Path) -> None:
    """Anchor `FROM 'e.csv'`, which may also be written `FROM e.csv`."""
    name = ".".join(table["qualified_name"]["path"])
    if _FILE.search(name):
        file = _select(_parse(cursor, f"FROM {quote_text(_absolute(name, folder))}"))["from_table"]
        table |= {key: value for key, value in file.items() if key.endswith("_name")}
        if not table["alias"] and not glob.has_magic(name):  # A pattern gets no alias.
            table["alias"] = os.path.basename(name).partition(".")[0]


def _anchor_call(cursor: duckdb.DuckDBPyConnection, call: Node, folder: Path) -> None:
    """Anchor a call such as `read_csv(…)`, whose path or list of paths may be computed."""
    if not _READER.fullmatch(call["function_name"]) or not call["arguments"]:
        return
    first, select = call["arguments"][0], _parse(cursor, "SELECT 1")
    _select(select)["select_list"] = [first["expression"]]
    with suppress(duckdb.Error):  # The argument depends on the rest of the query.
        ((value,),) = cursor.execute(_to_sql(cursor, select)).fetchall()
        paths = value if isinstance(value, list) else [value]
        if all(isinstance(path, str) for path in paths):
            text = ", ".join(quote_text(_absolute(path, folder)) for path in paths)
            select = _parse(cursor, f"SELECT [{text}]" if paths is value else f"SELECT {text}")
            (first["expression"],) = _select(select)["select_list"]


def _absolute(path: str, folder: Path) -> str:
    return path if re.match(r"~|\w+://", path) else os.path.join(glob.escape(str(folder)), path)


def _nodes(tree: object) -> Iterator[Node]:
    """Yield every node of a syntax tree, the inner ones first."""
    if isinstance(tree, dict | list):
        for child in tree.values() if isinstance(tree, dict) else tree:
            yield from _nodes(child)
    if isinstance(tree, dict):
        yield tree


def _parse(cursor: duckdb.DuckDBPyConnection, query: str) -> Node:
    return json.loads(cursor.execute("SELECT json_serialize_sql(?)", [query]).fetchall()[0][0])


def _select(tree: Node) -> Node:
    return tree["statements"][0]["node"]


def _to_sql(cursor: duckdb.DuckDBPyConnection, tree: Node) -> str:
    return cursor.execute("SELECT json_deserialize_sql(?)", [json.dumps(tree)]).fetchall()[0][0]
