"""Open what a command names, and leave nothing behind if the command fails."""

from __future__ import annotations

import os
import re
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import bicore_db
from bicore_db.cli.terminal import QUOTED, log, on_stop, working
from bicore_db.errors import InputError

if TYPE_CHECKING:
    from bicore_db import Graph
    from bicore_db.results import Load

_COLUMN_KEYWORDS = re.compile(
    rf"(?<= )(?:{QUOTED}|upper=(\d*) and lower=(\d*)|weight=(\d+)|(upper|lower|weight|time)=(?!\w))"
)


def _as_columns(found: re.Match[str]) -> str:
    if found.lastindex is None:
        return found[0]
    places = f"{found[1]},{found[2]}" if found[1] else f",,{found[3]}" if found[3] else "U,L,W"
    return f"--columns {places}"


def is_database(path: str | Path) -> bool:
    """By its first bytes, or else by its name. A pipe is not read."""
    file = Path(path).expanduser()
    if os.path.isfile(file) and os.access(file, os.R_OK):
        with open(file, "rb") as start:
            if re.fullmatch(rb"(?s).{8}DUCK..\0\0", start.read(16)):
                return True
    return file.suffix.lower() in (".duckdb", ".ddb", ".db")


def is_url(text: str) -> bool:
    return bool(re.match(r"\w[\w+]+://", text))


def source_path(text: str) -> str:
    return "/dev/stdin" if text == "-" else text


def note_duplicates(loaded: Load, policy: str | None) -> None:
    if loaded.duplicates:
        log.info("duplicate rows merged: %s, by %s", f"{loaded.duplicates:,}", policy or "last")


@dataclass(frozen=True)
class Target:
    """Each way of opening shows a progress bar, so print results after the block."""

    path: str
    name: str
    threads: int | None
    timeout: float
    reading: dict[str, Any] | None = None  # keywords for `load`; None if only a database will do
    more: tuple[str, ...] = ()  # further files of edges

    def __post_init__(self) -> None:
        if any(map(is_url, (self.path, *self.more))):  # it is not shown: it may hold a password
            raise click.UsageError("the first argument is a file; a URL can be a SOURCE of load")

    @property
    def file(self) -> Path:
        return Path(self.path).expanduser().resolve()

    def _connect(self, read_only: bool) -> Graph:
        settings: dict[str, Any] = {"threads": self.threads, "timeout": self.timeout}
        return bicore_db.connect(self.file, name=self.name, read_only=read_only, **settings)

    @contextmanager
    def open(self) -> Iterator[Graph]:
        """A database, read-only, or a file of edges as a graph in memory."""
        if self.more and any(map(is_database, (self.path, *self.more))):
            raise click.UsageError("give one database, or files of edges")
        if self.reading is None or is_database(self.path):
            if self.reading:
                raise click.UsageError(
                    f"{self.path} is a database, and --columns and the like are for a file of edges"
                )
            with working("Reading the graph"), self._connect(True) as graph:
                yield graph
            return
        with working("Reading edges"), bicore_db.connect(threads=self.threads) as graph:
            try:
                loaded = graph.load([*map(source_path, (self.path, *self.more))], **self.reading)
            except InputError as error:  # here --upper and --lower name the vertex
                raise InputError(_COLUMN_KEYWORDS.sub(_as_columns, str(error))) from None
            note_duplicates(loaded, self.reading.get("duplicates"))
            yield graph

    @contextmanager
    def change(self) -> Iterator[Graph]:
        """A graph that exists, for writing."""
        with working("Working"):
            self._connect(True).close()
            with self._connect(False) as graph:
                yield graph

    @contextmanager
    def create(self) -> Iterator[Graph]:
        """A graph in a transaction. If the block fails, a file or schema made for it goes."""
        from bicore_db.graph import removed_on_failure

        path, stops = self.file, []
        new_file = not path.exists()
        if new_file:  # a signal must wait until we can clean up
            on_stop(lambda number, _: stops.append(number))
        with working("Reading edges"), removed_on_failure(path, self.name, self.timeout) as is_new:
            try:
                on_stop(signal.default_int_handler)
                if stops:
                    raise KeyboardInterrupt
                with self._connect(False) as graph, graph.batch():
                    yield graph
                    on_stop(signal.SIG_IGN)  # or we might report a commit as interrupted
            except BaseException:
                on_stop(signal.SIG_IGN)
                raise
        if is_new:
            log.info("created the graph %r in %s", self.name, self.path)
