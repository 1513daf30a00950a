"""Copy whole rows of Parquet files, and change no column.

Arrow carries the rows where it can, since it keeps the types that pandas and Polars note in a file.
A *foreign* column has a type that Arrow lacks, such as INTERVAL. We find those by asking DuckDB for
the types of Arrow's copy. DuckDB then carries the rows, if its own copy changes no other column.
"""

import glob
import json
import re
from collections.abc import Collection, Sequence
from contextlib import AbstractContextManager
from itertools import groupby
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple, Self

import duckdb
import numpy as np
import pyarrow as pa
from pyarrow import parquet

from bicore_db.errors import InputError, translate_errors
from bicore_db.io.masks import filter_arrow
from bicore_db.io.opening.paths import SourceFile
from bicore_db.util import arrow

_INDEX_COLUMN = "__index_level_0__"  # This is pandas' own name for it.
# DuckDB lacks these types of Arrow's.
_PRINTED_AS = {"halffloat": "float32", "decimal256": "string", "duration[ns]": "duration[us]"}


class RowGroup(NamedTuple):
    file: SourceFile
    number: int
    start: int  # the rows before it in its file
    rows: int
    size: int  # in bytes, unpacked


class ParquetRows(NamedTuple):
    """Consecutive rows of a source's files. All but `groups` and `start` is of the whole source."""

    groups: list[RowGroup]
    start: int  # the source's rows before these
    total: int  # the source's rows
    schema: pa.Schema  # It holds the values of every file.
    keys: pa.Schema  # the columns that `key=value` folders give
    examples: list[str]  # a file for each schema that occurs

    def read(self, names: Collection[str] | None = None) -> pa.Table:
        """Return the named columns, or all, in the types that Arrow gives them."""
        own = [name for name in self.schema.names if names is None or name in names]
        tables = [pa.Table.from_batches([], self.schema).select(own)]
        with _copy_errors():
            for path, groups in groupby(self.groups, lambda group: group.file.path):
                tables.append(_read_exactly(path, [group.number for group in groups], own))
            table = pa.concat_tables(tables, promote_options="permissive")
        try:
            for column in table.columns:
                if pa.types.is_dictionary(column.type):
                    column.unify_dictionaries()
        except pa.ArrowInvalid:  # The files have more categories than their codes can count.
            return self.with_wide_codes().read(names)
        schema = pa.schema([*table.schema, *self.keys], self.schema.metadata)
        return pa.Table.from_arrays([*table.columns, *map(self._key, self.keys)], schema=schema)

    def with_wide_codes(self) -> Self:
        """Return the same rows with 32-bit codes for their categories."""
        schema = self.schema
        for i, field in enumerate(schema):
            if pa.types.is_dictionary(field.type):
                wide = pa.dictionary(pa.int32(), field.type.value_type, field.type.ordered)
                schema = schema.set(i, field.with_type(wide))
        return self._replace(schema=schema)

    def read_printable(self) -> pa.Table:
        """Return all the columns in types that DuckDB prints exactly. Foreign ones become text."""
        table = self.read()
        with _copy_errors(), duckdb.connect() as database:
            columns = dict(
                zip(table.column_names, map(_printable, table.schema, table), strict=True)
            )
            for name in foreign_columns(self.examples, to_copy=False):
                text = '"{}"::VARCHAR'.format(name.replace('"', '""'))
                columns[name] = self._relation(database).select(text).to_arrow_table()[0]
        return pa.table(columns)

    def write(self, keep: np.ndarray, path: Path, with_index: bool) -> None:
        """Write the rows that a mask marks. `with_index` stores a pandas `RangeIndex` by row."""
        if not foreign_columns(self.examples):
            table = self._with_index(self.read()) if with_index else self.read()
            write_table(filter_arrow(table, keep), path, **_time_options(self.examples))
            return
        keys = {key.name: self._key(key) for key in self.keys}
        added = pa.table(keys | {"_keep": arrow.column(keep.view(np.uint8))})
        notes = {key.decode(): note for key, note in (self.schema.metadata or {}).items()}
        with _copy_errors(), duckdb.connect() as database:
            database.register("source", self._relation(database)).register("added", added).execute(
                "COPY (SELECT * EXCLUDE _keep FROM source POSITIONAL JOIN added WHERE _keep = 1) "
                f"TO ? (FORMAT parquet, USE_TMP_FILE false {', KV_METADATA ?' if notes else ''})",
                [str(path), notes] if notes else [str(path)],
            )

    def _relation(self, database: duckdb.DuckDBPyConnection) -> duckdb.DuckDBPyRelation:
        paths = [path for path, _ in groupby(group.file.path for group in self.groups)]
        rows = _scan(database, paths or self.examples)
        return rows.limit(sum(g.rows for g in self.groups), self.groups[0].start if paths else 0)

    def _key(self, key: pa.Field) -> pa.Array:
        values = (group.file.keys.get(key.name) for group in self.groups)
        texts = arrow.text_column("" if value is None else str(value) for value in values)
        sizes = [group.rows for group in self.groups]
        return texts.cast(key.type).take(arrow.column(np.repeat(np.arange(len(sizes)), sizes)))

    def _with_index(self, rows: pa.Table) -> pa.Table:
        """Store a pandas `RangeIndex` as a column. A file notes only its bounds."""
        notes = rows.schema.metadata
        try:
            frame = json.loads(notes[b"pandas"])
            (index,) = frame["index_columns"]
            labels = range(index["start"], index["stop"], index["step"])
            described = {"name": index["name"], "field_name": _INDEX_COLUMN, "metadata": None}
            frame["columns"].append(described | {"pandas_type": "int64", "numpy_type": "int64"})
        except (KeyError, TypeError, ValueError):  # The source has no index, or another kind.
            return rows
        # pandas too ignores a range of another length, such as that of one file among several.
        if len(labels) != self.total or _INDEX_COLUMN in rows.column_names:
            return rows
        frame["index_columns"] = [_INDEX_COLUMN]
        own = labels[self.start : self.start + len(rows)]
        rows = rows.append_column(
            _INDEX_COLUMN, arrow.column(np.arange(own.start, own.stop, own.step))
        )
        return rows.replace_schema_metadata(notes | {b"pandas": json.dumps(frame)})


def parquet_rows(files: Sequence[SourceFile]) -> ParquetRows:
    """Return all the rows of some files, of which only the footers are read yet."""
    groups, schemas, examples = [], [], {}
    for file in files:
        reader, start = _open(file.path), 0
        schemas.append(reader.schema_arrow)
        examples[tuple(map(str, reader.schema))] = file.path
        if sorted(schemas[-1].names) != sorted(schemas[0].names):
            cause = f"{files[0].path} and {file.path} differ in columns"
            raise InputError(cause, remedy="filter them apart")
        for number in range(reader.num_row_groups):
            group = reader.metadata.row_group(number)
            groups.append(RowGroup(file, number, start, group.num_rows, group.total_byte_size))
            start += group.num_rows
    with _copy_errors():
        schema = pa.unify_schemas(schemas, promote_options="permissive")
    # Arrow's other promotions raise if a value would change.
    for name in {field.name for own in schemas for field in own if pa.types.is_decimal(field.type)}:
        if pa.types.is_floating(schema.field(name).type):
            cause = f"the column {name!r} holds decimals in some files and floats in others"
            raise InputError(cause, remedy="filter them apart")
    keys = {key: pa.int64() for file in files for key in file.keys if key not in schema.names}
    keys |= {key: pa.string() for f in files for key in keys if isinstance(f.keys.get(key), str)}
    total = sum(group.rows for group in groups)
    return ParquetRows(groups, 0, total, schema, pa.schema(keys), list(examples.values()))


def write_table(table: pa.Table, path: Path, **options: bool) -> None:
    with _copy_errors(), open(path, "wb") as file:
        parquet.write_table(table, file, **options)


def foreign_columns(paths: list[str], to_copy: bool = True) -> set[str]:
    """Return the files' foreign columns. With `to_copy`, raise if DuckDB would change another."""

    def changed(path: str) -> set[str]:
        before, after = _scan(database, [path]), _scan(database, [copy])
        types = dict(zip(after.columns, after.types, strict=True))
        return {n for n, own in zip(before.columns, before.types, strict=True) if own != types[n]}

    foreign, time_options = set(), _time_options(paths)
    with _copy_errors(), TemporaryDirectory() as folder, duckdb.connect() as database:
        for number, path in enumerate(paths):
            copy = f"{folder}/{number}"
            parquet.ParquetWriter(copy, _open(path).schema_arrow, **time_options).close()
            foreign |= changed(path)
        if foreign and to_copy:
            _scan(database, paths).limit(0).write_parquet(copy := f"{folder}/all")
            copied = {(field.name, field.type) for field in parquet.read_schema(copy)}
            for path in paths:
                lost = {f.name for f in parquet.read_schema(path) if (f.name, f.type) not in copied}
                if lost := (lost - foreign) | changed(path):
                    cause = f"the column {min(lost)!r} cannot be copied beside {min(foreign)!r}"
                    raise InputError(cause, place=path, remedy="store one in another type")
    return foreign


def _time_options(paths: list[str]) -> dict[str, bool]:
    """Return the options under which Arrow stores times as these files do."""
    kinds = " ".join(f"{c.physical_type} {c.logical_type}" for p in paths for c in _open(p).schema)
    return {
        "use_deprecated_int96_timestamps": "INT96" in kinds and "Timestamp" not in kinds,
        "write_time_adjusted_to_utc": "Time(isAdjustedToUTC=true" in kinds,
    }


def _open(path: str, int96_unit: str = "us") -> parquet.ParquetFile:
    with translate_errors(
        (OSError, pa.ArrowException),
        lambda error: InputError(f"cannot read {path} as Parquet: {error}"),
    ):
        return parquet.ParquetFile(path, pre_buffer=False, coerce_int96_timestamp_unit=int96_unit)


def _read_exactly(path: str, groups: list[int], names: list[str]) -> pa.Table:
    """Read some columns. INT96 times, as Spark writes, get the unit that holds them all.

    Arrow silently cuts them to microseconds, or wraps nanoseconds around after the year 2261.
    """
    table, nanoseconds = _open(path).read_row_groups(groups, names), _open(path, "ns")
    fine_schema = nanoseconds.schema_arrow
    for i, field in enumerate(table.schema):
        if (finer := fine_schema.field(field.name)).type != field.type:
            fine = nanoseconds.read_row_groups(groups, [field.name])[0]
            if table[i].cast(finer.type, safe=False).equals(fine):
                continue
            if not fine.cast(field.type, safe=False).equals(table[i]):
                cause = f"the column {field.name!r} has both nanoseconds and times far from today"
                raise InputError(cause, place=path, remedy="round them to microseconds")
            table = table.set_column(i, finer, fine)
    return table


def _printable(field: pa.Field, column: pa.ChunkedArray) -> pa.ChunkedArray:
    for name, stand_in in _PRINTED_AS.items():
        if str(field.type).startswith(name):
            return column.cast(stand_in)  # It raises if a value would change.
    if re.search(r"duration\[ns|pandas\.period", f"{field.type} {field.metadata}"):
        cause = f"the column {field.name!r} cannot be printed exactly"
        raise InputError(cause, remedy="write a .parquet file")
    return column


def _scan(database: duckdb.DuckDBPyConnection, paths: list[str]) -> duckdb.DuckDBPyRelation:
    exact_paths = [glob.escape(str(Path(path).resolve())) for path in paths]
    return database.read_parquet(exact_paths, hive_partitioning=False)


def _copy_errors() -> AbstractContextManager[None]:
    return translate_errors(
        (pa.ArrowException, duckdb.Error),
        lambda error: InputError(
            f"the rows cannot be copied as they are: {error}",
            remedy="give the column another type, or write another format",
        ),
    )
