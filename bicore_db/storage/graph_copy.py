"""Copy one graph to a new file, with nothing else of its database.

The migrations make the copy's schema, so a table that the user has put in ours stays behind too.
"""

import re
from pathlib import Path

from bicore_db.storage import catalog, schema
from bicore_db.storage.connection import Connection, quote_identifier
from bicore_db.storage.database import Database

# The rows to hash, for the tables in which that is not all of them.
_HASHED_ROWS = {
    "_header": "SELECT stamp FROM {schema}._header",
    "_job_runs": "FROM {schema}._job_runs WHERE task != 'snapshot'",  # A copy is no change.
}
_FOLLOWING_THE_STAMP = ("_edges", "_upper", "_lower")


def _tables() -> list[str]:
    scripts = "".join(file.read_text("utf-8") for file in schema.MIGRATIONS)
    return re.findall(r"CREATE TABLE \{schema\}\.(\w+)", scripts)


def fingerprint(connection: Connection) -> str:
    """Return a text that changes whenever a copy would. A copy has it as its header's comment."""
    tables = _tables()
    hashes = " UNION ALL ".join(
        f"SELECT hash('{table}', sum(hash(row))) AS part "
        f"FROM ({_HASHED_ROWS.get(table, f'FROM {{schema}}.{table}')}) row"
        for table in tables
        if table not in _FOLLOWING_THE_STAMP
    )
    return f"{len(tables)} tables, {connection.value(f'SELECT bit_xor(part) FROM ({hashes})')}"


def copy(source: Connection, database: Database, file: Path, private: bool) -> None:
    target = f"_bicore_copy.{quote_identifier(database.name)}"

    def run(statement: str) -> None:
        source.raw.execute(statement)  # The names may hold what `Connection` would fill in.

    with catalog.filling(source.raw, database, file, private):
        token = source.value("FROM {schema}._token")
        run(schema.script(0, target, database.name, token))
        for table in _tables():
            if table == "inbox":  # It must keep its defaults.
                columns = "op, upper, lower, weight, time"
                run(f"INSERT INTO {target}.inbox SELECT {columns} FROM {source.schema}.inbox")
            else:  # This gives the IDs their present types.
                run(f"CREATE OR REPLACE TABLE {target}.{table} AS FROM {source.schema}.{table}")
        run(f"COMMENT ON TABLE {target}._header IS '{fingerprint(source)}'")
