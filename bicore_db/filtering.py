"""Cut a caller's own rows down to the (α,β)-core, with no database and no index."""

from collections.abc import Callable, Iterator
from itertools import compress
from typing import Any

import numpy as np

from bicore_db.distributed.frames import frame_core
from bicore_db.errors import ArgumentError
from bicore_db.index.one_core import core_rows
from bicore_db.io import Options, read
from bicore_db.io.files import paths_of
from bicore_db.io.objects import class_names, collected, object_table, unreadable
from bicore_db.io.whole import edge_table, read_sides, read_whole, typed
from bicore_db.util import arrow
from bicore_db.util.arguments import require_choice, require_pair
from bicore_db.util.rows import Rows


def k_core(
    source: Any,
    *,
    alpha: int,
    beta: int,
    count: str = "pairs",
    upper: str | int | None = None,
    lower: str | int | None = None,
    **reading: Any,
) -> Any:
    """The source's rows that lie in the (α,β)-core, whole and in order, in linear time.

    In them each upper vertex has a degree of at least `alpha`, and each lower one of at least
    `beta`. A repeated pair counts once, or with `count="rows"` once for each row; its rows stay
    or go together. Columns and dialect are given or guessed as for `Graph.load`.

    The result is of the source's kind: a pandas, Polars or Dask frame, an Arrow table, a DuckDB
    relation, a list, NumPy arrays or a dict of columns. A file gives an Arrow table. A matrix
    or lists give a table of the edges that are kept. A Dask frame's core is found at the call, on
    the scheduler in use, and need not fit in any one process.

    >>> rows = [("ann", "jam"), ("ann", "tea"), ("bob", "jam"), ("bob", "jam")]
    >>> k_core(rows, alpha=2, beta=1)
    [('ann', 'jam'), ('ann', 'tea')]
    >>> k_core(rows, alpha=2, beta=2, count="rows")
    [('bob', 'jam'), ('bob', 'jam')]
    """
    alpha, beta = require_pair(alpha, beta)
    require_choice(count, ("pairs", "rows"), "count")
    options = Options.of({"upper": upper, "lower": lower, **reading})

    def mask(rows: Any) -> np.ndarray:
        sides, kept = read_sides([object_table(rows, options, False)], options)
        kept[kept.copy()] = in_core(sides, alpha, beta, count)
        return kept

    if paths := paths_of(source):
        whole = read_whole(paths, options)
        cells = typed(whole.cells) if whole.first.untyped else whole.cells
        whole.read[whole.read.copy()] = in_core(whole.sides, alpha, beta, count)
        return arrow_rows(cells, whole.read)

    kinds = class_names(source)
    if "dask.DataFrame" in kinds:
        return frame_core(source, options, (alpha, beta), count == "pairs")
    if options.unfolds:
        found = read(source, options)
        edges = arrow_rows(edge_table(found), in_core(found, alpha, beta, count))
        if "polars.DataFrame" in kinds:
            return type(source)(edges)
        return edges.to_pandas() if kinds & {"pandas.DataFrame", "pandas.Series"} else edges
    if kinds & {"pandas.DataFrame", "pandas.Series"}:
        return source.take(np.flatnonzero(mask(source)))
    if "polars.DataFrame" in kinds:
        return source.filter(mask(source))
    # What is lazy runs once, as a second run may give other rows or another order.
    if "polars.LazyFrame" in kinds:
        frame = collected(source)
        return frame.filter(mask(frame)).lazy()
    if "duckdb.DuckDBPyRelation" in kinds:
        return _relation_rows(source, mask)
    if kinds & {"pyarrow.Table", "pyarrow.RecordBatch"}:
        return arrow_rows(source, mask(source))
    if isinstance(source, dict) and not hasattr(source, "tocoo"):
        keep = mask(source)
        return {name: _taken(column, keep) for name, column in source.items()}
    if isinstance(source, tuple) and any(hasattr(part, "__array__") for part in source):
        keep = mask(source)
        return tuple(_taken(column, keep) for column in source)
    if isinstance(source, list | tuple | np.ndarray):
        return _taken(source, mask(source))
    if isinstance(source, Iterator):
        return _taken(rows := list(source), mask(rows))
    raise ArgumentError(
        f"cannot filter a {type(source).__name__}; give a pandas, Polars or Dask frame, an Arrow "
        "table, a DuckDB relation, a list of rows, NumPy arrays or a path"
    )


def in_core(sides: Rows, alpha: int, beta: int, count: str) -> np.ndarray:
    """A mask of the rows in the core."""
    uppers, lowers = len(sides.upper.ids), len(sides.lower.ids)
    least = np.repeat(np.array(require_pair(alpha, beta), np.int32), (uppers, lowers))
    return core_rows(sides.upper.codes, sides.lower.codes + uppers, least, count == "pairs")


def arrow_rows(table: Any, keep: np.ndarray) -> Any:
    import pyarrow as pa

    mask = arrow.column(keep.view(np.uint8)).cast("bool")

    def kept(column: Any) -> Any:
        try:
            return column.filter(mask)
        except pa.ArrowNotImplementedError:  # Arrow cannot filter its string views
            return pa.array(_taken(column.to_pylist(), keep), column.type)

    return type(table).from_arrays(list(map(kept, table.columns)), schema=table.schema)


def _relation_rows(relation: Any, mask: Callable[[Any], np.ndarray]) -> Any:
    """The rows stay in DuckDB, on their connection, for Arrow lacks some of its types."""
    import duckdb

    with unreadable(duckdb.Error):
        held = relation.project("*, row_number() OVER () AS bicore_row").materialize()
        table = held.order("bicore_row ASC").project("* EXCLUDE bicore_row").to_arrow_table()
        bits = (mask(table).view(np.uint8) + ord("0")).tobytes().decode()
        kept = held.filter(f"get_bit('0{bits}'::BIT, bicore_row::INTEGER) = 1")
        return kept.order("bicore_row ASC").project("* EXCLUDE bicore_row").materialize()


def _taken(values: Any, keep: np.ndarray) -> Any:
    if isinstance(values, list | tuple | range):
        return (tuple if isinstance(values, tuple) else list)(compress(values, keep.tolist()))
    return values.filter(keep) if "polars.Series" in class_names(values) else values[keep]
