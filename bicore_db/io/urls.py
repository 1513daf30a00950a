"""Stream rows from any database that SQLAlchemy knows, keeping passwords out of messages."""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote, unquote, unquote_plus

from bicore_db.errors import (
    ArgumentError,
    BicoreError,
    InputError,
    MissingFileError,
    MissingPackageError,
)
from bicore_db.io.table import Batch, Table, streamed
from bicore_db.io.tuples import CHUNK_ROWS

T = TypeVar("T")
SECRET_SETTING = re.compile(r"(?i)(?:pass\w*|pwd|secret|token|key)(?:=|%3D)(.+?)(?=[&;]|%3B|$)")


def result_table(result: Any, url: str = "") -> Table:
    def batches() -> Iterator[Batch]:
        while rows := _guarded(lambda: result.fetchmany(CHUNK_ROWS), url):
            yield list(zip(*rows, strict=True))

    return streamed("the query", _guarded(lambda: list(result.keys()), url), batches())


@contextmanager
def query_url(url: str, *, query: str | None = None, table: str | None = None) -> Iterator[Table]:
    """A source that streams a query's or a table's rows from the database at a SQLAlchemy URL.

    Nothing is committed, and the connection closes with the block.
    """
    if (query is None) == (table is None):
        raise ArgumentError("reading from a database needs exactly one of query and table")
    stack = ExitStack()
    try:
        yield result_table(_guarded(lambda: _execute(url, query, table, stack), url), url)
    finally:
        _guarded(stack.close, url)


def _execute(url: str, query: str | None, table: str | None, stack: ExitStack) -> Any:
    import sqlalchemy as sa

    try:
        parsed = sa.make_url(url)
    except (sa.exc.ArgumentError, ValueError):
        parsed = None
    if parsed is None or (parsed.host and "@" in f"{parsed.host}{parsed.database}"):
        raise ArgumentError(
            "the database URL is not of the form dialect://user:password@host:port/database; "
            "write an @ in a password as %40"
        )
    on_disk = parsed.get_backend_name() in ("sqlite", "duckdb") and "uri" not in parsed.query
    path = parsed.database or ":memory:"
    if on_disk and path != ":memory:" and not Path(path).exists():  # connecting would create it
        raise MissingFileError(f"no such database: {path}")
    engine = sa.create_engine(parsed, poolclass=sa.NullPool)
    connection = stack.enter_context(engine.connect())
    streaming = {"stream_results": True, "max_row_buffer": CHUNK_ROWS}
    if table is None:
        sent_as_it_is = {**streaming, "no_parameters": True}
        return stack.enter_context(connection.exec_driver_sql(query or "", None, sent_as_it_is))
    schema, _, name = table.rpartition(".")
    if schema and sa.inspect(connection).has_table(table):
        schema, name = "", table
    everything = sa.select(sa.text("*")).select_from(sa.table(name, schema=schema or None))
    return stack.enter_context(connection.execute(everything, execution_options=streaming))


def _guarded(action: Callable[[], T], url: str) -> T:
    """Run a call into a driver. Its error comes back with no password and no chained cause."""
    kind: type[BicoreError]
    try:
        return action()
    except BicoreError as error:
        kind, message = type(error), str(error)
    except ImportError as error:
        kind, message = MissingPackageError, f"this database needs a driver installed: {error}"
    except Exception as error:
        cause = str(getattr(error, "orig", None) or error).strip()
        kind, message = InputError, f"cannot read from the database: {cause}"
    raise kind(_without_passwords(message, url))


def _without_passwords(message: str, url: Any) -> str:
    if not isinstance(url, str):
        url = url.render_as_string(hide_password=False)
    secrets = SECRET_SETTING.findall(url)
    secrets += re.findall(r"://[^:/]*:([^@]+)@", url) + re.findall(r"://[^:/]*:(.+)@", url)
    forms = {form(s) for s in secrets for form in (str, unquote, unquote_plus, quote)}
    for secret in sorted(forms, key=len, reverse=True):
        message = message.replace(secret, "***")
    return message
