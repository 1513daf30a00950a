"""Read a Dask DataFrame a partition at a time. Its first rows choose the columns for all."""

from collections.abc import Callable, Iterator
from typing import Any

from bicore_db.distributed import stages
from bicore_db.errors import ArgumentError
from bicore_db.io.table import SAMPLE_ROWS, Batch, Options, Table


def first_rows(parts: list[Any]) -> Any:
    """As many as a guess looks at, from `Delayed` pandas frames."""
    import pandas as pd

    def heads(some: list[Any]) -> list[Any]:
        return stages.fetched(stages.stage(lambda part: part.head(SAMPLE_ROWS).copy(), some))

    found = heads(parts[:1])
    found += heads(parts[1:]) if len(found[0]) < SAMPLE_ROWS else []
    return pd.concat([head for head in found if len(head)] or found[:1]).iloc[:SAMPLE_ROWS]


def dask_table(frame: Any, options: Options, table_of: Callable[[Any, Options], Table]) -> Table:
    """`table_of` reads a pandas frame."""
    if options.layout == "matrix":
        raise ArgumentError("a Dask DataFrame is not read as a matrix; melt it into edges first")
    # A cluster keeps the partitions, or it would repeat the work that they share for each of them.
    parts = (frame.persist() if stages.client() else frame).to_delayed()

    def batches(positions: list[int]) -> Iterator[Batch]:
        for part in parts:
            yield from table_of(stages.fetched([part])[0], options).batches(positions)

    return table_of(first_rows(parts), options)._replace(batches=batches)
