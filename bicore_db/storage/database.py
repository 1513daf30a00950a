"""One graph's schema in one DuckDB database, and the connections to it."""

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import duckdb

from bicore_db.errors import ArgumentError, StorageError
from bicore_db.storage.connection import Connection, literal, quoted
from bicore_db.storage.errors import translate_duckdb_errors
from bicore_db.storage.opening import open_file
from bicore_db.util import fork_safety
from bicore_db.util.locks import SharedLock


class Database(Connection):
    """Its own link is the one that writes: the user's connection, or else a cursor."""

    def __init__(
        self, target: Any, name: str, read_only: bool, threads: int | None, timeout: float
    ) -> None:
        super().__init__(None, "", isinstance(target, duckdb.DuckDBPyConnection))
        self.name, self.read_only, self.timeout = name, read_only, timeout
        self.path: Path | None = None  # the file, if we opened it
        self.file: str | None = None  # the file, whoever opened it
        self.on_close = ExitStack()
        self.engine: Any = None  # the SQLAlchemy engine, once there is one
        self.closed = False
        self.openings = 0
        self._threads = threads
        self._root: Connection | None = None  # it only makes cursors, so any thread may use it
        self._cursors, self._in_use = threading.local(), SharedLock()
        if self.borrowed:
            with translate_duckdb_errors():
                self._connection, self._root = target, target.cursor()
        elif not isinstance(target, str | os.PathLike):
            raise ArgumentError(
                "connect takes a path, a DuckDB connection or a SQLAlchemy engine on DuckDB, "
                f"not {type(target).__name__}"
            )
        elif "://" in str(target):
            raise ArgumentError(
                "connect takes no URL; give a file's path, or an engine made from it"
            )
        elif not os.fspath(target) or os.fspath(target).startswith(":memory:"):
            self._adopt(duckdb.connect(os.fspath(target)))
        else:
            self.path = Path(target).expanduser().resolve()
        self.catalog, file, self.writable = self.row(
            "SELECT database_name, path, NOT readonly FROM duckdb_databases() "
            "WHERE database_name = current_database()"
        )
        self.schema = f"{quoted(self.catalog)}.{quoted(name)}"
        if file and os.path.isfile(file):
            self.file = fork_safety.open_files[self] = os.path.abspath(file)

    @property
    def root(self) -> Connection:
        if self.closed:
            raise StorageError("the graph is closed; connect again")
        if self._root is None:
            assert self.path
            return self._adopt(open_file(self.path, self.read_only, self.timeout))
        return self._root

    @property
    def connection(self) -> Connection:
        if self._connection is None:
            self._connection, self._runs = self.root.cursor(), {}
        return self._connection

    @property
    def released(self) -> bool:
        return self._root is None and not self.closed

    def _adopt(self, root: Connection) -> Connection:
        if self._threads and not fork_safety.is_inherited(self.path):
            root.execute("SET threads = ?", [self._threads])
        self._root = root
        self.openings += 1
        return root

    @property
    def inherited(self) -> bool:
        """Whether the file is a parent process's. It raises once the parent has changed it."""
        if not fork_safety.is_inherited(self.file):
            return False
        fork_safety.check_unchanged(str(self.file))
        return True

    @property
    def guarded(self) -> bool:
        """Whether the user's SQL must not write, though DuckDB would let it."""
        return self.inherited or (self.read_only and self.writable)

    def check_writable(self) -> None:
        if self.read_only:
            raise StorageError("the graph was opened read-only; connect without read_only")
        if fork_safety.is_inherited(self.file):
            raise fork_safety.fork_error(self.file)

    def disown(self) -> None:
        """In a forked child: to close the database, even at exit, would delete the parent's log."""
        ctypes.pythonapi.Py_IncRef(ctypes.py_object((self._root, self._connection)))

    def cursor(self) -> Connection:
        """A new connection to the same database, on which the graph's views need no schema."""
        return self.with_search_path(self.root.cursor())

    def with_search_path(self, connection: Connection) -> Connection:
        path = f"{quoted(self.catalog)}.main,{self.schema}"
        connection.execute(f"SET search_path = {literal(path)}")
        return connection

    def for_user(self) -> Connection:
        """Where this thread's own SQL runs. A relation reads late, so ours would not do."""
        if self.borrowed:
            return self.connection
        if self._root is None or not hasattr(self._cursors, "own"):
            self._cursors.own = self.cursor()
        return self._cursors.own

    @contextmanager
    def reader(self) -> Iterator[Connection | None]:
        """A link of this thread's own, unless the file is released. It is not within the block."""
        with self._in_use.shared():
            link = getattr(self._cursors, "link", None)
            if not self.released and (link is None or link.lost):
                with translate_duckdb_errors():
                    link = self._cursors.link = Connection(self.root.cursor(), self.schema, False)
            yield link

    def release(self) -> None:
        """Let go of the file and its lock until the next statement."""
        if self.path:
            self._drop()

    def close(self) -> None:
        if not fork_safety.is_inherited(self.file):
            self.on_close.close()
        self.closed = True
        self._drop()
        fork_safety.open_files.pop(self, None)

    def _drop(self) -> None:
        inherited = fork_safety.is_inherited(self.file)
        with nullcontext() if inherited else self._in_use.alone():
            if inherited:
                self.disown()
            elif self._root:
                self._root.close()
            self._root, self._connection, self._cursors = None, None, threading.local()
            self.openings += 1
