"""Send a result to standard output, or to a file that appears whole or not at all."""

from __future__ import annotations

import glob
import io
import os
import re
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import unquote

import click

from bicore_db.cli import render, tables
from bicore_db.cli.lookups import Labels
from bicore_db.cli.target import is_database, source_path
from bicore_db.cli.terminal import log
from bicore_db.errors import (
    InputError,
    MissingFileError,
    StorageError,
    import_optional,
    translate_errors,
)
from bicore_db.util import disk

if TYPE_CHECKING:
    from bicore_db import Subgraph

_SUFFIXES = ("csv", "json", "jsonl", "parquet", "xlsx")
# These parameters may name a file, and SQL may name one in quotes.
_INPUTS = ("database", "sources", "upper_labels", "lower_labels", "basket", "among", "exclude")
_SQL_INPUTS = ("query", "where")


def check_path(path: str | Path) -> None:
    """Refuse a path that is a database, a folder or the command's input, or cannot be written."""
    file = Path(path).expanduser().resolve()
    for source in _input_paths():
        if source in file.parents and os.path.isdir(source):
            raise click.UsageError(f"--output {path} is inside the command's input folder")
        if file == source or (file.exists() and os.path.exists(source) and file.samefile(source)):
            raise click.UsageError(f"--output {path} is the command's input; name another file")
    if is_database(file):
        raise click.UsageError(f"--output {path} is a database; name another file")
    if file.is_dir():
        raise click.UsageError(f"--output {path} is a folder; name a file")
    if not file.parent.is_dir():
        raise MissingFileError(f"no such folder: {file.parent}")
    # A change must not be committed before we find that its counts cannot be written.
    if not _is_device(path) and not os.access(file.parent, os.W_OK):
        raise StorageError(f"cannot write {path}: its folder is read-only")


def _is_device(path: str | Path) -> bool:
    file = Path(path).expanduser()
    return str(file).startswith(("/dev/std", "/dev/fd/")) or (file.exists() and not file.is_file())


def _input_paths() -> Iterator[Path]:
    """Yield every path that the running command may read, with a database's write-ahead log."""
    given = click.get_current_context().params
    names: list[str] = []
    for value in (given.get(parameter, ()) for parameter in _INPUTS):
        names += [value] if isinstance(value, str) else value
    for sql in (given.get(parameter, "") for parameter in _SQL_INPUTS):
        names += [text.replace("''", "'") for text in re.findall(r"""['"](.+?\.\w+)['"]""", sql)]
    for name in filter(None, names):
        if in_url := re.match(r"[\w+]+:///(?:file:)?([^?]+)", name):  # as in sqlite:///shop.db
            name = unquote(in_url[1])
        pattern = os.path.expanduser(source_path(name))
        for path in (pattern, f"{pattern}.wal", *glob.glob(pattern, recursive=True)):
            yield Path(os.path.realpath(path))


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """Yield a draft with the same suffix, which replaces `path` if the block ends well.

    An existing file keeps its permissions, and a symbolic link keeps pointing to it.
    """
    check_path(path)
    file = Path(path).expanduser()
    if _is_device(path):  # A pipe or a device is written in place.
        yield file
        return
    destination = file.resolve()
    # The suffix chooses the format, so it is the one that the user typed, even for a link.
    draft = destination.with_name(f".{os.urandom(8).hex()}{file.suffix}")
    try:
        with disk.replacing(destination, draft):
            draft.touch()
            if file.exists():
                shutil.copymode(file, draft)
            yield draft
    except OSError as error:
        raise StorageError(f"cannot write {path}: {error.strerror or error}") from None


class Output:
    """Writes results as --format and --output say. It checks both before the work starts."""

    def __init__(self, format: str | None = None, path: str | None = None) -> None:
        self.format = format or "table"
        self.path = path
        if path is None:
            return
        check_path(path)
        suffix = Path(path).suffix.lower().removeprefix(".")
        if suffix in _SUFFIXES:
            if format and not suffix.startswith(format):  # JSON fits a .jsonl file too.
                raise click.UsageError(f"--format {format} does not fit a .{suffix} file")
            self.format = suffix
        elif not format:
            raise click.UsageError(f"end --output in .{', .'.join(_SUFFIXES)}, or give --format")
        if self.format == "xlsx":
            import_optional("openpyxl", "writing a workbook")

    def table(self, table: tables.Table) -> None:
        """Write a table. In JSON it is a list of objects."""
        import duckdb

        with translate_errors(duckdb.Error, lambda error: StorageError(f"cannot write: {error}")):
            if self.path and self.format in tables.BINARY_FORMATS:
                with replacing(self.path) as draft:
                    tables.BINARY_FORMATS[self.format](table, draft)
            else:
                self.text(partial(tables.TEXT_FORMATS[self.format], table))

    def rounded(self, values: tables.Column) -> tables.Column:
        """Round floats to four significant digits, if people will read them."""
        if self.format != "table":
            return values
        return [float(f"{value:.4g}") if isinstance(value, float) else value for value in values]

    def vertex_columns(
        self, rows: Sequence[Mapping[str, object]], names: tuple[str, ...], labels: Labels
    ) -> dict[str, tables.Column]:
        """Return the named fields of each row, and the label that its `side` and `id` have."""
        columns = render.columns_of(rows, names)
        if labels:
            columns["label"] = [labels.get(str(r["side"]), {}).get(str(r["id"])) for r in rows]
        if "score" in columns:
            columns["score"] = self.rounded(columns["score"])
        return columns

    def record(self, fields: Mapping[str, object]) -> None:
        """Write one row. As a table it has a line for each field, and in JSON it is one object."""
        if self.format == "table":
            self.text(lambda _: render.field_lines(fields))
        elif self.format in ("json", "jsonl"):
            self.text(lambda terminal: [tables.to_json(fields, terminal) + "\n"])
        else:
            self.table(render.columns_of([fields]))

    def records(self, rows: Iterable[Mapping[str, object]], names: Iterable[str]) -> None:
        """Print a line for each row as it arrives, or write a file after the last row.

        `names` are the columns of a file that gets no row.
        """
        if self.path:
            rows = list(rows)
            self.table(render.columns_of(rows, () if rows else names))
            return
        for number, row in enumerate(rows):
            if self.format == "json":
                self.record(row)
                continue
            header, line = tables.TEXT_FORMATS[self.format](render.columns_of([row]), False)
            click.echo(header + line if number == 0 else line, nl=False)

    def subgraph(self, subgraph: Subgraph, labels: Labels) -> None:
        """Write a subgraph: its members as a table, everything in JSON, and otherwise its edges."""
        if self.format == "table":
            self.text(partial(render.members, subgraph, labels))
            return
        if not subgraph:
            log.info("%s", render.summary(subgraph))
        if self.format == "json":
            self.text(partial(render.json_subgraph, subgraph, labels))
            return
        edges = subgraph.edges._asdict()
        for side in ("upper", "lower"):
            if edges[side].dtype == object:
                self.check_ids(set(edges[side].tolist()))
        named = {f"{side}_label": render.labels_of(edges[side], labels[side]) for side in labels}
        self.table(edges | named)

    def check_ids(self, texts: Iterable[str]) -> None:
        """Refuse to write one side's distinct text IDs, if they would read back as others."""
        from bicore_db.io import first_misread_id

        is_kept_as_csv = self.format == "csv" and (self.path or not sys.stdout.isatty())
        if is_kept_as_csv and (text := first_misread_id(list(texts))) is not None:
            raise InputError(
                f"from CSV, the ID {text!r} would read back as another",
                remedy="give --output a .parquet or .jsonl file",
            )

    def text(self, render_text: Callable[[bool], Iterable[str]]) -> None:
        """Write the pieces of text that `render_text(is_terminal)` yields."""
        if self.path:
            with (
                replacing(self.path) as draft,
                draft.open("a", encoding="utf-8", newline="") as file,
            ):
                file.writelines(render_text(file.isatty()))
            return
        # People read their locale's encoding, and programs expect UTF-8.
        is_for_people = self.format == "table" or sys.stdout.isatty()
        if isinstance(sys.stdout, io.TextIOWrapper) and not is_for_people:
            sys.stdout.reconfigure(encoding="utf-8", errors=sys.stdout.errors, newline="\n")
        sys.stdout.writelines(render_text(sys.stdout.isatty()))
        sys.stdout.flush()
