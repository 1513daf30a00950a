"""The statements that read the graph. Vertices go by their keys, unless IDs are named."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bicore_db.storage.connection import Connection, exact
from bicore_db.storage.errors import translate_duckdb_errors
from bicore_db.util import arrow
from bicore_db.util.rows import SIDES, Vertex
from bicore_db.util.scratch import IN_MEMORY, GraphSize, Scratch

_BATCH = 1 << 17  # rows
# At level 1, a vertex's offset in the part where its own side is free is its degree.
_DEGREE = ("beta_offsets[1]", "alpha_offsets[1]")


class Vertices(NamedTuple):
    """Some of one side's rows."""

    side: int
    key: np.ndarray
    core_number: np.ndarray
    lengths: tuple[np.ndarray, ...]  # of each row's alpha and beta list
    offsets: tuple[np.ndarray, ...]  # the alpha and the beta lists, end to end


def header(database: Connection) -> tuple[Any, ...]:
    return database.row("SELECT version, stamp FROM {schema}._header")


def _batches(
    database: Connection, columns: str, table: str, rows: int = _BATCH
) -> Iterator[list[Any]]:
    """Arrow's columns, which cost a fraction of what NumPy's do."""
    query = f"SELECT {columns} FROM {database.schema}._{table}"
    with translate_duckdb_errors(), database.connection.sql(query).to_arrow_reader(rows) as reader:
        for batch in reader:
            yield batch.columns


def vertices(database: Connection, most: int = _BATCH) -> Iterator[Vertices]:
    columns = "key, coalesce(core_number, 0), alpha_offsets, beta_offsets"
    for side, name in enumerate(SIDES):
        for key, core, *lists in _batches(database, columns, name, min(most, _BATCH)):
            lengths = tuple(map(_lengths, lists))
            offsets = tuple(arrow.as_numpy(part.values).copy() for part in lists)
            yield Vertices(side, arrow.as_numpy(key), arrow.as_numpy(core), lengths, offsets)


def _lengths(lists: Any) -> np.ndarray:
    """A connection's settings may make lists come as views."""
    if hasattr(lists, "sizes"):
        return arrow.as_numpy(lists.sizes)
    return np.diff(arrow.as_numpy(lists.offsets))


def keys_and_ids(database: Connection, side: int) -> list[np.ndarray]:
    return database.arrays(f"SELECT key, id FROM {{schema}}._{SIDES[side]}")


def repeated_ids(database: Connection, side: int, most: int) -> list[int | str]:
    return database.column(
        f"SELECT any_value(id) FROM {{schema}}._{SIDES[side]} "
        f"GROUP BY {exact('id')} HAVING count(*) > 1 LIMIT ?",
        [most],
    )


def size(database: Connection) -> GraphSize:
    """The vertices count as many as their keys have room for."""
    sides = " UNION ALL ".join(
        "SELECT max(key) + 1 AS keys, count(text) AS texts, sum(strlen(text)) AS letters "
        "FROM (SELECT key, if(typeof(id) = 'VARCHAR', id::VARCHAR, NULL) AS text "
        f"FROM {{schema}}._{name})"
        for name in SIDES
    )
    found = database.row(
        "SELECT (SELECT count(*) FROM {schema}._edges), max(keys), sum(texts), sum(letters) "
        f"FROM ({sides})"
    )
    return GraphSize(*(number or 0 for number in found))


def edges(database: Connection, times: bool, scratch: Scratch = IN_MEMORY) -> list[np.ndarray]:
    """The ends, the weights, and the times if wanted."""
    (count,), done = database.row("SELECT count(*) FROM {schema}._edges"), 0
    kinds = [np.int32, np.int32, np.float64, np.int64][: 3 + times]
    found = [scratch.empty(count, kind) for kind in kinds]
    for batch in _batches(database, "upper, lower, weight" + ", epoch_us(time)" * times, "edges"):
        for whole, part, null in zip(found, batch, (-1, -1, np.nan, -(2**63)), strict=False):
            whole[done : done + len(part)] = arrow.as_numpy(part, null)
        done += len(batch[0])
    return found[:3] + [time.view("datetime64[us]") for time in found[3:]]


def has_edges(database: Connection, before: Any = None) -> bool:
    where, values = (" WHERE time < ?", [before]) if before else ("", None)
    return bool(database.rows(f"FROM {{schema}}._edges{where} LIMIT 1", values))


def ids_of_edges(database: Connection, before: Any) -> list[np.ndarray]:
    return database.arrays("SELECT upper, lower FROM {schema}.edges WHERE time < ?", [before])


def ids_of_neighbors(database: Connection, side: int, vertex: int | str) -> list[int | str]:
    return database.column(
        f"SELECT {SIDES[1 - side]} FROM {{schema}}.edges "
        f"WHERE {SIDES[side]} = $1 AND {exact(SIDES[side])} = {exact('$1')}",
        [vertex],
    )


def _core(slot: int, floor: int) -> list[str]:
    upper, lower = (f"FROM {{schema}}._{name} WHERE {_inside(slot, floor)}" for name in SIDES)
    within = f"upper IN (SELECT key {upper}) AND lower IN (SELECT key {lower})"
    return [upper, lower, f"FROM {{schema}}._edges WHERE {within}"]


def core(database: Connection, slot: int, floor: int) -> list[list[np.ndarray]]:
    """Only what has an offset of at least `floor`: each side's keys, IDs and offsets, and edges."""
    *sides, ends = _core(slot, floor)
    found = [database.arrays(f"SELECT key, id, {_offset(slot)} {rows}") for rows in sides]
    return [*found, database.arrays(f"SELECT upper, lower, weight {ends}")]


def counts(database: Connection, slot: int = 0, floor: int = 0) -> GraphSize:
    """The edges and vertices of the graph, or of what `core` would give."""
    tables = [f"FROM {{schema}}._{name}" for name in (*SIDES, "edges")]
    each = [f"(SELECT count(*) {rows})" for rows in (_core(slot, floor) if slot else tables)]
    return GraphSize(*database.row("SELECT {2}, {0} + {1}".format(*each)))


def _offset(slot: int) -> str:
    return f"{'alpha' if slot % 2 else 'beta'}_offsets[{(slot + 1) // 2}]"


def _inside(slot: int, floor: int) -> str:
    return f"core_number >= {(slot + 1) // 2} AND {_offset(slot)} >= {floor}"


def vertex(database: Connection, wanted: Vertex) -> tuple[Any, ...] | None:
    """One vertex's key, and its alpha and beta offsets, if the graph has it."""
    found = database.rows(
        f"SELECT key, alpha_offsets, beta_offsets FROM {{schema}}._{SIDES[wanted.side]} "
        f"WHERE id = try(cast_to_type($id, id)) AND {exact('id')} = {exact('$id')}",
        {"id": str(wanted.id)},
    )
    return found[0] if found else None


def similar_ids(database: Connection, wanted: Vertex) -> list[int | str]:
    return database.column(
        "SELECT id FROM (SELECT id, jaro_winkler_similarity(lower(id::VARCHAR), lower(?)) AS alike "
        f"FROM {{schema}}._{SIDES[wanted.side]}) WHERE alike > 0.7 "
        "ORDER BY alike DESC, id ASC LIMIT 3",
        [str(wanted.id)[:1000]],
    )


def sizes(database: Connection) -> dict[str, int]:
    found = database.row(
        """SELECT (SELECT count(*) FROM {schema}._edges),
            count(*) FILTER (side = 'upper'), count(*) FILTER (side = 'lower'),
            coalesce(max(core_number), 0), coalesce(2 * sum(core_number), 0)
        FROM {schema}.vertices"""
    )
    return dict(zip(("edges", *SIDES, "degeneracy", "offsets"), found, strict=True))


def offset_counts(database: Connection, part: str) -> list[np.ndarray]:
    """Rising levels and offsets of the alpha or the beta part, and how many vertices have each."""
    return database.arrays(
        f"SELECT level, value, count(*) FROM (SELECT unnest({part}_offsets) AS value, "
        f"generate_subscripts({part}_offsets, 1) AS level FROM {{schema}}.vertices) "
        "GROUP BY ALL ORDER BY ALL ASC"
    )


class Few(NamedTuple):
    """A few vertices at a time, so that one question need not read the whole graph."""

    database: Connection

    def degrees(self, side: int, keys: np.ndarray, slot: int = 0, floor: int = 0) -> np.ndarray:
        degree = f"if({_inside(slot, floor)}, {_DEGREE[side]}, 0)" if floor else _DEGREE[side]
        return self._joined(f"{degree}::BIGINT", f"_{SIDES[side]}", key=keys)[1]

    def ids(self, side: int, keys: np.ndarray) -> np.ndarray:
        return self._joined("id", f"_{SIDES[side]}", key=keys)[1]

    def neighbors(self, side: int, keys: np.ndarray) -> list[np.ndarray]:
        return self._joined(SIDES[1 - side], "_edges", **{SIDES[side]: keys})

    def weights(self, upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
        return self._joined("weight", "_edges", upper=upper, lower=lower)[1]

    def _joined(self, wanted: str, table: str, **keys: np.ndarray) -> list[np.ndarray]:
        """The place of each match among the keys, and what is wanted of it, sorted by both."""
        columns = {name: values.astype(np.int32) for name, values in keys.items()}
        places = np.arange(min(map(len, keys.values())))
        with self.database.given(arrow.TableStream(place=places, **columns)):
            return self.database.arrays(
                f"SELECT place, {wanted} FROM {{schema}}.{table} JOIN _bicore_rows "
                f"USING ({', '.join(keys)}) ORDER BY 1 ASC, 2 ASC"
            )
