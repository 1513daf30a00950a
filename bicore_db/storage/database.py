"""One graph's schema in one DuckDB database, and the connections to it.

We either opened the database, or *borrowed* a connection that the user holds. In both cases one
connection writes, and each read gets a cursor of its own. A borrowed connection is the writing one,
so the user can run statements and transactions on it at any time.
"""

import ctypes
import itertools
import os
import threading
import weakref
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
# Graphs that borrow the same connection share its transactions, and so its lock.
_borrowed_locks = weakref.WeakKeyDictionary[duckdb.DuckDBPyConnection, WriterLock]()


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
        return Database(connection, options)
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
    return Database(os.fspath(target), options)


def _cursor_in_utc(root: duckdb.DuckDBPyConnection) -> duckdb.DuckDBPyConnection:
    """Open a cursor for the user's SQL, in which `now()` compares rightly with the stored times."""
    cursor = root.cursor()
    with suppress(duckdb.InvalidInputException):  # The user may have locked the settings.
        cursor.execute("SET SESSION TimeZone = 'UTC'")
    return cursor


class Database:
    last_opening: ClassVar[int] = 0  # It changes whenever this process opens any database.
    path: Path | None = None  # The file, only if we opened it.
    file: str | None = None  # The file, whoever opened it.
    _root: duckdb.DuckDBPyConnection | None = None  # It only makes cursors, for any thread.
    _writer: Connection | None = None

    def __init__(self, target: str | duckdb.DuckDBPyConnection, options: ConnectOptions) -> None:
        self.name, self.read_only, self.threads, self.timeout = options
        self.borrowed = not isinstance(target, str)
        self.is_private = target == ":memory:"  # It has no name by which another could open it.
        self.lock = WriterLock()
        self.closed = False
        self.has_old_format = False  # Whether it could not be migrated when it was opened.
        self.on_close = ExitStack()
        self.alchemy_engine: sqlalchemy.Engine | None = None
        self._readers = SharedLock()
        if not isinstance(target, str):
            self._borrow(target)
            return
        if target.startswith(":memory:"):
            self._open(duckdb.connect(target))
        else:
            self.path = Path(target).expanduser().resolve()
        self._identify(self.root)

    def _borrow(self, raw: duckdb.DuckDBPyConnection) -> None:
        self.lock = _borrowed_locks.setdefault(raw, self.lock)
        with translate_duckdb_errors():
            self._root = raw.cursor()
        self._identify(raw)
        self._writer = BorrowedConnection(raw, self.schema)
        if self.file and not fork_safety.is_inherited(self.file):
            file_lock.secure(self.file)

    def _open(self, root: duckdb.DuckDBPyConnection) -> None:
        if self.threads and not fork_safety.is_inherited(self.path):
            root.execute("SET threads = ?", [self.threads])
        self._user_cursors = threading.local()
        Database.last_opening = next(_opening_numbers)
        self._root = root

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
        """The connection that makes all others. A file that was released is opened again."""
        if self._root is None and self.path and not self.closed:
            self._open(open_file(self.path, self.read_only, self.timeout))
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

    @contextmanager
    def reader(self) -> Iterator[Connection]:
        """Lend the caller a connection to read from, without waiting for a writer."""
        self.is_inherited()  # Called for its check.
        # Prefer the user's connection, which shows the changes that they have not committed.
        while self.borrowed and not self.lock.another_is_writer():
            with acquired(self.lock.mutex, _POLL_SECONDS) as is_held:
                if is_held and not self.lock.another_is_writer():
                    yield self.writer
                    return
        while True:
            with self._readers.shared():
                if self.is_open or self.closed:
                    with translate_duckdb_errors():
                        cursor = self.root.cursor()
                    yield Connection(cursor, self.schema)
                    return
            # Only the lock's holder may open the file, since `compact` releases it on purpose.
            with acquired(self.lock.mutex, _POLL_SECONDS) as is_held:
                if is_held:
                    _ = self.root

    @contextmanager
    def user_connection(self, sets_up: bool = False) -> Iterator[duckdb.DuckDBPyConnection]:
        """Lend the connection on which this thread's own SQL and relations run.

        A relation runs only when it is read, and can write too. So if it must not, a read-only
        transaction waits for it. That slows writers, so the connection then lives only as long as
        its relations, unless a caller `sets_up` its session, as with a temporary table.
        """
        if self.borrowed:
            with self.lock.held(self.timeout):
                yield self.writer.raw
            return
        with self.reader():
            local, is_guarded = self._user_cursors, self.must_guard_user_sql()
            cursor = (hasattr(local, "latest") and local.latest()) or self.cursor()
            local.latest = weakref.ref(cursor)
            if sets_up or not is_guarded:
                local.kept = cursor
            if is_guarded:
                with suppress(duckdb.TransactionException):  # A child may have its parent's.
                    cursor.execute("ROLLBACK" if self.is_inherited() else "COMMIT")
                cursor.execute("BEGIN READ ONLY")
            try:
                yield cursor
            finally:
                if is_guarded:  # A new transaction shows the relation what is committed meanwhile.
                    cursor.execute("COMMIT; BEGIN READ ONLY")

    def batch_connection(self) -> duckdb.DuckDBPyConnection:
        """Return the writing connection, ready for the user's SQL inside a batch."""
        return self.writer.raw if self.borrowed else self._with_search_path(self.writer.raw)

    def reading_source(self) -> AbstractContextManager[object]:
        """Guard the reading of a source, which may be a relation on the writing connection."""
        return self.lock.mutex if self.borrowed else nullcontext()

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
        with nullcontext() if inherited else self._readers.exclusive():
            if inherited:
                self.disown()
            root, self._root, self._writer = self._root, None, None
            if root and not inherited:
                when_free(root.close, self.timeout)
