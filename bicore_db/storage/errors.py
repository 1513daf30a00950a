"""DuckDB's errors as ours."""

from collections.abc import Iterator
from contextlib import contextmanager

import duckdb

from bicore_db.errors import BicoreError, BusyError, StorageError, TooLargeError


class ConflictError(BusyError):
    """Another transaction in this process is changing the same rows."""


class SqlError(BicoreError, ValueError, duckdb.Error):
    """The user's own SQL failed. A relation that fails later raises a plain `duckdb.Error`."""


@contextmanager
def translate_duckdb_errors() -> Iterator[None]:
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
