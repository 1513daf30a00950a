"""Stream rows from any database that SQLAlchemy knows, and keep passwords out of messages."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar
from urllib.parse import quote, unquote, unquote_plus

from bicore_db.errors import (
    ArgumentError,
    BicoreError,
    InputError,
    MissingFileError,
    MissingPackageError,
)
from bicore_db.io.opening.tuples import CHUNK_ROWS
from bicore_db.io.tables import Cells, Table, numbered, streamed_table

if TYPE_CHECKING:
    from sqlalchemy import URL, Result

T = TypeVar("T")
_SECRET_SETTING = re.compile(r"(?i)(?:pass\w*|pwd|secret|token|key)(?:=|%3D)(.+?)(?=[&;]|%3B|$)")


def result_table(result: Result[Any], url: str | URL = "") -> Table:
    def parts() -> Iterator[list[Cells]]:
        while rows := _call_driver(lambda: result.fetchmany(CHUNK_ROWS), url):
            yield list(zip(*rows, strict=True))

    names = _call_driver(lambda: list(result.keys()), url)
    return streamed_table("the query", names, numbered(parts()))


@contextmanager
def query_url(
    url: str | URL, *, query: str | None = None, table: str | None = None
) -> Iterator[Table]:
    """Yield a source that streams a query's or a table's rows from the database at a URL.

    Nothing is committed, and the connection closes with the block.
    """
    if (query is None) == (table is None):
        raise ArgumentError("reading from a database needs exactly one of query and table")
    stack = ExitStack()
    try:
        yield result_table(_call_driver(lambda: _execute(url, query, table, stack), url), url)
    finally:
        _call_driver(stack.close, url)


def _execute(url: str | URL, query: str | None, table: str | None, stack: ExitStack) -> Result[Any]:
    """Connect and start the query. `stack` closes the result and the connection."""
    import sqlalchemy as sa

    engine = sa.create_engine(_parse_url(url), poolclass=sa.NullPool)
    connection = stack.enter_context(engine.connect())
    streaming = {"stream_results": True, "max_row_buffer": CHUNK_ROWS}
    if table is None:
        verbatim = {
            **streaming,
            "no_parameters": True,
        }  # A `%` or `:` in the query is no parameter.
        return stack.enter_context(connection.exec_driver_sql(query or "", None, verbatim))
    schema, _, name = table.rpartition(".")
    if schema and sa.inspect(connection).has_table(table):  # The dot is part of the table's name.
        schema, name = "", table
    select_all = sa.select(sa.text("*")).select_from(sa.table(name, schema=schema or None))
    return stack.enter_context(connection.execute(select_all, execution_options=streaming))


def _parse_url(url: str | URL) -> URL:
    import sqlalchemy as sa

    try:
        parsed = sa.make_url(url)
    except (sa.exc.ArgumentError, ValueError):
        parsed = None
    if parsed is None or (parsed.host and "@" in f"{parsed.host}{parsed.database}"):
        raise ArgumentError(
            "the database URL is not of the form dialect://user:password@host:port/database",
            remedy="write an @ in a password as %40",
        )
    is_file = parsed.get_backend_name() in ("sqlite", "duckdb") and "uri" not in parsed.query
    path = parsed.database or ":memory:"
    if is_file and path != ":memory:" and not Path(path).exists():  # Connecting would create it.
        raise MissingFileError(f"no such database: {path}")
    return parsed


def _call_driver(action: Callable[[], T], url: str | URL) -> T:
    """Run a call into a driver, and raise its error as ours, with the URL's passwords hidden."""
    try:
        return action()
    except BicoreError as error:
        failure = error
    except ImportError as error:
        failure = MissingPackageError(f"this database needs a driver installed: {error}")
    except Exception as error:
        cause = str(getattr(error, "orig", None) or error).strip()
        failure = InputError(f"cannot read from the database: {cause}")
    # This is raised outside the handlers, since a chained error would show the password.
    remedy = _hide_passwords(failure.remedy, url) if failure.remedy else None
    raise type(failure)(_hide_passwords(failure.cause, url), remedy=remedy)


def _hide_passwords(message: str, url: str | URL) -> str:
    if not isinstance(url, str):
        url = url.render_as_string(hide_password=False)
    secrets = _SECRET_SETTING.findall(url)
    # A password may end at the first `@` or at the last.
    secrets += re.findall(r"://[^:/]*:([^@]+)@", url) + re.findall(r"://[^:/]*:(.+)@", url)
    spellings = {spell(text) for text in secrets for spell in (str, unquote, unquote_plus, quote)}
    for secret in sorted(spellings, key=len, reverse=True):
        message = message.replace(secret, "***")
    return message
