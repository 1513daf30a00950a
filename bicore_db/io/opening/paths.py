"""Find the files that paths, globs and folders name."""

import glob
import os
import re
from collections.abc import Iterable, Sequence
from itertools import takewhile
from pathlib import PurePath
from typing import IO, Any, NamedTuple, TypeAlias
from urllib.parse import unquote

from bicore_db.errors import InputError, MissingFileError
from bicore_db.io.tables import quote_values
from bicore_db.types import PathLike
from bicore_db.util import fork_safety
from bicore_db.util.rows import parse_id

PathOrFile: TypeAlias = PathLike | IO[bytes] | IO[str]

_NOT_DATA = re.compile(r"(?i)[._][^=]*|(readme|licen[cs]e)\b.*|.*\.(crc|md5|sha256|tmp)")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


class SourceFile(NamedTuple):
    path: str
    keys: dict[str, int | str | None]  # from `key=value` folders, as Spark and Hive write them
    folder: str | None  # the folder that the caller named, if that is how the file was found


def as_paths(source: object) -> Sequence[PathOrFile] | None:
    """Return the source as a list of paths or open files, if it is one of those or such a list."""
    items: Sequence[Any] = source if isinstance(source, list | tuple) else [source]
    are_files = all(isinstance(item, str | os.PathLike) or is_open_file(item) for item in items)
    return items if are_files else None


def is_open_file(source: object) -> bool:
    is_pandas_reader = hasattr(source, "get_chunk")
    return hasattr(source, "read") and hasattr(source, "close") and not is_pandas_reader


def find_files(patterns: Iterable[PathLike]) -> list[SourceFile]:
    """Return the files in order. Their keys come from the folders below the caller's."""
    texts = [os.path.expanduser(os.fsdecode(pattern)) for pattern in patterns]
    found = [(path, folder) for text in texts for path, folder in _expand(text)]
    roots = (text if os.path.exists(text) else re.split(r"[^/\\]*[*?[]", text)[0] for text in texts)
    levels = zip(*(PurePath(root).parts for root in roots), strict=False)
    depth = len(list(takewhile(lambda names: len(set(names)) == 1, levels)))
    return [
        SourceFile(path, _keys(PurePath(path).parts[depth:-1]), folder) for path, folder in found
    ]


def _keys(folders: Sequence[str]) -> dict[str, int | str | None]:
    pairs = (map(unquote, name.split("=", 1)) for name in folders if "=" in name[1:])
    return {key: None if value in (_HIVE_NULL, "") else parse_id(value) for key, value in pairs}


def _expand(pattern: str) -> list[tuple[str, str | None]]:
    fork_safety.check_source(pattern)
    if os.path.exists(pattern):
        matches = [pattern]
    else:
        matches = [] if "\0" in pattern else name_order(glob.glob(pattern, recursive=True))
        matches = [path for path in matches if os.path.basename(path) != "_SUCCESS"]
    if files := list(filter(_is_readable_file, matches)):
        return [(path, None) for path in files]
    if not (folders := list(filter(os.path.isdir, matches))):
        raise MissingFileError(f"no such file: {pattern}")
    return [(path, pattern) for folder in folders for path in _files_in(folder)]


def _files_in(folder: str) -> list[str]:
    if os.path.isdir(os.path.join(folder, "_delta_log")):  # It keeps the files of old versions.
        remedy = "read it with deltalake, and load that"
        raise InputError(f"{folder} is a Delta table", remedy=remedy)
    inside = glob.glob(os.path.join("**", "*"), root_dir=folder, recursive=True)
    names = [name for name in inside if _is_readable_file(os.path.join(folder, name))]
    remedy = f"name its files, as in {os.path.join(folder, '*.csv')}"
    return [os.path.join(folder, name) for name in data_files(names, folder, remedy)]


def _is_readable_file(path: str) -> bool:
    return not os.path.isdir(path) and not fork_safety.is_open_database(path)


def data_files(names: Sequence[str], label: str, remedy: str) -> list[str]:
    """Return the files of a folder or archive that make up its table, in order."""
    files = [name for name in names if not any(map(_NOT_DATA.fullmatch, PurePath(name).parts))]
    suffixes = {re.sub(r"^\.\d+$", "", PurePath(name).suffix.lower()) for name in files}
    if len(suffixes) != 1:
        content = f"files of several kinds: {quote_values(files, 6)}" if files else "no files"
        raise InputError(f"it is a folder or archive with {content}", place=label, remedy=remedy)
    return name_order(files)


def name_order(names: Iterable[str]) -> list[str]:
    """Sort names with `part-2` before `part-10`. The order decides which repeated pair is last."""
    return sorted(names, key=lambda name: (re.sub(r"\d+", lambda n: n[0].zfill(20), name), name))
