"""One graph's schema in one DuckDB database, and the connections to it.

`OwnedDatabase` is for a database that we opened, and `BorrowedDatabase` for one that the user
passed in as a connection. Each has one connection that writes, and a pool of cursors that read.
"""

import ctypes
import itertools
import os
import threading
import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import duckdb

from bicore_db.errors import ArgumentError, Message, Option, StorageError
from bicore_db.storage.connection import (
    BorrowedConnection,
    Connection,
    quote_identifier,
    quote_text,
    translate_duckdb_errors,
)
from bicore_db.storage.opening import open_file, when_free
from bicore_db.storage.writer_lock import WriterLock
from bicore_db.util import file_lock, fork_safety
from bicore_db.util.context import contextmanager
from bicore_db.util.locks import SharedLock, acquired

if TYPE_CHECKING:
    import sqlalchemy

_POLL_SECONDS = 0.005
_opening_numbers = itertools.count(1)


class ConnectOptions(NamedTuple):
    """The keyword arguments of `connect`."""

    name: str
    read_only: bool
    threads: int | None
    timeout: float


def open_database(target: object, options: ConnectOptions) -> "Database":
    """Open the database at a path or in memory, or borrow a DuckDB connection."""
    # A wrapper, such as dbt's session, hands out the methods of the connection inside it.
    connection = getattr(getattr(target, "begin", None), "__self__", target)
    if isinstance(connection, duckdb.DuckDBPyConnection):
        return BorrowedDatabase(connection, options)
    if not isinstance(target, str | os.PathLike):
        raise ArgumentError(
            "connect takes a path, a DuckDB connection or a SQLAlchemy engine on DuckDB, "
            f"not {type(target).__name__}"
        )
    if "://" in str(target):
        raise ArgumentError(
            "connect takes no URL", remedy="give a file's path, or an engine made from it"
        )
    if not os.fspath(target):  # DuckDB would keep the graph in memory, and lose it at the end.
        raise ArgumentError("the database's path is empty", remedy='name a file, or ":memory:"')
    return OwnedDatabase(os.fspath(target), options)


def _cursor_in_utc(root: duckdb.DuckDBPyConnection) -> duckdb.DuckDBPyConnection:
    """Open a cursor for the user's SQL, in which `now()` compares rightly with the stored times."""
    cursor = root.cursor()
    with suppress(duckdb.InvalidInputException):  # The user may have locked the settings.
        cursor.execute("SET SESSION TimeZone = 'UTC'")
    return cursor


class Database(ABC):
    """What owned and borrowed databases have in common."""

    # Whether the user can run statements and transactions on our writing connection at any time.
    borrowed: ClassVar[bool]
    last_opening: ClassVar[int] = 0  # It changes whenever this process opens any database.
    path: Path | None = None  # The file, only if we opened it.
    _root: duckdb.DuckDBPyConnection | None = None  # It only makes cursors, for any thread.
    _writer: Connection | None = None

    def __init__(self, options: ConnectOptions, lock: WriterLock) -> None:
        self.name, self.read_only, self.threads, self.timeout = options
        self.lock = lock
        self.closed = False
        self.has_old_format = False  # Whether it could not be migrated when it was opened.
        self.on_close = ExitStack()
        self.alchemy_engine: sqlalchemy.Engine | None = None
        self._idle_readers: list[Connection] = []
        self._readers_in_use = SharedLock()
        self.file: str | None = None  # The file, whoever opened it.

    def _identify(self, raw: duckdb.DuckDBPyConnection) -> None:
        """Learn the catalog's name, its file, and whether DuckDB would let us write to it."""
        self.catalog, file, self.writable = Connection(raw, "").row(
            "SELECT database_name, path, NOT readonly FROM duckdb_databases() "
            "WHERE database_name = current_database()"
        )
        self.schema = f"{quote_identifier(self.catalog)}.{quote_identifier(self.name)}"
        if file and os.path.isfile(file):
            self.file = fork_safety.open_files[self] = os.path.abspath(file)

    @property
    def resolved_file(self) -> Path | None:
        return Path(self.file).resolve() if self.file else None

    @property
    def is_open(self) -> bool:
        return self._root is not None

    @property
    def root(self) -> duckdb.DuckDBPyConnection:
        if self._root is None:
            raise StorageError("the graph is closed", remedy="connect again")
        return self._root

    @property
    def writer(self) -> Connection:
        """The connection that writes. Its user must hold `lock`."""
        root = self.root
        if self._writer is None or self._writer.discarded:
            self._writer = Connection(_cursor_in_utc(root), self.schema)
        return self._writer

    @abstractmethod
    def reader(self) -> AbstractContextManager[Connection]:
        """Lend the caller a connection to read from, without waiting for a writer."""

    @abstractmethod
    def user_connection(
        self, keep: bool = True
    ) -> AbstractContextManager[duckdb.DuckDBPyConnection]:
        """Lend the connection on which this thread's own SQL and relations run.

        Until a caller asks to `keep` it, one of ours lives only as long as its relations.
        """

    @abstractmethod
    def batch_connection(self) -> duckdb.DuckDBPyConnection:
        """Return the writing connection, ready for the user's SQL inside a batch."""

    @abstractmethod
    def reading_source(self) -> AbstractContextManager[object]:
        """Guard the reading of a source, which may be a relation on this database."""

    def cursor(self) -> duckdb.DuckDBPyConnection:
        """Open a connection on which the graph's views can be named without their schema."""
        return self._with_search_path(_cursor_in_utc(self.root))

    def _with_search_path(self, raw: duckdb.DuckDBPyConnection) -> duckdb.DuckDBPyConnection:
        path = f"{quote_identifier(self.catalog)}.main,{self.schema}"
        return raw.execute(f"SET search_path = {quote_text(path)}")

    @contextmanager
    def private_connection(self) -> Iterator[Connection]:
        """Lend a new cursor, whose statements disturb no open result or transaction."""
        with translate_duckdb_errors(), self.root.cursor() as cursor:
            yield Connection(cursor, self.schema)

    @contextmanager
    def _pooled_reader(self) -> Iterator[Connection]:
        """Lend an idle cursor. The caller shares `_readers_in_use`."""
        try:
            connection = self._idle_readers.pop()
        except IndexError:
            with translate_duckdb_errors():
                connection = Connection(self.root.cursor(), self.schema)
        try:
            yield connection
        finally:
            if not connection.discarded:
                self._idle_readers.append(connection)

    def is_inherited(self) -> bool:
        """Whether the file was opened by a parent process. Raises if that has changed it since."""
        if not fork_safety.is_inherited(self.file):
            return False
        fork_safety.check_unchanged(str(self.file))
        return True

    def must_guard_user_sql(self) -> bool:
        """Whether the user's SQL must not write, although DuckDB would let it."""
        return self.is_inherited() or (self.read_only and self.writable)

    def check_writable(self) -> None:
        if self.read_only:
            remedy = Message("connect without {}", Option("read_only", True))
            raise StorageError("the graph was opened read-only", remedy=remedy)
        if fork_safety.is_inherited(self.file):
            raise fork_safety.fork_error(self.file)

    def disown(self) -> None:
        """In a forked child, leak the connections. Closing them would delete the parent's log."""
        ctypes.pythonapi.Py_IncRef(ctypes.py_object((self._root, self._writer)))

    def release(self) -> None:
        """Let go of a file that we opened, and of its lock, until it is next needed."""
        if self.path:
            with self.lock.mutex:
                self._disconnect()

    def close(self) -> None:
        inherited = fork_safety.is_inherited(self.file)
        # After a fork, a lock may be held by a thread that no longer exists.
        with nullcontext() if inherited else self.lock.mutex:
            if not inherited:
                self.on_close.close()
            self.closed = True
            self._disconnect()
            fork_safety.open_files.pop(self, None)

    def _disconnect(self) -> None:
        inherited = fork_safety.is_inherited(self.file)
        with nullcontext() if inherited else self._readers_in_use.exclusive():
            if inherited:
                self.disown()
            root, self._root, self._writer = self._root, None, None
            self._idle_readers = []
            if root and not inherited:
                when_free(root.close, self.timeout)


class OwnedDatabase(Database):
    """A file or an in-memory database that we opened. Only we use its writing connection."""

    borrowed = False

    def __init__(self, target: str, options: ConnectOptions) -> None:
        super().__init__(options, WriterLock())
        if target.startswith(":memory:"):
            self._open(duckdb.connect(target))
        else:
            self.path = Path(target).expanduser().resolve()
        self._identify(self.root)

    def _open(self, root: duckdb.DuckDBPyConnection) -> None:
        if self.threads and not fork_safety.is_inherited(self.path):
            root.execute("SET threads = ?", [self.threads])
        self._user_cursors = threading.local()
        Database.last_opening = next(_opening_numbers)
        self._root = root

    @property
    def _released(self) -> bool:
        return self._root is None and not self.closed

    @property
    def root(self) -> duckdb.DuckDBPyConnection:
        if self._released:
            assert self.path
            self._open(open_file(self.path, self.read_only, self.timeout))
        return super().root

    @contextmanager
    def reader(self) -> Iterator[Connection]:
        self.is_inherited()  # Called for its check.
        while True:
            with self._readers_in_use.shared():
                if not self._released:
                    with self._pooled_reader() as connection:
                        yield connection
                    return
            # Only the lock's holder may open the file, since `compact` releases it on purpose.
            with acquired(self.lock.mutex, _POLL_SECONDS) as is_held:
                if is_held:
                    _ = self.root

    @contextmanager
    def user_connection(self, keep: bool = True) -> Iterator[duckdb.DuckDBPyConnection]:
        # A relation runs only when it is read, so a pooled cursor could not be lent to it.
        with self.reader():
            local = self._user_cursors
            cursor = (hasattr(local, "latest") and local.latest()) or self.cursor()
            local.latest = weakref.ref(cursor)
            if keep:
                local.kept = cursor
            yield cursor

    def batch_connection(self) -> duckdb.DuckDBPyConnection:
        return self._with_search_path(self.writer.raw)

    def reading_source(self) -> AbstractContextManager[object]:
        return nullcontext()


class BorrowedDatabase(Database):
    """A database that the user holds. We write on their connection, inside their transactions."""

    borrowed = True
    # Graphs that borrow the same connection share its transactions, and so its lock.
    _locks: ClassVar = weakref.WeakKeyDictionary[duckdb.DuckDBPyConnection, WriterLock]()

    def __init__(self, raw: duckdb.DuckDBPyConnection, options: ConnectOptions) -> None:
        super().__init__(options, self._locks.setdefault(raw, WriterLock()))
        with translate_duckdb_errors():
            self._root = raw.cursor()
        self._identify(raw)
        self._writer = BorrowedConnection(raw, self.schema)
        if self.file and not fork_safety.is_inherited(self.file):
            file_lock.secure(self.file)

    @contextmanager
    def reader(self) -> Iterator[Connection]:
        """Prefer the user's connection, which shows the changes that they have not committed."""
        self.is_inherited()  # Called for its check.
        while not self.lock.another_is_writer():
            with acquired(self.lock.mutex, _POLL_SECONDS) as is_held:
                if is_held and not self.lock.another_is_writer():
                    yield self.writer
                    return
        with self._readers_in_use.shared(), self._pooled_reader() as connection:
            yield connection

    @contextmanager
    def user_connection(self, keep: bool = True) -> Iterator[duckdb.DuckDBPyConnection]:
        with self.lock.held(self.timeout):
            yield self.writer.raw

    def batch_connection(self) -> duckdb.DuckDBPyConnection:
        return self.writer.raw

    def reading_source(self) -> AbstractContextManager[object]:
        return self.lock.mutex
