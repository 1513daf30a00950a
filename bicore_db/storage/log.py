"""The statements on the change log, whose rows `migrations/0007_change_log.sql` describes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bicore_db.storage import schema
from bicore_db.storage.connection import Connection
from bicore_db.util.arrow import TableStream
from bicore_db.util.rows import SIDES, Edges, is_text

_LISTS = (
    *("upper", "lower", "weight", "moment"),
    *("slot", "key", "value"),
    *("upper_key", "upper_id", "lower_key", "lower_id"),
)
_MAX_INLINE_VALUES = 4_000  # More values than this go to DuckDB faster through Arrow than as text.


class Head(NamedTuple):
    """The columns of a row that are no lists."""

    base: int
    part: int
    size: int
    version: int
    stamp: int


def header(connection: Connection) -> tuple[int, int]:
    """Return the version's number and its stamp, and tell the connection how to read the tables."""
    row = connection.value("SELECT header FROM {schema}._header header")
    connection.log_size = row.get("log_size", 0)  # The older formats have no log.
    return row["version"], row["stamp"]


def claim(connection: Connection) -> None:
    """Make any other writer who claims the graph conflict with us at once."""
    connection.execute("UPDATE {schema}._claims SET claims = claims + 1")


def append(connection: Connection, head: Head, lists: Sequence[np.ndarray] = ()) -> None:
    """Add a row. The lists come in the order of the columns, and the rest are NULL."""
    names = [*Head._fields, *_LISTS[: len(lists)]]
    insert = f"INSERT INTO {{schema}}._log ({', '.join(names)})"
    if sum(map(len, lists)) > _MAX_INLINE_VALUES or any(map(is_text, lists)):
        as_one_row = ((np.array([0, len(values)]), values) for values in lists)
        row = TableStream(**dict(zip(_LISTS, as_one_row, strict=False)))
        numbers = ", ".join(map(str, head))
        connection.execute_on(row, f"{insert} SELECT {numbers}, * FROM _bicore_rows")
    else:  # DuckDB casts one text to a list faster than it converts Python's.
        texts = [*map(str, head), *(str(values.tolist()) for values in lists)]
        marks = ", ".join(["?::VARCHAR"] * len(names))
        connection.execute_prepared(f"{insert} VALUES ({marks})", texts)
    connection.log_size = head.size


def reset(connection: Connection, version: int, stamp: int) -> None:
    """Leave one empty row. DuckDB would not free the deleted rows of a table with a primary key."""
    claim(connection)
    # This conflicts with a row that was committed since we began, which we would otherwise drop.
    connection.execute(
        "INSERT INTO {schema}._log (base, part) SELECT stamp, 0 FROM {schema}._header"
    )
    connection.execute(schema.fragment("log_table"))
    append(connection, Head(-1, 0, 0, version, stamp))


def size_at(connection: Connection, stamp: int) -> int | None:
    """Return the size that the log had at a version, or None if it has been folded since."""
    return connection.value("SELECT max(size) FROM {schema}._log WHERE stamp = ?", [stamp])


def _since(connection: Connection, size: int, *lists: str) -> list[np.ndarray]:
    """Return some lists of the rows after a size, each joined in the order of the rows."""
    columns = ", ".join(f"unnest({name}) AS {name}" for name in lists)
    rows = f"SELECT size, {columns} FROM {{schema}}._log WHERE size > {size}"
    return connection.arrays(f"SELECT * EXCLUDE size FROM ({rows}) ORDER BY size ASC")


def edges_since(connection: Connection, size: int) -> tuple[Edges, np.ndarray]:
    """Return the changed edges and their moments. An edge may appear repeatedly."""
    upper, lower, weight, moment = _since(connection, size, "upper", "lower", "weight", "moment")
    return Edges(upper.view(np.uint32), lower.view(np.uint32), weight), moment


def entered_since(connection: Connection, size: int, side: int) -> list[np.ndarray]:
    """Return the keys of the vertices that got their first edge, and their IDs as text."""
    return _since(connection, size, f"{SIDES[side]}_key", f"{SIDES[side]}_id")


def moved_keys(connection: Connection) -> np.ndarray:
    return connection.arrays("SELECT DISTINCT unnest(key) FROM {schema}._log")[0]
