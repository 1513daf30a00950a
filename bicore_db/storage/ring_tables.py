"""The statements on stored rings: the rings, their members and their events."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bicore_db.storage import read
from bicore_db.storage.connection import Connection, Row
from bicore_db.util.arrow import TableStream
from bicore_db.util.rows import as_text


class StoredRing(NamedTuple):
    accounts: set[str]  # as text, since the IDs' type can change
    has_appeared: bool  # whether it has had the event `appeared`


def stored_rings(connection: Connection) -> dict[int, StoredRing]:
    rows = connection.rows(
        "SELECT ring, list(vertex::VARCHAR), has_appeared FROM {schema}._rings "
        "JOIN {schema}._ring_members USING (ring) WHERE side = 'upper' GROUP BY ALL"
    )
    return {ring: StoredRing(set(accounts), has_appeared) for ring, accounts, has_appeared in rows}


def take_ids(connection: Connection, count: int) -> range:
    """Return IDs that no ring has ever had."""
    last = connection.value(f"UPDATE {{schema}}._last_ring SET id = id + {count:d} RETURNING id")
    return range(last - count + 1, last + 1)


def store(connection: Connection, rings: Sequence[Row], sides: list[np.ndarray]) -> None:
    """Replace the rings by these rows. `sides` has each one's upper and then its lower IDs."""
    connection.execute("DELETE FROM {schema}._rings")
    _insert(connection, "_rings", rings)
    part = np.arange(len(sides)).repeat(list(map(len, sides)))
    members = TableStream(
        ring=np.array([ring[0] for ring in rings], np.int64)[part // 2],
        side=part % 2,
        vertex=np.concatenate([np.zeros(0, object), *map(as_text, sides)]),
    )
    has_text = "VARCHAR" in (read.id_type(connection, side) for side in (0, 1))
    connection.execute_on(
        members,
        "CREATE OR REPLACE TABLE {schema}._ring_members AS "
        "SELECT ring, if(side = 0, 'upper', 'lower') AS side, "
        f"vertex::{'VARCHAR' if has_text else 'BIGINT'} AS vertex FROM _bicore_rows",
    )
    connection.rebind_views()


def add_events(connection: Connection, version: int, events: Sequence[Row]) -> None:
    """Add events, each given as a ring's ID, what happened, and its number of accounts."""
    last, now = connection.row(
        "SELECT coalesce(max(id), 0), make_timestamp(epoch_us(now())) FROM {schema}._ring_events"
    )
    rows = [(number, now, version, *event) for number, event in enumerate(events, last + 1)]
    _insert(connection, "_ring_events", rows)


def _insert(connection: Connection, table: str, rows: Sequence[Row]) -> None:
    if rows:
        cells = ", ".join(["unnest(?)"] * len(rows[0]))
        columns = list(map(list, zip(*rows, strict=True)))
        connection.execute(f"INSERT INTO {{schema}}.{table} SELECT {cells}", columns)
