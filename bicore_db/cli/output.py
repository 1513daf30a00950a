"""Where a result goes: to standard output, or to a file that appears whole or not at all."""

from __future__ import annotations

import glob
import io
import os
import secrets
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bicore_db.cli import render
from bicore_db.cli.label_flags import Labels
from bicore_db.cli.target import is_database, source_path
from bicore_db.cli.terminal import log
from bicore_db.errors import MissingFileError, StorageError, import_optional

if TYPE_CHECKING:
    from bicore_db import Subgraph

_SUFFIXES = ("csv", "json", "jsonl", "parquet", "xlsx")


def check_path(path: str | Path) -> None:
    """Refuse to write over a database or the running command's input, or into no folder."""
    file = Path(path).expanduser().resolve()
    given = click.get_current_context().params
    for text in filter(None, (given.get("database"), *given.get("sources", ()))):
        pattern = os.path.expanduser(source_path(text))
        for name in (pattern, f"{pattern}.wal", *glob.glob(pattern, recursive=True)):
            other = Path(name).resolve()
            if other in file.parents and other.is_dir():
                raise click.UsageError(f"--output {path} is inside the command's input folder")
            if file == other or (file.exists() and other.exists() and file.samefile(other)):
                raise click.UsageError(f"--output {path} is the command's input; name another file")
    if is_database(file):
        raise click.UsageError(f"--output {path} is a database; name another file")
    if file.is_dir():
        raise click.UsageError(f"--output {path} is a folder; name a file")
    if not file.parent.is_dir():
        raise MissingFileError(f"no such folder: {file.parent}")


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """A file with the same suffix, which takes the place of `path` if the block ends well."""
    check_path(path)
    file = Path(path).expanduser()
    if file.exists() and not file.is_file():  # a pipe or a device
        yield file
        return
    draft = file.resolve().with_name(f".{secrets.token_hex(8)}{file.suffix}")
    try:
        draft.touch()
        if file.exists():
            shutil.copymode(file, draft)
        yield draft
        with open(draft, "rb+") as written:
            os.fsync(written.fileno())
        draft.replace(file.resolve())
    except OSError as error:
        raise StorageError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        draft.unlink(missing_ok=True)


class Output:
    """`--format` and `--output`. They are checked here, before the work starts."""

    def __init__(self, format: str | None = None, path: str | None = None) -> None:
        self.format, self.path = format or "table", path
        if path is None:
            return
        check_path(path)
        suffix = Path(path).suffix.lower()[1:]
        if suffix not in _SUFFIXES and not format:
            raise click.UsageError(f"end --output in .{', .'.join(_SUFFIXES)}, or give --format")
        if suffix in _SUFFIXES:
            if format and not suffix.startswith(format):
                raise click.UsageError(f"--format {format} does not fit a .{suffix} file")
            self.format = suffix
        if self.format == "xlsx":
            import_optional("openpyxl", "writing a workbook")

    def table(self, columns: render.Columns) -> None:
        """Write columns by name, each a list or an array. JSON is a list of objects."""
        if self.format in render.BINARY:
            assert self.path
            with replacing(self.path) as draft:
                render.BINARY[self.format](columns, draft)
        else:
            self.text(render.TEXT[self.format], columns)

    def record(self, fields: dict[str, Any]) -> None:
        """Write one row: a line a field as a table, and one object as JSON."""
        if self.format == "table":
            self.text(render.fields, fields)
        elif self.format == "json":
            self.text(render.json_lines, {name: [value] for name, value in fields.items()})
        else:
            self.table({name: [value] for name, value in fields.items()})

    def records(self, rows: Iterable[dict[str, Any]]) -> None:
        """Print rows as they come, a line each. A file is written once they end."""
        if self.path:
            rows = list(rows)
            self.table({name: [row[name] for row in rows] for name in (rows[0] if rows else ())})
            return
        for number, row in enumerate(rows):
            columns = {name: [value] for name, value in row.items()}
            if self.format == "json":
                self.text(render.json_lines, columns)
            else:
                lines = list(render.TEXT[self.format](columns, False))
                click.echo("".join(lines[bool(number) :]), nl=False)

    def subgraph(self, found: Subgraph, labels: Labels) -> None:
        """Write a summary with the members as a table, all as JSON, and else the edges."""
        if self.format == "table":
            self.text(render.members, found, labels)
            return
        if not found:
            log.info("%s", render.summary(found))
        if self.format == "json":
            self.text(render.json_subgraph, found, labels)
        else:
            self.table(render.edges(found, labels))

    def text(self, render: Callable[..., Iterable[str]], *result: Any) -> None:
        if self.path:
            with replacing(self.path) as draft, draft.open("w", -1, "utf-8", newline="") as file:
                file.writelines(render(*result, file.isatty()))
            return
        if isinstance(sys.stdout, io.TextIOWrapper):
            for_people = self.format == "table" or sys.stdout.isatty()
            encoding = sys.stdout.encoding if for_people else "utf-8"
            sys.stdout.reconfigure(encoding=encoding, errors=sys.stdout.errors, newline="\n")
        sys.stdout.writelines(render(*result, sys.stdout.isatty()))
        sys.stdout.flush()
