"""Read a Parquet file. Only the columns that have a role are read in full."""

import io
from collections.abc import Iterator
from typing import IO

from bicore_db.errors import InputError
from bicore_db.io.table import BATCH_ROWS, MAX_ROWS, SAMPLE_ROWS, Batch, Table, as_list, check_size


def parquet_table(file: IO[bytes], label: str, threads: bool) -> Table:
    from pyarrow import parquet

    # Given the path of a file that we opened, Arrow reads it without going through Python.
    is_on_disk = isinstance(getattr(file, "raw", None), io.FileIO)
    reader = parquet.ParquetFile(label if is_on_disk else file, pre_buffer=False)
    check_size(reader.metadata.num_rows, MAX_ROWS, "rows")
    names = reader.schema_arrow.names

    def batches(positions: list[int]) -> Iterator[Batch]:
        wanted = [names[i] for i in positions]
        if any(names.count(name) > 1 for name in wanted):
            raise InputError(f"{label} has two columns of one name", remedy="rename one")
        for batch in reader.iter_batches(BATCH_ROWS, columns=wanted, use_threads=threads):
            yield [batch[name] for name in wanted]

    first = next(reader.iter_batches(SAMPLE_ROWS, use_threads=threads), None)
    sample = list(map(as_list, first.columns)) if first else []
    return Table(label, names, sample, batches, schema=reader.schema_arrow)
