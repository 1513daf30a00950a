"""Run statements and transactions on one DuckDB connection, and translate DuckDB's errors."""

import string
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import duckdb
import numpy as np

from bicore_db.errors import BicoreError, BusyError, StorageError, TooLargeError, raise_if_interrupt
from bicore_db.util.arrow import TableStream
from bicore_db.util.context import contextmanager

R = TypeVar("R")
Row = tuple[Any, ...]
Parameters = Sequence[object] | Mapping[str, object] | None

_RUNS_PER_PLAN = 100
_VIEWS_WITH_IDS = (
    *("edges", "vertices", "i_delta", "trending"),
    *("recommendations", "similar_upper", "similar_lower", "ring_members"),
)


class ConflictError(BusyError):
    """Another transaction in this process is changing the same rows."""


class SqlError(BicoreError, ValueError, duckdb.Error):
    """The user's own SQL failed. A relation that fails later raises a plain `duckdb.Error`."""


def conflict_error() -> ConflictError:
    return ConflictError(
        "another transaction is changing the graph", remedy="commit or roll it back, and try again"
    )


@contextmanager
def translate_duckdb_errors() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise_if_interrupt(error)
        raise
    except duckdb.OutOfMemoryException as error:
        raise TooLargeError(
            "DuckDB ran out of memory", remedy=f"raise its memory_limit. {error}"
        ) from error
    except duckdb.Error as error:
        raise_if_interrupt(error)
        if isinstance(error, duckdb.TransactionException) and "conflict" in str(error).lower():
            raise conflict_error() from error
        if 'Duplicate key "base: ' in str(error):  # The change log has a row of a rival's.
            raise conflict_error() from error
        raise StorageError(f"the database refused: {error}") from error


def quote_identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def quote_text(text: str) -> str:
    """Return a string literal, for the few statements that take no bound values."""
    return "'" + text.replace("'", "''") + "'"


def as_bytes(expression: str) -> str:
    """Return an expression that compares as Python's text does, under any `default_collation`."""
    return f"encode({expression}::VARCHAR)"


def same_name(first: str, second: str) -> str:
    """Return the condition that two names are one to DuckDB, which ignores only ASCII's case."""
    letters = f"'{string.ascii_uppercase}', '{string.ascii_lowercase}'"
    return " = ".join(as_bytes(f"translate({name}, {letters})") for name in (first, second))


class Connection:
    """A connection that we opened ourselves, and may close if it goes wrong.

    In a statement, `{schema}` stands for the graph's catalog and schema. The user's settings apply
    to our statements too, so each spells out its sort order and compares text with `as_bytes`.
    """

    def __init__(self, raw: duckdb.DuckDBPyConnection, schema: str) -> None:
        self._raw = raw
        self.schema = schema
        self.log_size = 0  # That of the change log, when the header was last read here.
        self.discarded = False
        self._watched_transaction: int | None = None
        self._run_counts: dict[str, int] = {}  # by statement of `execute_prepared`
        self._deferred: list[str] = []  # A lazy transaction's BEGIN, and at most one write.

    @property
    def raw(self) -> duckdb.DuckDBPyConnection:
        """DuckDB's connection, on which all earlier statements have run."""
        while self._deferred:
            with translate_duckdb_errors():
                self._raw.execute(self._deferred.pop(0))
        return self._raw

    def execute(self, statement: str, values: Parameters = None) -> duckdb.DuckDBPyConnection:
        with translate_duckdb_errors():
            return self.raw.execute(statement.replace("{schema}", self.schema), values)

    def rows(self, statement: str, values: Parameters = None) -> list[Row]:
        return self._fetch(statement, values, self.raw.fetchall)

    def row(self, statement: str, values: Parameters = None) -> Row:
        return self.rows(statement, values)[0]

    def value(self, statement: str, values: Parameters = None) -> Any:
        return self.rows(statement, values)[0][0]

    def column(self, statement: str, values: Parameters = None) -> list[Any]:
        return [row[0] for row in self.rows(statement, values)]

    def column_type(self, table: str, column: str) -> str:
        """Return the SQL type of a column of one of the graph's tables."""
        return self.row(f"DESCRIBE SELECT {column} FROM {{schema}}.{table}")[1]

    def rebind_views(self) -> None:
        """Make the catalog show our views' ID columns rightly, after their type has changed.

        DuckDB lists the types that a view had when it was last bound.
        """
        for view in _VIEWS_WITH_IDS:
            with suppress(duckdb.CatalogException):  # The user may have dropped it.
                self.raw.sql(f"FROM {self.schema}.{view}")

    def arrays(self, statement: str, values: Parameters = None) -> list[np.ndarray]:
        columns = self._fetch(statement, values, self.raw.fetchnumpy)
        return list(map(np.asanyarray, columns.values()))

    def _fetch(self, statement: str, values: Parameters, fetch: Callable[[], R]) -> R:
        try:
            with translate_duckdb_errors():
                self.execute(statement, values)
                return fetch()
        except KeyboardInterrupt:
            self.raw.abort()  # While a result is unread, the connection runs no relation.
            raise

    @contextmanager
    def registered(self, rows: TableStream) -> Iterator[None]:
        """Within the block, statements can read `rows` as the table `_bicore_rows`."""
        with translate_duckdb_errors():
            self.raw.register("_bicore_rows", rows)
        try:
            yield
        finally:
            # An aborted transaction drops the view by itself.
            with translate_duckdb_errors(), suppress(duckdb.Error):
                self.raw.unregister("_bicore_rows")

    def execute_on(self, rows: TableStream, statement: str, values: Parameters = None) -> None:
        """Run one statement that reads `rows` as the table `_bicore_rows`."""
        with self.registered(rows):
            self.execute(statement, values)

    def execute_prepared(self, statement: str, values: Sequence[str]) -> None:
        """Run a frequent write by a cached plan, since planning is much of its cost.

        DuckDB keeps a plan only for values of the declared type, so write them as `?::VARCHAR`. A
        change to the catalog silently discards the plan, so it is prepared again at intervals.
        """
        runs = self._run_counts.setdefault(statement, 0)
        name = f"_bicore_{list(self._run_counts).index(statement)}"
        if runs % _RUNS_PER_PLAN == 0:
            self.execute(f"PREPARE {name} AS {statement}")
        self._run_counts[statement] += 1  # Not before, as Ctrl-C may keep us from preparing it.
        execute = f"EXECUTE {name}({', '.join(map(quote_text, values))})"
        if self._deferred == ["BEGIN"]:
            self._deferred.append(execute)
        else:
            self.execute(execute)

    def in_user_transaction(self) -> bool:
        """Whether the user has begun a transaction here. Only a borrowed connection allows that."""
        return False

    @contextmanager
    def transaction(self, is_lazy: bool = False) -> Iterator[bool]:
        """Run the block in a transaction, and yield whether it is one that the user had open.

        One that `is_lazy` begins with its first statement. If its only one is a prepared write,
        that runs at the end and commits by itself, which saves a fifth of DuckDB's time.
        """
        try:
            if is_lazy:
                self._deferred = ["BEGIN"]
            else:
                self.execute("BEGIN")
            yield False
            self.check_watched_transaction()  # COMMIT silently accepts an aborted transaction.
            if self._deferred:
                self._deferred.remove("BEGIN")
                _ = self.raw
            else:
                self.execute("COMMIT")
        except BaseException:
            try:
                self._roll_back()
            except KeyboardInterrupt:  # Later writes would join a transaction that was left open.
                self._roll_back()
                raise
            raise
        finally:
            self._watched_transaction = None

    def watch_transaction(self) -> None:
        """Remember which transaction is open, before user code gets a chance to end it."""
        self._watched_transaction = self._watched_transaction or self._transaction_id()

    def check_watched_transaction(self) -> None:
        if self._watched_transaction and self._transaction_id() != self._watched_transaction:
            raise StorageError(
                "the batch's transaction was ended inside the batch, so its changes may be undone",
                remedy="commit or roll back only outside a batch",
            )

    def abort_transaction(self) -> None:
        """Make the user's open transaction fail, so that it cannot commit half a change.

        A savepoint would be gentler, but DuckDB has none.
        """
        try:
            self.raw.execute("SELECT error('a change to the graph failed')").fetchall()
        except duckdb.ResourceInUseException as error:
            self._handle_failed_rollback(error)
        except duckdb.Error:
            pass

    def _transaction_id(self) -> int:
        return self.value("SELECT current_transaction_id()")

    def _roll_back(self) -> None:
        self._deferred = []
        try:
            # These two errors mean that the transaction has ended already.
            with (
                translate_duckdb_errors(),
                suppress(duckdb.TransactionException, duckdb.ConnectionException),
            ):
                self.raw.execute("ROLLBACK")
        except Exception as error:
            self._handle_failed_rollback(error)

    def _handle_failed_rollback(self, error: BaseException) -> None:
        """Make sure that nothing runs in the failed transaction again."""
        self.discarded = True
        self.raw.close()


class BorrowedConnection(Connection):
    """The user's connection. We join its transactions, leave no plans on it and never close it."""

    _stuck_transaction: int | None = None  # One that an open result kept us from rolling back.

    def execute_prepared(self, statement: str, values: Sequence[str]) -> None:
        self.execute(statement, values)

    def in_user_transaction(self) -> bool:
        # Outside a transaction, each statement gets a new ID. Trying BEGIN would tell us too, but
        # a failed statement aborts the user's transaction.
        current = self._transaction_id()
        if current == self._stuck_transaction:
            raise _rollback_error()
        return current == self._transaction_id()

    @contextmanager
    def transaction(self, is_lazy: bool = False) -> Iterator[bool]:
        if not self.in_user_transaction():
            with super().transaction():
                yield False
            return
        try:
            yield True
        finally:
            self._watched_transaction = None

    def _handle_failed_rollback(self, error: BaseException) -> None:
        self._stuck_transaction = self._watched_transaction
        self.raw.interrupt()  # If the user reads on in the open result, the transaction aborts.
        raise _rollback_error() from error


def _rollback_error() -> StorageError:
    return StorageError(
        "a failed change could not be rolled back while its connection had an open result, and "
        "nothing written there since is committed",
        remedy="close that result, and run ROLLBACK",
    )
