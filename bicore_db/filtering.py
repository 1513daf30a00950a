"""Cut a caller's own rows down to the (α,β)-core, with no database and no index."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import (
    IO,
    TYPE_CHECKING,
    Any,
    Literal,
    Required,
    TypeAlias,
    TypeVar,
    Unpack,
    get_args,
    overload,
)

import numpy as np

from bicore_db.distributed.frames import filter_dask_frame
from bicore_db.distributed.parquet_files import filter_parquet_files
from bicore_db.errors import ArgumentError
from bicore_db.index.lists import pack_pairs
from bicore_db.index.peel import core_rows
from bicore_db.io import Options, read
from bicore_db.io.files import PathOrFile, as_paths
from bicore_db.io.formats.parquet_output import with_index_column, write_parquet
from bicore_db.io.masks import filter_arrow, filter_pandas, filter_values
from bicore_db.io.objects import (
    class_names,
    collect_lazy_frame,
    is_tuple_of_arrays,
    object_table,
    table_errors,
)
from bicore_db.io.whole_rows import (
    RowCounts,
    WholeRows,
    as_edge_table,
    infer_numbers,
    printable_values,
    read_sides,
    read_whole_rows,
)
from bicore_db.types import ArrowTable, Column, LazyFrame, ReadOptions, Source
from bicore_db.util.arguments import Pair, require_choice, require_pair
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
    with no database and no index. The rows of a repeated pair stay or go together.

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
        The column of the weights and of the times. False takes none. Times are not checked, and
        weights only for `missing` and `min_weight`.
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
        Leave out the rows that weigh less, before the core is found.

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
    require_choice(count, get_args(Count), "count")
    reading = Options.of({"upper": upper, "lower": lower, **options})
    if paths := as_paths(source):
        return filter_files(paths, reading, pair, count).kept_rows(with_numbers=True)
    classes = class_names(source)
    if "dask.DataFrame" in classes:
        return filter_dask_frame(source, reading, pair, distinct_pairs=count == "pairs")
    if reading.unfolds:
        rows = read(source, reading)
        edges = filter_arrow(as_edge_table(rows), _core_mask(rows, pair, count))
        if "polars.DataFrame" in classes:
            return type(source)(edges)
        return edges.to_pandas() if classes & _PANDAS else edges

    def find_mask(rows: object) -> np.ndarray:
        with closing(object_table(rows, reading)) as table:
            sides, not_skipped = read_sides([table], reading)
        return _narrow_mask(not_skipped, _core_mask(sides, pair, count))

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
        frame = collect_lazy_frame(source)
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


def _core_mask(rows: Rows, pair: Pair, count: Count) -> np.ndarray:
    """Return a mask of the rows that lie in the core."""
    upper_count, lower_count = len(rows.upper.ids), len(rows.lower.ids)
    least_degrees = np.repeat(np.array(require_pair(*pair), np.int32), (upper_count, lower_count))
    lower = rows.lower.codes + upper_count
    return core_rows(rows.upper.codes, lower, least_degrees, count == "pairs")


def _narrow_mask(mask: np.ndarray, of_marked: np.ndarray) -> np.ndarray:
    """Return the rows of `mask` that a second mask, over those rows alone, also marks."""
    narrowed = mask.copy()
    narrowed[mask] = of_marked
    return narrowed


@dataclass(frozen=True)
class FilteredFiles:
    """The rows of some files, and which of them lie in the core."""

    source: WholeRows
    in_core: np.ndarray  # a mask over `source.sides`

    def kept_rows(self, with_numbers: bool = False) -> pa.Table:
        """Return the kept rows. `with_numbers` turns text into numbers where that loses nothing."""
        cells = self.source.cells
        if with_numbers and self.source.untyped:
            cells = infer_numbers(cells)
        return filter_arrow(cells, self._kept_mask())

    def write_parquet(self, file: IO[bytes]) -> None:
        """Write the kept rows, with the types and the index that they have if they are Parquet."""
        cells, keep = self.source.cells, self._kept_mask()
        if self.source.untyped:
            cells = infer_numbers(cells)
        if not keep.all():
            cells = with_index_column(cells, 0, len(cells))
        write_parquet(filter_arrow(cells, keep), file, self.source.definitions)

    def kept_values(self, with_numbers: bool) -> dict[str, list[object]]:
        """Return the columns of `kept_rows` as lists."""
        rows = self.kept_rows(with_numbers)
        return {
            name: printable_values(rows[name], self.source.is_json) for name in rows.column_names
        }

    def _kept_mask(self) -> np.ndarray:
        return _narrow_mask(self.source.not_skipped, self.in_core)

    def counts(self) -> tuple[RowCounts, RowCounts]:
        """Return the sizes before and after."""
        upper, lower = self.source.sides.upper.codes, self.source.sides.lower.codes
        return _count_rows(upper, lower), _count_rows(upper[self.in_core], lower[self.in_core])


def filter_files(
    paths: Sequence[PathOrFile], options: Options, pair: Pair, count: Count, as_lines: bool = False
) -> FilteredFiles:
    """Read files and find their core. With `as_lines`, a text file's rows are kept as written."""
    source = read_whole_rows(paths, options, as_lines)
    return FilteredFiles(source, _core_mask(source.sides, pair, count))


def filter_files_on_cluster(
    paths: list[str], folder: Path, options: Options, pair: Pair, count: Count
) -> tuple[RowCounts, RowCounts]:
    """Filter Parquet files into an empty folder on Dask. Return the sizes before and after."""
    return filter_parquet_files(paths, folder, options, pair, distinct_pairs=count == "pairs")


def _count_rows(upper: np.ndarray, lower: np.ndarray) -> RowCounts:
    pairs = np.sort(pack_pairs(upper, lower))
    return RowCounts(
        rows=len(pairs),
        upper=int(np.count_nonzero(np.bincount(upper))),
        lower=int(np.count_nonzero(np.bincount(lower))),
        repeats=int(np.count_nonzero(pairs[1:] == pairs[:-1])),
    )
