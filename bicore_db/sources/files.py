"""Find the files that paths name, and open each by what it holds."""

import glob
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from bicore_db.errors import MissingFileError
from bicore_db.sources.table import BATCH_ROWS, Options, Table, Workspace, streamed


def file_tables(paths: Iterable[Any], options: Options, workspace: Workspace) -> Iterator[Table]:
    for pattern in map(os.fspath, paths):
        found = [pattern] if Path(pattern).exists() else sorted(glob.glob(pattern))
        if not found:
            raise MissingFileError(f"no such file: {pattern}")
        for path in found:
            connection, names = workspace.connection, None
            if path.endswith(".parquet"):
                rows = connection.read_parquet(path)
            else:
                rows = connection.read_csv(path, all_varchar=True, comment="%")
            if rows.columns[0] != "column0":
                names = rows.columns
            batches = (batch.columns for batch in rows.to_arrow_reader(BATCH_ROWS))
            yield streamed(path, names, batches)._replace(untyped=not path.endswith(".parquet"))
