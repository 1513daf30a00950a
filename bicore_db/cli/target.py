"""Open what a command line names: a database, files of edges, or a Dask cluster."""

from __future__ import annotations

import os
import re
import signal
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import bicore_db
from bicore_db.cli import terminal
from bicore_db.cli.lookups import Labels, read_labels
from bicore_db.cli.terminal import log, set_stop_handler, working
from bicore_db.errors import Option, StorageError, import_optional

if TYPE_CHECKING:
    from distributed import Client

    from bicore_db import Graph
    from bicore_db.results import Load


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


def report_rows(loaded: Load) -> None:
    """Say what became of the rows that are no edges of their own."""
    if loaded.duplicates:
        log.info("duplicate rows merged: %s, by %s", f"{loaded.duplicates:,}", loaded.merged)
    for count, reason in (
        (loaded.cancelled, "their quantity came to 0"),
        (loaded.skipped, "they lack an ID or a weight"),
        (loaded.too_light, "they are lighter than --min-weight"),
    ):
        if count:
            log.info("rows left out because %s: %s", reason, f"{count:,}")


class Database:
    """The database that a command names, with the keywords of `connect` that the user gave.

    Each way of opening it shows a progress bar, so print results after the block.
    """

    def __init__(self, database: str, **connection: Any) -> None:
        if is_url(database):  # The message omits the URL, which may hold a password.
            raise click.UsageError("the first argument is a file; a URL can be a SOURCE of load")
        self.file = Path(database).expanduser().resolve()
        self.connection = connection
        self.timeout: float | None = connection.get("timeout")

    def _connect(self, read_only: bool) -> Graph:
        return bicore_db.connect(self.file, read_only=read_only, **self.connection)

    @contextmanager
    def open(self, to_write: bool = False) -> Iterator[Graph]:
        """Open a graph that exists."""
        with working("Reading the graph"):
            if to_write:  # A reader fails if the graph is missing, where a writer would create it.
                self._connect(read_only=True).close()
            with self._connect(read_only=not to_write) as graph:
                yield graph

    @contextmanager
    def transaction(self) -> Iterator[Graph]:
        """Open or create the graph, and run the block in one transaction.

        If the block fails, a file or schema that was created for it is removed.
        """
        from bicore_db.graph import removed_on_failure

        settings = (bicore_db.connect.__kwdefaults__ or {}) | self.connection
        cleanup = removed_on_failure(self.file, settings["name"], settings["timeout"])
        deferred_signals: list[int] = []
        if not self.file.exists():  # A signal must wait until the new file can be removed again.
            set_stop_handler(lambda number, _: deferred_signals.append(number))
        with working("Reading edges"), cleanup as is_new:
            try:
                set_stop_handler(signal.default_int_handler)
                if deferred_signals:
                    raise KeyboardInterrupt
                with self._connect(read_only=False) as graph, graph.batch():
                    yield graph
                    # From here on, a signal could make us report a commit as interrupted.
                    set_stop_handler(signal.SIG_IGN)
            except BaseException:
                set_stop_handler(signal.SIG_IGN)  # The clean-up must finish.
                raise
        if is_new:
            log.info("created the graph %r in %s", settings["name"], self.file.name)


class Target:
    """The graph that a query asks: one database, or files of edges that are loaded into memory.

    The mappings hold the flags that the user gave for `connect`, `Graph.load`, `Graph.select` and
    `read_labels`.
    """

    whole: (
        Graph  # While it is open, this is the graph before the selection, with the user's tables.
    )
    labels: Labels  # These are read when it is opened.

    def __init__(
        self,
        sources: tuple[str, ...],
        connection: Mapping[str, Any],
        reading: Mapping[str, Any],
        selection: Mapping[str, str],
        label_flags: Mapping[str, str],
    ) -> None:
        self.database, *others = (Database(source, **connection) for source in sources)
        self.files = None if any(map(is_database, sources)) else list(map(source_path, sources))
        if others and not self.files:
            raise click.UsageError("give one database, or files of edges")
        if reading and not self.files:
            raise click.UsageError(
                f"{sources[0]} is a database, and --columns and the like are for a file of edges"
            )
        self.reading = reading
        self.selection = selection
        self.label_flags = label_flags

    @contextmanager
    def open(self) -> Iterator[Graph]:
        """Yield the graph to ask, which holds only the selected edges if there is a selection."""
        with self._loaded(self.files) if self.files else self.database.open() as self.whole:
            self.labels = read_labels(self.whole, self.label_flags)
            if not self.selection:
                yield self.whole
                return
            with self.whole.select(**self.selection) as graph:
                log.info("edges selected: %s", f"{graph.stats()['edges']:,}")
                yield graph

    @contextmanager
    def _loaded(self, files: list[str]) -> Iterator[Graph]:
        with working("Reading edges"), bicore_db.connect(**self.database.connection) as graph:
            with reading_for_a_query():
                report_rows(graph.load(files, **self.reading))
            yield graph


def reading_for_a_query() -> AbstractContextManager[None]:
    return terminal.reporting(terminal.Notices(_as_flag_of_a_query))


def _as_flag_of_a_query(option: Option) -> str:
    """In a query --upper and --lower name the vertex, so other flags name these two columns."""
    if option.name in ("upper", "lower") and option.value is not False:
        option = option._replace(name=f"{option.name}_column")
    return terminal.as_flag(option)


@contextmanager
def cluster(address: str | None, timeout: float | None = None) -> Iterator[Client | None]:
    """Yield a client of the Dask scheduler at an address, or None without an address."""
    if address is None:
        yield None
        return
    distributed = import_optional("distributed", "--scheduler")
    try:
        client = distributed.Client(address, **({} if timeout is None else {"timeout": timeout}))
    except (OSError, ValueError) as error:
        raise StorageError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client
