"""The statements on stored rings: the rings, their members, their events and the verdicts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bicore_db.storage import read, result_tables, schema
from bicore_db.storage.connection import Connection, Row, as_bytes
from bicore_db.util.arrow import TableStream
from bicore_db.util.rows import as_text

_VERDICT_FORMAT = 8
_NOW = "make_timestamp(epoch_us(now()))"


class StoredRing(NamedTuple):
    accounts: set[str]  # as text, since the IDs' type can change
    has_appeared: bool  # whether it has had the event `appeared`, and has been listed ever since
    is_dismissed: bool = False

    @property
    def is_alert(self) -> bool:
        return self.has_appeared and not self.is_dismissed


def keeps_verdicts(connection: Connection) -> bool:
    """An older database gets these tables only once it is opened for writing."""
    return schema.format_of(connection) >= _VERDICT_FORMAT


def stored_rings(connection: Connection) -> dict[int, StoredRing]:
    """Return the rings that are listed, and those that may come back."""
    source = "{schema}._known_members LEFT JOIN {schema}._listed_rings USING (ring)"
    if not keeps_verdicts(connection):
        if not result_tables.exist(connection):
            return {}
        source = "(SELECT false is_dismissed), {schema}._ring_members NATURAL JOIN {schema}._rings"
    rows = connection.rows(
        "SELECT ring, list(vertex::VARCHAR), has_appeared IS TRUE, is_dismissed IS TRUE "
        f"FROM {source} WHERE side = 'upper' GROUP BY ALL"
    )
    return {ring: StoredRing(set(accounts), *state) for ring, accounts, *state in rows}


def verdicts(connection: Connection) -> dict[int, set[str]]:
    query = "SELECT ring, list(vertex) FROM {schema}._verdicts GROUP BY ring"
    rows = connection.rows(query) if keeps_verdicts(connection) else []
    return {ring: set(accounts) for ring, accounts in rows}


def add_verdict(connection: Connection, ring: int) -> None:
    """Add those of a ring's accounts that its verdict lacks."""
    connection.execute(
        f"""INSERT INTO {{schema}}._verdicts
        SELECT ring, {_NOW}, vertex FROM {{schema}}._known_members
        WHERE ring = $1 AND side = 'upper' AND {as_bytes("vertex")} NOT IN
            (SELECT {as_bytes("vertex")} FROM {{schema}}._verdicts WHERE ring = $1)""",
        [ring],
    )


def drop_verdict(connection: Connection, ring: int) -> None:
    connection.execute("DELETE FROM {schema}._verdicts WHERE ring = ?", [ring])


def set_dismissed(connection: Connection, rings: list[int]) -> None:
    connection.execute(
        "UPDATE {schema}._listed_rings SET is_dismissed = list_contains(?::BIGINT[], ring)", [rings]
    )
    _show(connection, connection.column_type("_ring_members", "vertex"))


def take_ids(connection: Connection, count: int) -> range:
    """Return IDs that no ring has ever had."""
    last = connection.value(f"UPDATE {{schema}}._last_ring SET id = id + {count:d} RETURNING id")
    return range(last - count + 1, last + 1)


def store(connection: Connection, rings: Sequence[Row], sides: list[np.ndarray]) -> None:
    """Replace the listed rings by these rows. `sides` has each one's upper and then its lower IDs.

    A ring that leaves the list is forgotten, unless it has had an event or a verdict.
    """
    connection.execute("DELETE FROM {schema}._listed_rings")
    _insert(connection, "_listed_rings", rings)
    connection.execute(
        """DELETE FROM {schema}._known_members
        WHERE ring IN (SELECT ring FROM {schema}._listed_rings) OR ring NOT IN
            (SELECT ring FROM {schema}._ring_events UNION SELECT ring FROM {schema}._verdicts)"""
    )
    part = np.arange(len(sides)).repeat(list(map(len, sides)))
    members = TableStream(
        ring=np.array([ring[0] for ring in rings], np.int64)[part // 2],
        side=part % 2,
        vertex=np.concatenate([np.zeros(0, object), *map(as_text, sides)]),
    )
    connection.execute_on(
        members,
        "INSERT INTO {schema}._known_members "
        "SELECT ring, if(side = 0, 'upper', 'lower'), vertex FROM _bicore_rows",
    )
    has_text = "VARCHAR" in (read.id_type(connection, side) for side in (0, 1))
    _show(connection, "VARCHAR" if has_text else "BIGINT")


def _show(connection: Connection, id_type: str) -> None:
    """Fill the tables behind the views with the listed rings that are not dismissed."""
    connection.execute("DELETE FROM {schema}._rings")
    connection.execute(
        "INSERT INTO {schema}._rings SELECT * EXCLUDE (is_dismissed) FROM {schema}._listed_rings "
        "WHERE NOT is_dismissed ORDER BY rank ASC"
    )
    connection.execute(
        f"""CREATE OR REPLACE TABLE {{schema}}._ring_members AS
        SELECT ring, side, vertex::{id_type} AS vertex
        FROM {{schema}}._known_members m JOIN {{schema}}._rings USING (ring)
        ORDER BY rank ASC, m.rowid ASC"""
    )
    connection.rebind_views()


def add_events(connection: Connection, version: int, events: Sequence[Row]) -> None:
    """Add events, each given as a ring's ID, what happened, and its number of accounts."""
    last, now = connection.row(f"SELECT coalesce(max(id), 0), {_NOW} FROM {{schema}}._ring_events")
    rows = [(number, now, version, *event) for number, event in enumerate(events, last + 1)]
    _insert(connection, "_ring_events", rows)


def _insert(connection: Connection, table: str, rows: Sequence[Row]) -> None:
    if rows:
        cells = ", ".join(["unnest(?)"] * len(rows[0]))
        columns = list(map(list, zip(*rows, strict=True)))
        connection.execute(f"INSERT INTO {{schema}}.{table} SELECT {cells}", columns)
