"""Open what a command line names: a database, files of edges, labels, IDs or a Dask cluster."""

from __future__ import annotations

import csv
import os
import re
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import click

import bicore_db
from bicore_db.cli.terminal import format_error, log, set_stop_handler, working
from bicore_db.errors import (
    ArgumentError,
    InputError,
    MissingFileError,
    StorageError,
    import_optional,
)
from bicore_db.types import Duplicates, ReadOptions

if TYPE_CHECKING:
    import duckdb
    import numpy as np
    from distributed import Client

    from bicore_db import Graph
    from bicore_db.results import Load


# For each side that has labels, this maps an ID, as text, to its label.
Labels = dict[str, dict[str, str]]

_DATA_SUFFIXES = (".csv", ".tsv", ".txt", ".json", ".jsonl", ".parquet", ".xlsx", ".gz")


def is_database(path: str | Path) -> bool:
    """Return whether a file starts like a database, or is named like one. A pipe is not read."""
    file = Path(path).expanduser()
    if os.path.isfile(file) and os.access(file, os.R_OK):
        with open(file, "rb") as stream:
            if re.fullmatch(rb"(?s).{8}DUCK..\0\0", stream.read(16)):
                return True
    return file.suffix.lower() in (".duckdb", ".ddb", ".db")


def is_url(text: str) -> bool:
    return bool(re.match(r"\w[\w+]+://", text))


def source_path(text: str) -> str:
    return "/dev/stdin" if text == "-" else text


def report_duplicates(loaded: Load, policy: Duplicates | None) -> None:
    if loaded.duplicates:
        log.info("duplicate rows merged: %s, by %s", f"{loaded.duplicates:,}", policy or "last")


class Selection(NamedTuple):
    """The arguments of `Graph.select`."""

    since: str | None = None
    until: str | None = None
    where: str | None = None


class Target:
    """The graph that a command works on: one database, or files of edges.

    Each way of opening it shows a progress bar, so print results after the block.
    """

    def __init__(
        self,
        paths: tuple[str, ...],
        name: str,
        threads: int | None,
        timeout: float,
        accepts_files: bool = False,
        reading: ReadOptions | None = None,
        duplicates: Duplicates | None = None,
        selection: Selection | None = None,
    ) -> None:
        if any(map(is_url, paths)):  # The message omits the URL, which may hold a password.
            raise click.UsageError("the first argument is a file; a URL can be a SOURCE of load")
        self.paths = paths
        self.name = name
        self.threads = threads
        self.timeout = timeout
        # Where files of edges may stand in for a database, the last two say how to load them.
        self.accepts_files = accepts_files
        self.reading: ReadOptions = reading or {}
        self.duplicates = duplicates
        self.selection = selection
        self.unselected: Graph  # While it is open, this is the graph beside the user's tables.

    @property
    def file(self) -> Path:
        return Path(self.paths[0]).expanduser().resolve()

    def _connect(self, read_only: bool, strict_ids: bool = False) -> Graph:
        return bicore_db.connect(
            self.file,
            name=self.name,
            read_only=read_only,
            threads=self.threads,
            timeout=self.timeout,
            strict_ids=strict_ids,
        )

    @contextmanager
    def open(self) -> Iterator[Graph]:
        """Yield the graph to ask, which holds only the selected edges if there is a selection."""
        with self._open_whole() as self.unselected:
            if not self.selection:
                yield self.unselected
                return
            with self.unselected.select(*self.selection) as graph:
                log.info("edges selected: %s", f"{graph.stats()['edges']:,}")
                yield graph

    @contextmanager
    def _open_whole(self) -> Iterator[Graph]:
        """Open the database read-only, or load the files of edges into a graph in memory."""
        if self.accepts_files and not any(map(is_database, self.paths)):
            with working("Reading edges"), bicore_db.connect(threads=self.threads) as graph:
                self._load_files(graph)
                yield graph
            return
        if len(self.paths) > 1:
            raise click.UsageError("give one database, or files of edges")
        if self.reading or self.duplicates:
            raise click.UsageError(
                f"{self.paths[0]} is a database, and --columns and the like are for a file of edges"
            )
        with working("Reading the graph"), self._connect(read_only=True) as graph:
            yield graph

    def _load_files(self, graph: Graph) -> None:
        paths = list(map(source_path, self.paths))
        try:
            loaded = graph.load(paths, duplicates=self.duplicates or "last", **self.reading)
        except (ArgumentError, InputError) as error:
            raise click.ClickException(format_error(error, columns=True)) from None
        report_duplicates(loaded, self.duplicates)

    @contextmanager
    def open_for_writing(self) -> Iterator[Graph]:
        """Open a graph that exists, for writing."""
        with working("Working"):
            # A reader fails if the graph is missing, where a writer would create it.
            self._connect(read_only=True).close()
            with self._connect(read_only=False) as graph:
                yield graph

    @contextmanager
    def transaction(self, strict_ids: bool) -> Iterator[Graph]:
        """Open or create the graph, and run the block in one transaction.

        If the block fails, a file or schema that was created for it is removed.
        """
        from bicore_db.graph import removed_on_failure

        path = self.file
        deferred_signals: list[int] = []
        if not path.exists():  # A signal must wait until the new file can be removed again.
            set_stop_handler(lambda number, _: deferred_signals.append(number))
        with working("Reading edges"), removed_on_failure(path, self.name, self.timeout) as is_new:
            try:
                set_stop_handler(signal.default_int_handler)
                if deferred_signals:
                    raise KeyboardInterrupt
                with self._connect(read_only=False, strict_ids=strict_ids) as graph, graph.batch():
                    yield graph
                    # From here on, a signal could make us report a commit as interrupted.
                    set_stop_handler(signal.SIG_IGN)
            except BaseException:
                set_stop_handler(signal.SIG_IGN)  # The clean-up must finish.
                raise
        if is_new:
            log.info("created the graph %r in %s", self.name, self.paths[0])


class LabelSources(NamedTuple):
    """Where each side's labels are: in a file, or in a table of the database."""

    upper: str | None
    lower: str | None
    upper_column: str | None = None
    lower_column: str | None = None
    encoding: str | None = None

    def read(self, graph: Graph) -> Labels:
        sources = {"upper": self.upper, "lower": self.lower}
        return {side: self._read(graph, side, source) for side, source in sources.items() if source}

    def _read(self, graph: Graph, side: str, source: str) -> dict[str, str]:
        from bicore_db.io import read_labels

        table = _find_file_or_table(graph, source)
        if table is None:
            raise MissingFileError(f"the labels {source!r} are neither a file nor a table")
        column = self.upper_column if side == "upper" else self.lower_column
        remedy = "name its encoding, as in label_encoding='cp1251'"
        return read_labels(table, side, _known_ids(graph, side), column, self.encoding, remedy)


def _known_ids(graph: Graph, side: str) -> set[str]:
    from bicore_db.engine import analyses
    from bicore_db.graph import engine_of

    return set(engine_of(graph).query(analyses.ids_as_text, ("upper", "lower").index(side)))


def _find_file_or_table(graph: Graph, name: str) -> Path | duckdb.DuckDBPyRelation | None:
    """A table comes before a folder of the same name."""
    file = Path(name).expanduser()
    if os.path.exists(file) and not file.is_dir():
        return file
    table = _find_table(graph, name)
    return file if table is None and os.path.isdir(file) else table


def read_id_columns(
    graph: Graph, argument: str, side: str, or_pairs: bool = False
) -> list[np.ndarray]:
    """Return a side's IDs from a file, a table or a list. `or_pairs` allows a column a side."""
    from bicore_db import io

    table = _find_file_or_table(graph, argument) if argument else None
    if table is not None:
        sides = ("upper", "lower") if or_pairs else (side,)
        known = {one: _known_ids(graph, one) for one in sides}
        return io.read_id_columns(table, argument, side, known)
    if Path(argument).suffix.lower() in _DATA_SUFFIXES:
        raise MissingFileError(f"no such file: {argument}")
    ids = next(csv.reader([argument.replace("\n", ",")], skipinitialspace=True), [])
    return io.read_id_columns([each for each in ids if each], argument)


def _find_table(graph: Graph, name: str) -> duckdb.DuckDBPyRelation | None:
    tables = graph.sql(
        "SELECT table_schema, table_name FROM information_schema.tables "
        "WHERE lower(?) IN (lower(table_name), lower(table_schema || '.' || table_name)) "
        "ORDER BY table_schema != 'main', table_schema",
        [name],
    ).fetchall()
    if not tables:
        return None
    return graph.sql("FROM " + ".".join('"' + part.replace('"', '""') + '"' for part in tables[0]))


@contextmanager
def cluster(address: str | None, timeout: float) -> Iterator[Client | None]:
    """Yield a client of the Dask scheduler at an address, or None without an address."""
    if address is None:
        yield None
        return
    distributed = import_optional("distributed", "--scheduler")
    try:
        client = distributed.Client(address, timeout=timeout)
    except (OSError, ValueError) as error:
        raise StorageError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client
