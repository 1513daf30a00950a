"""Find the files that paths, globs and folders name, and the columns that folders' names hold."""

import glob
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import PurePath
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np

from bicore_db.errors import InputError, MissingFileError
from bicore_db.io.cells import listed
from bicore_db.io.roles import name_key
from bicore_db.io.table import Batch, Options, Table
from bicore_db.util import arrow, fork_safety
from bicore_db.util.rows import parse_integer

NO_PART = re.compile(r"(?i)[._].*|(readme|licen[cs]e)\b.*|.*\.(crc|md5|sha256|tmp)")
NULL = "__HIVE_DEFAULT_PARTITION__"


class Part(NamedTuple):
    path: str
    folder: str | None  # the one that was named in its place, if any
    keys: dict[str, Any]  # of the `key=value` folders above it
    inner: set[str]  # the keys that tell the source's files apart


def parts_of(patterns: Iterable[Any]) -> list[Part]:
    found = [(p, *named) for p in map(os.fsdecode, patterns) for named in _matches(p)]
    keys = [_keys(os.path.dirname(path)) for _, path, _ in found]
    inner = set()
    for key in {key for own in keys for key in own}:
        values = {own.get(key) for own in keys}
        if len(values) > 1 or all(
            key not in _keys(re.split(r"[^/\\]*[*?[]", p)[0]) for p, *_ in found
        ):
            inner.add(key)
        if all(parse_integer(value) is not None for value in values if value):
            for own in keys:
                own.update({key: int(own[key])} if own.get(key) else {})
    return [Part(one[1], one[2], own, inner) for one, own in zip(found, keys, strict=True)]


def _keys(folder: str) -> dict[str, Any]:
    pairs = (re.fullmatch(r"([^=]+)=(.*)", name) for name in PurePath(folder).parts)
    return {unquote(p[1]): None if p[2] in (NULL, "") else unquote(p[2]) for p in pairs if p}


def _matches(pattern: str) -> list[tuple[str, str | None]]:
    path = os.path.expanduser(pattern)
    fork_safety.check_source(path)
    found = [path] if os.path.exists(path) else []
    found = found or ([] if "\0" in path else glob.glob(path, recursive=True))
    # A glob's folders count only if it has no files, and the marks that Spark leaves never do.
    files = list(filter(_is_file, found))
    if files := [f for f in files if f == path or os.path.basename(f) != "_SUCCESS"]:
        return [(name, None) for name in name_order(files)]
    if not (folders := name_order([name for name in found if os.path.isdir(name)])):
        raise MissingFileError(f"no such file: {pattern}")
    for folder in folders:
        if os.path.isdir(os.path.join(folder, "_delta_log")):  # it keeps the files of old versions
            raise InputError(f"{folder} is a Delta table; read it with deltalake, and load that")
        inside = glob.glob(os.path.join("**", "*"), root_dir=folder, recursive=True)
        names = [name for name in inside if _is_file(os.path.join(folder, name))]
        remedy = f"name its files, as in {os.path.join(folder, '*.csv')}"
        files += [os.path.join(folder, name) for name in parts_among(names, folder, remedy)]
    return [(name, pattern) for name in files]


def _is_file(path: str) -> bool:
    return not os.path.isdir(path) and not fork_safety.is_open_database(path)


def parts_among(names: Sequence[str], label: str, remedy: str) -> list[str]:
    """The files of a folder or archive that make up its table."""
    parts = [
        n
        for n in names
        if not any(NO_PART.fullmatch(p) and "=" not in p for p in PurePath(n).parts)
    ]
    if len({re.sub(r"^\.\d+$", "", PurePath(name).suffix.lower()) for name in parts}) != 1:
        held = f"files of several kinds: {listed(name_order(parts), 6)}" if parts else "no files"
        raise InputError(f"{label} is a folder or archive that holds {held}; {remedy}")
    return name_order(parts)


def name_order(names: list[str]) -> list[str]:
    """The order decides which of a repeated pair is last, so part-2 goes before part-10."""
    return sorted(names, key=lambda name: (re.sub(r"\d+", lambda n: n[0].zfill(20), name), name))


def with_folders(table: Table, part: Part, options: Options) -> Table:
    """Add a column for each key. One that all files share counts only if its name is called for."""
    sides = ("user", "item") if table.names else ()
    keys = {
        key: value if value is None or not table.untyped else str(value)
        for key, value in part.keys.items()
        if (key in part.inner or key in options.asked or name_key(key) in sides)
        and key not in (table.names or ())
    }
    if not keys or table.roles or not any(table.sample) or options.layout == "matrix":
        return table
    own, values = len(table.sample), list(keys.values())

    def batches(positions: list[int]) -> Iterator[Batch]:
        wanted = [at for at in positions if at < own] or [0]
        for batch in table.batches(wanted):
            yield [
                batch[wanted.index(at)] if at < own else _repeated(values[at - own], len(batch[0]))
                for at in positions
            ]

    return table._replace(
        names=[*(table.names or [""] * own), *keys],
        sample=table.sample + [[value] * len(table.sample[0]) for value in values],
        batches=batches,
        form=None,
        folders=len(keys),
    )


def _repeated(value: int | str | None, count: int) -> Any:
    import pyarrow as pa

    if value is None:
        return pa.nulls(count)
    one = arrow.text_column([value]) if isinstance(value, str) else arrow.column(np.array([value]))
    return pa.repeat(one[0], count)
