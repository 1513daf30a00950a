"""The statements that sum the freshness of edges, as the view `trending` does."""

import numpy as np

from bicore_db.storage import read, schema
from bicore_db.storage.connection import Connection
from bicore_db.util import moments
from bicore_db.util.arrow import TableStream
from bicore_db.util.rows import SIDES


def _with_freshness(dated_edges: str) -> str:
    """A file of an older format lacks the view, so its fragment is run here."""
    return f"WITH dated AS NOT MATERIALIZED (FROM {dated_edges}), {schema.fragment('freshness')}"


def freshness(
    connection: Connection, side: int, keys: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int, int, int]:
    """Return the fields of `search.trend.Freshness` for some distinct vertices."""
    sums, dated = np.zeros((2, len(keys) + 1), np.int64)  # The last are of all other vertices.
    edges = read.dated_edges(connection)
    if not connection.rows(f"FROM {edges} WHERE moment & 3 = {moments.GIVEN} LIMIT 1"):
        return sums[:-1], dated[:-1], 1, 0, 0
    with connection.registered(TableStream(place=np.arange(len(keys)), key=keys.astype(np.int32))):
        place, *found, unit = connection.arrays(
            f"""{_with_freshness(edges)}
            SELECT coalesce(place, -1), sum(freshness)::BIGINT, count(*) FILTER (is_dated),
                max(unit)
            FROM fresh LEFT JOIN _bicore_rows ON key = {SIDES[side]} GROUP BY place"""
        )
    sums[place], dated[place] = found
    return sums[:-1], dated[:-1], int(unit[0]), int(sums.sum()), int(dated.sum())


def popularity(connection: Connection, trend: bool) -> list[np.ndarray]:
    """Return each lower vertex's key, and the sum of its edges' freshness or else their number."""
    query = f"SELECT lower, count(*)::DOUBLE FROM {read.table(connection, 'edges')}"
    if trend:
        score = "sum(freshness)::BIGINT::DOUBLE / max(unit)"
        query = f"{_with_freshness(read.dated_edges(connection))} SELECT lower, {score} FROM fresh"
    return connection.arrays(f"{query} GROUP BY lower")
