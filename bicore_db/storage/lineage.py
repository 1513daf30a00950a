"""Tell whether a file is a copy of a graph, without dropping a lock that this process has on it."""

import json
import os
import subprocess
import sys
from contextlib import closing, suppress
from pathlib import Path

import duckdb
import psutil

from bicore_db.storage.connection import literal, quoted
from bicore_db.storage.database import Database

PUBLISHED = "published {}"  # a snapshot's note in `job_runs`
_FOREIGN = "it is no copy of this graph; give the snapshot another path, or delete that file"
_IN_A_CHILD = f"""import json, sys
sys.path[:], arguments = json.load(sys.stdin)
from {__name__} import _look
print(json.dumps(_look(*arguments)))"""


def file_of(database: Database) -> Path | None:
    """The file, whoever opened it."""
    return Path(database.file).resolve() if database.file else None


def objection(database: Database, target: Path) -> str | None:
    """Why a snapshot must not go to `target`, if there is a reason."""
    own = file_of(database)
    if own and (target == Path(f"{own}.wal") or _same(own, target)):
        return "it is the database itself; give the snapshot another path"
    if not target.exists():
        return None
    if not target.is_file():
        return f"it is {'a folder' if target.is_dir() else 'no file'}; name the snapshot's file"
    (token,) = database.row("FROM {schema}._token")
    arguments = str(target), database.name, token, PUBLISHED.format(own)
    if not any(_same(file.path, target) for file in psutil.Process().open_files()):
        return _look(*arguments)
    # Closing the file here would drop the lock of whoever has it open in this process.
    given = json.dumps([list(map(str, sys.path)), arguments]).encode()
    child = subprocess.run([sys.executable, "-Ic", _IN_A_CHILD], input=given, capture_output=True)
    if child.returncode:
        return "this process has it open, and could start no other to look into it; close it"
    return json.loads(child.stdout)


def _look(target: str, name: str, token: int, note: str) -> str | None:
    schema = f"_bicore_target.{quoted(name)}"
    with closing(duckdb.connect()) as connection:
        try:
            connection.execute(
                f"ATTACH {literal(target)} AS _bicore_target (TYPE duckdb, READ_ONLY)"
            )
        except duckdb.Error as error:
            if "not a valid DuckDB" in str(error):
                return _FOREIGN
            return (
                "it cannot be read to see whether it is a copy of this graph; have its readers "
                f"open it read-only, or delete it ({error})"
            )
        with suppress(duckdb.CatalogException, duckdb.BinderException):
            if connection.execute(f"FROM {schema}._token").fetchall() == [(token,)]:
                ask = f"FROM {schema}._job_runs WHERE note = ? LIMIT 1"
                if connection.execute(ask, [note]).fetchall():
                    return "this database is a snapshot of it; name the database first"
                return None
    return _FOREIGN


def _same(first: Path | str, second: Path) -> bool:
    try:
        return os.path.samefile(first, second)
    except OSError:
        return False
