"""Names for IDs, from the user's own table."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import duckdb

from bicore_db.errors import ArgumentError, InputError, MissingFileError


def read_labels(source: Any) -> dict[str, str]:
    """ID → label, both as text, from a mapping, a pandas Series or a table's first two columns."""
    if source is None:
        return {}
    if isinstance(source, Mapping) or (hasattr(source, "items") and not hasattr(source, "columns")):
        pairs = source.items()
    else:
        try:
            pairs = _pairs(source)
        except duckdb.Error as error:
            raise InputError(f"cannot read the labels: {str(error).splitlines()[0]}") from None
    return {str(one): str(label) for one, label in pairs if label is not None}


def _pairs(source: Any) -> list[Any]:
    with duckdb.connect() as connection:
        if isinstance(source, duckdb.DuckDBPyRelation):
            table = source
        elif isinstance(source, str | os.PathLike):
            if not (path := Path(source).expanduser()).is_file():
                raise MissingFileError(f"there is no file of labels at {path}")
            if path.suffix.lower() == ".parquet":
                table = connection.read_parquet(str(path))
            else:  # a header, if there is one, is only a label that no ID asks for
                table = connection.read_csv(str(path), all_varchar=True, header=False)
        elif hasattr(source, "__arrow_c_stream__"):
            connection.register("labels", source)
            table = connection.table("labels")
        else:
            raise ArgumentError(
                f"labels must be a mapping, a table or a path, not a {type(source).__name__}"
            )
        if len(table.columns) < 2:
            raise InputError("a table of labels needs two columns: the ID, then its label")
        return table.project("#1::VARCHAR, #2::VARCHAR").fetchall()
