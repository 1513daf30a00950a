"""Copy whole rows of Parquet files, and change no column.

Arrow carries the rows where it can, since it keeps the types that pandas and Polars note in a file.
A *foreign* column has a type that Arrow lacks, such as INTERVAL. We find those by asking DuckDB for
the types of Arrow's copy. DuckDB then carries the rows, if Arrow finds no other column changed.
"""

from __future__ import annotations

import glob
import json
import re
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from itertools import groupby
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bicore_db.errors import InputError, translate_errors
from bicore_db.io.masks import filter_arrow
from bicore_db.io.opening.paths import SourceFile
from bicore_db.util import arrow

if TYPE_CHECKING:
    import pyarrow as pa
    from duckdb import DuckDBPyConnection, DuckDBPyRelation
    from pyarrow.parquet import ParquetFile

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
    schema: pa.Schema  # It holds the columns of every file.
    keys: pa.Schema  # the columns that `key=value` folders give
    examples: list[str]  # a file for each schema that occurs

    def read(self, names: Sequence[str] | None = None) -> pa.Table:
        """Return the named columns, or all, in the types that Arrow gives them."""
        import pyarrow as pa

        own = [name for name in self.schema.names if names is None or name in names]
        tables = [pa.Table.from_batches([], self.schema).select(own)]
        with copy_errors():
            for path, groups in groupby(self.groups, lambda group: group.file.path):
                tables.append(_read_exactly(path, [group.number for group in groups], own))
            # This takes a type that holds the values of all files, and raises if there is none.
            table = pa.concat_tables(tables, promote_options="permissive")
        try:
            for column in table.columns:
                if pa.types.is_dictionary(column.type):
                    column.unify_dictionaries()
        except pa.ArrowInvalid:  # The files have more categories than their codes can count.
            return self.with_wide_codes().read(names)
        schema = pa.schema([*table.schema, *self.keys], self.schema.metadata)
        return pa.Table.from_arrays([*table.columns, *self._key_columns().values()], schema=schema)

    def with_wide_codes(self) -> ParquetRows:
        """Return the same rows with 32-bit codes for their categories."""
        import pyarrow as pa

        schema = self.schema
        for i, field in enumerate(schema):
            if pa.types.is_dictionary(field.type):
                wide = pa.dictionary(pa.int32(), field.type.value_type, field.type.ordered)
                schema = schema.set(i, field.with_type(wide))
        return self._replace(schema=schema)

    def read_printable(self) -> pa.Table:
        """Return all the columns, in types that DuckDB prints exactly. Foreign ones become text."""
        table = self.read()
        with _duckdb() as (database, copy):
            columns = list(map(_printable, table.schema, table.columns))
            for i in self._foreign_columns(database, copy):
                text = self._relation(database).select(f"#{i + 1}::VARCHAR")
                columns[i] = text.to_arrow_table()[0]
        return type(table).from_arrays(columns, table.column_names)

    def needs_duckdb(self) -> bool:
        """Return whether DuckDB must carry the rows. Raise if neither library can."""
        from pyarrow import parquet

        with _duckdb() as (database, copy):
            if not (foreign := self._foreign_columns(database, copy)):
                return False
            _scan(database, self.examples[:1]).limit(0).write_parquet(copy)
            copied, first = parquet.read_schema(copy), _scan(database, self.examples[:1])
            for path in self.examples:
                types = zip(_scan(database, [path]).types, first.types, strict=True)
                for i, (field, (own, carried)) in enumerate(
                    zip(parquet.read_schema(path), types, strict=True)
                ):
                    is_same = i in foreign or field.type == copied.types[i]
                    if not is_same or own != carried or field.name != copied.names[i]:
                        beside = self.schema.names[foreign[0]]
                        cause = f"the column {field.name!r} cannot be copied beside {beside!r}"
                        raise InputError(cause, place=path, remedy="store one in another type")
        return True

    def write(self, keep: np.ndarray, path: Path, with_index: bool) -> None:
        """Write the rows that a mask marks. `with_index` stores a pandas `RangeIndex` by row."""
        import pyarrow as pa
        from pyarrow import parquet

        index, notes = self._index_column() if with_index else ({}, self.schema.metadata)
        if not self.needs_duckdb():
            table = self.read().replace_schema_metadata(notes)
            for name, column in index.items():
                table = table.append_column(name, column)
            with open(path, "wb") as file:
                parquet.write_table(filter_arrow(table, keep), file, **self._time_options())
            return
        added = pa.table(self._key_columns() | index | {"_keep": arrow.column(keep.view("u1"))})
        kept = "SELECT * EXCLUDE _keep FROM source POSITIONAL JOIN added WHERE _keep = 1"
        options = "FORMAT parquet, USE_TMP_FILE false" + ", KV_METADATA ?" * bool(notes)
        values = [{key.decode(): note for key, note in notes.items()}] if notes else []
        with _duckdb() as (database, _):
            database.register("source", self._relation(database)).register("added", added)
            database.execute(f"COPY ({kept}) TO ? ({options})", [str(path), *values])

    def _relation(self, database: DuckDBPyConnection) -> DuckDBPyRelation:
        paths = [path for path, _ in groupby(group.file.path for group in self.groups)]
        rows = sum(group.rows for group in self.groups)
        offset = self.groups[0].start if self.groups else 0
        return _scan(database, paths or self.examples).limit(rows, offset)

    def _foreign_columns(self, database: DuckDBPyConnection, copy: str) -> list[int]:
        from pyarrow import parquet

        foreign = set()
        for path in self.examples:
            schema = _open(path).schema_arrow
            parquet.ParquetWriter(copy, schema, **self._time_options()).close()
            before, after = (_scan(database, [file]).types for file in (path, copy))
            foreign |= {n for n, a, b in zip(schema.names, before, after, strict=True) if a != b}
        return [i for i, name in enumerate(self.schema.names) if name in foreign]

    def _time_options(self) -> dict[str, bool]:
        """Return the options under which Arrow stores times as the source does."""
        leaves = [leaf for path in self.examples for leaf in _open(path).schema]
        is_int96 = {leaf.physical_type == "INT96" for leaf in leaves if _is_timestamp(leaf)}
        clocks = [str(leaf.logical_type) for leaf in leaves if leaf.logical_type.type == "TIME"]
        return {
            "use_deprecated_int96_timestamps": is_int96 == {True},
            "write_time_adjusted_to_utc": any("UTC=true" in clock for clock in clocks),
        }

    def _key_columns(self) -> dict[str, pa.Array]:
        import pyarrow as pa

        def column(key: pa.Field) -> pa.Array:
            values = (group.file.keys.get(key.name) for group in self.groups)
            texts = pa.array([None if value is None else str(value) for value in values], "string")
            sizes = [group.rows for group in self.groups]
            return texts.cast(key.type).take(np.repeat(np.arange(len(sizes)), sizes))

        return {key.name: column(key) for key in self.keys}

    def _index_column(self) -> tuple[dict[str, pa.Array], dict[bytes, bytes] | None]:
        """Return any `RangeIndex` as a column, and the notes. These hold only its bounds."""
        notes = self.schema.metadata
        try:
            frame = json.loads(notes[b"pandas"])
            (index,) = frame["index_columns"]
            labels = range(index["start"], index["stop"], index["step"])
            described = {"name": index["name"], "field_name": _INDEX_COLUMN, "metadata": None}
            frame["columns"].append(described | {"pandas_type": "int64", "numpy_type": "int64"})
        except (KeyError, TypeError, ValueError):  # The source has no index, or another kind.
            return {}, notes
        # pandas too ignores a range of another length, such as that of one file among several.
        if len(labels) != self.total or _INDEX_COLUMN in self.schema.names:
            return {}, notes
        frame["index_columns"] = [_INDEX_COLUMN]
        own = labels[self.start : self.start + sum(group.rows for group in self.groups)]
        column = arrow.column(np.arange(own.start, own.stop, own.step))
        return {_INDEX_COLUMN: column}, notes | {b"pandas": json.dumps(frame).encode()}


def parquet_rows(files: Sequence[SourceFile]) -> ParquetRows:
    """Return all the rows of some files, of which only the footers are read yet."""
    import pyarrow as pa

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
    schema = schemas[0] if len(files) == 1 else _common_schema(schemas)
    keys = {key: pa.int64() for file in files for key in file.keys if key not in schema.names}
    for file in files:
        keys |= {key: pa.string() for key in keys if isinstance(file.keys.get(key), str)}
    total = sum(group.rows for group in groups)
    return ParquetRows(groups, 0, total, schema, pa.schema(keys), list(examples.values()))


def _common_schema(schemas: list[pa.Schema]) -> pa.Schema:
    import pyarrow as pa

    with copy_errors():
        common = pa.unify_schemas(schemas, promote_options="permissive")
    for field in common:
        own_types = (schema.field(field.name).type for schema in schemas)
        if pa.types.is_floating(field.type) and any(map(pa.types.is_decimal, own_types)):
            cause = f"the column {field.name!r} holds decimals in some files and floats in others"
            raise InputError(cause, remedy="filter them apart")
    return common


def _open(path: str, int96_unit: str = "us") -> ParquetFile:
    import pyarrow as pa
    from pyarrow import parquet

    with translate_errors(
        (OSError, pa.ArrowException),
        lambda error: InputError(f"cannot read {path} as Parquet: {error}"),
    ):
        return parquet.ParquetFile(path, pre_buffer=False, coerce_int96_timestamp_unit=int96_unit)


def _is_timestamp(leaf: pa.parquet.ColumnSchema) -> bool:
    return leaf.physical_type == "INT96" or leaf.logical_type.type == "TIMESTAMP"


def _read_exactly(path: str, groups: list[int], names: list[str]) -> pa.Table:
    """Read some columns. INT96 times, as Spark writes, get the unit that holds them all.

    Arrow silently cuts them to microseconds, or wraps nanoseconds around after the year 2261.
    """
    table, nanoseconds = _open(path).read_row_groups(groups, names), _open(path, "ns")
    for i, field in enumerate(table.schema):
        if (finer := nanoseconds.schema_arrow.field(field.name)).type != field.type:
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


def _scan(database: DuckDBPyConnection, paths: list[str]) -> DuckDBPyRelation:
    exact_paths = [glob.escape(str(Path(path).resolve())) for path in paths]
    return database.read_parquet(exact_paths, hive_partitioning=False)


@contextmanager
def _duckdb() -> Iterator[tuple[DuckDBPyConnection, str]]:
    """Yield a database in memory, and the path for a temporary file."""
    import duckdb

    with TemporaryDirectory() as folder, copy_errors(duckdb.Error):
        config = {"temp_directory": folder, "enable_external_file_cache": False}
        with duckdb.connect(config=config) as database:
            yield database, str(Path(folder, "copy.parquet"))


def copy_errors(*others: type[Exception]) -> AbstractContextManager[None]:
    import pyarrow as pa

    return translate_errors(
        (pa.ArrowException, *others),
        lambda error: InputError(
            f"the rows cannot be copied as they are: {error}",
            remedy="give the column another type, or write another format",
        ),
    )
