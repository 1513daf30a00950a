"""The statements that read the graph. Vertices go by their keys, unless a name says "id"."""

from collections.abc import Iterator
from datetime import datetime
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bicore_db.storage import schema
from bicore_db.storage.connection import Connection, as_bytes, translate_duckdb_errors
from bicore_db.util import arrow, moments
from bicore_db.util.rows import SIDES, Edges, Vertex, as_text
from bicore_db.util.scratch import IN_MEMORY, GraphSize, Scratch

if TYPE_CHECKING:
    import pyarrow as pa

_BATCH_ROWS = 1 << 17
_FEW_KEYS = 10_000  # So many go to DuckDB as text, so that a small search need not import Arrow.
# By side. At level 1, a vertex's offset in the part that leaves its own side free is its degree.
_DEGREE_SLOT = (2, 1)


class VertexRows(NamedTuple):
    """Some of one side's rows."""

    side: int
    key: np.ndarray
    core_number: np.ndarray
    lengths: tuple[np.ndarray, ...]  # of each row's alpha list, and of its beta list
    offsets: tuple[np.ndarray, ...]  # the alpha lists end to end, and the beta lists


class StoredVertex(NamedTuple):
    key: int
    alpha_offsets: list[int]
    beta_offsets: list[int]


class CoreSide(NamedTuple):
    """One side's vertices in a core."""

    keys: np.ndarray
    ids: np.ndarray
    offsets: np.ndarray  # in the slot that was asked for


def table(connection: Connection, name: str, view: str = "current") -> str:
    """Name `edges`, `upper` or `lower`, through the change log if that has any changes.

    The view "known" also has the vertices that have left since the last fold, and stale offsets.
    """
    return f"{{schema}}._{view}_{name}" if connection.log_size else f"{{schema}}._{name}"


def _batches(
    connection: Connection, query: str, size: int = _BATCH_ROWS
) -> Iterator[list["pa.Array"]]:
    """Stream a result through Arrow, which costs a fraction of what DuckDB's NumPy output does."""
    query = query.replace("{schema}", connection.schema)
    with translate_duckdb_errors(), connection.raw.sql(query).to_arrow_reader(size) as reader:
        for batch in reader:
            yield batch.columns


def vertices(connection: Connection, batch_rows: int = _BATCH_ROWS) -> Iterator[VertexRows]:
    columns = "key, coalesce(core_number, 0), alpha_offsets, beta_offsets"
    for side, name in enumerate(SIDES):
        query = f"SELECT {columns} FROM {table(connection, name)}"
        for key, core, *lists in _batches(connection, query, min(batch_rows, _BATCH_ROWS)):
            lengths = tuple(map(_list_lengths, lists))
            offsets = tuple(arrow.as_numpy(part.values).copy() for part in lists)
            yield VertexRows(side, arrow.as_numpy(key), arrow.as_numpy(core), lengths, offsets)


def _list_lengths(lists: "pa.Array") -> np.ndarray:
    if hasattr(lists, "sizes"):  # A connection's settings may turn lists into Arrow's list views.
        return arrow.as_numpy(lists.sizes)
    return np.diff(arrow.as_numpy(lists.offsets))


def keys_and_ids(connection: Connection, side: int, view: str = "current") -> list[np.ndarray]:
    return connection.arrays(f"SELECT key, id FROM {table(connection, SIDES[side], view)}")


def core_numbers(connection: Connection, side: int) -> list[np.ndarray]:
    return connection.arrays(f"SELECT key, core_number FROM {table(connection, SIDES[side])}")


def id_type(connection: Connection, side: int) -> str:
    """Return "BIGINT" or "VARCHAR"."""
    return connection.column_type(f"_{SIDES[side]}", "id")


def repeated_ids(connection: Connection, side: int, limit: int) -> list[int | str]:
    return connection.column(
        f"SELECT any_value(id) FROM {table(connection, SIDES[side])} "
        f"GROUP BY {as_bytes('id')} HAVING count(*) > 1 LIMIT ?",
        [limit],
    )


def graph_size(connection: Connection) -> GraphSize:
    """Return what a build must plan for. Unused keys count as vertices, as arrays go by key."""
    sides = " UNION ALL ".join(
        "SELECT max(key) + 1 AS keys, count(text) AS texts, sum(strlen(text)) AS letters "
        "FROM (SELECT key, if(typeof(id) = 'VARCHAR', id::VARCHAR, NULL) AS text "
        f"FROM {table(connection, name, 'known')})"
        for name in SIDES
    )
    sizes = connection.row(
        f"SELECT ({_edge_count(connection)}), max(keys), sum(texts), sum(letters) FROM ({sides})"
    )
    return GraphSize(*(size or 0 for size in sizes))


def _edge_count(connection: Connection) -> str:
    return f"SELECT count(*) FROM {table(connection, 'edges')}"


def dated_edges(connection: Connection) -> str:
    """Return the table expression of the edges with their moments."""
    if "origin" not in connection.column("DESCRIBE {schema}._edges"):
        return f"({schema.fragment('dated_edges_of_an_old_format')})"
    moment = f"4 * epoch_us(time) + coalesce(origin, {schema.fragment('old_origin')})"
    return (
        f"(SELECT *, {moment} AS moment FROM {table(connection, 'edges')}, {{schema}}._old_times)"
    )


def edges(connection: Connection, scratch: Scratch = IN_MEMORY) -> tuple[Edges, np.ndarray]:
    """Return every edge, and its moment."""
    # Each column's type, and the value that stands for NULL in a damaged table.
    columns = {
        "upper": (np.int32, -1),
        "lower": (np.int32, -1),
        "weight": (np.float64, np.nan),
        "moment": (np.int64, 0),
    }
    count = connection.value(_edge_count(connection))
    arrays = [scratch.empty(count, dtype) for dtype, _ in columns.values()]
    filled = 0
    query = f"SELECT {', '.join(columns)} FROM {dated_edges(connection)}"
    for batch in _batches(connection, query):
        for array, values, (_, null) in zip(arrays, batch, columns.values(), strict=True):
            array[filled : filled + len(values)] = arrow.as_numpy(values, null)
        filled += len(batch[0])
    upper, lower, weight, moment = arrays
    return Edges(upper.view(np.uint32), lower.view(np.uint32), weight), moment


def edges_by_id(connection: Connection) -> str:
    """Return a query for the columns of the view `edges`, and for `_moment`."""
    upper, lower = (table(connection, name, "known") for name in SIDES)
    query = f"""SELECT u.id AS upper, l.id AS lower, e.weight, e.time, e.moment AS _moment
        FROM {dated_edges(connection)} e
        JOIN {upper} u ON u.key = e.upper JOIN {lower} l ON l.key = e.lower"""
    return query.replace("{schema}", connection.schema)


def removals(connection: Connection) -> dict[int, int]:
    """Return the moment of each remembered edge's latest removal, by the edge's digest."""
    return dict(connection.rows("SELECT digest, max(moment) FROM {schema}._removals GROUP BY ALL"))


def has_edges(connection: Connection) -> bool:
    return bool(connection.rows(f"FROM {table(connection, 'edges')} LIMIT 1"))


def has_expired_edges(connection: Connection, before: datetime, min_weight: float) -> bool:
    query = f"FROM {table(connection, 'edges')} WHERE time < ? OR weight < ? LIMIT 1"
    return bool(connection.rows(query, [before, min_weight]))


def expired_edges(connection: Connection, before: datetime, min_weight: float) -> list[np.ndarray]:
    """Return the upper and the lower IDs of the edges that are too old or too light."""
    query = "SELECT upper, lower FROM {schema}.edges WHERE time < ? OR weight < ?"
    return connection.arrays(query, [before, min_weight])


def has_times(connection: Connection) -> bool:
    """Whether any edge has a time other than that of its load."""
    query = f"FROM {dated_edges(connection)} WHERE moment & 3 != {moments.LOADED} LIMIT 1"
    return bool(connection.rows(query))


def has_positive_weight(connection: Connection) -> bool:
    return bool(connection.rows(f"FROM {table(connection, 'edges')} WHERE weight > 0 LIMIT 1"))


def _offset(slot: int) -> str:
    return f"{'alpha' if slot % 2 else 'beta'}_offsets[{(slot + 1) // 2}]"


def _moved(slot: int) -> str:
    return f"(FROM {{schema}}._logged_offsets WHERE slot = {slot})"


def _members(connection: Connection, side: int, slot: int, floor: int) -> str:
    """Return a query for the key, the ID and the offset of one side's vertices in a core.

    The test on `core_number` is redundant, but lets DuckDB skip whole row groups.
    """
    name = SIDES[side]
    folded = f"""SELECT key, id, {_offset(slot)} FROM {{schema}}._{name}
        WHERE core_number >= {(slot + 1) // 2} AND {_offset(slot)} >= {floor}"""
    if not connection.log_size:
        return folded
    # After UNION ALL, DuckDB would take the members for more than the edges, and read all of those.
    return f"""FROM ({folded}) ANTI JOIN {_moved(slot)} USING (key) UNION
        SELECT key, id, value FROM {{schema}}._known_{name} JOIN {_moved(slot)} USING (key)
        WHERE value >= {floor}"""


def _core_queries(connection: Connection, slot: int, floor: int) -> list[str]:
    """Return the queries for a core's upper vertices, its lower vertices and its edges."""
    upper, lower = (_members(connection, side, slot, floor) for side in (0, 1))
    between = f"""SELECT upper, lower, weight FROM {table(connection, "edges")}
        WHERE upper IN (SELECT key FROM ({upper})) AND lower IN (SELECT key FROM ({lower}))"""
    return [upper, lower, between]


def core(connection: Connection, slot: int, floor: int) -> tuple[list[CoreSide], Edges]:
    """Return the vertices whose offset in `slot` is at least `floor`, and the edges among them."""
    upper, lower, between = map(connection.arrays, _core_queries(connection, slot, floor))
    return [CoreSide(*upper), CoreSide(*lower)], Edges(*between)


def counts(connection: Connection, slot: int = 0, floor: int = 0) -> GraphSize:
    """Count the edges and vertices of the core that `core` would read, or of the folded tables."""
    whole_tables = [f"FROM {{schema}}._{name}" for name in (*SIDES, "edges")]
    queries = _core_queries(connection, slot, floor) if slot else whole_tables
    upper, lower, between = (f"(SELECT count(*) FROM ({query}))" for query in queries)
    return GraphSize(*connection.row(f"SELECT {between}, {upper} + {lower}"))


def vertex(connection: Connection, wanted: Vertex) -> StoredVertex | None:
    rows = connection.rows(
        f"SELECT key, alpha_offsets, beta_offsets FROM {table(connection, SIDES[wanted.side])} "
        f"WHERE id = try(cast_to_type($id, id)) AND {as_bytes('id')} = {as_bytes('$id')}",
        {"id": str(wanted.id)},
    )
    return StoredVertex(*rows[0]) if rows else None


def similar_ids(connection: Connection, wanted: Vertex) -> list[int | str]:
    """Return a few IDs that are spelled like an unknown one."""
    return connection.column(
        "SELECT id FROM (SELECT id, jaro_winkler_similarity(lower(id::VARCHAR), lower(?)) AS alike "
        f"FROM {table(connection, SIDES[wanted.side])}) WHERE alike > 0.7 "
        "ORDER BY alike DESC, id ASC LIMIT 3",
        [str(wanted.id)[:1000]],
    )


def statistics(connection: Connection) -> dict[str, int]:
    sides = " UNION ALL ".join(
        f"SELECT '{name}' AS side, core_number FROM {table(connection, name)}" for name in SIDES
    )
    values = connection.row(
        f"""SELECT ({_edge_count(connection)}),
            count(*) FILTER (side = 'upper'), count(*) FILTER (side = 'lower'),
            coalesce(max(core_number), 0), coalesce(2 * sum(core_number), 0)
        FROM ({sides})"""
    )
    return dict(zip(("edges", *SIDES, "degeneracy", "offsets"), values, strict=True))


def offset_counts(connection: Connection, part: str) -> list[np.ndarray]:
    """Return the sorted (level, offset) pairs of one part, and how many vertices have each."""
    return connection.arrays(
        f"SELECT level, value, count(*) FROM (SELECT unnest({part}_offsets) AS value, "
        f"generate_subscripts({part}_offsets, 1) AS level FROM {{schema}}.vertices) "
        "GROUP BY ALL ORDER BY ALL ASC"
    )


class VertexLookup:
    """Reads a few vertices at a time, so that one question need not read the whole graph."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection

    def keys(self, side: int, ids: np.ndarray) -> np.ndarray:
        """Return the key for each of these IDs, or -1 where the graph has no such vertex."""
        wanted = arrow.TableStream(place=np.arange(len(ids)), wanted=as_text(ids))
        with self.connection.registered(wanted):
            positions, known = self.connection.arrays(
                f"SELECT place, key FROM {table(self.connection, SIDES[side])} "
                f"JOIN _bicore_rows ON {as_bytes('id')} = {as_bytes('wanted')}"
            )
        keys = np.full(len(ids), -1)
        keys[positions] = known
        return keys

    def degrees(self, side: int, keys: np.ndarray, slot: int = 0, floor: int = 0) -> np.ndarray:
        """Return their degrees, or 0 for those whose offset in `slot` is below `floor`."""
        degrees = self._offsets(side, keys, _DEGREE_SLOT[side])
        return degrees * (self._offsets(side, keys, slot) >= floor) if floor else degrees

    def _offsets(self, side: int, keys: np.ndarray, slot: int) -> np.ndarray:
        rows, offset = table(self.connection, SIDES[side], "known"), _offset(slot)
        if self.connection.log_size:
            rows, offset = f"{rows} LEFT JOIN {_moved(slot)} USING (key)", f"value, {offset}"
        return self._join(f"coalesce({offset}, 0)::BIGINT", rows, key=keys)[1]

    def ids(self, side: int, keys: np.ndarray) -> np.ndarray:
        return self._join("id", table(self.connection, SIDES[side], "known"), key=keys)[1]

    def neighbors(self, side: int, keys: np.ndarray) -> list[np.ndarray]:
        """Return a position in `keys` and a neighbour's key for each of their edges."""
        return self._join(SIDES[1 - side], table(self.connection, "edges"), **{SIDES[side]: keys})

    def weights(self, upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
        return self._join("weight", table(self.connection, "edges"), upper=upper, lower=lower)[1]

    def _join(self, wanted: str, rows: str, **keys: np.ndarray) -> list[np.ndarray]:
        """Return each match's position among the keys and its `wanted` value, sorted by both."""
        place = np.arange(min(map(len, keys.values())))
        columns = {name: it.astype(np.int32) for name, it in dict(keys, place=place).items()}
        select = f"SELECT place, {wanted} FROM {rows} JOIN"
        using = f"USING ({', '.join(keys)}) ORDER BY 1 ASC, 2 ASC"
        if len(place) > _FEW_KEYS:
            with self.connection.registered(arrow.TableStream(**columns)):
                return self.connection.arrays(f"{select} _bicore_rows {using}")
        lists = (f"unnest('{it.tolist()}'::INTEGER[]) AS {name}" for name, it in columns.items())
        return self.connection.arrays(f"{select} (SELECT {', '.join(lists)}) {using}")
