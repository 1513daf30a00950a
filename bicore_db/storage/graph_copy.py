"""Copy one graph, with nothing else of its database and nothing that quotes private data.

The migrations make the copy's tables and columns, so whatever the user has put in the graph's
schema stays behind. Only the tables that are listed here get rows. The inbox, the rejected rows,
the names of spools, the removals and any table that a later format adds stay empty.
"""

from bicore_db.storage import catalog, schema
from bicore_db.storage.connection import Connection, as_bytes, quote_identifier, quote_text
from bicore_db.storage.database import Database


def _on_side(side: str, column: str) -> str:
    return f"{as_bytes(column)} IN (SELECT {as_bytes('id')} FROM {{schema}}._{side})"


_ENDS = f"{as_bytes('upper')}, {as_bytes('lower')}"
_ON_ITS_SIDE = f"if(side = 'upper', {_on_side('upper', 'vertex')}, {_on_side('lower', 'vertex')})"

_GRAPH = ("_edges", "_upper", "_lower")  # These change only with the header's stamp.
# Each table that is copied, and which of its rows. Events, and results that are out of date, may
# name a vertex or an edge that has been removed since.
_COPIED = {
    **dict.fromkeys((*_GRAPH, "_log", "_old_times", "_bicore_migrations", "_job_runs"), "true"),
    **dict.fromkeys(("_tracked", "_materialized", "_rings", "_ring_events", "_last_ring"), "true"),
    **dict.fromkeys(("_events", "_forest_vertices", "_ring_members"), _ON_ITS_SIDE),
    "_known_members": _ON_ITS_SIDE,
    "_listed_rings": "true",
    "_verdicts": _on_side("upper", "vertex"),
    "_forest_edges": f"({_ENDS}) IN (SELECT {_ENDS} FROM {{schema}}.edges)",
    "_recommendations": f"{_on_side('upper', 'upper')} AND {_on_side('lower', 'lower')}",
    "_similar_upper": f"{_on_side('upper', 'vertex')} AND {_on_side('upper', 'other')}",
    "_similar_lower": f"{_on_side('lower', 'vertex')} AND {_on_side('lower', 'other')}",
    "_recommendations_checksums": _on_side("upper", "vertex"),
    "_similar_upper_checksums": _on_side("upper", "vertex"),
    "_similar_lower_checksums": _on_side("lower", "vertex"),
}
_WITHHELD_COLUMNS = {("_job_runs", "note"), ("_job_runs", "error")}
# The rows to hash, for the tables in which that is not all of them.
_HASHED_ROWS = {
    "_log": "SELECT stamp FROM {schema}._header",
    "_job_runs": "FROM {schema}._job_runs WHERE task != 'snapshot'",  # A copy is no change.
}


def fingerprint(connection: Connection) -> str:
    """Return a text that changes whenever a copy would. A copy has it as a comment."""
    hashes = " UNION ALL ".join(
        f"SELECT hash('{table}', sum(hash(row))) AS part "
        f"FROM ({_HASHED_ROWS.get(table, f'FROM {{schema}}.{table}')}) row"
        for table in _COPIED
        if table not in _GRAPH
    )
    return str(connection.value(f"SELECT bit_xor(part) FROM ({hashes})"))


def fill(source: Connection, database: Database, token: int) -> None:
    """Copy the graph to the catalog `_bicore_copy`, and give it a new token there."""
    name = catalog.stored_name(source, database)
    copy = Connection(source.raw, f"_bicore_copy.{quote_identifier(name)}")
    run = source.raw.execute  # The names may hold what a `Connection` would fill in.
    run(schema.script(0, copy.schema, name, token))
    for table, condition in _COPIED.items():
        old_types = {row[0]: row[1] for row in source.rows(f"DESCRIBE {{schema}}.{table}")}
        columns = []
        for column, kind, *_ in copy.rows(f"DESCRIBE {{schema}}.{table}"):
            if old_types[column] == "VARCHAR" != kind:  # These IDs have turned to text.
                copy.execute(f"ALTER TABLE {{schema}}.{table} ALTER {column} TYPE VARCHAR")
            columns.append("NULL" if (table, column) in _WITHHELD_COLUMNS else column)
        rows = f"SELECT {', '.join(columns)} FROM {{schema}}.{table} WHERE {condition}"
        if condition != "true":
            rows += " ORDER BY rowid ASC"  # A join keeps no order, and look-ups rely on it.
        copy.execute(f"DELETE FROM {{schema}}.{table}")
        run(f"INSERT INTO {copy.schema}.{table} {rows.replace('{schema}', source.schema)}")
    copy.rebind_views()
    run(f"COMMENT ON VIEW {copy.schema}._token IS {quote_text(fingerprint(source))}")
