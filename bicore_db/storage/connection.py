"""Statements and transactions on one connection."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import duckdb

from bicore_db.errors import StorageError
from bicore_db.storage.errors import translate_duckdb_errors

_ID = "SELECT current_transaction_id()"
_RUNS_A_PLAN = 100


def quoted(identifier: str) -> str:
    return '"' + identifier.replace('"', '""') + '"'


def literal(text: str) -> str:
    """For the few statements that take no bound values."""
    return "'" + text.replace("'", "''") + "'"


def exact(value: str) -> str:
    """What compares as Python's text does, whatever the `default_collation`."""
    return f"encode({value}::VARCHAR)"


class Connection:
    """In statements, `{schema}` stands for the graph's catalog and schema.

    The user's settings hold for them too, so each names its order, and compares text by `exact`.
    """

    def __init__(self, connection: Any, schema: str, borrowed: bool) -> None:
        self._connection, self.schema = connection, schema
        self.borrowed = borrowed  # the connection is the user's
        self._watched: int | None = None  # the ID of our transaction, while the user can end it
        self._stuck: int | None = None  # that of one which could not be rolled back
        self._runs: dict[str, int] = {}  # how often this connection has run each repeated statement

    @property
    def connection(self) -> duckdb.DuckDBPyConnection:
        return self._connection

    @property
    def lost(self) -> bool:
        return self._connection is None

    def execute(self, statement: str, values: Any = None) -> Any:
        with translate_duckdb_errors():
            return self.connection.execute(statement.replace("{schema}", self.schema), values)

    def rows(self, statement: str, values: Any = None) -> list[tuple[Any, ...]]:
        with translate_duckdb_errors():
            return self.execute(statement, values).fetchall()

    def row(self, statement: str, values: Any = None) -> tuple[Any, ...]:
        return self.rows(statement, values)[0]

    def column(self, statement: str, values: Any = None) -> list[Any]:
        return [row[0] for row in self.rows(statement, values)]

    def repeated(self, statement: str, *values: str) -> int:
        """A write that is planned once for many runs. Gives how many rows it changed.

        Planning is most of a small write. DuckDB keeps a plan that reads a table only if it was not
        optimized, so this suits no search of a large one. It keeps any plan only for values of the
        declared type, here `$n::VARCHAR`, and until the catalog changes, so plan now and then.
        """
        runs = self._runs[statement] = self._runs.get(statement, 0) + (not self.borrowed)
        if runs < 3:
            return self.row(statement, values)[0]
        name = f"_bicore_{list(self._runs).index(statement)}"
        if runs % _RUNS_A_PLAN == 3:
            self._prepare(f"PREPARE {name} AS {statement}")
        return self.row(f"EXECUTE {name}({', '.join(map(literal, values))})")[0]

    def _prepare(self, statement: str) -> None:
        if self.row("SELECT current_setting('lock_configuration')")[0]:
            self.execute(statement)
            return
        try:
            self.execute(f"PRAGMA disable_optimizer; {statement}")
            self.execute("PRAGMA enable_optimizer")
        except BaseException:
            self._abandon()  # an aborted transaction would refuse to turn the optimizer back on
            raise

    def execute_on(self, rows: Any, statement: str, values: Any = None) -> None:
        with self.given(rows):
            self.execute(statement, values)

    def arrays(self, statement: str, values: Any = None) -> list[Any]:
        with translate_duckdb_errors():
            return list(self.execute(statement, values).fetchnumpy().values())

    @contextmanager
    def given(self, rows: Any) -> Iterator[None]:
        """Show statements a table or a dict of arrays as `_bicore_rows`."""
        with translate_duckdb_errors():
            self.connection.register("_bicore_rows", rows)
        try:
            yield
        finally:
            with suppress(duckdb.Error):  # an aborted transaction drops the view itself
                self.connection.unregister("_bicore_rows")

    def in_users_transaction(self) -> bool:
        # Trying BEGIN would tell too, but a failed statement aborts the user's transaction.
        if not self.borrowed:
            return False
        if (found := self.row(_ID)[0]) == self._stuck:
            raise _not_undone()
        return found == self.row(_ID)[0]

    @contextmanager
    def transaction(self) -> Iterator[bool]:
        """Run the block in a transaction. Yields whether that is one the user had open."""
        joined = self.in_users_transaction()
        try:
            if not joined:
                self.execute("BEGIN")
            yield joined
            if not joined:
                self.check_watched()  # COMMIT takes an aborted transaction without a word
                self.execute("COMMIT")
        except BaseException:
            if not joined:
                self._roll_back()
            raise
        finally:
            self._watched = None

    def watch(self) -> None:
        """The user's statements may run in this transaction from now on."""
        self._watched = self._watched or self.row(_ID)[0]

    def check_watched(self) -> None:
        if self._watched and self.row(_ID)[0] != self._watched:
            raise StorageError(
                "the batch's transaction was ended inside the batch, so its changes may be undone; "
                "commit or roll back only outside a batch"
            )

    def _roll_back(self) -> None:
        if self._connection is None:
            return
        try:
            with suppress(duckdb.TransactionException, duckdb.ConnectionException):  # it has ended
                self._connection.execute("ROLLBACK")
        except BaseException as error:
            if not self.borrowed:  # nothing may run in that transaction again
                return self._abandon()
            self._stuck = self._watched
            self._connection.interrupt()  # to read on in the open result aborts the transaction
            raise _not_undone() from error

    def _abandon(self) -> None:
        connection, self._connection = self._connection, None
        connection.close()

    def abort(self) -> None:
        """DuckDB has no savepoints, so this is how half a change is kept from being committed."""
        try:
            self.connection.execute("SELECT error('a change to the graph failed')").fetchall()
        except duckdb.ResourceInUseException as error:
            self.connection.interrupt()
            raise _not_undone() from error
        except duckdb.Error:
            pass


def _not_undone() -> StorageError:
    return StorageError(
        "a failed change could not be rolled back while its connection had an open result, and "
        "nothing written there since is committed; close that result, and run ROLLBACK"
    )
