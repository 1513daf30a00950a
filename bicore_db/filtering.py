"""Cut a caller's own rows down to the (α,β)-core, with no database and no index."""

from __future__ import annotations

import typing
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, Literal, Required, TypeAlias, TypeVar, Unpack, overload

import numpy as np

from bicore_db.distributed.frames import filter_dask_frame
from bicore_db.errors import ArgumentError
from bicore_db.index.duplicates import KEPT, fates, rule_for
from bicore_db.index.lists import pack_pairs
from bicore_db.index.peel import core_rows
from bicore_db.io.masks import filter_arrow, filter_pandas, filter_values
from bicore_db.io.opening import open_tables
from bicore_db.io.opening.objects import class_names, is_tuple_of_arrays, table_errors
from bicore_db.io.opening.paths import PathOrFile, as_paths
from bicore_db.io.options import Options
from bicore_db.io.reading import Reader, read
from bicore_db.io.whole_rows import WholeRows, edge_table
from bicore_db.types import ArrowTable, Column, LazyFrame, ReadOptions, Source
from bicore_db.util.arguments import Pair, require_choice, require_pair
from bicore_db.util.filter_log import RowCounts, log_columns, log_left_out
from bicore_db.util.rows import Rows

if TYPE_CHECKING:
    import duckdb
    import pyarrow as pa

# What a vertex's degree counts: its distinct neighbours, or its rows.
Count: TypeAlias = Literal["pairs", "rows"]
_Row = TypeVar("_Row")
_Table = TypeVar("_Table", bound="Iterable[Any] | ArrowTable | LazyFrame")
_PANDAS = {"pandas.DataFrame", "pandas.Series"}


class _UnfoldingOptions(ReadOptions, total=False):
    """The options under which a row holds many edges, so the result is not of the source's kind."""

    layout: Required[Literal["matrix", "lists", "baskets"]]  # type: ignore[misc]


@overload
def k_core(
    source: PathOrFile | Sequence[PathOrFile],
    *,
    alpha: int,
    beta: int,
    count: Count = ...,
    **options: Unpack[ReadOptions],
) -> pa.Table: ...
@overload
def k_core(
    source: Source,
    *,
    alpha: int,
    beta: int,
    count: Count = ...,
    **options: Unpack[_UnfoldingOptions],
) -> Any: ...
@overload
def k_core(
    source: Iterator[_Row],
    *,
    alpha: int,
    beta: int,
    count: Count = ...,
    **options: Unpack[ReadOptions],
) -> list[_Row]: ...
@overload
def k_core(
    source: _Table, *, alpha: int, beta: int, count: Count = ..., **options: Unpack[ReadOptions]
) -> _Table: ...
def k_core(
    source: Any,
    *,
    alpha: int,
    beta: int,
    count: Count = "pairs",
    upper: Column = None,
    lower: Column = None,
    **options: object,
) -> Any:
    """Return the source's rows that lie in the (α,β)-core, whole and in their order.

    The (α,β)-core is the largest part of the graph in which every upper vertex has a degree of at
    least α, and every lower vertex a degree of at least β. It is found in time linear in the rows,
    with no database and no index. The rows of a repeated pair stay or go together. The edges are
    those that `Graph.load` finds, so a pair whose quantities come to 0 is no edge.

    Parameters
    ----------
    source : frame, table, rows, arrays or path
        A pandas, Polars or Dask frame, an Arrow table or record batch, a DuckDB relation, a list
        or iterator of rows, a NumPy array, a tuple of arrays or a dict of columns. Or a path, a
        glob, a folder, an open file or a list of those.
    alpha : int
        The least degree of an upper vertex.
    beta : int
        The least degree of a lower vertex.
    count : {"pairs", "rows"}, default "pairs"
        Whether a vertex's degree counts its distinct neighbours or its rows.
    upper, lower : str or int, optional
        The name, or the position from 0, of the column of each side's IDs. By default they are
        guessed, as by `Graph.load`.
    weight, time : str, int or False, optional
        The column of the weights and of the times. False takes none. Times are not read.
        Weights are read only if they are quantities, or for `missing` and `min_weight`.
    sep : str, optional
        The text between two fields of a text file. A space stands for any run of blanks.
    header : bool, optional
        Whether a text file has a line of column names.
    encoding : str, optional
        The encoding of a text file.
    skip : int, optional
        How many lines to leave out at the top of a text file.
    decimal : {".", ","}, optional
        The decimal mark of weights that are text.
    layout : {"edges", "matrix", "lists", "baskets"}, optional
        Whether a row is one edge, a row of a matrix, a vertex and its neighbours, or a basket.
    sheet : str or list of str, optional
        The sheets to read, if the source is a workbook.
    missing : {"error", "skip"}, default "error"
        Whether a row without an ID is an error. With "skip", rows that lack an ID or a weight are
        left out before the core is found.
    min_weight : float, optional
        Leave out the rows that weigh less, before the core is found. Of quantities, this goes by
        the sum of a pair's rows.

    Returns
    -------
    frame, table, rows or arrays
        The kept rows, in an object of the source's kind. An iterator gives a list, and files give
        an Arrow table. Other layouts give a row for each kept edge, in a pandas or Polars
        DataFrame if the source is one, and else in an Arrow table. The core of a Dask frame is
        found at the call, on the scheduler in use, and need not fit in any one process.

    Raises
    ------
    ValueError
        If an argument is impossible, the source is of a kind that cannot be filtered, a row is not
        an edge, or the columns are in doubt.
    FileNotFoundError
        If a path names no file.
    RuntimeError
        If a Dask cluster fails.

    See Also
    --------
    Graph.core : The core of a stored graph, answered from its index.

    Examples
    --------
    >>> rows = [("ann", "jam"), ("ann", "tea"), ("bob", "jam"), ("bob", "jam")]
    >>> k_core(rows, alpha=2, beta=1)
    [('ann', 'jam'), ('ann', 'tea')]
    >>> k_core(rows, alpha=2, beta=2, count="rows")
    [('bob', 'jam'), ('bob', 'jam')]
    """
    pair = require_pair(alpha, beta)
    require_choice(count, typing.get_args(Count), "count")
    reading = Options.of({"upper": upper, "lower": lower, **options})
    if as_paths(source):
        with filter_files(source, reading, pair, count) as (files, keep, _):
            return files.values(keep)
    classes = class_names(source)
    if "dask.DataFrame" in classes:
        return filter_dask_frame(source, reading, pair, distinct_pairs=count == "pairs")
    if reading.unfolds:
        rows = read(source, reading)
        edges = filter_arrow(edge_table(rows), _masks(rows, reading, pair, count)[1])
        if "polars.DataFrame" in classes:
            return type(source)(edges)
        return edges.to_pandas() if classes & _PANDAS else edges

    def find_mask(rows: object) -> np.ndarray:
        reader = Reader(reading, sides_only=True)
        with closing(open_tables(rows, reading)) as tables:
            for table in tables:
                reader.add(table)
        keep = reader.kept()
        keep[keep.copy()] = _masks(reader.finish(), reading, pair, count)[1]
        return keep

    return _filter_object(source, find_mask)


def _filter_object(source: Any, find_mask: Callable[[object], np.ndarray]) -> object:
    """Return the rows that `find_mask` keeps, in an object of the source's kind."""
    classes = class_names(source)
    if classes & _PANDAS:
        return filter_pandas(source, find_mask(source))
    if "polars.DataFrame" in classes:
        return source.filter(find_mask(source))
    # A lazy source runs only once, as a second run may give other rows or another order.
    if "polars.LazyFrame" in classes:
        with table_errors(Exception):
            frame = source.collect()
        return frame.filter(find_mask(frame)).lazy()
    if "duckdb.DuckDBPyRelation" in classes:
        return _filter_relation(source, find_mask)
    if classes & {"pyarrow.Table", "pyarrow.RecordBatch"}:
        return filter_arrow(source, find_mask(source))
    if isinstance(source, dict) and not hasattr(source, "tocoo"):  # SciPy's DOK matrix is a dict.
        keep = find_mask(source)
        return {name: filter_values(column, keep) for name, column in source.items()}
    if is_tuple_of_arrays(source):
        keep = find_mask(source)
        return tuple(filter_values(column, keep) for column in source)
    if isinstance(source, Iterator):
        source = list(source)
    if isinstance(source, list | tuple | np.ndarray):
        return filter_values(source, find_mask(source))
    raise ArgumentError(
        f"cannot filter a {type(source).__name__}",
        remedy="give a pandas, Polars or Dask frame, an Arrow table, a DuckDB relation, a list of "
        "rows, NumPy arrays or a path",
    )


def _filter_relation(
    relation: duckdb.DuckDBPyRelation, find_mask: Callable[[object], np.ndarray]
) -> duckdb.DuckDBPyRelation:
    """Filter the rows inside DuckDB, on their connection, because Arrow lacks some of its types."""
    import duckdb

    with table_errors(duckdb.Error):
        numbered = relation.project("*, row_number() OVER () AS _bicore_row").materialize()
        in_order = numbered.order("_bicore_row ASC").project("* EXCLUDE _bicore_row")
        bits = (find_mask(in_order).view(np.uint8) + ord("0")).tobytes().decode()
        # Row numbers start at 1, so the mask gets one more bit at its front.
        kept = numbered.filter(f"get_bit('0{bits}'::BIT, _bicore_row::INTEGER) = 1")
        return kept.order("_bicore_row ASC").project("* EXCLUDE _bicore_row").materialize()


def _masks(rows: Rows, options: Options, pair: Pair, count: Count) -> tuple[np.ndarray, np.ndarray]:
    """Return a mask of the rows that are edges, and one of those that lie in the core."""
    upper_count, lower_count = len(rows.upper.ids), len(rows.lower.ids)
    required = np.repeat(np.array(require_pair(*pair), np.int32), (upper_count, lower_count))
    upper, lower = rows.upper.codes, rows.lower.codes + upper_count
    fate = fates(rows, rule_for(rows, "auto"))
    log_columns(rows.columns)
    _, light, cancelled = (0, 0, 0) if fate is None else np.bincount(fate, minlength=3)
    log_left_out(options.min_weight, rows.skipped, light, cancelled)
    if fate is None:
        return np.ones(len(upper), bool), core_rows(upper, lower, required, count == "pairs")
    is_edge, in_core = fate == KEPT, np.zeros(len(upper), bool)
    in_core[is_edge] = core_rows(upper[is_edge], lower[is_edge], required, count == "pairs")
    return is_edge, in_core


@contextmanager
def filter_files(
    paths: Sequence[PathOrFile], options: Options, pair: Pair, count: Count, as_lines: bool = False
) -> Iterator[tuple[WholeRows, np.ndarray, Iterator[RowCounts]]]:
    """Yield some files' rows, a mask of those in the core, and the sizes before and after."""
    with TemporaryDirectory() as folder:
        files = WholeRows(paths, options, as_lines, Path(folder))
        is_edge, in_core = _masks(files.edges, options, pair, count)
        keep = files.not_skipped.copy()
        keep[files.not_skipped] = in_core
        yield files, keep, (_count_rows(files.edges, mask) for mask in (is_edge, in_core))


def filter_files_on_cluster(
    paths: list[str], folder: Path, options: Options, pair: Pair, count: Count
) -> tuple[RowCounts, RowCounts]:
    """Filter Parquet files into an empty folder on Dask. Return the sizes before and after."""
    from bicore_db.distributed.parquet_files import filter_parquet_files

    return filter_parquet_files(paths, folder, options, pair, distinct_pairs=count == "pairs")


def _count_rows(rows: Rows, mask: np.ndarray) -> RowCounts:
    upper, lower = rows.upper.codes[mask], rows.lower.codes[mask]
    pairs = np.sort(pack_pairs(upper, lower))
    return RowCounts(
        rows=len(pairs),
        upper=int(np.count_nonzero(np.bincount(upper))),
        lower=int(np.count_nonzero(np.bincount(lower))),
        repeats=int(np.count_nonzero(pairs[1:] == pairs[:-1])),
    )
