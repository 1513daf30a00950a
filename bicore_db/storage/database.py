"""One graph's schema on one DuckDB connection: statements, transactions and their errors."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import duckdb

from bicore_db.errors import ArgumentError, BicoreError, BusyError, StorageError, TooLargeError
from bicore_db.storage.opening import open_file


def quoted(identifier: str) -> str:
    return '"' + identifier.replace('"', '""') + '"'


def literal(text: str) -> str:
    """For the few statements that take no bound values."""
    return "'" + text.replace("'", "''") + "'"


class Database:
    """In statements, `{schema}` stands for the graph's catalog and schema."""

    def __init__(
        self, target: Any, name: str, read_only: bool, threads: int | None, timeout: float
    ) -> None:
        self.name, self.read_only, self.timeout = name, read_only, timeout
        self.path: Path | None = None  # the file, if we opened it
        self.on_close = ExitStack()
        self.engine: Any = None  # the SQLAlchemy engine, once there is one
        self.borrowed = isinstance(target, duckdb.DuckDBPyConnection)
        self.closed = False
        self.openings = 0
        self._threads = threads
        self._connection: duckdb.DuckDBPyConnection | None = None
        self._cursors = threading.local()
        if self.borrowed:
            self._connection = target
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
        self.schema = ""
        self.catalog: str = self.row("SELECT current_database()")[0]
        self.schema = f"{quoted(self.catalog)}.{quoted(name)}"

    @property
    def connection(self) -> duckdb.DuckDBPyConnection:
        if self.closed:
            raise StorageError("the graph is closed; connect again")
        if self._connection is None:
            assert self.path
            return self._adopt(open_file(self.path, self.read_only, self.timeout))
        return self._connection

    def _adopt(self, connection: duckdb.DuckDBPyConnection) -> duckdb.DuckDBPyConnection:
        connection.execute("SET enable_progress_bar = false")
        if self._threads:
            connection.execute("SET threads = ?", [self._threads])
        self._connection = connection
        self.openings += 1
        return connection

    def cursor(self) -> duckdb.DuckDBPyConnection:
        """A new connection to the same database, on which the graph's views need no schema."""
        return self.with_search_path(self.connection.cursor())

    def with_search_path(self, connection: duckdb.DuckDBPyConnection) -> duckdb.DuckDBPyConnection:
        path = f"{quoted(self.catalog)}.main,{self.schema}"
        connection.execute(f"SET search_path = {literal(path)}")
        return connection

    def for_user(self) -> duckdb.DuckDBPyConnection:
        """Where this thread's own SQL runs. A relation reads late, so ours would not do."""
        if self.borrowed:
            return self.connection
        if self._connection is None or not hasattr(self._cursors, "own"):
            self._cursors.own = self.cursor()
        return self._cursors.own

    def release(self) -> None:
        """Let go of the file and its lock until the next statement."""
        if self.path and self._connection:
            connection, self._connection = self._connection, None
            self._cursors = threading.local()
            self.openings += 1
            connection.close()

    def close(self) -> None:
        self.on_close.close()
        self.release()
        if self._connection and not self.borrowed:
            self._connection.close()
        self.closed, self._connection = True, None

    def execute(self, statement: str, values: Any = None) -> Any:
        with translated():
            return self.connection.execute(statement.replace("{schema}", self.schema), values)

    def rows(self, statement: str, values: Any = None) -> list[tuple[Any, ...]]:
        with translated():
            return self.execute(statement, values).fetchall()

    def row(self, statement: str, values: Any = None) -> tuple[Any, ...]:
        return self.rows(statement, values)[0]

    def column(self, statement: str, values: Any = None) -> list[Any]:
        return [row[0] for row in self.rows(statement, values)]

    def execute_on(self, rows: Any, statement: str, values: Any = None) -> None:
        with self.given(rows):
            self.execute(statement, values)

    def arrays(self, statement: str, values: Any = None) -> list[Any]:
        with translated():
            return list(self.execute(statement, values).fetchnumpy().values())

    @contextmanager
    def given(self, rows: Any) -> Iterator[None]:
        """Show statements a table or a dict of arrays as `_bicore_rows`."""
        with translated():
            self.connection.register("_bicore_rows", rows)
        try:
            yield
        finally:
            with suppress(duckdb.Error):  # an aborted transaction drops the view itself
                self.connection.unregister("_bicore_rows")

    def memory_limit(self) -> float:
        """DuckDB's setting, in bytes."""
        number, _, unit = self.row("SELECT current_setting('memory_limit')")[0].partition(" ")
        power = " KMGTP".find(unit[:1].upper().replace("B", " ")) if unit else -1
        return float(number) * 1024**power if power >= 0 else float("inf")

    def in_users_transaction(self) -> bool:
        # Trying BEGIN would tell too, but a failed statement aborts the user's transaction.
        ask = "SELECT current_transaction_id()"
        return self.borrowed and self.row(ask) == self.row(ask)

    @contextmanager
    def transaction(self) -> Iterator[bool]:
        """Run the block in a transaction. Yields whether that is one the user had open."""
        if self.in_users_transaction():
            yield True
            return
        try:
            self.execute("BEGIN")
            yield False
            self.execute("COMMIT")
        except BaseException:
            with suppress(duckdb.Error, StorageError):
                self.connection.execute("ROLLBACK")
            raise

    def abort(self) -> None:
        """DuckDB has no savepoints, so this is how half a change is kept from being committed."""
        with suppress(duckdb.Error):
            self.connection.execute("SELECT error('a change to the graph failed')").fetchall()


class ConflictError(BusyError):
    """Another transaction in this process is changing the same rows."""


class SqlError(BicoreError, ValueError, duckdb.Error):
    """The user's own SQL failed. A relation that fails later raises a plain `duckdb.Error`."""


@contextmanager
def translated() -> Iterator[None]:
    """DuckDB's errors as ours."""
    try:
        yield
    except (duckdb.InterruptException, RuntimeError) as error:
        if "interrupt" in str(error).lower():
            raise KeyboardInterrupt from None
        raise
    except duckdb.OutOfMemoryException as error:
        raise TooLargeError(f"DuckDB ran out of memory; raise its memory_limit. {error}") from error
    except duckdb.Error as error:
        if isinstance(error, duckdb.TransactionException) and "conflict" in str(error).lower():
            raise ConflictError(
                "another transaction is changing the graph; commit or roll it back, and try again"
            ) from error
        raise StorageError(f"the database refused: {error}") from error
