"""Read a Parquet file. Only the columns that have a role are read in full."""

from __future__ import annotations

import io
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import IO, TYPE_CHECKING

from bicore_db.errors import InputError
from bicore_db.io.arrow_values import Unreadable
from bicore_db.io.formats.parquet_footer import read_footer, with_trailer
from bicore_db.io.table import (
    BATCH_ROWS,
    MAX_ROWS,
    SAMPLE_ROWS,
    Batch,
    Table,
    as_list,
    check_size,
    log,
)
from bicore_db.util import arrow

if TYPE_CHECKING:
    import numpy as np
    import pyarrow as pa
    from pyarrow.parquet import FileMetaData, ParquetFile

# Writers note a file's Arrow types under the first key. Renaming it hides them from Arrow.
ARROW_TYPES_KEY, HIDDEN_TYPES_KEY = b"ARROW:schema", b"ARROW:hidden"


def parquet_table(file: IO[bytes], label: str, threads: bool) -> Table:
    source = ParquetSource(file, label)
    check_size(source.metadata.num_rows, MAX_ROWS, "rows")
    names = source.schema.names

    def batches(positions: list[int]) -> Iterator[Batch]:
        wanted = [names[i] for i in positions]
        if any(names.count(name) > 1 for name in wanted):
            raise InputError(f"{label} has two columns of one name", remedy="rename one")
        for batch in source.batches(wanted, threads):
            yield [batch[name] for name in wanted]

    sample = _sample(source, threads)
    return Table(label, names, sample, batches, schema=source.schema, footer=source.footer)


def _sample(source: ParquetSource, threads: bool) -> list[list[object]]:
    import pyarrow as pa

    def read(names: list[str] | None) -> list[list[object]]:
        batches = source.reader.iter_batches(SAMPLE_ROWS, columns=names, use_threads=threads)
        first = next(batches, None)
        return list(map(as_list, first.columns)) if first else []

    with suppress(pa.ArrowException):
        return read(None)
    # Arrow cannot read some lists that others write. That matters only if they have a role.
    sample = []
    for field in source.schema:
        try:
            sample.append(read([field.name])[0])
        except pa.ArrowException:
            if not pa.types.is_nested(field.type):
                raise
            sample.append([Unreadable(field.type)] * min(source.metadata.num_rows, SAMPLE_ROWS))
    return sample


class ParquetSource:
    """An open Parquet file, which is read around the traps of Arrow's reader."""

    def __init__(self, file: IO[bytes], label: str) -> None:
        import pyarrow as pa
        from pyarrow import parquet

        self.label = label
        # Given the path of a file that we opened, Arrow reads it without going through Python.
        self._file = label if isinstance(getattr(file, "raw", None), io.FileIO) else file
        try:
            self.reader = self._open(None)
        except pa.ArrowNotImplementedError:  # It notes a type that Arrow lacks, as Polars' Int128.
            footer = read_footer(file).replace(ARROW_TYPES_KEY, HIDDEN_TYPES_KEY)
            only_footer = arrow.buffer_reader(b"PAR1" + with_trailer(footer))
            self.reader = self._open(parquet.read_metadata(only_footer))
        self.footer = read_footer(file)
        self.metadata = self.reader.metadata
        if b'"period[' in self.footer:  # pandas notes its columns' types there.
            with suppress(ImportError):
                import pandas as pd

                # Arrow reads periods as mere numbers until pandas has converted some.
                pa.array(pd.PeriodIndex([], freq="D"))
                self.reader = self._open(self.metadata)
        self.schema = self.reader.schema_arrow
        leaves = self.metadata.schema
        self._int96_paths = [leaf.path for leaf in leaves if leaf.physical_type == "INT96"]

    def _open(self, metadata: FileMetaData | None, int96_unit: str = "ns") -> ParquetFile:
        from pyarrow import parquet

        return parquet.ParquetFile(
            self._file, metadata=metadata, pre_buffer=False, coerce_int96_timestamp_unit=int96_unit
        )

    def batches(self, names: list[str], threads: bool) -> Iterator[pa.RecordBatch]:
        """Stream some columns. The pass of `exact_reader` is made only once a time may need it."""

        def stream(reader: ParquetFile) -> Iterator[pa.RecordBatch]:
            return reader.iter_batches(BATCH_ROWS, columns=names, use_threads=threads)

        for done, batch in enumerate(stream(self.reader)):
            # A time that wrapped around is no longer a whole number of microseconds.
            if self._int96_paths and any((ticks % 1000).any() for ticks in _ticks(batch.columns)):
                exact = self.exact_reader(names, range(self.metadata.num_row_groups))
                yield from islice(stream(exact), done, None)
                return
            yield batch

    def exact_reader(self, names: Sequence[str], row_groups: Sequence[int]) -> ParquetFile:
        """Return a reader that keeps the times in these columns and row groups.

        Spark and Hive store times as INT96. Arrow reads those as nanoseconds, which silently wrap
        around outside the years 1678 to 2261. If any time lies there, all are read as microseconds.
        """
        prefixes = tuple(f"{name}." for name in names)
        paths = [path for path in self._int96_paths if f"{path}.".startswith(prefixes)]
        ticks = partial(self._int96_ticks, paths, row_groups)
        if not paths or all((abs(micros) < 2**63 // 1000).all() for micros in ticks("us")):
            return self.reader
        # The product wraps around just as Arrow's did.
        if any((us * 1000 != ns).any() for us, ns in zip(ticks("us"), ticks("ns"), strict=True)):
            log.warning("%s: times lose their nanoseconds, as some are far from today", self.label)
        return self._open(self.metadata, "us")

    def _int96_ticks(
        self, paths: list[str], row_groups: Sequence[int], unit: str
    ) -> Iterator[np.ndarray]:
        reader = self._open(self.metadata, unit)
        for batch in reader.iter_batches(BATCH_ROWS, list(row_groups), paths):
            yield from _ticks(batch.columns)


def _ticks(columns: list[pa.Array]) -> Iterator[np.ndarray]:
    """Yield the times in some columns as integers, however deeply they are nested."""
    import pyarrow as pa

    for cells in columns:
        if pa.types.is_timestamp(cells.type):
            yield arrow.as_numpy(cells.view(pa.int64()).drop_null())
        elif pa.types.is_struct(cells.type):
            yield from _ticks(cells.flatten())
        elif hasattr(cells, "values"):
            yield from _ticks([cells.values])
